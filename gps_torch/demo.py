"""Predict POD subspaces at unseen parameters, and reduce a model with them: ``python -m gps_torch.demo``."""

import argparse
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from gps_torch import SubspaceGP, baselines, calibrate, datasets, fit, from_snapshots, problems, rom
from gps_torch.grassmann import distance
from gps_torch.inputs import check_device, require
from gps_torch.snapshots import pod

NEAREST, PLAIN, WEIGHTED = "nearest training basis", "SubspaceGP", "WeightedSubspaceGP"


@dataclass(frozen=True)
class Results:
    """What the demo measures at its m test points.

    Attributes:
        test_x: The points, shape (m, d).
        distances: By method, the geodesic distance from the true POD subspace, shape (m,).
        radii: By credible level, the radius of the plain model's calibrated ball, shape (m,).
        state_errors: By method, the reduced model's relative L2 state error, shape (m,).
    """

    test_x: Tensor
    distances: dict[str, Tensor]
    radii: dict[float, Tensor]
    state_errors: dict[str, Tensor]


def run(problem: problems.Problem, train_x: Tensor, test_x: Tensor, k: int) -> Results:
    """Simulate, fit and predict, on the device of the points."""
    print(f"Problem: {problem.name}, n = {problem.system.n:,} unknowns, reduced to k = {k}")
    print(f"Simulating at {len(train_x)} training and {len(test_x)} test points ...", flush=True)
    snapshots, truth = ([problem.snapshots(p).to(x.device) for p in x] for x in (train_x, test_x))
    bases, true_bases = (torch.stack([pod(s, k)[0] for s in states]) for states in (snapshots, truth))

    print("Fitting and calibrating ...", flush=True)
    plain = fit(SubspaceGP(train_x, bases), progress=False)
    calibrate(plain)
    print(f"{PLAIN}: length-scale {plain.covar_module.lengthscale.item():.3f} in the unit box")
    nearest = baselines.SubspaceInterpolation(train_x, bases, neighbors=1)
    predictors: dict[str, rom.Predictor] = {
        NEAREST: nearest,
        "global POD": baselines.GlobalPOD(train_x, snapshots, k),
        PLAIN: plain,
        WEIGHTED: from_snapshots(train_x, snapshots, k, progress=False),
    }
    with torch.no_grad():
        posterior = plain(test_x)
        distances = {
            NEAREST: distance(nearest(test_x), true_bases),
            PLAIN: distance(posterior.mean, true_bases),
        }
        radii = {level: posterior.radius(level) for level in (0.5, 0.9)}
        reduced = {name: rom.ParametricROM(problem.system, one)(test_x) for name, one in predictors.items()}
        reduced["true POD basis"] = rom.project(problem.system, test_x, true_bases)
        state_errors = {
            name: models.state_error(models.simulate(problem.dt, problem.steps).states, truth)
            for name, models in reduced.items()
        }
    return Results(test_x, distances, radii, state_errors)


def describe(results: Results) -> str:
    """The two tables that the demo prints."""
    columns = {"nearest basis": results.distances[NEAREST], PLAIN: results.distances[PLAIN]}
    columns |= {f"{level:.0%} radius": radius for level, radius in results.radii.items()}
    names = [", ".join(f"{value:.2f}" for value in point) for point in results.test_x.tolist()]
    table = torch.stack(list(columns.values()), dim=-1)
    covered = int((results.distances[PLAIN] <= results.radii[0.9]).sum())
    lines = [
        "\nDistance from the true POD subspace at unseen parameters, and calibrated radii (radians)",
        f"  {'parameters':<14}" + "".join(f"{title:>15}" for title in columns),
        *(
            f"  {name:<14}" + "".join(f"{value:>15.3f}" for value in row)
            for name, row in zip([*names, "mean"], [*table.tolist(), table.mean(0).tolist()], strict=True)
        ),
        f"The 90% balls hold {covered} of the {len(names)} true subspaces.",
        "\nRelative L2 state error of the reduced models at those parameters",
        f"  {'basis':<24}{'mean':>10}{'worst':>10}",
        *(f"  {name:<24}{e.mean():>10.1e}{e.max():>10.1e}" for name, e in results.state_errors.items()),
    ]
    return "\n".join(lines)


def draw(results: Results, title: str, path: Path) -> None:
    """Save the two tables as a figure. Needs Matplotlib."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(10, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    index = range(1, len(results.test_x) + 1)
    styles = {NEAREST: "C1s", "global POD": "C7D", PLAIN: "C0o", WEIGHTED: "C2^"}
    left.bar(index, results.radii[0.9].tolist(), color="C0", alpha=0.2, label="its calibrated 90% radius")
    for name, values in results.distances.items():
        left.plot(index, values.tolist(), styles[name], label=name)
    for name, style in styles.items():
        right.semilogy(index, results.state_errors[name].tolist(), style, label=name)
    left.set(xlabel="test point", ylabel="distance from the true subspace (radians)", title="Subspaces")
    right.set(xlabel="test point", ylabel="relative L2 state error", title="Reduced models")
    for axes in (left, right):
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2, frameon=False)
    figure.suptitle(title)
    figure.savefig(path, dpi=110)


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
