"""Predictions as xarray objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gps_torch.inputs import Container, require
from gps_torch.models.snapshot.fields import Fields


def parameter_values(names: Sequence[str] | None, points: Tensor) -> dict[str, Any]:
    """The values of each parameter at the points (..., d), if the parameters have names."""
    return {str(name): points[..., j].detach().cpu().numpy() for j, name in enumerate(names or ())}


@torch.no_grad()
def to_xarray(
    variables: Sequence[Fields],
    container: Container,
    parameters: Mapping[str, Any],
    level: float | None,
) -> Any:
    """The variables' means and, given a level, their error bars, in the container that the runs came in."""
    xarray, axes = require("xarray", "xarray"), len(variables[0].batch_shape)
    leading = (*(f"batch_{i}" for i in range(axes - 1)), container.run_dim)[:axes]
    merged = xarray.Dataset()
    for fields in variables:
        grid, parts = fields.grid, {"": fields.mean}
        if level is not None:
            bars = fields.stddev, *fields.interval(level)
            parts |= zip(("_stddev", "_lower", "_upper"), bars, strict=True)
        own = xarray.Dataset(
            {
                grid.name + key: grid.labelled(part.detach().cpu().numpy(), leading)
                for key, part in parts.items()
            }
        )
        try:
            merged = xarray.merge([merged, own], compat="equals", join="exact")
        except ValueError:  # Unrelated grids use the same names, so this one's get the variable's in front.
            own = own.rename({key: f"{grid.name}_{key}" for key in (*grid.dims, *grid.coords)})
            merged = xarray.merge([merged, own], compat="equals", join="exact")
    merged.attrs = dict(container.attrs)
    free = {
        key: (leading, values)
        for key, values in parameters.items()
        if key not in {*merged.variables, *merged.dims}
    }
    merged = merged.assign_coords(free)
    return merged[variables[0].grid.name] if container.single and level is None else merged
