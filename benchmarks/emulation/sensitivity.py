"""Sobol indices: their accuracy, the coverage of their intervals, and their cost beside SciPy's.

Run as ``python -m benchmarks.emulation.sensitivity [accuracy coverage speed memory] --data FOLDER``.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from benchmarks.cache import Study
from benchmarks.common import add_data_option, markdown, one_line_errors, print_tables
from benchmarks.meters import PeakMemory
from gps_torch import (
    LatentSubspaceGP,
    SnapshotGP,
    SubspaceGP,
    calibrate,
    datasets,
    fit,
    propagate,
    sensitivity,
)

Values = NDArray[np.float64]
Function = Callable[[Values], Values]
GRID = np.linspace(0, 1, 30)
G_WEIGHTS = np.array([0.0, 1.0, 4.5, 9.0])


def ishigami(unit: Values) -> Values:
    a, b, c = np.pi * (2 * unit.T - 1)
    return (np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2)[:, None]


def ishigami_indices() -> Values:
    alone, second, together = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    return np.array([[alone, second, 0], [alone + together, second, together]]) / (alone + second + together)


def g_function(unit: Values) -> Values:
    return ((abs(4 * unit - 2) + G_WEIGHTS) / (1 + G_WEIGHTS)).prod(-1, keepdims=True)


def g_indices() -> Values:
    parts = 1 / (3 * (1 + G_WEIGHTS) ** 2)
    return np.stack([parts, parts * (1 + parts).prod() / (1 + parts)]) / ((1 + parts).prod() - 1)


def pulse(unit: Values) -> Values:
    place, width, height = unit.T[..., None]
    return (1 + height) * np.exp(-(((GRID - 0.3 - 0.4 * place) / (0.1 + 0.2 * width)) ** 2))


def plane(unit: Values) -> Values:
    return np.stack([pulse(unit), np.cos((3 + 2 * unit[:, 1:2] * unit[:, 2:]) * GRID)], -1)


def projector(unit: Values) -> Values:
    bases = np.linalg.qr(plane(unit)).Q
    return bases @ bases.transpose(0, 2, 1)


def by_scipy(function: Function, inputs: list[Any], samples: int) -> Values:
    """SciPy's first-order and total indices (2, d) of each cell, averaged with the cells' variances."""
    variances = []

    def cells(points: Values) -> Values:
        values = function(points.T).reshape(points.shape[1], -1).T
        variances.append(values.var(-1))
        return values

    found = stats.sobol_indices(func=cells, n=samples, dists=inputs, random_state=0)
    weights = variances[0] + variances[1]  # The first two calls are at the independent samples.
    return weights @ np.stack([found.first_order, found.total_order]) / weights.sum()


def problems() -> list[tuple[str, type, Function, Values, int, int]]:
    """Each name, model, function and true indices, with enough runs and with few."""
    field, subspace = (by_scipy(function, [stats.uniform()] * 3, 2**13) for function in (pulse, projector))
    return [
        ("Ishigami", SnapshotGP, ishigami, ishigami_indices(), 200, 40),
        ("g-function", SnapshotGP, g_function, g_indices(), 250, 30),
        ("field", SnapshotGP, pulse, field, 64, 12),
        ("subspace, latent", LatentSubspaceGP, plane, subspace, 64, 12),
        ("subspace, paper", SubspaceGP, plane, subspace, 64, 12),
    ]


def indices(kind: type, function: Function, d: int, runs: int, seed: int, samples: int = 4096) -> Any:
    x = stats.qmc.LatinHypercube(d, seed=seed).random(runs)
    model = calibrate(fit(kind(x, function(x)), progress=False), progress=False)
    return sensitivity(model, [stats.uniform()] * d, samples=samples, progress=False)


def accuracy() -> str:
    rows = []
    for name, kind, function, truth, runs, _ in problems():
        result = indices(kind, function, truth.shape[1], runs, 0)
        rows.append([name, str(runs), f"{abs(np.stack([result.first, result.total]) - truth).max():.4f}"])
    return markdown(["problem", "runs", "largest error of an index"], rows)


def coverage(repeats: int) -> str:
    rows = []
    for name, kind, function, truth, _, runs in problems():
        results = (indices(kind, function, truth.shape[1], runs, seed, 1024) for seed in range(repeats))
        lower, upper = np.moveaxis([[r.first_interval(), r.total_interval()] for r in results], 2, 0)
        covered = ((lower <= truth) & (truth <= upper)).mean(0)
        rows.append([name, str(runs), f"{covered.mean():.0%}", f"{covered.min():.0%}"])
        rows[-1].append(f"{np.mean(upper - lower):.3f}")
    return markdown(["problem", "runs", "covered at 90%", "worst index", "mean width"], rows)


def speed(data: str | None, samples: int = 1024) -> str:
    """On the thermal block at its last time. SciPy holds all fields at once, so all times would not fit."""
    problem = datasets.thermal_block(data)
    study = Study(problem, *datasets.logarithmic_design(problem, 32, 1))
    model = calibrate(fit(SnapshotGP(study.train_x, [study.snapshots(x)[:, -1] for x in study.train_x])))
    inputs, clock = [stats.loguniform(*ends) for ends in problem.parameters.values()], [time.process_time()]
    theirs = by_scipy(lambda points: model(points).mean.detach().numpy(), inputs, samples)
    clock.append(time.process_time())
    result = sensitivity(model, inputs, samples=samples)
    ours = np.stack([result.first, result.total])
    clock.append(time.process_time())
    result.total_interval()
    scipy, own, intervals = np.diff([*clock, time.process_time()])
    ratios = [f"{scipy / own:.0f}", f"{scipy / (own + intervals):.1f}", f"{abs(ours - theirs).max():.4f}"]
    header = ["cells", "samples", "times faster", "with intervals", "largest difference"]
    return markdown(header, [[str(model.n), str(samples), *ratios]])


def memory() -> str:
    x, rows = stats.qmc.LatinHypercube(3, seed=0).random(64), []
    model = calibrate(fit(SnapshotGP(x, pulse(x))))
    for samples in (2**14, 2**14, 2**18):  # The first round lets the allocator settle.
        with PeakMemory() as meter:
            result = sensitivity(model, samples=samples, progress=False)
            result.total_interval(), result.total_map
            propagate(model, samples=samples, progress=False).interval()
        rows.append([str(samples), f"{meter.peak / 2**20:.0f}"])
    return markdown(["samples", "peak of the process (MB)"], rows[1:])


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.emulation.sensitivity", description=__doc__)
    parser.add_argument("tables", nargs="*", help="default: all")
    parser.add_argument("--repeats", type=int, default=20, help="designs for the coverage (default: 20)")
    add_data_option(parser)
    options = parser.parse_args()
    tables = {
        "accuracy": accuracy,
        "coverage": partial(coverage, options.repeats),
        "speed": partial(speed, options.data),
        "memory": memory,
    }
    with one_line_errors(parser), warnings.catch_warnings(action="ignore"):
        print_tables(parser, options.tables, tables)


if __name__ == "__main__":
    main()
