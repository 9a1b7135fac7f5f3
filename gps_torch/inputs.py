"""Turn what users bring into checked float64 tensors."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from gps_torch.linalg.dense import orthonormal_factor

Array: TypeAlias = Tensor | ArrayLike | Sequence[Tensor]
"""A tensor, a NumPy array, nested lists, or an object with ``to_numpy`` (pandas, pyMOR)."""


def check_device(device: torch.device | str) -> torch.device:
    """Return the device, or say why gps-torch cannot compute on it."""
    try:
        device = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"Unknown device {device!r}: use 'cpu', 'cuda' or 'cuda:N'.") from error
    if device.type == "mps":
        raise ValueError("Apple's MPS has no float64, which gps-torch computes in. Use the device 'cpu'.")
    if device.type == "cuda" and not torch.cuda.is_available():
        raise ValueError("CUDA was asked for, but this PyTorch finds no CUDA device. Use the device 'cpu'.")
    return device


def as_real(value: Array, name: str) -> Tensor:
    """A floating-point tensor that shares the value's memory, precision and device where it can."""
    if isinstance(value, list | tuple) and any(_is_own_array(item) for item in value):
        items = [as_real(item, f"{name}[{i}]") for i, item in enumerate(value)]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"The items of {name} differ in shape; give them all the same one.")
        return torch.stack(items)
    tensor = value if isinstance(value, Tensor) else _from_numpy(value, name)
    if tensor.is_complex():
        raise ValueError(
            f"{name} is complex, but must be real. For a real basis of a complex subspace and its "
            "conjugate, put the real and imaginary parts side by side."
        )
    return tensor if tensor.is_floating_point() else tensor.double()


def _is_own_array(item: object) -> bool:
    """Whether NumPy would fail to read this item of a list, or lose its gradient."""
    return isinstance(item, Tensor) or hasattr(item, "to_numpy")


def _from_numpy(value: object, name: str) -> Tensor:
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.where(value.mask, np.nan, value.data)
    try:
        array = np.asarray(value.to_numpy() if hasattr(value, "to_numpy") else value)
        if array.dtype.kind in "mM":
            raise TypeError("dates and durations must first be turned into numbers")
        if array.dtype not in (np.float16, np.float32, np.float64):
            array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if not array.flags.writeable or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array)


def check_finite(tensor: Tensor, name: str) -> None:
    """Raise a ``ValueError`` that locates the first NaN or infinity, if there is one."""
    # The sum is the quick test; it may also overflow, so the entries have the last word.
    if not cmath.isfinite(tensor.detach().sum().item()) and not tensor.isfinite().all():
        index = tuple(tensor.isfinite().logical_not().nonzero()[0].tolist())
        raise ValueError(
            f"{name} holds NaN or infinity, first at index {index}; all values must be finite. "
            "Recompute it or leave it out."
        )


def as_tensor(value: Array, name: str) -> Tensor:
    """A real, finite float64 tensor. Gradients and the device of a tensor are kept."""
    tensor = as_real(value, name)
    check_device(tensor.device)
    check_finite(tensor, name)
    return tensor.double()


def as_points(x: Array, name: str, d: int | None = None) -> Tensor:
    """Parameter points, shape (m, d). A vector is m points, or one point if d is above 1."""
    points = as_tensor(x, name)
    shape = tuple(points.shape)
    if points.dim() < 2:
        points = points.reshape(-1, 1) if d in (None, 1) else points.reshape(1, -1)
    if points.dim() != 2 or points.shape[1] == 0 or d not in (None, points.shape[1]):
        raise ValueError(
            f"{name} must have shape (points, {d or 'parameters'}), one row a point and one column "
            f"a parameter; got shape {shape}."
        )
    if len(points) == 0:
        raise ValueError(f"{name} is empty; give at least one point.")
    return points


def check_count(value: int, name: str, lowest: int = 1, highest: int | None = None) -> int:
    """Return a whole number that lies within the given limits."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or value < lowest or (highest is not None and value > highest):
        limits = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        raise ValueError(f"{name} must be a whole number {limits}; got {value!r}.")
    return int(value)


def broadcasts(first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether two shapes broadcast together."""
    return all(a == b or 1 in (a, b) for a, b in zip(reversed(first), reversed(second), strict=False))


def shape_of(value: Array, name: str) -> tuple[int, ...]:
    """The shape of an array, without reading its entries where it can tell."""
    return tuple(value.shape if hasattr(value, "shape") else as_real(value, name).shape)


def split_bases(bases: Array, name: str, count: int | None = None) -> tuple[list[Array], int, int]:
    """Check the shapes of l bases, without copying them. Returns the l items, n and k."""
    if getattr(bases, "dtype", None) == np.dtype(object) and np.squeeze(bases).ndim <= 1:
        bases = list(np.ravel(bases))  # A MATLAB cell array, or a series of matrices.
    if hasattr(bases, "shape"):
        check_stack_shape(tuple(bases.shape), name, count)
    try:
        items: list[Array] = list(bases)  # type: ignore[arg-type]
    except TypeError as error:
        raise ValueError(f"{name} must be an (l, n, k) array or a list of (n, k) arrays.") from error
    if not items:
        raise ValueError(f"{name} is empty; give at least one basis.")
    if count not in (None, len(items)):
        raise ValueError(f"{name} holds {len(items)} bases for {count} points; give one basis a point.")
    shapes = [shape_of(item, f"{name}[{i}]") for i, item in enumerate(items)]
    for i, shape in enumerate(shapes):
        if len(shape) != 2:
            raise ValueError(
                f"{name}[{i}] must be an (n, k) matrix; got shape {shape}. For a line, use vector[:, None]."
            )
        if shape != shapes[0]:
            raise ValueError(
                f"{name}[{i}] has shape {shape}, but {name}[0] has shape {shapes[0]}. All bases must "
                "share n and k: use one mesh, and keep the same number of columns."
            )
    n, k = shapes[0]
    if not 0 < k < n:
        raise ValueError(
            f"{name} has bases of shape (n, k) = {(n, k)}, but needs 0 < k < n. "
            "If the basis vectors are rows, transpose each basis; otherwise keep fewer columns."
        )
    return items, n, k


def check_stack_shape(shape: tuple[int, ...], name: str, count: int | None, columns: str = "k") -> None:
    """Refuse an array that does not hold one matrix for each of ``count`` points along its first axis."""
    if len(shape) != 3:
        wide = len(shape) == 2 and shape[0] != count
        fix = (
            f"If they lie side by side, use numpy.hsplit({name}, l)"
            if wide
            else f"For one column, use {name}[..., None]"
        )
        raise ValueError(f"{name} must have shape (l, n, {columns}), one matrix a point; got {shape}. {fix}.")
    if count != shape[0] and count in shape[1:]:
        axis = 2 if count == shape[2] else 1
        raise ValueError(
            f"{name} has shape {shape} for {count} points, but the axis order must be (l, n, {columns}). "
            f"If it is stored otherwise, as MATLAB's n-by-k-by-l is, use numpy.moveaxis({name}, {axis}, 0)."
        )


def unit_columns(matrix: Tensor) -> Tensor:
    """Scale each non-zero column to length one, without overflow or underflow."""
    tiny = torch.finfo(matrix.dtype).tiny
    matrix = matrix / matrix.abs().amax(-2, keepdim=True).clamp_min(tiny)
    return matrix / torch.linalg.vector_norm(matrix, dim=-2, keepdim=True).clamp_min(tiny)


def check_rank(matrices: Tensor, name: str, precision: torch.dtype) -> None:
    """Refuse matrices (..., n, k) whose columns are dependent at the precision they came in."""
    smallest = torch.linalg.svdvals(unit_columns(matrices.detach()))[..., -1]
    deficient = smallest < min(50 * torch.finfo(precision).eps, 1e-2)
    if deficient.any():
        item = "".join(f"[{i}]" for i in deficient.nonzero()[0].tolist())
        raise ValueError(
            f"{name}{item} is rank-deficient: its {matrices.shape[-1]} columns are linearly dependent. "
            "Use a smaller k, or replace the dependent columns."
        )


def as_bases(bases: Array, name: str, count: int | None = None) -> Tensor:
    """Orthonormal float64 bases (l, n, k) of the given subspaces, one for each of ``count`` points."""
    result = []
    for i, item in enumerate(split_bases(bases, name, count)[0]):
        given = as_real(item, f"{name}[{i}]")
        basis = as_tensor(given, f"{name}[{i}]")
        check_rank(basis, f"{name}[{i}]", given.dtype)
        result.append(orthonormal_factor(basis))
    return torch.stack(result)


@dataclass(frozen=True)
class UnitBox:
    """The affine map that takes a box of parameters to the unit box.

    Attributes:
        origin: The box's lowest corner, shape (d,).
        width: Its sides, shape (d,). A constant parameter has a side of its own size, or 1 at zero.
    """

    origin: Tensor
    width: Tensor

    @classmethod
    def around(cls, points: Tensor) -> Self:
        """The smallest box that holds the points (l, d)."""
        low, high = points.detach().aminmax(dim=0)
        size = torch.where(low == 0, 1.0, low.abs())
        return cls(low, torch.where(varies(points), high - low, size))

    def __call__(self, points: Tensor) -> Tensor:
        """Map points (..., d) to the box's coordinates."""
        return (points - self.origin) / self.width


def varies(points: Tensor) -> Tensor:
    """Which columns of the points (l, d) change by more than rounding, shape (d,)."""
    low, high = points.detach().aminmax(dim=0)
    return high - low > 4 * torch.finfo(points.dtype).eps * low.abs()
