"""Reduced models on the bundled problems: accuracy, what the output bands cover, and time against n.

Run as ``python -m benchmarks.reduced [accuracy] [bands] [time]``. It needs no data.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import cache
from typing import Self

import torch
from torch import Tensor
from tqdm import tqdm

from benchmarks.cases import TRAINING_POINTS
from benchmarks.common import markdown, one_line_errors, print_tables
from benchmarks.meters import processor_seconds
from gps_torch import (
    BoundWarning,
    SubspaceGP,
    baselines,
    calibrate,
    datasets,
    fit,
    from_snapshots,
    problems,
    rom,
)
from gps_torch.snapshots import pod

TEST_POINTS = 40


class Trial:
    """One problem, simulated at its training and test points."""

    def __init__(self, problem: problems.Problem, train_x: Tensor, test_x: Tensor) -> None:
        self.problem, self.train_x, self.test_x = problem, train_x, test_x
        self.snapshots = [problem.snapshots(point) for point in self.train_x]
        self.truth = [problem.snapshots(point) for point in self.test_x]
        self.models = cache(self._models)

    @classmethod
    def drawn(cls, problem: problems.Problem, test_points: int = TEST_POINTS, seed: int = 0) -> Self:
        """The trial of a space-filling design, with random test points."""
        train_x = problem.design(TRAINING_POINTS[problem.d], seed)
        return cls(problem, train_x, problem.random_points(test_points, seed + 1))

    def _models(self, k: int) -> dict[str, rom.Predictor]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundWarning)  # A user who calls fit gets this model too.
            plain = fit(SubspaceGP(self.train_x, [pod(s, k)[0] for s in self.snapshots]), progress=False)
            calibrate(plain)
            return {
                "plain": plain,
                "weighted": from_snapshots(self.train_x, self.snapshots, k, progress=False),
            }

    def local_models(self, k: int) -> rom.ReducedModels:
        """The models of the test points' own POD bases."""
        return rom.project(self.problem.system, self.test_x, [pod(s, k)[0] for s in self.truth])

    @torch.no_grad()
    def mean_error(self, models: rom.ReducedModels) -> float:
        """The mean relative L2 state error of models at the test points."""
        states = models.simulate(self.problem.dt, self.problem.steps).states
        return models.state_error(states, self.truth).mean().item()

    def errors(self, k: int) -> dict[str, float]:
        """The mean state errors of local POD, global POD and the two GPs."""
        predictors = {"global": baselines.GlobalPOD(self.train_x, self.snapshots, k), **self.models(k)}
        reduced = {
            name: rom.ParametricROM(self.problem.system, one)(self.test_x) for name, one in predictors.items()
        }
        return {
            name: self.mean_error(models)
            for name, models in ({"local": self.local_models(k)} | reduced).items()
        }


def accuracy(trials: list[Trial]) -> str:
    """The weighted model beside the better of the plain one and global POD, for k from 3 to 6."""
    rows = []
    for trial, k in tqdm([(trial, k) for trial in trials for k in range(3, 7)], "accuracy", leave=False):
        errors = trial.errors(k)
        ratio = errors["weighted"] / min(errors["plain"], errors["global"])
        rows.append([trial.problem.name, str(k), *(f"{e:.2e}" for e in errors.values()), f"{ratio:.2f}"])
    header = ["problem", "k", "local POD", "global POD", "plain GPS", "weighted GPS", "weighted / better"]
    return markdown(header, rows)


def bands(cases: list[tuple[Trial, int]]) -> str:
    """The coverage of the 90% bands, over all test points, outputs and times, by trial and k."""
    rows = []
    for trial, k in tqdm(cases, "bands", leave=False):
        system, clock = trial.problem.system, (trial.problem.dt, trial.problem.steps)
        full = torch.stack([system.outputs(x, s) for x, s in zip(trial.test_x, trial.truth, strict=True)])
        local = trial.local_models(k).simulate(*clock).outputs
        for name, model in trial.models(k).items():
            band = rom.ParametricROM(system, model).output_bands(trial.test_x, *clock)
            width = band.upper - band.outputs
            covered = [f"{((y - band.outputs).abs() <= width).double().mean():.0%}" for y in (local, full)]
            size = f"{(width / full.abs().amax(-1, keepdim=True)).median():.1e}"
            excess = f"{width.median() / (full - band.outputs).abs().median():.1f}"
            rows.append([trial.problem.name, str(k), name, *covered, size, excess])
    header = [
        "problem",
        "k",
        "model",
        "covers local POD",
        "covers full model",
        "half-width / peak",
        "half-width / error",
    ]
    return markdown(header, rows)


@torch.no_grad()
def timing(sizes: tuple[int, ...] = (10_000, 100_000), k: int = 10, targets: int = 200) -> str:
    """Processor time to predict and assemble one reduced model, in a batch and singly."""
    jobs: dict[tuple[int, str], list[Callable[[], object]]] = {}
    for n in tqdm(sizes, "time", leave=False):
        trial = Trial.drawn(problems.convection_diffusion(n), test_points=1)
        x = trial.problem.random_points(targets)
        for name, model in trial.models(k).items():
            reduce = rom.ParametricROM(trial.problem.system, model)
            jobs[reduce.system.n, name] = [
                lambda reduce=reduce, x=x: reduce(x),
                lambda reduce=reduce, x=x: [reduce(point) for point in x],
            ]
    # The sizes take turns, so that a busy spell of the machine does not fall on one of them alone.
    rounds = torch.tensor(
        [[[processor_seconds(job) for job in pair] for pair in jobs.values()] for _ in range(5)]
    )
    best: Tensor = rounds.amin(0) / targets
    rows = [
        [name, f"{n:,}", *(f"{1e3 * seconds:.2f}" for seconds in times)]
        for (n, name), times in zip(jobs, best.tolist(), strict=True)
    ]
    return markdown(["model", "n", f"ms a model, {targets} a call", "ms a model, one a call"], sorted(rows))


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.reduced", description=__doc__)
    parser.add_argument("tables", nargs="*", help="accuracy, bands or time; all by default")
    parser.add_argument("--seed", type=int, default=0, help="of the designs, the test points and the draws")
    parser.add_argument("--data", metavar="FOLDER", help="also measure the bands on the paper's anemometer")
    options = parser.parse_args()
    trials = cache(lambda: [Trial.drawn(make(), seed=options.seed) for make in problems.ALL])
    with one_line_errors(parser):
        real = [] if options.data is None else [datasets.anemometer1(options.data)]

    def all_bands() -> str:
        cases = [(trial, 5) for trial in trials()]
        return bands(cases + [(Trial(problem, *datasets.anemometer1_design()), 20) for problem in real])

    torch.manual_seed(options.seed)
    tables = {"accuracy": lambda: accuracy(trials()), "bands": all_bands, "time": timing}
    print_tables(parser, options.tables, tables)


if __name__ == "__main__":
    main()
