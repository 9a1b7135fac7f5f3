"""Read the runs of one variable into a table, with a row for each run and a column for each cell."""

import math
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gps_torch.inputs import Aligner, Grid, as_constant, as_real, check_memory, loaded
from gps_torch.linalg.dense import chunks
from gps_torch.storage.scales import declared_fill_values, mask_fill_values


def empty_table(shape: tuple[int, int], on_disk: bool) -> Tensor:
    """A float64 matrix on the CPU, or in an anonymous temporary file that the system pages in as needed."""
    if not on_disk:
        check_memory(shape, "The runs", "Open them lazily, as xarray.open_mfdataset does.")
        return torch.empty(shape, dtype=torch.float64, device="cpu")
    with tempfile.TemporaryFile() as file:
        return torch.from_numpy(np.memmap(file, np.float64, "w+", shape=shape))


@dataclass(frozen=True)
class Deferred:
    """A run of an existing variable. It is restored only when its turn comes."""

    restore: Callable[[], Tensor]


def cell_chunks(table: Tensor) -> list[slice]:
    """Cut the cells of a table (l, n) into parts that are small enough to work on."""
    count, n = table.shape
    return chunks(n, min(count, 2**17 // count + 1), table.device)


def grid_of(name: str, runs: Sequence[Any], earlier: Grid | None) -> Grid:
    """The grid of the first run, or the earlier one if this is the same in another order."""
    first = next((run for run in runs if run is not None), None)
    if earlier is not None and (first is None or isinstance(first, Deferred)):
        return earlier
    if first is None:
        raise ValueError(f"No run has the variable {name!r}.")
    grid = Grid.of(name, first)
    if 0 in grid.shape:
        raise ValueError(f"{name!r} has no cells: the shape of a run is {grid.shape}.")
    return earlier if earlier is not None and earlier.takes(grid) else grid


def read_into(table: Tensor, runs: Sequence[Any], grid: Grid) -> float:
    """Fill a variable's table (l, n), with NaN for what is missing. Returns the precision that it came in."""
    align, precision = Aligner(grid.layout, matrices=False), 0.0
    declared: set[float] = set()
    for i, (run, data) in enumerate(loaded(runs)):
        label = f"run {i} of {grid.name!r}"
        if run is None:
            table[i] = torch.nan
            continue
        data = run.restore() if isinstance(run, Deferred) else align(run, label, data)
        values = as_constant(as_real(data, label), repr(grid.name))
        if values.shape != grid.shape and not values.isnan().all():
            raise ValueError(
                f"The shape of {label} is {tuple(values.shape)}, but the others have {grid.shape}. "
                "Interpolate all runs to one grid, or pad the short ones with NaN."
            )
        table[i] = values.reshape(-1) if values.shape == grid.shape else torch.nan
        precision = max(precision, torch.finfo(values.dtype).eps)
        declared |= declared_fill_values(run)
    mask_fill_values(table, declared)
    return precision


def check_no_infinity(table: Tensor, grid: Grid) -> None:
    """A run without any finite value has failed. One that diverged in some cells is not to be trusted."""
    for i, row in enumerate(table):
        if not row.isfinite().any():
            row.fill_(torch.nan)
        elif row.isinf().any():
            cell = tuple(map(int, np.unravel_index(int(row.isinf().nonzero()[0]), grid.shape)))
            raise ValueError(
                f"Run {i} of {grid.name!r} is infinite at {cell}. If it diverged, set all of that run to "
                "NaN, and it is dropped. If only such cells are missing, set those to NaN."
            )


def centre(table: Tensor, offset: Tensor, present: Tensor, logged: bool, precision: float) -> None:
    """Turn values (l, n) into a ``Variable``'s ``table`` and ``offset``, in place."""
    for part in cell_chunks(table):
        values = table[:, part]
        # One run alone says nothing of a cell's error, so such a cell is masked.
        known = values.isfinite().sum(0) >= min(2, len(table))
        low, high = values.nan_to_num(math.inf).amin(0), values.nan_to_num(-math.inf).amax(0)
        # Mere rounding must not be scaled up to count as much as the other variables.
        varies = known & (high - low > 4 * precision * high.abs())
        values, constant = (values.log(), high.log()) if logged else (values, high)
        offset[part] = values.nanmean(0).where(varies, constant).where(known, torch.nan)
        table[:, part] = (values - offset[part]).where(varies & present[:, None], 0.0)
