"""Proper orthogonal decomposition."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from gps_torch.inputs import Array, as_tensor, check_count, check_stack_shape, unwrapped
from gps_torch.linalg.spectral import with_fixed_signs


def pod(snapshots: Array, k: int) -> tuple[Tensor, Tensor]:
    """The k leading left singular vectors (n, k) and singular values (k,) of snapshots (n, steps).

    It uses QR and SVD. The method of snapshots would lose all modes below 1e-8 of the first.

    Example:
        >>> basis, values = pod([[3.0, 0.0], [0.0, 2.0], [0.0, 0.0]], 1)
        >>> basis.abs().flatten().tolist(), values.tolist()
        ([1.0, 0.0, 0.0], [3.0])
    """
    matrix = as_tensor(snapshots, "snapshots")
    warn_if_wide(matrix.shape, "snapshots")
    return named_pod(matrix, k, "snapshots")


def warn_if_wide(shape: Sequence[int], name: str) -> None:
    """Warn if a matrix of snapshots has more steps than unknowns, which is seldom meant."""
    if len(shape) == 2 and shape[1] > shape[0]:
        warnings.warn(
            f"{name} has shape {tuple(shape)}, which is read as {shape[1]} states of only {shape[0]} "
            "unknowns. If the states are its rows, transpose it, to make each state a column.",
            stacklevel=3,
        )


def named_pod(snapshots: Array, k: int, name: str) -> tuple[Tensor, Tensor]:
    """:func:`pod`, with the name that messages use."""
    matrix = as_tensor(snapshots, name)
    if matrix.dim() != 2:
        raise ValueError(f"{name} must have shape (n, steps), states as columns; got {tuple(matrix.shape)}.")
    k = check_count(k, f"k, for {name} of shape {tuple(matrix.shape)},", 1, min(matrix.shape))
    q, triangle = torch.linalg.qr(matrix)
    left, values, _ = torch.linalg.svd(triangle, full_matrices=False)
    return with_fixed_signs(q @ left[:, :k]), values[:k]


def snapshot_matrices(snapshots: Array | Iterable[Array], count: int) -> Iterator[tuple[str, Tensor]]:
    """The name and the checked matrix (n, steps) of each of ``count`` points, read one at a time."""
    snapshots = unwrapped(snapshots)
    if hasattr(snapshots, "shape"):
        check_stack_shape(tuple(snapshots.shape), "snapshots", count, "steps")
    if not isinstance(snapshots, Iterable):
        raise ValueError(f"snapshots must contain one (n, steps) matrix a point; got {snapshots!r}.")
    shapes = []
    for i, item in enumerate(snapshots):
        matrix = as_tensor(item, f"snapshots[{i}]")
        shapes.append(tuple(matrix.shape))
        if matrix.dim() == 2 and len(matrix) != shapes[0][0]:
            raise ValueError(
                f"snapshots[{i}] has {len(matrix)} rows, but snapshots[0] has {shapes[0][0]}. "
                "Use one mesh, and make each state a column."
            )
        if i == 0:
            warn_if_wide(matrix.shape, "snapshots[0]")
        yield f"snapshots[{i}]", matrix
    if len(shapes) != count:
        raise ValueError(f"snapshots has {len(shapes)} matrices for {count} points; give one per point.")
