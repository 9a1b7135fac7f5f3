"""Training points that repeat, or all but repeat, an earlier one."""

import math
from collections.abc import Callable

import torch
from scipy.spatial import KDTree
from torch import Tensor

from gps_torch.inputs import varies

Gap = Callable[[int, int], float]
SAME_DATA = 1e-5
"""The data of two points count as one if their gap is no larger. It allows for storage in float32."""


def first_occurrences(points: Tensor) -> Tensor:
    """For each of the points (l, d), the index of the first that equals it."""
    groups = torch.unique(points, dim=0, return_inverse=True)[1]
    indices = torch.arange(len(points), device=points.device)
    return torch.zeros_like(indices).scatter_reduce(0, groups, indices, "amin", include_self=False)[groups]


def first_disagreement(pairs: Tensor, gap: Gap, tolerance: float) -> tuple[int, int, float] | None:
    """The first of some pairs (p, 2) of training points whose data differ, with their gap."""
    return next(((i, j, gap(i, j)) for i, j in pairs.tolist() if gap(i, j) > tolerance), None)


def typical_spacing(count: int, points: Tensor) -> float:
    """That of so many even points in the unit box of the parameters that vary among these (l, d)."""
    return count ** (-1 / max(1, int(varies(points).sum())))


def without_twins(unit: Tensor, gap: Gap, used: Tensor) -> Tensor:
    """The ``used`` points, less those that all but repeat an earlier one, if over a fifth of them do.

    A twin lies within a hundredth of a typical spacing in the unit box, and its data are no further off
    than a smooth function allows. A noisy replicate is none, since it tells of the nugget.
    """
    points, indices = unit[used].detach().cpu().numpy(), used.tolist()
    spacing, twins = typical_spacing(len(points), unit), set()
    pairs = sorted(KDTree(points).query_pairs(spacing / 100))
    for i, j in pairs if 5 * len(pairs) > len(points) else ():
        allowed = SAME_DATA + math.pi * math.dist(points[i], points[j]) / spacing
        if i not in twins and j not in twins and gap(indices[i], indices[j]) <= allowed:
            twins.add(j)
    kept = [index for i, index in enumerate(indices) if i not in twins]
    return used.new_tensor(kept) if 5 * len(twins) > len(points) and len(kept) > 1 else used
