"""The warp of each parameter, and what the design tells of it."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gps_torch.inputs import UnitBox
from gps_torch.kernels.levels import levels_of

UNSIGNED_SPREAD = 10.0
"""A parameter that reaches zero is shifted so that its range is this many times its least value."""

WIDEST_SPREAD = 1e12
"""A least value below this fraction of the range is rounding. It also caps distances, in box widths."""

CLEAR_EVIDENCE = 2.0
"""The nats by which a design must favour another origin for the logarithm than zero."""


class Warp(NamedTuple):
    """The Box-Cox transform of 1 + spread * unit, scaled so that [least, 1] has length 1.

    It is odd, in case ``least`` is negative. Beyond that interval it continues as its tangent. Where that
    is flat, it bends towards a slope of 1, so that a point far outside is far from the data at any power.

    It holds all that does not depend on the points. Even 1 is a tensor, since at a single point
    converting a Python number takes as long as the operation itself.
    """

    one: Tensor
    least: Tensor
    spread: Tensor
    power: Tensor
    total: Tensor
    first_slope: Tensor
    slope_power: Tensor

    @classmethod
    def of(cls, spread: Tensor, power: Tensor, least: Tensor | float = 0.0) -> Self:
        """The warp that has these parameters."""
        # Stepping off the removable singularity at 0 keeps the derivative in the power. A branch would not.
        power, one = torch.where(power.abs() < 1e-8, power + 2e-8, power), spread.new_ones(())
        total = torch.expm1(power * torch.log1p(spread)) + torch.expm1(power * torch.log1p(-spread * least))
        return cls(one, least * one, spread, power, total, power * spread / total, power - one)

    def __call__(self, unit: Tensor) -> Tensor:
        one, inside = self.one, unit.clamp(self.least, self.one)
        beyond, sign = (unit - inside).clamp(-WIDEST_SPREAD, WIDEST_SPREAD), one.copysign(inside.detach())
        logs = torch.log1p(self.spread * sign * inside)
        slope = self.first_slope * torch.exp(self.slope_power * logs)
        # The bend is (1 - slope)^2 / (1 + slope^2), times beyond^2 / (1 + beyond^2).
        lag = (one - slope) * beyond
        slope = slope.addcdiv(lag * lag, one.addcmul(slope, slope) * one.addcmul(beyond, beyond))
        return (beyond * slope).addcdiv(sign * torch.expm1(self.power * logs), self.total)


def warp(unit: Tensor, spread: Tensor, power: Tensor, least: Tensor | float = 0.0) -> Tensor:
    """Apply the :class:`Warp` that has these parameters."""
    return Warp.of(spread, power, least)(unit)


class Axis(NamedTuple):
    """How one parameter x enters :func:`warp`, as unit = (x - origin) / width.

    Attributes:
        origin: Where a logarithmic warp is steepest.
        width: From there to the far end of the design. It is negative if the origin is at the top.
        spread: The ratio of the range to the finest scale that the logarithm resolves.
        least: The least unit value, which is 0 unless the origin lies inside the design.
        even_power: The power that spaces the design's values most evenly.
        levels: How many distinct values the design has.
    """

    origin: float
    width: float
    spread: float
    least: float = 0.0
    even_power: float = 1.0
    levels: float = torch.inf


def axis_of(values: Tensor) -> Axis:
    """The axis for a parameter's training values (l,), which are on the CPU.

    By default the logarithm is that of the parameter's size. A design over decades that includes zero, has
    both signs or approaches another limit shows that by its spacing, and gets the origin that evens it out.
    """
    box = UnitBox.around(values.unsqueeze(-1))
    low, width = float(box.origin), float(box.width)
    high, values = float(values.max()), levels_of(values)[0]
    origin, width = (high, -width) if high < 0 else (low, width)
    natural = origin * width > 0 and abs(origin) * WIDEST_SPREAD > abs(width)
    axis = Axis(origin, width, width / origin if natural else UNSIGNED_SPREAD, levels=len(values))
    if len(values) < 3:
        return axis

    def evenness(axis: Axis, spread: Tensor, power: Tensor) -> Tensor:
        """The log-likelihood, by the product of spacings, that the design is uniform under each warp."""
        unit = ((values - axis.origin) / axis.width).unsqueeze(-1)
        return warp(unit, spread, power, axis.least).diff(dim=0).abs().log().sum(0)

    powers, spreads = values.new_tensor(range(-20, 41)) / 20, 10 ** (values.new_tensor(range(4, 49)) / 4)
    if origin * width > 0:  # A least value that looks like rounding may be the end of very many decades.
        spreads = torch.cat([spreads, spreads.new_tensor([min(width / origin, 1e100)])])
    default = evenness(axis, values.new_tensor(axis.spread), powers)
    best = default[(powers >= 0) & (powers <= 1)].max() + CLEAR_EVIDENCE
    ends = [(low, high, low), (high, low, high)]
    if low < 0 < high:
        ends.append((0.0, high, low) if high > -low else (0.0, low, high))
    for origin, far, near in ends:
        other = axis._replace(origin=origin, width=far - origin, least=(near - origin) / (far - origin))
        score, index = evenness(other, spreads, values.new_zeros(())).max(0)
        if score > best:
            best, axis = score, other._replace(spread=float(spreads[index]))
    return axis._replace(
        even_power=float(powers[evenness(axis, values.new_tensor(axis.spread), powers).argmax()])
    )
