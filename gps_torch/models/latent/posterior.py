"""What the latent model returns: its posterior, and its folds."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from gps_torch.distributions import PerturbedSubspace, SubspaceDistribution
from gps_torch.distributions.base import ByMember, as_levels
from gps_torch.distributions.chart import half_normal
from gps_torch.distributions.radius import compact_normals
from gps_torch.grassmann import angles_between
from gps_torch.inputs import Array
from gps_torch.linalg.dense import chunks, identity_like, orthonormal_factor
from gps_torch.models.latent.errors import leading_directions
from gps_torch.models.latent.quantiles import ACROSS, ALONG, RadiusTable
from gps_torch.storage.basis import GlobalBasis


class LatentPosterior(PerturbedSubspace):
    """The prediction of a ``LatentSubspaceGP`` at m test points, with batch shape (m,).

    It also gives results as coordinates in ``model.global_basis``. Those, and radii, cost nothing in n.

    Args:
        basis: Q.
        centre: M in that basis, shape (..., r, k).
        arguments: Computes sigma, F (r, p) in that basis, and gamma. The mean has no need of them.
        width: p.
        moves: Whether the test points require a gradient, and so the radii.
        kept: Where predictions with the same F share its SVD. Without it, radii come from draws.
    """

    _kept: dict[str, Tensor] | None = None

    def __init__(
        self,
        basis: GlobalBasis,
        centre: Tensor,
        arguments: Callable[[], tuple[Tensor, Tensor, Tensor]],
        width: int,
        moves: bool = False,
        kept: dict[str, Tensor] | None = None,
    ) -> None:
        self.basis, self.centre, self._kept = basis, centre, kept
        self._compute, self._width, self._moves = arguments, width, moves
        SubspaceDistribution.__init__(self, centre.shape[:-2], (basis.n, centre.shape[-1]), centre)

    def _arguments(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._compute()

    def _lift(self, coordinates: Tensor) -> Tensor:
        return self.basis.lift(coordinates)

    def _split(self, bases: Tensor) -> tuple[Tensor, Tensor]:
        inside, outside = self.basis.split(bases)
        return super()._split(inside) if outside is None else (inside, outside.mT @ outside)

    def _orthonormal(self, value: Array, name: str = "value") -> Tensor:
        self.basis.require_memory("Scoring a subspace")
        return super()._orthonormal(value, name)

    @property
    def mean_coordinates(self) -> Tensor:
        """The mean in the global basis, shape (m, r, k)."""
        return self._batched(orthonormal_factor(self.centre), 2)

    @property
    def noise(self) -> Tensor:
        """The isotropic part of the second moment of a draw, U + Z, at the median size. Shape (m,)."""
        spread = self._spread()[0]
        return self._batched(spread.isotropic.square() * spread.size())

    @torch.no_grad()
    def variances(self) -> Tensor:
        """That moment's eigenvalues less the noise, shape (m, r): k for the mean, then the errors'."""
        spread, factor = self._spread()
        errors = torch.linalg.svdvals(factor - spread.mean @ (spread.mean.mT @ factor)).square()
        errors = errors[..., : len(factor) - self.k] * (spread.along.square() * spread.size()).unsqueeze(-1)
        kept = (1 - self.noise).unsqueeze(-1).expand(*self.batch_shape, self.k)
        return torch.cat([kept, self._batched(errors, 1)], -1)

    def radius(self, level: Array = 0.9, *, draws: int | None = None) -> Tensor:
        """The radius of the geodesic ball about the mean that has probability ``level``.

        It is found by quadrature, and lies within a few percent of the quantile of the draws. It has a
        gradient if the test points require one.

        Args:
            level: A probability strictly between 0 and 1, or a sequence of them.
            draws: If it is given, the radius is the repeatable quantile of so many draws, which is slower.

        Returns:
            Radians, shape (m,), or (levels, m) for a sequence.
        """
        if draws is not None or self._kept is None:
            return super().radius(level, draws=draws)
        levels = as_levels(level).to(self._like)
        radii = self._tabulated(lambda table, _: table.radius(levels.reshape(-1)))
        radii = self._batched(radii.unflatten(0, self.centre.shape[:-2]), 1)
        return radii.movedim(-1, 0).reshape(levels.shape + self.batch_shape)

    @torch.no_grad()
    def credible_level(self, bases: Array, *, draws: int | None = None) -> Tensor:
        """The probability of the smallest ball that contains ``bases``. It inverts :meth:`radius`."""
        if draws is not None or self._kept is None:
            return super().credible_level(bases, draws=draws)
        distance = self._distance_to_mean(bases)
        rows = ByMember(self.centre[..., 0, 0], distance.shape)
        distances = rows.gather(distance, 0)
        return rows.scatter(self._tabulated(lambda table, part: table.credible_level(distances[part])))

    def _tabulated(self, function: Callable[[RadiusTable, slice], Tensor]) -> Tensor:
        """Apply a function to the table of one slice of the test points at a time, giving (m, j)."""
        with self._gradient_of_radii():
            scale, factor, tail = self._arguments()
            centre, leading = self.centre.flatten(0, -3), leading_directions(factor, self.k, self._kept)
            scale, shared = scale.flatten(), (leading, tail, self.n, min(factor.shape))
            parts = chunks(len(centre), self.k * leading.shape[-1] + len(ALONG) * len(ACROSS), centre.device)
            return torch.cat([function(RadiusTable.of(centre[i], scale[i], *shared), i) for i in parts])

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Reparameterised draws, shape ``(*sample_shape, m, n, k)``."""
        self.basis.require_memory("A full sample")
        return super().rsample(sample_shape)

    def rsample_coordinates(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws projected onto the global basis, as orthonormal coordinates ``(*sample_shape, m, r, k)``.

        They leave out the isotropic noise outside that basis, so they lie nearer the mean than full draws.
        """
        z = self._standard_normal(sample_shape, (1 + self._width + self.basis.rank, self.k))
        return orthonormal_factor(self._in_rows(z))

    def compact_draws(self, generator: np.random.Generator, count: int) -> Tensor:
        """Matrices (count, m, rows, k) that span draws: coordinates, above at most k rows for all outside."""
        first = generator.standard_normal((count, 1 + self._width, self.k))
        z = self._fixed(
            np.hstack([first, compact_normals(generator, count, self.n, self.k, self.basis.rank)])
        )
        return self._in_rows(z.view(count, *[1] * len(self.batch_shape), -1, self.k))

    def _in_rows(self, z: Tensor) -> Tensor:
        """A matrix that spans the draw of ``z``, whose isotropic rows start with the global basis's."""
        (spread, factor), isotropic = self._spread(), z[..., 1 + self._width :, :]
        padding = (0, 0, 0, isotropic.shape[-2] - len(factor))
        mean, factor = (torch.nn.functional.pad(part, padding) for part in (spread.mean, factor))
        return spread.perturb(
            mean, half_normal(z[..., 0, 0]), factor @ z[..., 1 : 1 + self._width, :], isotropic
        )


@dataclass(frozen=True)
class LatentFolds:
    """Training subspaces, each beside its uncalibrated prediction from the others.

    Attributes:
        posterior: The predictions. They are isotropic, since the model's directions know the held-out data.
        held_out: The subspaces left out, in the same coordinates, shape (folds, r, k).
    """

    posterior: LatentPosterior
    held_out: Tensor

    def angles(self) -> Tensor:
        """The principal angles between each subspace and its predicted mean, shape (folds, k)."""
        return angles_between(self.held_out, self.posterior.mean_coordinates)

    def errors(self) -> Tensor:
        """The geodesic distances, shape (folds,)."""
        return torch.linalg.vector_norm(self.angles(), dim=-1)

    def log_density(self) -> Tensor:
        """The predictive log-density of each subspace, shape (folds,)."""
        return self.posterior.log_prob_in_coordinates(self.held_out, 0 * identity_like(self.held_out))
