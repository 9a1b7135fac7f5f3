"""How large a model's errors are beside the nominal ones, as its folds tell. It knows nothing of the data."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from scipy import stats
from torch import Tensor

from gps_torch.linalg.dense import identity_like

LEAST_WIDTH = 0.7
"""Folds agree with each other better than with new points, so the width is never taken to be less."""

LUCK = 2.0
"""A fold counts as at most this many widths below the median: a repeat or a symmetry can make it exact."""


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """The law of log(error / nominal error) at a target: a local level, plus Student's t times a width.

    Attributes:
        points: Those of the c folds, in the unit box, shape (c, d).
        levels: The level at each, shape (c,). Between them it is an inverse-square-distance average.
        width: The scale of the t law, which has c - 1 degrees of freedom.
    """

    points: Tensor
    levels: Tensor
    width: float

    @classmethod
    def estimate(cls, points: Tensor, errors: Tensor, nominal: Tensor) -> Self:
        """From two or more folds' points (c, d), their errors (c,) and their nominal errors (c,).

        The levels are shrunk to their mean, as far as the neighbours of a fold fail to predict its own.
        """
        points, count = points.detach(), len(points)
        logs = (errors.clamp_min(torch.finfo(errors.dtype).eps) / nominal).log().detach()
        middle = logs.quantile(0.5)
        # For a normal law, the deviation is 1.5 times the median absolute one.
        logs = logs.maximum(middle - LUCK * (1.5 * (logs - middle).abs().median()).clamp_min(LEAST_WIDTH))
        closeness = _closeness(points, points)
        closeness, others = closeness * (1 - identity_like(closeness)), (logs.sum() - logs) / (count - 1)
        local, own = closeness @ logs / closeness.sum(-1) - others, logs - others
        trust = (local @ own / (local @ local + 1e-12)).clamp(0, 1)
        width = float((own - trust * local).square().mean().sqrt())
        return cls(points, logs.mean().lerp(logs, trust), max(width, LEAST_WIDTH))

    def level(self, points: Tensor) -> Tensor:
        """The median of the logarithm at points (..., d) of the unit box, shape (...). It is smooth."""
        closeness = _closeness(points, self.points.to(points.device))
        return closeness @ self.levels.to(points.device) / closeness.sum(-1)

    def quantile(self, probability: float) -> float:
        """How far above the level the logarithm lies at most, with this probability."""
        return self.width * float(stats.t.ppf(probability, len(self.levels) - 1))

    def packed(self) -> Tensor:
        """All of it as one matrix (c, d + 2), for a file or a ``state_dict``."""
        return torch.cat(
            [self.points, torch.stack([self.levels, torch.full_like(self.levels, self.width)], -1)], -1
        )

    @classmethod
    def unpacked(cls, matrix: Tensor) -> Self:
        """What :meth:`packed` stood for."""
        if matrix.dim() != 2 or len(matrix) < 2 or matrix.shape[1] < 3 or not math.isfinite(matrix.sum()):
            raise ValueError(f"A calibration must be finite, of shape (c, d + 2); got {tuple(matrix.shape)}.")
        return cls(matrix[:, :-2], matrix[:, -2], float(matrix[0, -1]))


def between(
    points: Tensor,
    unit: Tensor,
    chosen: Tensor | slice = slice(None),
    shares: tuple[float, ...] = (0.25, 0.5),
) -> Tensor:
    """Typical targets: these shares of the way from the chosen points (l, d) to their neighbours.

    ``unit`` holds the points in the unit box, where two neighbours a parameter are found, and four at most.
    """
    count = min(len(points), 2 * points.shape[1] + 1, 5)
    near = _closeness(unit[chosen], unit).topk(count).indices[:, 1:]
    return torch.cat([points[chosen].unsqueeze(1).lerp(points[near], t).flatten(0, 1) for t in shares])


def _closeness(points: Tensor, folds: Tensor) -> Tensor:
    """Inverse squared distances (..., c), kept finite on a fold and above zero far from all."""
    return 1 / ((points.unsqueeze(-2) - folds).clamp(-1e50, 1e50).square().sum(-1) + 1e-12)
