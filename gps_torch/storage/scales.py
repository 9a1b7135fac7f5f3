"""Rows of very different magnitudes in one array: fill values, and a small variable beside a large one."""

import warnings

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

FILL_VALUES = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0, 1e20, 9.96921e36)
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
        """Warn if a twentieth of the rows or more vary too little to count in the norm."""
        weights = 1.0 if product is None else torch.from_numpy(product.diagonal()).sqrt()
        variation = weights * self.variation
        # Rows that are large but constant do harm only once the others come near their rounding.
        largest = float(max(variation.max(), RESOLUTION / ROW_TOLERANCE * (weights * self.magnitude).max()))
        rows = small_rows(variation, largest, max(3, len(variation) // 20)).nonzero()[:, 0]
        if len(rows):
            warnings.warn(
                f"The rows of {name} have very different magnitudes: {len(rows)} of them, such as row "
                f"{int(rows.median())}, vary about {largest / variation[rows].median():.0e} times less than "
                "the scale of the largest, so the kernel and the error bounds ignore them. If they are "
                f"another variable, pass {_NAMED_VARIABLES}, or balance them with product=.",
                stacklevel=3,
            )


def _largest(matrix: Tensor) -> Tensor:
    low, high = matrix.aminmax(dim=-1)
    return high.maximum(-low).double()
