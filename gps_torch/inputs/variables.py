"""Split a dict, a Dataset or one array into named variables, each with one item for each run."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from gps_torch.inputs.arrays import is_xarray, shape_of
from gps_torch.inputs.axes import Axis, has_name, layout_of
from gps_torch.inputs.grids import Container, Grid
from gps_torch.inputs.points import column_names
from gps_torch.inputs.runs import run_axis, run_dimension, run_order

UNNAMED = "field"
"""What the only variable is called if it comes without a name."""


def has_names(runs: Any) -> bool:
    """Whether the runs are a dict or a Dataset of variables, or a list with one of those for each run."""
    listed = runs if isinstance(runs, list | tuple) else [runs]
    return any(isinstance(item, Mapping) for item in listed)


def name_of(array: Any) -> str:
    """What a single array's variable is called."""
    return str(array.name) if is_xarray(array) and array.name is not None else UNNAMED


def split_variables(
    runs: Any, x: Any, name: str, count: int, grids: Mapping[str, Grid] | None = None
) -> tuple[dict[str, list[Any]], Container]:
    """Each variable's runs, unread and in the order of the points. A run that is absent is None.

    Args:
        runs: What the user passed.
        x: The ``count`` points as the user gave them, or their :func:`run_axis`.
        name: What messages call the runs.
        count: The number of points.
        grids: Those of earlier runs. They let a single run come without a run axis.
    """
    single, points, grids = not has_names(runs), run_axis(x, count), grids or {}
    if single and len(grids) > 1:
        raise ValueError(f"{name} is one array, but the model has the variables {list(grids)}. Pass a dict.")
    attrs = dict(runs.attrs) if hasattr(runs, "data_vars") else {}
    variables = {next(iter(grids), name_of(runs)): runs} if single else _by_name(runs, x, name, count, grids)
    found, run_dims = {}, []
    for key, value in variables.items():
        label = name if single else f"{name}[{key!r}]"
        if count == 1 and key in grids and value is not None and _is_one_run(value, grids[key], label):
            value = [value]
        found[key], axis = _in_order(value, x, label, count)
        run_dims += [axis.name] if has_name(axis) else []
        if axis.labels is not None and not axis.default and (points.labels is None or points.default):
            x = points = axis  # The other variables follow this one's labels.
    run_dims += [points.name] if has_name(points) else []
    return found, Container(single, str(next(iter(run_dims), "run")), attrs)


def _is_one_run(value: Any, grid: Grid, label: str) -> bool:
    return len(shape_of(value, label)) == len(grid.shape)


def _by_name(runs: Any, x: Any, name: str, count: int, grids: Mapping[str, Grid]) -> dict[str, Any]:
    parameters = () if isinstance(x, Axis) else column_names(x) or ()
    if isinstance(runs, list | tuple):
        if not all(run is None or isinstance(run, Mapping) for run in runs):
            raise ValueError(
                f"Some items of {name} have named variables and others do not. Name them in all."
            )
        each = [_outputs(run, parameters) if hasattr(run, "data_vars") else run or {} for run in runs]
        runs = {key: [run.get(key) for run in each] for key in dict.fromkeys(k for run in each for k in run)}
    elif hasattr(runs, "data_vars"):
        runs = _outputs(runs, parameters)
        one = count == 1 and any(key in runs and runs[key].ndim == len(g.shape) for key, g in grids.items())
        if one:
            runs = {key: value for key, value in runs.items() if key in grids}
        else:
            dim = run_dimension(runs, count, run_axis(x, count), name)
            runs = {key: value.transpose(dim, ...) for key, value in runs.items() if dim in value.dims}
    if not runs:
        raise ValueError(f"{name} has no variable that holds numbers for each run.")
    index = x.index if hasattr(x, "iloc") and count > 1 else ()
    if not all(isinstance(key, str) for key in runs) or set(runs) == set(index):
        raise ValueError(
            f"{name} is a dict that seems to be keyed by run, since its keys are not the names of variables. "
            f"Pass its values as a list in the order of the points: [{name}[key] for key in ...]."
        )
    return dict(runs)


def _outputs(dataset: Any, parameters: Iterable[str]) -> Any:
    """A Dataset's variables of numbers, less the parameters and the bounds of coordinates."""
    bounds = {c.attrs.get("bounds", c.encoding.get("bounds")) for c in dataset.coords.values()}
    dataset = dataset.set_coords([key for key in parameters if key in dataset.data_vars])
    return dataset[[k for k, v in dataset.data_vars.items() if v.dtype.kind in "fiubc" and k not in bounds]]


def _in_order(runs: Any, x: Any, name: str, count: int) -> tuple[list[Any], Axis]:
    """One variable's runs in the order of the points, and their labels in that order."""
    if not hasattr(runs, "__len__") and isinstance(runs, Iterable):
        runs = list(runs)
    runs, order = run_order(runs, x, name, count)
    axis = next(iter(layout_of(runs)), Axis())
    given = len(runs) if hasattr(runs, "__len__") and getattr(runs, "ndim", 1) > 0 else 0
    if given != count and (order := _partial_order(axis, run_axis(x, count))) is None:
        raise ValueError(
            f"{name} has {given} runs along its first axis, for {count} points. Each variable needs the "
            f"shape ({count}, ...), with NaN for a run that failed. If this is a dict keyed by run, pass its "
            "values as a list in the order of the points."
        )
    if is_xarray(runs):  # The coordinates that differ between runs describe no grid.
        runs = runs.drop_vars([key for key in runs.coords if runs.dims[0] in runs[key].dims])
    items = [runs.iloc[i] for i in range(given)] if hasattr(runs, "iloc") else list(runs)
    if order is None:
        return items, axis
    labels = axis.labels[order] if axis.labels is not None and given == count else None
    return [items[i] if i >= 0 else None for i in order], Axis(axis.name, labels, axis.default)


def _partial_order(runs: Axis, points: Axis) -> Any:
    """Each point's position among the runs, or -1, if the labels of one are among those of the other."""
    if runs.labels is None or points.labels is None or runs.default:
        return None
    positions, wanted = {label: i for i, label in enumerate(runs.labels.tolist())}, points.labels.tolist()
    nested = set(positions) <= set(wanted) or (set(wanted) <= set(positions) and not points.default)
    distinct = len(positions) == len(runs.labels) and len(set(wanted)) == len(wanted)
    return np.array([positions.get(label, -1) for label in wanted]) if nested and distinct else None
