"""The model that also uses POD singular values. It is this project's extension of the paper."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gps_torch.distributions import MACG
from gps_torch.inputs import Array, as_constant, as_tensor, check_count, match_runs
from gps_torch.kernels.search_plan import Candidate, Plan
from gps_torch.models.core.base import Model
from gps_torch.models.macg.covariance import Folds
from gps_torch.models.macg.exact import SIZE_LIMIT, GlobalModel
from gps_torch.models.macg.frozen import FrozenSubspace
from gps_torch.models.macg.posterior import SubspacePosterior
from gps_torch.models.macg.weighted_covariance import MomentCovariance, WeightedBases, mode_weights

METHODS = ("plain", "moment")


class WeightedSubspaceGP(GlobalModel):
    """Subspace regression for POD bases, in which a mode counts as much as its singular value.

    The paper's model weighs all k modes alike, so modes at the level of noise spoil the strong ones.
    This model aims at the subspace that best represents the snapshots, which may differ widely from
    the local POD subspace in its weak modes. ``fit`` chooses between two methods by leave-one-out
    reconstruction: ``"moment"``, the predictive second moment of the weighted bases, and ``"plain"``,
    the paper's posterior, which is better where k is small and every mode is smooth. It has no
    paths and no likelihood criteria.

    Args:
        train_x: The parameter points, shape (l, d) or (l,), or a pandas frame.
        train_bases: The POD modes: (l, n, k), or a list of (n, k) matrices. Columns that are not
            orthonormal are made so from left to right.
        singular_values: One for each mode, shape (l, k). Only their ratios within a point matter.
        covar_module: As for :class:`SubspaceGP`, as are ``nugget``, ``learn_nugget`` and ``size_limit``.
        method: A method to keep to. By default it is ``"moment"`` until ``fit`` has chosen.

    Example:
        >>> x = torch.linspace(0, 1, 6, dtype=torch.float64)
        >>> modes = torch.stack([torch.linspace(1, 2, 50) ** (x[:, None] + j) for j in range(3)], -1)
        >>> model = WeightedSubspaceGP(x, modes, [[1.0, 1e-2, 1e-4]] * 6).eval()
        >>> model([0.3, 0.5]).mean.shape
        torch.Size([2, 50, 3])
    """

    default_criterion, options = "LeaveOneOutReconstruction", ("size_limit", "method")

    def __init__(
        self,
        train_x: Array,
        train_bases: Array,
        singular_values: Array,
        covar_module: Kernel | None = None,
        *,
        method: str | None = None,
        nugget: float | None = None,
        learn_nugget: bool = False,
        size_limit: int = SIZE_LIMIT,
    ) -> None:
        self.method = "moment" if method is None else method
        self.methods = METHODS if method is None else (method,)
        self.size_limit = check_count(size_limit, "size_limit")
        super().__init__(train_x, train_bases, covar_module, nugget, learn_nugget)
        self._singular_values = _checked(singular_values, train_x, len(self.train_coordinates), self.k)

    @property
    def method(self) -> str:
        """The method in use: ``"moment"`` or ``"plain"``."""
        return self._method

    @method.setter
    def method(self, value: str) -> None:
        if value not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, or None for fit to choose; got {value!r}.")
        self._method = value

    @property
    def singular_values(self) -> Tensor:
        """A copy of those of the training bases, shape (l, k)."""
        self._singular_values = self._singular_values.to(self.device)
        return self._singular_values.clone()

    @property
    def mode_weights(self) -> Tensor:
        """The singular values at the distinct training points, with each row scaled to length one."""
        return mode_weights(self.singular_values[self.used])

    def reconstruction_errors(self) -> Tensor:
        """The relative error of projecting X_i diag(s_i) onto its prediction from the others, shape (l,)."""
        folds = self.leave_one_out()
        weighted, mean = folds.held_out * self.mode_weights.unsqueeze(-2), folds.covariance.leading[0]
        return torch.linalg.matrix_norm(weighted - mean @ (mean.mT @ weighted))

    def set_train_data(
        self,
        inputs: Array | None = None,
        targets: Array | None = None,
        strict: bool = False,
        *,
        singular_values: Array | None = None,
    ) -> None:
        """As :meth:`SubspaceModel.set_train_data`. New bases must come with their singular values."""
        points, data = self._replacement(inputs, targets, strict)
        values = self.singular_values
        if targets is not None or singular_values is not None:
            values = _checked(
                singular_values, self.run_labels if inputs is None else inputs, len(points), data.k
            )
        with self.lock:
            super().set_train_data(inputs, data)
            self._singular_values = values

    def get_fantasy_model(self, inputs: Array, targets: Array, singular_values: Array | None = None) -> Self:
        """As :meth:`SubspaceModel.get_fantasy_model`. The new bases must come with their singular values."""
        added = _checked(singular_values, inputs, len(self.points(inputs, "inputs")), self.k)
        fantasy = super().get_fantasy_model(inputs, targets)
        fantasy._singular_values = torch.cat([self.singular_values, added.to(self.device)])
        return fantasy

    def get_extra_state(self) -> Tensor:
        """The concentration and the method, for ``state_dict``."""
        return super().get_extra_state().new_tensor([self.concentration, METHODS.index(self.method)])

    def set_extra_state(self, state: Tensor) -> None:
        """Restore the concentration and the method."""
        self.concentration, self.method = float(state[0]), METHODS[int(state[1])]

    def predictive_uncertainty(self, points: Tensor) -> Tensor:
        return MACG.radius(self.posterior(points), 0.5, draws=64)  # It only ranks, so it needs no caveat.

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header, arrays = super().stored()
        return header | {"methods": self.methods}, arrays | {"singular_values": self.singular_values}

    @classmethod
    def restore(cls, header: Mapping[str, Any], arrays: Mapping[str, Any], **arguments: Any) -> Self:
        model = super().restore(header, arrays, singular_values=arrays["singular_values"], **arguments)
        return model.commit({"methods": tuple(header["methods"])})

    def plans(self) -> Sequence[Plan]:
        plans = super().plans()
        return [replace(plan, settings={"method": name}) for name in self.methods for plan in plans]

    def choose(self, candidates: Sequence[Candidate]) -> Candidate:
        """The first method, unless the last wins by more than a standard error.

        A fold spans a wider gap than a test point does, which favours the more cautious second moment.
        """
        names = self.methods[0], self.methods[-1]
        first, last = (
            Model.choose(self, [c for c in candidates if c.model.method == name]) for name in names
        )
        gains = last.terms() - first.terms()
        standard_error = gains.std() / len(gains) ** 0.5 if len(gains) > 1 else 0
        return last if first.loss - last.loss > standard_error else first

    def _weighted_bases(self) -> WeightedBases:
        return self.remember(
            "weighted", lambda: WeightedBases.of(self.train_coordinates[self.used], self.mode_weights)
        )

    def posterior(self, points: Tensor) -> SubspacePosterior:
        if self.method == "plain":
            return super().posterior(points)
        kriging, data = self.cached_kriging(), self._weighted_bases()
        covariance = MomentCovariance.at_test_points(
            self.data.basis, data, kriging, self.interpolate(points.flatten(0, -2), kriging)
        )
        return SubspacePosterior(covariance, self.concentration, points)

    def frozen(self, level: float | None) -> FrozenSubspace:
        if self.method == "plain":
            return super().frozen(level)
        raise NotImplementedError(
            'A WeightedSubspaceGP with method="moment" cannot be frozen: each point takes an SVD of its own, '
            'so there is little to gain. Use method="plain", or LatentSubspaceGP.'
        )

    def make_folds(self) -> Folds:
        if self.method == "plain":
            return super().make_folds()
        covariance = MomentCovariance.of_folds(self.data.basis, self._weighted_bases(), self.kriging())
        return Folds(covariance, self.train_coordinates[self.used])


def _checked(singular_values: Array | None, x: object, l: int, k: int) -> Tensor:
    if singular_values is None or isinstance(singular_values, Kernel):
        raise ValueError(
            "A WeightedSubspaceGP needs the singular_values (l, k) of its bases, right after them."
        )
    matched = match_runs(singular_values, x, "singular_values", l)
    values = as_constant(as_tensor(matched, "singular_values"), "singular_values").clone()
    if values.dim() == 1 and 1 in (l, k) and len(values) == l * k:
        values = values.reshape(l, k)
    if values.shape != (l, k):
        raise ValueError(
            f"singular_values must have shape (l, k) = {(l, k)}, one row a basis and one value a mode; "
            f"got {tuple(values.shape)}. Keep only the first k of each SVD."
        )
    for wrong, what in (((values < 0).any(-1), "has a negative entry"), ((values == 0).all(-1), "is zero")):
        if wrong.any():
            raise ValueError(
                f"singular_values[{int(wrong.nonzero()[0])}] {what}. Pass the singular values of the "
                "snapshots themselves, and leave out a point whose snapshots are all zero."
            )
    return values
