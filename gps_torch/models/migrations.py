"""The calibrations of format 2. They are only evaluated, for what was stored with them, and never made.

Their numbers are part of that format. A snapshot model's bases read its calibration then, and still do
until the model is fitted again.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import torch
from scipy import stats
from torch import Tensor

from gps_torch.distributions.chart import LOG_STRETCH
from gps_torch.linalg.dense import identity_like, length
from gps_torch.models.core.kriging import ROUNDING, Interpolation, Kriging


def _closeness(points: Tensor, folds: Tensor) -> Tensor:
    return 1 / ((points.unsqueeze(-2) - folds).clamp(-1e50, 1e50).square().sum(-1) + 1e-12)


def _check(matrix: Tensor, columns: int) -> None:
    if matrix.dim() != 2 or len(matrix) < 2 or matrix.shape[1] <= columns or not matrix.isfinite().all():
        raise ValueError(
            f"A calibration must be finite, of shape (c, d + {columns}); got {tuple(matrix.shape)}."
        )


@dataclass(frozen=True, eq=False)
class ErrorScale:
    """log(error / nominal error) as Student's t times a width, about a level that is known at c points."""

    points: Tensor
    levels: Tensor
    width: float

    def level(self, unit_points: Tensor) -> Tensor:
        """The median at points (..., d) of the unit box."""
        closeness = _closeness(unit_points, self.points.to(unit_points.device))
        return closeness @ self.levels.to(unit_points.device) / closeness.sum(-1)

    def quantile(self, probability: float) -> float:
        """How far above the level it lies at most, with this probability."""
        return self.width * float(stats.t.ppf(probability, len(self.levels) - 1))

    def packed(self) -> Tensor:
        """All of it as one matrix (c, d + 2)."""
        return torch.column_stack([self.points, self.levels, torch.full_like(self.levels, self.width)])

    @classmethod
    def unpacked(cls, matrix: Tensor) -> Self:
        """What :meth:`packed` stood for."""
        _check(matrix, 2)
        return cls(matrix[:, :-2], matrix[:, -2], float(matrix[0, -1]))


def latent_arguments(
    deviation: Tensor, shape: Callable[[], Tensor], scale: ErrorScale | None, unit_points: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """sigma, F and gamma of a latent model's posterior."""
    level, excess = (1.0, 1.4) if scale is None else (scale.level(unit_points), scale.quantile(0.9))
    tail = min(1.0, excess / LOG_STRETCH)
    return deviation * math.e ** (level + excess - tail * LOG_STRETCH), shape(), deviation.new_full((), tail)


@dataclass(frozen=True, eq=False)
class FoldErrors:
    """A snapshot model's calibration. It offers what a ``Calibration`` does.

    Attributes:
        table: For each fold its point in the unit box, then the norm of its snapshots, its error, its
            kriging deviation, and how far its mean moves under a narrower kernel, shape (c, d + 4).
        balance: The weight of that move in the nominal error.
        scale: The distribution of error / nominal error.
    """

    table: Tensor
    balance: float
    scale: ErrorScale
    spread, transfer = None, 0.0

    @classmethod
    def of(cls, table: Tensor) -> Self:
        """The calibration that a stored table stands for."""
        _check(table, 4)
        points, (errors, deviations, moves), count = table[:, :-4], table[:, -3:].mT, len(table)
        balance = 2.5 / float((moves / deviations).clamp_min(0.01).log().mean().exp()) if count > 3 else 0.0
        logs = (errors.clamp_min(ROUNDING) / deviations.hypot(balance * moves)).log()
        middle = logs.quantile(0.5)
        logs = logs.maximum(middle - 2 * (1.5 * (logs - middle).abs().median()).clamp_min(0.7))
        closeness = _closeness(points, points)
        closeness, others = closeness * (1 - identity_like(closeness)), (logs.sum() - logs) / (count - 1)
        local, own = closeness @ logs / closeness.sum(-1) - others, logs - others
        trust = (local @ own / (local @ local + 1e-12)).clamp(0, 1)
        width = max(0.85, float((own - trust * local).square().mean().sqrt()))
        return cls(table, balance, ErrorScale(points, logs.mean().lerp(logs, trust / 2), width))

    def median(self, model: Any, points: Tensor, kriging: Kriging, result: Interpolation) -> Tensor:
        """The median error at checked points."""

        def narrower(correlation: Tensor) -> Tensor:
            return correlation * (correlation.square() + ROUNDING**2) ** ((1.3 - 1) / 2)

        other = Kriging.factor(narrower(kriging.tril @ kriging.tril.mT), constant_mean=True)
        change = other.interpolate(narrower(kriging.tril @ result.whitened)).weights - result.weights
        root = model.data.root[model.used]
        move = torch.where(result.pinned, 0.0, length(change @ (root - root.mean(0))))
        nominal = model.kriging_deviation(kriging, result).hypot(self.balance * move)
        return nominal * self.scale.level(model.unit_points(points)).exp()

    def size(self, model: Any, points: Tensor, kriging: Kriging, result: Interpolation) -> Tensor:
        """The root mean square of the error, which was taken to be its upper quartile."""
        return self.median(model, points, kriging, result) / self.quantile(0.5)

    def quantile(self, level: float) -> float:
        """That of an error, over its :meth:`size`."""
        return math.exp(self.scale.quantile(level) - self.scale.quantile(0.75))

    def errors(self) -> Tensor:
        """The folds' relative errors, shape (c,)."""
        return self.table[:, -3] / self.table[:, -4]

    def bounds(self, level: float) -> Tensor:
        """The folds' bounds on those, shape (c,)."""
        norms, _, deviations, moves = self.table[:, -4:].mT
        return (
            deviations.hypot(self.balance * moves)
            * (self.scale.levels + self.scale.quantile(level)).exp()
            / norms
        )


def basis_hyperparameters(values: Tensor, parameters: Mapping[str, Tensor]) -> Tensor:
    """The vector of a snapshot model's raw ``parameters``, with any additive term that it lacks left out."""
    if len(values) == sum(parameter.numel() for parameter in parameters.values()):
        return values
    parts = []
    for name, parameter in parameters.items():
        count = 0 if "additive" in name else parameter.numel()
        parts.append(values[:count] if count else parameter.detach().flatten().to(values))
        values = values[count:]
    return torch.cat(parts)
