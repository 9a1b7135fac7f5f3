"""Rows of very different magnitudes in one array: fill values, and a small variable beside a large one."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from gps_torch.inputs import FILL_ATTRIBUTES

NETCDF_FILL = 9.96921e36
"""What netCDF leaves in an unwritten cell, also if the file has no ``_FillValue``."""

FILL_VALUES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0, 1 - 2**31, 1e20, NETCDF_FILL)
"""Conventional marks of missing data. Any other large value counts if it is a million times the rest."""

ROW_TOLERANCE = 1e-3
"""The fraction of a row's variation between runs that the default compression may lose."""

RESOLUTION = 1e-13
"""In an orthonormal basis in float64, what is smaller than this fraction of the norm is rounding."""

_NAMED_VARIABLES = 'named variables, as in SnapshotGP(x, {"pressure": p, "velocity": u})'


def fill_mask(matrix: Tensor) -> Tensor | None:
    """Which entries are fill values, or None if none is."""
    mask = None
    while max(-matrix.min(), matrix.max()) >= 999:
        for value in map(float, matrix.aminmax()):
            found = matrix == value
            rest = matrix.masked_fill(found, 0)
            if np.isclose(value, FILL_VALUES, rtol=1e-6, atol=0).any():
                stands_out = float((rest / value).max()) < 0.5
            else:
                stands_out = abs(value) >= 999 and 0 < float(rest.abs().max()) < 1e-6 * abs(value)
            if stands_out:
                matrix, mask = rest, found if mask is None else mask | found
                break
        else:
            break
    return mask


def declared_fill_values(run: Any) -> set[float]:
    """What marks a missing cell of a DataArray that xarray has not masked.

    These are the values that its attributes name, or else what netCDF leaves in an unwritten integer.
    """
    attrs, encoding = getattr(run, "attrs", {}), getattr(run, "encoding", {})
    values = {float(value) for key in FILL_ATTRIBUTES for value in np.ravel(attrs.get(key, []))}
    stored = np.dtype(encoding.get("dtype", float))
    if not values and "_FillValue" not in encoding and stored.kind in "iu" and stored.itemsize > 1:
        unwritten = np.iinfo(stored).min + 1 if stored.kind == "i" else np.iinfo(stored).max
        unpacked = np.array(unwritten, run.dtype) * encoding.get("scale_factor", 1) + encoding.get(
            "add_offset", 0
        )
        values.add(float(unpacked))
    return values


def mask_fill_values(table: Tensor, declared: set[float]) -> None:
    """Set a variable's fill values to NaN, in all its runs (l, n) and in place.

    Besides the ``declared`` ones, a fill value is netCDF's; a conventional mark that is twice as far out as
    any other value; or one of 1e20 or more that is a million times the rest, and is not alone.
    """
    for row in table:
        for value in (*declared, NETCDF_FILL):
            row.masked_fill_((row - value).abs() <= (1e-6 * value if value == NETCDF_FILL else 0), torch.nan)
    while marks := [value for value in _ends(table) if _is_fill(table, value)]:
        for row in table:
            row.masked_fill_(row == marks[0], torch.nan)


def _ends(table: Tensor, without: float = math.nan) -> tuple[float, float]:
    """The least and the greatest of zero and the finite values."""
    ends = [torch.stack(row.masked_fill(row == without, 0).nan_to_num(0, 0, 0).aminmax()) for row in table]
    low, high = torch.stack(ends).aminmax()
    return min(float(low), 0.0), max(float(high), 0.0)


def _is_fill(table: Tensor, value: float) -> bool:
    conventional, huge = np.isclose(value, FILL_VALUES, rtol=1e-6, atol=0).any(), abs(value) > 0.999e20
    if not (conventional or huge):
        return False
    rest = _ends(table, value)
    if not huge:
        return max(end / value for end in rest) < 0.5
    repeated = conventional or sum(int((row == value).sum()) for row in table) > 1
    return bool(repeated and 0 < max(map(abs, rest)) < 1e-6 * abs(value))


def warn_of_fill(value: float, name: str, consequence: str) -> None:
    """Warn that a fill value is treated as data."""
    warnings.warn(
        f"{name} contains {value:g}, which looks like a fill value or a variable of a far greater magnitude. "
        f"{consequence} Drop those rows from every run, or mask them and pass {_NAMED_VARIABLES}.",
        stacklevel=3,
    )


def small_rows(sizes: Tensor, largest: float, min_count: int = 1) -> Tensor:
    """Which rows belong to a variable that is over a thousand times smaller than the largest.

    The rows of such a variable form a cluster of sizes: the two decades below its top contain at least
    ``min_count`` rows, and four times as many as the two above. The tail of a decaying field forms none.
    """
    levels = sizes[sizes > 0].sort().values
    lower, middle, upper = (torch.searchsorted(levels, f * levels, right=True) for f in (0.01, 1, 100))
    tops = levels[(middle - lower >= (4 * (upper - middle)).clamp_min(min_count)) & (1e3 * levels < largest)]
    return (sizes > 0) & (sizes <= (tops[-1] if len(tops) else 0))


class RowScales:
    """The magnitude of each row, and its variation about the first run, over the runs seen so far."""

    def __init__(self, first: Tensor) -> None:
        self.first = first.clone()
        self.magnitude, self.variation = _largest(first), first.new_zeros(len(first), dtype=torch.float64)

    def update(self, matrix: Tensor) -> Tensor:
        """Take in a run (n, t). Returns the error that each row may have in it, which may be infinite."""
        sizes = _largest(matrix)
        self.magnitude = self.magnitude.maximum(sizes)
        self.variation = self.variation.maximum(_largest(matrix - self.first))
        allowed = (ROW_TOLERANCE * self.variation).maximum(torch.finfo(torch.float32).eps * sizes)
        kept = self.magnitude > RESOLUTION * sizes.max()
        # A steady run adds one column at most. With times, keeping every tail would multiply the rank.
        if matrix.shape[1] > 1:
            kept &= small_rows(self.magnitude, float(self.magnitude.max()))
        return torch.where(kept, allowed, torch.inf)

    def warn_if_unbalanced(self, name: str, product: csr_array | None) -> None:
        """Warn if a twentieth of the rows or more vary too little to count, and seem another variable."""
        weights = 1.0 if product is None else torch.from_numpy(product.diagonal()).sqrt()
        variation = weights * self.variation
        # Rows that are large but constant do harm only once the others come near their rounding.
        largest = float(max(variation.max(), RESOLUTION / ROW_TOLERANCE * (weights * self.magnitude).max()))
        small = small_rows(variation, largest, max(3, len(variation) // 20))
        rows = small.nonzero()[:, 0]
        if len(rows) and (_has_seam(variation, small) or _has_seam(weights * self.magnitude, small)):
            warnings.warn(
                f"The rows of {name} have very different magnitudes: {len(rows)} of them, such as row "
                f"{int(rows.median())}, vary about {largest / variation[rows].median():.0e} times less than "
                "the scale of the largest, so the kernel and the error bounds ignore them. If they are "
                f"another variable, pass {_NAMED_VARIABLES}, or balance them with product=.",
                stacklevel=3,
            )


def _has_seam(sizes: Tensor, small: Tensor) -> bool:
    """Whether the size jumps thirtyfold between a small row and its neighbour, as where variables meet.

    A quiet part of one field, such as the time before a wave arrives, rises to the rest step by step.
    """
    logs, small = sizes[sizes > 0].log(), small[sizes > 0]
    return bool(((logs.diff().abs() > math.log(30)) & (small[1:] | small[:-1])).any())


def _largest(matrix: Tensor) -> Tensor:
    low, high = matrix.aminmax(dim=-1)
    return high.maximum(-low).double()
