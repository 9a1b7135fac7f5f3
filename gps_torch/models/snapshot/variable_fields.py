"""What a ``SnapshotGP`` of named variables predicts: ``prediction[name]`` is a :class:`VariableFields`."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor
from torch.distributions.utils import lazy_property

from gps_torch.inputs import Array, Container, Grid, as_level
from gps_torch.models.calibration.errors import norm_quantile
from gps_torch.models.snapshot.errors import relative_error
from gps_torch.models.snapshot.fields import Fields
from gps_torch.models.snapshot.labelled import to_xarray
from gps_torch.models.snapshot.sensor_likelihood import Readings
from gps_torch.storage.sensors import GridSensors
from gps_torch.storage.variables import Variable, restored

NO_BASES = (
    "A model with named variables, missing cells or a transform has no bases, and so gives no reduced "
    "models: it predicts each variable less its mean, perhaps in logarithms, and a subspace of those does "
    "not contain the states. For bases, build a SnapshotGP from one plain array (l, n, t), with no transform."
)


class VariableFields(Fields):
    """One variable at m test points, in the user's units and on its own grid, with NaN in masked cells.

    ``weights``, ``size``, ``shapes`` and ``spread`` are those of :attr:`deviations`, and ``_fields`` takes
    any weights to the user's values. For a logged variable :attr:`mean` is the median, and the intervals
    and draws are those of the logarithm, mapped back. So all of them are positive.

    Attributes:
        deviations: The :class:`Fields` (m, n) of its flattened deviations, or those of its logarithm.
        variable: Its training runs, grid and transform.
    """

    _sensors: GridSensors
    _averaged: "VariableFields | None" = None

    def __init__(
        self,
        deviations: Any,
        variable: Variable,
        by_rows: bool,
        widen: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        self.deviations, self.variable, self.weights = deviations, variable, deviations.weights
        self._by_rows, self._widen, self._whole = by_rows, widen, deviations
        self._offset, self._shape = variable.offset, variable.grid.shape
        self._missing = variable.table.isnan()[deviations._used] if widen else None

    size = property(lambda self: self.deviations.size)
    shapes = property(lambda self: self.deviations.shapes)
    spread = property(lambda self: self.deviations.spread)

    @property
    def event_shape(self) -> torch.Size:
        """That of the variable's grid, or of the cells that :meth:`at` chose."""
        return torch.Size(self._shape)

    @property
    def is_whole(self) -> bool:
        """Whether it covers the whole grid, and not only what :meth:`at` chose."""
        return self.deviations is self._whole

    @property
    def grid(self) -> Grid:
        """The variable's, or one without coordinates for the cells that :meth:`at` chose."""
        whole = self.variable.grid
        return whole if self.is_whole else Grid(whole.name, self._shape, attrs=whole.attrs)

    def at(self, rows: Any, times: Any = None) -> Self:
        """The same prediction at some cells.

        Args:
            rows: Positions in the flattened grid; a tuple with an index for each axis, as NumPy takes it;
                a list of cells such as ``[(3, 4), (5, 6)]``; flags in the shape of the grid; or a matrix
                (s, n) of linear sensors.
            times: Positions along the last axis. Then ``rows`` refers to the other axes.
        """
        sensors = GridSensors(self._shape, self.grid.layout, rows, times, self._by_rows)
        if self.variable.logged and not sensors.are_cells:
            raise ValueError(
                f"{self.variable.grid.name!r} is predicted in logarithms, so a matrix of sensors cannot sum "
                "its cells. Give the cells themselves, or sum those of rsample(), or use no transform."
            )
        part = self._with(self.deviations.at(sensors.matrix))
        part._whole, part._sensors = self._whole, sensors
        part._offset, part._shape = sensors.read(self._offset), sensors.shape
        part._missing = None if self._missing is None else sensors.any(self._missing)
        part._averaged = None if self._averaged is None else self._averaged.at(rows, times)
        return part

    def _with(self, deviations: Fields) -> Self:
        other = copy.copy(self)
        other.deviations, other.weights = deviations, deviations.weights
        other._whole = deviations if self.is_whole else self._whole
        for name in ("mean", "stddev", "_widening", "_deviation"):
            vars(other).pop(name, None)
        return other

    @lazy_property
    def mean(self) -> Tensor:
        """Shape ``(m, *grid)``. For a logged variable it is the median."""
        return self._restored(self.deviations.mean)

    @lazy_property
    def stddev(self) -> Tensor:
        """The standard deviation of each cell. For a logged variable, that of a log-normal distribution."""
        deviation = self._deviation
        if self.variable.logged:
            square = deviation.square() + 1e-300
            deviation = (square / 2).exp() * square.expm1().sqrt()
            return self._restored(self.deviations.mean + deviation.log())
        return self._shaped(deviation.masked_fill(self._offset.isnan(), torch.nan))

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """The (lower, upper) ends, in the shape of the mean, between which each cell lies at this level."""
        half_width = self._deviation * norm_quantile(as_level(level), 1, self.spread or 0.0)
        return self._restored(self.deviations.mean - half_width), self._restored(
            self.deviations.mean + half_width
        )

    def error(self, level: float = 0.9) -> Tensor:
        """The relative error that is not exceeded with probability ``level``, shape (m,).

        It is that of all cells of the variable that are not masked, in the user's units, and is relative
        to the predicted norm. For a variable that is zero throughout, it is zero.
        """
        if not hasattr(self._whole, "error"):
            raise ValueError("Only the model's own prediction has an error bound. Use stddev or interval.")
        whole = self if self.is_whole else type(self)(self._whole, self.variable, self._by_rows, self._widen)
        errors = whole._deviation * self._whole.error_quantile(as_level(level))
        return relative_error(whole.mean.reshape(*self.batch_shape, -1), errors, self.variable.logged)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws ``(*sample_shape, m, *grid)``, which are independent between test points."""
        return self._from_draws(self.deviations.rsample(sample_shape))

    def observe(self, rows: Any, noise: Array, *, times: Any = None, mask: Array | None = None) -> Readings:
        """The Pyro distribution of what some sensors read, with the model's own error counted.

        Give each variable its own ``pyro.sample`` statement. ``given(readings)`` returns this variable,
        given the readings. For a logged variable, the error is linearised about the median.

        Args:
            rows: The s sensors, as for :meth:`at`. None may lie on a masked cell.
            noise: Their standard deviation in the variable's unit: a number, one a sensor, or a tensor.
            times: As for :meth:`at`.
            mask: False where a reading is missing, in the shape of the readings. Those may be NaN.
        """
        if not hasattr(self._whole, "error"):
            raise ValueError("Only the model's own prediction can be observed. Pass all sensors at once.")
        part = self.at(rows, times)
        if (masked := part._offset.isnan().view(part._shape[0], -1).any(-1)).any():
            raise ValueError(
                f"The sensors {masked.nonzero()[:, 0].tolist()} lie on masked cells of "
                f"{self.variable.grid.name!r}, where nothing is predicted. Leave them out."
            )
        table = part.deviations._rows.lift(part.deviations._coordinates).flatten(1)
        mean = restored(self.weights @ table, part._offset, self.variable.logged)
        extra = None
        if self._widen is not None:
            extra = part.deviations.stddev * (part._widening.square() - 1 + 1e-300).sqrt()
        gain = mean if self.variable.logged else None
        arguments = table, part.event_shape, noise, mask, part._sensors.aligned
        return self.deviations.readings(*arguments, mean=mean, gain=gain, extra=extra, wrap=self._with)

    def average(self) -> Self:
        """One field, with the mean and the variance of the equal mixture over all test points.

        For a logged variable they are those of the logarithm, so its :attr:`mean` is the geometric mean.
        """
        result = self._with(self.deviations.average())
        result._averaged = None if self._widen is None else self
        return result

    def with_moments(self, weights: Tensor, factor: Tensor) -> Self:
        """The same variable and cells, with other weights (..., l) and another :attr:`factor`."""
        return self._with(self.deviations.with_moments(weights, factor))

    def basis(self, *args: Any, **kwargs: Any) -> Tensor:
        """Always raises a ``ValueError``, which says why."""
        raise ValueError(NO_BASES)

    basis_coordinates = order = basis
    mean_coordinates = property(basis)

    @lazy_property
    def _widening(self) -> Tensor:
        if (each := self._averaged) is not None:  # It gains the mean of what gaps add to their variances.
            ratios = each.deviations.stddev / self.deviations.stddev.clamp_min(1e-300)
            added = ratios.square() * (each._widening.square() - 1)
            return (1 + added.reshape(-1, added.shape[-1]).mean(0)).sqrt()
        return self.weights.new_ones(()) if self._widen is None else self._widen(self._missing)  # type: ignore[arg-type]

    @lazy_property
    def _deviation(self) -> Tensor:
        return self.deviations.stddev * self._widening

    def _fields(self, weights: Tensor) -> Tensor:
        return self._from_draws(self.deviations._fields(weights))

    def _from_draws(self, draws: Tensor) -> Tensor:
        if self._widen is not None:
            draws = self.deviations.mean + self._widening * (draws - self.deviations.mean)
        return self._restored(draws)

    def _restored(self, deviations: Tensor) -> Tensor:
        return self._shaped(restored(deviations, self._offset, self.variable.logged))

    def _shaped(self, values: Tensor) -> Tensor:
        return values.reshape((*values.shape[:-1], *self._shape))


class VariablesPrediction(Mapping[str, VariableFields]):
    """The prediction of each variable, by its name. Each is computed when it is first asked for.

    If there is only one variable, its attributes are this object's too, as in ``prediction.mean``.
    """

    def __init__(
        self,
        makers: Mapping[str, Callable[[], VariableFields]],
        container: Container,
        parameters: Callable[[], dict[str, Any]],
    ) -> None:
        self._makers, self._container, self._parameters = makers, container, parameters
        self._made: dict[str, VariableFields] = {}
        self._modes = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def __getitem__(self, name: str) -> VariableFields:
        if name not in self._makers:
            raise KeyError(f"There is no variable {name!r}; the model has {list(self)}.")
        if name not in self._made:
            # Whether there are gradients depends on where the model was called, as for a plain array.
            with torch.inference_mode(self._modes[0]), torch.set_grad_enabled(self._modes[1]):
                self._made[name] = self._makers[name]()
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self)})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        first = next(iter(self))
        if len(self) == 1 or name in ("basis", "basis_coordinates", "order", "batch_shape"):
            return getattr(self[first], name)
        raise AttributeError(
            f"This prediction has the variables {list(self)}. Choose one, as in prediction[{first!r}].{name}."
        )

    def to_xarray(self, level: float | None = None) -> Any:
        """The means as a Dataset, or as a DataArray if one array came in, with their coordinates and units.

        The test points lie along the dimension of the runs, and their named parameters are coordinates.

        Args:
            level: If given, the result is a Dataset that also has ``<name>_stddev``, and the interval at
                this level as ``<name>_lower`` and ``<name>_upper``.
        """
        return to_xarray(list(self.values()), self._container, self._parameters(), level)

    def average(self) -> "VariablesPrediction":
        """Each variable's mean and variance over all test points."""
        return type(self)({name: fields.average for name, fields in self.items()}, self._container, dict)

    def mixed_with(
        self, predictions: Sequence[Self], mix: Callable[[list[Any]], Any]
    ) -> "VariablesPrediction":
        """The prediction whose every variable is the ``mix`` of that variable in all the ``predictions``."""
        makers = {name: partial(mix, [one[name] for one in predictions]) for name in self}
        return type(self)(makers, self._container, self._parameters)
