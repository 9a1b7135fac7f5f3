"""``SnapshotGP`` beside scikit-learn, surmise, SMT and EZyRB, on seven real ensembles.

Run as ``python -m benchmarks.emulation.peers --ensembles FOLDER``. The peers come with the ``benchmark``
extra. Their scores are cached, so only the first run is slow. Each pair of numbers is the error and the
interval score, as means over the variables.
"""

import argparse
import warnings
from collections.abc import Callable
from importlib import metadata
from statistics import geometric_mean

import numpy as np
from scipy.stats import norm
from tqdm import tqdm

from benchmarks.cache import cached, digest
from benchmarks.common import markdown, one_line_errors
from benchmarks.emulation import problems
from benchmarks.emulation.problems import Task, Values
from benchmarks.emulation.scores import LEVEL, Scores, averaged, cell_scores
from gps_torch import SnapshotGP, calibrate, fit
from gps_torch.inputs import require

Peer = Callable[[Values, Values, Values], tuple[Values, Values | None]]
"""From training points, their runs (l, n) and test points, to the mean and the variance, each (m, n)."""

SCORES = ("error", "interval score")
SMT_MOST_RUNS = 50
"""On the ensembles of 100 runs, SMT takes over 200 seconds."""


def scikit_learn(x: Values, runs: Values, test_x: Values) -> tuple[Values, Values]:
    """A Matern-5/2 process with noise for each of up to 20 principal components. The rest add variance."""
    processes = require("sklearn.gaussian_process", "benchmark")
    pca = require("sklearn.decomposition", "benchmark").PCA(
        min(20, len(x) - 1, runs.shape[1]), svd_solver="full"
    )
    kernels, scores = processes.kernels, pca.fit_transform(runs)
    matern = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), (1e-2, 1e3), nu=2.5)
    process = processes.GaussianProcessRegressor(
        matern + kernels.WhiteKernel(1e-3, (1e-10, 1)), normalize_y=True
    )
    found = [process.fit(x, score).predict(test_x, return_std=True) for score in scores.T]
    means, deviations = np.transpose(found, (1, 2, 0))
    discarded = (runs - pca.inverse_transform(scores)).var(0)
    return pca.inverse_transform(means), deviations**2 @ pca.components_**2 + discarded


def surmise(x: Values, runs: Values, test_x: Values) -> tuple[Values, Values]:
    """PCGP with its defaults."""
    require("surmise", "benchmark").set_RNG(np.random.default_rng(0))
    cells = np.arange(runs.shape[1], dtype=float)[:, None]
    emulator = require("surmise.emulation", "benchmark").emulator(cells, x, runs.T, method="PCGP")
    prediction = emulator.predict(cells, test_x)
    return prediction.mean().T, prediction.var().T


def smt(x: Values, runs: Values, test_x: Values) -> tuple[Values, Values]:
    """PODI with 12 modes."""
    model = require("smt.applications", "benchmark").PODI()
    model.compute_pod(runs.T, n_modes=min(12, len(x)), seed=0)
    model.set_training_values(x)
    model.train()
    return model.predict_values(test_x).T, model.predict_variances(test_x).T


def ezyrb(x: Values, runs: Values, test_x: Values) -> tuple[Values, None]:
    """POD with radial basis functions. It gives no variance."""
    peer = require("ezyrb", "benchmark")
    return peer.ReducedOrderModel(peer.Database(x, runs), peer.POD(), peer.RBF()).fit().predict(test_x), None


PEERS: dict[str, Peer] = {"scikit-learn": scikit_learn, "surmise": surmise, "SMT": smt, "EZyRB": ezyrb}


def runs_of(task: Task) -> tuple[dict[str, Values], dict[str, Values]]:
    """The training runs and the test runs, by variable."""
    assert task.fields is not None
    return task.fields(task.train_x), task.fields(task.test_x)


def stacked_scores(task: Task, mean: Values, ends: tuple[Values, Values] | None) -> Scores:
    """Those of a prediction (m, n) of all variables stacked, as means over the variables."""
    (train, truth), by_variable, first = runs_of(task), {}, 0
    for name, values in train.items():
        cells = slice(first, first := first + values.shape[1])
        own_ends = ends and (ends[0][:, cells], ends[1][:, cells])
        by_variable[name] = cell_scores(values, truth[name], mean[:, cells], own_ends)
    return averaged(by_variable)


def peer_scores(name: str, task: Task) -> Scores:
    """A peer's, with the parameters in the unit box, and each variable centred and of unit variance."""
    if name == "SMT" and len(task.train_x) > SMT_MOST_RUNS:
        return {}
    train = list(runs_of(task)[0].values())
    runs = np.hstack(train)

    def compute() -> dict[str, object]:
        scales = np.concatenate([np.full(v.shape[1], v.var(0).mean() ** 0.5) for v in train])
        varies, centre = np.ptp(runs, axis=0) > 0, runs.mean(0)  # surmise divides by each cell's deviation.
        x, test_x = (
            (p - task.train_x.min(0)) / np.ptp(task.train_x, axis=0) for p in (task.train_x, task.test_x)
        )
        with warnings.catch_warnings(record=True):  # Some peers reset the filters.
            found, variance = PEERS[name](x, ((runs - centre) / scales)[:, varies], test_x)
        mean, half_width = np.tile(centre, (len(test_x), 1)), np.zeros((len(test_x), len(centre)))
        mean[:, varies] += found * scales[varies]
        if variance is None:
            return dict(stacked_scores(task, mean, None))
        half_width[:, varies] = norm.ppf((1 + LEVEL) / 2) * variance.clip(0) ** 0.5 * scales[varies]
        return dict(stacked_scores(task, mean, (mean - half_width, mean + half_width)))

    key = f"ensembles/{task.name}-{name}-{metadata.version(name)}-{digest(task.train_x, task.test_x, runs)}"
    return {score: float(value) for score, value in cached(key, compute).items()}


def plain(task: Task) -> Scores:
    """Those of a ``SnapshotGP`` of all variables stacked in one array."""
    model = SnapshotGP(task.train_x, np.hstack(list(runs_of(task)[0].values())))
    prediction = calibrate(fit(model, progress=False), progress=False).requires_grad_(False)(task.test_x)
    lower, upper = prediction.interval(LEVEL)
    return stacked_scores(task, prediction.mean.numpy(), (lower.numpy(), upper.numpy()))


def by_variable(task: Task) -> Scores:
    """Those of a ``SnapshotGP`` of named variables, with ``transform="auto"``."""
    model = SnapshotGP(task.train_x, runs_of(task)[0], transform="auto")
    prediction = calibrate(fit(model, progress=False), progress=False).requires_grad_(False)(task.test_x)
    parts = [(fields.mean, *fields.interval(LEVEL)) for fields in prediction.values()]
    mean, lower, upper = (np.hstack([part.numpy() for part in kind]) for kind in zip(*parts, strict=True))
    return stacked_scores(task, mean, (lower, upper))


OURS = {"plain array": plain, "by variable": by_variable}


def table(tasks: list[Task]) -> str:
    """The peers' scores, and the model's over the best peer's, with the fraction of cells that it covers."""
    rows, ratios = [], {name: list[list[float]]() for name in OURS}
    for task in tqdm(tasks, delay=3):
        peers = [peer_scores(name, task) for name in PEERS]
        best = {score: min(peer[score] for peer in peers if score in peer) for score in SCORES}
        row = [", ".join(f"{peer[s]:.3g}" for s in SCORES if s in peer) or "too slow" for peer in peers]
        for name, measure in OURS.items():
            scores = measure(task)
            ratios[name].append([scores[score] / best[score] for score in SCORES])
            row += ["{:.2f}, {:.2f}".format(*ratios[name][-1]), f"{scores['cell coverage']:.0%}"]
        rows.append([task.name, *row])
    for label, summary in (("geometric mean", geometric_mean), ("greatest", max)):
        pairs = [", ".join(f"{summary(v):.2f}" for v in zip(*ratios[name], strict=True)) for name in OURS]
        rows.append([label, *[""] * len(PEERS), *(cell for pair in pairs for cell in (pair, ""))])
    ours = [title for name in OURS for title in (f"{name}, over the best peer", "cells covered")]
    return markdown(["ensemble", *PEERS, *ours], rows)


def main() -> None:
    """Print the table."""
    parser = argparse.ArgumentParser("python -m benchmarks.emulation.peers", description=__doc__)
    parser.add_argument("--ensembles", metavar="FOLDER", help="their files (default: GPS_TORCH_ENSEMBLES)")
    parser.add_argument("--only", nargs="+", choices=problems.ENSEMBLES, help="default: all seven")
    options = parser.parse_args()
    with one_line_errors(parser), warnings.catch_warnings(action="ignore"):
        chosen = options.only or problems.ENSEMBLES
        print(table([task for task in problems.ensembles(options.ensembles) if task.name in chosen]))


if __name__ == "__main__":
    main()
