"""The pictures that the results of ``validate`` and ``sensitivity`` draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from gps_torch.inputs import require
from gps_torch.plots.axes import new_axes, plain_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_indices(names: Sequence[str], columns: Mapping[str, Sequence[Tensor]], ax: Axes | None) -> Axes:
    """Bars for each parameter. Each column has the indices, and their lower and upper ends."""
    ax, places = ax or new_axes(), np.arange(len(names))
    for i, (label, column) in enumerate(columns.items()):
        values, lower, upper = map(plain_array, column)
        ax.barh(places + 0.4 * i - 0.2, values, 0.4, xerr=[values - lower, upper - values], label=label)
    ax.set_yticks(places, names)
    ax.set(xlabel="Sobol index, with its 90% interval", xlim=(0, None), ylim=(len(names) - 0.4, -0.6))
    ax.legend()
    return ax


def plot_validation(
    pairs: Mapping[str, tuple[Tensor, Tensor]],
    quantity: str,
    levels: Sequence[float],
    coverage: Mapping[str, Sequence[float]],
    axes: Sequence[Axes] | None,
) -> Sequence[Axes]:
    """A panel of (true, predicted) values for each variable, and a last one of the coverage of all."""
    count = len(pairs) + 1
    if axes is None:
        rows, columns = -(-count // 4), -(-count // -(-count // 4))
        size = (3.8 * columns, 3.6 * rows)
        figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
        axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    if np.size(np.array(axes, object)) != count:
        raise ValueError(f"axes must be {count} axes: one for each variable, and one for the coverage.")
    *panels, last = np.array(axes, object).flat
    for i, (ax, (name, pair)) in enumerate(zip(panels, pairs.items(), strict=True)):
        true, predicted = (plain_array(values).ravel() for values in pair)
        ax.plot(true, predicted, ".", color=f"C{i}", markersize=4, alpha=0.6)
        ax.axline((true[0], true[0]), slope=1, color="0.4", linestyle=":", linewidth=1)
        ax.set(title=name, xlabel=f"true {quantity}", ylabel="predicted")
        last.plot(levels, coverage[name], ".-", color=f"C{i}", label=name, clip_on=False)
    last.axline((0, 0), (1, 1), color="0.4", linestyle=":", linewidth=1)
    last.set(title="coverage", xlabel="credible level", ylabel="fraction covered", xlim=(0, 1), ylim=(0, 1))
    last.legend()
    return axes
