"""Which training points are held out together, and which points stand for the test points."""

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from gps_torch.inputs import UnitBox
from gps_torch.kernels.levels import levels_of
from gps_torch.models.calibration.constants import MOST_FOLDS

Family = list[Tensor]
"""Folds of one kind. Each lists the positions of the points that it holds out."""

FEWEST_POINTS = 3
"""A fold must keep this many points: with two, each is predicted by the other whatever the kernel."""


def interleaved(points: Tensor, most: int = MOST_FOLDS) -> Family:
    """Groups that hold out each point (l, d) once. Each is spread over the design, whatever its order."""
    unit = UnitBox.around(points)(points.detach())
    order = (unit @ torch.arange(unit.shape[1], device=unit.device).to(unit).exp()).argsort()
    return [order[first::most] for first in range(min(most, len(order)))]


def by_level(points: Tensor) -> list[Family]:
    """For each parameter that has 3 to l / 2 distinct values, folds that hold out an inner value whole.

    On a factorial design, a run's neighbours on its own level say nothing of the gap between the levels.
    """
    families = []
    for values in points.detach().cpu().mT:
        labels = levels_of(values)[1]
        counts = labels.bincount().tolist()
        inner = [level for level in range(1, len(counts) - 1) if counts[level] <= len(values) - FEWEST_POINTS]
        if inner and 2 * len(counts) <= len(values):
            chosen = inner[:: -(-len(inner) // MOST_FOLDS)]
            families.append([(labels == level).nonzero()[:, 0].to(points.device) for level in chosen])
    return families


def without(rows: Tensor, held: Tensor) -> Tensor:
    """The rows, less those at the positions ``held``."""
    return rows[held.new_ones(len(rows), dtype=torch.bool).index_fill(0, held, False)]


def typical_points(points: Tensor) -> Tensor:
    """Test points (64, d) that fill the design's box, and are as dense in each parameter as its values."""
    fractions = qmc.Sobol(points.shape[1], seed=0).random(64).T
    columns = zip(points.detach().cpu().numpy().T, fractions, strict=True)
    return points.new_tensor(np.stack([np.quantile(np.unique(values), at) for values, at in columns], -1))
