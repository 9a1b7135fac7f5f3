"""The distribution of sensor readings: the predicted field, its error, and the observation noise."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from pyro.distributions import TorchDistribution, constraints
from pyro.poutine.runtime import get_plates
from torch import Tensor

from gps_torch.inputs import Array, as_real, as_tensor, broadcasts, check_memory
from gps_torch.linalg.autograd import plain
from gps_torch.linalg.dense import identity_like, log_det
from gps_torch.models.calibration.constants import BROAD_WEIGHT, INDEPENDENT_TIMES


class Readings(TorchDistribution):
    """A mixture of two Gaussians for readings (s, t), with one mean and low-rank plus diagonal covariances.

    ``observe`` makes it. The narrow component follows the predicted error at the test point. That vanishes at
    training points, which would cause spurious posterior peaks. So the broad component, and the diagonal
    part of both, have a constant size.

    Args:
        loc: The mean, shape (..., N), where N = s t.
        factor: F (..., p, N). The part of the broad covariance that has low rank is F'F.
        scale: The root of its diagonal part, shape (..., N).
        seen: Which readings count, shape (..., N).
        event_shape: (s, t), or (s,).
        fields: From the mean (..., p) and a factor (..., p, p) of the multiples of F's rows, to the fields.
        share: The ratio of the test point's error to F, shape (..., 1, 1). The narrow component caps it at 1.
        align: Puts labelled readings in the order of the sensors.
        own: The part (N,) of each reading's error that is independent of the others'. It adds to ``scale``.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    has_rsample = True
    _align: Callable[[Any, str], Any] | None = None
    _own: Tensor | None = None

    def __init__(
        self,
        loc: Tensor,
        factor: Tensor,
        scale: Tensor,
        seen: Tensor,
        event_shape: Sequence[int],
        fields: Callable[[Tensor, Tensor], Any],
        share: Tensor,
        align: Callable[[Any, str], Any] | None = None,
        own: Tensor | None = None,
    ) -> None:
        self._align, self._own, self._noise = align, own, scale
        self._share, self._narrow = share, share / (1 + share**4) ** 0.25
        self._loc, self._factor, self._scale, self._seen, self._fields = loc, factor, scale, seen, fields
        batch_shape = torch.broadcast_shapes(loc.shape, scale.shape, seen.shape)[:-1]
        super().__init__(batch_shape, torch.Size(event_shape), validate_args=False)
        self._scale = self._diagonal(seen)

    def _diagonal(self, seen: Tensor) -> Tensor:
        """The root of the diagonal part. It grows with a sensor's readings, so that they count as fewer."""
        if self._own is None:
            return self._scale
        by_sensor = seen.unflatten(-1, (self.event_shape[0], -1)).to(self._own.dtype)
        repeats = (by_sensor.sum(-1, keepdim=True) / INDEPENDENT_TIMES).clamp_min(1).expand_as(by_sensor)
        return self._noise.hypot(self._own * repeats.flatten(-2).sqrt())

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        """All real readings."""
        return constraints.independent(constraints.real, len(self.event_shape))

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> Self:
        """The same distribution, repeated. No work is repeated."""
        expanded = copy.copy(self)
        batch = torch.broadcast_shapes(self.batch_shape, batch_shape)
        TorchDistribution.__init__(expanded, batch, self.event_shape, validate_args=False)
        return expanded

    @property
    def mean(self) -> Tensor:
        """The predicted readings."""
        return self._shaped(self._loc)

    @property
    def variance(self) -> Tensor:
        """That of each reading, with the noise."""
        return self._shaped(self._mean_factor().square().sum(-2) + self._scale.square())

    @property
    def covariance_matrix(self) -> Tensor:
        """That of the flattened readings, shape (m, s t, s t). No density needs it."""
        shape = (*self.batch_shape, *[self.event_shape.numel()] * 2)
        check_memory(shape, "The covariance", "Use variance or log_prob.", self._loc.device)
        factor = self._mean_factor()
        return (factor.mT @ factor + torch.diag_embed(self._scale.square())).expand(shape)

    def _mean_factor(self) -> Tensor:
        return (BROAD_WEIGHT + (1 - BROAD_WEIGHT) * self._narrow.square()).sqrt() * self._factor

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws of all readings, masked or not."""
        shape, (p, size) = (*sample_shape, *self.batch_shape), self._factor.shape[-2:]
        check_memory((*shape, size), "The draws", "Ask for fewer.", self._loc.device)
        z = torch.randn(*shape, p + size, dtype=self._loc.dtype, device=self._loc.device)
        multiples = z[..., :p] * torch.where(
            torch.rand_like(z[..., :1]) < BROAD_WEIGHT, 1.0, self._narrow[..., 0]
        )
        errors = torch.einsum("...p,...pn->...n", multiples, self._factor) + self._scale * z[..., p:]
        return (self._loc + errors).unflatten(-1, self.event_shape)

    def log_prob(self, value: Array) -> Tensor:
        """The log-density of the readings (..., s, t) that are not masked."""
        value, seen = self._checked(value)
        terms = []
        for weight, factor in ((BROAD_WEIGHT, self._factor), (1 - BROAD_WEIGHT, self._narrow * self._factor)):
            triangle, _, misfit = self._solve(value, seen, factor)
            terms.append(math.log(weight) - (misfit + log_det(triangle)) / 2)
        constant = torch.where(seen, 2 * self._diagonal(seen).log() + math.log(2 * math.pi), 0.0).sum(-1)
        result = torch.logaddexp(*terms) - constant / 2
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def given(self, readings: Array) -> Any:
        """The :class:`Fields` everywhere, at each test point, given the readings (..., s, t)."""
        triangle, inside, _ = self._solve(*self._checked(readings), self._share * self._factor)
        inverse = torch.linalg.solve_triangular(triangle, identity_like(triangle), upper=True)
        return self._fields(torch.einsum("...pq,...q->...p", inverse, inside), inverse.mT)

    def _solve(self, value: Tensor, seen: Tensor, factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Minimise |(value - loc - F'z) / scale|^2 + |z|^2 by QR, since Woodbury's form would cancel.

        Returns R, R z, and the minimum.
        """
        precision = seen / self._diagonal(seen)
        whitened = factor * precision.unsqueeze(-2)
        prior = identity_like(whitened.mT).expand(*whitened.shape[:-1], -1)
        q, triangle = torch.linalg.qr(torch.cat([whitened, prior], -1).mT)
        residual = (torch.where(seen, value, 0.0) - self._loc) * precision
        residual = torch.nn.functional.pad(residual, (0, prior.shape[-1]))
        inside = torch.einsum("...np,...n->...p", q, residual)
        misfit = (residual - torch.einsum("...np,...p->...n", q, inside)).square().sum(-1)
        return triangle, inside, misfit

    def _checked(self, readings: Array) -> tuple[Tensor, Tensor]:
        """The flat readings, and which of them count."""
        readings = self._align(readings, "readings") if self._align else readings
        value, seen, axes = as_real(readings, "readings").to(self._loc), self._seen, len(self.event_shape)
        if value.shape[-axes:] != self.event_shape or not broadcasts(value.shape[:-axes], self.batch_shape):
            raise ValueError(
                f"readings must have shape {tuple(self.event_shape)}, one row a sensor, after any batch "
                f"axes that fit {tuple(self.batch_shape)}; got {tuple(value.shape)}. If they are at some "
                "times only, pass times= to observe."
            )
        if isinstance(readings, np.ma.MaskedArray):
            seen = seen & torch.as_tensor(~np.ma.getmaskarray(readings), device=seen.device).flatten(-axes)
        value = value.flatten(-axes)
        if plain(seen & ~value.isfinite()).any():
            raise ValueError(
                "readings holds NaN or infinity that is not masked. To leave such readings out, pass "
                "mask=readings.isfinite() to observe."
            )
        readings_shape = torch.broadcast_shapes(self._scale.shape, seen.shape, self._loc.shape)
        p = self._factor.shape[-2]
        shape = (*readings_shape[:-1], readings_shape[-1] + p, p)  # The prior's rows join the readings'.
        check_memory(shape, "The error's shapes at the sensors", "Pass fewer test points.", value.device, 5)
        return value, seen

    def _shaped(self, flat: Tensor) -> Tensor:
        return flat.expand(*self.batch_shape, -1).unflatten(-1, self.event_shape)


def as_noise(noise: Array, sensors: int, batch_shape: torch.Size) -> Tensor:
    """Standard deviations (..., sensors or 1). A tensor that was drawn in Pyro's plates has their axes."""
    deviations = as_tensor(noise, "noise")
    if (plain(deviations) < 0).any():
        raise ValueError(
            f"noise is a standard deviation, and cannot be negative; got {plain(deviations).min()}."
        )
    shape = deviations.shape
    plates = {plate.dim: plate.size for plate in get_plates() if plate.dim is not None}
    drawn = isinstance(noise, Tensor) and 0 < len(shape) <= -min(plates, default=0)
    drawn = drawn and all(shape[axis] in (1, plates.get(axis)) for axis in range(-len(shape), 0))
    if drawn and shape[-1] == sensors > 1:
        raise ValueError(
            f"The last axis of noise may stand for the {sensors} sensors, or for a plate of that size. "
            "For the sensors pass a list, or noise[None]; for the plate, noise[..., None]."
        )
    if not drawn and shape == (sensors, 1) and batch_shape[-1] != sensors:
        return deviations.squeeze(-1)  # A column, as it would broadcast over the readings.
    if not drawn and shape[-1:] in ((1,), (sensors,)) and broadcasts(shape[:-1], batch_shape):
        return deviations
    if drawn or (len(shape) <= len(batch_shape) and shape == batch_shape[len(batch_shape) - len(shape) :]):
        return deviations.unsqueeze(-1)
    raise ValueError(
        f"noise must be a number, or have one entry for each of the {sensors} sensors or for each of the "
        f"test points {tuple(batch_shape)}; got shape {tuple(shape)}."
    )


def as_mask(mask: Array | None, event_shape: torch.Size, batch_shape: torch.Size, like: Tensor) -> Tensor:
    """Which readings count, shape (..., s t)."""
    flags = like.new_ones(()) if mask is None else as_tensor(mask, "mask").to(like.device)
    flags, axes = flags.expand(event_shape) if flags.dim() == 0 else flags, len(event_shape)
    fits = flags.dim() >= axes and all(
        a in (1, b) for a, b in zip(flags.shape[-axes:], event_shape, strict=True)
    )
    if not fits or not broadcasts(flags.shape[:-axes], batch_shape) or plain(flags * (1 - flags)).any():
        raise ValueError(
            f"mask must be True where a reading counts, in the readings' shape {tuple(event_shape)}; "
            f"got shape {tuple(flags.shape)}" + (", but other values." if fits else ".")
        )
    return (flags > 0).expand(*flags.shape[:-axes], *event_shape).flatten(-axes)
