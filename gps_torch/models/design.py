"""The training points: their names, and those that repeat."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gps_torch.grassmann import angles_between
from gps_torch.inputs import Array, as_points

SAME_SUBSPACE = 1e-5
"""Subspaces count as one if no angle between them is larger. It allows for bases stored in float32."""


def column_names(x: Array) -> tuple[str, ...] | None:
    """The column names of a pandas frame, unless they are only positions."""
    columns = list(getattr(x, "columns", ()))
    named = all(isinstance(name, str) for name in columns) and len(set(columns)) == len(columns)
    return tuple(columns) if columns and named else None


def points_by_name(x: Array, name: str, d: int, names: Sequence[str] | None) -> Tensor:
    """Points (m, d). The columns of a frame, or the entries of one of its rows, are matched by name."""
    given = column_names(x)
    if given is None and names is not None and hasattr(x, "keys") and set(x.keys()) == set(names):
        given = tuple(x.keys())
    if names is not None and given is not None:
        if missing := [column for column in names if column not in given]:
            raise ValueError(f"{name} lacks the columns {missing}; the model was trained on {list(names)}.")
        x = x[list(names)]  # type: ignore[index, call-overload]
    return as_points(x, name, d)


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
