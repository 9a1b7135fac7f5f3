"""A model's trainable hyperparameters as one bounded vector, for an optimiser to search."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import PeriodicKernel, ScaleKernel
from torch import Tensor

from gps_torch.fitting.priors import allowed_ranges
from gps_torch.inputs import Array, UnitBox, as_points, as_tensor, column_names, varies
from gps_torch.kernels.search_plan import Plan
from gps_torch.models import Model
from gps_torch.models.core.correlation import DefaultKernel

Bounds: TypeAlias = tuple[Array, Array] | Mapping[str, tuple[Array, Array]]
"""(low, high) for all length-scales, or such pairs by hyperparameter name."""


@dataclass(frozen=True)
class Hyperparameter:
    """One trainable tensor. It is searched by its logarithm if it is positive, else by its raw value.

    Attributes:
        raw_name: Its name in ``model.named_parameters()``.
        constraint: The map from its raw value to its value, if it has one.
        logarithmic: Whether it is searched by its logarithm.
        start: Its present value, within the bounds, on the scale of the search.
        low: The lower bounds, on that scale.
        high: The upper bounds.
        planned: Whether those are a plan's or the kernel's own, so that to end on one is an answer.
    """

    raw_name: str
    constraint: Interval | None
    logarithmic: bool
    start: Tensor
    low: Tensor
    high: Tensor
    planned: bool

    @property
    def name(self) -> str:
        """The name of its value, such as ``covar_module.lengthscale``."""
        return self.raw_name.replace("raw_", "")

    def raw(self, position: Tensor) -> Tensor:
        """The raw value at a position (flat) of the search."""
        value = self.value(position).view(self.start.shape)
        return value if self.constraint is None else self.constraint.inverse_transform(value)

    def value(self, position: Tensor) -> Tensor:
        """The value at a position of the search."""
        return position.exp() if self.logarithmic else position

    def is_named(self, key: str) -> bool:
        """Whether ``key`` is its name, or the end of it."""
        return _names(key, self.name)

    def position(self, values: Mapping[str, float]) -> Tensor:
        """The position, within the bounds, of the value that names it, or else its start."""
        for key, value in values.items():
            if self.is_named(key):
                wanted = self.start.new_tensor(value)
                return (wanted.log() if self.logarithmic else wanted).clamp(self.low, self.high)
        return self.start

    def on_bounds(self, position: Tensor) -> list[str]:
        """A warning for each bound that a position (flat) touches."""
        return [
            f"{self.name} ended on its {side} bound, {self.value(bound[touching][0]):.4g}: the criterion "
            "still improves beyond it. The fit is usable as it is; to search further, pass bounds= to fit."
            for side, bound in (("lower", self.low.flatten()), ("upper", self.high.flatten()))
            if not self.planned and (touching := (position - bound).abs() < 1e-3).any()
        ]


def trainable(model: Model, bounds: Bounds | None, plan: Plan) -> list[Hyperparameter]:
    """The hyperparameters that require a gradient, with the given bounds, the plan's, or default ones."""
    found = [entry for entry in model.named_parameters_and_constraints() if entry[1].requires_grad]
    names = [name.replace("raw_", "") for name, _, _ in found]
    if isinstance(bounds, Mapping):
        given = dict(bounds)
    else:
        given = {} if bounds is None else {name: bounds for name in names if name.endswith("lengthscale")}
        if bounds is not None and not given:
            raise ValueError(
                f"bounds=(low, high) is for length-scales; the trainable hyperparameters are {names}."
            )
    for key in given:
        if not any(_names(key, name) for name in names):
            raise ValueError(f"bounds names {key!r}, but the trainable hyperparameters are {names}.")
    result, ranges = [], allowed_ranges(model)
    for name, (raw_name, raw, constraint) in zip(names, found, strict=True):
        pairs = [pair for key, pair in given.items() if _names(key, name)]
        value = (raw if constraint is None else constraint.transform(raw)).detach()
        positive = constraint is not None and bool((constraint.lower_bound >= 0).all())
        own = getattr(model.get_submodule(name.rpartition(".")[0]), "search_bounds", {})
        planned = [pair for key, pair in (*own.items(), *plan.bounds.items()) if _names(key, name)]
        if pairs:
            low, high = _given(pairs[-1], name, value, model)
        else:
            low, high = value.new_tensor(planned[-1]) if planned else _default(model, name, value, positive)
        if raw_name in ranges:
            if planned and not pairs:
                high = high.maximum(2 * ranges[raw_name][0].to(high))  # A constraint outranks a plan.
            low, high = _within(ranges[raw_name], low, high, name, given=bool(pairs))
        start = value.clamp(low, high)
        parts = [part.expand(value.shape) for part in (start, low, high)]
        start, low, high = (part.log() if positive else part for part in parts)
        result.append(
            Hyperparameter(raw_name, constraint, positive, start, low, high, bool(planned) and not pairs)
        )
    return result


def _names(key: str, name: str) -> bool:
    return name == key or name.endswith(f".{key}")


def _given(pair: tuple[Array, Array], name: str, value: Tensor, model: Model) -> tuple[Tensor, Tensor]:
    def read(side: Array) -> Tensor:
        if column_names(side, value.numel()) is None:
            return as_tensor(side, "bounds")
        names, columns = model.parameter_names, _columns_seen(model, name.rpartition(".")[0])
        return as_points(side, "bounds", value.numel(), names and [names[j] for j in columns]).flatten()

    try:
        low, high = (read(side).to(value).expand(value.shape) for side in pair)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"The bounds of {name} must be a finite pair (low, high); got {pair!r}.") from error
    if (low >= high).any() or (name.endswith(("lengthscale", "nugget")) and (low <= 0).any()):
        raise ValueError(f"The bounds of {name} must have 0 < low < high; got {pair!r}.")
    return low, high


def _default(model: Model, name: str, value: Tensor, positive: bool) -> tuple[Tensor, Tensor]:
    """A range about the rule of thumb for a length-scale; for the others, one that is merely wide."""
    one = torch.ones_like(value)
    if name == "nugget":
        return value.clamp_max(1e-12), value.clamp_min(10)
    if not name.endswith("lengthscale"):
        return (value / 1e4, value * 1e4) if positive else (-math.inf * one, math.inf * one)
    kernel, rule = model.get_submodule(name.rpartition(".")[0]), model.rule_of_thumb()
    points = model.unit_points(model.used_points) if model.scales_inputs else model.used_points
    points = points[:, _columns_seen(model, name.rpartition(".")[0])]
    ranges = UnitBox.around(points).width
    if isinstance(kernel, PeriodicKernel):
        shortest, longest = one, one / rule  # Its length-scale has no unit.
    elif value.numel() == len(ranges):
        shortest = longest = ranges
    else:
        moving = varies(points)
        shortest, longest = (ranges[moving] if moving.any() else ranges).aminmax()
    if model.scales_inputs and isinstance(kernel, DefaultKernel):
        # The ranges are 1, unless fantasy points have left the first unit box.
        return rule * shortest / 3 * one, rule * longest * 3 * one
    low, high = rule * shortest / 10, rule * longest * 10
    # A start a little outside may be the user's choice; one far outside is GPyTorch's, in other units.
    start = torch.where((value > low / 10) & (value < high * 10), value, rule * longest)
    return low.minimum(start), high.maximum(start)


def _columns_seen(model: Model, path: str) -> list[int]:
    """The parameters that a kernel gets, after its own ``active_dims`` and those around it."""
    columns, outer = list(range(model.used_points.shape[1])), model
    for step in path.split("."):
        inner = outer.get_submodule(step)
        # A ScaleKernel selects the columns in its inner kernel's place.
        if getattr(inner, "active_dims", None) is not None and not isinstance(outer, ScaleKernel):
            columns = [columns[j] for j in inner.active_dims.flatten().tolist()]
        outer = inner
    return columns


def _within(
    allowed: tuple[Tensor, Tensor], low: Tensor, high: Tensor, name: str, given: bool
) -> tuple[Tensor, Tensor]:
    """Cut bounds to just inside the allowed range, since a constraint's ends have infinite raw values."""
    floor, ceiling = (end.to(low) for end in allowed)
    floor = floor + 1e-6 * floor.abs().nan_to_num(posinf=0.0) + 1e-300
    ceiling = ceiling - 1e-6 * ceiling.abs().nan_to_num(posinf=0.0)
    if not given:
        # A finite interval is the user's own choice of bounds.
        chosen = (allowed[0].to(low) > 0) & ceiling.isfinite()
        low, high = torch.where(chosen, floor, low), torch.where(ceiling.isfinite(), ceiling, high)
    low, high = low.maximum(floor), high.minimum(ceiling)
    if (low > high).any():
        raise ValueError(f"The bounds of {name} lie outside its constraint, or the support of its prior.")
    return low, high
