"""The size of a prediction's error: its nominal value, and what the folds say of error / nominal."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from gps_torch.models.calibration.constants import HEAVIEST_TAIL, LEVEL, LOCAL_WEIGHT, TRANSFER_WIDTH

TINY = torch.finfo(torch.float64).eps ** 2


def local_scale(weights: Tensor, residuals: Tensor, variances: Tensor) -> Tensor:
    """The standard deviation of the process near some test points, shape (...).

    It is a root mean square of the standardised leave-one-out residuals. Each counts by the variance that
    it adds to the prediction, so the runs that a prediction rests on count most.

    Args:
        weights: The kriging weights, shape (..., l).
        residuals: The norms of the leave-one-out residuals, shape (l,).
        variances: Their kriging variances, shape (l,).
    """
    squares = weights.square()
    local = (squares @ residuals.square()) / (squares @ variances)
    return (torch.lerp((residuals.square() / variances).mean(), local, LOCAL_WEIGHT) + TINY).sqrt()


def degrees_of_freedom(shapes: Tensor) -> float:
    """Those of the chi-square distribution that varies as |z' shapes|^2 does, for z uniform on a sphere."""
    p, gram = len(shapes), shapes.mT @ shapes
    excess = float(gram.square().sum() / (gram.trace().square() + TINY)) - 1 / p
    return (p + 2) / p / max(excess, 1e-3)


@lru_cache(1024)
def norm_quantile(level: float, freedom: float, spread: float) -> float:
    """The quantile of |error| over its root mean square, where error = exp(spread g) z.

    Here g is standard normal, and z has ``freedom`` such entries. A single cell has one.
    """
    g = np.linspace(-8, 8, 801)
    density = special.softmax(-(g**2) / 2)

    def excess(log_size: float) -> float:
        squares = np.exp(2 * (log_size + spread**2 - spread * g))
        return density @ special.gammainc(freedom / 2, freedom / 2 * squares) - level

    return math.exp(optimize.brentq(excess, -60, 20))


@dataclass(frozen=True, eq=False)
class Calibration:
    """What c held-out runs tell of log(error / nominal error) at a test point.

    That follows Student's t about their mean. It fixes the bound at :data:`LEVEL`, and the spread of the
    error's random scale. All other error bars are those of :func:`norm_quantile` with that bound.

    Attributes:
        table: Each run's error, its nominal error, and the size that its error is relative to, (c, 3).
        transfer: From 0, if test points have the kriging deviation of the folds, to 1, if theirs is far off.
        folds: How many folds held the runs out. Those of one fold share its luck.
        freedom: In how many directions an error varies.
    """

    table: Tensor
    transfer: float = 1.0
    folds: float = 1.0
    freedom: float = 1.0

    @classmethod
    def guess(cls, count: int) -> Self:
        """What is assumed of so many runs before any fold is run: that they had their nominal errors."""
        return cls(torch.ones(count, 3, dtype=torch.float64, device="cpu"))

    @cached_property
    def _logs(self) -> np.ndarray:
        # A run that a symmetry or a repeat predicts exactly says nothing of the size of the others' errors.
        logs = np.log([max(error, TINY) / nominal for error, nominal, _ in self.table.tolist()])
        return logs.clip(min=2 * np.median(logs) - logs.max())

    @cached_property
    def width(self) -> float:
        """The deviation of log(error / nominal): the folds', unless carrying it over is less sure."""
        count = len(self._logs)
        deviation = self._logs.std(ddof=1) * math.sqrt(1 + 1 / count)
        student = special.stdtrit(count - 1, LEVEL) / special.ndtri(LEVEL)
        # A deviation of zero is no measurement, but a guess or too few runs to have folds.
        return max((deviation or TRANSFER_WIDTH) * student, TRANSFER_WIDTH * self.transfer)

    @cached_property
    def bound(self) -> float:
        """The ratio of error to nominal error that is not exceeded with probability :data:`LEVEL`."""
        # The nominal error counts as one more fold, so that a lucky one cannot narrow it by much.
        mean = self._logs.mean()
        return math.exp(max(mean, mean * self.folds / (self.folds + 1)) + self.width * special.ndtri(LEVEL))

    @cached_property
    def spread(self) -> float:
        """That of the logarithm of the random scale: the part of the width that the direction leaves."""
        return math.sqrt(
            np.clip(self.width**2 - special.polygamma(1, self.freedom / 2) / 4, 0, HEAVIEST_TAIL**2)
        )

    def quantile(self, level: float) -> float:
        """That of an error, over its root mean square."""
        return norm_quantile(level, self.freedom, self.spread)

    def bound_at(self, level: float) -> float:
        """The :attr:`bound` at another level."""
        return self.bound * self.quantile(level) / self.quantile(LEVEL)

    def size(self, model: Any, points: Tensor, kriging: Any, result: Any) -> Tensor:
        """The root mean square of a model's error at checked points, given their kriging ``result``."""
        return model.nominal_error(points, kriging, result) * (self.bound / self.quantile(LEVEL))

    def errors(self) -> Tensor:
        """The held-out runs' relative errors, shape (c,)."""
        return self.table[:, 0] / self.table[:, 2]

    def bounds(self, level: float) -> Tensor:
        """Each run's bound on that, as calibrated on the other runs alone, shape (c,)."""
        factors = []
        for i in range(len(self.table)):
            rest = torch.cat([self.table[:i], self.table[i + 1 :]]) if len(self.table) > 2 else self.table
            others = replace(self, table=rest, transfer=0.0)
            factors.append(others.bound_at(level))
        return self.table.new_tensor(factors) * self.table[:, 1] / self.table[:, 2]

    def packed(self) -> Tensor:
        """All of it as one matrix (c, 6), for a file or a ``state_dict``."""
        numbers = self.table.new_tensor([self.transfer, self.folds, self.freedom])
        return torch.cat([self.table, numbers.expand(len(self.table), -1)], -1)

    @classmethod
    def unpacked(cls, matrix: Tensor) -> Self:
        """What :meth:`packed` stood for."""
        if matrix.dim() != 2 or len(matrix) < 2 or matrix.shape[1] != 6 or not matrix.isfinite().all():
            raise ValueError(f"A calibration must be finite, of shape (c, 6); got {tuple(matrix.shape)}.")
        return cls(matrix[:, :3].cpu().clone(), *matrix[0, 3:].tolist())
