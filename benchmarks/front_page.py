"""The README's picture, of a predicted field and a predicted subspace.

Run ``python -m benchmarks.front_page --output docs/figures/front-page.png``.
"""

import argparse
import math
from pathlib import Path

import torch
from matplotlib.figure import Figure, SubFigure

from gps_torch import SnapshotGP, SubspaceGP, calibrate, fit, plots, problems

SIDE = 50
"""The number of nodes along each side of the field's square."""

LENGTHSCALE = 2.8
"""The paper's value for the turning line, in radians of the parameter."""


def draw_field(figure: SubFigure) -> None:
    """A plume at the last time, at the one of 41 random test points that has the median error."""
    problem = problems.convection_diffusion(SIDE**2)
    train_x, test_x = problem.design(16), problem.random_points(41)
    model = calibrate(fit(SnapshotGP(train_x, map(problem.snapshots, train_x)), progress=False))
    prediction = model.requires_grad_(False)(test_x)
    truths = torch.stack([problem.snapshots(point) for point in test_x])
    errors = (prediction.mean - truths).flatten(1).norm(dim=1) / truths.flatten(1).norm(dim=1)
    typical = errors.argsort()[len(errors) // 2]
    print(f"The field's relative error is {errors[typical]:.1e}; the worst point's is {errors.max():.1e}.")

    truth, mean, stddev = (
        fields[typical, :, -1].reshape(SIDE, SIDE).T
        for fields in (truths, prediction.mean, prediction.stddev)
    )
    pairs = {
        "viridis": {"truth": truth, "prediction": mean},
        "magma": {"absolute error": (mean - truth).abs(), "predicted standard deviation": stddev},
    }
    for axes, (colours, maps) in zip(figure.subplots(1, 4).reshape(2, 2), pairs.items(), strict=True):
        largest = max(float(values.max()) for values in maps.values())
        for ax, (title, values) in zip(axes, maps.items(), strict=True):
            image = ax.imshow(values, colours, vmin=0, vmax=largest, origin="lower", interpolation="nearest")
            ax.set(xticks=[], yticks=[])
            ax.set_title(title, fontsize="medium")
        figure.colorbar(image, ax=axes, shrink=0.85)
    figure.suptitle(f"SnapshotGP: a plume in a new wind, from {len(train_x)} simulations", weight="bold")


def draw_path(figure: SubFigure) -> None:
    """The paper's first example, with its length-scale: a line in the plane that turns with a parameter."""
    train_x, train_bases = problems.rotating_line_data()
    model = SubspaceGP(train_x, train_bases).eval()
    model.covar_module.lengthscale = LENGTHSCALE / (train_x.max() - train_x.min())
    x = torch.linspace(0, 2 * math.pi, 600, dtype=torch.float64)
    left, right = figure.subplots(1, 2)
    plots.plot_cylinder(model, x, problems.rotating_line(x), ax=left)
    plots.plot_lines(model, x, problems.rotating_line(x), ax=right)
    title = f"SubspaceGP: a line that turns with a parameter, from {len(train_x)} examples"
    figure.suptitle(title, weight="bold")


def main() -> None:
    """Draw it."""
    parser = argparse.ArgumentParser("python -m benchmarks.front_page", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("docs/figures/thermal-block.png"))
    parser.add_argument("--data", metavar="FOLDER", help="not needed, since both problems are bundled")
    options = parser.parse_args()
    figure = Figure((10, 5), layout="constrained")
    top, bottom = figure.subfigures(2, hspace=0.04)
    draw_field(top)
    draw_path(bottom)
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    main()
