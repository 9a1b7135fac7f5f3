"""The part of ``SnapshotGP`` that deals with named variables.

One kernel is fitted to all variables. Each then has a model of its own, which shares that kernel:

- ``model.variables`` maps each name to a :class:`~gps_torch.storage.variables.Variable`. It is empty for a
  model of one plain array.
- ``model.variable(name)`` is a plain ``SnapshotGP`` of the variable's flattened deviations, with their own
  ``data.basis`` (n, l), ``data.root``, ``data.unit``, ``used`` and calibration. Whatever works on a model of
  steady fields works on it, except bases. Take a fold first, as in ``model.fold(held).variable(name)``.
  A logged variable's ``root`` weighs each cell by its typical value: see ``Variable.cell_weights``.
- ``model.variables[name].restore(deviations)`` maps its results (..., n) to the user's units and grid.
- ``model(x)[name]`` does both, and also widens the errors of cells that some runs lack.
"""

import copy
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from gps_torch.inputs import (
    Array,
    Axis,
    Container,
    Grid,
    as_constant,
    has_name,
    has_names,
    is_xarray,
    layout_of,
    match_runs,
    name_of,
    run_axis,
    runs_first,
    split_variables,
)
from gps_torch.linalg.dense import chunks
from gps_torch.models.calibration.errors import Calibration
from gps_torch.models.core.cross_validated import CrossValidated
from gps_torch.models.core.global_basis import SpannedModel
from gps_torch.models.core.kriging import Kriging
from gps_torch.models.snapshot.errors import error_shapes
from gps_torch.models.snapshot.gaps import filled, widening
from gps_torch.models.snapshot.labelled import parameter_values
from gps_torch.models.snapshot.prediction import SnapshotPrediction
from gps_torch.models.snapshot.transforms import Transform, by_variable, take_logs
from gps_torch.models.snapshot.variable_fields import VariableFields, VariablesPrediction
from gps_torch.storage.scales import NETCDF_FILL
from gps_torch.storage.snapshots import Incomplete, TrainingSnapshots
from gps_torch.storage.tables import empty_table
from gps_torch.storage.variables import TrainingVariables, Variable

_OF_THE_POINTS = ("kriging", "unexplored", "level folds", "typical points")
"""What a model remembers that does not depend on its data, so that its variables can start with it."""


class NamedVariables(CrossValidated, SpannedModel):
    """A model whose ``data`` is either one plain array's ``TrainingSnapshots``, or ``TrainingVariables``.

    Attributes:
        transform: As it was asked for. ``variables[name].logged`` tells what came of it.
        variable_scales: Each variable's calibration, by its name.
        grid: That of a DataArray that is read as a plain array, since it has no missing cells.
        container: What the runs came in.
    """

    transform: Transform = None
    variable_scales: Mapping[str, Any] = {}
    grid: Grid | None = None
    container = Container(single=True)

    @property
    def variables(self) -> dict[str, Variable]:
        """The named variables, in the order in which they came. A model of one plain array has none."""
        return self.data.variables if isinstance(self.data, TrainingVariables) else {}

    @property
    def failed_runs(self) -> tuple[int, ...]:
        """The positions, among the points that were given, of the runs that were dropped as failed."""
        return self.data.failed if self.variables else ()

    @property
    def run_positions(self) -> Tensor:
        """Each training point's position among the points that were given, shape (l,)."""
        count = len(self.train_inputs[0]) + len(self.failed_runs)
        return self.used.new_tensor(sorted(set(range(count)) - set(self.failed_runs)))

    def variable(self, name: str) -> Self:
        """A private model of one variable's flattened deviations, with this kernel and its own error bars."""
        if name not in self.variables:
            raise KeyError(f"There is no variable {name!r}; the model has {list(self.variables)}.")
        return self.trial()._part(name)

    def _part(self, name: str, cells: bool = True) -> Self:
        """:meth:`variable`, with this private copy's parameters. ``cells`` fills their gaps too."""
        variable = self.variables[name]
        part: Self = object.__new__(type(self))
        used = self.remember(f"runs of {name}", lambda: self.used[variable.present[self.used]])
        shared = self._cache.copy().items() if len(used) == len(self.used) else ()
        cache = self.remember(
            f"cache of {name}", lambda: {k: v for k, v in shared if k.startswith(_OF_THE_POINTS)}
        )
        part.__dict__.update(vars(self), used=used, _cache=cache, variable_scales={})
        part.error_scale = self.variable_scales.get(name)
        if not len(variable.gaps):
            part.data = part.remember("data", lambda: variable.snapshots(variable.table, variable.root))
            return part
        kriging = part.cached_kriging()

        def make() -> TrainingSnapshots:
            root, table = variable.root.clone(), variable.table
            root[used] = filled(root[used], kriging.precision)
            return variable.snapshots(
                _filled(variable, used, kriging, self.data.on_disk) if cells else table, root
            )

        part.data = part.remember(f"data, {cells}", make, kriging.tril)
        return part

    def _by_variable(self, points: Tensor) -> VariablesPrediction:
        """This private copy's prediction at checked points."""
        self.cached_kriging()
        makers = {name: partial(self._fields_of, name, points) for name in self.variables}
        return VariablesPrediction(
            makers, self.container, partial(parameter_values, self.parameter_names, points)
        )

    def _fields_of(self, name: str, points: Tensor) -> VariableFields:
        part, variable = self._part(name), self.variables[name]
        widen = part._widener(points) if len(variable.gaps) else None
        return VariableFields(SnapshotPrediction(part, points), variable, self.container.single, widen)

    def _widener(self, points: Tensor) -> Callable[[Tensor], Tensor]:
        """From which used runs lack which cells (l, n), to the :func:`widening` at checked points."""
        kriging = self.cached_kriging()
        result = self.interpolate(points, kriging)
        variance = self.predictive_variance(kriging, result)
        return partial(widening, precision=kriging.precision, weights=result.weights, variance=variance)

    def _errors_of(self, name: str, indices: Tensor) -> Tensor:
        """A fold's :meth:`held_out_errors` in one variable, for those of the runs that have it."""
        variable = self.variables[name]
        held = indices[variable.present[indices]]
        if not len(held) or not variable.present[self.used].any():
            return variable.root.new_empty(0, 3)
        part = self._part(name, cells=False)
        table = part.held_out_errors(held)
        if len(variable.gaps):  # The nominal error is widened as a prediction's is, in the cells that count.
            missing, root = variable.root.isnan(), part.data.root[part.used]
            squares = (error_shapes(part.cached_kriging(), root, []) @ root).square().sum(0)
            factors, counted = (
                part._widener(self.train_inputs[0][held])(missing[part.used]),
                ~missing[held] * squares,
            )
            # A mean of squares would follow the few cells that are widened most, and narrow all the others.
            typical = (factors * counted).sum(-1) / counted.sum(-1).clamp_min(1e-300)
            table[:, 1] *= typical * (counted.sum(-1) / squares.sum()).sqrt()
        return table[table[:, 1] > 0]

    def _take(
        self, x: Any, points: Tensor, runs: Any, name: str, **options: Any
    ) -> tuple[Tensor, Any, dict[str, Any]]:
        """The points that have runs, their data, and the attributes that go with those. Nothing is changed.

        ``x`` is the points as the user gave them, and ``options`` are those of ``TrainingSnapshots.read``.
        """
        count, labels = len(points), run_axis(x, len(points))
        if isinstance(runs, TrainingSnapshots | TrainingVariables):
            return (
                points,
                runs,
                {"run_labels": labels, "container": getattr(runs, "container", self.container)},
            )
        earlier = getattr(self, "data", None)
        named = self.transform is not None or has_names(runs) or isinstance(earlier, TrainingVariables)
        if not named and not (is_xarray(runs) and (runs.ndim not in (2, 3) or count not in runs.shape)):
            with suppress(Incomplete):
                given = match_runs(runs, x, name, count)
                data = TrainingSnapshots.read(given, name, count, **options, complete=is_xarray(runs))
                return points, data, {"run_labels": labels, **self._labels_of(runs, data, labels, count)}
        if options["product"] is not None or options["tolerance"] is not None:
            raise ValueError(
                "product and tolerance apply to one plain array without missing cells or a transform. Named "
                "variables are not compressed, and each is measured in its own norm. Leave both out."
            )
        grids = earlier.grids_by_name if isinstance(earlier, TrainingVariables) else {}
        each, container = split_variables(runs, x, name, count, grids)
        chooser = partial(take_logs, transform=by_variable(self.transform, each), points=points)
        variables = TrainingVariables.read(each, container, chooser, grids)
        kept = _without_failed(variables.failed, x, count)
        labels = labels if labels.labels is None else Axis(labels.name, labels.labels[kept], labels.default)
        return (
            points[kept] if variables.failed else points,
            variables,
            {"run_labels": labels, "container": container, "grid": None},
        )

    def _labels_of(self, runs: Any, data: TrainingSnapshots, labels: Axis, count: int) -> dict[str, Any]:
        """The grid and the container of runs that were read as a plain array."""
        if not is_xarray(runs):
            return {"grid": self.grid if self.grid and self.grid.shape == data.shape else None}
        runs = runs_first(runs, count, labels)
        run = runs.drop_vars([key for key in runs.coords if runs.dims[0] in runs[key].dims])[0]
        order = [axis.name for axis in data.basis.layout]
        grid = Grid.of(name_of(runs), run.transpose(*order) if set(order) == set(run.dims) else run)
        run_dim = str(runs.dims[0]) if has_name(layout_of(runs)[0]) else "run"
        return {
            "grid": self.grid if self.grid and self.grid.takes(grid) else grid,
            "container": Container(True, run_dim),
        }

    def set_train_data(self, inputs: Array | None = None, targets: Any = None, strict: bool = False) -> None:
        """Replace the training points, their data, or both. The hyperparameters keep their values.

        With the default kernel, the unit box becomes that of the new points. If the new data is refused,
        the model stays as it was. With ``strict``, so is data of another shape.
        """
        if targets is None:
            return super().set_train_data(inputs, None, strict)
        inputs = inputs[0] if type(inputs) is tuple and len(inputs) == 1 else inputs
        given = self.train_inputs[0] if inputs is None else self.points(inputs, "inputs")
        options = {
            "product": self.data.product,
            "tolerance": self.data.tolerance,
            "layout": self.data.basis.layout,
        }
        x = self.run_labels if inputs is None else inputs
        points, data, attributes = self._take(x, given, targets, "targets", **options)
        points, data = self._replacement(points, data, strict)
        with self.lock:
            self.replace_data(points, data, inputs)
            self.commit(attributes)

    def _read(self, targets: Any, name: str, count: int) -> Any:
        return targets  # set_train_data has read them, since it may have to drop points.

    def get_fantasy_model(self, inputs: Array, targets: Any) -> Self:
        """A copy of the model that has also seen the runs ``targets`` at the points ``inputs``.

        The kernel, its units, the transforms and the calibration carry over. One point may come with one
        run, not a list of one. With named variables, a run that failed is dropped.
        """
        if not self.variables:
            if self.grid is None or self.data.product is not None or not _needs_names(targets):
                return super().get_fantasy_model(inputs, targets)
            return self._as_variable(self.grid).get_fantasy_model(inputs, targets)
        points = as_constant(self.points(inputs, "inputs"), "inputs")
        each = split_variables(targets, inputs, "targets", len(points), self.data.grids_by_name)[0]
        logged = {name: variable.logged for name, variable in self.variables.items()}
        transform = by_variable(self.transform, logged)
        data = self.data.extended(each, partial(take_logs, transform=transform, points=points, before=logged))
        before = len(self.train_inputs[0]) + len(self.failed_runs)
        kept = _without_failed([i - before for i in data.failed if i >= before], inputs, len(points))
        fantasy = copy.deepcopy(self)
        fantasy.store_data(
            torch.cat([fantasy.train_inputs[0], points[kept]]), data.to(self.device), rescale=False
        )
        fantasy.run_labels = Axis()
        return fantasy

    def _as_variable(self, grid: Grid) -> Self:
        """A model of a complete DataArray as one of a named variable, which can take runs with gaps."""
        runs = [self.data.basis.lift(run).reshape(grid.shape) for run in self.data.coordinates]
        grids, on_disk = {grid.name: grid}, self.data.on_disk
        data = TrainingVariables.read({grid.name: runs}, self.container, lambda *_: False, grids, on_disk)
        scale = self.error_scale if isinstance(self.error_scale, Calibration) else None
        changes: dict[str, Any] = {"data": data, "grid": None, "basis_hyperparameters": None, "_cache": {}}
        return self.trial().commit(changes | {"variable_scales": {grid.name: scale}})


def _needs_names(runs: Any) -> bool:
    """Whether new runs cannot join those of a plain array."""
    return has_names(runs) or (
        is_xarray(runs) and bool((runs.isnull() | (abs(runs) > 0.999 * NETCDF_FILL)).any())
    )


def _filled(variable: Variable, used: Tensor, kriging: Kriging, on_disk: bool) -> Tensor:
    """A variable's table, with the gaps of the used runs filled by kriging, and zero in any others."""
    table, precision = variable.table, kriging.precision
    result = empty_table((len(table), table.shape[1]), True) if on_disk else torch.empty_like(table)
    for part in chunks(table.shape[1], len(table), table.device):
        result[:, part] = table[:, part].nan_to_num()
        result[used, part] = filled(table[used, part], precision)
    return result


def _without_failed(failed: Any, x: Any, count: int) -> list[int]:
    """The positions of the runs that did not fail. A warning names the others."""
    if failed:
        index = (
            getattr(x, "index", None) if hasattr(x, "columns") and not run_axis(x, count).default else None
        )
        labels = "" if index is None else f", labelled {index[list(failed)].tolist()},"
        warnings.warn(
            f"The runs at positions {list(failed)}{labels} have no values: they are absent, or all NaN, "
            "masked or fill values. They count as failed, and are dropped. model.failed_runs lists them.",
            stacklevel=4,
        )
    return sorted(set(range(count)) - set(failed))
