"""Inferring parameters from five sensors: ``python -m benchmarks.inverse [table ...] --data FOLDER``.

The posteriors are computed on a grid for one parameter, and by sequential Monte Carlo for four, since both
score many points in one call. ``time`` runs NUTS. Each entry gives the fraction of the true parameters that
90% intervals cover, and their median width relative to the prior's.
"""

import argparse
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import init_to_value
from torch import Tensor
from tqdm import tqdm

from benchmarks import cases
from benchmarks.cache import Study
from benchmarks.common import add_data_option, markdown, one_line_errors, print_tables
from benchmarks.fields import snapshot_gp
from benchmarks.meters import processor_seconds
from gps_torch import SnapshotGP, problems

Likelihood = Callable[[Tensor], Tensor]
"""From points (m, d) of the unit box to log-densities (m,)."""

NOISES = (1e-2, 1e-3, 1e-4, 1e-5)
SENSORS, PARTICLES = 5, 300
LEVELS = torch.tensor([0.05, 0.95], dtype=torch.float64)


@dataclass(frozen=True)
class Experiment:
    """A study whose test points are the true parameters. The prior is uniform from ``low`` to ``high``."""

    name: str
    study: Study
    low: Tensor
    high: Tensor
    logarithmic: bool = False

    @classmethod
    def of(cls, study: Study, logarithmic: bool = False) -> "Experiment":
        """With the problem's own box."""
        ends = torch.tensor(list(study.problem.parameters.values()), dtype=torch.float64).mT
        return cls(study.problem.name, study, *ends, logarithmic)

    @cached_property
    def model(self) -> SnapshotGP:
        x = self.study.train_x
        return snapshot_gp(x, map(self.study.snapshots, x))

    @cached_property
    def sizes(self) -> Tensor:
        """Each row's root mean square, over the training snapshots."""
        return (
            torch.stack([self.study.snapshots(x).square().mean(1) for x in self.study.train_x]).mean(0).sqrt()
        )

    def point(self, unit: Tensor) -> Tensor:
        """The parameters at points (..., d) of the unit box."""
        low, high = self.low, self.high
        return low * (high / low) ** unit if self.logarithmic else low + (high - low) * unit

    def unit(self, point: Tensor) -> Tensor:
        """The inverse of :meth:`point`."""
        low, high = self.low, self.high
        return (point / low).log() / (high / low).log() if self.logarithmic else (point - low) / (high - low)

    def measure(self, index: int, noise_ratio: float) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, the noise and the readings at a test point. The rows are random ones with a signal."""
        generator = torch.Generator().manual_seed(index)
        rows = torch.multinomial((self.sizes > self.sizes.max() / 10).double(), SENSORS, generator=generator)
        exact = self.study.snapshots(self.study.test_x[index])[rows]
        noise = noise_ratio * exact.square().mean().sqrt()
        return rows, noise, exact + noise * torch.randn(exact.shape, generator=generator, dtype=exact.dtype)

    def likelihood(
        self, rows: Tensor, noise: Tensor, readings: Tensor, counted: bool, unit: Tensor
    ) -> Tensor:
        """With the surrogate's error ``counted``, or as if its mean were the full model."""
        prediction = self.model(self.point(unit))
        likelihood = (
            prediction.observe(rows, noise) if counted else dist.Normal(prediction.at(rows).mean, noise)
        )
        return likelihood.log_prob(readings).reshape(len(unit), -1).sum(-1)


def on_a_grid(likelihood: Likelihood, rounds: int = 5, count: int = 64) -> Tensor:
    """The 90% interval (2, 1) of one parameter. Each round adds points where the probability lies."""
    x = torch.linspace(0, 1, 4 * count + 1, dtype=torch.float64)
    logs = likelihood(x[:, None])
    for _ in range(rounds):
        # A cell counts by its higher end, since a narrow peak may hide in it.
        mass = (torch.maximum(logs[1:], logs[:-1]) + x.diff().log()).softmax(0)
        added = _quantiles(x, mass, (torch.arange(count, dtype=x.dtype) + 0.37) / count)
        x, order = torch.cat([x, added]).sort()
        logs = torch.cat([logs, likelihood(added[:, None])])[order]
    return _quantiles(x, (torch.logaddexp(logs[1:], logs[:-1]) + x.diff().log()).softmax(0), LEVELS)[:, None]


def _quantiles(edges: Tensor, mass: Tensor, levels: Tensor) -> Tensor:
    cell = torch.searchsorted(mass.cumsum(0), levels).clamp_max(len(mass) - 1)
    return edges[cell + 1] - (mass.cumsum(0)[cell] - levels) / mass[cell] * edges.diff()[cell]


def particles(likelihood: Likelihood, d: int, moves: int = 4) -> Tensor:
    """Posterior draws (PARTICLES, d), by tempering. A stage halves the effective sample, and moves it."""
    x, heat = torch.rand(PARTICLES, d, dtype=torch.float64), 0.0
    logs, steps = likelihood(x), torch.logspace(-14, 0, 100, dtype=torch.float64)
    while heat < 1:
        effective = 1 / ((1 - heat) * steps[:, None] * logs).softmax(-1).square().sum(-1)
        step = float(steps[effective >= PARTICLES / 2].max())
        kept = torch.multinomial(((1 - heat) * step * logs).softmax(0), PARTICLES, replacement=True)
        x, logs, heat = x[kept], logs[kept], 1.0 if step == 1 else heat + (1 - heat) * step
        for _ in range(moves):
            spread = x[torch.randperm(PARTICLES)] - x[torch.randperm(PARTICLES)]
            proposed = x + 1.5 / math.sqrt(d) * torch.rand_like(x[:, :1]) * spread
            new = likelihood(proposed.clamp(0, 1))
            taken = ((proposed - 0.5).abs() < 0.5).all(-1) & (
                torch.rand_like(logs).log() < heat * (new - logs)
            )
            x, logs = torch.where(taken[:, None], proposed, x), torch.where(taken, new, logs)
    return x


def intervals(experiment: Experiment, noise_ratio: float, counted: bool, count: int) -> tuple[float, float]:
    """The coverage and the median width, over the first test points and the parameters."""
    truths, found = experiment.unit(experiment.study.test_x[:count]), []
    for index, truth in enumerate(truths):
        torch.manual_seed(index)
        likelihood = partial(experiment.likelihood, *experiment.measure(index, noise_ratio), counted)
        one = len(truth) == 1
        found.append(on_a_grid(likelihood) if one else particles(likelihood, len(truth)).quantile(LEVELS, 0))
    low, high = torch.stack(found, 1)
    return float(((low <= truths) & (truths <= high)).double().mean()), float((high - low).median())


def table(experiments: Iterable[Experiment], noises: Iterable[float] = NOISES, count: int = 40) -> str:
    """Coverage and width, with the surrogate's error and without."""
    rows = []
    for experiment in tqdm(list(experiments), "inverse", leave=False, delay=3):
        for counted in (True, False):
            cells = [
                "{:.0%}, {:.0e}".format(*intervals(experiment, noise_ratio, counted, count))
                for noise_ratio in noises
            ]
            rows.append([experiment.name, "counted" if counted else "ignored", *cells])
    return markdown(
        ["problem", "surrogate's error", *(f"noise {noise_ratio:.0e}" for noise_ratio in noises)], rows
    )


def bundled(tests: int = 40) -> list[Experiment]:
    """Each bundled problem along its first parameter, with the others in the middle, from 7 points."""
    experiments = []
    for problem in (make() for make in problems.ALL):
        unit = torch.full((7 + tests, problem.d), 0.5, dtype=torch.float64)
        unit[:, 0] = torch.cat([torch.linspace(0, 1, 7), torch.rand(tests, generator=torch.manual_seed(1))])
        x = problem.from_unit(unit)
        experiments.append(
            Experiment(problem.name, Line(problem, x[:7, :1], x[7:, :1], x[0, 1:]), *x[[0, 6], :1])
        )
    return experiments


@dataclass(frozen=True)
class Line(Study):
    """A study of the first parameter alone."""

    others: Tensor

    def snapshots(self, point: Tensor) -> Tensor:
        return super().snapshots(torch.cat([point, self.others]))


def timing(experiments: Iterable[Experiment], noise_ratio: float = 1e-3, draws: int = 200) -> str:
    """Processor time at the first test point: a density, a chain of NUTS, and one full simulation."""
    rows = []
    for experiment in experiments:
        (sensors, noise, readings), truth = experiment.measure(0, noise_ratio), experiment.study.test_x[0]
        likelihood, calls = partial(experiment.likelihood, sensors, noise, readings, True), []

        def program(likelihood: Likelihood = likelihood, d: int = len(truth), calls: list = calls) -> None:
            unit = pyro.sample("x", dist.Uniform(torch.zeros(d, dtype=torch.float64), 1).to_event(1))
            calls.append(pyro.factor("y", likelihood(unit[None])[0]))

        pyro.set_rng_seed(0)
        guesses = torch.rand(500, len(truth), dtype=torch.float64)
        start = init_to_value(values={"x": guesses[likelihood(guesses).argmax()]})
        kernel = NUTS(program, full_mass=True, max_tree_depth=6, init_strategy=start)
        chain = MCMC(kernel, draws, draws // 2, disable_progbar=True)
        nuts, full = (
            processor_seconds(chain.run),
            processor_seconds(partial(experiment.study.problem.snapshots, truth)),
        )
        low, high = chain.get_samples()["x"].quantile(LEVELS, 0)
        inside = int(((low <= experiment.unit(truth)) & (experiment.unit(truth) <= high)).sum())
        times = f"{1e3 * full:.0f} ms", f"{1e3 * nuts / len(calls):.1f} ms", f"{nuts:.0f} s"
        rows.append([experiment.name, *times, f"{inside} of {len(truth)}"])
    header = [
        "problem",
        "a full simulation",
        "a density with its gradient",
        f"NUTS, {draws} draws",
        "covered",
    ]
    return markdown(header, rows)


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.inverse", description=__doc__)
    parser.add_argument("tables", nargs="*", help="bundled, anemometer, block or time; all by default")
    add_data_option(parser)
    options = parser.parse_args()

    def public() -> tuple[Experiment, Experiment]:
        anemometer, _, block, *_ = (case.study for case in cases.public(options.data))
        anemometer = replace(anemometer, test_x=anemometer.problem.random_points(40, 1))
        return Experiment.of(anemometer), Experiment.of(block, logarithmic=True)

    tables = {
        "bundled": lambda: table(bundled()),
        "anemometer": lambda: table(public()[:1]),
        "block": lambda: table(public()[1:], (1e-2, 1e-4), 10),
        "time": lambda: timing(public()),
    }
    with one_line_errors(parser):
        print_tables(parser, options.tables, tables)


if __name__ == "__main__":
    main()
