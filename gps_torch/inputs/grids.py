"""The grid of a variable: its shape, and any coordinates and units that xarray gave it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gps_torch.inputs.arrays import is_xarray, shape_of
from gps_torch.inputs.axes import Layout, layout_of
from gps_torch.inputs.extras import require

FILL_ATTRIBUTES = ("_FillValue", "missing_value")


@dataclass(frozen=True, eq=False)
class Grid:
    """What one run of a variable looks like. Its cells are numbered in C order.

    Attributes:
        name: The variable's name.
        shape: That of one run. It is empty for a scalar.
        layout: The labelled axes, to which later runs are aligned. It is empty for a plain array.
        coords: Each coordinate's dimensions, values and attributes.
        attrs: The variable's attributes, such as its units.
    """

    name: str
    shape: tuple[int, ...]
    layout: Layout = ()
    coords: dict[str, tuple[tuple[str, ...], NDArray[Any], dict[str, Any]]] = field(default_factory=dict)
    attrs: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, run: Any) -> Self:
        """The grid of one run, which is not read."""
        shape, layout = shape_of(run, repr(name)), layout_of(run)
        if hasattr(run, "iloc"):
            dims = cls(name, shape, layout).dims
            coords: dict[str, Any] = {
                dim: ((dim,), np.asarray(axis), {}) for dim, axis in zip(dims, run.axes, strict=True)
            }
            return cls(name, shape, layout, coords)
        if not is_xarray(run):
            return cls(name, shape)
        stacked = [key for key, index in run.indexes.items() if index.nlevels > 1 and key in run.dims]
        found = {
            str(key): (tuple(map(str, values.dims)), np.array(values), dict(values.attrs))
            for key, values in run.coords.items()
            if key not in stacked  # The levels of such an index are coordinates too.
        }
        return cls(
            name, shape, layout, found, {k: v for k, v in run.attrs.items() if k not in FILL_ATTRIBUTES}
        )

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes. One without a name is called after the variable."""
        names = [axis.name for axis in self.layout] or [None] * len(self.shape)
        return tuple(name or f"{self.name}_dim_{i}" for i, name in enumerate(names))

    def takes(self, other: "Grid") -> bool:
        """Whether runs on another grid can be aligned to this one, so that it need not be replaced."""
        if not (self.layout and other.layout):
            return self.shape == other.shape and not other.layout
        theirs = dict(zip(other.dims, zip(other.shape, other.layout, strict=True), strict=True))
        return set(theirs) == set(self.dims) and all(
            size == theirs[dim][0]
            and (theirs[dim][1].labels is None or theirs[dim][1].positions(axis) is not None)
            for dim, size, axis in zip(self.dims, self.shape, self.layout, strict=True)
        )

    def labelled(self, values: NDArray[Any], leading: tuple[str, ...]) -> Any:
        """Values (..., *shape) as a DataArray, given the names of the ``leading`` axes."""
        dims = (*leading, *self.dims)
        return require("xarray", "xarray").DataArray(values, self.coords, dims, self.name, self.attrs)


@dataclass(frozen=True, eq=False)
class Container:
    """What the variables came in, so that a prediction can go back in the same.

    Attributes:
        single: Whether it was one array, and not a dict or a Dataset.
        run_dim: The name of the dimension along which the runs lay.
        attrs: A Dataset's own attributes.
    """

    single: bool = False
    run_dim: str = "run"
    attrs: Mapping[str, Any] = field(default_factory=dict)
