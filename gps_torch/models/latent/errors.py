"""The size and the shape of the latent model's errors, which its posterior takes."""

import math
from collections.abc import Callable
from functools import partial

import torch
from scipy.special import ndtri
from torch import Tensor

from gps_torch.distributions.chart import LOG_STRETCH, unit_factor
from gps_torch.linalg.autograd import linearised, tracked
from gps_torch.linalg.dense import diagonal, identity_like, side_by_side
from gps_torch.linalg.spectral import adjoint
from gps_torch.models.calibration.constants import HEAVIEST_TAIL, LEVEL, WIDEST_ANGLE
from gps_torch.models.calibration.errors import Calibration
from gps_torch.models.latent.quantiles import resolved_directions


def nominal_tangent(centre: Tensor, deviation: Tensor) -> Tensor:
    """The deviation (...) of the columns of M (..., r, k), times the norm of its inverse singular values."""
    triangle = torch.linalg.qr(centre.detach(), mode="r").R
    inverse = torch.linalg.solve_triangular(triangle, identity_like(triangle), upper=True)
    widest = math.tan(WIDEST_ANGLE)
    return (deviation * torch.linalg.matrix_norm(inverse)).nan_to_num(widest).clamp_max(widest)


def normal_residuals(bases: Tensor, matrices: Tensor, weights: Tensor) -> Tensor:
    """The combinations ``weights`` (l, l) of the X_i A_i (l, r, k), each less its part along its X_i."""
    residuals = (weights @ matrices.flatten(1)).view(matrices.shape)
    return residuals - bases @ (bases.mT @ residuals)


def error_shape(bases: Tensor, matrices: Tensor, inverse: Tensor) -> Tensor:
    """F (r, kl): the X_i A_i less their predictions from the others, over their deviations, off the X_i."""
    return side_by_side(normal_residuals(bases, matrices, inverse * diagonal(inverse).rsqrt().unsqueeze(-1)))


def leading_directions(factor: Tensor, k: int, kept: dict[str, Tensor] | None = None) -> Tensor:
    """F (r, p) at length 1, turned and cut to the columns that a table of radii resolves.

    Its SVD costs more than a hundred radii, so it is ``kept`` for the next call with the same F.
    """
    factor, count = unit_factor(factor), resolved_directions(min(factor.shape), k)
    if count == factor.shape[-1]:
        return factor
    kept = {} if kept is None else kept
    if "values" not in kept:
        with torch.inference_mode(False):
            _, values, right = torch.linalg.svd(factor.detach().clone(), full_matrices=False)
            kept.update(vectors=right.mT, values=values.square())
    vectors, values = kept["vectors"], kept["values"]
    top = vectors[:, :count]
    # Where all of F's rank is kept, no change of these columns alters F F' to first order.
    if tracked(factor) and count < len(values):
        top = linearised(top, factor.mT @ (factor @ top), partial(adjoint, vectors, values))
    return factor @ top


def scale_and_tail(deviation: Tensor, calibration: Calibration) -> tuple[Tensor, Tensor]:
    """sigma and gamma of the distribution that has the calibration's bound, and about its width."""
    tail = min(max(calibration.width * ndtri(LEVEL) / LOG_STRETCH, 0.1), HEAVIEST_TAIL)
    return deviation * (calibration.bound * math.exp(-tail * LOG_STRETCH)), deviation.new_full((), tail)


def posterior_arguments(
    deviation: Tensor, shape: Callable[[], Tensor], calibration: Calibration
) -> tuple[Tensor, Tensor, Tensor]:
    """sigma, F and gamma, as the posterior takes them."""
    scale, tail = scale_and_tail(deviation, calibration)
    return scale, shape(), tail
