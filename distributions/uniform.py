"""The uniform distribution of subspaces."""

import torch
from torch import Tensor

from gps_torch.distributions.base import SubspaceDistribution
from gps_torch.distributions.radius import variance
from gps_torch.inputs import Array, check_count, check_memory
from gps_torch.linalg.dense import orthonormal_factor


class GrassmannUniform(SubspaceDistribution):
    """The rotation-invariant distribution of k-dimensional subspaces of n-space: MACG with Sigma = I.

    It is the reference measure of every density in this package, so its own log-density is zero.

    Args:
        n: The ambient dimension.
        k: The dimension of the subspaces, with 0 < k < n.
        validate_args: Whether to check the bases that are scored.
        dtype: The floating-point type of the draws. By default, PyTorch's default.
        device: Their device.

    Example:
        >>> planes = GrassmannUniform(5, 2, dtype=torch.float64)
        >>> bases = planes.sample((3,))
        >>> bases.shape, planes.log_prob(bases).tolist()
        (torch.Size([3, 5, 2]), [0.0, 0.0, 0.0])
    """

    def __init__(
        self,
        n: int,
        k: int,
        validate_args: bool | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        n = check_count(n, "n", 2)
        k = check_count(k, f"k, for n = {n},", 1, n - 1)
        if dtype not in (None, torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or torch.float64; got {dtype}.")
        super().__init__((), (n, k), torch.empty((), dtype=dtype, device=device), validate_args)

    @property
    def standard_normal_shape(self) -> torch.Size:
        """(n, k)."""
        return self.event_shape

    def from_standard_normal(self, z: Tensor) -> Tensor:
        """An orthonormal basis of the span of ``z`` (..., n, k)."""
        return orthonormal_factor(z)

    def to_standard_normal(self, bases: Array) -> Tensor:
        """The given subspaces, in columns of a Gaussian vector's typical length."""
        return self._batched(self.n**0.5 * self._orthonormal(bases, "bases"), 2)

    def log_prob(self, value: Array) -> Tensor:
        """Zero for each basis in ``value`` (..., n, k)."""
        return self._uniform_log_prob(value)

    @property
    def mean(self) -> Tensor:
        """The first k coordinate axes, shape (..., n, k). By symmetry, every subspace is a mean."""
        return self.principal_components(self.k)[0]

    @property
    def variance(self) -> Tensor:
        """The expected squared geodesic distance from any one subspace."""
        return self._batched(variance(self._like.new_zeros(1, 1), self._like.new_ones(1), self.n, self.k)[0])

    def principal_components(self, t: int) -> tuple[Tensor, Tensor]:
        """The first t coordinate axes (..., n, t) and their variances (..., t), which are all 1."""
        t = check_count(t, "t", 1, self.n)
        check_memory((self.n, t), "The directions", "Ask for fewer.", self._like.device)
        axes = torch.eye(self.n, t, dtype=self._like.dtype, device=self._like.device)
        return self._batched(axes, 2), self._batched(self._like.new_ones(t), 1)
