"""Refusing second derivatives where they would be wrong."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def first_order_only(backward: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Mark a backward pass, or a gradient hook, that is not itself differentiable.

    PyTorch's ``once_differentiable`` lets ``torch.autograd.grad`` drop such terms without a word.
    """

    @wraps(backward)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.is_grad_enabled():
            raise NotImplementedError(
                "This result has first derivatives only, so create_graph=True cannot pass through it. "
                "For a Hessian, take finite differences of the gradient."
            )
        return backward(*args, **kwargs)

    return checked
