"""The span of a matrix with a Gaussian error of uncertain size, at one point and along a path."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from gps_torch.distributions.base import ByMember, SubspaceDistribution, as_levels, as_parameter
from gps_torch.distributions.chart import Distances, Spread, half_normal, log_density, unit_factor
from gps_torch.distributions.process import NO_PATH_DENSITY, covariance_root, mix_points
from gps_torch.distributions.radius import compact_normals
from gps_torch.distributions.support import subspace_paths
from gps_torch.grassmann import orthonormalize
from gps_torch.inputs import MOST_DRAWS, Array, as_real, broadcasts, check_count, check_finite, check_memory
from gps_torch.linalg.autograd import plain, transformed
from gps_torch.linalg.dense import diagonal, map_chunks, orthonormal_factor

FEWEST_DIRECTIONS = 40
"""A radius draws D at least this often. Each draw costs O(k^3), and s, which varies more, costs little."""


class PerturbedSubspace(SubspaceDistribution):
    r"""The distribution of the span of :math:`M + \sigma s (I - P) D`, where P projects onto the span of M.

    The columns of D are independent Gaussians of unit expected length, mostly along the columns of F.
    For small sigma, s is :math:`|g|^{-\gamma}` over its median, for a standard Gaussian g. Weak
    directions of M move most. As sigma grows, it widens to the uniform one and no further: exactly
    for lines and hyperplanes, and otherwise to an isotropic distribution with nearly its radii.

    Args:
        centre: M, shape (..., n, k), with 0 < k < n.
        scale: sigma > 0, shape (...).
        directions: F, shape (n, p). Its overall size does not matter. By default D is isotropic.
        tail: gamma, from 0.1 to 1. At 1 the tangent of the distance has the tail of an MACG's, Cauchy's.
        validate_args: Whether to check the values of the arguments, and of bases that are scored.

    Example:
        >>> lines = PerturbedSubspace(torch.eye(50, 1, dtype=torch.float64), scale=0.01)
        >>> lines.radius([0.5, 0.9]).numpy().round(3)
        array([0.01 , 0.027])
        >>> lines.log_prob(lines.sample((5,))).shape
        torch.Size([5])
    """

    _moves = False

    def __init__(
        self,
        centre: Array,
        scale: Array,
        directions: Array | None = None,
        tail: Array = 0.6,
        validate_args: bool | None = None,
    ) -> None:
        self.centre = centre = as_parameter(centre, "centre")
        if centre.dim() < 2 or not 0 < centre.shape[-1] < centre.shape[-2]:
            raise ValueError(f"centre must have shape (..., n, k) with 0 < k < n; got {tuple(centre.shape)}.")
        given = centre.new_zeros(centre.shape[-2], 1) if directions is None else directions
        scale, factor, tail = (
            as_real(value, name).to(centre)
            for value, name in [(scale, "scale"), (given, "directions"), (tail, "tail")]
        )
        if (
            factor.shape[:-1] != centre.shape[-2:-1]
            or tail.dim()
            or not broadcasts(centre.shape[:-2], scale.shape)
        ):
            raise ValueError(
                f"For a centre of shape {tuple(centre.shape)}, scale must broadcast with its leading axes, "
                f"directions be (n, p), and tail one number; got {scale.shape}, {factor.shape}, {tail.shape}."
            )
        if self.validates(validate_args):
            orthonormalize(centre)
            check_finite(factor, "directions")
            if not plain((scale > 0) & (tail >= 0.1) & (tail <= 1)).all():
                raise ValueError("scale must be positive, and tail must lie between 0.1 and 1.")
        self._parts, self._width = (scale, factor, tail), factor.shape[-1]
        batch_shape = torch.broadcast_shapes(centre.shape[:-2], scale.shape)
        super().__init__(batch_shape, centre.shape[-2:], centre, validate_args)

    def _arguments(self) -> tuple[Tensor, Tensor, Tensor]:
        """sigma, F and gamma. This and the next two let a subclass hold M and F as coordinates."""
        return self._parts

    def _lift(self, coordinates: Tensor) -> Tensor:
        return coordinates

    def _split(self, bases: Tensor) -> tuple[Tensor, Tensor]:
        """Coordinates, and the Gram matrix of the rest."""
        return bases, bases.new_zeros(self.k, self.k)

    def _spread(self) -> tuple[Spread, Tensor]:
        scale, factor, tail = self._arguments()
        factor = unit_factor(factor)
        return Spread.about(self.centre, scale, factor, tail, self.n), factor

    @property
    def standard_normal_shape(self) -> torch.Size:
        """A matrix of k columns: one row that starts with the Gaussian behind s, p for F, and n more."""
        return torch.Size((1 + self._width + self.n, self.k))

    def from_standard_normal(self, z: Tensor) -> Tensor:
        (spread, factor), p = self._spread(), self._width
        along, g = self._lift(factor @ z[..., 1 : 1 + p, :]), half_normal(z[..., 0, 0])
        return orthonormal_factor(spread.perturb(self._lift(spread.mean), g, along, z[..., 1 + p :, :]))

    def log_prob(self, value: Array) -> Tensor:
        """The log-density of the span of ``value`` (..., n, k), which may be any basis."""
        return self._batched(self.log_prob_in_coordinates(*self._split(self._orthonormal(value))))

    def log_prob_in_coordinates(self, inside: Tensor, outside: Tensor) -> Tensor:
        """That of orthonormal bases, given as coordinates and the Gram matrices (..., k, k) of the rest."""
        spread, factor = self._spread()
        rows = ByMember(spread.along, inside.shape[:-2])
        return rows.scatter(
            log_density(spread.flat(), factor, rows.gather(inside, 2), rows.gather(outside, 2), self.n)
        )

    @property
    def mean(self) -> Tensor:
        """The centre of symmetry, as an orthonormal basis (..., n, k) of the span of M."""
        return self._lift(self._batched(orthonormal_factor(self.centre), 2))

    @property
    def variance(self) -> Tensor:
        """The expected squared geodesic distance from the mean, shape (...), from repeatable draws."""
        return self._batched(
            self._summary(lambda sample: sample.square().mean(-1, keepdim=True), None)[..., 0]
        )

    def radius(self, level: Array = 0.9, *, draws: int | None = None) -> Tensor:
        """The radius of the geodesic ball about the mean that has probability ``level``.

        It is a repeatable Monte Carlo quantile, and has a gradient as that of :meth:`MACG.radius` does.

        Args:
            level: A probability strictly between 0 and 1, or a sequence of them.
            draws: The sample size. By default it is 8,192 for lines, falling to 1,280 from k = 7 on.

        Returns:
            Radians, shape (...), or (levels, ...) for a sequence.
        """
        levels = as_levels(level).to(self._like)
        radii = self._summary(lambda sample: sample.quantile(levels.reshape(-1), dim=-1).mT, draws)
        return self._batched(radii, 1).movedim(-1, 0).reshape(levels.shape + self.batch_shape)

    @torch.no_grad()
    def credible_level(self, bases: Array, *, draws: int | None = None) -> Tensor:
        """The probability of the smallest ball about the mean that contains ``bases`` (..., n, k)."""
        distance = self._distance_to_mean(bases)
        sample = self._summary(lambda sample: sample.sort(-1).values, draws)
        rows, count = ByMember(sample[..., 0], distance.shape), sample.shape[-1]
        below = torch.searchsorted(sample.reshape(-1, count).contiguous(), rows.gather(distance, 0))
        return rows.scatter(below.to(sample.dtype) / count)

    def _summary(self, function: Callable[[Tensor], Tensor], draws: int | None) -> Tensor:
        """Apply a function (c, draws) -> (c, j) to each batch member's sampled distances, giving (..., j)."""
        k, r = self.k, self.centre.shape[-2]
        draws = max(1280, 8192 // k) if draws is None else check_count(draws, "draws", 2, MOST_DRAWS)
        count = min(draws, max(FEWEST_DIRECTIONS, min(draws // k, 8 * draws // k**2)))
        check_memory((count, r + self._width + k, k), "The draws", "Use fewer.", self._like.device, 4)
        with self._gradient_of_radii():
            (spread, factor), generator = self._spread(), np.random.default_rng(0)
            along = factor @ self._fixed(generator.standard_normal((count, self._width, k)))
            distances = Distances(along, self._fixed(compact_normals(generator, count, self.n, k, r)), draws)
            flat, members = spread.flat(), torch.arange(spread.along.numel(), device=factor.device)
            result = map_chunks(
                lambda i: function(distances(Spread(*(part[i] for part in flat)))), members, 4 * k * draws
            )
        return result.reshape(*spread.along.shape, -1)

    def _gradient_of_radii(self) -> torch.set_grad_enabled:
        return torch.set_grad_enabled(torch.is_grad_enabled() and (self._moves or transformed(self.centre)))

    def _fixed(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(values, dtype=self._like.dtype, device=self._like.device)


class PerturbedSubspaceProcess(SubspaceDistribution):
    """Distributions at m points, tied into paths. The event shape is (m, n, k).

    A path has one random size s throughout, and each entry of its D is a Gaussian process. So it is as
    smooth as that process and the centres are, and its marginals are the given distributions.

    Args:
        marginals: A :class:`PerturbedSubspace` of batch shape (m,).
        error_covariance: That of the process, shape (m, m). Only its correlations matter. It may be
            singular, or indefinite by rounding.
    """

    support = subspace_paths

    def __init__(self, marginals: PerturbedSubspace, error_covariance: Array) -> None:
        self.marginals, self.error_covariance = marginals, as_parameter(error_covariance, "error_covariance")
        if len(marginals.batch_shape) != 1 or self.error_covariance.shape != 2 * marginals.batch_shape:
            raise ValueError(
                "marginals must have a batch shape (m,), and error_covariance the shape (m, m); got "
                f"{tuple(marginals.batch_shape)} and {tuple(self.error_covariance.shape)}."
            )
        super().__init__((), marginals.batch_shape + marginals.event_shape, self.error_covariance, False)

    @property
    def standard_normal_shape(self) -> torch.Size:
        """That of a marginal, with all rows but the first repeated for each point."""
        rows, k = self.marginals.standard_normal_shape
        return torch.Size((1 + self.event_shape[0] * (rows - 1), k))

    def from_standard_normal(self, z: Tensor) -> Tensor:
        """Orthonormal bases at the points, shape (..., m, n, k)."""
        m, (rows, _) = self.event_shape[0], self.marginals.standard_normal_shape
        variances = diagonal(self.error_covariance).clamp_min(torch.finfo(z.dtype).tiny ** 0.5)
        root = covariance_root(self.error_covariance) * variances.rsqrt().unsqueeze(-1)
        errors = mix_points(root, z[..., 1:, :].unflatten(-2, (m, rows - 1)))
        size = z[..., None, :1, :].expand(*errors.shape[:-2], 1, -1)
        return self.marginals.from_standard_normal(torch.cat([size, errors], -2))

    def log_prob(self, value: Tensor) -> Tensor:
        """Always raises ``NotImplementedError``: the joint distribution has no closed-form density."""
        raise NotImplementedError(NO_PATH_DENSITY)
