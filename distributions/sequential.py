"""The joint distribution of Zhang, Mak and Dunson: each subspace is predicted from those before it."""

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gps_torch.distributions.process import PriorSubspaceProcess, unit_diagonal
from gps_torch.inputs import Array, check_memory
from gps_torch.linalg.autograd import transformed
from gps_torch.linalg.dense import (
    DENSE_LIMIT_BYTES,
    block_precision,
    cholesky,
    diagonal,
    jittered,
    log_det,
    orthonormal_factor,
    side_by_side,
    triangular_inverse,
)


class SequentialSubspaceProcess(PriorSubspaceProcess):
    """X_1 is uniform, and X_i follows the MACG that the model predicts from X_1, ..., X_(i-1).

    Unlike :class:`LatentSubspaceProcess` it has an exact density. But it depends on the order of the
    points, and its paths are rough once n is much larger than k. A draw or a density costs
    O(n k^2 m^2 + k^3 m^4). A nearly singular K gets the models' jitter, in draws and densities alike.

    Args:
        K: The points' correlation matrix, shape (..., m, m), as an array or a GPyTorch kernel's lazy
            result. It may be singular. A covariance matrix stands for its correlation matrix.
        n: The ambient dimension.
        k: The subspace dimension, 0 < k < n.
        validate_args: Whether to check ``K`` and the values given to ``log_prob``.

    Example:
        >>> K = torch.tensor([[1.0, 0.6], [0.6, 1.0]], dtype=torch.float64)
        >>> process = SequentialSubspaceProcess(K, n=2, k=1)
        >>> same_line_twice = torch.tensor([[[1.0], [0.0]], [[-2.0], [0.0]]], dtype=torch.float64)
        >>> round(process.log_prob(same_line_twice).exp().item(), 4)
        1.25
    """

    @property
    def standard_normal_shape(self) -> torch.Size:
        """A matrix of k columns. Each point has n rows for its error, and k for each earlier point."""
        m, n, k = self.event_shape
        return torch.Size((m * n + k * m * (m - 1) // 2, k))

    def from_standard_normal(self, z: Tensor) -> Tensor:
        """Orthonormal bases (..., m, n, k), drawn in order as the span of X D A + eps Z, A ~ N(0, B^-1)."""
        m, n, k = self.event_shape
        tril = cholesky(jittered(unit_diagonal(self._correlation)))
        whitener = triangular_inverse(tril)
        z = z.expand(torch.broadcast_shapes(z.shape[:-2], tril.shape[:-2]) + z.shape[-2:])
        parts = z.split([size for i in range(m) for size in (k * i, n)], dim=-2)
        earlier = orthonormal_factor(parts[1])
        gram = earlier.mT @ earlier
        for i in range(1, m):
            root = _leading_precision_tril(gram, whitener, i, k)
            coefficients = torch.linalg.solve_triangular(root.mT, parts[2 * i], upper=True)
            # Row i of K's inverse Cholesky factor is (-v, 1) / eps.
            weights = -whitener[..., i, :i] * diagonal(tril)[..., i, None]
            signal = earlier @ (weights.repeat_interleave(k, dim=-1).unsqueeze(-1) * coefficients)
            basis = orthonormal_factor(signal + diagonal(tril)[..., i, None, None] * parts[2 * i + 1])
            earlier = torch.cat([earlier, basis], -1)
            overlap = earlier.mT @ basis
            gram = torch.cat([torch.cat([gram, overlap[..., :-k, :].mT], -2), overlap], -1)
        return earlier.unflatten(-1, (m, k)).transpose(-3, -2)

    def log_prob(self, value: Array) -> Tensor:
        """The log-density of bases (..., m, n, k), relative to m independent uniform subspaces."""
        m, n, k = self.event_shape
        check_memory(
            (k * m, k * m), "The bases' Gram matrix", "Use fewer points.", self._like.device, copies=4
        )
        bases = side_by_side(self._orthonormal(value))
        density = sequential_log_density(bases.mT @ bases, unit_diagonal(self._correlation), n, k)
        return self._batched(density)


def sequential_log_density(gram: Tensor, correlation: Tensor, n: int, k: int) -> Tensor:
    """The log-density of :class:`SequentialSubspaceProcess`, at a cost free of n.

    Let B_i be the block precision of the first i points, and S_i its last k-by-k Schur complement.
    Then X_i' Sigma_i^-1 X_i = S_i, the determinants of the Sigma_i telescope, and

        log p = -(k / 2) (n log det K + log det B_l) - ((n - k) / 2) sum_i log det S_i.

    Args:
        gram: The Gram matrix of l orthonormal bases laid side by side, shape (..., kl, kl).
        correlation: K, shape (..., l, l). It is jittered here if it is nearly singular.
        n: The ambient dimension.
        k: The subspace dimension.
    """
    l = correlation.shape[-1]
    tril = cholesky(jittered(correlation))
    whitener = triangular_inverse(tril)
    # The backward pass would hold l factors at once; past the memory limit, it recomputes them.
    recompute = 8 * l * gram.numel() > DENSE_LIMIT_BYTES // 8 and not (transformed(gram) or transformed(tril))
    log_schur = gram.new_zeros(())
    for count in range(1, l + 1):
        arguments = (gram, whitener, count, k)
        logs = (
            checkpoint(_log_pivots, *arguments, use_reentrant=False) if recompute else _log_pivots(*arguments)
        )
        log_schur = log_schur + logs[..., -k:].sum(-1)
    return -k / 2 * (n * log_det(tril) + logs.sum(-1)) - (n - k) / 2 * log_schur


def _leading_precision_tril(gram: Tensor, whitener: Tensor, count: int, k: int) -> Tensor:
    """The Cholesky factor of B for the first ``count`` points, given K's inverse Cholesky factor."""
    leading = whitener[..., :count, :count]
    return cholesky(block_precision(gram[..., : k * count, : k * count], leading.mT @ leading))


def _log_pivots(gram: Tensor, whitener: Tensor, count: int, k: int) -> Tensor:
    return 2 * diagonal(_leading_precision_tril(gram, whitener, count, k)).log()
