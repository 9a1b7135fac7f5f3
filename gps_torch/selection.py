"""Choosing where to simulate next."""

import torch
from torch import Tensor

from gps_torch.inputs import Array, check_count
from gps_torch.models import SubspaceModel


@torch.no_grad()
def select_next(model: SubspaceModel, candidates: Array, count: int = 1) -> Tensor:
    """The indices (count,) of the candidate points (m, d) at which the model is least sure.

    Example:
        >>> from gps_torch import SubspaceGP
        >>> x = torch.tensor([0.0, 0.1, 0.2, 1.0], dtype=torch.float64)
        >>> model = SubspaceGP(x, torch.stack([x.cos(), x.sin()], -1).unsqueeze(-1))
        >>> select_next(model, [0.05, 0.6, 0.99]).tolist()
        [1]
    """
    points = model.points(candidates, "candidates")
    check_count(count, "count", 1, len(points))
    return model.predict(points).radius(0.5, draws=64).topk(count).indices
