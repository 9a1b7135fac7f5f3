"""From a GPyTorch kernel to correlations."""

import math
import threading
import warnings
from collections.abc import Callable
from contextlib import nullcontext

import gpytorch
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel, RBFKernel
from gpytorch.priors import Prior
from torch import Tensor
from torch.compiler import is_exporting
from torch.overrides import TorchFunctionMode

from gps_torch.linalg.autograd import first_order, plain, tracked
from gps_torch.models.core.prior_sync import register_assigned_priors, sync_priors

_GPYTORCH = threading.RLock()
"""GPyTorch's settings are global, and its kernels change their own attributes during a call."""

AT_A_TRAINING_POINT = (
    "At a training point this model has first derivatives only. For second derivatives there, give it a "
    "nugget and an RBFKernel, or move the test point a little."
)


class DefaultKernel(RBFKernel):
    """GPyTorch's RBF kernel, except that a length-scale given as a float is not rounded to float32."""

    @RBFKernel.lengthscale.setter
    def lengthscale(self, value: Tensor | float) -> None:
        raw = self.raw_lengthscale
        RBFKernel.lengthscale.fset(self, torch.as_tensor(value, dtype=raw.dtype, device=raw.device))


def rule_of_thumb(l: int, d: int, neighbors: int | None = None) -> float:
    """The paper's length-scale 3 d^1.5 / l, for l points in the unit box of d parameters.

    With several parameters that rule shrinks faster than the gaps between the points, so it is kept
    above half a typical gap; this first matters near l = 300 for d = 2 and l = 175 for d = 3. For a
    local model it is applied to the box that the neighbours fill.
    """
    used = min(l, neighbors or l)
    return max(3 * d**1.5 / used * (used / l) ** (1 / d), l ** (-1 / d) / 2)


def adapt_kernel(kernel: Kernel, points: Tensor, names: tuple[str, ...] | None, keep: bool) -> None:
    """Show the points to each part that has an ``adapt``. With ``keep``, one that has seen some stays."""
    for part in kernel.modules():
        if hasattr(part, "adapt"):
            part.adapt(points, names, keep=keep)


def prepare_kernel(kernel: Kernel, points: Tensor, names: tuple[str, ...] | None) -> None:
    """Move a kernel to the training points (l, d), and refuse what is no single scalar kernel of them."""
    if not isinstance(kernel, Kernel):
        raise ValueError(f"covar_module must be a GPyTorch kernel, such as MaternKernel(); got {kernel!r}.")
    if kernel.batch_shape:
        raise ValueError(f"covar_module has the batch shape {tuple(kernel.batch_shape)}; it must have none.")
    for name, part in kernel.named_modules():
        foreign = not isinstance(part, gpytorch.Module | Prior | Interval)
        if foreign and any(p.is_floating_point() and p.dtype != points.dtype for p in part.parameters(False)):
            warnings.warn(
                f"covar_module.{name} is being turned from float32 into float64, in place, as the model "
                "needs. If you also use that network elsewhere, give the kernel a copy.deepcopy of it.",
                stacklevel=2,
            )
            break
    sync_priors(kernel.to(points), lambda tensor: tensor.to(points.device))
    register_assigned_priors(kernel)
    adapt_kernel(kernel, points, names, keep=True)
    try:
        with torch.no_grad():
            shape = kernel(points[:2]).to_dense().shape
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"covar_module cannot take points of {points.shape[-1]} parameters; "
            f"check its ard_num_dims and active_dims. {error}"
        ) from error
    if shape != (len(points[:2]),) * 2:
        raise ValueError("covar_module must have one output a point; multitask kernels have several.")


def check_correlations(values: Tensor) -> None:
    """Refuse correlations that are not finite."""
    if not math.isfinite(plain(values).sum()):
        raise ValueError(
            "covar_module gave NaN or infinity, or a variance of zero, at these points. "
            "Check its hyperparameters, and that the points are in the units that it expects."
        )


def coincide(first: Tensor, second: Tensor) -> Tensor:
    """Which of the points (..., l, d) equal which of (..., m, d), shape (..., l, m)."""
    return (first.unsqueeze(-2) == second.unsqueeze(-3)).all(-1)


def correlation(kernel: Kernel, first: Tensor, second: Tensor | None = None) -> Tensor:
    """The kernel normalised to a correlation, shape (..., l, m). Pass the training points first.

    GPyTorch centres distances on the first argument, so a far test point there would cost the others
    their digits.
    """
    if hasattr(kernel, "correlation") and kernel.active_dims is None:
        return kernel.correlation(first, first if second is None else second)
    if type(kernel) in (DefaultKernel, RBFKernel) and kernel.active_dims is None:
        # The common case is written out: GPyTorch's version waits for the device, and is slower.
        steps = first.unsqueeze(-2) - (first if second is None else second).unsqueeze(-3)
        return (steps / kernel.lengthscale).square().sum(-1).mul(-0.5).exp()
    # Trace mode avoids GPyTorch's own backward passes, whose second derivatives are wrong.
    moving = tracked(first) or (second is not None and tracked(second)) or is_exporting()
    with _GPYTORCH, gpytorch.settings.trace_mode(True), _PlainDistances() if moving else nullcontext():
        return _normalised(kernel, first, second)


class _PlainDistances(TorchFunctionMode):
    """``torch.cdist``, which the Matern kernels call, has no forward mode and no second derivative."""

    def __torch_function__(
        self, func: Callable, _: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        if func is torch.cdist and (kwargs or {}).get("p", args[2] if len(args) > 2 else 2) == 2:
            return (args[0].unsqueeze(-2) - args[1].unsqueeze(-3)).square().sum(-1).clamp_min(1e-30).sqrt()
        if func is torch.equal and is_exporting():  # GPyTorch asks this for a shortcut, which export refuses.
            return args[0] is args[1]
        return func(*args, **(kwargs or {}))


def _normalised(kernel: Kernel, first: Tensor, second: Tensor | None) -> Tensor:
    if second is None:
        covariance = kernel(first).to_dense()
        covariance = (covariance + covariance.mT) / 2
        rows = columns = _inverse_deviation(kernel, first)
    else:
        if tracked(second) and not is_exporting() and plain(coincide(first, second)).any():
            second = first_order(second, AT_A_TRAINING_POINT)  # GPyTorch clamps a distance of zero.
        covariance = kernel(first, second).to_dense()
        both = _inverse_deviation(kernel, torch.cat([first, second], -2))
        rows, columns = both.split([first.shape[-2], second.shape[-2]], -1)
    # Kernels that take the root of a squared distance miss 1 by 4e-8 between a point and itself.
    same = coincide(first, first if second is None else second)
    return torch.where(same, 1.0, covariance * (rows.unsqueeze(-1) * columns.unsqueeze(-2)))


def _inverse_deviation(kernel: Kernel, points: Tensor) -> Tensor:
    flat = points.reshape(-1, points.shape[-1])
    return kernel(flat, diag=True).to_dense().reshape(points.shape[:-1]).rsqrt()
