"""The training points: their names, and those that repeat."""

import math
from collections.abc import Sequence

import torch
from scipy.spatial import KDTree
from torch import Tensor

from gps_torch.grassmann import angles_between
from gps_torch.inputs import Array, as_points, as_real, varies

SAME_SUBSPACE = 1e-5
"""Subspaces count as one if no angle between them is larger. It allows for bases stored in float32."""


def column_names(x: Array | None) -> tuple[str, ...] | None:
    """The column names of a pandas frame, unless they are only positions."""
    columns = list(getattr(x, "columns", ()))
    named = all(isinstance(name, str) for name in columns) and len(set(columns)) == len(columns)
    return tuple(columns) if columns and named else None


def points_by_name(x: Array, name: str, d: int | None, names: Sequence[str] | None) -> Tensor:
    """Points (m, d). The columns of a frame, or the entries of a row or a dict, are matched by name."""
    given = column_names(x)
    if given is None and names is not None and hasattr(x, "keys"):
        keys = tuple(x.keys())
        # With one parameter, a series may also be a column of points with labelled rows.
        given = keys if names[0] in keys or (d != 1 and all(isinstance(key, str) for key in keys)) else None
    if names is None or given is None:
        return as_points(x, name, d)
    if missing := [column for column in names if column not in given]:
        raise ValueError(f"{name} lacks the columns {missing}; the parameters are {list(names)}.")
    columns = [as_real(x[column], f"{name}[{column!r}]").reshape(-1) for column in names]  # type: ignore[index, call-overload]
    return as_points(as_real(columns, name).mT, name, d)


def reordered(points: Tensor, given: Sequence[str] | None, wanted: Sequence[str] | None) -> Tensor:
    """Put the columns of points (m, d) in the wanted order. Names that differ leave it to the position."""
    if (
        given is None
        or wanted is None
        or all(a == b or a not in wanted for a, b in zip(given, wanted, strict=False))
    ):
        return points
    if set(given) != set(wanted):
        raise ValueError(
            f"The parameters {list(given)} match {list(wanted)} neither by name nor by position. "
            "Give them the same names on both sides."
        )
    return torch.stack([points[:, given.index(column)] for column in wanted], -1)


def first_occurrences(points: Tensor) -> Tensor:
    """For each of the points (l, d), the index of the first that equals it."""
    groups = torch.unique(points, dim=0, return_inverse=True)[1]
    indices = torch.arange(len(points), device=points.device)
    return torch.zeros_like(indices).scatter_reduce(0, groups, indices, "amin", include_self=False)[groups]


def first_disagreement(pairs: Tensor, coordinates: Tensor, tolerance: float) -> tuple[int, int, float] | None:
    """The first of some pairs (p, 2) of training points whose subspaces differ, with their largest angle."""
    for i, j in pairs.tolist():
        angle = float(angles_between(coordinates[i], coordinates[j])[-1])
        if angle > tolerance:
            return i, j, angle
    return None


def distinct_points(points: Tensor, coordinates: Tensor) -> Tensor:
    """The indices of the points that repeat no earlier one. A repeat must bring the same subspace."""
    first = first_occurrences(points)
    indices = torch.arange(len(points), device=points.device)
    repeats = torch.stack([first, indices], -1)[first != indices]
    if clash := first_disagreement(repeats, coordinates, SAME_SUBSPACE):
        raise ValueError(
            f"Training points {clash[0]} and {clash[1]} are the same, but their subspaces differ by "
            f"{clash[2]:.3g} radians. For noisy subspaces give the model a nugget (nugget=1e-3, or "
            "learn_nugget=True); otherwise drop one of the two."
        )
    return indices[first == indices]


def without_twins(unit: Tensor, coordinates: Tensor, used: Tensor) -> Tensor:
    """The ``used`` points, less those that all but repeat an earlier one, if over a fifth of them do.

    A twin lies within a hundredth of a typical gap in the unit box, and its subspace is no further off
    than a smooth function allows. A noisy replicate is none, since it tells of the nugget.
    """
    points, indices = unit[used].cpu().numpy(), used.tolist()
    gap, twins = len(points) ** (-1 / max(1, int(varies(unit).sum()))), set()
    pairs = sorted(KDTree(points).query_pairs(gap / 100))
    for i, j in pairs if 5 * len(pairs) > len(points) else ():
        if i not in twins and j not in twins:
            angle = float(angles_between(coordinates[indices[i]], coordinates[indices[j]])[-1])
            if angle <= SAME_SUBSPACE + math.pi * math.dist(points[i], points[j]) / gap:
                twins.add(j)
    kept = [index for i, index in enumerate(indices) if i not in twins]
    return used.new_tensor(kept) if 5 * len(twins) > len(points) and len(kept) > 1 else used
