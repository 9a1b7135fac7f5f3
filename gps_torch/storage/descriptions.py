"""Grids, with their coordinates and attributes, as JSON and arrays of numbers. So a file holds no code."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs import Axis, Container, Grid, require

_CLASSES = {kind.__name__: kind for kind in (Axis, Container, Grid)}


def describe(value: Any, arrays: dict[str, Any]) -> Any:
    """A value as JSON. Its arrays of numbers are added to ``arrays``, and what is unknown becomes text."""
    if type(value) in _CLASSES.values():
        entries = {field.name: describe(getattr(value, field.name), arrays) for field in fields(value)}
        return {"class": type(value).__name__, "fields": entries}
    if isinstance(value, Mapping):
        return {"dict": {str(key): describe(item, arrays) for key, item in value.items()}}
    if isinstance(value, list | tuple):
        items = [describe(item, arrays) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, np.ndarray | np.generic):
        array = np.array(value, value.dtype.newbyteorder("="))
        if array.dtype.kind not in "biufmM":
            items = [item.decode() if isinstance(item, bytes) else item for item in array.ravel().tolist()]
            return {"items": describe(items, arrays), "shape": array.shape, "type": array.dtype.str}
        key = f"description.{len(arrays)}"
        arrays[key] = torch.from_numpy(array.view(np.int64) if array.dtype.kind in "mM" else array)
        return {"array": key, "type": array.dtype.str, "scalar": isinstance(value, np.generic)}
    if hasattr(value, "calendar"):  # A date in one of the calendars of climate models.
        return {"date": [*value.timetuple()[:6], value.microsecond], "calendar": value.calendar}
    return value if value is None or isinstance(value, bool | int | float | str) else str(value)


def rebuild(description: Any, arrays: Mapping[str, Tensor]) -> Any:
    """What :func:`describe` stood for."""
    match description:
        case {"class": name, "fields": entries}:
            return _CLASSES[name](**{key: rebuild(item, arrays) for key, item in entries.items()})
        case {"dict": entries}:
            return {key: rebuild(item, arrays) for key, item in entries.items()}
        case {"tuple": items}:
            return tuple(rebuild(items, arrays))
        case {"items": items, "shape": shape, "type": kind}:
            return np.fromiter(rebuild(items, arrays), kind).reshape(shape)
        case {"array": key, "type": kind, "scalar": scalar}:
            array = arrays[key].numpy().view(kind)
            return array[()] if scalar else array
        case {"date": parts, "calendar": calendar}:
            cftime = require("cftime", "xarray")
            kind = type(cftime.num2date(0, "days since 2000-01-01", calendar))  # Each calendar has its class.
            return kind(*parts)
        case list(items):
            return [rebuild(item, arrays) for item in items]
    return description
