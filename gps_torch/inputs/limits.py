"""Size checks that refuse a result which cannot fit in memory, before any work is done."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import torch

from gps_torch.linalg.dense import DENSE_LIMIT_BYTES

MOST_DRAWS = 10**7
"""The most draws, samples or steps in one call. PyTorch takes no quantile of more than 2^24 values."""

_SURELY_FITS = 2**28
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit(device: torch.device | None = None) -> float:
    """The bytes that this process may use: the device's, or less in a container or under ``ulimit -v``."""
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits: list[float] = [2**40]  # Where the system does not tell, as on Windows.
    with suppress(ImportError, ValueError):
        import resource

        limits = [
            os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
            resource.getrlimit(resource.RLIMIT_AS)[0],
        ]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(
    shape: Sequence[int], what: str, instead: str, device: torch.device | None = None, copies: float = 1
) -> None:
    """Refuse a float64 result if ``copies`` of it, which allow for work arrays, cannot fit in memory."""
    if 8 * copies * math.prod(shape) > _SURELY_FITS:
        _check(shape, copies, memory_limit(device), what, instead)


def check_dense_size(shape: Sequence[int], what: str, instead: str) -> None:
    """Refuse a float64 array above :data:`DENSE_LIMIT_BYTES`, where the library can do without it."""
    _check(shape, 1, DENSE_LIMIT_BYTES, what, instead)


def _check(shape: Sequence[int], copies: float, limit: float, what: str, instead: str) -> None:
    if (size := 8 * copies * math.prod(shape)) > limit:
        raise ValueError(
            f"{what}, of shape {tuple(shape)}, would take {size / 2**30:.1f} GB of memory; "
            f"the limit is {limit / 2**30:.0f} GB. {instead}"
        )
