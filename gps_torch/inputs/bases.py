"""Check the shapes and ranks of bases."""

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs.arrays import Array, as_real, as_tensor, shape_of, unwrapped
from gps_torch.linalg.autograd import plain
from gps_torch.linalg.dense import orthonormal_factor


def split_bases(bases: Array, name: str, count: int | None = None) -> tuple[list[Array], int, int]:
    """Check the shapes of l bases, without copying them. Returns the l items, n and k."""
    if getattr(bases, "dtype", None) == np.dtype(object) and np.squeeze(bases).ndim <= 1:
        bases = list(np.ravel(bases))  # A MATLAB cell array, or a series of matrices.
    bases = unwrapped(bases)
    if hasattr(bases, "shape"):
        check_stack_shape(tuple(bases.shape), name, count)
    try:
        items: list[Array] = [unwrapped(item) for item in bases]
    except TypeError as error:
        raise ValueError(f"{name} must be an (l, n, k) array or a list of (n, k) arrays.") from error
    if not items:
        raise ValueError(f"{name} is empty; give at least one basis.")
    if count not in (None, len(items)):
        raise ValueError(f"{name} has {len(items)} bases for {count} points; give one basis per point.")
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
    """Refuse an array that does not have one matrix for each of ``count`` points along its first axis."""
    if len(shape) != 3:
        wide = len(shape) == 2 and shape[0] != count
        fix = (
            f"If they lie side by side, use numpy.hsplit({name}, l)"
            if wide
            else f"For one column, use {name}[..., None]"
        )
        raise ValueError(f"{name} must have shape (l, n, {columns}), a matrix per point; got {shape}. {fix}.")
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
    deficient = plain(smallest) < min(50 * torch.finfo(precision).eps, 1e-2)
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
