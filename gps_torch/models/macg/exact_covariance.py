"""The paper's theorem in its factor-once form: Sigma = noise I + Q C D B^-1 D C' Q'."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.autograd import tracked, transformed
from gps_torch.linalg.dense import (
    block_precision,
    cholesky,
    cholesky_inverse,
    diagonal_blocks,
    known_cholesky,
    log_det,
    map_chunks,
)
from gps_torch.models.core.kriging import Kriging, unit_weights
from gps_torch.models.macg.covariance import Folds, PredictiveCovariance
from gps_torch.solver.columns import Columns
from gps_torch.solver.leading import SignalSolver, iterate, worth_iterating
from gps_torch.solver.tuning import COARSEST, SMALLEST_FOLD_ITERATED
from gps_torch.storage.basis import GlobalBasis


def signal_factor(columns: Tensor, weights: Tensor, tril: Tensor) -> Tensor:
    """F = C D L^-T, shape (m, r, kl), from C (..., r, kl), v (m, l) and B's Cholesky factor (..., kl, kl)."""
    scaled = columns * weights.repeat_interleave(columns.shape[-1] // weights.shape[-1], -1).unsqueeze(-2)
    rows = scaled.flatten(0, 1) if tril.dim() == 2 else scaled
    return torch.linalg.solve_triangular(tril.mT, rows, upper=True, left=False).reshape(scaled.shape)


def _solver(columns: Columns, correlation_inverse: Tensor) -> SignalSolver:
    tril = cholesky(block_precision(columns.gram, correlation_inverse.detach()))
    return SignalSolver(columns, tril)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The training data under given hyperparameters: all that does not depend on the test point.

    Attributes:
        scalar: The factored K, which carries any gradient.
        solver: The factored B, which carries none.
    """

    scalar: Kriging
    solver: SignalSolver

    @classmethod
    def factor(cls, columns: Columns, scalar: Kriging) -> Self:
        """Form and factor B."""
        return cls(scalar, _solver(columns, scalar.inverse))

    @property
    def columns(self) -> Columns:
        """C and G."""
        return self.solver.columns

    @cached_property
    def precision_tril(self) -> Tensor:
        """The Cholesky factor of B, as a differentiable function of K."""
        if not tracked(self.scalar.tril):
            return self.solver.tril
        with torch.enable_grad():
            return known_cholesky(block_precision(self.columns.gram, self.scalar.inverse), self.solver.tril)


class ExactCovariance(PredictiveCovariance):
    """The covariances at m test points, given their weights (m, l), noise (m,) and nearest points (m,)."""

    def __init__(
        self, basis: GlobalBasis, state: Conditioned, weights: Tensor, noise: Tensor, nearest: Tensor | None
    ) -> None:
        self.state = state
        self.weights, size = unit_weights(weights, nearest)
        super().__init__(basis, state.columns.k, len(state.columns.gram), noise, size)

    def factor(self, indices: Tensor) -> Tensor:
        return signal_factor(self.state.columns.matrix, self.weights[indices], self.state.precision_tril)

    def factor_times(self, z: Tensor) -> Tensor:
        rows = z.mT.reshape(-1, self.width)
        coefficients = torch.linalg.solve_triangular(self.state.precision_tril, rows, upper=False, left=False)
        scale = self.weights.repeat_interleave(self.k, -1).unsqueeze(-2)
        return ((coefficients.reshape(z.mT.shape) * scale) @ self.state.columns.matrix.mT).mT

    def solve_leading(self) -> tuple[Tensor, Tensor]:
        """Iterate where that pays, and give the test points that do not converge to the dense solver."""
        if not self._iterates:
            return self.dense_top(self.k)
        solved = self._iterate(leave_out=False)
        return _mended(*solved, lambda failed: self.dense_top(self.k, failed))

    @property
    def _iterates(self) -> bool:
        """The iterative solver has a backward pass, but no rule for any other transform."""
        return worth_iterating(self.k, self.weights.shape[-1]) and not transformed(self.weights)

    def _iterate(self, leave_out: bool) -> tuple[Tensor, Tensor, Tensor]:
        solver = self.state.solver
        return iterate(lambda: solver, self.weights, self.state.scalar.inverse, leave_out)


def _mended(
    vectors: Tensor, values: Tensor, converged: Tensor, solve: Callable[[Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, Tensor]:
    """Replace the eigenpairs that did not converge by those that ``solve`` gives for their indices."""
    if converged.all():
        return vectors, values
    failed = converged.logical_not().nonzero().flatten()
    new_vectors, new_values = solve(failed)
    return vectors.index_copy(0, failed, new_vectors), values.index_copy(0, failed, new_values)


class FoldCovariance(ExactCovariance):
    """The covariance at each training point, given the others.

    Its B differs from fold to fold, but B without block i is that matrix plus a multiple of D G D.
    The two pencils have the same eigenvectors, and the inverse of the second is a rank-k downdate of
    B^-1. So the iterative solver factors nothing per fold. It finds the mean, but not the variances.
    Where K is ill-conditioned, that sum drowns the gap at the cut, and each fold is factored after all.
    """

    def factor(self, indices: Tensor) -> Tensor:
        return signal_factor(self.state.columns.matrix, self.weights[indices], self.precision_trils(indices))

    def factor_times(self, z: Tensor) -> Tensor:
        return PredictiveCovariance.factor_times(self, z)

    def top_coordinates(self, t: int) -> tuple[Tensor, Tensor]:
        vectors, values = self.dense_top(t)
        return vectors, self._scaled(values)

    def solve_leading(self) -> tuple[Tensor, Tensor]:
        if not self._iterates:
            return self.dense_top(self.k)
        if self.state.solver.rounding > COARSEST * self.noise.median():
            return self._one_by_one(torch.arange(len(self.noise), device=self.noise.device))
        return _mended(*self._iterate(leave_out=True), self._one_by_one)

    def precision_trils(self, folds: Tensor) -> Tensor:
        """The Cholesky factor of each fold's B, with the identity as its i-th block."""
        return cholesky(block_precision(self.state.columns.gram, self.state.scalar.inverse_without(folds)))

    def _one_by_one(self, folds: Tensor) -> tuple[Tensor, Tensor]:
        if min(self.state.columns.matrix.shape) < SMALLEST_FOLD_ITERATED:
            return self.dense_top(self.k, folds)
        solved = []
        for fold in folds.split(1):
            inverse = self.state.scalar.inverse_without(fold)[0]
            solved.append(iterate(partial(_solver, self.state.columns, inverse), self.weights[fold], inverse))
        vectors, values, converged = (torch.cat(parts) for parts in zip(*solved, strict=True))
        return _mended(vectors, values, converged, lambda failed: self.dense_top(self.k, folds[failed]))


@dataclass(frozen=True)
class ExactFolds(Folds):
    """Folds whose densities reduce to determinants."""

    covariance: FoldCovariance

    def log_density(self) -> Tensor:
        """With P_i the i-th diagonal block of B^-1, X_i' Sigma^-1 X_i is P_i^-1, and

        det Sigma = noise^n det(B) det(P_i) / det(B_fold).
        """
        covariance = self.covariance
        n, k, tril = covariance.n, covariance.k, covariance.state.precision_tril
        own = log_det(cholesky(diagonal_blocks(cholesky_inverse(tril), k)))
        folds = torch.arange(len(own), device=own.device)
        without = map_chunks(lambda part: log_det(covariance.precision_trils(part)), folds, tril.numel())
        return (n * own - k * (n * covariance.noise.log() + log_det(tril) + own - without)) / 2
