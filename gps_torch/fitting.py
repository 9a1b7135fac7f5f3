"""Choosing hyperparameters."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Self, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor
from tqdm import tqdm

from gps_torch.criteria import Criterion, LeaveOneOut, LeaveOneOutDistance, LeaveOneOutReconstruction
from gps_torch.hyperparameters import Bounds, Hyperparameter, trainable
from gps_torch.models import SubspaceModel, WeightedSubspaceGP
from gps_torch.priors import call_with

Model = TypeVar("Model", bound=SubspaceModel)


class BoundWarning(UserWarning):
    """A fitted hyperparameter lies on one of its bounds."""


def fit(
    model: Model,
    criterion: Callable[[Model], Criterion] | Criterion | None = None,
    *,
    bounds: Bounds | None = None,
    progress: bool | None = None,
) -> Model:
    """Choose the hyperparameters, and return the model in eval mode.

    It scans the length-scales and the nugget, since the criteria can jump, and then follows the exact
    gradient with L-BFGS-B. Hyperparameters that do not require a gradient stay as they are. For a
    weighted model it also chooses the method. If it fails or is interrupted, the model is unchanged.

    Args:
        model: The model, which is changed in place. Calibrate it afterwards.
        criterion: A class from :mod:`gps_torch.criteria`, or an instance for this model. The default is
            ``LeaveOneOutDistance``, or ``LeaveOneOutReconstruction`` for a weighted model.
        bounds: (low, high) for every length-scale, in the kernel's units, or a dict of such pairs by
            name, such as ``{"lengthscale": (0.1, 2), "nugget": (1e-8, 1e-2)}``. By default the default
            kernel stays within a factor of 3 of the rule of thumb. Another kernel stays within its
            ``Interval`` constraint or ``UniformPrior``, or else within a factor of 10 of that rule,
            or out to a start nearby.
        progress: Whether to show progress. By default it appears once the work has taken 3 seconds.

    Warns:
        BoundWarning: If a hyperparameter ends on a bound.

    Example:
        >>> from gps_torch import SubspaceGP
        >>> angles = torch.linspace(0, 3, 9, dtype=torch.float64)
        >>> lines = torch.stack([(3 * angles).cos(), (3 * angles).sin(), angles], -1).unsqueeze(-1)
        >>> fit(SubspaceGP(angles, lines)).training
        False
    """
    objective = resolve_criterion(model, criterion)
    if torch.is_inference_mode_enabled():
        raise ValueError("fit needs gradients, so call it outside torch.inference_mode().")
    bar = tqdm(desc="Fitting", unit=" evaluations", disable=progress is False, delay=0 if progress else 3)
    with bar, model._without_twins() if isinstance(objective, LeaveOneOut) else nullcontext():
        parameters = trainable(model, bounds)
        if isinstance(model, WeightedSubspaceGP):
            method, search = _choose_method(model, lambda: _Search(objective, parameters, bar).run())
        else:
            search = _Search(objective, parameters, bar).run()
    # The warning comes first: where warnings are errors, the model must still be unchanged.
    _warn_on_bounds(parameters, search.best)
    with torch.no_grad():
        for name, raw in search.best_values().items():
            objective.get_parameter(name).copy_(raw)
    if isinstance(model, WeightedSubspaceGP):
        model.method = method
    return model.eval()


def _choose_method(model: WeightedSubspaceGP, search: Callable[[], "_Search"]) -> tuple[str, "_Search"]:
    """Search with each method, and leave the first unless the last wins by more than a standard error.

    A fold spans a wider gap than a real target does, which flatters the more cautious second moment.
    """
    original, found = model.method, []
    try:
        for method in model.methods:
            model.method = method
            result = search()
            found.append((method, result, result.best_terms()))
    finally:
        model.method = original
    gains = found[-1][2] - found[0][2]
    doubt = gains.std() / len(gains) ** 0.5 if len(gains) > 1 else 0
    return found[-1 if found[0][1].lowest - found[-1][1].lowest > doubt else 0][:2]


def resolve_criterion(model: Model, criterion: Callable[[Model], Criterion] | Criterion | None) -> Criterion:
    """The criterion that a ``criterion=`` argument stands for."""
    if not isinstance(model, SubspaceModel):
        raise ValueError(f"model must be one such as SubspaceGP(train_x, train_bases); got {model!r}.")
    if criterion is None:
        weighted = isinstance(model, WeightedSubspaceGP)
        return LeaveOneOutReconstruction(model) if weighted else LeaveOneOutDistance(model)
    made = criterion if isinstance(criterion, Criterion) or not callable(criterion) else criterion(model)
    if not isinstance(made, Criterion) or made.model is not model:
        raise ValueError(
            "criterion must be a class from gps_torch.criteria, such as LeaveOneOutDistance, "
            f"or an instance made for this model; got {criterion!r}."
        )
    return made


class _Search:
    """Minimises minus a criterion. Trial values are lent to the model for one call, never assigned."""

    def __init__(self, criterion: Criterion, parameters: list[Hyperparameter], bar: tqdm) -> None:
        self.criterion, self.parameters, self.bar = criterion, parameters, bar
        self.best = _flat([parameter.start for parameter in parameters])
        self.low = _flat([parameter.low for parameter in parameters])
        self.high = _flat([parameter.high for parameter in parameters])
        self.lowest = math.inf
        self.seen: list[float] = []

    def run(self) -> Self:
        """Scan, then descend from the best point seen."""
        if not self.parameters and not isinstance(self.criterion.model, WeightedSubspaceGP):
            return self
        self.evaluate(self.best)
        self.scan("lengthscale")
        if self.scan("nugget"):
            self.scan("lengthscale")
        if not self.seen:
            raise ValueError(
                f"{type(self.criterion).__name__} is not finite at any hyperparameters that were tried. "
                "Check the kernel, its priors and the bounds. The model is unchanged."
            )
        if self.parameters:
            self.descend()
        return self

    def descend(self) -> None:
        """Follow the gradient from the best point seen."""
        # The criteria differ in size by many orders, and the optimiser's tolerances are absolute.
        offset = self.lowest
        unit = float(np.median(self.seen) - offset) or abs(offset) or 1.0

        def scaled(position: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
            value, slope = self.evaluate(position, gradient=True)
            return ((value - offset) / unit, slope / unit) if math.isfinite(value) else (1e3, 0 * position)

        limits = {"maxfun": 20 + 10 * len(self.best), "maxls": 6, "ftol": 1e-6, "gtol": 1e-4}
        limited = list(zip(self.low, self.high, strict=True))
        minimize(scaled, self.best, jac=True, method="L-BFGS-B", bounds=limited, options=limits)

    def scan(self, kind: str) -> bool:
        """Move all hyperparameters of a kind together, from their lower bounds to their upper ones."""
        chosen = np.array([p.name.endswith(kind) for p in self.parameters for _ in p.start.flatten()], bool)
        chosen &= np.isfinite(self.high - self.low)
        if not chosen.any():
            return False
        start, low, width = self.best.copy(), self.low[chosen], (self.high - self.low)[chosen]
        for share in np.linspace(0, 1, int(np.clip(4 * width.max(), 11, 21))):
            start[chosen] = low + share * width
            self.evaluate(start)
        return True

    def raw_values(self, position: Tensor) -> dict[str, Tensor]:
        """The raw parameters at a position, under their names in the criterion."""
        parts = position.split([parameter.start.numel() for parameter in self.parameters])
        return {f"model.{p.raw_name}": p.raw(part) for p, part in zip(self.parameters, parts, strict=True)}

    def best_values(self) -> dict[str, Tensor]:
        """:meth:`raw_values` at the best point seen."""
        return self.raw_values(torch.as_tensor(self.best, device=self.criterion.model.device))

    @torch.no_grad()
    def best_terms(self) -> Tensor:
        """The criterion there, fold by fold if it has folds."""
        terms = self.criterion.terms if isinstance(self.criterion, LeaveOneOut) else self.criterion
        return call_with(self.criterion, self.best_values(), terms).reshape(-1)

    def evaluate(
        self, position: NDArray[np.float64], gradient: bool = False
    ) -> tuple[float, NDArray[np.float64]]:
        """The loss, which is infinite where it cannot be computed, and its gradient if asked for."""
        trial = torch.tensor(position, device=self.criterion.model.device, requires_grad=gradient)
        value, slope = math.inf, np.zeros_like(position)
        try:
            with torch.set_grad_enabled(gradient):
                loss = -call_with(self.criterion, self.raw_values(trial), self.criterion)
                value = float(loss.detach())
                if loss.requires_grad and math.isfinite(value):
                    slope = _flat(list(torch.autograd.grad(loss, trial, materialize_grads=True)))
        except torch.linalg.LinAlgError:
            value = math.inf
        if math.isfinite(value):
            self.seen.append(value)
            if value < self.lowest:
                self.lowest, self.best = value, position.copy()
        self.bar.set_postfix_str(f"best {-self.lowest:.6g}", refresh=False)
        self.bar.update()
        return value, np.nan_to_num(slope, nan=0.0, posinf=0.0, neginf=0.0)


def _flat(tensors: list[Tensor]) -> NDArray[np.float64]:
    return np.array([value for tensor in tensors for value in tensor.flatten().tolist()], np.float64)


def _warn_on_bounds(parameters: list[Hyperparameter], best: NDArray[np.float64]) -> None:
    positions = np.split(best, np.cumsum([parameter.start.numel() for parameter in parameters])[:-1])
    for parameter, position in zip(parameters, positions, strict=False):
        for side, bound in (("lower", parameter.low), ("upper", parameter.high)):
            touching = np.abs(position - _flat([bound])) < 1e-3
            if touching.any():
                value = parameter.value(bound.flatten()[int(touching.argmax())])
                warnings.warn(
                    f"{parameter.name} ended on its {side} bound, {value:.4g}: the criterion still improves "
                    "beyond it. The fit is usable as it is; to search further, pass bounds= to fit.",
                    BoundWarning,
                    stacklevel=3,
                )
