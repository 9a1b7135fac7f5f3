"""The directions in which a design never moved. No model knows what happens along them."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gps_torch.inputs import UnitBox, varies
from gps_torch.models.calibration.constants import THINNEST_DESIGN

SINGLE_ROUNDING = 4 * torch.finfo(torch.float32).eps


@dataclass(frozen=True, eq=False)
class Unexplored:
    """The q directions in which the training points do not extend, in coordinates that show them.

    Attributes:
        points: The training points, shape (l, d).
        coordinates: ``"linear"`` shows a fixed sum of parameters, ``"logarithmic"`` a fixed product, and
            ``"rank"`` any two that rise or fall together.
        directions: Shape (d, q). That of a constant parameter is so long that any change is a large one.
        margins: How far a point may lie along each and still count as within the design, shape (q,).
    """

    points: Tensor
    coordinates: str
    directions: Tensor
    margins: Tensor

    @classmethod
    def of(cls, points: Tensor) -> Self | None:
        """Those of the points (l, d), or None if they extend in all directions."""
        device, points = points.device, points.detach().cpu()
        (l, _), moving = points.shape, varies(points)
        axes = torch.diag(torch.ones_like(points[0]))
        constant = axes[:, ~moving] / SINGLE_ROUNDING
        found = cls(points, "linear", constant, torch.ones_like(constant[0]))
        # A few points line up by chance, and d or fewer always do.
        for coordinates in ("linear", "logarithmic", "rank") if 1 < moving.sum() < l - 3 else ():
            other = replace(found, coordinates=coordinates)
            centred = other._centred(points)[:, moving]
            directions = torch.linalg.svd(centred, full_matrices=False).Vh.mT
            extents = (centred @ directions).abs().amax(0)
            if (thin := extents < THINNEST_DESIGN).any():
                # Ranks are known at the training points alone, so between two they may be one rank off.
                step = 1 / min(len(v.unique()) - 1 for v in points.mT[moving]) if coordinates == "rank" else 0
                margins = torch.cat([found.margins, 2 * extents[thin] + step + SINGLE_ROUNDING])
                directions = torch.cat([constant, axes[:, moving] @ directions[:, thin]], -1)
                found = cls(points, coordinates, directions, margins)
                break
        if l == 1 or not len(found.margins):
            return None
        return cls(
            points.to(device), found.coordinates, found.directions.to(device), found.margins.to(device)
        )

    def departures(self, points: Tensor) -> Tensor:
        """How far the points (..., d) lie outside the design in each direction, from 0 to 1, (..., q)."""
        return ((self._centred(points) @ self.directions).abs() - self.margins).clamp(0, 1)

    def complaint(self, departed: Tensor, names: tuple[str, ...] | None) -> str:
        """What to tell a user whose points leave the design in the ``departed`` (q,) directions."""
        direction = self.directions[:, departed][:, 0].abs()
        involved = (direction > direction.max() / 10).nonzero()[:, 0].tolist()
        listed = " and ".join(repr(names[j]) if names else f"x[{j}]" for j in involved)
        cause = (
            f"{listed} never varied in the training points, but a test point gives it another value"
            if len(involved) == 1
            else f"{listed} only varied together in the training points, but a test point moves them apart"
        )
        return f"{cause}. The data say nothing of that, so neither does the prediction. Add runs that do so."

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


def _ranks(values: Tensor, known: Tensor) -> Tensor:
    """The position of each value among the distinct known ones, interpolated between them."""
    known = known.detach().sort().values
    distinct = known.diff() > 0
    steps = (values.unsqueeze(-1) - known[:-1]) / known.diff().where(distinct, 1.0)
    return (steps.clamp(0, 1) * distinct).sum(-1)
