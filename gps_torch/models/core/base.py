"""What a model offers. ``fit``, ``calibrate``, the criteria and all other tools ask for nothing else."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor

from gps_torch.inputs import Array, UnitBox, column_names
from gps_torch.kernels.search_plan import Candidate, Plan
from gps_torch.linalg.autograd import plain, transformed
from gps_torch.models.aliases import Aliased
from gps_torch.models.calibration.design import Unexplored
from gps_torch.models.calibration.folds import Family, by_level, without
from gps_torch.models.core.correlation import adapt_kernel
from gps_torch.models.core.host import copy_to_host, suits_host
from gps_torch.models.core.kriging import Kriging
from gps_torch.models.core.repeats import SAME_DATA, first_disagreement, first_occurrences, without_twins
from gps_torch.models.core.scalar_gp import ScalarGP
from gps_torch.models.core.working_copy import Trial
from gps_torch.models.mixture import PosteriorMixture


class Folds(Protocol):
    """Training data, each beside its prediction from the others. ``log_density()`` is optional."""

    def errors(self) -> Tensor:
        """How far each lies from its prediction, shape (folds,)."""


class Model(ScalarGP, Aliased, ABC):
    """The scalar process, with data at its points. A subclass passes them to :meth:`store_data`.

    A call returns the :meth:`prior` in train mode, and the :meth:`posterior` in eval mode.

    Attributes:
        data: Never changed, so that copies share it. It has ``coordinates`` (l, ...) in a global
            ``basis``, ``gap(i, j)`` between two points' data, ``check_same(data, name)``, ``to(device)``.
        scratch: On a search's private copy alone, where an inner iteration may keep its next start.
        default_criterion: The name, in :mod:`gps_torch.criteria`, of the one that ``fit`` uses.
        counts_copies: Whether, given a nugget, a point that repeats another and its data counts again.
    """

    data: Any
    scratch: dict[str, Any] | None = None
    default_criterion: ClassVar[str] = "LeaveOneOutDistance"
    counts_copies: ClassVar[bool] = True
    _aliases = (("doubt", "predictive_uncertainty"), ("hold", "store_data"))

    @abstractmethod
    def prior(self, points: Tensor) -> Any:
        """What a training loop passes to a criterion. It keeps the checked points as ``points``."""

    @abstractmethod
    def posterior(self, points: Tensor) -> Any:
        """The prediction at checked points (..., m, d). Later changes of the model must not reach it."""

    @abstractmethod
    def make_folds(self) -> Any:
        """The :class:`Folds` of two or more distinct points."""

    @abstractmethod
    def calibration(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """The attributes for ``calibrate`` to set. ``refit`` fits a :meth:`trial` from where it stands."""

    def stored(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """What a file keeps besides the scalar process: header entries, and arrays. ``restore`` undoes it."""
        raise NotImplementedError(f"A {type(self).__name__} cannot be saved; use its state_dict or pickle.")

    @torch.inference_mode(False)
    @torch.no_grad()
    def freeze(self, *, level: float | None = None, **options: Any) -> Any:
        """The model as it is now, as a plain ``torch.nn.Module`` from points (m, d) to the mean.

        A model of subspaces gives ``mean_coordinates`` (m, r, k), and has ``frozen.radius(x, level)``. A
        ``SnapshotGP`` gives the fields, and has ``frozen.error(x, level)``. The module is differentiable in
        the points, moves with ``.to``, stays in float64, and can be saved by ``torch.export``.

        Args:
            level: If it is given, a call returns a pair: the mean, and that radius or error at this level.
            options: For a ``SnapshotGP``, ``rows`` and ``times`` choose cells or sensors, as for ``observe``,
                and ``variable`` one named variable. Without that, named variables come as a dict.
        """
        with self.lock:
            return self.frozen(level, **options).eval()

    def frozen(self, level: float | None) -> torch.nn.Module:
        """What :meth:`freeze` returns. A model that can be frozen overrides this."""
        raise NotImplementedError(
            f"A {type(self).__name__} cannot be frozen, since it does not define frozen(level). "
            "LatentSubspaceGP, SnapshotGP and SubspaceGP can be."
        )

    def predictive_uncertainty(self, points: Tensor) -> Tensor:
        """The median error that is expected at checked points, shape (m,), for ``select_next``."""
        return self.posterior(points).radius(0.5, draws=64)

    def average(self, posteriors: Sequence[Any]) -> Any:
        """The equal mixture of some of its predictions, for ``bayes``."""
        return PosteriorMixture(posteriors)

    def plans(self) -> Sequence[Plan]:
        """The searches that ``fit`` makes. A kernel may offer its own."""
        return self.covar_module.plans() if hasattr(self.covar_module, "plans") else [Plan()]

    def choose(self, candidates: Sequence[Candidate]) -> Candidate:
        """The one to keep, of what the :meth:`plans` found."""
        return min(candidates, key=lambda candidate: candidate.loss)

    def refinement(self, refit: Callable[..., Self]) -> Mapping[str, object]:
        """More attributes for ``fit`` to set, once this private copy has the chosen hyperparameters."""
        return {}

    def rescaled(self) -> dict[str, Tensor]:
        """The buffers that change if the box and the warp follow the present points, as ``fit`` has them do.

        They give the kernel's hyperparameters their meaning, so they stay if one of those is frozen.
        """
        if not all(parameter.requires_grad for parameter in self.covar_module.parameters()):
            return {}
        trial, points = self.trial(), self.train_inputs[0].detach()
        box, before = UnitBox.around(points), dict(self.named_buffers())
        trial.box_origin, trial.box_width = box.origin, box.width
        seen = box(points) if self.scales_inputs else points
        adapt_kernel(trial.covar_module, seen, self.parameter_names, keep=False)
        changed = ((name, new) for name, new in trial.named_buffers() if new is not before.get(name, new))
        return {name: new for name, new in changed if not torch.equal(new, before[name])}

    def __call__(self, x: Array) -> Any:
        return self.forward(x)  # GPyTorch's own would refuse a prediction that is no Distribution.

    def forward(self, x: Array) -> Any:
        """The prior or the posterior at the points x (m, d). A vector is m points if d = 1."""
        return self.prior(self.points(x)) if self.training else self.predict(x)

    def predict(self, x: Array) -> Any:
        """The posterior at the points x (m, d) or (..., m, d), in either mode."""
        with self.lock:
            return self.posterior(self.test_points(x, batch=True))

    def test_points(self, x: Array, *, batch: bool = False) -> Tensor:
        """Checked points to predict at. It warns of any that leave the directions that the design spans."""
        points, unexplored = self.points(x, batch=batch), self.unexplored
        if unexplored is not None:
            departed = plain(unexplored.departures(points.detach())).reshape(-1, len(unexplored.margins))
            if departed.any():
                warnings.warn(unexplored.complaint(departed.any(0), self.parameter_names), stacklevel=5)
        return points

    @property
    def unexplored(self) -> Unexplored | None:
        """The directions in which the training points do not extend, if there are any."""
        return self.remember("unexplored", lambda: Unexplored.of(self.used_points))

    @property
    def level_folds(self) -> list[Family]:
        """On a factorial design, the folds that each hold out one level of one parameter."""
        return self.remember("level folds", lambda: by_level(self.used_points))

    def fold(self, held: Tensor) -> Self:
        """A private copy without the training points at these positions in ``used``."""
        return self.trial(without(self.used, held))

    def leave_one_out(self) -> Any:
        """The data of each distinct training point beside its uncalibrated prediction from the others."""
        self.check_folds()
        with self.lock:
            return self.make_folds()

    def check_folds(self) -> None:
        """Refuse to leave out the only point."""
        if len(self.used) < 2:
            raise ValueError("Leaving one out needs at least 2 distinct training points; this model has 1.")

    def store_data(self, points: Tensor, data: Any, rescale: bool = True) -> None:
        """Store checked points and their data, on the data's device. If they clash, nothing changes."""
        points = points.to(data.coordinates.device)
        pairs = torch.stack(
            [first_occurrences(points.detach()), torch.arange(len(points), device=points.device)], -1
        )
        repeats = pairs[pairs[:, 0] != pairs[:, 1]]
        if self.raw_nugget is None and (clash := first_disagreement(repeats, data.gap, SAME_DATA)):
            raise ValueError(
                f"Training points {clash[0]} and {clash[1]} are the same, but their data differ by "
                f"{clash[2]:.3g}. If that is noise, give the model a nugget (nugget=1e-3, or "
                "learn_nugget=True); otherwise drop one of the two."
            )
        with self.lock:
            self.data = data
            self.to(points.device)._store_points(points, rescale)
            if not self.counts_copies:
                copies = {j for i, j in repeats.tolist() if data.gap(i, j) <= SAME_DATA}
                self.used = self.used.new_tensor([j for j in self.used.tolist() if j not in copies])

    def replace_data(self, points: Tensor, data: Any, inputs: Array | None) -> None:
        """:meth:`store_data`, for ``set_train_data``. The box and the names follow any new ``inputs``."""
        with self.lock:
            points = points if inputs is None else self._own_points(inputs, points, "inputs")
            self.store_data(points, data, rescale=inputs is not None)
            if inputs is not None:
                self.parameter_names = self.parameter_names or column_names(inputs, points.shape[1])
                adapt_kernel(self.covar_module, points.detach(), self.parameter_names, keep=False)

    def trial(self, used: Tensor | None = None) -> Self:
        """A private copy that shares the data, and conditions on the ``used`` points if they are given."""
        return Trial(self).module.keep(self.used if used is None else used)

    def on_host(self, keep_graph: bool = False) -> Self:
        """The model to run a search on: itself, or a small private copy if it is on a GPU that would idle."""
        return copy_to_host(self, keep_graph) if suits_host(self) else self

    def keep(self, used: Tensor) -> Self:
        """Make a private copy condition on these training points alone."""
        if not torch.equal(used, self.used):
            self.used, self._cache = used, {}
        return self

    def without_twins(self) -> Tensor:
        """``used``, without the near-duplicate points that make cross-validation too optimistic."""
        return without_twins(self.unit_points(self.train_inputs[0]), self.data.gap, self.used)

    @torch.no_grad()
    def commit(self, values: Mapping[str, Any]) -> Self:
        """Set raw parameters and attributes, by name. Other threads see all of them, or none."""
        parameters = dict(self.named_parameters())
        with self.lock:
            for name, value in values.items():
                owner, _, attribute = name.rpartition(".")
                if name in parameters:
                    parameters[name].copy_(value)
                else:
                    value = value.to(self.device) if isinstance(value, Tensor) else value
                    setattr(self.get_submodule(owner), attribute, value)
        return self

    def _checked_kriging(self, matrix: Tensor) -> Kriging:
        kriging = super()._checked_kriging(matrix)
        if transformed(matrix):
            return kriging
        twins = self.used[(matrix.triu(1) > 1 - 1e-14).nonzero()[:200]]
        if kriging.jitter > 0 and (clash := first_disagreement(twins, self.data.gap, 1e-3)):
            warnings.warn(
                f"The kernel cannot tell training points {clash[0]} and {clash[1]} apart, but their "
                f"data differ by {clash[2]:.3g}. Use a nugget, or a shorter length-scale.",
                stacklevel=2,
            )
        return kriging

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self.data = self.data.to(super()._apply(fn, recurse).device)
        return self
