"""The frozen snapshot model."""

from typing import Any

import torch
from torch import Tensor, nn

from gps_torch.inputs import Array, as_level, check_memory
from gps_torch.linalg.dense import length
from gps_torch.models.calibration.errors import Calibration
from gps_torch.models.core.correlation import coincide
from gps_torch.models.core.frozen import FORMAT_2, FrozenModel, is_bare, large_empty
from gps_torch.models.core.kriging import Interpolation
from gps_torch.models.snapshot.errors import is_zero, relative_error
from gps_torch.models.snapshot.gaps import widening
from gps_torch.storage.sensors import as_indices, sensors_of
from gps_torch.storage.variables import restored

SMALL_TABLE = 2**17
"""Up to so many entries, a call of PyTorch's product costs more than its arithmetic, so NumPy's is used."""

LARGE_RESULT = 2**22
"""From so many entries on, a result is worth the huge pages of ``large_empty``."""


class FrozenFields(FrozenModel):
    """From points (m, d) to a ``SnapshotGP``'s mean, (m, n, t) or (m, n), or to s chosen rows of it.

    It holds the l training fields at those rows, so that a call is one matrix product.
    """

    def __init__(self, model: Any, level: float | None, rows: Any = None, times: Any = None) -> None:
        data, coordinates = model.data, model.data.coordinates
        if times is not None:
            if data.steady:
                raise ValueError("These fields are steady, so they have no times. Leave times= out.")
            coordinates = coordinates[..., as_indices(times, "times", data.shape[-1], model.device)]
        basis = data.basis if rows is None else sensors_of(data.basis, rows)
        self._keep_fields(model, level, basis, coordinates)

    def _keep_fields(self, model: Any, level: float | None, basis: Any, coordinates: Tensor) -> None:
        super().__init__(model, level)
        data, used = model.data, model.used
        self.shape = (basis.n,) if data.steady else (basis.n, coordinates.shape[-1])
        instead = "Freeze some cells, as in freeze(rows=[0, 5])."
        check_memory((len(used), *self.shape), "The frozen fields", instead, model.device, copies=3)
        self.keep(table=basis.lift(coordinates[used]).flatten(1), root=data.root[used])
        self._prepare_shortcut(self.root)
        self._small = self.table.numel() <= SMALL_TABLE
        self._keep_sizes(model.error_distribution, lost=data.lost)
        if len(model.used) > 1:
            self._keep_residuals(model)
        if level is not None:
            self._check_calibration()

    def error(self, x: Array, level: float = 0.9) -> Tensor:
        """``model(x).error(level)``, shape (m,). It is that of the whole field, whatever rows were chosen."""
        return self._at(x, lambda points: self._bound(points, as_level(level)))

    def _mean(self, points: Tensor) -> Tensor:
        if self._small and (weights := self._weights_in_numpy(points)) is not None:
            return torch.from_numpy(weights.dot(self.table.numpy()).reshape(-1, *self.shape))
        return self._fields(self._weights(points))

    def _fields(self, weights: Tensor) -> Tensor:
        return self._product(weights).view(-1, *self.shape)

    def _product(self, weights: Tensor) -> Tensor:
        table = self.table
        if (
            type(weights) is not Tensor
            or weights.shape[0] * table.shape[1] < LARGE_RESULT
            or not is_bare(weights)
        ):
            return weights.mm(table)
        return torch.mm(weights, table, out=large_empty(len(weights), table.shape[1]))

    def _bound(self, points: Tensor, level: float) -> Tensor:
        result = self._interpolate(points)
        at_zero = (coincide(points, self.train_points) & is_zero(self.root)).any(-1)
        reference = torch.where(at_zero, length(self.root).mean(), length(result.weights @ self.root))
        return self._absolute_bound(points, result, level) / reference + self.lost

    def _absolute_bound(self, points: Tensor, result: Interpolation, level: float) -> Tensor:
        self._check_calibration()
        return self._nominal_error(points, result) * self.calibration.bound_at(level)

    def _check_calibration(self) -> None:
        if not isinstance(self.calibration, Calibration):
            raise ValueError(FORMAT_2)
        if len(self.root) < 2:
            raise ValueError("One training point says nothing of the error, so this model has only a mean.")


class FrozenVariable(FrozenFields):
    """One named variable, in the user's units: on its own grid (m, ...), or at chosen cells."""

    def __init__(
        self, model: Any, level: float | None, name: str, rows: Any = None, times: Any = None
    ) -> None:
        part = model.variable(name)
        whole = model.posterior(part.typical_points[:1])[name]
        chosen = whole if rows is None and times is None else whole.at(_all_if_none(rows), times)
        self._keep_fields(part, level, chosen.deviations._rows, part.data.coordinates)
        self.shape, self.logged = tuple(chosen.event_shape), whole.variable.logged
        self._small = False  # Its fields are more than a product.
        self.masked = bool(chosen._offset.isnan().any())
        self.keep(offset=chosen._offset, profile=None, missing=None, precision=None)
        # The bound is that of all cells, so chosen ones carry those along only if it is asked for.
        self.whole = FrozenVariable(model, level, name) if chosen is not whole and level else None
        if chosen is whole and len(part.used) > 1:
            self.keep(profile=whole.deviations.stddev[0] / whole.size[0], missing=whole._missing)
            self.keep(precision=part.cached_kriging().precision)

    def _fields(self, weights: Tensor) -> Tensor:
        if self.logged or self.masked:
            return restored(self._product(weights), self.offset, self.logged).view(-1, *self.shape)
        return self._product(weights).add_(self.offset).view(-1, *self.shape)

    def _bound(self, points: Tensor, level: float) -> Tensor:
        if self.whole is not None:
            return self.whole._bound(points, level)
        self._check_calibration()
        if self.profile is None:
            raise ValueError(
                "The error is that of the whole variable. With chosen cells, freeze with a level."
            )
        result = self._interpolate(points)
        errors = self._absolute_bound(points, result, level).unsqueeze(-1) * self.profile
        if self.missing is not None:
            if torch.compiler.is_exporting():
                raise NotImplementedError(
                    "The error of a variable that some runs lack in some cells cannot be exported. Its mean "
                    "can be: freeze it without a level."
                )
            errors = errors * widening(self.missing, self.precision, result.weights, self._variance(result))
        mean = restored(result.weights @ self.table, self.offset, self.logged)
        return relative_error(mean, errors, self.logged)


class FrozenVariables(FrozenModel):
    """From points (m, d) to a dict of each variable's mean. ``frozen[name]`` gives one variable alone."""

    def __init__(self, model: Any, level: float | None) -> None:
        super().__init__(model, level)
        self.names = list(model.variables)
        self.parts = nn.ModuleList(FrozenVariable(model, level, name) for name in self.names)
        if all(part._shortcut is not None for part in self.parts):
            self._prepare_shortcut(model.data.root.nan_to_num()[model.used])

    def __getitem__(self, name: str) -> Any:
        if name not in self.names:
            raise KeyError(f"There is no variable {name!r}; the model has {self.names}.")
        return self.parts[self.names.index(name)]

    def error(self, x: Array, level: float = 0.9) -> dict[str, Tensor]:
        """Each variable's ``model(x)[name].error(level)``, shape (m,)."""
        return self._at(x, lambda points: self._bound(points, as_level(level)))

    def _mean(self, points: Tensor) -> dict[str, Tensor]:
        weights, means = self._weights(points), {}
        for name in self.names:
            part = self[name]
            # A variable that some runs lack has weights of its own.
            means[name] = part._fields(weights) if len(part.tril) == len(self.tril) else part._mean(points)
        return means

    def _bound(self, points: Tensor, level: float) -> dict[str, Tensor]:
        return {name: self[name]._bound(points, level) for name in self.names}


def frozen_fields(
    model: Any, level: float | None, variable: str | None, rows: Any, times: Any
) -> FrozenModel:
    """The module that suits a ``SnapshotGP``, and the options of its ``freeze``."""
    names = list(model.variables)
    if not names:
        if variable is not None and variable != getattr(model.grid, "name", None):
            raise KeyError(f"There is no variable {variable!r}: the model was given one plain array.")
        return FrozenFields(model, level, rows, times)
    chooses = rows is not None or times is not None
    if variable is None and len(names) == 1 and (chooses or model.container.single):
        variable = names[0]
    if variable is not None:
        return FrozenVariable(model, level, variable, rows, times)
    if chooses:
        raise ValueError(f"Each variable has its own cells. Name one, as in variable={names[0]!r}.")
    return FrozenVariables(model, level)


def _all_if_none(rows: Any) -> Any:
    return slice(None) if rows is None else rows
