"""The forms in which an MACG distribution holds its covariance matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from gps_torch.inputs import check_dense_size, check_memory
from gps_torch.linalg.autograd import tracked, transformed
from gps_torch.linalg.dense import identity_like, log_det
from gps_torch.linalg.spectral import top_eigenpairs


def log_volume(matrix: Tensor) -> Tensor:
    """log det(M'M) of tall matrices, by QR, since forming M'M would square the condition number."""
    return log_det(torch.linalg.qr(matrix, mode="reduced" if tracked(matrix) else "r").R)


def low_rank_log_density(
    factor: Tensor, noise: Tensor, inside: Tensor, n: int, outside: Tensor | None = None
) -> Tensor:
    """The MACG log-density of an orthonormal basis X, for the covariance Q F F' Q' + noise I.

    noise X' Sigma^-1 X is the Gram matrix of the residual of a ridge regression of X on Q F.
    Taking that residual by projection avoids the cancellation in Woodbury's formula.

    Args:
        factor: F, shape (..., r, p).
        noise: Shape (...).
        inside: Q'X, shape (..., r, k).
        n: The ambient dimension.
        outside: X - Q Q'X, or any matrix with the same Gram matrix. None stands for zero.
    """
    p, k = factor.shape[-1], inside.shape[-1]
    ridge = noise.sqrt()[..., None, None] * identity_like(factor)
    q, triangle = torch.linalg.qr(stack_rows(factor, ridge))
    padded = torch.nn.functional.pad(inside, (0, 0, 0, p))
    residual = padded - q @ (q.mT @ padded)
    if outside is not None:
        residual = stack_rows(residual, outside)
    return -(k * (log_det(triangle) - p * noise.log()) + n * log_volume(residual)) / 2


def stack_rows(upper: Tensor, lower: Tensor) -> Tensor:
    """One matrix above another, with their batch axes broadcast."""
    batch = torch.broadcast_shapes(upper.shape[:-2], lower.shape[:-2])
    return torch.cat([upper.expand(*batch, -1, -1), lower.expand(*batch, -1, -1)], dim=-2)


class Covariance(ABC):
    """A batch of n-by-n covariance matrices, Sigma = signal + noise I.

    Attributes:
        n: The order of the matrices.
        noise: The isotropic part. Its shape is the batch shape.
        sources: The number of independent Gaussians behind one column of a draw.
        highest_rank: How many eigenpairs of the signal :meth:`top` can give.
        moves: Whether the variances, and so the radii, carry derivatives, which takes much memory.
    """

    n: int
    noise: Tensor
    sources: int
    highest_rank: int
    moves = False

    @abstractmethod
    def root_times(self, z: Tensor) -> Tensor:
        """Turn standard Gaussians (..., sources, k) into columns (..., n, k) of covariance Sigma."""

    @abstractmethod
    def log_density(self, bases: Tensor) -> Tensor:
        """The MACG log-density of orthonormal bases (..., n, k)."""

    @abstractmethod
    def variances(self) -> Tensor:
        """The signal's eigenvalues, descending. Those left out are zero."""

    @abstractmethod
    def full_factor(self) -> Tensor:
        """A factor (..., n, p) of the signal."""

    def top(self, t: int) -> tuple[Tensor, Tensor]:
        """The signal's t leading eigenvectors (..., n, t) and eigenvalues (..., t)."""
        factor = self.full_factor()
        check_memory((*factor.shape[:-1], t), "The directions", "Ask for fewer.", factor.device, copies=2)
        return top_eigenpairs(factor, t)

    def dense(self) -> Tensor:
        """Sigma itself, shape (..., n, n), unless that is too large."""
        check_dense_size(
            (*self.noise.shape, self.n, self.n),
            "The dense covariance matrix",
            "Use principal_components(t) and noise, which describe it without forming it.",
        )
        factor = self.full_factor()
        return factor @ factor.mT + self.noise[..., None, None] * identity_like(factor.mT)


class _GivenFactor(Covariance):
    """A covariance whose signal is F F', for a factor F (..., n, p) that is held in memory."""

    def __init__(self, factor: Tensor, noise: Tensor) -> None:
        self.factor = factor
        self.noise = noise.expand(torch.broadcast_shapes(factor.shape[:-2], noise.shape))
        self.n = self.highest_rank = factor.shape[-2]
        self.moves = transformed(factor) or transformed(noise)

    def variances(self) -> Tensor:
        return torch.linalg.svdvals(self.factor if self.moves else self.factor.detach()).square()

    def full_factor(self) -> Tensor:
        return self.factor


class CholeskyCovariance(_GivenFactor):
    """Sigma = L L', for a lower triangular L (..., n, n)."""

    def __init__(self, tril: Tensor) -> None:
        super().__init__(tril.tril(), tril.new_zeros(()))
        self.sources = self.n

    def root_times(self, z: Tensor) -> Tensor:
        return self.factor @ z

    def log_density(self, bases: Tensor) -> Tensor:
        whitened = torch.linalg.solve_triangular(self.factor, bases, upper=False)
        return -(bases.shape[-1] * log_det(self.factor) + self.n * log_volume(whitened)) / 2


class LowRankCovariance(_GivenFactor):
    """Sigma = F F' + noise I, in time and memory linear in n."""

    def __init__(self, factor: Tensor, noise: Tensor) -> None:
        super().__init__(factor, noise)
        self.sources = self.n + factor.shape[-1]

    def root_times(self, z: Tensor) -> Tensor:
        return self.noise.sqrt()[..., None, None] * z[..., : self.n, :] + self.factor @ z[..., self.n :, :]

    def log_density(self, bases: Tensor) -> Tensor:
        return low_rank_log_density(self.factor, self.noise, bases, self.n)
