"""What a model returns in eval mode."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import wishart
from torch import Tensor

from gps_torch.distributions import MACG
from gps_torch.inputs import Array, check_count
from gps_torch.linalg.dense import orthonormal_factor
from gps_torch.models.predictive import PredictiveCovariance
from gps_torch.storage.basis import GlobalBasis


class SubspacePosterior(MACG):
    """The predictive MACG at m targets, with batch shape (m,).

    Each part is computed when it is first asked for. Besides all that an MACG offers, it gives results
    as coordinates in ``model.global_basis``, at a cost free of n.
    """

    _covariance: PredictiveCovariance

    def __init__(self, covariance: PredictiveCovariance, concentration: float | None = None) -> None:
        covariance.concentration = concentration or covariance.concentration
        self._hold(covariance.k, covariance, None)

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
        vectors, values = self._covariance.top_coordinates(
            check_count(t, "t", 1, self._covariance.highest_rank)
        )
        return self._batched(vectors, 2), self._batched(values, 1)

    def principal_components(self, t: int) -> tuple[Tensor, Tensor]:
        """The t leading directions (m, n, t) and their variances (m, t), descending, less the noise."""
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
        error = covariance.noise.sqrt()[:, None, None] * z[..., :r, :]
        return orthonormal_factor(error + covariance.signal(z[..., r:, :]))

    def compact_draws(self, generator: np.random.Generator, count: int) -> Tensor:
        """Matrices (count, m, rows, k) that span draws: coordinates, above at most k rows for all outside."""
        covariance, n, k, r = self._covariance, self.n, self.k, self.basis.rank
        rows = generator.standard_normal((count, r + min(k, n - r), k))
        if n - r > k:
            grams = wishart.rvs(n - r, np.eye(k), size=count, random_state=generator)
            rows[:, r:] = np.linalg.cholesky(np.reshape(grams, (count, k, k)), upper=True)
        z = covariance.noise.new_tensor(generator.standard_normal((count, 1, covariance.width, k)))
        matrices = covariance.noise.sqrt()[:, None, None] * z.new_tensor(rows).unsqueeze(1)
        matrices[..., :r, :] += covariance.signal(z.expand(-1, len(covariance.noise), -1, -1))
        return matrices

    def _orthonormal(self, value: Array, name: str = "value") -> Tensor:
        self.basis.require_memory("Scoring a subspace")
        return super()._orthonormal(value, name)
