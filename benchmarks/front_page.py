"""The README's figure, of the public thermal block: ``python -m benchmarks.front_page --data FOLDER``."""

import argparse
import warnings
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from benchmarks import cases, fields
from benchmarks.common import add_data_option, one_line_errors
from gps_torch import BoundWarning, LatentSubspaceGP, SubspaceGP, baselines, calibrate, fit, rom
from gps_torch.grassmann import distance

Panel = dict[str, Tensor]
"""By label, a value at each test point: our error, our error bound, then the baselines' errors."""


def measure(case: cases.Case) -> dict[tuple[str, str], Panel]:
    """The panels, by their titles and units."""
    study, x, problem = case.study, case.test_x, case.study.problem
    bases, true_bases = case.bases(case.train_x), case.bases(x)
    snapshots, truth = (torch.stack(list(map(study.snapshots, points))) for points in (case.train_x, x))
    with warnings.catch_warnings(action="ignore", category=BoundWarning):
        latent, paper = (
            calibrate(fit(kind(case.train_x, bases), progress=False)).requires_grad_(False)
            for kind in (LatentSubspaceGP, SubspaceGP)
        )
    model = fields.snapshot_gp(case.train_x, snapshots)
    ours, *others = (
        rom.ParametricROM(problem.system, one, order=case.k).solve(x, problem.dt, problem.steps)
        for one in (model, paper, baselines.GlobalPOD(case.train_x, snapshots, case.k))
    )

    def missed(found: Tensor) -> Tensor:
        return (found - truth).flatten(1).norm(dim=1) / truth.flatten(1).norm(dim=1)

    interpolated = baselines.SubspaceInterpolation(case.train_x, bases)(x)
    return {
        ("Subspaces", "error (radians)"): {
            "LatentSubspaceGP": distance(latent(x).mean, true_bases),
            "its 90% radius": latent(x).radius(0.9),
            "the paper's model": distance(paper(x).mean, true_bases),
            "interpolation": distance(interpolated, true_bases),
        },
        ("Fields, from snapshots alone", "relative error"): {
            "SnapshotGP": missed(model(x).mean),
            "its 90% bound": model(x).error(0.9),
            "SMT": fields.peer_errors(fields.smt, study),
            "EZyRB": fields.peer_errors(fields.ezyrb, study),
        },
        (f"Reduced models of order {case.k}", "relative error"): {
            "SnapshotGP": missed(ours.states),
            "its estimate": ours.error,
            "the paper's model": missed(others[0].states),
            "global POD": missed(others[1].states),
        },
    }


def main() -> None:
    """Draw it."""
    parser = argparse.ArgumentParser("python -m benchmarks.front_page", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("docs/figures/thermal-block.png"))
    add_data_option(parser)
    options = parser.parse_args()
    with one_line_errors(parser):
        panels = measure(cases.public(options.data)[2])
    figure = Figure((10.5, 3.3), layout="constrained")
    for ax, ((title, unit), panel) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        order = next(iter(panel.values())).argsort()
        for i, ((name, values), style) in enumerate(
            zip(panel.items(), ["C0o", "C0_", "C1+", "C7x"], strict=True)
        ):
            ax.semilogy(values[order], style, markersize=9 if i == 1 else 4, label=name)
        ax.set(title=title, ylabel=unit, xticks=[], xlabel="test points, in the order of our error")
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, frameon=False, fontsize="small")
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    main()
