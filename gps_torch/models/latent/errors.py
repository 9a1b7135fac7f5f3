"""The size and the shape of the latent model's errors, which its posterior takes."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from scipy import stats
from torch import Tensor

from gps_torch.distributions.chart import LOG_MEDIAN
from gps_torch.linalg.dense import diagonal, identity_like, side_by_side
from gps_torch.models.core.error_scale import ErrorScale

WIDEST_ANGLE = 1.4
"""Errors are measured by the tangents of their angles, as the law's are, up to this angle."""

NEARNESS = 0.15
"""Targets lie nearer the data than folds do, and errors fall more slowly than nominal ones, by this power."""

UNCALIBRATED = 1.0, 1.4
"""Before calibration: the median of log(error / nominal), and how far above it its 90% quantile lies."""

_STRETCH = LOG_MEDIAN - math.log(stats.halfnorm.ppf(0.1))
"""How far above its median the 90% quantile of the law's log s lies, at gamma = 1."""


def nominal_error(centre: Tensor, deviation: Tensor) -> Tensor:
    """The deviation (...) of the columns of M (..., r, k), times the norm of its inverse singular values."""
    triangle = torch.linalg.qr(centre.detach(), mode="r").R
    inverse = torch.linalg.solve_triangular(triangle, identity_like(triangle), upper=True)
    widest = math.tan(WIDEST_ANGLE)
    return (deviation * torch.linalg.matrix_norm(inverse)).nan_to_num(widest).clamp_max(widest)


def fold_error_scale(
    points: Tensor, angles: Tensor, nominal: Tensor, between: Tensor
) -> tuple[ErrorScale, Tensor]:
    """The error scale for targets, and the folds' own typical error over the nominal one.

    Args:
        points: The folds' points in the unit box, shape (c, d).
        angles: Their errors, shape (c, k).
        nominal: Their nominal errors, shape (c,).
        between: The nominal errors at typical targets.
    """
    errors = torch.linalg.vector_norm(angles.clamp_max(WIDEST_ANGLE).tan(), dim=-1)
    scale = ErrorScale.estimate(points, errors, nominal)
    gap = (nominal.log().mean() - between.log().quantile(0.5)).clamp_min(0)
    return replace(scale, levels=scale.levels + NEARNESS * gap), scale.levels.mean().exp()


def error_shape(bases: Tensor, matrices: Tensor, inverse: Tensor) -> Tensor:
    """F (r, kl): the X_i A_i less their predictions from the others, over their deviations, off the X_i."""
    residuals = (inverse * diagonal(inverse).rsqrt().unsqueeze(-1) @ matrices.flatten(1)).view(matrices.shape)
    return side_by_side(residuals - bases @ (bases.mT @ residuals))


def law_size(
    deviation: Tensor, shape: Callable[[], Tensor], scale: ErrorScale | None, points: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """sigma, F and gamma of the law that has the error scale's median and 90% quantile at the points.

    No tail is heavier than Cauchy's, so a wider error scale moves the median up.
    """
    if scale is None or points is None:
        level, excess = deviation.new_full((), UNCALIBRATED[0]), UNCALIBRATED[1]
    else:
        level, excess = scale.level(points), scale.quantile(0.9)
    tail = min(1.0, excess / _STRETCH)
    return deviation * torch.exp(level + excess - tail * _STRETCH), shape(), deviation.new_full((), tail)
