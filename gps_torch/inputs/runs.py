"""Split the training data into runs, one for each parameter point, and match them to the points by label."""

import re
from collections.abc import Iterable, Mapping, Set
from importlib import import_module
from typing import Any

import numpy as np

from gps_torch.inputs.arrays import as_real, is_lazy, is_xarray, unwrapped
from gps_torch.inputs.axes import Axis, has_name, layout_of, same_axis
from gps_torch.inputs.labels import columns_of, parameters_last

_RUN_NAMES = re.compile(
    r"(run|member|sample|case|ensemble|reali[sz]ation|sim|simulation|experiment)s?(_\w+)?", re.IGNORECASE
)


def split_runs(runs: Any, name: str, count: int | None, columns: str, steady: bool = False) -> Iterable[Any]:
    """The data of each of ``count`` points, unread and with its labels. Only a generator is not a list.

    Args:
        runs: An array (l, n, ``columns``), or an iterable of one matrix for each point.
        name: What messages call it.
        count: The number of points, if it is known.
        columns: What messages call the last axis.
        steady: Whether to accept one vector for each point too.
    """
    if isinstance(runs, Mapping):
        raise ValueError(_about_mapping(runs, name, count))
    if isinstance(runs, Set):
        raise ValueError(f"{name} is a set, or a dict's keys or items. Give a list in the points' order.")
    if getattr(runs, "dtype", None) == np.dtype(object) and np.squeeze(np.asarray(runs)).ndim <= 1:
        return list(np.ravel(runs))  # A MATLAB cell array, or a series of matrices.
    if steady and hasattr(runs, "space"):  # One pyMOR VectorArray contains a steady field for each point.
        return (vector.to_numpy()[:, 0] for vector in runs)
    runs = runs_first(runs, count)
    runs = runs if is_xarray(runs) else unwrapped(runs)
    if not (shape := tuple(getattr(runs, "shape", ()))):
        if not isinstance(runs, Iterable) or isinstance(runs, str | bytes) or hasattr(runs, "shape"):
            raise ValueError(
                f"{name} must be an (l, n, {columns}) array, or a list of one (n, {columns}) matrix a "
                f"point; got {runs!r}."
            )
        return runs
    if not steady or len(shape) != 2:
        check_stack_shape(shape, name, count, columns)
    elif shape[0] != count:
        raise ValueError(
            f"{name} has shape {shape} for {count} points, but steady fields must be (l, n), one per "
            "row: transpose them if they are columns. With t times, give (l, n, t)."
        )
    if hasattr(runs, "iloc"):
        return [runs.iloc[i] for i in range(len(runs))]
    # Other tables iterate over their columns, and sparse matrices over rows that keep two axes.
    by_rows = len(shape) == 3 or is_xarray(runs) or is_lazy(runs) or isinstance(runs, np.memmap)
    return list(runs if by_rows else as_real(runs, name))


def check_stack_shape(shape: tuple[int, ...], name: str, count: int | None, columns: str = "k") -> None:
    """Refuse an array that does not have one matrix for each of ``count`` points along its first axis."""
    if len(shape) != 3:
        fix = f"For one column, use {name}[..., None]"
        if len(shape) > 3:
            fix = f"Flatten the grid into one axis, as {name}.reshape(l, -1, {columns}) does if it is "
            fix += f"(l, *grid, {columns}). For steady fields, reshape to (l, -1)"
        elif len(shape) == 2 and shape[0] != count:
            fix = f"If they lie side by side, use numpy.hsplit({name}, l)"
        raise ValueError(f"{name} must have shape (l, n, {columns}), a matrix per point; got {shape}. {fix}.")
    if count != shape[0] and count in shape[1:]:
        axis = 2 if count == shape[2] else 1
        raise ValueError(
            f"{name} has shape {shape} for {count} points, but the axis order must be (l, n, {columns}). "
            f"If it is stored otherwise, as MATLAB's n-by-k-by-l is, use numpy.moveaxis({name}, {axis}, 0)."
        )


def is_keyed_by_run(runs: Mapping[Any, Any], count: int | None) -> bool:
    """Whether a dict cannot be one of named variables, each of which has one row for each run."""
    return not hasattr(runs, "data_vars") and not all(
        isinstance(key, str) and hasattr(value, "__len__") and count in _run_counts(value)
        for key, value in runs.items()
    )


def _run_counts(value: Any) -> tuple[int, ...]:
    """The run axis of a DataArray may be any of its axes."""
    return tuple(value.shape)[: None if is_xarray(value) else 1] if hasattr(value, "shape") else (len(value),)


def _about_mapping(runs: Mapping[Any, Any], name: str, count: int | None) -> str:
    if is_keyed_by_run(runs, count):
        return (
            f"{name} is a dict that seems to be keyed by run, since its items are not names with {count} "
            f"rows each. Pass its values as a list in the order of the points: [{name}[key] for key in ...]."
        )
    return (
        f"{name} is a {type(runs).__name__} of the variables {list(runs)}, but one array is needed here. "
        "Select one variable, or stack them. If the keys are runs, pass the values as a list."
    )


def runs_first(runs: Any, count: int | None, points: Axis | None = None) -> Any:
    """A labelled array with its run axis in front. ``points`` is the run axis of the parameter points.

    The run axis has the name or the labels of ``points``, or else a name such as "run" or "member", or
    else is the first named axis of length ``count``.
    """
    layout = layout_of(runs)
    fitting = [i for i in range(len(layout)) if runs.shape[i] == count]
    found = [i for i in fitting if points is not None and has_name(points) and layout[i].name == points.name]
    found += [i for i in fitting if _RUN_NAMES.fullmatch(layout[i].name or "")]
    found += [i for i in fitting if points is not None and same_axis(layout[i], points)]
    found += [i for i in fitting if i == 0 or (has_name(layout[i]) and len(fitting) == 1)]
    if not found or found[0] == 0:
        return runs
    return runs.transpose(runs.dims[found[0]], ...) if is_xarray(runs) else runs.T


def run_dimension(dataset: Any, count: int, points: Axis, name: str) -> Any:
    """The dimension of a Dataset along which the runs lie, by the rules of :func:`runs_first`.

    One that is named like the points' index or like runs may have another length, as when runs are absent.
    """
    arrays = list(dataset.data_vars.values())
    axes = {dim: axis for array in arrays for dim, axis in zip(array.dims, layout_of(array), strict=True)}
    fitting = [dim for dim in axes if dataset.sizes[dim] == count]
    named = [dim for dim in axes if has_name(points) and dim == points.name]
    named += [dim for dim in axes if _RUN_NAMES.fullmatch(str(dim))]
    found = [dim for dim in named if dim in fitting] + [
        dim for dim in fitting if same_axis(axes[dim], points)
    ]
    found += named or sorted(fitting, key=lambda dim: -sum(dim in array.dims for array in arrays))
    if not found:
        raise ValueError(
            f"No dimension of {name} has one entry for each of {count} points: {dict(dataset.sizes)}."
        )
    return found[0]


def run_axis(x: Any, count: int) -> Axis:
    """The name and the labels of the axis along which the ``count`` points in x lie."""
    if isinstance(x, Axis):
        return x
    columns = x.data_vars if hasattr(x, "data_vars") else columns_of(x, "x", None, None)
    for column in columns.values() if columns else [parameters_last(x)]:
        if (layout := layout_of(column)) and column.shape[0] == count > 1:
            return layout[0]
    return Axis()


def match_runs(runs: Any, x: Any, name: str, count: int) -> Any:
    """The runs in the order of the ``count`` points x, if both have labels. Otherwise they stay as they are.

    Args:
        runs: A DataArray, DataFrame or Series with a run axis, or a list of runs that carry their labels.
        x: The points as the user gave them, or their :func:`run_axis`.
        name: What messages call the runs.
        count: The number of points.
    """
    runs, order = run_order(runs, x, name, count)
    if order is None:
        return runs
    return runs.iloc[order] if hasattr(runs, "iloc") else [runs[i] for i in order]


def run_order(runs: Any, x: Any, name: str, count: int) -> tuple[Any, Any]:
    """For :func:`match_runs`: the runs with their run axis in front, and their new order or None."""
    listed = isinstance(runs, list | tuple) and len(runs) == count and all(map(_is_labelled, runs))
    if count < 2 or not (listed or layout_of(runs)):
        return runs, None
    points = run_axis(x, count)
    runs = runs if listed else runs_first(runs, count, points)
    if len(runs) != count:
        return runs, None  # The caller refuses it.
    order = _order_by_parameters(runs, x)
    if order is None and listed:
        given = _axis_of_items(runs, points.name)
        # The name of an array often describes the variable, so it counts only if it is among the labels.
        related = points.labels is not None and np.isin(points.labels, given.labels).any()  # type: ignore[arg-type]
        order = given.order(points, f"runs in {name}", "the points") if related else None
    elif order is None:
        order = layout_of(runs)[0].order(points, f"runs in {name}", "the points")
    return runs, order


def _is_labelled(run: Any) -> bool:
    return is_xarray(run) or hasattr(run, "iloc")


def _axis_of_items(runs: Any, key: str | None) -> Axis:
    """Each run is labelled by a scalar coordinate that is named like the run axis, or else by its name."""

    def label(run: Any) -> Any:
        keys = [c for c in getattr(run, "coords", ()) if c == key or _RUN_NAMES.fullmatch(str(c))]
        return run[keys[0]].values[()] if keys and run[keys[0]].ndim == 0 else getattr(run, "name", None)

    return Axis.of(import_module("pandas").Index([label(run) for run in runs]))


def _order_by_parameters(runs: Any, x: Any) -> Any:
    """The order of the runs, if they carry the named parameters of x as coordinates with the same values."""
    columns = None if isinstance(x, Axis) else columns_of(x, "x", None, None)
    items = runs if isinstance(runs, list | tuple) else [runs]
    if not columns or not all(set(columns) <= set(getattr(item, "coords", ())) for item in items):
        return None
    given = [np.concatenate([np.ravel(item[key]) for item in items]) for key in columns]
    wanted = [np.ravel(as_real(column, "x").detach().cpu()) for column in columns.values()]
    if any(len(values) != len(runs) or values.dtype.kind not in "iuf" for values in given + wanted):
        return None
    order = np.lexsort(given)[np.argsort(np.lexsort(wanted))]
    return order if np.allclose(np.array(given)[:, order], wanted, rtol=1e-6, atol=0) else None
