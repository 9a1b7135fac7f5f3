"""Weights that interpolate between the training points nearest to a test point."""

from typing import Literal, TypeAlias, get_args

import torch
from torch import Tensor

from gps_torch.inputs import UnitBox, check_count

Scheme: TypeAlias = Literal["lagrange", "linear", "rbf"]


class Design:
    """Checked training points, scaled to their unit box so that no parameter's unit decides a distance.

    Attributes:
        box: The map to the unit box.
        points: The scaled points, shape (l, d).
    """

    def __init__(self, train_x: Tensor) -> None:
        if len(train_x) < 2:
            raise ValueError("train_x has one point, but interpolation needs at least two.")
        self.box = UnitBox.around(train_x)
        self.points = self.box(train_x.detach())
        repeated = (distances(self.points, self.points) < 1e-12).triu(1).nonzero()
        if len(repeated):
            i, j = repeated[0].tolist()
            raise ValueError(f"train_x[{i}] and train_x[{j}] are the same point; keep one of them.")


class NeighborWeights:
    """For each test point, its nearest training point and interpolation weights on the few nearest.

    Args:
        train_x: Training points, shape (l, d).
        neighbors: How many take part. By default, as in the paper, 3 for one parameter and 5 for more.
        scheme: ``"lagrange"`` (the default for one parameter); ``"linear"``, between the two points
            on either side; or ``"rbf"``, with the basis function (r^2 + w / 10)^(1/4), where w is the
            neighbours' widest range in a coordinate.
    """

    def __init__(self, train_x: Tensor, neighbors: int | None, scheme: Scheme | None) -> None:
        self.design = Design(train_x)
        l, d = train_x.shape
        self.scheme = ("lagrange" if d == 1 else "rbf") if scheme is None else scheme
        if self.scheme not in get_args(Scheme):
            raise ValueError(f"scheme must be one of {get_args(Scheme)}; got {scheme!r}.")
        if self.scheme != "rbf" and d > 1:
            raise ValueError(f"scheme={scheme!r} is for one parameter, but train_x has {d}; use 'rbf'.")
        if self.scheme == "linear" and neighbors not in (None, 2):
            raise ValueError(f"scheme='linear' uses 2 neighbors; got neighbors={neighbors!r}. Leave it out.")
        default = min(l, 3 if d == 1 else 5)
        self.neighbors = check_count(default if neighbors is None else neighbors, "neighbors", 1, l)

    def __call__(self, test_x: Tensor) -> tuple[Tensor, Tensor]:
        """The nearest point (m,), and weights (m, l) that sum to one and vanish off the neighbours."""
        points, test_points = self.design.points, self.design.box(test_x)
        # Rounded, so that a test point midway between two points does not choose by its last bit.
        order = distances(test_points.detach(), points).round(decimals=12).argsort(dim=-1, stable=True)
        if self.scheme == "linear":
            values, rank = points[:, 0].sort()
            above = torch.searchsorted(values, test_points[:, 0].contiguous()).clamp(1, len(points) - 1)
            chosen = torch.stack([rank[above - 1], rank[above]], dim=-1)
        else:
            chosen = order[:, : self.neighbors]
        local = (_radial if self.scheme == "rbf" and self.neighbors > 1 else _lagrange)(
            points[chosen], test_points
        )
        weights = local.new_zeros(order.shape).scatter(1, chosen, local)
        # Radial weights do not sum to one. The nearest point takes up the rest, which amounts to
        # interpolating the differences from it, as a tangent space does.
        return order[:, 0], weights.scatter_add(1, order[:, :1], 1 - weights.sum(-1, keepdim=True))


def distances(x: Tensor, y: Tensor) -> Tensor:
    """Euclidean distances between the rows of x and y, without the cancellation of the Gram form."""
    return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist")


def _lagrange(nodes: Tensor, test_points: Tensor) -> Tensor:
    x = nodes[..., 0]
    same = torch.eye(x.shape[-1], dtype=torch.bool, device=x.device)
    gaps = torch.where(same, 1.0, x.unsqueeze(-1) - x.unsqueeze(-2))
    return torch.where(same, 1.0, (test_points[:, :1] - x).unsqueeze(-2) / gaps).prod(-1)


def _radial(nodes: Tensor, test_points: Tensor) -> Tensor:
    width = (nodes.amax(-2) - nodes.amin(-2)).amax(-1)[:, None, None]

    def basis_function(others: Tensor) -> Tensor:
        return ((nodes.unsqueeze(-2) - others.unsqueeze(-3)).square().sum(-1) + width / 10) ** 0.25

    return torch.linalg.solve(basis_function(nodes), basis_function(test_points.unsqueeze(-2))).squeeze(-1)
