"""Parameter points, their names and their box."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gps_torch.inputs.arrays import Array, as_real, as_tensor


def as_points(x: Array, name: str, d: int | None = None, names: Sequence[str] | None = None) -> Tensor:
    """Parameter points (m, d), matched to ``names``. A vector is m points, or one point if d is above 1."""
    given = column_names(x)
    if given is None and names is not None and hasattr(x, "keys"):
        keys = tuple(x.keys())
        # With one parameter, a series may also be a column of points with labelled rows.
        given = keys if names[0] in keys or (d != 1 and all(isinstance(key, str) for key in keys)) else None
    if names is not None and given is not None:
        if missing := [column for column in names if column not in given]:
            raise ValueError(f"{name} lacks the columns {missing}; the parameters are {list(names)}.")
        x = as_real([as_real(x[key], f"{name}[{key!r}]").reshape(-1) for key in names], name).mT  # type: ignore[index, call-overload]
    points = as_tensor(x, name)
    shape = tuple(points.shape)
    if points.dim() < 2:
        points = points.reshape(-1, 1) if d in (None, 1) else points.reshape(1, -1)
    if points.dim() != 2 or points.shape[1] == 0 or d not in (None, points.shape[1]):
        raise ValueError(
            f"{name} must have shape (points, {d or 'parameters'}), one row a point and one column "
            f"a parameter; got shape {shape}."
        )
    if len(points) == 0:
        raise ValueError(f"{name} is empty; give at least one point.")
    return points


def column_names(x: Array | None) -> tuple[str, ...] | None:
    """The column names of a pandas frame, unless they are only positions."""
    columns = list(getattr(x, "columns", ()))
    named = all(isinstance(name, str) for name in columns) and len(set(columns)) == len(columns)
    return tuple(columns) if columns and named else None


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


@dataclass(frozen=True)
class UnitBox:
    """The affine map that takes a box of parameters to the unit box.

    Attributes:
        origin: The box's lowest corner, shape (d,).
        width: Its sides, shape (d,). A constant parameter has a side of its own size, or 1 at zero.
    """

    origin: Tensor
    width: Tensor

    @classmethod
    def around(cls, points: Tensor) -> Self:
        """The smallest box that holds the points (l, d)."""
        low, high = points.detach().aminmax(dim=0)
        size = torch.where(low == 0, 1.0, low.abs())
        return cls(low, torch.where(varies(points), high - low, size))

    def __call__(self, points: Tensor) -> Tensor:
        """Map points (..., d) to the box's coordinates."""
        return (points - self.origin) / self.width


def varies(points: Tensor) -> Tensor:
    """Which columns of the points (l, d) change by more than rounding, shape (d,)."""
    low, high = points.detach().aminmax(dim=0)
    return high - low > 4 * torch.finfo(points.dtype).eps * low.abs()
