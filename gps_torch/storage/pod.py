"""Proper orthogonal decomposition."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

from gps_torch.inputs import Aligner, Array, as_tensor, check_count, loaded, split_runs
from gps_torch.linalg.autograd import plain
from gps_torch.linalg.spectral import with_fixed_signs
from gps_torch.storage.scales import fill_mask, warn_of_fill


def pod(snapshots: Array, k: int) -> tuple[Tensor, Tensor]:
    """The k leading left singular vectors (n, k) and singular values (k,) of snapshots (n, steps).

    It uses QR and SVD. The method of snapshots would lose all modes below 1e-8 of the first.

    Example:
        >>> basis, values = pod([[3.0, 0.0], [0.0, 2.0], [0.0, 0.0]], 1)
        >>> basis.abs().flatten().tolist(), values.tolist()
        ([1.0, 0.0, 0.0], [3.0])
    """
    matrix = _checked(Aligner()(snapshots, "snapshots"), "snapshots")
    warn_if_wide(matrix.shape, "snapshots")
    _warn_if_filled(matrix, "snapshots")
    return named_pod(matrix, k, "snapshots")


def warn_if_wide(shape: Sequence[int], name: str) -> None:
    """Warn if a matrix of snapshots has more steps than unknowns, which is seldom meant."""
    if len(shape) == 2 and shape[1] > shape[0]:
        warnings.warn(
            f"{name} has shape {tuple(shape)}, which is read as {shape[1]} states of only {shape[0]} "
            "unknowns. If the states are its rows, transpose it, to make each state a column.",
            stacklevel=3,
        )


def named_pod(matrix: Tensor, k: int, name: str) -> tuple[Tensor, Tensor]:
    """:func:`pod` of a checked matrix, with the name that messages use."""
    k = check_count(k, f"k, for {name} of shape {tuple(matrix.shape)},", 1, min(matrix.shape))
    q, triangle = torch.linalg.qr(matrix)
    left, values, _ = torch.linalg.svd(triangle, full_matrices=False)
    return with_fixed_signs(q @ left[:, :k]), values[:k]


def snapshot_matrices(
    snapshots: Array | Iterable[Array], count: int, align: Aligner
) -> Iterator[tuple[str, Tensor]]:
    """The name and the checked matrix (n, steps) of each of ``count`` points, read one at a time."""
    rows, filled = [], False
    for i, (item, data) in enumerate(loaded(split_runs(snapshots, "snapshots", count, "steps"))):
        name = f"snapshots[{i}]"
        matrix = _checked(align(item, name, data), name)
        rows.append(len(matrix))
        if len(matrix) != rows[0]:
            raise ValueError(
                f"{name} has {len(matrix)} rows, but snapshots[0] has {rows[0]}. Use one mesh, and make each "
                f"state a column; {name} has shape {tuple(matrix.shape)}."
            )
        if i == 0:
            warn_if_wide(matrix.shape, name)
        filled = filled or _warn_if_filled(matrix, name)
        yield name, matrix
    if len(rows) != count:
        raise ValueError(f"snapshots has {len(rows)} matrices for {count} points; give one per point.")


def _checked(snapshots: Array, name: str) -> Tensor:
    matrix = as_tensor(snapshots, name)
    if matrix.dim() != 2:
        raise ValueError(
            f"{name} must have shape (n, steps), states as columns; got {tuple(matrix.shape)}."
            + (" Flatten a grid with reshape(-1, steps)." if matrix.dim() > 2 else "")
        )
    return matrix


def _warn_if_filled(matrix: Tensor, name: str) -> bool:
    entries = plain(matrix)
    if entries.numel() == 0 or (mask := fill_mask(entries)) is None:
        return False
    warn_of_fill(float(entries[mask][0]), name, "It dominates the POD modes.")
    return True
