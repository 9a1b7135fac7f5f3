"""The frozen ``SnapshotGP`` beside scikit-learn, SMT and EZyRB: ``python -m benchmarks.frozen``.

Each predicts whole fields, for one point a call and for 1,000 at once. The peers keep all modes, and come
with the ``benchmark`` extra. The bare product is that of the weights with the training fields.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from benchmarks.cache import anemometer
from benchmarks.common import add_data_option, markdown, one_line_errors
from benchmarks.meters import race
from gps_torch import SnapshotGP, calibrate, fit, problems
from gps_torch.inputs import UnitBox, check_device, require

Peer = Callable[[np.ndarray, np.ndarray], Callable[[np.ndarray], np.ndarray]]
"""From training points (l, d) and fields (l, n) to a predictor of fields (m, n)."""

SINGLE_CALLS = 100


def scikit_learn(x: np.ndarray, fields: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """One Gaussian process, with a length-scale for each parameter, for all principal components."""
    process = require("sklearn.gaussian_process", "benchmark")
    modes = require("sklearn.decomposition", "benchmark").PCA().fit(fields)
    kernel = process.kernels.RBF(np.ones(x.shape[1]), (0.1, 10))
    model = process.GaussianProcessRegressor(kernel, normalize_y=True).fit(x, modes.transform(fields))
    return lambda points: modes.inverse_transform(model.predict(points))


def smt(x: np.ndarray, fields: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """SMT's PODI, with its default kriging of each mode."""
    model = require("smt.applications", "benchmark").PODI()
    model.compute_pod(fields.T, n_modes=len(x), seed=0)
    model.set_training_values(x)
    model.train()
    return lambda points: model.predict_values(points).T


def ezyrb(x: np.ndarray, fields: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """EZyRB's POD with its default radial basis functions."""
    peer = require("ezyrb", "benchmark")
    return peer.ReducedOrderModel(peer.Database(x, fields), peer.POD(), peer.RBF()).fit().predict


PEERS = {"scikit-learn": scikit_learn, "SMT": smt, "EZyRB": ezyrb}


def compare(
    x: Tensor, fields: Tensor, peers: Mapping[str, Peer], device: torch.device, rounds: int, count: int = 1000
) -> Iterator[list[str]]:
    """A row for one point a call, and one for ``count`` at once. All sides see the points in the unit box."""
    x, test = UnitBox.around(x)(x), torch.from_numpy(np.random.default_rng(0).random((count, x.shape[1])))
    model = calibrate(fit(SnapshotGP(x, fields.to(device)), progress=False), progress=False)
    frozen, on_device = model.freeze(), test.to(device)
    with torch.no_grad():
        wanted, weights = model(test[:5]).mean.cpu(), model(test).weights.contiguous()
    if not (error := float((frozen(test[:5]).cpu() - wanted).norm() / wanted.norm())) <= 1e-7:
        raise SystemExit(f"The frozen model's answers differ by {error:.2g}, so no time counts.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sides = {name: (peer(x.numpy(), fields.numpy()), test.numpy()) for name, peer in peers.items()}
    sides |= {"frozen": (frozen, on_device), "bare": (frozen._product, weights)}
    for size, calls in ((1, min(count, SINGLE_CALLS)), (count, 1)):

        def job(
            predict: Callable, inputs: Tensor, size: int = size, calls: int = calls
        ) -> Callable[[], None]:
            batches = [inputs[i * size : (i + 1) * size] for i in range(calls)]

            def run() -> None:
                for batch in batches:
                    predict(batch)

            return run

        times = race({name: job(*side) for name, side in sides.items()}, rounds)
        ours, bare = times.pop("frozen"), times.pop("bare")
        ratios = [f"{time / ours:.2f}" for time in times.values()]
        yield [f"{size:,}", f"{1e3 * ours / calls:,.2f} ms", *ratios, f"{ours / bare:.2f}"]


def cases(folder: str | None) -> Iterator[tuple[str, Tensor, Tensor]]:
    """A small field, where a call's overhead decides, and two large ones, where its arithmetic does."""
    problem = problems.heat_blocks()
    x = problem.design(30)
    snapshots = torch.stack(list(map(problem.snapshots, x)))
    yield "heat blocks, last time", x, snapshots[..., -1].contiguous()
    yield "heat blocks, every other time", x, snapshots[..., ::2].flatten(1)
    study = anemometer(21, folder)
    yield (
        "anemometer, last time",
        study.train_x,
        torch.stack([study.snapshots(p)[:, -1] for p in study.train_x]),
    )


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.frozen", description=__doc__)
    add_data_option(parser)
    parser.add_argument("--device", default="cpu", help="for gps-torch: cpu (the default), cuda or cuda:N")
    parser.add_argument("--rounds", type=int, default=7, help="the best of this many runs counts")
    options = parser.parse_known_args()[0]  # make benchmark also passes those of benchmarks.speed.
    with one_line_errors(parser):
        device = check_device(options.device)
        anemometer(21, options.data)
        rows = [
            [f"{name}, {fields.shape[1]:,} values", *row]
            for name, x, fields in cases(options.data)
            for row in compare(x, fields, PEERS, device, options.rounds)
        ]
    faster = [f"times faster than {name}" for name in PEERS]
    print(markdown(["field", "points a call", "frozen", *faster, "over the bare product"], rows))


if __name__ == "__main__":
    main()
