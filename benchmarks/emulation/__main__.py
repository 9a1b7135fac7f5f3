"""Each model's error and error bars, with its defaults, on plain arrays.

Run as ``python -m benchmarks.emulation fields --data FOLDER --ensembles FOLDER``. To compare two versions of
the library, run one with ``--save FILE`` and the other with ``--against FILE``. Errors, interval scores,
pinball losses and times are then ratios to the saved ones.
"""

import argparse
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean
from typing import Any

import numpy as np
import torch
from scipy.stats import norm
from tqdm import tqdm

from benchmarks.common import add_data_option, markdown, one_line_errors
from benchmarks.emulation import problems
from benchmarks.emulation.problems import Task
from benchmarks.emulation.scores import LEVEL, Scores, averaged, bound_scores, cell_scores
from gps_torch import LatentSubspaceGP, SnapshotGP, SubspaceGP, calibrate, fit
from gps_torch.grassmann import distance

MOST_ROWS = 1000
"""Cells are scored on about this many rows of a variable. The model and the whole error use them all."""

PATHS, PATH_POINTS, JUMP = 200, 200, 0.5
"""So many paths run along the box's diagonal. One jumps if a step exceeds the mean's by this many radians."""


def trained(model: Any) -> tuple[Any, float]:
    """The fitted and calibrated model, and the processor time that this took."""
    start = time.process_time()
    model = calibrate(fit(model, progress=False)).requires_grad_(False)
    return model, time.process_time() - start


def score_fields(task: Task) -> Scores | None:
    """Those of a ``SnapshotGP`` of all variables stacked. Scores by cell are averaged over the variables."""
    if task.fields is None:
        return None
    train, truth = task.fields(task.train_x), task.fields(task.test_x)
    model, seconds = trained(SnapshotGP(task.train_x, np.concatenate(list(train.values()), 1)))
    prediction, by_variable, first = model(task.test_x), {}, 0
    for name, values in train.items():
        rows = np.arange(0, values.shape[1], -(-values.shape[1] // MOST_ROWS))
        part, first = prediction.at(first + rows), first + values.shape[1]
        half_width = norm.ppf((1 + LEVEL) / 2) * part.stddev  # For a version that has no intervals.
        gaussian = part.mean - half_width, part.mean + half_width
        lower, upper = part.interval(LEVEL) if hasattr(part, "interval") else gaussian
        ends = lower.numpy(), upper.numpy()
        by_variable[name] = cell_scores(values[:, rows], truth[name][:, rows], part.mean.numpy(), ends)
    whole = torch.from_numpy(np.concatenate(list(truth.values()), 1)).flatten(1)
    errors = (prediction.mean.flatten(1) - whole).norm(dim=1) / whole.norm(dim=1)
    bounds = bound_scores(errors.numpy(), prediction.error(LEVEL).numpy())
    return averaged(by_variable) | bounds | {"seconds": seconds}


def score_subspaces(kind: type, task: Task) -> Scores | None:
    """The mean geodesic distance in radians, and the scores of the radii."""
    if task.bases is None:
        return None
    model, seconds = trained(kind(task.train_x, task.bases(task.train_x)))
    posterior = model(task.test_x)
    errors = distance(posterior.mean, task.bases(task.test_x)).numpy()
    scores = {"error": float(errors.mean())} | bound_scores(errors, posterior.radius(LEVEL).numpy())
    return scores | {"seconds": seconds} | ({"jumps": jumps(model)} if kind is LatentSubspaceGP else {})


def jumps(model: Any) -> float:
    """The fraction of posterior paths that jump. A copy in the global basis keeps the draws small."""
    small = type(model)(model.train_inputs[0], model.train_coordinates)
    small.load_state_dict(model.state_dict())
    line = np.linspace(*(end.numpy() for end in model.train_inputs[0].aminmax(dim=0)), PATH_POINTS)
    paths, means = small.requires_grad_(False).paths(line), small.coordinates(line)
    allowed = JUMP + distance(means[1:], means[:-1])
    torch.manual_seed(0)
    draws = (paths.sample((10,)) for _ in range(PATHS // 10))
    return mean(float((distance(d[:, 1:], d[:, :-1]) > allowed).any(-1).double().mean()) for d in draws)


MODELS: dict[str, Callable[[Task], Scores | None]] = {
    "fields": score_fields,
    "latent": partial(score_subspaces, LatentSubspaceGP),
    "paper": partial(score_subspaces, SubspaceGP),
}


def report(scores: dict[str, Scores], earlier: dict[str, Scores] | None) -> str:
    """One row for each problem, then the means and the extremes. Fractions have arithmetic means."""
    columns = {}
    for name in next(iter(scores.values())):
        fraction = name.endswith(("coverage", "jumps"))
        plain = fraction or earlier is None
        values = [row[name] / (1 if plain else earlier[task][name]) for task, row in scores.items()]
        values += [(mean if fraction else geometric_mean)(values), min(values), max(values)]
        columns[name] = [f"{value:.1%}" if fraction else f"{value:.3g}" for value in values]
    rows = zip([*scores, "mean", "least", "greatest"], *columns.values(), strict=True)
    return markdown(["problem", *columns], [list(row) for row in rows])


def main() -> None:
    """Print one model's table."""
    parser = argparse.ArgumentParser("python -m benchmarks.emulation", description=__doc__)
    parser.add_argument("model", choices=list(MODELS), help="SnapshotGP, LatentSubspaceGP or SubspaceGP")
    parser.add_argument("--groups", nargs="+", choices=list(problems.groups(None, None)), help="default: all")
    parser.add_argument("--ensembles", metavar="FOLDER", help="their files (default: GPS_TORCH_ENSEMBLES)")
    parser.add_argument("--save", type=Path, metavar="FILE", help="write the scores there")
    parser.add_argument("--against", type=Path, metavar="FILE", help="divide by the scores saved there")
    add_data_option(parser)
    options = parser.parse_args()
    groups = problems.groups(options.data, options.ensembles)
    with one_line_errors(parser), warnings.catch_warnings(action="ignore"):
        earlier = json.loads(options.against.read_text()) if options.against else None
        tasks = [task for name in options.groups or groups for task in groups[name]()]
        scores = {task.name: row for task in tqdm(tasks, delay=3) if (row := MODELS[options.model](task))}
    if not scores:
        parser.error(f"these groups have no problem for {options.model!r}")
    if options.save:
        options.save.write_text(json.dumps(scores, indent=1))
    print(report(scores, earlier))


if __name__ == "__main__":
    main()
