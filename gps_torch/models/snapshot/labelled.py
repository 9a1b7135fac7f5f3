"""Predictions as xarray objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gps_torch.inputs import Container, Grid, require
from gps_torch.models.snapshot.fields import Fields


def parameter_values(names: Sequence[str] | None, points: Tensor) -> dict[str, Any]:
    """The values of each parameter at the points (..., d), if the parameters have names."""
    return {str(name): points[..., j].detach().cpu().numpy() for j, name in enumerate(names or ())}


@torch.no_grad()
def to_xarray(
    variables: Sequence[tuple[Grid, Fields]],
    container: Container,
    parameters: Mapping[str, Any],
    level: float | None,
) -> Any:
    """The variables' means and, given a level, their error bars, in the container that the runs came in."""
    xarray, axes = require("xarray", "xarray"), len(variables[0][1].batch_shape)
    leading = (*(f"batch_{i}" for i in range(axes - 1)), container.run_dim)[:axes]
    arrays = {}
    for grid, fields in variables:
        parts = {"": fields.mean}
        if level is not None:
            parts |= zip(
                ("_stddev", "_lower", "_upper"), (fields.stddev, *fields.interval(level)), strict=True
            )
        for suffix, values in parts.items():
            arrays[grid.name + suffix] = grid.labelled(values.detach().cpu().numpy(), leading)
    try:
        merged = xarray.merge(
            [array.to_dataset(name=key) for key, array in arrays.items()], "equals", "exact"
        )
    except ValueError as error:
        raise ValueError(
            "The variables use one name for different dimensions or coordinates, so they fit in no Dataset. "
            f"Rename those before building the model. xarray says: {error}"
        ) from error
    merged.attrs = dict(container.attrs)
    free = {
        key: (leading, values)
        for key, values in parameters.items()
        if key not in {*merged.variables, *merged.dims}
    }
    merged = merged.assign_coords(free)
    return merged[variables[0][0].name] if container.single and level is None else merged
