"""The paper's model."""

from typing import ClassVar

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.distributions import PosteriorSubspaceProcess
from gps_torch.inputs import Array, check_count, check_dense_size
from gps_torch.linalg.autograd import transformed
from gps_torch.linalg.dense import diagonal, triangular_inverse
from gps_torch.models.core.kriging import Interpolation, underflow
from gps_torch.models.core.subspace import SIZE_LIMIT, SubspaceModel
from gps_torch.models.macg.covariance import Folds
from gps_torch.models.macg.exact_covariance import Conditioned, ExactCovariance, ExactFolds, FoldCovariance
from gps_torch.models.macg.frozen import FrozenSubspace
from gps_torch.models.macg.likelihood import log_marginal_likelihood
from gps_torch.models.macg.posterior import SubspacePosterior
from gps_torch.solver.columns import Columns


class GlobalModel(SubspaceModel):
    """A model that conditions on all its training points at once, in one global basis, by the theorem."""

    options: ClassVar[tuple[str, ...]] = ("size_limit",)

    @property
    def columns(self) -> Columns:
        """The distinct training bases in coordinates, C, and their Gram matrix G."""
        return self.remember("columns", lambda: Columns.of(self.train_coordinates[self.used]))

    def posterior(self, points: Tensor) -> SubspacePosterior:
        return SubspacePosterior(self._covariance(points.flatten(0, -2))[0], self.concentration, points)

    def frozen(self, level: float | None) -> FrozenSubspace:
        return FrozenSubspace(self, level)

    def _covariance(self, points: Tensor) -> tuple[ExactCovariance, Interpolation]:
        kriging = self.cached_kriging()
        result = self.interpolate(points, kriging)
        solver = self.remember(
            "solver", lambda: Conditioned.factor(self.columns, kriging).solver, kriging.tril
        )
        far = transformed(result.weights) or underflow(result.weights).any()
        nearest = self.distances(points).argmin(-1) if far else None
        state = Conditioned(kriging, solver)
        return ExactCovariance(self.data.basis, state, result.weights, result.noise, nearest), result

    def make_folds(self) -> Folds:
        state, distances = Conditioned.factor(self.columns, self.kriging()), self.distances(self.used_points)
        diagonal(distances).fill_(torch.inf)
        covariance = FoldCovariance(
            self.data.basis, state, *state.scalar.leave_one_out(), distances.argmin(-1)
        )
        return ExactFolds(covariance, self.train_coordinates[self.used])


class SubspaceGP(GlobalModel):
    r"""Gaussian process subspace regression, whose predictive distribution is :math:`\mathrm{MACG}(\Sigma)`.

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
        self.size_limit = check_count(size_limit, "size_limit")
        super().__init__(train_x, train_bases, covar_module, nugget, learn_nugget)

    @property
    def gram(self) -> Tensor:
        """G, the Gram matrix (kl, kl) of the distinct training bases, for the paper's likelihoods."""
        return self.columns.gram

    def log_marginal_likelihood(self, draws: int | None = None) -> Tensor:
        """The score of :class:`~gps_torch.criteria.MarginalLikelihood`."""
        return log_marginal_likelihood(self.gram, self.train_correlation(), self.n, self.k, draws)

    def paths(self, x: Array) -> PosteriorSubspaceProcess:
        """The joint posterior at the points x (m, d), with event shape (m, n, k), in either mode.

        Its draws are as smooth as the kernel and pass through the data, and its marginals are ``model(x)``.
        """
        self.data.basis.require_memory("A path")
        points = self.test_points(x)
        check_dense_size((len(points),) * 2, "The covariance between the points", "Use a coarser grid.")
        with self.lock:
            covariance, scalar = self._covariance(points)
            prior, kappa = self.correlation(points), self.concentration
        free, errors = scalar.pinned.logical_not(), prior - scalar.whitened.mT @ scalar.whitened
        errors = errors.diagonal_scatter(scalar.noise) * (free.unsqueeze(-1) & free)
        return PosteriorSubspaceProcess(
            self.global_basis,
            covariance.state.columns.matrix,
            scalar.weights,
            triangular_inverse(covariance.state.precision_tril).mT,
            errors,
            None if kappa == 1 else covariance.leading[0],
            kappa,
        )
