"""Reduced models that know their error: estimate against truth, tolerances, time, and greedy training.

Run as ``python -m benchmarks.estimates [estimate] [tolerance] [unseen] [time] [greedy] [--data FOLDER]``.
Without a folder it uses the bundled problems alone.
"""

import argparse
import itertools
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor
from tqdm import tqdm

from benchmarks import cases
from benchmarks.common import markdown, one_line_errors, print_tables
from benchmarks.fields import snapshot_gp
from benchmarks.meters import processor_seconds
from gps_torch import LatentSubspaceGP, SnapshotGP, fit, problems, rom
from gps_torch.rom.pymor.models import quiet_pymor

ROUNDING = 1e-11
"""True errors below this are those of the full model's own arithmetic."""


@dataclass(frozen=True)
class Trial:
    """A case with its models, and the truth at its test points."""

    case: cases.Case

    @property
    def problem(self) -> problems.Problem:
        return self.case.study.problem

    @cached_property
    def model(self) -> SnapshotGP:
        train_x = self.case.train_x
        return snapshot_gp(train_x, map(self.case.study.snapshots, train_x))

    @cached_property
    def fixed(self) -> LatentSubspaceGP:
        return fit(LatentSubspaceGP(self.case.train_x, self.case.bases(self.case.train_x)), progress=False)

    @cached_property
    def _reduce(self) -> rom.ParametricROM:
        return rom.ParametricROM(self.problem.system, self.model, order=1)

    @torch.no_grad()
    def solve(
        self,
        order: int | None = None,
        tolerance: float | None = None,
        x: Tensor | None = None,
        **load: object,
    ) -> rom.Solution:
        """Solve with the snapshot model. One ``ParametricROM`` serves all orders, so it projects once."""
        self._reduce.order, self._reduce.tolerance = order, tolerance
        x = self.case.test_x if x is None else x
        return self._reduce.solve(x, self.problem.dt, self.problem.steps, **load)

    def truth(self, solution: rom.Solution) -> tuple[Tensor, Tensor]:
        """The true errors of the states and of the outputs at the test points."""
        rows = []
        for point, one in zip(self.case.test_x, solution, strict=True):
            states = self.case.study.snapshots(point)
            rows.append(
                [
                    _relative(one.states, states),
                    _relative(one.outputs, self.problem.system.outputs(point, states)),
                ]
            )
        return tuple(torch.tensor(rows, dtype=torch.float64).mT)


def _relative(found: Tensor, wanted: Tensor) -> float:
    return float((found - wanted).norm() / wanted.norm())


def _true_errors(solution: rom.Solution, truths: list[Tensor]) -> Tensor:
    return solution.error.new_tensor(
        [_relative(one.states, truth) for one, truth in zip(solution, truths, strict=True)]
    )


def _ratios(estimates: Tensor, truths: Tensor) -> str:
    ratios = (estimates / truths)[truths > ROUNDING]
    return f"{ratios.min():.3f} to {ratios.max():.3f}" if len(ratios) else "rounding"


def estimate(trials: list[Trial], figure: Path | None = None) -> str:
    """The range of estimate / truth over all test points, at orders k and 2k, and with a model of fixed k."""
    rows, drawn = [], {}
    for trial in tqdm(trials, "estimate", leave=False):
        problem, k = trial.problem, trial.case.k
        solutions = [trial.solve(order) for order in (k, 2 * k)]
        with torch.no_grad():
            reduce = rom.ParametricROM(problem.system, trial.fixed)
            fixed = reduce.solve(trial.case.test_x, problem.dt, problem.steps)
        states, outputs = map(torch.cat, zip(*map(trial.truth, solutions), strict=True))
        error, output_error = (
            torch.cat([getattr(s, name) for s in solutions]) for name in ("error", "output_error")
        )
        drawn[problem.name] = states, error
        ratios = (
            _ratios(error, states),
            _ratios(output_error, outputs),
            _ratios(fixed.error, trial.truth(fixed)[0]),
        )
        rows.append([problem.name, f"{k}, {2 * k}", f"{states.median():.1e}", *ratios])
    if figure is not None:
        _draw(drawn, figure)
    return markdown(["problem", "orders", "median error", "states", "outputs", "states, fixed k"], rows)


def _draw(errors: dict[str, tuple[Tensor, Tensor]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((7, 3.6), layout="constrained")
    ax = figure.subplots()
    for (name, pair), marker in zip(errors.items(), itertools.cycle("osv^D"), strict=False):
        ax.loglog(*pair, marker, markersize=4, fillstyle="none", markeredgewidth=0.7, label=name)
    ends = np.array(ax.get_xlim())
    ax.fill_between(ends, 0.8 * ends, 1.25 * ends, color="0.85", zorder=0, label="0.8 to 1.25 of the truth")
    ax.set(xlim=ends, ylim=ends, xlabel="true relative error of the states", ylabel="estimate")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)


def tolerance(trials: list[Trial], wanted: float = 1e-4) -> str:
    """How often a tolerance is met, and the order's excess over the least whose true error meets it."""
    rows = []
    for trial in tqdm(trials, "tolerance", leave=False):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rom.ToleranceWarning)
            solution = trial.solve(tolerance=wanted)
        truth, orders = trial.truth(solution)[0], solution.order.tolist()
        excess = [order - _least_order(trial, i, order + 2, wanted) for i, order in enumerate(orders)]
        rates = (f"{part.double().mean():.0%}" for part in (truth <= 1.5 * wanted, solution.error > wanted))
        sizes = f"{min(orders)} to {max(orders)}", f"{np.median(excess):g}", _ratios(solution.error, truth)
        rows.append([trial.problem.name, *rates, *sizes])
    return markdown(
        ["problem", "met within 1.5", "warned", "orders", "median excess", "estimate / truth"], rows
    )


@torch.no_grad()
def _least_order(trial: Trial, i: int, highest: int, wanted: float) -> int:
    """By solving at every order, without any estimate. It is ``highest`` if no lower one will do."""
    problem, point, Q = trial.problem, trial.case.test_x[i], trial.model.global_basis
    states, V = trial.case.study.snapshots(point), trial.model.coordinates(point, min(highest, Q.shape[1]))[0]
    inside = Q.mT @ states
    outside, models = (states - Q @ inside).norm(), rom.project(problem.system, point, Q @ V)[0]
    for k in range(1, models.k + 1):
        part = rom.ReducedModels(models.E[:k, :k], models.A[:k, :k], models.B[:k], models.C[:, :k], V[:, :k])
        found = part.reconstruct(part.simulate(problem.dt, problem.steps).states)
        if outside.hypot((found - inside).norm()) <= wanted * states.norm():
            return k
    return highest


def unseen(trials: list[Trial], count: int = 4) -> str:
    """Estimate / truth outside the training data: another input, initial state or load, and far points."""
    rows = []
    for trial in tqdm(trials, "unseen", leave=False):
        problem, system, k, x = trial.problem, trial.problem.system, trial.case.k, trial.case.test_x[:count]
        clock, n, (low, high) = (problem.dt, problem.steps), trial.model.n, trial.case.train_x.aminmax(dim=0)
        wave = torch.linspace(0, 9, n, dtype=torch.float64).sin()
        start = wave * trial.case.study.snapshots(x[0])[:, -1].abs().mean()
        pulses = np.outer(np.sin(np.arange(problem.steps)), np.ones(system.inputs(x[0])))
        far, row = high + (x - low) + (high - low) / 2, [problem.name]
        for points, load in ((x, {"u": pulses}), (x, {"x0": start}), (far, {})):
            solution = trial.solve(2 * k, x=points, **load)
            row.append(
                _ratios(
                    solution.error,
                    _true_errors(solution, [system.snapshots(p, *clock, **load) for p in points]),
                )
            )
        E, A, C = (
            [*zip(system.operators[name].coefficients, system.operators[name].matrices, strict=True)]
            for name in "EAC"
        )
        other = rom.ParametricSystem(A, system.at(x[0]).E @ wave.numpy(), C, E, d=problem.d)
        with torch.no_grad():
            solution = rom.ParametricROM(other, trial.model, order=2 * k).solve(x, *clock)
        rows.append(
            [*row, _ratios(solution.error, _true_errors(solution, [other.snapshots(p, *clock) for p in x]))]
        )
    return markdown(["problem", "other input", "initial state", "far test points", "other load"], rows)


@torch.no_grad()
def timing(trials: list[Trial], count: int = 10) -> str:
    """Processor time a point, at order k. The first call of ``solve`` is timed apart."""
    rows = []
    for trial in tqdm(trials, "time", leave=False):
        problem, x = trial.problem, trial.case.test_x[:count]
        clock, reduce = (
            (problem.dt, problem.steps),
            rom.ParametricROM(problem.system, trial.model, order=trial.case.k),
        )
        first = processor_seconds(lambda: reduce.solve(x[0], *clock))  # noqa: B023
        each = [
            processor_seconds(lambda: problem.snapshots(x[0]), 3),  # noqa: B023
            processor_seconds(lambda: reduce(x).simulate(*clock), 3) / len(x),  # noqa: B023
            processor_seconds(lambda: reduce.solve(x, *clock), 3) / len(x),  # noqa: B023
        ]
        sizes = (f"{size:,}" for size in trial.model.global_basis.shape)
        rows.append([problem.name, *sizes, *(f"{1e3 * seconds:.1f}" for seconds in each), f"{first:.1f}"])
    return markdown(["problem", "n", "r", "full, ms", "no estimate, ms", "solve, ms", "first solve, s"], rows)


def greedy(wanted: float = 1e-4, count: int = 200, size: int = 900, diameter: float = 0.04) -> str:
    """The full solves after which every candidate meets a tolerance, and the true error at other points."""
    from pymor.models.examples import thermal_block_example

    with quiet_pymor():
        block = thermal_block_example(diameter=diameter)
    steady = problems.Problem(
        "steady thermal block", rom.from_pymor(block), {f"{i}": (0.1, 1) for i in range(4)}, None, None
    )
    rows = []
    for problem in tqdm(
        [problems.convection_diffusion(size), problems.heat_blocks(size), steady], "greedy", leave=False
    ):
        candidates, others = problem.random_points(count, 2), problem.random_points(count // 4, 3)
        clock, truths = (problem.dt, problem.steps), torch.stack([problem.snapshots(x) for x in candidates])
        result = rom.greedy(
            problem.system, *clock, candidates=candidates, tolerance=wanted, budget=100, progress=False
        )
        halton = problem.from_unit(qmc.Halton(problem.d, scramble=False).random(301)[1:])
        designs = {"greedy": result.model.train_inputs[0], "Halton": halton}
        if problem is steady:
            designs["pyMOR"] = _pymor_design(block, candidates, wanted)
        needed = {name: _solves_needed(problem, x, candidates, truths, wanted) for name, x in designs.items()}
        worst = _worst_error(
            problem, result.model, others, torch.stack([problem.snapshots(x) for x in others])
        )
        stopped = f"{needed['pyMOR']} ({len(designs['pyMOR'])})" if problem is steady else ""
        rows.append(
            [
                problem.name,
                f"{needed['greedy']} ({len(result.history)})",
                needed["Halton"],
                stopped,
                f"{worst:.1e}",
            ]
        )
    return markdown(
        ["problem", "greedy (stops at)", "Halton", "pyMOR (stops at)", "greedy's worst error elsewhere"], rows
    )


def _worst_error(problem: problems.Problem, model: SnapshotGP, x: Tensor, truths: Tensor) -> float:
    """The largest true error of the Galerkin models in a model's whole basis."""
    models = rom.project(problem.system, x, model.global_basis)
    return float(models.state_error(models.simulate(problem.dt, problem.steps).states, truths).max())


def _solves_needed(
    problem: problems.Problem, design: Tensor, x: Tensor, truths: Tensor, wanted: float
) -> str:
    """The length of the shortest start of a design whose snapshots truly meet the tolerance at all of x."""
    model = SnapshotGP(design[:1], [problem.snapshots(design[0])])
    for point in design[1:]:
        if _worst_error(problem, model, x, truths) <= wanted:
            return str(len(model.used))
        model = model.get_fantasy_model(point[None], [problem.snapshots(point)])
    return f"{'' if _worst_error(problem, model, x, truths) <= wanted else 'over '}{len(design)}"


def _pymor_design(block: object, candidates: Tensor, wanted: float) -> Tensor:
    """The points that pyMOR's weak greedy picks, until its bound falls to ``wanted`` of the largest."""
    from pymor.algorithms.greedy import rb_greedy
    from pymor.parameters.functionals import ExpressionParameterFunctional
    from pymor.reductors.coercive import CoerciveRBReductor

    coercivity = ExpressionParameterFunctional("min(diffusion)", block.parameters)
    reductor = CoerciveRBReductor(block, product=block.h1_0_semi_product, coercivity_estimator=coercivity)
    with quiet_pymor():
        data = rb_greedy(
            block, reductor, [block.parameters.parse(x) for x in candidates.tolist()], rtol=wanted
        )
    return torch.from_numpy(np.stack([mu.to_numpy() for mu in data["max_err_mus"][: data["extensions"]]]))


def main() -> None:
    """Print the chosen tables."""
    parser = argparse.ArgumentParser("python -m benchmarks.estimates", description=__doc__)
    parser.add_argument(
        "tables", nargs="*", help="estimate, tolerance, unseen, time or greedy; all by default"
    )
    parser.add_argument("--data", metavar="FOLDER", help="also measure the five public problems in it")
    parser.add_argument("--figure", type=Path, help="where to save estimate against truth")
    options = parser.parse_args()
    with one_line_errors(parser):
        public = [] if options.data is None else cases.public(options.data)
    trials = cache(lambda: [Trial(case) for case in public + cases.bundled(tests=40) if case.study])
    tables = {
        "estimate": lambda: estimate(trials(), options.figure),
        "tolerance": lambda: tolerance(trials()),
        "unseen": lambda: unseen(trials()),
        "time": lambda: timing(trials()),
        "greedy": greedy,
    }
    print_tables(parser, options.tables, tables)


if __name__ == "__main__":
    main()
