"""The matrix angular central Gaussian distribution."""

from typing import ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from gps_torch.distributions import radius as distances
from gps_torch.distributions.base import ByMember, SubspaceDistribution, as_levels, as_parameter
from gps_torch.distributions.covariance import CholeskyCovariance, Covariance, LowRankCovariance
from gps_torch.inputs import MOST_DRAWS, Array, as_real, broadcasts, check_count, check_finite
from gps_torch.linalg.autograd import plain
from gps_torch.linalg.dense import cholesky, diagonal, orthonormal_factor


class MACG(SubspaceDistribution):
    r"""The distribution of the span of k independent draws from :math:`N(0, \Sigma)`.

    Relative to the uniform distribution, its density at an orthonormal basis :math:`X` is

    .. math:: p(X) = \det(\Sigma)^{-k/2} \det(X^\top \Sigma^{-1} X)^{-n/2}.

    It does not change when :math:`\Sigma` is scaled. Give :math:`\Sigma` in one of three forms.

    Args:
        k: The dimension of the subspaces, with 0 < k < n.
        covariance_matrix: :math:`\Sigma`, shape (..., n, n).
        scale_tril: Its lower Cholesky factor, shape (..., n, n).
        cov_factor: :math:`F` in :math:`\Sigma = F F^\top + \varepsilon^2 I`, shape (..., n, p).
            :math:`\Sigma` is never formed, and time and memory are linear in n.
        noise: :math:`\varepsilon^2 > 0`, shape (...). It goes with ``cov_factor``.
        validate_args: Whether to check the values of the arguments, and of bases that are scored.

    Example:
        >>> lines = MACG(1, covariance_matrix=torch.diag(torch.tensor([100.0, 1.0])))
        >>> lines.mean.abs().flatten().tolist()
        [1.0, 0.0]
        >>> round(lines.log_prob(lines.mean).exp().item(), 3), round(lines.radius(0.5).item(), 4)
        (10.0, 0.0997)
        >>> lines.sample((5,)).shape
        torch.Size([5, 2, 1])
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {
        "covariance_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
        "cov_factor": constraints.independent(constraints.real, 2),
        "noise": constraints.nonnegative,
    }

    def __init__(
        self,
        k: int,
        covariance_matrix: Array | None = None,
        scale_tril: Array | None = None,
        cov_factor: Array | None = None,
        noise: Array | None = None,
        validate_args: bool | None = None,
    ) -> None:
        validate = self.validates(validate_args)
        if sum(form is not None for form in (covariance_matrix, scale_tril, cov_factor)) != 1:
            raise ValueError("Give exactly one of covariance_matrix, scale_tril and cov_factor.")
        if (noise is None) != (cov_factor is None):
            raise ValueError("cov_factor and noise go together: Sigma = cov_factor cov_factor' + noise I.")
        covariance: Covariance
        if covariance_matrix is not None:
            covariance = _from_matrix(covariance_matrix, validate)
        elif scale_tril is not None:
            covariance = _from_tril(scale_tril, validate)
        elif cov_factor is not None and noise is not None:
            covariance = _from_factor(cov_factor, noise, validate)
        k = check_count(k, f"k, for n = {covariance.n},", 1, covariance.n - 1)
        self._set_covariance(k, covariance, validate)

    def _set_covariance(self, k: int, covariance: Covariance, validate_args: bool | None) -> None:
        super().__init__(covariance.noise.shape, (covariance.n, k), covariance.noise, validate_args)
        self._covariance = covariance

    @property
    def standard_normal_shape(self) -> torch.Size:
        return torch.Size((self._covariance.sources, self.k))

    def from_standard_normal(self, z: Tensor) -> Tensor:
        return orthonormal_factor(self._covariance.root_times(z))

    def log_prob(self, value: Array) -> Tensor:
        """The log-density of the span of ``value`` (..., n, k), which may be any basis."""
        return self._batched(self._covariance.log_density(self._orthonormal(value)))

    @property
    def mean(self) -> Tensor:
        """The k leading eigenvectors of Sigma, shape (..., n, k). Their span is the centre of mass."""
        return self.principal_components(self.k)[0]

    @property
    def mode(self) -> Tensor:
        """The most likely subspace, which is the mean."""
        return self.mean

    @property
    def variance(self) -> Tensor:
        """The expected squared geodesic distance from the mean, shape (...), found as :meth:`radius` is."""
        return self._batched(
            distances.variance(*self._spectrum(), self.n, self.k).view(self._covariance.noise.shape)
        )

    @property
    def noise(self) -> Tensor:
        """The isotropic part of Sigma, shape (...). It is zero for the dense forms."""
        return self._batched(self._covariance.noise)

    @property
    def covariance_matrix(self) -> Tensor:
        """Sigma, shape (..., n, n). One that would take gigabytes is refused."""
        return self._batched(self._covariance.dense(), 2)

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of Sigma, shape (..., n, n)."""
        if isinstance(self._covariance, CholeskyCovariance):
            return self._batched(self._covariance.factor, 2)
        return self._batched(cholesky(self._covariance.dense()), 2)

    @property
    def cov_factor(self) -> Tensor:
        """A factor F with Sigma = F F' + noise I, shape (..., n, p)."""
        return self._batched(self._covariance.full_factor(), 2)

    def principal_components(self, t: int) -> tuple[Tensor, Tensor]:
        """The t leading directions (..., n, t) and their variances (..., t), descending, less the noise."""
        directions, variances = self._covariance.top(check_count(t, "t", 1, self._covariance.highest_rank))
        return self._batched(directions, 2), self._batched(variances, 1)

    def variances(self) -> Tensor:
        """All principal variances that can be above zero, shape (..., r), with the gradient of a radius."""
        return self._batched(self._covariance.variances(), 1)

    def radius(self, level: Array = 0.9, *, draws: int | None = None) -> Tensor:
        """The radius of the geodesic ball about the mean that has probability ``level``.

        It is exact on G(1, 2). Elsewhere it is a repeatable Monte Carlo quantile whose cost, given
        the variances, is free of n. It is differentiable in forward mode and under ``torch.func``, and
        otherwise carries no gradient.

        Args:
            level: A probability strictly between 0 and 1, or a sequence of them.
            draws: The sample size. By default it is 20,000 for lines, falling to 1,000 for k > 10.

        Returns:
            Radians, shape (...), or (levels, ...) for a sequence.
        """
        levels, shape = as_levels(level), self._covariance.noise.shape
        radii = distances.radius(*self._spectrum(), self.n, self.k, levels.to(self._like), _draws(draws))
        padding = [1] * (len(self.batch_shape) - len(shape))
        return self._batched(radii.reshape((*levels.shape, *padding, *shape)))

    @torch.no_grad()
    def credible_level(self, bases: Array, *, draws: int | None = None) -> Tensor:
        """The probability of the smallest ball about the mean that contains ``bases`` (..., n, k).

        It inverts :meth:`radius`: a value near 1 says that the subspace is a surprise.
        """
        distance = self._distance_to_mean(bases)
        rows = ByMember(self._covariance.noise, distance.shape)
        gathered = rows.gather(distance, 0)
        levels = distances.credible_level(*self._spectrum(), self.n, self.k, gathered, _draws(draws))
        return rows.scatter(levels)

    def _spectrum(self) -> tuple[Tensor, Tensor]:
        variances, noise = self._covariance.variances(), self._covariance.noise
        if not self._covariance.moves:
            variances, noise = variances.detach(), noise.detach()
        return variances.expand(*noise.shape, -1).reshape(noise.numel(), -1), noise.flatten()


def _draws(draws: int | None) -> int | None:
    return None if draws is None else check_count(draws, "draws", 2, MOST_DRAWS)


def _matrix(value: Array, name: str, validate: bool, square: bool) -> Tensor:
    matrix = as_parameter(value, name)
    if matrix.dim() < 2 or 0 in matrix.shape[-2:] or (square and matrix.shape[-1] != matrix.shape[-2]):
        raise ValueError(
            f"{name} must have shape (..., n, {'n' if square else 'p'}); got {tuple(matrix.shape)}."
        )
    if validate:
        check_finite(matrix, name)
    return matrix


def _from_matrix(value: Array, validate: bool) -> Covariance:
    matrix = _matrix(value, "covariance_matrix", validate, square=True)
    tril = cholesky((matrix + matrix.mT) / 2)
    if validate:
        scale = diagonal(matrix).abs().sqrt()
        if plain((matrix - matrix.mT).abs() > 1e-4 * scale.unsqueeze(-1) * scale.unsqueeze(-2)).any():
            raise ValueError("covariance_matrix must be symmetric. Pass a Cholesky factor as scale_tril.")
        if plain(diagonal(tril)).isnan().any():
            raise ValueError(
                "covariance_matrix must be positive definite. If it is singular or nearly so, "
                "pass a factor of it as cov_factor, with a small noise."
            )
    return CholeskyCovariance(tril)


def _from_tril(value: Array, validate: bool) -> Covariance:
    tril = _matrix(value, "scale_tril", validate, square=True)
    if validate and not plain(constraints.lower_cholesky.check(tril)).all():
        raise ValueError("scale_tril must be lower triangular, with a positive diagonal.")
    return CholeskyCovariance(tril)


def _from_factor(value: Array, noise: Array, validate: bool) -> Covariance:
    factor = _matrix(value, "cov_factor", validate, square=False)
    variance = as_real(noise, "noise").to(factor)
    if not broadcasts(factor.shape[:-2], variance.shape):
        raise ValueError(
            f"noise has shape {tuple(variance.shape)}, which does not broadcast with the batch shape "
            f"{tuple(factor.shape[:-2])} of cov_factor. It is one variance for each matrix."
        )
    if validate and not plain((variance > 0) & variance.isfinite()).all():
        raise ValueError("noise must be positive and finite, or the covariance is singular.")
    return LowRankCovariance(factor, variance)
