"""Choosing where to simulate next."""

import torch
from torch import Tensor

from gps_torch.fitting import check_model
from gps_torch.inputs import Array, check_count
from gps_torch.models import Model

NEIGHBORS = 200
"""What one pick reveals about the other candidates is judged given this many training points near it."""


@torch.no_grad()
def select_next(model: Model, candidates: Array, count: int = 1) -> Tensor:
    """The indices (count,) of the candidate points (m, d) at which the model is least sure.

    The first has the largest median radius. Each pick then shrinks the others' radii as it would shrink
    their predictive deviations, so that a batch spreads out. Calibrate the model first: uncalibrated
    radii are all close to the largest possible distance.

    Example:
        >>> from gps_torch import SubspaceGP
        >>> x = torch.tensor([0.0, 0.1, 0.2, 1.0], dtype=torch.float64)
        >>> model = SubspaceGP(x, torch.stack([x.cos(), x.sin()], -1).unsqueeze(-1))
        >>> select_next(model, [0.05, 0.6, 0.99]).tolist()
        [1]
    """
    model = check_model(model).trial()
    points = model.points(candidates, "candidates")
    count = check_count(count, "count", 1, len(points))
    radii = model.predictive_uncertainty(points)
    picks = radii.argmax(0, keepdim=True)
    while len(picks) < count:
        radii = radii * _deviation_ratio(model, points, picks)
        picks = torch.cat([picks, radii.index_fill(0, picks, -1).argmax(0, keepdim=True)])
    return picks


def _deviation_ratio(model: Model, points: Tensor, picks: Tensor) -> Tensor:
    """Each point's predictive deviation after the last pick, over that before it, shape (m,)."""
    distances = model.distances(points[picks[-1:]])[0]
    near = model.used_points[distances.topk(min(NEIGHBORS, len(distances)), largest=False).indices]
    known = torch.cat([near, points[picks]])
    result = model.kriging(known).interpolate(model.correlation(known, points))
    return (result.noise / (result.noise + result.whitened[-1].square())).sqrt()
