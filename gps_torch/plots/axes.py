"""What all pictures share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gps_torch.inputs import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def new_axes() -> Axes:
    """Axes on a new figure."""
    return require("matplotlib.pyplot", "plot").figure(layout="constrained").add_subplot()


def plain_array(tensor: Tensor) -> NDArray[np.float64]:
    """The values, as Matplotlib takes them."""
    return tensor.detach().cpu().double().numpy()


def scatter_errors(bounds: Tensor, errors: Tensor, label: str | None, ax: Axes | None) -> Axes:
    """Errors against their bounds on logarithmic axes, with the diagonal."""
    ax = ax or new_axes()
    ax.loglog(
        plain_array(bounds).ravel(), plain_array(errors).ravel(), "o", markersize=4, alpha=0.7, label=label
    )
    anchor = max(bounds.max().item(), 1e-16)
    ax.axline((anchor / 2, anchor / 2), (anchor, anchor), color="0.4", linestyle=":", linewidth=1)
    if label:
        ax.legend()
    return ax
