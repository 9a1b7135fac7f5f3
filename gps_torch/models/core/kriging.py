"""The formulas of the scalar Gaussian process: its weights v and its variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.autograd import tracked
from gps_torch.linalg.dense import cholesky, cholesky_inverse, diagonal, identity_like, jitter, known_cholesky

ROUNDING = torch.finfo(torch.float64).eps


@dataclass(frozen=True)
class Interpolation:
    """The scalar process's posterior at m test points.

    Attributes:
        weights: v = K^-1 k, shape (..., m, l).
        noise: epsilon^2 = 1 - k'v, shape (..., m). It is never quite zero, so that densities exist.
        whitened: L^-1 k, for the Cholesky factor L of K, shape (..., l, m).
        pinned: Which test points lie on a training point that has no nugget, shape (..., m).
    """

    weights: Tensor
    noise: Tensor
    whitened: Tensor
    pinned: Tensor

    def unflatten(self, shape: Sequence[int]) -> "Interpolation":
        """The same, for m test points that stand for a batch of this shape."""
        weights, noise, pinned = (
            part.unflatten(0, shape) for part in (self.weights, self.noise, self.pinned)
        )
        return Interpolation(weights, noise, self.whitened.unflatten(1, shape).movedim(0, -2), pinned)


@dataclass(frozen=True, eq=False)
class Kriging:
    """A factored training correlation matrix K, shape (..., l, l), with any nugget on its diagonal.

    Attributes:
        tril: The Cholesky factor of K + jitter I.
        jitter: Shape (...). It is zero unless K is nearly singular.
        constant_mean: Whether the mean is an unknown constant, not zero. The weights then sum to one.
    """

    tril: Tensor
    jitter: Tensor
    constant_mean: bool = False

    @classmethod
    def factor(cls, correlation: Tensor, constant_mean: bool = False) -> Self:
        """Factor K. If it is not finite, the factor holds NaN."""
        added = jitter(correlation.detach().nan_to_num(0.0, 0.0, 0.0))
        tril = cholesky(correlation + added[..., None, None] * identity_like(correlation))
        return cls(tril, added, constant_mean)

    def tracking(self, correlation: Tensor) -> Self:
        """This factorisation, as a differentiable function of the same K."""
        if not tracked(correlation):
            return self
        return replace(
            self, tril=known_cholesky(correlation + self.jitter * identity_like(correlation), self.tril)
        )

    @cached_property
    def inverse(self) -> Tensor:
        """K^-1."""
        with torch.set_grad_enabled(tracked(self.tril)):
            return cholesky_inverse(self.tril)

    @property
    def precision(self) -> Tensor:
        """K^-1, less the part that a constant mean explains. The projection avoids a cancellation."""
        if (ones := self.whitened_ones()) is None:
            return self.inverse
        root = self._whiten(identity_like(self.tril))
        root = root - ones @ (ones.mT @ root) / (ones.mT @ ones)
        return root.mT @ root

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.tril, columns, upper=False)

    def whitened_ones(self) -> Tensor | None:
        """L^-1 times a column of ones, shape (..., l, 1), if there is a constant mean."""
        return self._whiten(torch.ones_like(self.tril[..., :1])) if self.constant_mean else None

    def weights(self, cross: Tensor, ones: Tensor | None) -> Tensor:
        """The weights of :meth:`interpolate` alone, given the :meth:`whitened_ones`."""
        return self._weights(self._whiten(cross), ones)

    def _weights(self, whitened: Tensor, ones: Tensor | None) -> Tensor:
        if ones is not None:
            whitened = whitened.addcdiv(ones * (1 - ones.mT @ whitened), ones.mT @ ones)
        return torch.linalg.solve_triangular(self.tril.mT, whitened, upper=True).mT

    def interpolate(self, cross: Tensor, hits: Tensor | None = None) -> Interpolation:
        """Condition on the training points, given their correlations (..., l, m) with the test points.

        ``hits`` marks the pairs that are the same point. There v is a unit vector whatever the jitter.
        """
        whitened, ones = self._whiten(cross), self.whitened_ones()
        noise = (1 - whitened.square().sum(-2)).clamp_min(ROUNDING)
        if ones is not None:
            noise = noise + ((1 - ones.mT @ whitened).square() / (ones.mT @ ones)).squeeze(-2)
        weights = self._weights(whitened, ones)
        if hits is None:
            return Interpolation(weights, noise, whitened, torch.zeros_like(noise, dtype=torch.bool))
        pinned = hits.any(-2)
        # The value is replaced, but the derivative with respect to the test point is the formula's.
        weights = torch.where(pinned.unsqueeze(-1), hits.mT + (weights - weights.detach()), weights)
        return Interpolation(weights, torch.where(pinned, ROUNDING**2, noise), whitened, pinned)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """The weights (l, l), with a zero diagonal, and the noise (l,) of each point given the others."""
        precision = self.precision
        noise = 1 / diagonal(precision)
        return precision * (identity_like(precision) - 1) * noise.unsqueeze(-1), noise

    def residual_weights(self, held: Tensor | None = None) -> Tensor:
        """The weights (l, l) of each point's data less their prediction from the others.

        Given ``held`` (c,), those (c, l) of these points, if they are left out together.
        """
        if held is None:
            return identity_like(self.tril) - self.leave_one_out()[0]
        rows = self.precision[held]
        return torch.linalg.solve_ex(rows[:, held], rows).result

    def inverse_without(self, points: Tensor) -> Tensor:
        """K[-i, -i]^-1 for each i of ``points`` (c,), with the identity's row and column i, (c, l, l)."""
        rows = self.inverse[points]
        keep = 1 - identity_like(rows)[points]
        outer = rows.unsqueeze(-1) * rows.unsqueeze(-2) / diagonal(self.inverse)[points, None, None]
        return (self.inverse - outer) * (keep.unsqueeze(-1) * keep.unsqueeze(-2)) + torch.diag_embed(1 - keep)


def underflow(weights: Tensor) -> Tensor:
    """Which test points are so far from all data that their weights (m, l) have no direction left."""
    return torch.linalg.vector_norm(weights.detach(), torch.inf, dim=-1) < 1e-250


def unit_weights(weights: Tensor, nearest: Tensor | None) -> tuple[Tensor, Tensor]:
    """Split weights (m, l) into a direction with a largest entry of size 1, and a size (m,).

    The mean depends on the direction alone. Where the weights :func:`underflow`, it is taken to be that
    of the ``nearest`` (m,) training point, and the size is zero. None says that none do.
    """
    size = torch.linalg.vector_norm(weights.detach(), torch.inf, dim=-1, keepdim=True)
    if nearest is None:
        return weights / size, size.squeeze(-1)
    lost = underflow(weights).unsqueeze(-1)
    fallback = torch.zeros_like(weights).scatter(-1, nearest.unsqueeze(-1), 1.0)
    direction = torch.where(lost, fallback, weights / torch.where(lost, 1.0, size))
    return direction, torch.where(lost, 0.0, size).squeeze(-1)
