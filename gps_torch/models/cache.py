"""Keeping factorisations between predictions, without their ever going stale."""

import math
import warnings
from collections.abc import Callable
from typing import TypeVar, cast

import torch
from torch import Tensor

from gps_torch.linalg.dense import JITTER_PER_POINT
from gps_torch.models.design import first_disagreement
from gps_torch.models.scalar import ScalarProcess

Value = TypeVar("Value")


def remember(
    cache: dict[str, object], name: str, make: Callable[[], Value], key: Tensor | None = None
) -> Value:
    """What ``make`` returns, computed again only if ``key`` has changed. It holds no graph.

    The key is the value of the correlation matrix itself, so it does not matter how the kernel was
    changed. Tensors made in inference mode cannot enter a graph, so they are kept apart.
    """
    slot = f"{name}, inference mode {torch.is_inference_mode_enabled()}"
    entry = cast("tuple[Tensor | None, Value] | None", cache.get(slot))
    if entry is None or (key is not None and not torch.equal(cast(Tensor, entry[0]), key)):
        cache.pop(slot, None)
        with torch.no_grad():
            entry = cache[slot] = (None if key is None else key.detach(), make())
    return entry[1]


def checked_process(correlation: Tensor, coordinates: Tensor, indices: Tensor) -> ScalarProcess:
    """Factor K (l, l) for prediction, and say what is amiss with it. ``indices`` numbers its points."""
    check_correlations(correlation)
    scalar = ScalarProcess.factor(correlation)
    if scalar.jitter > 2 * JITTER_PER_POINT * len(correlation):
        warnings.warn(
            f"The kernel is not positive definite on these points, so a jitter of {scalar.jitter:.2g} was "
            "added to its diagonal. Use another kernel, a shorter length-scale, or a nugget.",
            stacklevel=2,
        )
    if scalar.jitter > 0:
        twins = indices[(correlation.triu(1) > 1 - 1e-14).nonzero()[:200]]
        if clash := first_disagreement(twins, coordinates, 1e-3):
            warnings.warn(
                f"The kernel cannot tell training points {clash[0]} and {clash[1]} apart, but their "
                f"subspaces differ by {clash[2]:.3g} radians. Use a nugget, or a shorter length-scale.",
                stacklevel=2,
            )
    return scalar


def check_correlations(values: Tensor) -> None:
    """Refuse correlations that are not finite."""
    if not math.isfinite(values.detach().sum()):
        raise ValueError(
            "covar_module gave NaN or infinity, or a variance of zero, at these points. "
            "Check its hyperparameters, and that the points are in the units that it expects."
        )
