"""Criteria for choosing hyperparameters. All are GPyTorch marginal log-likelihoods: larger is better.

Each is its score plus the log-density of the hyperparameter priors, divided by the number of distinct
training points. Each is differentiable, costs nothing in n, and ignores the model's concentration.

Example:
    >>> from gps_torch import SubspaceGP
    >>> angles = torch.linspace(0, 2, 6, dtype=torch.float64)
    >>> model = SubspaceGP(angles, torch.stack([angles.cos(), angles.sin()], -1).unsqueeze(-1))
    >>> mll = LeaveOneOutDistance(model)
    >>> loss = -mll(model(*model.train_inputs), model.train_targets)
    >>> loss.backward()
    >>> bool(torch.isclose(loss, mll.errors().square().mean()))
    True
"""

import math
from abc import ABC, abstractmethod

import torch
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gps_torch.distributions import LatentSubspaceProcess
from gps_torch.distributions.process import unit_diagonal
from gps_torch.distributions.sequential import sequential_log_density
from gps_torch.inputs import Array, check_count
from gps_torch.jacobian import laplace_log_jacobian, sampled_log_jacobian
from gps_torch.linalg.dense import block_precision, cholesky, log_det
from gps_torch.models import SubspaceGP, SubspaceModel, WeightedSubspaceGP
from gps_torch.models.scalar import ScalarProcess
from gps_torch.priors import distinct_priors

__all__ = [
    "Criterion",
    "LeaveOneOutDensity",
    "LeaveOneOutDistance",
    "LeaveOneOutReconstruction",
    "MarginalLikelihood",
    "ModifiedMarginalLikelihood",
    "SequentialLikelihood",
]


class Criterion(MarginalLogLikelihood, ABC):
    """The interface of all criteria. To add one, subclass this and write :meth:`score`."""

    model_class: type = SubspaceModel

    def __init__(self, model: SubspaceModel) -> None:
        if not isinstance(model, self.model_class):
            raise ValueError(
                f"{type(self).__name__} needs a {self.model_class.__name__}; got a {type(model).__name__}. "
                "LeaveOneOutDistance and LeaveOneOutDensity take every model."
            )
        super().__init__(None, model)

    @abstractmethod
    def score(self) -> Tensor:
        """The criterion summed over the training points, without the priors."""

    def forward(self, output: LatentSubspaceProcess | None = None, target: Array | None = None) -> Tensor:
        """The criterion per point, with the priors.

        Args:
            output: ``model(*model.train_inputs)`` in train mode, as GPyTorch's loops pass it.
            target: ``model.train_targets``. Both may be left out: the model holds the data, and they
                are only checked against it.
        """
        if output is not None:
            self._check_output(output)
        if target is not None:
            self.model.data.check_same(target, "target")
        total = self.score()
        for _, prior, subject in distinct_priors(self.model):
            total = total + prior.log_prob(subject()).sum()
        return total / len(self.model.used)

    def _check_output(self, output: object) -> None:
        if not isinstance(output, LatentSubspaceProcess):
            raise ValueError(
                "A criterion takes the model's prior, which it returns in train mode; "
                f"got a {type(output).__name__}. Call model.train() first."
            )
        train = self.model.train_inputs[0]
        points = getattr(output, "points", train)
        if output.event_shape[0] != len(train) or not (points is train or torch.equal(points, train)):
            raise ValueError(
                "A criterion scores the model's own training data: pass model(*model.train_inputs). "
                "To train on other data, call model.set_train_data first."
            )


class LeaveOneOut(Criterion):
    """A criterion that scores each training subspace against its prediction from the others."""

    @abstractmethod
    def terms(self) -> Tensor:
        """Each fold's score, shape (l,). A local model gives those of its sample of folds."""

    def score(self) -> Tensor:
        """The sum of the :meth:`terms` over all distinct training points."""
        return self.terms().mean() * len(self.model.used)


class LeaveOneOutDistance(LeaveOneOut):
    """Minus the sum of squared distances from each subspace to its prediction from the others.

    This is the paper's LOOCV error and its recommendation, and the default of ``fit``. It jumps where the
    k-th and the next eigenvalue of a fold cross.
    """

    def terms(self) -> Tensor:
        """Minus the squared distances, in squared radians."""
        return -self.model.leave_one_out().angles().square().sum(-1)

    def errors(self) -> Tensor:
        """Each distinct point's distance from its prediction, in radians, shape (l,)."""
        return torch.linalg.vector_norm(self.model.leave_one_out().angles(), dim=-1)


class LeaveOneOutDensity(LeaveOneOut):
    """The paper's log LOO predictive density."""

    def terms(self) -> Tensor:
        """Each subspace's log-density under its prediction from the others."""
        return self.model.leave_one_out().log_density()


class LeaveOneOutReconstruction(LeaveOneOut):
    """Minus the sum of the logarithms of how much of each weighted basis its prediction misses.

    It is the default of ``fit`` for a ``WeightedSubspaceGP``. The errors span orders of magnitude, and
    without the logarithm the few folds that extrapolate would decide alone.
    """

    model_class = WeightedSubspaceGP

    def terms(self) -> Tensor:
        """Minus the logarithms of the :meth:`errors`, which count down to 1e-12."""
        return -(self.errors() + 1e-12).log()

    def errors(self) -> Tensor:
        """The relative error of projecting X_i diag(s_i) onto its prediction, shape (l,)."""
        folds = self.model.leave_one_out()
        weighted, mean = folds.held_out * self.model.mode_weights.unsqueeze(-2), folds.covariance.leading[0]
        return torch.linalg.matrix_norm(weighted - mean @ (mean.mT @ weighted))


class _Likelihood(Criterion):
    """A criterion that is a joint density of the data under the paper's prior."""

    model_class = SubspaceGP

    def _correlation(self) -> Tensor:
        return unit_diagonal(self.model.train_correlation())

    def _factors(self) -> tuple[Tensor, Tensor]:
        """log det K, and B."""
        scalar = ScalarProcess.factor(self._correlation())
        return log_det(scalar.tril), block_precision(self.model.columns.gram, scalar.inverse)


class ModifiedMarginalLikelihood(_Likelihood):
    """The paper's marginal likelihood. It grows without bound with the length-scale, as the paper shows."""

    def score(self) -> Tensor:
        """-((n - k) k l / 2) log(2 pi) - (k / 2) (n log det K + log det B)."""
        n, k = self.model.n, self.model.k
        log_det_correlation, precision = self._factors()
        constant = (n - k) * len(precision) * math.log(2 * math.pi)
        return -(constant + k * (n * log_det_correlation + log_det(cholesky(precision)))) / 2


class SequentialLikelihood(_Likelihood):
    """The log-density of the data under the paper's joint law. It depends on the order of the points."""

    def score(self) -> Tensor:
        """``SequentialSubspaceProcess(K, n, k).log_prob`` of the training bases."""
        return sequential_log_density(
            self.model.columns.gram, self._correlation(), self.model.n, self.model.k
        )


class MarginalLikelihood(_Likelihood):
    r"""The log-density of the data under ``LatentSubspaceProcess``.

    It keeps the Jacobian of the map from a matrix to its span, which the paper's formula drops:

    .. math::
        p = \det(K)^{-nk/2} J(B) / J(I), \qquad
        J(B) = \int \prod_i |\det A_i|^{n-k} \exp(-\mathrm{tr}(A^\top B A) / 2) \, dA .

    Args:
        model: A ``SubspaceGP``.
        draws: By default J is taken to leading order in n - k, by Laplace's method. That ranks
            hyperparameters well, but is no normalised density. With ``draws``, the exact J is estimated
            from that many fixed draws. This serves for tiny n - k and l only, and raises a
            ``ValueError`` where a few draws carry all the weight.
    """

    def __init__(self, model: SubspaceModel, *, draws: int | None = None) -> None:
        super().__init__(model)
        self.draws = None if draws is None else check_count(draws, "draws", 100)

    def score(self) -> Tensor:
        """log p."""
        n, k = self.model.n, self.model.k
        log_det_correlation, precision = self._factors()
        if self.draws is None:
            log_jacobian = laplace_log_jacobian(precision, n, k)
        else:
            log_jacobian = sampled_log_jacobian(precision, n, k, self.draws)
        return log_jacobian - n * k / 2 * log_det_correlation
