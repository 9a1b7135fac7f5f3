"""Predicted fields with their bands, and the folds that those rest on."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gps_torch.inputs import Aligner, Array, Grid, as_level, as_real, as_tensor, is_xarray, require, shape_of
from gps_torch.models import Model
from gps_torch.models.snapshot.fields import Fields
from gps_torch.models.snapshot.variable_fields import VariableFields
from gps_torch.plots.axes import new_axes, plain_array, scatter_errors
from gps_torch.storage.sensors import as_indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@torch.no_grad()
def plot_field(
    fields: Fields,
    truth: Array | None = None,
    *,
    positions: Array | None = None,
    time: int = -1,
    level: float = 0.9,
    centred: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Each test point's field at one time, along its rows, with a pointwise band.

    For a cut through a mesh, pass ``prediction.at(rows)``, and where those rows lie as ``positions``.

    Args:
        fields: What a ``SnapshotGP`` predicts, or the fields ``given`` some readings.
        truth: The true fields, in the shape of the mean.
        positions: Where to draw each row, shape (n,). By default at its index.
        time: The index of the time. Steady fields have one.
        level: The probability of the band, at each row.
        centred: Whether to subtract the mean, since a good band is too thin to see beside it.
        ax: The axes to draw on.
    """
    if isinstance(fields, Mapping | VariableFields):
        raise ValueError("These are named variables, on grids of their own. Draw one with plot_variable.")
    if not isinstance(fields, Fields):
        raise ValueError(f"fields must be what a SnapshotGP predicts, model(x); got {type(fields).__name__}.")
    n, times = (*fields.event_shape, 1)[:2]
    column = int(as_indices([time], "time", times, fields.weights.device))
    along = np.arange(n) if positions is None else plain_array(as_tensor(positions, "positions"))
    if along.shape != (n,):
        raise ValueError(f"positions must have one entry a row, shape ({n},); got {along.shape}.")
    parts, order = [fields.mean, fields.interval(level)[1] - fields.mean], along.argsort()
    if truth is not None:
        parts.append(as_tensor(truth, "truth"))
        if (
            parts[2].numel() != parts[0].numel()
            or parts[2].shape[-len(fields.event_shape) :] != fields.event_shape
        ):
            raise ValueError(f"truth must have shape {tuple(parts[0].shape)}; got {tuple(parts[2].shape)}.")
    ax, along = ax or new_axes(), along[order]
    curves = zip(
        *(plain_array(part.reshape(-1, n, times)[..., column])[:, order] for part in parts), strict=True
    )
    for i, (mean, half_width, *true) in enumerate(curves):
        zero, hidden = mean * centred, "_" * (i > 0)  # Matplotlib leaves such labels out of the legend.
        ends = mean - zero - half_width, mean - zero + half_width
        ax.fill_between(along, *ends, color=f"C{i}", alpha=0.25, lw=0, label=f"{hidden}{100 * level:g}% band")
        ax.plot(along, mean - zero, color=f"C{i}", label=f"{hidden}mean")
        for values in true:
            ax.plot(along, values - zero, "k--", linewidth=1, label=f"{hidden}truth")
    ax.set(
        xlabel="row" if positions is None else "position",
        ylabel="field less its mean" if centred else "field",
    )
    ax.legend()
    return ax


@torch.no_grad()
def plot_variable(
    fields: Any, truth: Array | None = None, *, point: int = 0, level: float = 0.9, axes: Any = None
) -> Any:
    """A variable at one test point, on its own grid: its mean, its deviation and, if given, the truth.

    On a 1-D grid it draws a curve with a band, and returns the axes. On a 2-D grid it draws a map of each,
    and one of the error, and returns an array of axes. Masked cells stay blank. For a grid of more
    dimensions, pass a cut, such as ``fields.at((-1,))`` for the last entry of the first axis.

    Args:
        fields: ``model(x)[name]``, or ``model(x)`` if there is only one variable.
        truth: The true values, at that point or at all of them. A DataArray is aligned by its labels.
        point: The index of the test point.
        level: The probability of the band on a 1-D grid.
        axes: Where to draw: one axes for a curve, two for maps, or four for maps with the truth.
    """
    if isinstance(fields, Mapping) and len(fields) == 1:
        (fields,) = fields.values()
    if not isinstance(fields, Fields):
        raise ValueError(f"fields must be one variable's prediction, model(x)[name]; got {fields!r}.")
    grid = fields.grid
    if len(grid.shape) not in (1, 2):
        raise ValueError(
            f"{grid.name!r} has the shape {grid.shape}, but only a 1-D or a 2-D grid can be drawn. "
            "Of a larger one, choose a cut with fields.at(index)."
        )
    point = int(as_indices([point], "point", fields.batch_shape.numel(), fields.weights.device))

    def chosen(values: Tensor) -> NDArray[np.float64]:
        return plain_array(values.reshape(-1, *grid.shape)[point])

    mean, label = chosen(fields.mean), _with_units(grid.name, grid.attrs)
    true = None if truth is None else _truth_at(truth, grid, point, fields.batch_shape.numel()) + 0 * mean
    positions, titles = zip(*(_positions(grid, axis) for axis in range(len(grid.shape))), strict=True)
    if len(grid.shape) == 1:
        ax, order = axes or new_axes(), positions[0].argsort()
        along, (lower, upper) = positions[0][order], (chosen(end)[order] for end in fields.interval(level))
        ax.fill_between(along, lower, upper, alpha=0.25, lw=0, label=f"{100 * level:g}% band")
        ax.plot(along, mean[order], label="mean")
        if true is not None:
            ax.plot(along, true[order], "k--", linewidth=1, label="truth")
        ax.set(xlabel=titles[0], ylabel=label)
        ax.legend()
        return ax
    maps = {"mean": mean, "standard deviation": chosen(fields.stddev)}
    maps |= {} if true is None else {"truth": true, "mean less truth": mean - true}
    if axes is None:
        figure = require("matplotlib.pyplot", "plot").figure(
            figsize=(9, 1.8 * len(maps)), layout="constrained"
        )
        axes = figure.subplots(len(maps) // 2, 2)
    if len(axes := np.ravel(axes)) != len(maps):
        raise ValueError(f"axes must be {len(maps)} axes, for the maps {list(maps)}; got {len(axes)}.")
    values = np.stack([mean, maps.get("truth", mean)])
    error = np.nanmax(abs(values[0] - values[1]))
    shared = {"vmin": np.nanmin(values), "vmax": np.nanmax(values)}
    styles: list[Any] = [shared, {"cmap": "magma"}, shared, {"cmap": "RdBu_r", "vmin": -error, "vmax": error}]
    rows, columns = (along.argsort() for along in positions)
    for ax, (title, image), style in zip(axes, maps.items(), styles, strict=False):
        mesh = ax.pcolormesh(positions[1][columns], positions[0][rows], image[rows][:, columns], **style)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        ax.set(title=title, xlabel=titles[1], ylabel=titles[0])
    return axes


def _positions(grid: Grid, axis: int) -> tuple[NDArray[Any], str]:
    """Where the cells lie along an axis, and its title. Only numbers and dates give positions."""
    dim = grid.dims[axis]
    _, values, attrs = grid.coords.get(dim, (None, None, {}))
    if values is None or values.dtype.kind not in "iufM":
        return np.arange(grid.shape[axis]), f"index of {dim}" if grid.layout else "index"
    return values, _with_units(dim, attrs)


def _with_units(name: str, attrs: Mapping[str, Any]) -> str:
    return f"{name} ({attrs['units']})" if attrs.get("units") else name


def _truth_at(truth: Any, grid: Grid, point: int, count: int) -> NDArray[np.float64]:
    """The truth at one of ``count`` test points, given that or all of them."""
    if is_xarray(truth) and truth.ndim == len(grid.shape) + 1 and set(grid.dims) < set(truth.dims):
        truth = truth.transpose(..., *grid.dims)
    if shape_of(truth, "truth")[:1] == (count,) and len(shape_of(truth, "truth")) == len(grid.shape) + 1:
        truth = truth.iloc[point] if hasattr(truth, "iloc") else truth[point]
    values = plain_array(as_real(Aligner(grid.layout, matrices=False)(truth, "truth"), "truth"))
    if values.shape != grid.shape:
        raise ValueError(f"truth must have shape {grid.shape} or {(count, *grid.shape)}; got {values.shape}.")
    return values


def plot_folds(model: Model, *, level: float = 0.9, label: str | None = None, ax: Axes | None = None) -> Axes:
    """Each fold's relative error against its bound. About ``level`` of them should lie under the diagonal.

    A fold predicts one training point's snapshots from the others, and its bound is calibrated without it.

    Args:
        model: A calibrated ``SnapshotGP``.
        level: The probability of the bounds.
        label: An entry for the legend, to tell several calls on the same axes apart.
        ax: The axes to draw on.
    """
    if (folds := getattr(model, "fold_errors", None)) is None:
        raise ValueError("This picture needs a calibrated SnapshotGP: pass calibrate(model).")
    ax = scatter_errors(folds.bounds(as_level(level)), folds.errors(), label, ax)
    ax.set(xlabel=f"{100 * level:g}% bound", ylabel="relative error of the fold")
    return ax
