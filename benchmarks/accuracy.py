"""How near each method comes to unseen subspaces and fields, with its defaults, and what its bounds cover.

Run as ``python -m benchmarks.accuracy --data FOLDER``, or with ``--problems bundled``, which needs no data.
The table of fields runs SMT and EZyRB, which come with the ``benchmark`` extra.
"""

import argparse
import warnings
from collections.abc import Callable, Sequence
from statistics import geometric_mean
from typing import NamedTuple

from torch import Tensor
from tqdm import tqdm

from benchmarks import cases, fields
from benchmarks.cases import Case
from benchmarks.common import add_data_option, markdown, one_line_errors, print_tables
from gps_torch import BoundWarning, LatentSubspaceGP, SubspaceGP, SubspaceModel, baselines, calibrate, fit
from gps_torch.grassmann import distance
from gps_torch.kernels import WarpedKernel

PAPER, LATENT = "SubspaceGP", "LatentSubspaceGP"
MODELS: dict[str, Callable[[Tensor, Tensor], SubspaceModel]] = {
    PAPER: SubspaceGP,
    "with WarpedKernel": lambda x, bases: SubspaceGP(x, bases, WarpedKernel()),
    LATENT: LatentSubspaceGP,
}
BASELINES = {"TangentGP": baselines.TangentGP, "interpolation": baselines.SubspaceInterpolation}


class Scores(NamedTuple):
    """By method: the mean distance, and for the paper's and the latent model, those of the 90% balls."""

    errors: dict[str, float]
    coverage: dict[str, float]
    radii: dict[str, float]


def score(case: Case) -> Scores:
    """Fit every method to a case's training points, and test it."""
    bases, truth, scores = case.bases(case.train_x), case.bases(case.test_x), Scores({}, {}, {})
    for name, make in MODELS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundWarning)
            model = fit(make(case.train_x, bases), progress=False).requires_grad_(False)
        errors = distance(model(case.test_x).mean, truth)
        scores.errors[name] = float(errors.mean())
        if name in (PAPER, LATENT):
            radii = calibrate(model)(case.test_x).radius(0.9)
            scores.coverage[name] = float((errors <= radii).double().mean())
            scores.radii[name] = float(radii.quantile(0.5))
    for name, kind in BASELINES.items():
        scores.errors[name] = float(distance(kind(case.train_x, bases)(case.test_x), truth).mean())
    return scores


def subspaces(chosen: Sequence[Case]) -> str:
    """Two tables: mean distances, and the 90% balls. Ratios are to the figure of ``SubspaceGP``."""
    scores = {case.name: score(case) for case in tqdm(chosen, "Subspaces", leave=False, delay=3)}
    others = [*MODELS, *BASELINES][1:]
    relative = {name: [s.errors[other] / s.errors[PAPER] for other in others] for name, s in scores.items()}
    widths = {name: s.radii[LATENT] / s.radii[PAPER] for name, s in scores.items()}
    errors = [
        [name, f"{s.errors[PAPER]:.2g}", *(f"{v:.2f}" for v in relative[name])] for name, s in scores.items()
    ]
    errors.append(
        ["geometric mean", "", *(f"{geometric_mean(v):.2f}" for v in zip(*relative.values(), strict=True))]
    )
    balls = [
        [
            name,
            f"{s.coverage[PAPER]:.0%}",
            f"{s.radii[PAPER]:.2g}",
            f"{s.coverage[LATENT]:.0%}",
            f"{widths[name]:.2f}",
        ]
        for name, s in scores.items()
    ]
    balls.append(["geometric mean", "", "", "", f"{geometric_mean(widths.values()):.2f}"])
    titles = [f"{PAPER}: covers", "median radius (rad)", f"{LATENT}: covers", "median radius, as a ratio"]
    first = markdown(["problem", f"{PAPER} (rad)", *others], errors)
    return f"{first}\n{markdown(['problem', *titles], balls)}"


TABLES: dict[str, Callable[[Sequence[Case]], str]] = {"subspaces": subspaces, "fields": fields.accuracy}
"""Each makes its Markdown from one group of cases."""


def main() -> None:
    """Print the chosen tables, for the public problems and then for the bundled ones."""
    parser = argparse.ArgumentParser("python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}; all by default")
    parser.add_argument("--problems", choices=("public", "bundled"), help="one group only")
    add_data_option(parser)
    options = parser.parse_args()
    with one_line_errors(parser):
        groups = [] if options.problems == "bundled" else [cases.public(options.data)]
    groups += [] if options.problems == "public" else [cases.bundled()]
    tables = {name: lambda make=make: "\n".join(map(make, groups)) for name, make in TABLES.items()}
    with one_line_errors(parser):
        print_tables(parser, options.tables, tables)


if __name__ == "__main__":
    main()
