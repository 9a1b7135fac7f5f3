"""Reading parameters that have names."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs.arrays import as_real, is_xarray
from gps_torch.inputs.axes import Aligner

Names = Sequence[str] | None


def columns_of(x: Any, name: str, d: int | None, wanted: Names) -> dict[str, Any] | None:
    """The values of each parameter by its name, or None if x has only positions.

    It reads frames and their rows, dicts, named tuples, structured arrays, pyMOR's ``Mu``, xarray, and lists
    of these. The entries of a vector parameter are named ``mu[0]``, ``mu[1]``, and so on.
    """
    if type(x) in (Tensor, float, int):
        return None
    if fields := getattr(x, "_fields", None):
        return {key: value for key, value in zip(fields, x, strict=True) if key != "Index"}
    if fields := getattr(getattr(x, "dtype", None), "names", None) or getattr(x, "column_names", None):
        return {key: x[key] for key in fields}
    if isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 1):
        return _of_rows(x, name, d, wanted)
    if hasattr(x, "data_vars"):
        keys = [*x.data_vars, *(key for key in wanted or () if key in x.coords)]
        table = x[keys].to_dataframe().reset_index() if x.sizes else x
        return {str(key): table[key] for key in keys}
    if is_xarray(x):
        return _of_xarray(x, name, d, wanted)
    if hasattr(x, "columns"):
        return _labelled(list(x.columns), lambda label: x[label], name, wanted)
    if hasattr(x, "iloc"):
        return (
            _labelled(list(x.index), lambda label: x.loc[label], name, wanted)
            if _is_row(x.index, d, wanted)
            else None
        )
    return _of_mapping(x, name, wanted) if hasattr(x, "keys") else None


def parameters_last(x: Any) -> Any:
    """A DataArray with a dimension such as "parameter" as its last axis. Anything else stays as it is."""
    named = [dim for dim in x.dims if "param" in str(dim).lower()] if is_xarray(x) and x.ndim > 1 else []
    return x.transpose(..., named[0]) if len(named) == 1 else x


def is_unordered(x: Any) -> bool:
    """Whether the order of the entries means nothing, as in a dict."""
    return isinstance(x[0] if isinstance(x, list | tuple) else x, dict)


def matched(given: Sequence[str], wanted: Names, name: str, strict: bool) -> Sequence[str]:
    """The given names that correspond to the wanted ones, in the wanted order."""
    if wanted is None or set(wanted) <= set(given):
        return wanted or given
    if (
        strict
        and not all(label.isdigit() for label in wanted)
        and not all(label.isdigit() for label in given)
    ):
        missing = [label for label in wanted if label not in given]
        raise ValueError(f"{name} lacks the columns {missing}; the parameters' names are {list(wanted)}.")
    if any(a != b and a in wanted for a, b in zip(given, wanted, strict=False)):
        raise ValueError(
            f"The parameters {list(given)} match {list(wanted)} neither by name nor by position. "
            "Give them the same names on both sides."
        )
    return given


def stack_columns(columns: dict[str, Any], order: Sequence[str], name: str) -> Tensor:
    """The points (m, d) that have these columns. A single number is repeated down its column."""
    # Columns with labels follow the first of them, whatever the order of the parameters.
    align, used = Aligner(matrices=False), set(order)
    aligned = {key: align(columns[key], f"column {key!r} of {name}") for key in columns if key in used}
    values = [as_real(aligned[key], f"Column {key!r} of {name}").reshape(-1).double() for key in order]
    if len({len(column) for column in values} - {1}) > 1 or not values:
        lengths = {key: len(column) for key, column in zip(order, values, strict=True)}
        raise ValueError(f"The columns of {name} must have one length, or be single numbers; got {lengths}.")
    device = next((column.device for column in values if not column.is_cpu), values[0].device)
    return torch.stack(torch.broadcast_tensors(*(column.to(device) for column in values)), -1)


def _text(label: object) -> str:
    """A label as text. The levels of a header, such as a name over a unit, are joined."""
    return " / ".join(str(part) for part in label if part != "") if isinstance(label, tuple) else str(label)


def _labelled(labels: list[Any], pick: Any, name: str, wanted: Names) -> dict[str, Any] | None:
    texts = [_text(label) for label in labels]
    if labels == list(range(len(labels))) and set(texts) != set(wanted or ()):
        return None
    if repeated := [text for text in wanted or texts if texts.count(text) > 1]:
        if wanted is None:
            return None
        raise ValueError(f"{name} has the name {repeated[0]!r} more than once; keep one.")
    return {text: pick(label) for text, label in zip(texts, labels, strict=True)}


def _is_row(labels: Any, d: int | None, wanted: Names) -> bool:
    """Whether a labelled vector is one point, rather than one parameter's values at several points."""
    return d is not None and (d > 1 or (wanted is not None and wanted[0] in map(_text, labels)))


def _of_xarray(x: Any, name: str, d: int | None, wanted: Names) -> dict[str, Any] | None:
    """The parameters lie along the axis that has the wanted labels, or else along one labelled with text."""
    labels = {dim: x[dim].values.tolist() for dim in x.dims if dim in x.coords and x[dim].dtype.kind in "OUT"}
    fitting = [dim for dim in labels if set(wanted or ()) & set(labels[dim])]
    likely = [dim for dim in labels if "param" in str(dim).lower()] + [
        dim for dim in labels if dim == x.dims[-1]
    ]
    if fitting + likely:
        dim = (fitting + likely)[0]
        if x.ndim > 2:
            raise ValueError(
                f"{name} has labels and {x.ndim} axes; stack all but {dim!r} into one axis of points."
            )
        if x.ndim == 2 or _is_row(labels[dim], d, wanted):
            return _labelled(labels[dim], lambda label: x.sel({dim: label}), name, wanted)
    return None


def _of_mapping(x: Any, name: str, wanted: Names) -> dict[str, Any]:
    """A value is a column of points, except in a ``Mu`` or where the names ask for a vector's entries."""
    if getattr(x, "has_time_dependent_values", False):
        raise ValueError(f"{name} is a Mu with values that depend on time, but a parameter must be constant.")
    columns: dict[str, Any] = {}
    for key, value in x.items():
        key = _text(key)
        is_mu = hasattr(x, "time_dependent_values")
        if f"{key}[0]" in (wanted or ()) or (is_mu and np.size(value) > 1):
            entries = torch.atleast_1d(as_real(value, f"{name}[{key!r}]")).unbind(-1)
            if wanted is not None and f"{key}[0]" in wanted and f"{key}[{len(entries) - 1}]" not in wanted:
                raise ValueError(
                    f"{name}[{key!r}] has {len(entries)} entries, but the names are {list(wanted)}."
                )
            columns |= {f"{key}[{i}]": entry for i, entry in enumerate(entries)}
        else:
            columns[key] = value
    return columns


def _of_rows(rows: Any, name: str, d: int | None, wanted: Names) -> dict[str, Any] | None:
    """Each item is matched on its own, since their orders may differ."""
    found = [columns_of(row, f"{name}[{i}]", max(d or 2, 2), wanted) for i, row in enumerate(rows)]
    named = [columns for columns in found if columns is not None]
    if not named:
        return None
    if len(named) < len(found):
        raise ValueError(f"Some items of {name} have names and others have none; give all of them names.")
    order = wanted if wanted is not None and set(wanted) <= set(named[0]) else tuple(named[0])
    parts = [
        stack_columns(row, matched(tuple(row), order, f"{name}[{i}]", True), name)
        for i, row in enumerate(named)
    ]
    if any(len(part) > 1 for part in parts) and not all(hasattr(row, "columns") for row in rows):
        raise ValueError(
            f"Each item of {name} must be one point; name a vector's entries 'mu[0]', 'mu[1]', ..."
        )
    return dict(zip(order, torch.cat(parts).unbind(-1), strict=True))
