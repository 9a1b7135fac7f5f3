"""Predicted fields with their bands, and the folds that those rest on."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from gps_torch.inputs import Array, as_level, as_tensor
from gps_torch.models import Model
from gps_torch.models.snapshot.fields import Fields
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
