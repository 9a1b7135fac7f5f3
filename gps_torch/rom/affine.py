"""Matrices that depend on the parameters through scalar functions."""

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeGuard

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gps_torch.inputs import Array, as_sparse, as_tensor
from gps_torch.linalg.autograd import plain, varied
from gps_torch.rom.derivatives import plainly, refuse_vmap, without_derivative

Sparse: TypeAlias = scipy.sparse.csr_array
Matrix: TypeAlias = Array | scipy.sparse.sparray | scipy.sparse.spmatrix
Coefficient: TypeAlias = float | Callable[[Tensor], Tensor | float]
"""A number, or a scalar function of one parameter point, which comes as a tensor of shape (d,)."""

Terms: TypeAlias = Sequence[Matrix | tuple[Coefficient, Matrix]]


def as_matrix(matrix: Matrix, name: str, vector_is_row: bool = False) -> Sparse:
    """One of a system's matrices, whose entries take no part in any derivative."""
    if isinstance(matrix, Tensor):
        matrix = without_derivative(matrix, name, "A system")
    return plainly(as_sparse, matrix, name, vector_is_row)


class _GradientWatch(TorchFunctionMode):
    """Notes whether a tensor with a derivative was turned into a plain number, as ``math.exp`` does."""

    cut = False

    def __torch_function__(
        self, func: Callable, types: object, args: tuple = (), kwargs: dict[str, object] | None = None
    ) -> object:
        plain = getattr(func, "__name__", "") in ("__float__", "__array__", "item", "numpy", "tolist")
        if plain and varied(args[0]):
            self.cut, args = True, (args[0].detach(), *args[1:])
        return func(*args, **(kwargs or {}))


def evaluate(coefficient: Coefficient, points: Tensor, name: str) -> Tensor:
    """A coefficient at each of the points (m, d), shape (m,)."""
    if not callable(coefficient):
        return points.new_full(points.shape[:1], coefficient)

    def at(point: Tensor) -> Tensor:
        value = coefficient(point)
        if value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value):
            raise ValueError(f"A coefficient of {name} is complex, but the system must be real.")
        value = math.nan if np.ma.is_masked(value) else value
        return torch.as_tensor(value, dtype=point.dtype, device=point.device)

    try:
        try:
            values = torch.func.vmap(at)(points)
        except (RuntimeError, TypeError):
            # Branches, NumPy and math cannot be vectorised, but work point by point.
            refuse_vmap(points, f"A coefficient of {name} that branches, or leaves torch,")
            with _GradientWatch() as watch:
                values = torch.stack([at(point) for point in points])
            if varied(points) and (watch.cut or not varied(values)):
                raise ValueError(
                    f"A coefficient of {name} is not differentiable. Write it with torch functions, "
                    "or detach the parameter points."
                ) from None
    except (IndexError, TypeError) as error:
        raise ValueError(
            f"A coefficient of {name} failed on a point of {points.shape[1]} parameter(s): {error}. It gets "
            "one argument, a point p, reads p[0], p[1], ..., and returns a number."
        ) from error
    if values.numel() != len(points):
        raise ValueError(
            f"A coefficient of {name} must return one number; got shape {tuple(values.shape[1:])}."
        )
    values = values.reshape(-1)
    if not plain(values).isfinite().all():
        point = plainly(lambda x, y: x[~y.isfinite()][0].tolist(), points, values)
        raise ValueError(f"A coefficient of {name} is NaN or infinite at {point}; stay within its domain.")
    return values


@dataclass(frozen=True)
class AffineMatrix:
    """M(theta) = sum_j f_j(theta) M_j.

    Attributes:
        name: What error messages call it.
        coefficients: The f_j.
        matrices: The M_j, all of one shape.
    """

    name: str
    coefficients: tuple[Coefficient, ...]
    matrices: tuple[Sparse, ...]

    @classmethod
    def parse(cls, value: Matrix | Terms, name: str, vector_is_row: bool = False) -> "AffineMatrix":
        """Read a constant matrix, or a list of matrices and (coefficient, matrix) pairs to be summed."""
        if _is_pair(value):
            terms = [value]
        elif isinstance(value, list | tuple) and any(_is_pair(t) or _is_matrix(t) for t in value):
            terms = list(value)
        else:
            terms = [value]
        coefficients, matrices = [], []
        for j, term in enumerate(terms):
            coefficient, matrix = term if _is_pair(term) else (1.0, term)  # type: ignore[misc]
            label = name if len(terms) == 1 else f"{name}[{j}]"
            if isinstance(matrix, list | tuple) and any(callable(item) for item in matrix):
                raise ValueError(f"{label} must be a pair (coefficient, matrix), in that order.")
            coefficients.append(_as_coefficient(coefficient, label))  # type: ignore[arg-type]
            matrices.append(as_matrix(matrix, label, vector_is_row))
            if matrices[-1].shape != matrices[0].shape:
                raise ValueError(
                    f"{label} has shape {matrices[-1].shape}, but {name}[0] has shape {matrices[0].shape}; "
                    "the terms of a sum must share one shape."
                )
        return cls(name, tuple(coefficients), tuple(matrices))

    def weights(self, points: Tensor) -> Tensor:
        """The coefficients at the points (m, d), shape (m, terms)."""
        return torch.stack([evaluate(f, points, self.name) for f in self.coefficients], dim=-1)

    def __call__(self, point: Tensor) -> Sparse:
        """The sum at one point (d,)."""
        weights = self.weights(point.detach().unsqueeze(0))[0].tolist()
        first, *rest = (weight * matrix for weight, matrix in zip(weights, self.matrices, strict=True))
        return sum(rest, first)

    def __matmul__(self, other: "AffineMatrix") -> "AffineMatrix":
        coefficients = itertools.starmap(_Product, itertools.product(self.coefficients, other.coefficients))
        matrices = (first @ second for first, second in itertools.product(self.matrices, other.matrices))
        return AffineMatrix(f"{self.name} {other.name}", tuple(coefficients), tuple(matrices))


@dataclass(frozen=True)
class _Product:
    first: Coefficient
    second: Coefficient

    def __call__(self, point: Tensor) -> Tensor | float:
        first, second = (f(point) if callable(f) else f for f in (self.first, self.second))
        return first * second


def is_function(value: object) -> TypeGuard[Callable]:
    """Whether this is a function of the parameters. SciPy's operators are callable too, but have a shape."""
    return callable(value) and not hasattr(value, "shape")


def _as_coefficient(value: Coefficient, name: str) -> Coefficient:
    if callable(value):
        return value
    number = as_tensor(value, f"The coefficient of {name}")
    if number.requires_grad or varied(number):
        raise ValueError(f"The coefficient of {name} would lose its gradient. Give it as lambda p: value.")
    return number.item()


def _is_matrix(value: object) -> bool:
    return getattr(value, "ndim", None) == 2


def _is_pair(value: object) -> bool:
    if not isinstance(value, list | tuple) or len(value) != 2:
        return False
    scalar = isinstance(value[0], numbers.Number) or getattr(value[0], "ndim", None) == 0
    return is_function(value[0]) or (scalar and np.ndim(value[1]) > 0)
