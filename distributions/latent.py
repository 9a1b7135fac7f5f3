"""Smooth random subspace functions: the span of a matrix-valued Gaussian process."""

import torch
from torch import Tensor

from gps_torch.distributions.process import (
    USE_REPARAMETERISER,
    PriorSubspaceProcess,
    covariance_root,
    mix_points,
    unit_diagonal,
)
from gps_torch.inputs import Array
from gps_torch.linalg.dense import block_precision, identity_like, orthonormal_factor, side_by_side

# Rough bases would otherwise need a Gaussian far out in its tails.
_START_RIDGE = 1e-2


class LatentSubspaceProcess(PriorSubspaceProcess):
    """The spans of n-by-k matrices M_1, ..., M_m whose entries are independent Gaussian processes.

    With vec(M) ~ N(0, K (x) I), each subspace is uniform, and paths are as smooth as the kernel at any
    n. The order of the points does not matter. A draw costs O(m^3 + m n k (m + k)).

    The density is an integral over m matrices of order k with no closed form, so ``log_prob`` raises
    for more than one point. Infer a latent path through :class:`SubspaceReparam`.

    Args:
        K: The points' correlation matrix, shape (..., m, m), as an array or a GPyTorch kernel's lazy
            result. It may be singular. A covariance matrix stands for its correlation matrix.
        n: The ambient dimension.
        k: The subspace dimension, 0 < k < n.
        validate_args: Whether to check ``K``.

    Example:
        >>> from gps_torch.grassmann import distance
        >>> x = torch.linspace(0, 1, 101, dtype=torch.float64)
        >>> K = torch.exp(-((x[:, None] - x) / 0.5).square() / 2)
        >>> path = LatentSubspaceProcess(K, n=200, k=3).rsample()
        >>> tuple(path.shape), bool(distance(path[1:], path[:-1]).max() < 0.05)
        ((101, 200, 3), True)
    """

    @property
    def standard_normal_shape(self) -> torch.Size:
        """One Gaussian matrix a point, (m, n, k)."""
        return self.event_shape

    def from_standard_normal(self, z: Tensor) -> Tensor:
        """Orthonormal bases (..., m, n, k) of M = (K^(1/2) (x) I) z."""
        return orthonormal_factor(mix_points(covariance_root(unit_diagonal(self._correlation)), z))

    @torch.no_grad()
    def to_standard_normal(self, bases: Array) -> Tensor:
        """A Gaussian (..., m, n, k) whose path runs near ``bases``, smoothed by the kernel.

        The bases are first turned to agree with their neighbours. Otherwise a flipped sign would force
        M through a singular matrix, a local optimum that neither NUTS nor SVI leaves.
        """
        bases, correlation = self._orthonormal(bases, "bases"), unit_diagonal(self._correlation)
        stacked = side_by_side(bases)
        agreement = block_precision(stacked.mT @ stacked, correlation)
        leading = torch.linalg.eigh(agreement).eigenvectors[..., -self.k :]
        u, _, vh = torch.linalg.svd(leading.unflatten(-2, (-1, self.k)))
        ridge = correlation + _START_RIDGE * identity_like(correlation)
        inverse_root = torch.linalg.solve(ridge, covariance_root(correlation))
        return self._batched(mix_points(inverse_root, self.n**0.5 * bases @ u @ vh), 3)

    def log_prob(self, value: Array) -> Tensor:
        """Zero for a single point, which is uniform.

        Raises:
            NotImplementedError: For more than one point.
        """
        if self.event_shape[0] > 1:
            raise NotImplementedError(
                f"LatentSubspaceProcess has no closed-form density. {USE_REPARAMETERISER} For observed "
                "subspaces, SequentialSubspaceProcess has an exact density, and "
                "gps_torch.criteria.MarginalLikelihood approximates this one for n >> k."
            )
        return self._uniform_log_prob(value)
