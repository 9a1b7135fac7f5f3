"""The directions in which a design never moved. No model knows what happens along them."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Self

import torch
from torch import Tensor

from gps_torch.inputs import UnitBox, varies
from gps_torch.kernels.levels import levels_of
from gps_torch.models.calibration.constants import THINNEST_DESIGN

SINGLE_ROUNDING = 4 * torch.finfo(torch.float32).eps
_CAUSES = {
    (True, True): ("never varied", "gives it another value"),
    (True, False): ("only varied together", "moves them apart"),
    (False, True): ("has only two values", "gives it a third"),
    (False, False): ("only varied one at a time", "moves both"),
}


@dataclass(frozen=True, eq=False)
class Unexplored:
    """The q directions in which the training points do not extend, in coordinates that show them.

    Attributes:
        points: The training points, shape (l, d).
        coordinates: ``"linear"`` shows a fixed sum of parameters, ``"logarithmic"`` a fixed product, and
            ``"rank"`` any two that rise or fall together.
        directions: Shape (d, q). That of a constant parameter is so long that any change is a large one.
        margins: How far a point may lie along each and still count as within the design, shape (q,).
        products: Each (i, j, a, b) is a further direction (u_i - a)(u_j - b) in the unit box. It is zero
            at all training points: the curvature between two levels, or the interaction of two parameters
            that were moved one at a time. No fold can show an error along it. Their margins come last.
    """

    points: Tensor
    coordinates: str
    directions: Tensor
    margins: Tensor
    products: tuple[tuple[int, int, float, float], ...] = ()

    @classmethod
    def of(cls, points: Tensor) -> Self | None:
        """Those of the points (l, d), or None if they extend in all directions."""
        device, points = points.device, points.detach().cpu()
        (l, _), moving = points.shape, varies(points)
        axes = torch.diag(torch.ones_like(points[0]))
        constant = axes[:, ~moving] / SINGLE_ROUNDING
        found = cls(points, "linear", constant, torch.ones_like(constant[0]))
        # Any d points lie on a plane, and a few more come close to one by chance, but never exactly.
        many = l > 2 * moving.sum() + 1
        for coordinates in ("linear", "logarithmic", "rank")[: 2 + many] if 1 < moving.sum() < l else ():
            other = replace(found, coordinates=coordinates)
            centred = other._centred(points)[:, moving]
            directions = torch.linalg.svd(centred, full_matrices=False).Vh.mT
            extents = (centred @ directions).abs().amax(0)
            if (thin := extents < (THINNEST_DESIGN if many else SINGLE_ROUNDING)).any():
                # Ranks are known at the training points alone, so between two they may be one rank off.
                step = 1 / min(len(v.unique()) - 1 for v in points.mT[moving]) if coordinates == "rank" else 0
                margins = torch.cat([found.margins, 2 * extents[thin] + step + SINGLE_ROUNDING])
                directions = torch.cat([constant, axes[:, moving] @ directions[:, thin]], -1)
                found = cls(points, coordinates, directions, margins)
                break
        products, unit = _unseen_products(points), UnitBox.around(points)(points)
        scatter = [((unit[:, i] - a) * (unit[:, j] - b)).abs().amax(0, True) for i, j, a, b in products]
        margins = torch.cat([found.margins, *(2 * extent + SINGLE_ROUNDING for extent in scatter)])
        if l == 1 or not len(margins):
            return None
        directions, margins = found.directions.to(device), margins.to(device)
        return cls(points.to(device), found.coordinates, directions, margins, products)

    def departures(self, points: Tensor) -> Tensor:
        """How far the points (..., d) lie outside the design in each direction, from 0 to 1, (..., q)."""
        unit = UnitBox.around(self.points)(points)
        products = [(unit[..., i, None] - a) * (unit[..., j, None] - b) for i, j, a, b in self.products]
        offsets = torch.cat([self._centred(points) @ self.directions, *products], -1)
        return (offsets.abs() - self.margins).clamp(0, 1)

    def complaint(self, departed: Tensor, names: tuple[str, ...] | None) -> str:
        """What to tell a user whose points leave the design in the ``departed`` (q,) directions."""
        first, count = int(departed.nonzero()[0]), self.directions.shape[1]
        if first < count:
            direction = self.directions[:, first].abs()
            involved = (direction > direction.max() / 10).nonzero()[:, 0].tolist()
        else:
            involved = sorted(set(self.products[first - count][:2]))
        listed = " and ".join(repr(names[j]) if names else f"x[{j}]" for j in involved)
        seen, asked = _CAUSES[first < count, len(involved) == 1]
        return (
            f"{listed} {seen} in the training points, but a test point {asked}. The data say nothing of "
            "that, so the prediction is a guess there. Add runs that do so too."
        )

    def _centred(self, points: Tensor) -> Tensor:
        values = torch.cat([self.points, points.reshape(-1, points.shape[-1])])
        l, moving = len(self.points), varies(self.points)
        if self.coordinates == "logarithmic":
            values = values.clamp_min(1e-300).log().where(moving & (self.points > 0).all(0), values)
        elif self.coordinates == "rank":
            values = torch.stack([_ranks(column, column[:l]) for column in values.mT], -1).where(
                moving, values
            )
        unit = UnitBox.around(values[:l])(values)
        return (unit[l:] - unit[:l].mean(0)).reshape(points.shape)


def _unseen_products(points: Tensor) -> tuple[tuple[int, int, float, float], ...]:
    """:attr:`Unexplored.products`. Three points or fewer have wide error bars anyway."""
    unit = UnitBox.around(points)(points)
    levels = {j: levels_of(unit[:, j]) for j in range(unit.shape[1]) if len(unit) > 3 and varies(points)[j]}
    products = [(j, j, 0.0, 1.0) for j, (values, _) in levels.items() if len(values) == 2]
    base = {j: labels.mode().values for j, (_, labels) in levels.items()}
    for i, j in combinations(levels, 2):
        if ((levels[i][1] == base[i]) | (levels[j][1] == base[j])).all():
            products.append((i, j, float(levels[i][0][base[i]]), float(levels[j][0][base[j]])))
    return tuple(products)


def _ranks(values: Tensor, known: Tensor) -> Tensor:
    """The position of each value among the distinct known ones, interpolated between them."""
    known = known.detach().sort().values
    distinct = known.diff() > 0
    steps = (values.unsqueeze(-1) - known[:-1]) / known.diff().where(distinct, 1.0)
    return (steps.clamp(0, 1) * distinct).sum(-1)
