"""The levels of a parameter in a design: its distinct values, as they were meant."""

import torch
from torch import Tensor

CLEAR_BREAK = 10.0
"""Gaps between levels are at least this many times those within a level."""


def levels_of(values: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending levels (v,) of a parameter's values (l,), which are on the CPU, and each value's, (l,).

    Settings that were measured or rounded scatter a little. They count as levels if each has two or more.
    """
    ordered, order = values.sort()
    gaps = ordered.diff()
    gaps = gaps * (gaps > 4 * torch.finfo(values.dtype).eps * ordered[1:].abs())
    steps, widest = gaps > 0, gaps.sort(descending=True).values[: len(values) // 2]
    for least in widest[:-1][widest[:-1] > CLEAR_BREAK * widest[1:]][-1:]:
        if torch.cat([order[:1] * 0, (gaps >= least).cumsum(0)]).bincount().min() > 1:
            steps = gaps >= least
    labels = torch.empty_like(order).index_copy(0, order, torch.cat([order[:1] * 0, steps.cumsum(0)]))
    return ordered[torch.cat([order[:1] >= 0, steps])], labels
