"""What a model returns in eval mode."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from gps_torch.distributions import MACG
from gps_torch.distributions.radius import compact_normals
from gps_torch.inputs import Array, check_count
from gps_torch.linalg.autograd import transformed
from gps_torch.linalg.dense import orthonormal_factor
from gps_torch.models.macg.batched_covariance import BatchedCovariance
from gps_torch.models.macg.covariance import PredictiveCovariance
from gps_torch.storage.basis import GlobalBasis


class SubspacePosterior(MACG):
    """The predictive MACG at m test points, with batch shape (m,).

    Each part is computed when it is first asked for. Besides all that an MACG offers, it gives results
    as coordinates in ``model.global_basis``, at a cost free of n.
    """

    _covariance: PredictiveCovariance | BatchedCovariance

    def __init__(
        self,
        covariance: PredictiveCovariance,
        concentration: float | None = None,
        points: Tensor | None = None,
    ) -> None:
        covariance.concentration = concentration or covariance.concentration
        self._set_covariance(covariance.k, covariance, None)
        if points is not None:
            covariance.moves = transformed(covariance.noise) or (
                points.requires_grad and torch.is_grad_enabled()
            )
            if points.dim() > 2:
                self._set_covariance(covariance.k, BatchedCovariance(covariance, points.shape[:-1]), None)

    @property
    def basis(self) -> GlobalBasis:
        """The global basis, whose ``lift`` turns coordinates into vectors."""
        return self._covariance.basis

    @property
    def mean_coordinates(self) -> Tensor:
        """The mean in the global basis, shape (m, r, k)."""
        return self._batched(self._covariance.leading[0], 2)

    def principal_coordinates(self, t: int) -> tuple[Tensor, Tensor]:
        """The t leading directions in the global basis (m, r, t), and their variances (m, t)."""
        t = check_count(t, "t", 1, self._covariance.highest_rank)
        vectors, values = self._covariance.top_coordinates(t)
        return self._batched(vectors, 2), self._batched(values, 1)

    def principal_components(self, t: int) -> tuple[Tensor, Tensor]:
        """The t leading directions (m, n, t) and their variances (m, t), descending, less the noise."""
        t = check_count(t, "t", 1, self._covariance.highest_rank)
        self.basis.check_lift(self._covariance.noise.shape, t, self._like.device)  # Before the long solve.
        vectors, values = self.principal_coordinates(t)
        return self.basis.lift(vectors), values

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Reparameterised draws, shape ``(*sample_shape, m, n, k)``."""
        self.basis.require_memory("A full sample")
        return super().rsample(sample_shape)

    def rsample_coordinates(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws projected onto the global basis, as orthonormal coordinates ``(*sample_shape, m, r, k)``.

        They leave out the isotropic noise outside that basis, so they lie nearer the mean than full draws.
        """
        covariance, r = self._covariance, self.basis.rank
        z = self._standard_normal(sample_shape, (r + covariance.width, self.k))
        error = covariance.noise.sqrt()[..., None, None] * z[..., :r, :]
        return orthonormal_factor(error + covariance.signal(z[..., r:, :]))

    def radius(self, level: Array = 0.9, *, draws: int | None = None) -> Tensor:
        """As :meth:`MACG.radius`. It has a gradient if the test points require one."""
        self._warn()
        return super().radius(level, draws=draws)

    def credible_level(self, bases: Array, *, draws: int | None = None) -> Tensor:
        """As :meth:`MACG.credible_level`."""
        self._warn()
        return super().credible_level(bases, draws=draws)

    def _warn(self) -> None:
        if self._covariance.caveat:
            warnings.warn(self._covariance.caveat, stacklevel=4)

    def compact_draws(self, generator: np.random.Generator, count: int) -> Tensor:
        """Matrices (count, m, rows, k) that span draws: coordinates, above at most k rows for all outside."""
        self._warn()
        covariance, n, k, r = self._covariance, self.n, self.k, self.basis.rank
        rows = compact_normals(generator, count, n, k, r)
        noise, ones = covariance.noise, [1] * covariance.noise.dim()
        z = noise.new_tensor(generator.standard_normal((count, *ones, covariance.width, k)))
        matrices = noise.sqrt()[..., None, None] * z.new_tensor(rows).view(count, *ones, -1, k)
        matrices[..., :r, :] += covariance.signal(z.expand(-1, *noise.shape, -1, -1))
        return matrices

    def _orthonormal(self, value: Array, name: str = "value") -> Tensor:
        self.basis.require_memory("Scoring a subspace")
        return super()._orthonormal(value, name)
