"""A posterior of subspaces beside the truth: its spectrum, its radii and their coverage."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import torch

from gps_torch.distributions import MACG
from gps_torch.grassmann import distance
from gps_torch.inputs import Array, check_count, require
from gps_torch.plots.axes import new_axes, plain_array, scatter_errors

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gps_torch.models.mixture import PosteriorMixture


def plot_spectrum(
    posterior: MACG, count: int | None = None, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The eigenvalues of each covariance in a batch, noise included, and the cut after the k-th.

    The deeper the drop at the cut, the closer the draws lie to the mean.

    Args:
        posterior: An MACG, such as ``model(x)``.
        count: How many eigenvalues to draw; by default all that can exceed the noise.
        label: An entry for the legend, to tell several calls on the same axes apart.
        ax: The axes to draw on.
    """
    if not hasattr(posterior, "variances"):
        raise ValueError(
            f"Only an MACG, or model(x), has a spectrum; got a {type(posterior).__name__}. "
            "Of a mixture, draw one of its components."
        )
    variances = posterior.variances()
    default = max(variances.shape[-1], posterior.k + 1)
    count = default if count is None else check_count(count, "count", 1, posterior.n)
    spectra = (
        torch.nn.functional.pad(variances, (0, count - variances.shape[-1])) + posterior.noise[..., None]
    )
    ax = ax or new_axes()
    first, *rest = ax.semilogy(
        np.arange(1, count + 1), plain_array(spectra).reshape(-1, count).T, ".-", linewidth=0.8
    )
    if label:
        first.set_label(label)
        for line in rest:
            line.set_color(first.get_color())
    cut = f"k = {posterior.k}"
    if cut not in ax.get_legend_handles_labels()[1]:
        ax.axvline(posterior.k + 0.5, color="0.4", linestyle=":", label=cut)
    ax.xaxis.set_major_locator(require("matplotlib.ticker", "plot").MaxNLocator(integer=True))
    ax.set(xlabel="index", ylabel="eigenvalue")
    ax.legend()
    return ax


def plot_errors(
    posterior: MACG | PosteriorMixture,
    truth: Array,
    *,
    level: float = 0.5,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Real errors against predicted radii. Points under the diagonal lie inside their credible ball.

    Args:
        posterior: The prediction at m points.
        truth: The true subspaces there, shape (m, n, k).
        level: The probability of the balls. At 0.5, half the points should lie on each side.
        label: An entry for the legend, to tell several calls on the same axes apart.
        ax: The axes to draw on.
    """
    errors = distance(posterior.mean, truth)
    ax = scatter_errors(posterior.radius(level).expand(errors.shape), errors, label, ax)
    ax.set(xlabel=f"{100 * level:g}% radius (rad)", ylabel="error (rad)")
    return ax


def plot_coverage(
    posterior: MACG | PosteriorMixture, truth: Array, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The coverage of the credible balls, against their credible level.

    Above the diagonal the balls are too wide, and under it too narrow.

    Args:
        posterior: The prediction at m points.
        truth: The true subspaces there, shape (m, n, k).
        label: An entry for the legend, to tell several calls on the same axes apart.
        ax: The axes to draw on.
    """
    levels = np.sort(plain_array(posterior.credible_level(truth)).ravel())
    ax = ax or new_axes()
    ax.step(np.r_[0, levels, 1], np.r_[np.linspace(0, 1, len(levels) + 1), 1], where="post", label=label)
    ax.axline((0, 0), (1, 1), color="0.4", linestyle=":", linewidth=1)
    ax.set(xlabel="credible level", ylabel="fraction covered")
    if label:
        ax.legend()
    return ax
