"""The paper's example on G(1,2): a line that turns with its parameter."""

import math
import warnings

import torch

from benchmarks.paper.methods import LABELS, paper_gp
from gps_torch import BoundWarning, SubspaceGP, baselines, fit, grassmann, problems

LENGTHSCALE = 2.8


def measure() -> dict[str, object]:
    """Each method's angles and errors on [0, 2 pi], and the half-width of the GP's 95% band."""
    train_x, bases = problems.rotating_line_data()
    grid = torch.linspace(0, 2 * math.pi, 201, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundWarning)  # Here the error falls with the length-scale for ever.
        fitted = fit(SubspaceGP(train_x, bases), progress=False)
    with torch.no_grad():
        posterior = paper_gp(train_x, bases, LENGTHSCALE)(grid)
        lines = {
            LABELS["gps"]: posterior.mean,
            LABELS["gps-fit"]: fitted(grid).mean,
            f"{LABELS['subspace']}, 3 neighbours": baselines.SubspaceInterpolation(train_x, bases, 3)(grid),
            f"{LABELS['subspace']}, 4 neighbours": baselines.SubspaceInterpolation(train_x, bases, 4)(grid),
            LABELS["tangent"]: baselines.TangentGP(train_x, bases)(grid),
            LABELS["global"]: baselines.GlobalPOD(train_x, bases, 1)(grid),
        }
        radius = posterior.radius(0.95)
    truth = problems.rotating_line(grid)
    return {
        "train_x": train_x.tolist(),
        "grid": grid.tolist(),
        "radius": radius.tolist(),
        "angles": {name: torch.atan2(v[:, 1, 0], v[:, 0, 0]).tolist() for name, v in lines.items()},
        "errors": {name: grassmann.distance(v, truth).tolist() for name, v in lines.items()},
    }
