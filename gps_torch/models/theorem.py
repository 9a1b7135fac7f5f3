"""The paper's theorem in its factor-once form: Sigma = noise I + Q C D B^-1 D C' Q'."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from gps_torch.linalg.dense import (
    block_precision,
    cholesky,
    diagonal_blocks,
    identity_like,
    known_cholesky,
    log_det,
    map_chunks,
)
from gps_torch.linalg.signal import SignalSolver, worth_iterating
from gps_torch.models.predictive import Folds, PredictiveCovariance
from gps_torch.models.scalar import ScalarProcess, unit_weights
from gps_torch.storage.basis import GlobalBasis
from gps_torch.storage.training import Columns


def signal_factor(columns: Tensor, weights: Tensor, tril: Tensor) -> Tensor:
    """F = C D L^-T, shape (m, r, kl), from C (..., r, kl), v (m, l) and B's Cholesky factor (..., kl, kl)."""
    scaled = columns * weights.repeat_interleave(columns.shape[-1] // weights.shape[-1], -1).unsqueeze(-2)
    rows = scaled.flatten(0, 1) if tril.dim() == 2 else scaled
    return torch.linalg.solve_triangular(tril.mT, rows, upper=True, left=False).reshape(scaled.shape)


@dataclass(frozen=True, eq=False)
class Conditioned:
    """The training data under given hyperparameters: all that does not depend on the target.

    Attributes:
        columns: C and G.
        scalar: The factored K, which carries any gradient.
        solver: The factored B, which carries none.
    """

    columns: Columns
    scalar: ScalarProcess
    solver: SignalSolver

    @classmethod
    def factor(cls, columns: Columns, scalar: ScalarProcess) -> Self:
        """Form and factor B."""
        tril = cholesky(block_precision(columns.gram, scalar.inverse.detach()))
        return cls(columns, scalar, SignalSolver(columns.matrix, columns.gram, tril, columns.k))

    @cached_property
    def precision_tril(self) -> Tensor:
        """The Cholesky factor of B, as a differentiable function of K."""
        if not self.scalar.tril.requires_grad:
            return self.solver.tril
        with torch.enable_grad():
            return known_cholesky(block_precision(self.columns.gram, self.scalar.inverse), self.solver.tril)


class ExactCovariance(PredictiveCovariance):
    """The covariances at m targets, given their weights (m, l), noise (m,) and nearest points (m,)."""

    leaves_out = False

    def __init__(
        self, basis: GlobalBasis, state: Conditioned, weights: Tensor, noise: Tensor, nearest: Tensor
    ) -> None:
        self.state = state
        self.weights, size = unit_weights(weights, nearest)
        super().__init__(basis, state.columns.k, len(state.columns.gram), noise, size)

    def factor(self, targets: Tensor) -> Tensor:
        return signal_factor(self.state.columns.matrix, self.weights[targets], self.state.precision_tril)

    def factor_times(self, z: Tensor) -> Tensor:
        rows = z.mT.reshape(-1, self.width)
        coefficients = torch.linalg.solve_triangular(self.state.precision_tril, rows, upper=False, left=False)
        scale = self.weights.repeat_interleave(self.k, -1).unsqueeze(-2)
        return ((coefficients.reshape(z.mT.shape) * scale) @ self.state.columns.matrix.mT).mT

    def solve_leading(self) -> tuple[Tensor, Tensor]:
        """Iterate where that pays, and give the targets that do not converge to the dense solver."""
        if not worth_iterating(self.k, self.weights.shape[-1]):
            return self.dense_top(self.k)
        vectors, values, converged = self.state.solver.leading(
            self.weights, self.state.scalar.inverse, self.leaves_out
        )
        failed = converged.logical_not().nonzero().flatten()
        if len(failed) == 0:
            return vectors, values
        dense_vectors, dense_values = self.dense_top(self.k, failed)
        return vectors.index_copy(0, failed, dense_vectors), values.index_copy(0, failed, dense_values)


class FoldCovariance(ExactCovariance):
    """The covariance at each training point, given the others.

    Its B differs from fold to fold, but B without block i is that matrix plus a multiple of D G D.
    The two pencils have the same eigenvectors, and the inverse of the second is a rank-k downdate of
    B^-1. So the iterative solver factors nothing per fold. It finds the mean, but not the variances.
    """

    leaves_out = True

    def factor(self, targets: Tensor) -> Tensor:
        return signal_factor(self.state.columns.matrix, self.weights[targets], self.precision_trils(targets))

    def factor_times(self, z: Tensor) -> Tensor:
        return PredictiveCovariance.factor_times(self, z)

    def top_coordinates(self, t: int) -> tuple[Tensor, Tensor]:
        vectors, values = self.dense_top(t)
        return vectors, self._scaled(values)

    def precision_trils(self, folds: Tensor) -> Tensor:
        """The Cholesky factor of each fold's B, with the identity as its i-th block."""
        inverse = self.state.scalar.inverse_without(folds)
        inverse = inverse + torch.diag_embed(identity_like(inverse)[folds])
        return cholesky(block_precision(self.state.columns.gram, inverse))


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
        own = log_det(cholesky(diagonal_blocks(torch.cholesky_inverse(tril), k)))
        folds = torch.arange(len(own), device=own.device)
        without = map_chunks(lambda part: log_det(covariance.precision_trils(part)), folds, tril.numel())
        return (n * own - k * (n * covariance.noise.log() + log_det(tril) + own - without)) / 2
