"""The formulas for the likelihood of snapshots, and for the size and the shape of a prediction's error.

They need only ``root`` (l, q), whose rows have the same inner products as the flattened snapshots.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import identity_like, log_det
from gps_torch.models.core.error_scale import ErrorScale
from gps_torch.models.core.kriging import ROUNDING, Interpolation, Kriging

INDEPENDENT_ROWS = 3
"""The entries of a field are far from independent. Together they count as this many scalar data sets."""

RIVAL_POWER = 1.3
"""The rival kernel is the kernel to this power: for an RBF, that has length-scales an eighth shorter."""

RIVAL_WEIGHT = 2.5
"""In a typical fold, the rival's disagreement counts this many times as much as the kriging deviation."""

LEAST_WIDTH = 0.85
"""On some designs all targets err by twice what the folds foretell, and the folds cannot show it."""

LOCAL_TRUST = 0.5
"""A fold's own level counts by half: much of it is the luck of its disagreement, which is its alone."""


def length(vectors: Tensor) -> Tensor:
    """The norm over the last axis. It is never quite zero, so that it has a logarithm and a slope."""
    return (vectors.square().sum(-1) + ROUNDING**2).sqrt()


def restricted_fit(kriging: Kriging, root: Tensor) -> tuple[Tensor, Tensor]:
    """The best scale sigma of the process, and the restricted log-likelihood there, less a constant."""
    columns = torch.cat([torch.ones_like(root[:, :1]), root - root.mean(0)], -1)
    ones, whitened = torch.linalg.solve_triangular(kriging.tril, columns, upper=False).tensor_split([1], -1)
    total, freedom = ones.square().sum(), len(root) - 1
    scale = length((whitened - ones @ (ones.mT @ whitened) / total).flatten()) / max(freedom, 1) ** 0.5
    return scale, -INDEPENDENT_ROWS * (freedom * scale.log() + (log_det(kriging.tril) + total.log()) / 2)


def residual_weights(kriging: Kriging) -> Tensor:
    """The weights (l, l) that give each point's snapshots less their prediction from the others."""
    return identity_like(kriging.tril) - kriging.leave_one_out()[0]


def error_shapes(kriging: Kriging, root: Tensor) -> Tensor:
    """The :func:`residual_weights`, scaled so that standard normal multiples sum to a field of norm 1."""
    weights = residual_weights(kriging)
    return weights / (length(weights @ root).unsqueeze(-1) * len(root) ** 0.5)


def disagreement(kriging: Kriging, result: Interpolation, root: Tensor) -> Tensor:
    """How far the mean moves if the kernel is a little narrower, shape (..., m).

    The kriging deviation trusts the kernel. This sees the high-order terms that a flat one misses.
    """

    def rival(correlation: Tensor) -> Tensor:
        return correlation * (correlation.square() + ROUNDING**2) ** ((RIVAL_POWER - 1) / 2)

    other = Kriging.factor(rival(kriging.tril @ kriging.tril.mT), constant_mean=True)
    weights = other.interpolate(rival(kriging.tril @ result.whitened)).weights
    return torch.where(result.pinned, 0.0, length((weights - result.weights) @ (root - root.mean(0))))


def unseen_share(kriging: Kriging, root: Tensor) -> Tensor:
    """The share of a fold's error that no combination of the other points' snapshots could mend."""
    left, values, _ = torch.linalg.svd(torch.nn.functional.pad(root, (0, len(root) - root.shape[1])))
    distances = 1 / length(left / values.clamp_min(ROUNDING))
    return length((distances / length(residual_weights(kriging) @ root)).clamp_max(1)) / len(root) ** 0.5


@dataclass(frozen=True, eq=False)
class FoldErrors:
    """What c folds, each with a kernel of its own, tell of the errors.

    Attributes:
        table: For each fold its point in the unit box, then the norm of its snapshots, its error, its
            kriging deviation and its :func:`disagreement`, shape (c, d + 4).
        balance: The weight of the disagreement in the nominal error.
        scale: The law of error / nominal error.
    """

    table: Tensor
    balance: float
    scale: ErrorScale

    @classmethod
    def of(cls, table: Tensor) -> Self:
        """Estimate the law."""
        if table.dim() != 2 or len(table) < 2 or table.shape[1] < 5 or not table.isfinite().all():
            raise ValueError(f"A calibration must be finite, of shape (c, d + 4); got {tuple(table.shape)}.")
        _, errors, deviations, disagreements = table[:, -4:].mT
        # A fold with one or two points has next to no disagreement, which says nothing of a target's.
        ratio = (disagreements / deviations).clamp_min(0.01).log().mean().exp()
        balance = RIVAL_WEIGHT / float(ratio) if len(table) > 3 else 0.0
        scale = ErrorScale.estimate(table[:, :-4], errors, deviations.hypot(balance * disagreements))
        levels = scale.levels.mean().lerp(scale.levels, LOCAL_TRUST)
        return cls(table, balance, replace(scale, levels=levels, width=max(scale.width, LEAST_WIDTH)))

    def median(self, unit_points: Tensor, deviations: Tensor, disagreements: Tensor) -> Tensor:
        """The median error at points (..., d), shape (...)."""
        return deviations.hypot(self.balance * disagreements) * self.scale.level(unit_points).exp()

    def errors(self) -> Tensor:
        """The folds' relative errors, shape (c,)."""
        return self.table[:, -3] / self.table[:, -4]

    def bounds(self, level: float) -> Tensor:
        """Each fold's bound on its relative error, as calibrated on the other folds alone, shape (c,)."""
        bounds = []
        for i, row in enumerate(self.table):
            others = (
                self.of(torch.cat([self.table[:i], self.table[i + 1 :]])) if len(self.table) > 2 else self
            )
            median = others.median(row[:-4], row[-2], row[-1]) / row[-4]
            bounds.append(median * math.exp(others.scale.quantile(level)))
        return torch.stack(bounds)
