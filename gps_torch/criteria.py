"""Criteria for choosing hyperparameters. All are GPyTorch marginal log-likelihoods: larger is better.

Each is its score divided by the number of distinct training points. If there are priors, their log-density is
added to the score in nats. Each is differentiable, costs nothing in n, and ignores the calibration.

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

import copy
import math
from abc import ABC, abstractmethod
from typing import Protocol, Self, runtime_checkable

import torch
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from gps_torch.distributions import LatentSubspaceProcess
from gps_torch.distributions.process import unit_diagonal
from gps_torch.distributions.sequential import sequential_log_density
from gps_torch.inputs import MOST_DRAWS, Array, check_count
from gps_torch.linalg.autograd import transformed
from gps_torch.linalg.dense import block_precision, cholesky, log_det
from gps_torch.models import Model
from gps_torch.models.core.host import is_known
from gps_torch.models.core.kriging import Kriging
from gps_torch.models.core.working_copy import Trial

__all__ = [
    "Criterion",
    "LeaveOneOutDensity",
    "LeaveOneOutDistance",
    "LeaveOneOutReconstruction",
    "MarginalLikelihood",
    "ModifiedMarginalLikelihood",
    "SequentialLikelihood",
]

SMALLEST_ERROR = 1e-12
"""Logarithms of errors count down to this. Below it lies rounding."""


@runtime_checkable
class _Reconstructing(Protocol):
    def reconstruction_errors(self) -> Tensor: ...


@runtime_checkable
class _Gram(Protocol):
    gram: Tensor


@runtime_checkable
class _Marginal(Protocol):
    def log_marginal_likelihood(self) -> Tensor: ...


class Criterion(MarginalLogLikelihood, ABC):
    """The interface of all criteria. To add one, subclass this and write :meth:`score`."""

    model_class: type = Model
    _example = ""
    known_priors: list | None = None  # A search sets them on its private copy, where they cannot change.

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model) or not isinstance(model, self.model_class):
            raise ValueError(
                f"{type(self).__name__} needs a {self._example or self.model_class.__name__}, or the like; "
                f"got a {type(model).__name__}. LeaveOneOutDistance takes every model."
            )
        super().__init__(None, model)

    def trial(self) -> Trial[Self]:
        """A private copy to try values on. If a user's closure still reads this model, it is redirected."""
        code = [type(self), *(subject.func for _, _, subject in self.model.distinct_priors())]
        if all(getattr(part, "__module__", "").startswith(("gpytorch.", "gps_torch.")) for part in code):
            return Trial(self)
        with torch.inference_mode(False), torch.enable_grad():
            probe = Trial(self).module.requires_grad_(False)
            priors = (subject() for _, _, subject in probe.model.distinct_priors())
            return Trial(self, any(value.requires_grad for value in (probe.score(), *priors)))

    def on_host(self, keep_graph: bool = False) -> Self:
        """The same criterion of ``model.on_host()``. A user's own may refer to the model, so it stays."""
        if not is_known([type(self)]) or (model := self.model.on_host(keep_graph)) is self.model:
            return self
        other = copy.copy(self)
        other._modules, other.known_priors = self._modules | {"model": model}, None
        return other

    @abstractmethod
    def score(self) -> Tensor:
        """The criterion summed over the training points, without the priors."""

    def log_likelihood(self) -> Tensor:
        """The score in nats, which is what priors are added to."""
        return self.score()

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
        with self.model.lock:
            own = self if transformed(self.model.box_width) else self.on_host(keep_graph=True)
            found = own.known_priors or own.model.distinct_priors()
            priors = [prior.log_prob(subject()).sum() for _, prior, subject in found]
            total = own.log_likelihood() + sum(priors) if priors else own.score()
            return (total / len(own.model.used)).to(self.model.device)

    def _check_output(self, output: object) -> None:
        if not (isinstance(output, LatentSubspaceProcess) or hasattr(output, "points")):
            raise ValueError(
                "A criterion takes the model's prior, which it returns in train mode; "
                f"got a {type(output).__name__}. Call model.train() first."
            )
        train = self.model.train_inputs[0]
        points = getattr(output, "points", train)
        count = output.event_shape[0] if isinstance(output, LatentSubspaceProcess) else len(points)
        if count != len(train) or not (points is train or torch.equal(points, train)):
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
        return -self.errors().square()

    def log_likelihood(self) -> Tensor:
        """-(l / 2) log(mean squared distance): that of Gaussian errors, whose variance is fitted too.

        It has the same best point as the score. Squared radians may be 1e-8, which any prior would drown.
        """
        l = len(self.model.used)
        return -l / 2 * (SMALLEST_ERROR**2 - self.score() / l).log()

    def errors(self) -> Tensor:
        """Each distinct point's distance from its prediction, in radians, shape (l,)."""
        return self.model.leave_one_out().errors()


class LeaveOneOutDensity(LeaveOneOut):
    """The paper's log LOO predictive density."""

    def terms(self) -> Tensor:
        """Each subspace's log-density under its prediction from the others."""
        folds = self.model.leave_one_out()
        if not hasattr(folds, "log_density"):
            raise ValueError(
                f"The folds of a {type(self.model).__name__} have no density. Use LeaveOneOutDistance, or "
                "MarginalLikelihood."
            )
        return folds.log_density()


class LeaveOneOutReconstruction(LeaveOneOut):
    """Minus the sum of the logarithms of how much of each weighted basis its prediction misses.

    It is the default of ``fit`` for a ``WeightedSubspaceGP``. The errors span orders of magnitude, and
    without the logarithm the few folds that extrapolate would decide alone.
    """

    model_class, _example = _Reconstructing, "WeightedSubspaceGP"

    def terms(self) -> Tensor:
        """Minus the logarithms of the :meth:`errors`, which count down to 1e-12."""
        return -(self.errors() + SMALLEST_ERROR).log()

    def errors(self) -> Tensor:
        """The relative error of projecting X_i diag(s_i), or snapshots, onto the prediction, shape (l,)."""
        return self.model.reconstruction_errors()


class ModifiedMarginalLikelihood(Criterion):
    """The paper's marginal likelihood. It grows without bound with the length-scale, as the paper shows."""

    model_class, _example = _Gram, "SubspaceGP"

    def score(self) -> Tensor:
        """-((n - k) k l / 2) log(2 pi) - (k / 2) (n log det K + log det B)."""
        n, k = self.model.n, self.model.k
        kriging = Kriging.factor(unit_diagonal(self.model.train_correlation()))
        precision = block_precision(self.model.gram, kriging.inverse)
        constant = (n - k) * len(precision) * math.log(2 * math.pi)
        return -(constant + k * (n * log_det(kriging.tril) + log_det(cholesky(precision)))) / 2


class SequentialLikelihood(Criterion):
    """The paper's joint log-density of the data. It depends on the order of the points."""

    model_class, _example = _Gram, "SubspaceGP"

    def score(self) -> Tensor:
        """``SequentialSubspaceProcess(K, n, k).log_prob`` of the training bases."""
        correlation = unit_diagonal(self.model.train_correlation())
        return sequential_log_density(self.model.gram, correlation, self.model.n, self.model.k)


class MarginalLikelihood(Criterion):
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

    model_class, _example = _Marginal, "SubspaceGP"

    def __init__(self, model: Model, *, draws: int | None = None) -> None:
        super().__init__(model)
        self.draws = None if draws is None else check_count(draws, "draws", 100, MOST_DRAWS)

    def score(self) -> Tensor:
        """log p."""
        return self.model.log_marginal_likelihood(*([] if self.draws is None else [self.draws]))
