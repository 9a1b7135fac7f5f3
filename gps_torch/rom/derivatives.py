"""Where torch meets SciPy and pyMOR: a derivative either passes, or is not lost in silence."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from scipy.sparse import sparray
from torch import Tensor

from gps_torch.inputs import as_constant
from gps_torch.linalg.autograd import plain, transformed, varied

Result = TypeVar("Result")


def without_derivative(tensor: Tensor, name: str, user: str) -> Tensor:
    """Detach what goes to SciPy or pyMOR. A gradient that nobody may ask for earns only a warning."""
    if varied(tensor) and transformed(tensor):
        raise ValueError(f"{user} has no derivative in {name}, by torch.func or forward mode. Detach {name}.")
    return as_constant(tensor, name)


def refuse_vmap(tensor: Tensor, user: str) -> None:
    """Raise a ``ValueError`` if ``vmap`` runs over this tensor."""
    if plain(tensor).dim() > tensor.dim():
        raise ValueError(f"{user} cannot run under vmap. Give all the points in one call, or loop.")


def plainly(function: Callable[..., Result], *arguments: object) -> Result:
    """Call a function with no derivatives, and outside ``torch.func``, in which NumPy can read no tensor."""
    results: list[Result] = []
    with torch.no_grad():
        detached = (item.detach() if isinstance(item, Tensor) else item for item in arguments)
        _Plain.apply(lambda *given: results.append(function(*given)), *detached)
    return results[0]


class _Plain(torch.autograd.Function):
    """PyTorch leaves all its transforms to run a ``forward``."""

    @staticmethod
    def forward(function: Callable[..., None], *arguments: object) -> None:
        function(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: object, output: None) -> None:
        pass

    @staticmethod
    def vmap(*_: object) -> None:
        raise ValueError("vmap cannot pass through SciPy or pyMOR. Give all the points in one call, or loop.")


def solve(matrix: Tensor, sides: Tensor) -> Tensor:
    """``torch.linalg.solve`` without its error if singular, nor its wrong derivatives of forward mode."""
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    return torch.linalg.lu_solve(factors, pivots, sides)


def sparse_product(matrix: sparray, dense: Tensor) -> Tensor:
    """``matrix @ dense`` for dense (..., n, k), on its device and differentiable in it."""
    return _SparseProduct.apply(dense, matrix)


class _SparseProduct(torch.autograd.Function):
    """PyTorch's own sparse product has neither forward mode nor ``torch.func``."""

    @staticmethod
    def forward(dense: Tensor, matrix: sparray) -> Tensor:
        columns = dense.movedim(-2, 0)
        product = torch.from_numpy(matrix @ columns.flatten(1).cpu().numpy()).to(dense)
        return product.reshape(len(product), *columns.shape[1:]).movedim(0, -2).contiguous().clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, sparray], output: Tensor) -> None:
        ctx.matrix = inputs[1]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return sparse_product(ctx.matrix.T, grad), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return sparse_product(ctx.matrix, tangent)

    @staticmethod
    def vmap(info: object, axes: tuple[int, None], dense: Tensor, matrix: sparray) -> tuple[Tensor, int]:
        return sparse_product(matrix, dense.movedim(axes[0], 0)), 0
