"""Parameter points, their names and their box."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gps_torch.inputs.arrays import Array, as_tensor
from gps_torch.inputs.labels import columns_of, is_unordered, matched, parameters_last, stack_columns
from gps_torch.inputs.spreadsheets import check_table


def as_points(
    x: Array,
    name: str,
    d: int | None = None,
    names: Sequence[str] | None = None,
    *,
    strict: bool = True,
    batch: bool = False,
) -> Tensor:
    """Parameter points (m, d). A vector is m points, or one point if d is above 1.

    Args:
        x: An array, or whatever :func:`~gps_torch.inputs.labels.columns_of` finds names in.
        name: What messages call it.
        d: The number of parameters, if it is known.
        names: Their names, to which those of x are matched.
        strict: If false, columns whose names are unrelated to ``names`` are matched by position.
        batch: Whether to accept (..., m, d) too.
    """
    d = len(names) if names is not None else d
    columns = columns_of(x, name, d, names)
    if columns is not None:
        if names is None and d not in (None, 1) and is_unordered(x):
            raise ValueError(
                f"{name} gives the parameters by name, {list(columns)}, but the training points had no "
                "names. Train on a frame or a dict, or pass the values in their order."
            )
        order = matched(tuple(columns), names, name, strict)
        if hasattr(x, "iloc") and hasattr(x, "columns"):
            check_table({key: columns[key] for key in order}, name, defines_parameters=d is None)
        x = stack_columns(columns, order, name)
    points = as_tensor(parameters_last(x), name)
    shape = tuple(points.shape)
    if points.dim() < 2:
        points = points.reshape(-1, 1) if d in (None, 1) else points.reshape(1, -1)
    if (points.dim() > 2 and not batch) or points.shape[-1] == 0 or d not in (None, points.shape[-1]):
        raise ValueError(
            f"{name} must have shape (points, {d or 'parameters'}), one row per point and one column "
            f"per parameter; got shape {shape}."
        )
    if points.numel() == 0:
        raise ValueError(f"{name} is empty; give at least one point.")
    return points


def column_names(x: Array | None, d: int | None = None) -> tuple[str, ...] | None:
    """The names that points carry, in the order in which :func:`as_points` reads them if it is given none."""
    columns = columns_of(x, "x", d, None)
    return None if columns is None else tuple(columns)


def reordered(points: Tensor, given: Sequence[str] | None, wanted: Sequence[str] | None) -> Tensor:
    """Put the columns of points (..., d) in the wanted order. Unrelated names are matched by position."""
    if given is None or tuple(order := matched(given, wanted, "x", strict=False)) == tuple(given):
        return points
    return torch.stack([points[..., given.index(column)] for column in order], -1)


@dataclass(frozen=True)
class UnitBox:
    """The affine map that takes a box of parameters to the unit box.

    Attributes:
        origin: The box's lowest corner, shape (d,).
        width: Its sides, shape (d,). For a constant parameter it is the absolute value, or 1 if that is 0.
    """

    origin: Tensor
    width: Tensor

    @classmethod
    def around(cls, points: Tensor) -> Self:
        """The smallest box that contains the points (l, d)."""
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
