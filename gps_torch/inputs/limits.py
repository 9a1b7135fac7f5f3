"""Refusing results that are too large."""

import math

from gps_torch.linalg.dense import DENSE_LIMIT_BYTES


def check_dense_size(shape: tuple[int, ...], what: str, instead: str) -> None:
    """Refuse a float64 array that would take more than :data:`DENSE_LIMIT_BYTES`."""
    size = 8 * math.prod(shape)
    if size > DENSE_LIMIT_BYTES:
        raise ValueError(
            f"{what}, of shape {tuple(shape)}, would take {size / 2**30:.1f} GB of memory; "
            f"the limit is {DENSE_LIMIT_BYTES / 2**30:.0f} GB. {instead}"
        )
