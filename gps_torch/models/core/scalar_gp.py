"""The scalar Gaussian process over the parameters, whose weights every model combines its data with."""

import copy
import threading
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Self, TypeVar

import torch
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from gpytorch.models import GP
from gpytorch.priors import Prior
from torch import Tensor

from gps_torch.inputs import (
    Array,
    UnitBox,
    as_constant,
    as_number,
    as_points,
    as_tensor,
    check_device,
    check_memory,
    column_names,
    varies,
)
from gps_torch.linalg.autograd import first_order, plain, tracked, transformed
from gps_torch.linalg.dense import JITTER_PER_POINT, identity_like
from gps_torch.models.calibration.folds import interleaved
from gps_torch.models.core.correlation import (
    AT_A_TRAINING_POINT,
    DefaultKernel,
    check_correlations,
    coincide,
    correlation,
    prepare_kernel,
    rule_of_thumb,
)
from gps_torch.models.core.kriging import Interpolation, Kriging
from gps_torch.models.core.prior_sync import own_keys, register_assigned_priors, sync_priors
from gps_torch.models.core.repeats import first_occurrences

Value = TypeVar("Value")
UNCORRELATED = 1e-4
"""The correlation of points that lie about four length-scales apart."""


class ScalarGP(GP):
    """Training points, a kernel and a nugget, in float64. It knows nothing of the values at the points.

    Attributes:
        covar_module: The kernel.
        train_inputs: A tuple that holds the training points, shape (l, d), in their own units.
        parameter_names: The column names of the training frame, if it was one.
        scales_inputs: Whether the kernel sees the points in the unit box. Any built on the default does.
        used: The indices of the points that it conditions on: without a nugget, repeats count once.
        constant_mean: Whether the mean is an unknown constant, not zero.
    """

    constant_mean = False

    def __init__(
        self,
        train_x: Array,
        covar_module: Kernel | None = None,
        nugget: float | None = None,
        learn_nugget: bool = False,
    ) -> None:
        super().__init__()
        points, self.lock = as_points(train_x, "train_x"), threading.RLock()
        self.parameter_names = column_names(train_x)
        if nugget is True:
            raise ValueError(
                "nugget is a variance, such as 1e-3. To have one fitted, pass learn_nugget=True."
            )
        nugget = None if nugget is None else as_number(nugget, "nugget")
        with torch.device(points.device):
            self.register_parameter("raw_nugget", None)
            if learn_nugget or (nugget is not None and nugget != 0):
                self.raw_nugget = torch.nn.Parameter(points.new_zeros(()), requires_grad=learn_nugget)
                self.register_constraint("raw_nugget", Positive(torch.exp, torch.log))
                self.nugget = 1e-4 if nugget is None else nugget
            self._store_points(points.detach().clone(), rescale=True)
            kernel = self.default_kernel() if covar_module is None else covar_module
        self.covar_module = kernel
        self.train_inputs = (self._own_points(train_x, points, "train_x"),)

    def _own_points(self, given: Array, points: Tensor, name: str) -> Tensor:
        """A copy of the points; or learnable ones themselves, where nothing else is derived from them."""
        leaf = (
            isinstance(given, Tensor)
            and given.dtype == torch.float64
            and (given.is_leaf or transformed(given))
        )
        boxed = self.scales_inputs or any(hasattr(part, "adapt") for part in self.covar_module.modules())
        return points if leaf and tracked(points) and not boxed else as_constant(points, name).clone()

    def __setattr__(self, name: str, value: Any) -> None:
        if name != "covar_module":
            return super().__setattr__(name, value)
        with self.lock:
            prepare_kernel(value, self.train_inputs[0].detach(), self.parameter_names)
            super().__setattr__(name, value)
            self.scales_inputs = any(isinstance(part, DefaultKernel) for part in value.modules())

    def add_module(self, name: str, module: torch.nn.Module | None) -> None:
        """As PyTorch's. A kernel that is added or registered means the same as one that is assigned."""
        setattr(self, name, module) if name == "covar_module" else super().add_module(name, module)

    def _store_points(self, points: Tensor, rescale: bool) -> None:
        self.train_inputs, self.used = (points,), torch.arange(len(points), device=points.device)
        self._cache: dict[str, tuple[Any, Any]] = {}
        if self.raw_nugget is None:
            self.used = first_occurrences(points.detach()).unique()
        if rescale:
            box = UnitBox.around(points)
            self.register_buffer("box_origin", box.origin)
            self.register_buffer("box_width", box.width)

    def default_kernel(self) -> Kernel:
        """An RBF kernel in the unit box, at the rule of thumb."""
        kernel = DefaultKernel().double()
        kernel.lengthscale = self.rule_of_thumb()
        return kernel

    def rule_of_thumb(self) -> float:
        """The paper's default length-scale for this design, as a fraction of the parameters' ranges."""
        points = self.used_points.detach()
        return rule_of_thumb(len(first_occurrences(points).unique()), max(1, int(varies(points).sum())))

    @property
    def device(self) -> torch.device:
        """Where the model computes."""
        return self.train_inputs[0].device

    @property
    def nugget(self) -> Tensor:
        """What is added to the diagonal of the training correlations. It is zero if there is none."""
        if self.raw_nugget is None:
            return self.train_inputs[0].new_zeros(())
        return self.raw_nugget_constraint.transform(self.raw_nugget)

    @nugget.setter
    def nugget(self, value: float | Tensor) -> None:
        if self.raw_nugget is None:
            raise ValueError("This model has no nugget to set. Build it with nugget= or learn_nugget=True.")
        variance = as_tensor(value, "nugget").to(self.raw_nugget)
        if variance.numel() != 1 or variance <= 0:
            raise ValueError(f"nugget must be one positive number, or None for exact data; got {value}.")
        self.initialize(raw_nugget=self.raw_nugget_constraint.inverse_transform(variance.reshape(())))

    def distinct_priors(self) -> list[tuple[str, Prior, partial[Tensor]]]:
        """Each prior's name, the prior, and what it is stated for. A kernel used twice counts once."""
        with self.lock:
            register_assigned_priors(self)
            sync_priors(self)
            entries = {(id(entry[1]), entry[0].rpartition(".")[2]): entry for entry in self.named_priors()}
        return [(name, prior, partial(closure, owner)) for name, owner, prior, closure, _ in entries.values()]

    def hyperparameters(self) -> dict[str, Tensor]:
        """The values of the raw parameters, by their raw names, without a gradient."""
        return {
            name: (raw if constraint is None else constraint.transform(raw)).detach()
            for name, raw, constraint in self.named_parameters_and_constraints()
        }

    def points(self, x: Array, name: str = "x", *, batch: bool = False) -> Tensor:
        """Check parameter points, and return them as float64 (m, d), or (..., m, d), on its device."""
        (train,) = self.train_inputs
        if x is train:
            return train
        return as_points(x, name, train.shape[1], self.parameter_names, batch=batch).to(self.device)

    @property
    def used_points(self) -> Tensor:
        """The training points that the model conditions on."""
        points = self.train_inputs[0]
        return points if len(self.used) == len(points) else points[self.used]

    def unit_points(self, points: Tensor) -> Tensor:
        """Points (..., d) in the unit box of the training points."""
        return UnitBox(self.box_origin, self.box_width)(points)

    def distances(self, points: Tensor) -> Tensor:
        """From the points (m, d) to the used training points, in the unit box, shape (m, l)."""
        unit = self.unit_points(points.detach()), self.unit_points(self.used_points.detach())
        return torch.cdist(*unit, compute_mode="donot_use_mm_for_euclid_dist")

    def spread_out(self, most: int) -> Tensor:
        """The positions in ``used`` of all its points, or of ``most`` from all over, whatever their order."""
        if len(self.used) <= most:
            return torch.arange(len(self.used), device=self.device)
        (order,) = interleaved(self.used_points, 1)
        return order[torch.linspace(0, len(order) - 1, most, device=self.device).round().long()]

    def correlation(self, first: Tensor, second: Tensor | None = None) -> Tensor:
        """The correlations between checked points (..., l, d) and (..., m, d), without the nugget."""
        _check_pairs(first, first if second is None else second)
        if self.scales_inputs:
            first, second = self.unit_points(first), None if second is None else self.unit_points(second)
        with self.lock:
            return correlation(self.covar_module, first, second)

    def train_correlation(self, points: Tensor | None = None) -> Tensor:
        """K with its nugget, for the distinct training points or for some of them (..., s, d)."""
        matrix = self.correlation(self.used_points if points is None else points)
        return matrix if self.raw_nugget is None else matrix + self.nugget * identity_like(matrix)

    def kriging(self, points: Tensor | None = None) -> Kriging:
        """:meth:`train_correlation`, factored afresh. It gives the leave-one-out weights."""
        return Kriging.factor(self.train_correlation(points), self.constant_mean)

    def cached_kriging(self) -> Kriging:
        """K factored for prediction: checked, kept between calls, and differentiable."""
        matrix = self.train_correlation()
        kriging = self.remember("kriging", lambda: self._checked_kriging(matrix.detach()), matrix)
        return kriging.tracking(matrix)

    def _checked_kriging(self, matrix: Tensor) -> Kriging:
        check_correlations(matrix)
        self.check_coupling(matrix)
        kriging = Kriging.factor(matrix, self.constant_mean)
        if (jitter := plain(kriging.jitter).max()) > 2 * JITTER_PER_POINT * len(matrix):
            warnings.warn(
                f"The kernel is not positive definite on these points, so a jitter of {jitter:.2g} "
                "was added to its diagonal. Use another kernel, a shorter length-scale, or a nugget.",
                stacklevel=2,
            )
        return kriging

    def check_coupling(self, matrix: Tensor) -> None:
        """Warn if a kernel in the user's units sees no link between the training points, given their K."""
        nearest = plain(matrix * (1 - identity_like(matrix))).abs().amax(-1)
        if not self.scales_inputs and matrix.shape[-1] > 1 and nearest.median() < UNCORRELATED:
            warnings.warn(
                "The kernel leaves most training points uncorrelated, so predictions only copy the nearest. "
                "Its length-scales, and any bounds= of fit, are in the parameters' own units, and lie far "
                "below the points' spacing. Call fit without bounds, or use kernels.WarpedKernel.",
                stacklevel=2,
            )

    def interpolate(self, points: Tensor, kriging: Kriging | None = None) -> Interpolation:
        """The weights and the noise at checked points (..., m, d), from :meth:`cached_kriging`."""
        if points.dim() > 2:
            return self.interpolate(points.flatten(0, -2), kriging).unflatten(points.shape[:-1])
        return self.interpolate_from(self.used_points, kriging or self.cached_kriging(), points)

    def interpolate_from(self, train: Tensor, kriging: Kriging, points: Tensor) -> Interpolation:
        """The same, given only the training points (..., s, d) whose factored correlations these are."""
        _check_pairs(train, points)
        hits = self.pins(train, points)
        if hits is not None and tracked(points) and plain(hits).any():
            points = first_order(points, AT_A_TRAINING_POINT)  # The noise is pinned there, curvature and all.
        cross = self.correlation(train, points)
        # A batch may be the folds of a training step, which must not wait for a GPU.
        if kriging.tril.dim() == 2:
            check_correlations(cross)
        return kriging.interpolate(cross, hits)

    def pins(self, train: Tensor, points: Tensor) -> Tensor | None:
        """Which training points (..., l, d) fix which test points (..., m, d). With a nugget, none does."""
        return coincide(train, points) if self.raw_nugget is None else None

    def remember(self, name: str, make: Callable[[], Value], key: Tensor | None = None) -> Value:
        """What ``make`` returns, computed again only if the data or ``key`` has changed. It holds no graph.

        With K or its factor as the key, it does not matter how the kernel was changed. Tensors made in
        inference mode cannot enter a graph, so they are kept apart.
        """
        slot = f"{name}, inference mode {torch.is_inference_mode_enabled()}"
        entry = self._cache.get(slot)
        # A transform wraps even new tensors, and a trace would take a kept one for a constant.
        if (key is not None or entry is None) and transformed(self.box_width if key is None else key):
            with torch.no_grad():
                return make()
        if entry is None or (key is not None and not torch.equal(entry[0], key)):
            self._cache.pop(slot, None)
            with torch.no_grad():
                entry = self._cache[slot] = (None if key is None else key.detach(), make())
        return entry[1]

    def to(self, *args: object, **kwargs: object) -> Self:
        """Move the model and its data to a device. It stays in float64."""
        for value in (*args, kwargs.get("device")):
            if isinstance(value, str | torch.device):
                check_device(value)
        return super().to(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self.train_inputs[0].new_empty(0)).device
        if device != self.device:
            self.train_inputs = (self.train_inputs[0].to(device),)
            self.used, self._cache = self.used.to(device), {}

        def convert(tensor: Tensor) -> Tensor:
            return tensor.to(device, torch.float64 if tensor.is_floating_point() else None)

        sync_priors(super()._apply(convert, recurse), convert)
        return self

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """As PyTorch's, also from another version of GPyTorch. The priors take their saved values."""
        with self.lock:
            result = super().load_state_dict(own_keys(self, state_dict), *args, **kwargs)
            sync_priors(self)
        return result

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination[f"{prefix}_scales_inputs"] = torch.tensor(self.scales_inputs, device="cpu")

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *args: Any) -> None:
        # A length-scale means nothing without its units. A state of format 2 does not name them.
        self.scales_inputs = bool(state.pop(f"{prefix}_scales_inputs", self.scales_inputs))
        super()._load_from_state_dict(state, prefix, *args)

    def extra_repr(self) -> str:
        """The nugget, which prints above the kernel."""
        return "" if self.raw_nugget is None else f"nugget {self.nugget:.2g}"

    def __getstate__(self) -> dict[str, object]:
        return {
            **super().__getstate__(),
            "_cache": {},
            "lock": None,
            "train_inputs": (self.train_inputs[0].detach(),),
        }

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        with self.lock:
            memo[id(self)] = clone = object.__new__(type(self))
            clone.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return clone

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state | {"lock": threading.RLock()})


def _check_pairs(first: Tensor, second: Tensor) -> None:
    shape, d = (*first.shape[:-1], second.shape[-2]), first.shape[-1]
    check_memory(shape, "The correlations", "Pass fewer points at a time.", first.device, copies=3 * d)
