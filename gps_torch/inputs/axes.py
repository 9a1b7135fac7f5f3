"""The labelled axes of xarray and pandas objects, and the alignment of one array with another's."""

import re
import warnings
from dataclasses import dataclass
from importlib import import_module
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gps_torch.inputs.arrays import as_numpy, is_xarray, unwrapped

_COLUMN_NAMES = re.compile(r"t|(\w+_)?(time|step|timestep|mode|snapshot)s?", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a labelled array.

    Attributes:
        name: The name of the dimension or the index, if it has one.
        labels: One number for each position, if it has labels. Text and tuples are hashed.
        default: Whether the labels are only the 0, 1, 2, ... that pandas assigns by default.
    """

    name: str | None = None
    labels: NDArray[Any] | None = None
    default: bool = False

    @classmethod
    def of(cls, index: Any, name: object = None) -> Self:
        """The axis that a pandas index describes."""
        name = index.name if name is None else name
        if index.nlevels > 1 and None not in index.names:  # A grid may have been stacked in either order.
            index = index.reorder_levels(sorted(index.names, key=str))
        if index.dtype == "category":
            index = index.astype(index.categories.dtype)
        if hasattr(index, "as_unit"):
            labels = index.as_unit("ns").asi8
        elif index.dtype.kind in "iuf":
            labels = np.array(index, dtype=float if index.dtype.kind == "f" else np.int64)
        else:
            hashes = import_module("pandas").util.hash_pandas_object(index, index=False)
            labels = np.array(hashes).view(np.int64)
        default = getattr(index, "step", None) == 1 and index.start == 0
        return cls(None if name is None else str(name), labels, default)

    def positions(self, wanted: "Axis") -> NDArray[np.intp] | None:
        """Where each wanted label lies on this axis, or None if the labels do not pair up one to one."""
        given, labels = self.labels, wanted.labels
        if given is None or labels is None or len(given) != len(labels):
            return None
        if np.array_equal(given, labels, equal_nan=True):
            return np.arange(len(given))
        steps, tolerance = np.diff(np.sort(labels.astype(float))), 0.0
        if "f" in (given.dtype.kind, labels.dtype.kind):  # One file may store its coordinates in float32.
            tolerance = min(1e-6 * np.abs(labels).max(), steps[steps > 0].min(initial=np.inf) / 4)
        for order in (np.arange(len(given)), np.argsort(given)[np.argsort(np.argsort(labels))]):
            if (np.abs((given[order] - labels).astype(float)) <= tolerance).all():
                return order if _is_sorted(order) or len(np.unique(labels)) == len(labels) else None
        return None

    def order(self, wanted: "Axis", what: str, others: str) -> NDArray[np.intp] | None:
        """The indices that bring this axis into the wanted order, or None if it is to stay as it is."""
        if self.labels is None or wanted.labels is None or len(self.labels) != len(wanted.labels):
            return None
        order, default = self.positions(wanted), self.default or wanted.default
        plain = "To go by position, pass plain arrays, as .to_numpy() returns."
        if order is not None and not _is_sorted(order):
            if default:
                warnings.warn(
                    f"The {what} were reordered to match the labels of {others}, although one of the two "
                    f"has only pandas' default index. {plain}",
                    stacklevel=2,
                )
            return order
        if order is None and not default:
            if np.isin(self.labels, wanted.labels).any():
                raise ValueError(
                    f"The labels (index or coordinates) of the {what} do not match those of {others}: some "
                    f"differ or are repeated. Reindex or interpolate to the same labels. {plain}"
                )
            warnings.warn(
                f"The {what} have no label (index or coordinate) in common with {others}, so they are "
                f"matched by position. {plain}",
                stacklevel=2,
            )
        return None


Layout: TypeAlias = tuple[Axis, ...]
"""The axes of a labelled array. It is empty for an array without labels."""


def layout_of(value: Any) -> Layout:
    """The axes of a DataArray, a DataFrame or a Series. Anything else has none."""
    if is_xarray(value):
        return tuple(_dimension(value, dim) for dim in value.dims)
    return tuple(Axis.of(index) for index in value.axes) if hasattr(value, "iloc") else ()


def _dimension(array: Any, dim: object) -> Axis:
    """Without an index, a dimension is labelled by the coordinates along it, as a mesh's cells are."""
    if dim in array.indexes:
        return Axis.of(array.indexes[dim], dim)
    keys = sorted((key for key in array.coords if array.coords[key].dims == (dim,)), key=str)
    if not keys:
        return Axis(str(dim))
    table = import_module("pandas").DataFrame({str(key): array.coords[key].values for key in keys})
    return Axis.of(table.set_index(list(table)).index, dim)


class Aligner:
    """Transposes and reorders labelled arrays to one layout. Arrays without labels pass unchanged.

    Args:
        layout: The layout to follow. If it is empty, the first labelled array sets it.
        matrices: Whether two axes are unknowns by states, so that an axis of times or modes goes last.
        free_columns: Whether the columns may have other labels in each array, as those of bases may.
        provisional: Whether the first labelled array replaces the layout if it has other labels.
    """

    def __init__(
        self,
        layout: Layout = (),
        *,
        matrices: bool = True,
        free_columns: bool = False,
        provisional: bool = False,
    ) -> None:
        self.layout, self.matrices, self.free_columns = layout, matrices, free_columns
        self.provisional = provisional

    def __call__(self, value: Any, name: str, data: Any = None) -> Any:
        """The entries of a value, aligned. ``data`` stands in for them if they were loaded already."""
        data = unwrapped(value) if data is None else data
        if not (given := layout_of(value)):
            return data
        axes = self._transposition(value, given)
        given = tuple(given[axis] for axis in axes)
        if self.free_columns and len(given) == 2:
            given = (given[0], Axis(given[1].name))
        if self.provisional and any(
            axis.labels is not None and axis.positions(wanted) is None
            for axis, wanted in zip(given, self.layout, strict=False)
        ):
            self.layout = ()
        self.layout, self.provisional = self.layout or given, False
        if len(given) != len(self.layout):
            return data  # The caller refuses its shape.
        # An axis that had no labels so far takes the first that it meets.
        self.layout = tuple(
            Axis(wanted.name or axis.name, axis.labels, axis.default) if wanted.labels is None else wanted
            for axis, wanted in zip(given, self.layout, strict=True)
        )
        data = as_numpy(data, name) if hasattr(data, "iloc") else data
        data = data if _is_sorted(axes) else data.transpose(axes)
        for i, (axis, wanted) in enumerate(zip(given, self.layout, strict=True)):
            what = f"entries of {name} along {repr(axis.name) if axis.name else f'axis {i}'}"
            if (order := axis.order(wanted, what, "the data that came first")) is not None:
                data = data[(*[slice(None)] * i, order)]
        return data

    def _transposition(self, value: Any, given: Layout) -> list[int]:
        """The order of the axes: by their names, else by their labels, else with the times last."""
        names, wanted = [axis.name for axis in given], [axis.name for axis in self.layout]
        if None not in names and len(set(names)) == len(given) and set(names) == set(wanted):
            return [names.index(name) for name in wanted]
        if len(given) != 2:
            return list(range(len(given)))
        if len(self.layout) == 2:
            straight, crossed = (sum(map(same_axis, pair, self.layout)) for pair in (given, given[::-1]))
            if straight != crossed:
                return [0, 1] if straight > crossed else [1, 0]
        indexes = [value[dim] for dim in value.dims] if is_xarray(value) else value.axes
        first, last = (
            index.dtype.kind in "mM" or bool(_COLUMN_NAMES.fullmatch(name or ""))
            for name, index in zip(names, indexes, strict=True)
        )
        return [1, 0] if self.matrices and first and not last else [0, 1]


def has_name(axis: Axis) -> bool:
    """Whether an axis has a name other than xarray's default."""
    return axis.name is not None and not re.fullmatch(r"dim_\d+", axis.name)


def same_axis(first: Axis, second: Axis) -> bool:
    """Whether two axes have the same name or the same labels, defaults aside."""
    if has_name(first) and first.name == second.name:
        return True
    return not (first.default or second.default) and first.positions(second) is not None


def _is_sorted(order: Any) -> bool:
    return bool((np.diff(order) > 0).all())
