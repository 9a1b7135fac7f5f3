"""What a ``SnapshotGP`` predicts."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from gps_torch.inputs import Array, Grid, as_level, as_number, check_count, check_memory
from gps_torch.linalg.autograd import plain, tracked
from gps_torch.linalg.dense import length, map_chunks, side_by_side
from gps_torch.models.calibration.constants import MARGIN, SHIFT_WEIGHT
from gps_torch.models.core.correlation import coincide
from gps_torch.models.core.global_basis import SpannedModel
from gps_torch.models.core.kriging import ROUNDING
from gps_torch.models.snapshot.bases import SecondMoment, missed, missed_fractions, principal_mixtures
from gps_torch.models.snapshot.errors import error_shapes, is_zero, unseen_fraction
from gps_torch.models.snapshot.fields import Fields
from gps_torch.models.snapshot.labelled import parameter_values, to_xarray
from gps_torch.models.snapshot.sensor_likelihood import Readings, as_mask, as_noise
from gps_torch.storage.pod import warn_if_wide
from gps_torch.storage.sensors import as_indices

ERROR_WEIGHT = 0.5
"""The weight of the leave-one-out residuals in a basis. Few of them resemble the error at a test point."""

PLAIN_WEIGHT = 0.25
"""Beside aligned snapshots, the plain mean's difference and error count this much. High orders need them."""

TOLERANCE_FOLDS = 8
"""This many folds tell how much of an error lies outside a basis. Each costs an SVD of all coordinates."""


class SnapshotPrediction(Fields):
    """The fields at m test points, their error, a basis of any order, and the likelihood of readings.

    It is computed as it is asked for, from a private copy of the model. All of it is differentiable in
    the test points. Only :attr:`mean`, :attr:`stddev`, :meth:`rsample` and :meth:`basis` grow with n.
    """

    def __init__(self, model: SpannedModel, points: Tensor) -> None:
        self._model, self._points, self._kriging = model, points, model.cached_kriging()
        self._result, self._root = model.interpolate(points, self._kriging), model.data.root[model.used]
        self._set_weights(model.data, model.used, self._result.weights)

    @lazy_property
    def size(self) -> Tensor:
        """The root mean square norm of a draw's error, in the unit of the data, shape (m,)."""
        if len(self._used) < 2:
            raise ValueError(
                "One training point says nothing of the error, so this prediction has only a mean and a "
                "basis. Add a point with get_fantasy_model."
            )
        return self._model.error_distribution.size(self._model, self._points, self._kriging, self._result)

    @lazy_property
    def shapes(self) -> Tensor:
        """The weights (p, l) of the cross-validation residuals."""
        return error_shapes(self._kriging, self._root, self._model.level_folds)

    @lazy_property
    def spread(self) -> float | None:
        """How unsure the size of the error is, as the deviation of its logarithm."""
        return self._model.error_distribution.spread

    def error(self, level: float = 0.9) -> Tensor:
        """The relative error that is not exceeded with probability ``level``, shape (m,).

        It is that of the whole field at all times, in the Frobenius norm or the model's ``product``. It
        is relative to the predicted norm, so one that nears 1 says only that the prediction is of no use.
        At a training run that is zero, it is relative to the runs' mean norm.
        """
        return self.size * self.error_quantile(as_level(level)) / self._reference + self._data.lost

    def error_quantile(self, level: float) -> float:
        """That of the error's norm, over its :attr:`size`."""
        return self._model.error_distribution.quantile(level)

    def __getitem__(self, name: str) -> "SnapshotPrediction":
        """This prediction, under the name of the DataArray that the runs came in."""
        if (grid := self._model.grid) is None or name != grid.name:
            own = "one plain array" if grid is None else f"only {grid.name!r}"
            raise KeyError(f"There is no variable {name!r}: the model was given {own}.")
        return self

    __iter__ = None  # Python would otherwise iterate by asking for the items 0, 1, ...

    def to_xarray(self, level: float | None = None) -> Any:
        """The mean as a DataArray, with any coordinates and units that the runs came with.

        Args:
            level: If given, the result is a Dataset that also has ``<name>_stddev``, and the interval at
                this level as ``<name>_lower`` and ``<name>_upper``.
        """
        parameters = parameter_values(self._model.parameter_names, self._points)
        return to_xarray([self], self._model.container, parameters, level)

    @property
    def grid(self) -> Grid:
        """The name, the shape and any coordinates of one field."""
        return (self._rows is self._data.basis and self._model.grid) or super().grid

    def basis(self, k: int | None = None, *, tolerance: float | None = None) -> Tensor:
        """Bases (m, n, k) for the fields at all times, orthonormal in the model's ``product``.

        They are nested: the first columns are the basis of a lower order.

        Args:
            k: The order, up to the rank r of the global basis. It may exceed the number of times.
            tolerance: In place of k, the relative projection error to aim at. See :meth:`order`.
        """
        if (k is None) == (tolerance is None):
            raise ValueError("Give either the order, as basis(10), or basis(tolerance=1e-4).")
        if self._data.basis.layout:  # Labelled runs got no such warning when they were read.
            warn_if_wide(self._data.shape, "A run")
        return self._rows.lift(self.basis_coordinates(self.order(tolerance) if k is None else k))

    def basis_coordinates(self, k: int) -> Tensor:
        """:meth:`basis` in the model's global basis, shape (m, r, k)."""
        r = self._data.basis.rank
        k = check_count(k, "k, which cannot exceed the rank of the global basis,", 1, r)
        check_memory((*self.batch_shape, r, k), "The bases", "Ask for fewer.", self.weights.device)
        return self._over_moments(lambda moment, _: moment.basis(k)).unflatten(0, self.batch_shape)

    @torch.no_grad()
    def order(self, tolerance: Any) -> int:
        """The least order whose expected projection error is within the tolerance, at every test point.

        Warns:
            UserWarning: If even the whole global basis is expected to miss it.
        """
        if not 0 < (tolerance := as_number(tolerance, "tolerance")) < 1:
            raise ValueError(
                f"tolerance is a relative error, between 0 and 1, such as 1e-4; got {tolerance}."
            )
        r, folds = self._data.basis.rank, self._model.spread_out(TOLERANCE_FOLDS)
        sizes = (self.error(0.5) - self._data.lost).flatten()
        fractions = self._remember(
            "unreached", lambda: missed_fractions(self._residuals, self._scaled, folds, self._data.lost)
        )

        def expected(moment: SecondMoment, part: Tensor) -> Tensor:
            return missed(moment.basis(r), moment.known).hypot(sizes[part, None] * fractions)

        worst = plain(self._over_moments(expected)).reshape(-1, r).amax(0)
        if (least := max(float(worst[-1]), self._data.lost)) > tolerance:
            warnings.warn(
                f"At some test points no basis of these snapshots is expected to do better than {least:.1g}, "
                f"which misses the tolerance of {tolerance:g}. Add training points, as select_next suggests.",
                stacklevel=2,
            )
        return min(r, 1 + int((worst > tolerance).sum()))

    @lazy_property
    def _norms(self) -> Tensor:
        return length(self.weights @ self._root)

    @lazy_property
    def _reference(self) -> Tensor:
        at_zero = (coincide(self._points, self._model.used_points) & is_zero(self._root)).any(-1)
        return torch.where(at_zero, length(self._root).mean(), self._norms)

    @lazy_property
    def _scaled(self) -> Tensor:
        return self._data.unfilled[self._used] / self._data.unit

    @lazy_property
    def _residuals(self) -> Tensor:
        """The leave-one-out residuals as coordinates, (l, r, t)."""
        return torch.tensordot(error_shapes(self._kriging, self._root, []), self._scaled, 1)

    def _remember(self, name: str, make: Callable[[], Tensor]) -> Tensor:
        return self._model.remember(name, make, self._kriging.tril)

    def _over_moments(self, function: Callable[[SecondMoment, Tensor], Tensor]) -> Tensor:
        """Apply a function to each chunk's second moments and test point indices, and join the results."""
        points, weights = self._points.flatten(0, -2), self.weights.flatten(0, -2)
        norms = self._norms.flatten()
        aligned, (l, r, t) = self._model.aligned_predictor(), self._coordinates.shape
        sizes, shapes = torch.zeros_like(norms), weights.new_zeros(r, 0)
        if l > 1:
            sizes = (
                (ERROR_WEIGHT if aligned is None else PLAIN_WEIGHT) * self._basis_error().flatten() / norms
            )
            mixtures = self._remember("mixtures", lambda: principal_mixtures(self._residuals))
            shapes = side_by_side(self._residuals) @ mixtures

        def apply(part: Tensor) -> Tensor:
            known = torch.tensordot(weights[part], self._scaled, 1)
            if aligned is not None:
                better = aligned(points[part])
                known = torch.cat([better, PLAIN_WEIGHT * (known - better)], -1)
            return function(SecondMoment(known / norms[part, None, None], sizes[part], shapes), part)

        return map_chunks(apply, torch.arange(len(points), device=points.device), r * (r + t))

    def _basis_error(self) -> Tensor:
        """The size at which a basis allows for the error. It does not depend on the calibration."""
        if self._model.basis_scale is None:
            return self._model.kriging_deviation(self._kriging, self._result)
        return self._model.basis_scale.median(self._model, self._points, self._kriging, self._result)

    def observe(self, rows: Any, noise: Array, *, times: Any = None, mask: Array | None = None) -> Readings:
        """The Pyro distribution of what some sensors read, with the model's own error counted.

        Its batch shape is (m,), and its event shape (s, t), or (s,) for steady fields. A density takes
        s t l^2 operations a test point. ``given(readings)`` returns the whole fields, given the readings.

        It is a cautious likelihood. Besides the noise, its deviation is one to two times :attr:`stddev` where
        that is large. A part of it is the same at all test points, or a posterior would have false peaks at
        the training points. That part grows with the times that are read, whose errors are not independent.

        Args:
            rows: The s sensors, as for :meth:`at`.
            noise: Their standard deviation: a number, one a sensor, or a sampled tensor of either kind.
            times: The indices of the times that were read. By default, all.
            mask: False where a reading is missing, in the shape of the readings. Those may be NaN.
        """
        part, coordinates = self.at(rows), self._coordinates
        if times is not None:
            if self._data.steady:
                raise ValueError("These fields are steady, so they have no times. Leave times= out.")
            times = as_indices(times, "times", coordinates.shape[-1], coordinates.device)
            coordinates = coordinates[..., times]
        align = partial(part._rows.aligned, times=times)  # type: ignore[attr-defined]
        table = part._rows.lift(coordinates)
        return self.readings(
            table.flatten(1), table.shape[1 : 2 if self._data.steady else 3], noise, mask, align
        )

    def readings(
        self,
        table: Tensor,
        event_shape: torch.Size,
        noise: Array,
        mask: Array | None,
        align: Callable[[Any, str], Any],
        *,
        mean: Tensor | None = None,
        gain: Tensor | None = None,
        extra: Tensor | None = None,
        wrap: Callable[[Fields], Fields] = lambda fields: fields,
    ) -> Readings:
        """:meth:`observe`, given what the sensors read in the training runs, as a ``table`` (l, N).

        A named variable gives its own ``mean`` (m, N), the derivative ``gain`` of that in the table's
        values, any ``extra`` deviation that gaps add to those, and how to ``wrap`` the fields given readings.
        """
        unit = self._data.unit
        model, seen = self._model, as_mask(align(mask, "mask"), event_shape, self.batch_shape, table)
        shape = (*self.batch_shape, len(self.shapes) + self._points.shape[-1], table.shape[-1])
        check_memory(shape, "The error's shapes at the sensors", "Pass fewer test points.", table.device, 3)
        outside = (model.unit_points(self._points) - 0.5).abs() - 0.5
        beyond = (outside - MARGIN).clamp_min(0).square().sum(-1)
        own_size = self.size * beyond / (beyond + MARGIN**2)
        typical = model.typical_error(self._kriging) / model.error_distribution.quantile(0.5)
        size = typical.hypot(own_size)[..., None, None]
        centred, shifts = table - table[0], SHIFT_WEIGHT * self._derivatives()
        residuals = self.shapes @ centred
        factor = size * self._joined(residuals, shifts @ centred)
        # The part of an error that has none of these shapes is independent between the readings. Its size is
        # constant in x, or all s t readings would count as evidence on the distance from the training points.
        own = unit * typical * self._unseen * length(residuals.mT / unit)
        rounding = max(self._data.lost, 100 * ROUNDING) * length(table.mT / unit) / len(table) ** 0.5
        noise = as_noise(align(noise, "noise"), event_shape[0], self.batch_shape).to(table.device)
        own, rounding = own if extra is None else own.hypot(extra), unit * rounding
        if gain is not None:
            factor, own, rounding = gain.unsqueeze(-2) * factor, gain * own, gain * rounding
        scale = rounding.unflatten(-1, (event_shape[0], -1)).hypot(noise.unsqueeze(-1)).flatten(-2)
        fields, ratio = partial(self._given_shifts, shifts, wrap), self.size[..., None, None] / size
        mean = self.weights @ table if mean is None else mean
        return Readings(mean, factor, scale, seen, event_shape, fields, ratio, align, own)

    def _joined(self, residuals: Tensor, shifts: Tensor) -> Tensor:
        """The residuals (p, ...) above the shifts (m, d, ...)."""
        return torch.cat([residuals.expand(*self.batch_shape, -1, -1), shifts], -2)

    @lazy_property
    def _unseen(self) -> Tensor:
        """The fraction of the error that has none of the :attr:`shapes`.

        Nearer the runs than the folds lie, the coarse part of an error falls first, and the fraction grows.
        It lies between the folds' and 1, and with folds that are far off it nears their geometric mean.
        """
        measure = partial(unseen_fraction, self._kriging, self._root)
        in_folds = measure() if tracked(self._kriging.tril) else self._remember("unseen", measure)
        return in_folds ** (1 - self._model.error_distribution.transfer / 2)

    def _derivatives(self) -> Tensor:
        """The weights (m, d, l) of the mean's derivative in each parameter, as fields of norm one."""
        model, points = self._model, self._points.unsqueeze(-2)
        # Only the direction matters. The step shrinks near zero, where a parameter may be logarithmic.
        steps = 1e-3 * (10 * (points.abs() + model.box_origin.abs())).clamp(
            1e-3 * model.box_width, model.box_width
        )
        moved = points + torch.diag_embed(steps.squeeze(-2))
        differences = model.interpolate(moved, self._kriging).weights - self.weights.unsqueeze(-2)
        changes = length(differences @ (self._root - self._root.mean(0)))
        # A parameter that has no effect has no direction either.
        return differences / changes.hypot(1e-3 * self.size.unsqueeze(-1)).unsqueeze(-1)

    def _given_shifts(
        self, shifts: Tensor, wrap: Callable[[Fields], Fields], mean: Tensor, root: Tensor
    ) -> Fields:
        return wrap(self._given(self._joined(self.shapes, shifts), mean, root))

    def _given(self, shapes: Tensor, mean: Tensor, root: Tensor) -> Fields:
        """The fields, if the multiples of the shapes have this mean and this root of a covariance."""
        factor = self.size[..., None, None] * shapes
        weights = self.weights + torch.einsum("...p,...pl->...l", mean, factor)
        parts = root @ factor, self._unseen * self.factor
        return self.with_moments(
            weights, torch.cat([p.expand(*weights.shape[:-1], -1, -1) for p in parts], -2)
        )
