"""Predict subspaces, fields and reduced models, each with its error: ``python -m gps_torch.demo``."""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from gps_torch import (
    LatentSubspaceGP,
    SnapshotGP,
    SubspaceGP,
    baselines,
    calibrate,
    datasets,
    fit,
    from_snapshots,
    problems,
    rom,
)
from gps_torch.grassmann import distance
from gps_torch.inputs import check_device, require
from gps_torch.snapshots import pod

NEAREST, PLAIN, WEIGHTED = "nearest training basis", "SubspaceGP", "WeightedSubspaceGP"
LATENT, SNAPSHOT, POD = "LatentSubspaceGP", "SnapshotGP", "global POD"
STYLES = {NEAREST: "C1s", POD: "C7D", PLAIN: "C0o", LATENT: "C4^", SNAPSHOT: "C2o"}

TOLERANCE = 1e-4
"""The relative error that the last reduced models are asked to meet."""


@dataclass(frozen=True)
class Results:
    """What the demo measures at its m test points.

    Attributes:
        test_x: The points, shape (m, d).
        distances: By method, the geodesic distance from the true POD subspace, shape (m,).
        radii: By credible level, the radius of SubspaceGP's calibrated ball, shape (m,).
        state_errors: By method, the reduced model's relative L2 state error, shape (m,).
        checks: By name, true errors (m,), and the bounds or the estimates that were given for them.
        orders: The orders of the reduced models that were asked to meet the tolerance, shape (m,).
    """

    test_x: Tensor
    distances: dict[str, Tensor]
    radii: dict[float, Tensor]
    state_errors: dict[str, Tensor]
    checks: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict)
    orders: Tensor | None = None


def run(problem: problems.Problem, train_x: Tensor, test_x: Tensor, k: int) -> Results:
    """Simulate, fit and predict, on the device of the points."""
    print(f"Problem: {problem.name}, n = {problem.system.n:,} unknowns, reduced to k = {k}")
    print(f"Simulating at {len(train_x)} training and {len(test_x)} test points ...", flush=True)
    snapshots, truth = ([problem.snapshots(p).to(x.device) for p in x] for x in (train_x, test_x))
    bases, true_bases = (torch.stack([pod(s, k)[0] for s in states]) for states in (snapshots, truth))

    def relative_errors(found: Tensor) -> Tensor:
        return torch.stack(
            [(one - true).norm() / true.norm() for one, true in zip(found, truth, strict=True)]
        )

    print("Fitting and calibrating ...", flush=True)
    plain = calibrate(fit(SubspaceGP(train_x, bases), progress=False))
    latent = calibrate(fit(LatentSubspaceGP(train_x, bases), progress=False))
    snapshot = calibrate(fit(SnapshotGP(train_x, snapshots), progress=False))
    nearest = baselines.SubspaceInterpolation(train_x, bases, neighbors=1)
    predictors: dict[str, Any] = {
        NEAREST: nearest,
        POD: baselines.GlobalPOD(train_x, snapshots, k),
        PLAIN: plain,
        WEIGHTED: from_snapshots(train_x, snapshots, k, progress=False),
        LATENT: latent,
        SNAPSHOT: snapshot,
    }
    with torch.no_grad():
        paper, ours, fields = plain(test_x), latent(test_x), snapshot(test_x)
        means = {NEAREST: nearest(test_x), PLAIN: paper.mean, LATENT: ours.mean}
        distances = {name: distance(mean, true_bases) for name, mean in means.items()}
        radii = {level: paper.radius(level) for level in (0.5, 0.9)}
        reduced = {
            name: rom.ParametricROM(problem.system, one, order=k)(test_x) for name, one in predictors.items()
        }
        reduced["true POD basis"] = rom.project(problem.system, test_x, true_bases)
        state_errors = {
            name: models.state_error(models.simulate(problem.dt, problem.steps).states, truth)
            for name, models in reduced.items()
        }
        reduce = rom.ParametricROM(problem.system, snapshot, tolerance=TOLERANCE)
        solution = reduce.solve(test_x, problem.dt, problem.steps)
        checks = {
            PLAIN: (distances[PLAIN], radii[0.9]),
            LATENT: (distances[LATENT], ours.radius(0.9)),
            "fields": (relative_errors(fields.mean), fields.error(0.9)),
            "tolerance": (relative_errors(solution.states), solution.error),
        }
    return Results(test_x, distances, radii, state_errors, checks, solution.order)


def describe(results: Results) -> str:
    """What the demo prints."""

    def row(name: str, errors: Tensor, check: str, style: str) -> str:
        text = f"  {name:<24}{errors.quantile(0.5):>10{style}}{errors.max():>10{style}}"
        if check in results.checks:
            bounds = results.checks[check][1]
            covered = f"{int((errors <= bounds).sum())} of {len(errors)}"
            text += f"{bounds.quantile(0.5):>19{style}}{covered:>12}"
        return text

    def header(bound: str) -> str:
        return f"  {'method':<24}{'median':>10}{'worst':>10}{'median 90% ' + bound:>19}{'covers':>12}"

    lines = [
        "\nPOD is the proper orthogonal decomposition. All errors are measured at the test points.",
        "Each point has its own radius or bound, and 'covers' counts the errors that lie within theirs.",
        "\nSubspaces: distance from the true POD subspace, in radians",
        header("radius"),
        *(row(name, errors, name, ".3f") for name, errors in results.distances.items()),
    ]
    if "fields" in results.checks:
        lines += [
            "\nFields, from the snapshots alone: relative error",
            header("bound"),
            row(SNAPSHOT, results.checks["fields"][0], "fields", ".1e"),
        ]
    lines += [
        "\nReduced models of order k: relative L2 error of the states",
        f"  {'basis':<24}{'mean':>10}{'worst':>10}",
        *(f"  {name:<24}{e.mean():>10.1e}{e.max():>10.1e}" for name, e in results.state_errors.items()),
    ]
    if results.orders is not None:
        (errors, estimates), (low, high) = results.checks["tolerance"], results.orders.aminmax()
        lines.append(
            f"\nAsked for an error of {TOLERANCE:.0e}, {SNAPSHOT}'s bases need orders {low} to {high}."
        )
        lines.append(
            f"The largest true error is {errors.max():.2e}, estimated as {estimates[errors.argmax()]:.2e}."
        )
    return "\n".join(lines)


def draw(results: Results, title: str, path: Path) -> None:
    """Save the errors at each test point as a figure. Needs Matplotlib."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(11, 4), layout="constrained")
    left, middle, right = panels = figure.subplots(1, 3)
    index = range(1, len(results.test_x) + 1)
    for axes, errors in ((left, results.distances), (right, results.state_errors)):
        for name in (name for name in STYLES if name in errors):
            axes.semilogy(index, errors[name].tolist(), STYLES[name], markersize=5, label=name)
    if results.checks:
        left.plot(index, results.checks[LATENT][1].tolist(), "C4_", markersize=12, label="its 90% radius")
        middle.semilogy(
            index, results.checks["fields"][0].tolist(), STYLES[SNAPSHOT], markersize=5, label=SNAPSHOT
        )
        middle.plot(index, results.checks["fields"][1].tolist(), "C2_", markersize=12, label="its 90% bound")
    left.set(title="Subspaces", ylabel="distance from the true subspace (radians)")
    middle.set(title="Fields, from snapshots alone", ylabel="relative error")
    right.set(title="Reduced models of equal order", ylabel="relative error of the states")
    for axes in panels:
        axes.set(xlabel="test point", xticks=index)
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18), ncols=2, frameon=False, fontsize="small")
    figure.suptitle(title)
    figure.savefig(path, dpi=100)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demo from the command line."""
    parser = argparse.ArgumentParser("python -m gps_torch.demo", description=__doc__)
    parser.add_argument(
        "--data", metavar="FOLDER", help="use the paper's anemometer, from FOLDER/anemometer1.rda"
    )
    parser.add_argument("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    parser.add_argument(
        "--figure", type=Path, default=Path("gps-torch-demo.png"), help="default: %(default)s"
    )
    options = parser.parse_args(arguments)
    try:
        device = check_device(options.device)
        if not options.figure.parent.is_dir():
            raise ValueError(f"There is no folder {options.figure.parent} to write the figure in.")
        if options.data is None:
            problem, k = problems.convection_diffusion(), 6
            train_x, test_x = problem.design(16), problem.random_points(10)
        else:
            problem, k = datasets.anemometer1(options.data), 20
            train_x, test_x = datasets.anemometer1_design()
            test_x = test_x[2::4]
    except (OSError, ValueError, ImportError) as error:
        parser.exit(2, f"error: {error}\n")
    with warnings.catch_warnings(record=True) as notes:
        results = run(problem, train_x.to(device), test_x.to(device), k)
    for note in notes:
        print(f"Note: {note.message}")
    print(describe(results))
    try:
        draw(results, problem.name, options.figure)
    except ImportError as error:
        print(f"\nNo figure. {error}")
    except (OSError, ValueError) as error:
        parser.exit(2, f"error: The figure could not be written: {error}\n")
    else:
        print(f"\nFigure: {options.figure}")


if __name__ == "__main__":
    main()
