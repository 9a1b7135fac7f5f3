"""``SnapshotGP`` beside SMT, EZyRB and global POD: ``python -m benchmarks.fields [table ...] --data FOLDER``.

The peers come with the ``benchmark`` extra. Each gets one flattened snapshot matrix a point, and keeps all
modes. Their errors are cached, as the snapshots are.
"""

import argparse
import math
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path

import numpy as np
import psutil
import torch
from scipy.stats import gmean
from torch import Tensor

from benchmarks import cases
from benchmarks.cache import Study, anemometer, cached, digest
from benchmarks.common import add_data_option, markdown, one_line_errors, print_tables
from benchmarks.meters import PeakMemory, processor_seconds
from benchmarks.reduced import Trial
from gps_torch import SnapshotGP, calibrate, fit, problems, rom
from gps_torch.inputs import UnitBox, require

Predictor = Callable[[Tensor], Tensor]
"""From one point (d,) to its flattened snapshots."""


def snapshot_gp(x: Tensor, snapshots: Iterable[object]) -> SnapshotGP:
    """The model, with its defaults."""
    return calibrate(fit(SnapshotGP(x, snapshots), progress=False)).requires_grad_(False)


def smt(x: Tensor, snapshots: Tensor) -> Predictor:
    """SMT's PODI, with its default kriging of each mode."""
    model = require("smt.applications", "benchmark").PODI()
    model.compute_pod(snapshots.flatten(1).numpy().T, n_modes=len(x), seed=0)
    model.set_training_values(x.numpy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.train()
    return lambda point: torch.from_numpy(model.predict_values(point[None].numpy())).flatten()


def ezyrb(x: Tensor, snapshots: Tensor) -> Predictor:
    """EZyRB's POD with its default radial basis functions, in the unit box."""
    peer, box = require("ezyrb", "benchmark"), UnitBox.around(x)
    database = peer.Database(box(x).numpy(), snapshots.flatten(1).numpy())
    model = peer.ReducedOrderModel(database, peer.POD(), peer.RBF()).fit()
    return lambda point: torch.from_numpy(model.predict(box(point)[None].numpy())).flatten()


def relative(error: Tensor, truth: Tensor) -> float:
    """The norm of one over the other's."""
    return float(error.norm() / truth.norm())


def peer_errors(peer: Callable[[Tensor, Tensor], Predictor], study: Study) -> Tensor:
    """A peer's relative errors at the test points."""

    def compute() -> dict[str, object]:
        predict = peer(study.train_x, torch.stack(list(map(study.snapshots, study.train_x))))
        truths = (study.snapshots(point).flatten() for point in study.test_x)
        return {"errors": [relative(predict(x) - s, s) for x, s in zip(study.test_x, truths, strict=True)]}

    name = f"{peer.__name__}-{metadata.version(peer.__name__)}-{digest(study.train_x, study.test_x)}"
    return cached(f"{study.key}/{name}", compute)["errors"]


def measure(study: Study, k: int) -> list[float]:
    """The mean error, the bound's coverage and median excess, and the bases over global POD at k and 2k."""
    model = snapshot_gp(study.train_x, map(study.snapshots, study.train_x))
    # The snapshots lie in the global basis to 1e-10, so their POD is that of the coordinates.
    pod = model.lift(torch.linalg.svd(torch.cat(list(model.train_coordinates), 1)).U[:, : 2 * k])
    rows = []
    for point in study.test_x:
        prediction, truth = model(point[None]), study.snapshots(point)
        bases = [basis[:, :order] for order in (k, 2 * k) for basis in (prediction.basis(2 * k)[0], pod)]
        missed = [relative(truth - basis @ (basis.mT @ truth), truth) for basis in bases]
        rows.append([relative(prediction.mean[0] - truth, truth), float(prediction.error(0.9)), *missed])
    errors, bounds, *missed = np.array(rows).T
    ratios = [own.mean() / common.mean() for own, common in (missed[:2], missed[2:])]
    return [errors.mean(), (errors <= bounds).mean(), np.median(bounds / errors), *ratios]


def accuracy(chosen: Iterable[cases.Case]) -> str:
    """Fields, bounds and bases on some problems."""
    rows, error_ratios, bases = [], [], []
    for name, k, study in ((case.name, case.k, case.study) for case in chosen if case.study):
        peers = [float(peer_errors(peer, study).mean()) for peer in (smt, ezyrb)]
        error, covered, excess, *ratios = measure(study, k)
        error_ratios, bases = [*error_ratios, error / min(peers)], bases + ratios
        cells = f"{error_ratios[-1]:.2f}", f"{covered:.0%}", f"{excess:.1f}", "{:.2f}, {:.2f}".format(*ratios)
        rows.append([name, *(f"{value:.1e}" for value in (*peers, error)), *cells])
    rows.append(["geometric mean", "", "", "", f"{gmean(error_ratios):.2f}", "", "", f"{gmean(bases):.2f}"])
    header = ["problem", "SMT", "EZyRB", "`SnapshotGP`", "over the better", "`error(0.9)` covers"]
    return markdown([*header, "bound / error", "basis over global POD, at k and 2k"], rows)


def galerkin() -> str:
    """Its reduced models' state error, over the best of global POD, the plain GP and the weighted one."""
    rows = []
    for trial in (Trial.drawn(make()) for make in problems.ALL):
        model, cells = snapshot_gp(trial.train_x, trial.snapshots), []
        for k in range(3, 7):
            best = min(error for name, error in trial.errors(k).items() if name != "local")
            reduced = rom.ParametricROM(trial.problem.system, model, order=k)(trial.test_x)
            cells.append(f"{trial.mean_error(reduced) / best:.2f}")
        rows.append([trial.problem.name, *cells])
    return markdown(["problem", *(f"k = {k}" for k in range(3, 7))], rows)


def speed(study: Study) -> str:
    """From snapshots to a calibrated model, beside SMT's training, and with each row repeated ten times."""
    snapshots, rows = torch.stack(list(map(study.snapshots, study.train_x))), []
    smt(study.train_x[:5], snapshots[:5, ::500])  # Its import is not timed.
    for name, build, repeats in (
        ("SMT", smt, 1),
        ("SnapshotGP", snapshot_gp, 1),
        ("SnapshotGP", snapshot_gp, 10),
    ):
        data = snapshots.repeat(1, repeats, 1)
        with PeakMemory() as memory:
            took = processor_seconds(partial(build, study.train_x, data))
        sizes = (f"{size / 1e9:.2f} GB" for size in (data.nbytes, memory.growth))
        rows.append([name, f"{data.shape[1]:,}", f"{took:.1f} s", *sizes])
    return markdown(["model", "n", "processor time", "snapshots", "further memory"], rows)


def cluster(study: Study, gigabytes: float) -> str:
    """Snapshots of twice two workers' memory, with their rows repeated. One worker is killed midway."""
    da, distributed = require("dask.array", "dask"), require("distributed", "dask")
    small = torch.stack(list(map(study.snapshots, study.train_x)))
    repeats, point = math.ceil(gigabytes * 1e9 / small.nbytes), study.test_x[:1]
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "n_workers": 2}
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(memory_limit=repeats * small.nbytes // 4, **options) as workers,
        distributed.Client(workers),
    ):
        victim = psutil.Process(workers.workers[0].pid)

        def snapshots() -> Iterator[object]:
            for i, matrix in enumerate(small):
                np.save(path := Path(folder) / f"{i}.npy", matrix.numpy())
                if i == len(small) // 2:
                    threading.Timer(0.1, victim.kill).start()
                reads = [require("dask", "dask").delayed(np.load, pure=False)(path) for _ in range(repeats)]
                yield da.concatenate([da.from_delayed(read, tuple(matrix.shape), float) for read in reads])

        start = time.perf_counter()
        with PeakMemory(files=False) as memory:
            model = snapshot_gp(study.train_x, snapshots())
        took, killed = time.perf_counter() - start, not victim.is_running()
    expected = snapshot_gp(study.train_x, small)(point).mean
    error = relative(model(point).at(slice(-small.shape[1], None)).mean - expected, expected)
    sizes = (f"{size / 1e9:.2f} GB" for size in (repeats * small.nbytes, memory.growth))
    header = ["n", "snapshots", "growth of the driver", "time", "worker killed", "off the mean in memory"]
    return markdown(header, [[f"{model.n:,}", *sizes, f"{took:.0f} s", str(killed), f"{error:.0e}"]])


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.fields", description=__doc__)
    parser.add_argument("tables", nargs="*", help="galerkin, speed or dask; all by default")
    parser.add_argument("--gigabytes", type=float, default=4.3, help="of snapshots for Dask")
    add_data_option(parser)
    options = parser.parse_args()
    tables = {
        "galerkin": galerkin,
        "speed": lambda: speed(anemometer(21, options.data)),
        "dask": lambda: cluster(anemometer(21, options.data), options.gigabytes),
    }
    with one_line_errors(parser):
        print_tables(parser, options.tables, tables)


if __name__ == "__main__":
    main()
