"""The size and the shape of the latent model's errors, which its posterior takes."""

import math
from collections.abc import Callable

import torch
from scipy.special import ndtri
from torch import Tensor

from gps_torch.distributions.chart import LOG_STRETCH
from gps_torch.linalg.dense import diagonal, identity_like, side_by_side
from gps_torch.models.calibration.constants import HEAVIEST_TAIL, LEVEL, WIDEST_ANGLE
from gps_torch.models.calibration.errors import Calibration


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


def posterior_arguments(
    deviation: Tensor, shape: Callable[[], Tensor], calibration: Calibration
) -> tuple[Tensor, Tensor, Tensor]:
    """sigma, F and gamma of the distribution that has the calibration's bound, and about its width."""
    tail = min(max(calibration.width * ndtri(LEVEL) / LOG_STRETCH, 0.1), HEAVIEST_TAIL)
    scale = deviation * (calibration.bound * math.exp(-tail * LOG_STRETCH))
    return scale, shape(), scale.new_full((), tail)
