"""What all frozen models share: the scalar process, with its constants computed once."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy.linalg.lapack import dpotrs
from torch import Tensor, nn
from torch.compiler import is_exporting

from gps_torch.inputs import Array, UnitBox, as_level, as_points, as_real, check_device
from gps_torch.kernels import WarpedKernel
from gps_torch.kernels.few_points import FewPoints
from gps_torch.kernels.warp import Warp
from gps_torch.kernels.warped import Mixture
from gps_torch.linalg.autograd import plain, recording, tracked
from gps_torch.models.calibration.errors import Calibration, local_scale
from gps_torch.models.core.correlation import check_correlations, coincide, correlation
from gps_torch.models.core.kriging import ROUNDING, Interpolation, Kriging, unit_weights

FORMAT_2 = (
    "This model was calibrated by an earlier release, so only its mean can be frozen. "
    "Call calibrate(model), and freeze it again."
)


FEW_POINTS = 16
"""Up to so many points, the number of operations costs more than their arithmetic."""

SHORTCUT_ERROR = 1e-8
"""NumPy rounds otherwise than PyTorch. It is not used if K^-1 could magnify the difference to more."""


class Constants(nn.Module):
    """A module of tensors that are its own copies. They follow ``.to(device)``, and stay in float64."""

    def __init__(self, **tensors: Tensor | None) -> None:
        super().__init__()
        self.keep(**tensors)

    def keep(self, **tensors: Tensor | None) -> None:
        """Hold copies of more tensors, as buffers."""
        for name, tensor in tensors.items():
            own = None if tensor is None else tensor.detach().clone(memory_format=torch.contiguous_format)
            self.register_buffer(name, own)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A kernel matrix can have a condition number of 1e13, which float32 would turn into noise.
        return super()._apply(lambda tensor: tensor.to(check_device(fn(tensor.new_empty(0)).device)), recurse)

    def __getattr__(self, name: str) -> Any:
        # PyTorch's own look-up takes half as long as a small operation.
        buffers = self.__dict__.get("_buffers", ())
        return buffers[name] if name in buffers else super().__getattr__(name)


class _Warped(Constants):
    """From test points (m, d) to their correlations (l, m) with the training points, by a WarpedKernel."""

    def __init__(self, kernel: WarpedKernel, train: Tensor) -> None:
        warp, mixture = Warp.of(kernel.spread, kernel.power, kernel.least), kernel.mixture(train.shape[-1])
        warped = kernel.warped(train)
        super().__init__(origin=kernel.origin, width=kernel.width, columns=warped.mT.unsqueeze(-1))
        self.warp, self.mixture = Constants(**warp._asdict()), Constants(**mixture._asdict())
        self.in_numpy = FewPoints(kernel.origin, kernel.width, warp, mixture, warped)

    def forward(self, points: Tensor) -> Tensor:
        warp, mixture = (module._buffers.values() for module in self._modules.values())  # type: ignore[union-attr]
        # With the test points adjacent in memory, and not the few parameters, the operations vectorise.
        unit = (points.mT.contiguous().mT - self.origin) / self.width
        steps = self.columns - Warp._make(warp)(unit).mT.unsqueeze(-2)
        return Mixture._make(mixture)((steps * steps).permute(1, 2, 0))


class _AnyKernel(Constants):
    """The same, by a copy of any GPyTorch kernel."""

    def __init__(self, model: Any) -> None:
        box = UnitBox(model.box_origin, model.box_width)
        if not model.scales_inputs:
            box = UnitBox(torch.zeros_like(box.origin), torch.ones_like(box.width))
        super().__init__(origin=box.origin, width=box.width, rows=box(model.used_points))
        self.kernel = copy.deepcopy(model.covar_module).requires_grad_(False)

    def forward(self, points: Tensor) -> Tensor:
        rows, points = self.rows, (points - self.origin) / self.width
        if not is_exporting():
            return correlation(self.kernel, rows, points)
        try:
            # Some kernels ask whether the two sets have the same size, which must not depend on the batch.
            return correlation(self.kernel, rows, torch.cat([rows, points]))[:, len(rows) :]
        except RuntimeError as error:
            raise NotImplementedError(
                f"torch.export cannot follow the code of this {type(self.kernel).__name__}, so this frozen "
                "model can be called and pickled, but not exported. The default kernels can be."
            ) from error


class FrozenModel(Constants, ABC):
    """A fitted model as a plain module, from points (m, d) or (..., m, d) to its mean. See ``Model.freeze``.

    Attributes:
        level: If it is not None, a call returns the mean and its error bound at this level.
        parameter_names: Those of the model, which give the order of the columns of the points.
    """

    def __init__(self, model: Any, level: float | None) -> None:
        kriging, train, kernel = model.cached_kriging(), model.used_points, model.covar_module
        hits = model.pins(train, train)
        super().__init__(
            train_points=train,
            box_origin=model.box_origin,
            box_width=model.box_width,
            tril=kriging.tril,
            jitter=kriging.jitter,
            nugget=model.nugget,
            ones=kriging.whitened_ones(),
            pinning=hits.diagonal().unsqueeze(-1) if hits is not None and hits.any() else None,
        )
        written_out = type(kernel) is WarpedKernel and kernel.active_dims is None
        self.cross = _Warped(kernel, train) if written_out else _AnyKernel(model)
        self.level = None if level is None else as_level(level)
        self.parameter_names, self._unexplored = model.parameter_names, model.unexplored
        if (design := self._unexplored) is not None:
            self.keep(directions=design.directions, margins=design.margins)
        self._d = train.shape[1]
        self._shortcut: tuple[FewPoints, np.ndarray, np.ndarray, np.ndarray | None] | None = None
        self._most = 2.0 if self.pinning is None else 1 - 1e-14  # A larger correlation may be a pinned one.

    @abstractmethod
    def _mean(self, points: Tensor) -> Any:
        """At checked points (m, d)."""

    @abstractmethod
    def _bound(self, points: Tensor, level: float) -> Any:
        """The radius, or the bound on the relative error, at checked points (m, d)."""

    def forward(self, x: Array) -> Any:
        """The mean or, if the model was frozen with a ``level``, the mean and its bound."""
        if (level := self.level) is None:
            return self._at(x, self._mean)
        return self._at(x, lambda points: (self._mean(points), self._bound(points, level)))

    def _at(self, x: Array, function: Callable[[Tensor], Any]) -> Any:
        """Apply a function of checked points (m, d) to whatever a model takes for points."""
        train = self.train_points
        exporting, points = is_exporting(), x
        if not (isinstance(points, Tensor) and points.dim() > 1 and points.shape[-1] == self._d):
            if exporting:
                raise ValueError(f"Export with a tensor of points, of shape (m, {self._d}).")
            points = as_points(x, "x", self._d, self.parameter_names, batch=True)
        elif not (exporting or points.numel()):
            raise ValueError("x is empty; give at least one point.")
        if points.dtype is not train.dtype or not (points.is_cpu and train.is_cpu):
            points = (points if exporting else as_real(points, "x")).to(train)
        if self._unexplored is not None and not exporting:
            departed = plain(self._departures(points.detach())).reshape(-1, len(self.margins))
            if departed.any():
                message = self._design().complaint(departed.any(0), self.parameter_names)
                warnings.warn(message, stacklevel=5)
        if points.dim() == 2:
            return function(points)
        return _unflattened(function(points.flatten(0, -2)), points.shape[:-1])

    def _kriging(self) -> Kriging:
        return Kriging(self.tril, self.jitter, self.ones is not None)

    def _weights(self, points: Tensor) -> Tensor:
        """The kriging weights (m, l). Unless a point may be a training point, no variance is formed."""
        if (weights := self._weights_in_numpy(points)) is not None:
            return torch.from_numpy(weights)
        cross = self.cross.forward(points)
        # A point that is not finite gives NaN here, and takes the path that checks it.
        if not recording() and float(plain(cross).max() + 0 * plain(points).sum()) < self._most:
            return self._kriging().weights(cross, self.ones)
        return self._interpolate(points, cross).weights

    def _weights_in_numpy(self, points: Tensor) -> np.ndarray | None:
        """The same, if they are few, need no derivative, and include no training point."""
        if self._shortcut is None or not is_bare(points) or len(values := points.numpy()) > FEW_POINTS:
            return None
        kernel, tril, ones, mean_weights = self._shortcut
        correlations = kernel(values)
        if np.count_nonzero(correlations < self._most) < correlations.size:
            return None
        weights = dpotrs(tril, correlations.T, True, True)[0].T
        if mean_weights is not None:
            weights += (1.0 - weights.dot(ones)).dot(mean_weights)
        return weights

    def _prepare_shortcut(self, values: Tensor) -> None:
        """Let NumPy find the weights at a few points, if that is safe for weighing these values (l, q)."""
        if isinstance(self.cross, _Warped):
            tril, values = self.tril.cpu(), values.cpu()
            solved = torch.cholesky_solve(torch.column_stack([torch.ones_like(tril[0]), values]), tril)
            if ROUNDING * solved[:, 1:].norm() < SHORTCUT_ERROR * values.norm(dim=-1).mean():
                mean_weights = None if self.ones is None else (solved[:, :1] / solved[:, 0].sum()).mT.numpy()
                factor, ones = np.array(tril.numpy(), order="F"), np.ones((len(tril), 1))
                self._shortcut = self.cross.in_numpy, factor, ones, mean_weights

    def _keep_sizes(self, calibration: Any, concentration: float = 1.0, lost: float = 0.0) -> None:
        """Hold the numbers that size the bound. Their copies in buffers are for the ``state_dict``."""
        self.calibration, self.concentration, self.lost = calibration, concentration, lost
        packed = calibration.packed().to(self.tril) if isinstance(calibration, Calibration) else None
        self.keep(packed_calibration=packed, packed_sizes=self.tril.new_tensor([concentration, lost]))

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *arguments: Any) -> None:
        if (packed := state.get(f"{prefix}packed_calibration")) is not None:  # Its number of rows may differ.
            self.keep(packed_calibration=packed.to(self.tril))
        super()._load_from_state_dict(state, prefix, *arguments)
        self._shortcut = None  # Its arrays are no part of the state.
        if "packed_sizes" in self._buffers:
            self.concentration, self.lost = self.packed_sizes.tolist()
            if self.packed_calibration is not None:
                self.calibration = Calibration.unpacked(self.packed_calibration)

    def _interpolate(self, points: Tensor, cross: Tensor | None = None) -> Interpolation:
        cross = self.cross(points) if cross is None else cross
        if not recording():
            as_points(plain(points), "x", batch=True)
            check_correlations(cross)
        hits = None if self.pinning is None else coincide(self.train_points, points) & self.pinning
        return self._kriging().interpolate(cross, hits)

    def _nearest(self, points: Tensor) -> Tensor:
        """The index (m,) of each point's nearest training point, in the unit box."""
        box = UnitBox(self.box_origin, self.box_width)
        return (box(points.detach()).unsqueeze(-2) - box(self.train_points)).square().sum(-1).argmin(-1)

    def _keep_residuals(self, model: Any) -> None:
        """Hold what :meth:`_nominal_error` needs of a cross-validated model."""
        kriging = model.cached_kriging()
        self.keep(residuals=model.residual_norms(kriging), variances=kriging.leave_one_out()[1])

    def _variance(self, result: Interpolation) -> Tensor:
        return result.noise + (self.nugget + self.jitter) * ~result.pinned

    def _nominal_error(self, points: Tensor, result: Interpolation) -> Tensor:
        """As ``CrossValidated.nominal_error``."""
        variance = self._variance(result)
        if self._unexplored is not None:
            variance = variance + self._departures(points).square().sum(-1)
        weights = unit_weights(result.weights, torch.zeros_like(variance, dtype=torch.long))[0]
        return variance.sqrt() * local_scale(weights, self.residuals, self.variances)

    def _design(self) -> Any:
        own = {"points": self.train_points, "directions": self.directions, "margins": self.margins}
        return replace(self._unexplored, **own)

    def _departures(self, points: Tensor) -> Tensor:
        return self._design().departures(points)

    def extra_repr(self) -> str:
        """The sizes, and the level if there is one."""
        (l, d), level = self.train_points.shape, "" if self.level is None else f", level={self.level}"
        return f"{l} training points, {d} parameters{level}"


def is_bare(tensor: Tensor) -> bool:
    """Whether a tensor is only numbers on the CPU, with nothing that PyTorch would have to follow."""
    ordinary = type(tensor) is Tensor and tensor.is_cpu and not torch.compiler.is_compiling()
    return ordinary and not tracked(tensor)


def large_empty(*shape: int) -> Tensor:
    """Float64 memory from NumPy. Unlike PyTorch it asks for huge pages, which are far quicker to fill."""
    return torch.from_numpy(np.empty(shape))


def _unflattened(result: Any, shape: torch.Size) -> Any:
    if isinstance(result, dict):
        return {name: _unflattened(part, shape) for name, part in result.items()}
    if isinstance(result, tuple):
        return tuple(_unflattened(part, shape) for part in result)
    return result.unflatten(0, shape)
