"""Derivatives that are true or refused: in reverse and forward mode, under ``torch.func`` and in a trace."""

from collections.abc import Callable
from functools import wraps
from typing import Any, NoReturn, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

FIRST_ORDER = (
    "This result has first derivatives only, so second derivatives and create_graph=True cannot pass "
    "through it. For a Hessian, take finite differences of the gradient. In place of a Laplace "
    "approximation, use AutoMultivariateNormal or NUTS."
)


def plain(tensor: Tensor) -> Tensor:
    """The values, for a check to read. Under ``vmap`` they are those of the whole batch."""
    return torch.func.debug_unwrap(tensor).detach()


def transformed(tensor: Tensor) -> bool:
    """Whether a tensor is under ``torch.func``, forward mode or a trace. No cache or shortcut may be used."""
    active = torch._C._are_functorch_transforms_active() or torch.jit.is_tracing()
    return active or forward_ad.unpack_dual(tensor).tangent is not None


def recording() -> bool:
    """Whether ``torch.export``, ``torch.compile`` or a trace is on. None can branch on a value."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def varied(tensor: Tensor) -> bool:
    """Whether a derivative in this very tensor is being taken, in reverse or in forward mode."""
    reverse = tensor.requires_grad and torch.is_grad_enabled()
    return reverse or forward_ad.unpack_dual(tensor).tangent is not None


def tracked(tensor: Tensor) -> bool:
    """Whether a tensor may carry a derivative. ``requires_grad`` knows of plain reverse mode alone."""
    return tensor.requires_grad or transformed(tensor)


def first_order(tensor: Tensor, message: str = FIRST_ORDER) -> Tensor:
    """The tensor, but a second derivative through it raises a ``NotImplementedError``."""
    if torch.jit.is_tracing() or torch.compiler.is_exporting() or not tracked(tensor):
        return tensor
    # An outer jacfwd would pass over the rules below in silence, so nested transforms are counted here.
    inner, orders = tensor, 0
    while (unwrapped := torch.func.debug_unwrap(inner, recurse=False)) is not inner:
        inner, orders = unwrapped, orders + (unwrapped.dim() == inner.dim())
    if orders > 1:
        raise NotImplementedError(message)
    return _FirstOrder.apply(tensor, message, inner is tensor)


def linearised(value: Tensor, argument: Tensor, derivative: Callable[[Tensor], Tensor]) -> Tensor:
    """A ``value`` computed without derivatives, given the linear map from changes in ``argument``."""
    return value + derivative(first_order(argument) - argument.detach()) if tracked(argument) else value


def first_order_only(backward: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a backward pass that is not itself differentiable.

    PyTorch's ``once_differentiable`` lets ``torch.autograd.grad`` drop such terms without a word.
    """

    @wraps(backward)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.is_grad_enabled():
            raise NotImplementedError(FIRST_ORDER)
        return backward(*args, **kwargs)

    return checked


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function outside autocast, which would leave products of float32 with three digits."""

    @wraps(function)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not (torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")):
            return function(*args, **kwargs)
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*args, **kwargs)

    return run


class _FirstOrder(torch.autograd.Function):
    """The identity. ``torch.func`` always builds a graph of the gradient, so there the refusal must wait."""

    generate_vmap_rule = True

    @staticmethod
    def forward(tensor: Tensor, message: str, at_once: bool) -> Tensor:
        return tensor.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(output)
        ctx.save_for_forward(inputs[0])
        ctx.message, ctx.at_once = inputs[1:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        if ctx.at_once and torch.is_grad_enabled():
            raise NotImplementedError(ctx.message)
        return _Final.apply(grad, ctx.saved_tensors[0], ctx.message), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Final.apply(tangent, ctx.saved_tensors[0], ctx.message)


class _Final(torch.autograd.Function):
    """A first derivative, which refuses to be differentiated in what it was taken at."""

    generate_vmap_rule = True

    @staticmethod
    def forward(derivative: Tensor, point: Tensor, message: str) -> Tensor:
        return derivative.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.message = inputs[2]

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> NoReturn:
        raise NotImplementedError(ctx.message)

    jvp = backward
