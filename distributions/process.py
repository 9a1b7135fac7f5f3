"""What the random subspace functions share: their correlation matrix, and a root of it."""

import torch
from torch import Tensor

from gps_torch.distributions.base import SubspaceDistribution, as_parameter
from gps_torch.distributions.support import subspace_paths
from gps_torch.inputs import Array, check_count, check_finite, check_memory
from gps_torch.linalg.autograd import linearised, plain
from gps_torch.linalg.dense import diagonal

USE_REPARAMETERISER = (
    "To infer it, wrap the model in pyro.poutine.reparam(model, config={name: SubspaceReparam()}), "
    "with SubspaceReparam from gps_torch.distributions. Sampling and Predictive need nothing."
)
NO_PATH_DENSITY = (
    "Posterior paths have no closed-form density, and none at all at a training point. "
    f"{USE_REPARAMETERISER} For the density at one test point, use model(x).log_prob."
)


class PriorSubspaceProcess(SubspaceDistribution):
    """Subspaces at m points, each uniformly distributed, and tied together by a correlation matrix."""

    support = subspace_paths

    def __init__(self, K: Array, n: int, k: int, validate_args: bool | None = None) -> None:
        if isinstance(K, torch.nn.Module):
            raise ValueError("K must be a correlation matrix, not a kernel. Pass kernel(x), for points x.")
        if hasattr(K, "to_dense"):
            check_memory(K.shape, "K", "Use a coarser grid.", copies=4)  # type: ignore[union-attr]
        correlation = as_parameter(K.to_dense() if hasattr(K, "to_dense") else K, "K")
        shape = correlation.shape
        if len(shape) < 2 or not 0 < shape[-1] == shape[-2]:
            raise ValueError(f"K must be a square correlation matrix (..., m, m); got shape {tuple(shape)}.")
        n = check_count(n, "n", 2)
        k = check_count(k, f"k, for n = {n},", 1, n - 1)
        if self.validates(validate_args):
            _check_correlation(plain(correlation))
        self._correlation = correlation
        super().__init__(shape[:-2], (shape[-1], n, k), correlation, validate_args)

    @property
    def correlation(self) -> Tensor:
        """K as it was given, shape (..., m, m)."""
        return self._batched(self._correlation, 2)


def unit_diagonal(covariance: Tensor) -> Tensor:
    """The correlation matrix of a covariance matrix (..., m, m)."""
    scale = diagonal(covariance).rsqrt()
    return covariance * scale.unsqueeze(-1) * scale.unsqueeze(-2)


def _check_correlation(matrix: Tensor) -> None:
    check_finite(matrix, "K")
    if not (diagonal(matrix) > 0).all():
        raise ValueError("K must have a positive diagonal, as a correlation matrix has ones there.")
    matrix = unit_diagonal(matrix)
    # Kernels that take the root of a squared distance are good to half the digits only.
    tolerance = max(1e-6, torch.finfo(matrix.dtype).eps ** 0.5)
    if ((matrix - matrix.mT).abs() > tolerance).any():
        raise ValueError("K must be symmetric: the kernel between the points and themselves.")
    spectrum = torch.linalg.eigvalsh(matrix)
    if (spectrum[..., 0] < -tolerance * spectrum[..., -1]).any():
        raise ValueError(
            f"K must be positive semi-definite, but has an eigenvalue of {spectrum.min():.3g}. "
            "Build it with a valid kernel."
        )


def covariance_root(covariance: Tensor) -> Tensor:
    """A matrix S (..., m, m) with S S' equal to a covariance that may be singular or slightly indefinite.

    It is the symmetric root. On a fine grid a Cholesky factor hangs on its jitter, so that it changes
    erratically with the hyperparameters; this one does not. Its rows are then scaled to give each
    variance exactly, which keeps a zero variance at zero and a tiny one accurate.
    """
    root = _symmetric_root(covariance)
    wanted, reached = diagonal(covariance), root.square().sum(-1)
    alive = (wanted > 0) & (reached > 0)
    # The inner selections keep the derivative of the square root at zero out of the gradient.
    ratio = torch.where(alive, wanted, 1.0) / torch.where(alive, reached, 1.0)
    return root * torch.where(alive, ratio.sqrt(), 0.0).unsqueeze(-1)


def _symmetric_root(matrix: Tensor) -> Tensor:
    """Its derivative solves S dS + dS S = dK, in which no gap between eigenvalues appears."""
    # A sampler's wild step may give NaN, which must be rejected by the sampler and not raise here.
    values, vectors = torch.linalg.eigh(((matrix + matrix.mT) / 2).detach().nan_to_num(0.0, 0.0, 0.0))
    roots = values.clamp_min(0).sqrt()

    def derivative(change: Tensor) -> Tensor:
        sums = roots.unsqueeze(-1) + roots.unsqueeze(-2)
        rounding = torch.finfo(roots.dtype).eps ** 0.5 * roots[..., -1:, None]
        inner = vectors.mT @ (change + change.mT) @ vectors / 2
        return vectors @ (inner * torch.where(sums > rounding, 1 / sums, 0.0)) @ vectors.mT

    return linearised(vectors * roots.unsqueeze(-2) @ vectors.mT + 0 * matrix.detach(), matrix, derivative)


def mix_points(root: Tensor, matrices: Tensor) -> Tensor:
    """Combine matrices (..., l, n, k) linearly, with the rows of ``root`` (..., m, l) as weights."""
    return torch.einsum("...ml,...lnk->...mnk", root, matrices)
