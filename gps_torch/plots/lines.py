"""Subspaces along one parameter: lines in the plane, and paths."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

import numpy as np
import torch
from numpy.typing import NDArray

from gps_torch.grassmann import distance
from gps_torch.inputs import Array, as_points, as_tensor
from gps_torch.plots.axes import new_axes, plain_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gps_torch.models import SubspaceModel

_Values = NDArray[np.float64]


class _Style(TypedDict, total=False):
    color: str
    linewidth: float
    linestyle: str


def plot_lines(
    model: SubspaceModel,
    x: Array,
    truth: Array | None = None,
    *,
    level: float = 0.95,
    others: Mapping[str, Array] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A regression on G(1, 2), flat: the angle of the predicted line, its credible band, and the data.

    The top and bottom edges are the same line, so a curve that leaves at one returns at the other.

    Args:
        model: A model of lines in the plane (n = 2, k = 1) with one parameter.
        x: Where to draw it, shape (m,).
        truth: The true lines there, shape (m, 2, 1).
        level: The probability of the band.
        others: Other predictions to draw, each (m, 2, 1), by their labels.
        ax: The axes to draw on.
    """
    scene = _line_scene(model, x, truth, level, others)
    ax = ax or new_axes()
    for i, (low, high) in enumerate(scene.bands):
        _fill(
            ax, np.r_[scene.x, scene.x[::-1]], np.r_[low, high[::-1]], None if i else f"{100 * level:g}% band"
        )
    for label, angles, style in scene.curves:
        _plot_wrapped(ax, scene.x, angles, label, style)
    ax.plot(scene.train_x, scene.train_angles % math.pi, "ko", markersize=4, label="data")
    _label_angles(ax)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def plot_cylinder(
    model: SubspaceModel,
    x: Array,
    truth: Array | None = None,
    *,
    level: float = 0.95,
    others: Mapping[str, Array] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The picture of :func:`plot_lines`, with the same arguments, wrapped on a cylinder along the parameter.

    A line meets the cylinder in two opposite points: one on the near side, and a faint one on the far
    side. It is drawn on ordinary 2D axes.
    """
    scene = _line_scene(model, x, truth, level, others)
    ax = ax or new_axes()
    (first, last), half = scene.x[[0, -1]], np.linspace(0, math.pi, 40)

    def seen(along: _Values | float, angle: _Values) -> tuple[_Values, _Values]:
        return along + (last - first) / 14 * np.sin(angle), -np.cos(angle)

    ax.fill(*np.hstack([seen(first, -half), seen(last, half[::-1])]), facecolor="0.96", edgecolor="0.5")
    ax.fill(*seen(first, 2 * half), facecolor="0.88", edgecolor="0.5")
    for i, (low, high) in enumerate(scene.bands):
        rims = seen(last, np.linspace(low[-1], high[-1])), seen(first, np.linspace(high[0], low[0]))
        outline = np.hstack([seen(scene.x, low), rims[0], seen(scene.x[::-1], high[::-1]), rims[1]])
        _fill(ax, outline[0], outline[1], None if i else f"{100 * level:g}% band")
    for label, angles, style in scene.curves:
        for side in (0, math.pi):
            along, height = seen(scene.x, angles + side)
            near = np.where(np.sin(angles + side) >= 0, height, np.nan)
            ax.plot(along, height, alpha=0.15, **style)
            ax.plot(along, near, label=None if side else label, **style)
    ax.plot(*seen(scene.train_x, scene.train_angles % math.pi + math.pi), "o", color="0.75", markersize=4)
    ax.plot(*seen(scene.train_x, scene.train_angles % math.pi), "ko", markersize=4, label="data")
    ax.set(xlabel="parameter", yticks=[], aspect=(last - first) / 5 or "auto")
    ax.spines[["left", "right", "top"]].set_visible(False)
    return ax


def plot_paths(
    x: Array,
    paths: Array,
    reference: Array | None = None,
    *,
    color: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Sample paths against one parameter, each as its geodesic distance to a reference.

    Args:
        x: The parameter, shape (m,).
        paths: Bases, shape (..., m, n, k).
        reference: One subspace (n, k) or a path (m, n, k). Without it, lines in the plane are drawn by
            their angle, and other paths by the distance to their own start.
        color: One colour for all paths. By default each has its own.
        label: An entry for the legend.
        ax: The axes to draw on.
    """
    points, order = _sorted_points(x)
    bases = as_tensor(paths, "paths")
    if bases.dim() < 3 or bases.shape[-3] != len(points):
        raise ValueError(f"paths must have shape (..., {len(points)}, n, k); got {tuple(bases.shape)}.")
    bases = bases.reshape(-1, *bases.shape[-3:])
    ax = ax or new_axes()
    as_angles = reference is None and bases.shape[-2:] == (2, 1)
    for i, path in enumerate(bases):
        style: _Style = {"color": color or f"C{i}", "linewidth": 1.0}
        if as_angles:
            _plot_wrapped(ax, points, _angles(path[order], "paths", len(points)), None if i else label, style)
        else:
            away = distance(path, path[order[0]] if reference is None else reference)
            ax.plot(points, plain_array(away[order]), label=None if i else label, **style)
    if as_angles:
        _label_angles(ax)
    else:
        ax.set(
            xlabel="parameter",
            ylabel=f"distance to the {'start' if reference is None else 'reference'} (rad)",
        )
    return ax


@dataclass(frozen=True)
class _LineScene:
    """What both pictures of G(1, 2) show. Curves are unwrapped; the band is cut into pieces in [0, pi]."""

    x: _Values
    bands: list[tuple[_Values, _Values]]
    curves: list[tuple[str, _Values, _Style]]
    train_x: _Values
    train_angles: _Values


@torch.no_grad()
def _line_scene(
    model: SubspaceModel, x: Array, truth: Array | None, level: float, others: Mapping[str, Array] | None
) -> _LineScene:
    (train_x,) = model.train_inputs
    if (model.n, model.k, train_x.shape[1]) != (2, 1, 1):
        raise ValueError(
            f"This picture needs lines in the plane and one parameter, but the model has n = {model.n}, "
            f"k = {model.k} and d = {train_x.shape[1]}. Use plot_paths or plot_errors."
        )
    points, order = _sorted_points(x)
    posterior = model.predict(points)
    mean = _angles(posterior.mean, "mean", len(points))
    radius = plain_array(posterior.radius(level))
    low, high = mean - radius, mean + radius
    bands = [((low + s).clip(0, math.pi), (high + s).clip(0, math.pi)) for s in _shifts(low, high)]
    curves = [("mean", mean, _Style(color="tab:blue", linewidth=2.2))]
    for i, (label, bases) in enumerate((others or {}).items()):
        style = _Style(color="tab:orange", linewidth=1.3, linestyle=["-", ":", "--", "-."][i % 4])
        curves.append((label, _angles(bases, label, len(points), order), style))
    if truth is not None:
        curves.append(
            ("truth", _angles(truth, "truth", len(points), order), _Style(color="k", linewidth=0.8))
        )
    train_angles = _angles(model.lift(model.train_coordinates), "data", len(train_x))
    return _LineScene(points, bands, curves, plain_array(train_x[:, 0]), train_angles)


def _fill(ax: Axes, x: _Values, y: _Values, label: str | None) -> None:
    ax.fill(x, y, color="tab:red", alpha=0.25, linewidth=0, label=label)


def _sorted_points(x: Array) -> tuple[_Values, list[int]]:
    points, order = as_points(x, "x", 1)[:, 0].sort()
    return plain_array(points), order.tolist()


def _angles(bases: Array, name: str, count: int, order: list[int] | None = None) -> _Values:
    lines = plain_array(as_tensor(bases, name))
    if lines.shape != (count, 2, 1):
        raise ValueError(f"{name} must hold one line a point, shape ({count}, 2, 1); got {lines.shape}.")
    lines = lines if order is None else lines[order]
    return np.unwrap(np.arctan2(lines[:, 1, 0], lines[:, 0, 0]), period=math.pi)


def _shifts(low: _Values, high: _Values) -> _Values:
    """The multiples of pi that bring some part of an unwrapped range into [0, pi]."""
    return -math.pi * np.arange(math.floor(low.min() / math.pi), math.floor(high.max() / math.pi) + 1)


def _plot_wrapped(ax: Axes, x: _Values, angles: _Values, label: str | None, style: _Style) -> None:
    for i, shift in enumerate(_shifts(angles, angles)):
        ax.plot(x, angles + shift, label=None if i else label, **style)


def _label_angles(ax: Axes) -> None:
    ax.set(xlabel="parameter", ylabel="angle of the line", ylim=(0, math.pi))
    ax.set_yticks([0, math.pi / 2, math.pi], ["0", "π/2", "π"])
    ax.margins(x=0)
