"""The paper's model."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.distributions import PosteriorSubspaceProcess
from gps_torch.inputs import Array, check_count
from gps_torch.linalg.columns import Columns
from gps_torch.linalg.dense import check_dense_size, diagonal, triangular_inverse
from gps_torch.models.base import SubspaceModel
from gps_torch.models.cache import check_correlations, checked_process, remember
from gps_torch.models.predictive import Folds, PredictiveCovariance
from gps_torch.models.scalar import Interpolation, ScalarProcess, underflow
from gps_torch.models.theorem import Conditioned, ExactCovariance, ExactFolds, FoldCovariance

SIZE_LIMIT = 10_000
"""The default limit on k l. A matrix of that order takes 0.8 GB, and a model holds about five."""


class GlobalModel(SubspaceModel):
    """A model that conditions on all its training points at once, in one global basis, by the theorem."""

    def __init__(
        self,
        train_x: Array,
        train_bases: Array,
        covar_module: Kernel | None,
        nugget: float | None,
        learn_nugget: bool,
        size_limit: int,
    ) -> None:
        self.size_limit = check_count(size_limit, "size_limit")
        super().__init__(train_x, train_bases, covar_module, nugget, learn_nugget)

    @property
    def columns(self) -> Columns:
        """The distinct training bases in coordinates, C, and their Gram matrix G."""
        return remember(self._cache, "columns", lambda: Columns.of(self.train_coordinates[self.used]))

    def _predict(self, points: Tensor) -> PredictiveCovariance:
        return self._posterior(points)[0]

    def _posterior(self, points: Tensor) -> tuple[ExactCovariance, Interpolation]:
        matrix, scalar, result = self._interpolate(points)
        solver = remember(
            self._cache, "solver", lambda: Conditioned.factor(self.columns, scalar).solver, matrix
        )
        state = Conditioned(scalar, solver)
        nearest = self.distances(points).argmin(-1) if underflow(result.weights).any() else None
        return ExactCovariance(self.data.basis, state, result.weights, result.noise, nearest), result

    def _folds(self) -> Folds:
        state = Conditioned.factor(self.columns, ScalarProcess.factor(self.train_correlation()))
        covariance = FoldCovariance(
            self.data.basis, state, *state.scalar.leave_one_out(), self._nearest_others()
        )
        return ExactFolds(covariance, self.train_coordinates[self.used])

    def _interpolate(self, points: Tensor) -> tuple[Tensor, ScalarProcess, Interpolation]:
        """K, its cached factorisation made differentiable, and the scalar posterior at the points."""
        train = self.used_points
        matrix = self.train_correlation(train)
        scalar = remember(
            self._cache, "scalar", lambda: checked_process(matrix, self.train_coordinates, self.used), matrix
        ).tracking(matrix)
        cross = self.correlation(train, points)
        check_correlations(cross)
        return matrix, scalar, scalar.interpolate(cross, self._hits(train, points))

    def _nearest_others(self) -> Tensor:
        distances = self.distances(self.used_points)
        diagonal(distances).fill_(torch.inf)
        return distances.argmin(-1)


class SubspaceGP(GlobalModel):
    r"""Gaussian process subspace regression, whose posterior at a target is :math:`\mathrm{MACG}(\Sigma)`.

    With the training bases side by side as :math:`QC`, weights :math:`v = K^{-1} k(\theta)`,
    :math:`D = \mathrm{diag}(v) \otimes I_k` and :math:`B = C^\top C \circ (K^{-1} \otimes 1_{k \times k})`,

    .. math:: \Sigma(\theta) = \varepsilon^2 I + Q C D B^{-1} D C^\top Q^\top .

    Args:
        train_x: The parameter points, shape (l, d) or (l,), or a pandas frame.
        train_bases: Any bases of the subspaces: (l, n, k), or a list of (n, k) matrices. Dask arrays
            and memory-mapped files stay out of core.
        covar_module: Any GPyTorch kernel. It sees the points in their own units, and is normalised to
            a correlation. By default the points are scaled to the unit box, and an RBF kernel starts at
            the paper's rule of thumb.
        nugget: A variance added to the diagonal of K, for noisy subspaces.
        learn_nugget: Whether the nugget is a hyperparameter. It starts at ``nugget``, or at 1e-4.
        size_limit: The largest k l that is accepted.

    Example:
        >>> angles = torch.linspace(0, 1, 5, dtype=torch.float64)
        >>> lines = torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1)
        >>> posterior = SubspaceGP(angles, lines).eval()([0.4])
        >>> x, y = posterior.mean.flatten()
        >>> round(torch.atan(y / x).item(), 2)
        0.4
    """

    def __init__(
        self,
        train_x: Array,
        train_bases: Array,
        covar_module: Kernel | None = None,
        *,
        nugget: float | None = None,
        learn_nugget: bool = False,
        size_limit: int = SIZE_LIMIT,
    ) -> None:
        super().__init__(train_x, train_bases, covar_module, nugget, learn_nugget, size_limit)

    def paths(self, x: Array) -> PosteriorSubspaceProcess:
        """The joint posterior at the points x (m, d), with event shape (m, n, k), in either mode.

        Its draws are as smooth as the kernel and pass through the data, and its marginals are ``model(x)``.
        """
        self.data.basis.require_memory("A path")
        points = self.points(x)
        check_dense_size((len(points),) * 2, "The covariance between the points", "Use a coarser grid.")
        covariance, scalar = self._posterior(points)
        free = scalar.pinned.logical_not()
        errors = self.correlation(points) - scalar.whitened.mT @ scalar.whitened
        errors = errors.diagonal_scatter(scalar.noise) * (free.unsqueeze(-1) & free)
        return PosteriorSubspaceProcess(
            self.global_basis,
            covariance.state.columns.matrix,
            scalar.weights,
            triangular_inverse(covariance.state.precision_tril).mT,
            errors,
            None if self.concentration == 1 else covariance.leading[0],
            self.concentration,
        )
