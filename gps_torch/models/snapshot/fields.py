"""A distribution of fields, as random weights on the training snapshots."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from gps_torch.inputs import UNNAMED, Grid, as_level, check_memory
from gps_torch.linalg.dense import length, map_chunks, side_by_side
from gps_torch.models.aliases import Aliased
from gps_torch.models.calibration.errors import norm_quantile
from gps_torch.storage.basis import DenseBasis
from gps_torch.storage.sensors import sensors_of
from gps_torch.storage.snapshots import TrainingSnapshots


class Fields(Aliased):
    """At each of m test points, the field sum_i w_i S_i, where w = weights + size z' shapes.

    The entries of z are uncorrelated, with variance 1. They are Gaussian, unless there is a ``spread``.
    Results that have n rows are formed only when they are asked for. :meth:`at` gives some rows of them.

    Attributes:
        weights: Shape (m, l), one for each training point that the model uses.
        size: Shape (m,).
        shapes: Shape (p, l), or (m, p, l).
        spread: If it is not None, z has a uniform direction and a log-normal length, whose logarithm has
            this deviation. A real error's size is unsure, which makes its tails heavier than a Gaussian's.
    """

    _aliases = (("with_law", "with_moments"),)
    spread: float | None = None

    def __init__(
        self, data: TrainingSnapshots, used: Tensor, weights: Tensor, size: Tensor, shapes: Tensor
    ) -> None:
        self._set_weights(data, used, weights)
        self.size, self.shapes = size, shapes

    def _set_weights(self, data: TrainingSnapshots, used: Tensor, weights: Tensor) -> None:
        self._data, self._used, self.weights = data, used, weights
        self._rows: DenseBasis = data.basis
        self._coordinates = data.coordinates if len(used) == len(data.coordinates) else data.coordinates[used]

    @property
    def batch_shape(self) -> torch.Size:
        """That of the test points, (m,)."""
        return self.weights.shape[:-1]

    @property
    def event_shape(self) -> torch.Size:
        """That of one field: (n, t), or (n,) if it is steady."""
        return torch.Size((self._rows.n, *self._data.shape[1:]))

    @property
    def grid(self) -> Grid:
        """The name, the shape and any coordinates of one field."""
        return Grid(UNNAMED, tuple(self.event_shape))

    def at(self, rows: Any) -> Self:
        """The same prediction, with s chosen rows in place of all n.

        Args:
            rows: Indices, a slice, a dense or sparse matrix (s, n) of linear sensors, or ``model.sensors``.
        """
        part = copy.copy(self)
        part._rows = sensors_of(self._rows, rows)
        for name in ("mean", "stddev"):
            vars(part).pop(name, None)
        return part

    @property
    def mean_coordinates(self) -> Tensor:
        """The mean in the model's global basis, shape (m, r, t). For steady fields t is 1."""
        return self._combined(self.weights)

    @lazy_property
    def mean(self) -> Tensor:
        """Shape (m, n, t), or (m, n)."""
        return self._fields(self.weights)

    @lazy_property
    def stddev(self) -> Tensor:
        """The standard deviation of each entry, in the shape of the mean."""
        unit, (l, _, t) = self._data.unit, self._coordinates.shape
        columns = side_by_side(self._coordinates - self._coordinates[0]) / unit  # The shapes sum to zero.
        self._check_room(self.batch_shape, self._rows.n)

        def deviations(rows: Tensor) -> Tensor:
            snapshots = (rows @ columns).unflatten(-1, (l, t))
            return torch.linalg.vector_norm(torch.einsum("...pl,nlt->...ntp", self.shapes, snapshots), dim=-1)

        work = t * max(l, self.shapes[..., 0].numel())
        shape = map_chunks(deviations, self._rows.matrix, work, self.shapes.dim() - 2)
        return (unit * self.size[..., None, None] * shape).reshape(*self.batch_shape, *self.event_shape)

    @property
    def variance(self) -> Tensor:
        """The square of :attr:`stddev`."""
        return self.stddev.square()

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The (lower, upper) ends, in the shape of the mean, between which each entry lies at this level."""
        half_width = self.stddev * norm_quantile(as_level(level), 1, self.spread or 0.0)
        return self.mean - half_width, self.mean + half_width

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws ``(*sample_shape, m, n, t)``, which are independent between test points."""
        shape = (*torch.Size(sample_shape), *self.batch_shape)
        self._check_room(shape, self._rows.n)
        z = self.weights.new_empty(*shape, 1 + self.shapes.shape[-2]).normal_()
        return self._fields(self.perturbed_weights(z[..., 0], z[..., 1:]))

    def perturbed_weights(self, scale: Tensor, z: Tensor) -> Tensor:
        """A draw's weights (..., m, l), from standard normals for its length (..., m) and z (..., m, p)."""
        size = self.size
        if self.spread is not None:
            size = size * torch.exp(self.spread * (scale - self.spread)) * z.shape[-1] ** 0.5 / length(z)
        return self.weights + size.unsqueeze(-1) * torch.einsum("...p,...pl->...l", z, self.shapes)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """:meth:`rsample`, without a gradient."""
        with torch.no_grad():
            return self.rsample(sample_shape)

    def average(self) -> "Fields":
        """One field (n, t), with the mean and the variance of the equal mixture over all test points."""
        weights = self.weights.reshape(-1, self.weights.shape[-1])
        if self.shapes.dim() > 2:
            return self.mixed(weights, self.factor.flatten(0, -3))
        return self._from_rows(weights, length(self.size.flatten()) * self.shapes)

    @property
    def factor(self) -> Tensor:
        """size * shapes, shape (m, p, l)."""
        shape = (*self.batch_shape, *self.shapes.shape[-2:])
        check_memory(shape, "The errors' factors", "Pass fewer test points.", self.weights.device, 3)
        return self.size[..., None, None] * self.shapes

    def mixed(self, weights: Tensor, factors: Tensor) -> "Fields":
        """The moments of an equal mixture of c fields, with weights (c, ..., l), factors (c, ..., p, l)."""
        return self._from_rows(weights, factors.movedim(0, -3).flatten(-3, -2))

    def _from_rows(self, weights: Tensor, factors: Tensor) -> "Fields":
        mean = weights.mean(0)
        rows = torch.cat([factors, (weights - mean).movedim(0, -2)], -2)
        # This rotation keeps the covariance and its first derivative, where QR has none if the rank is low.
        rows = torch.linalg.qr(rows.detach()).Q.mT @ rows
        return self.with_moments(mean, rows / math.sqrt(len(weights)))

    def with_moments(self, weights: Tensor, factor: Tensor) -> "Fields":
        """Fields of the same snapshots and rows, with other weights (..., l) and another :attr:`factor`."""
        fields = Fields(self._data, self._used, weights, torch.ones_like(weights[..., 0]), factor)
        fields._rows = self._rows
        return fields

    def _combined(self, weights: Tensor) -> Tensor:
        self._check_room(weights.shape[:-1], self._coordinates.shape[1])
        return torch.tensordot(weights, self._coordinates, 1)

    def _fields(self, weights: Tensor) -> Tensor:
        self._check_room(weights.shape[:-1], self._rows.n)
        if weights[..., 0].numel() > weights.shape[-1]:  # There are fewer snapshots to lift than results.
            fields = torch.tensordot(weights, self._rows.lift(self._coordinates), 1)
        else:
            fields = self._rows.lift(self._combined(weights))
        return fields.squeeze(-1) if self._data.steady else fields

    def _check_room(self, batch: Sequence[int], rows: int) -> None:
        shape, instead = (*batch, rows, self._coordinates.shape[-1]), "Ask for fewer, or use .at(rows)."
        check_memory(shape, "The fields", instead, self.weights.device)
