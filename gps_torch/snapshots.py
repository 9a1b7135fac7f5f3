"""From snapshot matrices to bases, and to a fitted model."""

import torch
from torch import Tensor

from gps_torch.inputs import Array, as_tensor, check_count
from gps_torch.linalg.spectral import with_fixed_signs


def pod(snapshots: Array, k: int) -> tuple[Tensor, Tensor]:
    """The k leading left singular vectors (n, k) and singular values (k,) of snapshots (n, steps).

    It uses QR and SVD. The method of snapshots would lose all modes below 1e-8 of the first.

    Example:
        >>> basis, values = pod([[3.0, 0.0], [0.0, 2.0], [0.0, 0.0]], 1)
        >>> basis.abs().flatten().tolist(), values.tolist()
        ([1.0, 0.0, 0.0], [3.0])
    """
    return _pod(snapshots, k, "snapshots")


def _pod(snapshots: Array, k: int, name: str) -> tuple[Tensor, Tensor]:
    matrix = as_tensor(snapshots, name)
    if matrix.dim() != 2:
        raise ValueError(f"{name} must have shape (n, steps), one state a column; got {tuple(matrix.shape)}.")
    check_count(k, f"k, for {name} of shape {tuple(matrix.shape)},", 1, min(matrix.shape))
    q, triangle = torch.linalg.qr(matrix)
    left, values, _ = torch.linalg.svd(triangle, full_matrices=False)
    return with_fixed_signs(q @ left[:, :k]), values[:k]
