"""Check the shapes and ranks of bases."""

import torch
from torch import Tensor

from gps_torch.inputs.arrays import Array, as_real, as_tensor, shape_of
from gps_torch.inputs.axes import Aligner
from gps_torch.inputs.lazy import loaded
from gps_torch.inputs.runs import split_runs
from gps_torch.linalg.autograd import plain
from gps_torch.linalg.dense import orthonormal_factor


def split_bases(
    bases: Array, name: str, count: int | None = None, align: Aligner | None = None
) -> tuple[list[Array], int, int]:
    """Check the shapes of l bases, and align those that have labels. Returns the l items, n and k."""
    align = align or Aligner(free_columns=True)
    items = [align(item, f"{name}[{i}]") for i, item in enumerate(split_runs(bases, name, count, "k"))]
    if not items:
        raise ValueError(f"{name} is empty; give at least one basis.")
    if count not in (None, len(items)):
        raise ValueError(f"{name} has {len(items)} bases for {count} points; give one basis per point.")
    shapes = [shape_of(item, f"{name}[{i}]") for i, item in enumerate(items)]
    for i, shape in enumerate(shapes):
        if len(shape) != 2:
            fix = "Flatten the grid with reshape(-1, k)" if shape[2:] else "For a line, use vector[:, None]"
            raise ValueError(f"{name}[{i}] must be an (n, k) matrix; got shape {shape}. {fix}.")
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


def as_bases(bases: Array, name: str, count: int | None = None, align: Aligner | None = None) -> Tensor:
    """Orthonormal float64 bases (l, n, k) of the given subspaces, one for each of ``count`` points."""
    result = []
    for i, (_, item) in enumerate(loaded(split_bases(bases, name, count, align)[0])):
        given = as_real(item, f"{name}[{i}]")
        basis = as_tensor(given, f"{name}[{i}]")
        check_rank(basis, f"{name}[{i}]", given.dtype)
        result.append(orthonormal_factor(basis))
    return torch.stack(result)
