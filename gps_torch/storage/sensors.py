"""Chosen rows of a global basis, or linear sensors of it."""

from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gps_torch.inputs import Aligner, Axis, as_sparse, as_tensor, is_operator, layout_of, shape_of
from gps_torch.linalg.dense import chunks
from gps_torch.storage.basis import DenseBasis


class Sensors(DenseBasis):
    """H Q, shape (s, r), for the s sensors H. It replaces Q, at a cost independent of n."""

    def __init__(self, basis: DenseBasis, rows: Any) -> None:
        sensors, cells = layout_of(rows), basis.layout[0] if basis.layout else Axis()
        if len(sensors) == 2:
            align = Aligner((Axis(), cells), matrices=False)
            rows, sensors = align(rows, "rows"), align.layout
        elif sensors and rows.dtype == bool:
            rows, sensors = Aligner((cells,))(rows, "rows"), ()
        super().__init__(_measured(basis.matrix, as_sparse(rows, "rows") if is_operator(rows) else rows))
        self.of, self.layout = basis, (sensors[0] if sensors else Axis(), *basis.layout[1:])

    def aligned(self, readings: Any, name: str, times: Tensor | None = None) -> Any:
        """Labelled readings (s, t) or (s,), in the order of the sensors and of the times that were read."""
        if len(given := layout_of(readings)) not in (1, 2):
            return readings
        layout = [*self.layout, Axis()][: len(given)]
        if times is not None and len(layout) == 2 and (labels := layout[1].labels) is not None:
            layout[1] = Axis(layout[1].name, labels[times.cpu().numpy()], layout[1].default)
        return Aligner(tuple(layout))(readings, name)


def sensors_of(basis: DenseBasis, rows: Any) -> Sensors:
    """The sensors that ``rows`` describes: indices, a matrix (s, n), or prepared :class:`Sensors`."""
    if not isinstance(rows, Sensors):
        return Sensors(basis, rows)
    if rows.of is not basis:
        raise ValueError("These sensors were prepared for other data. Call model.sensors(rows) again.")
    return rows


def as_indices(indices: Any, name: str, size: int, device: torch.device) -> Tensor:
    """Positions (s,) along an axis: whole numbers, a slice, or one flag for each. Negative ones wrap."""
    indices = range(size)[indices] if isinstance(indices, slice) else indices
    given = np.atleast_1d(indices.detach().cpu().numpy() if isinstance(indices, Tensor) else indices)
    given = np.flatnonzero(given) if given.dtype == bool and given.shape == (size,) else given
    if given.ndim != 1 or len(given) == 0 or given.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be one or more whole numbers, or {size} flags; got {given.dtype} of shape "
            f"{given.shape}." + (" A matrix of sensors must have two axes, (s, n)." if name == "rows" else "")
        )
    if len(outside := given[(given < -size) | (given >= size)]):
        raise ValueError(f"{name} holds {outside[0]}, which is out of range: they run from 0 to {size - 1}.")
    return torch.as_tensor(given.astype(np.int64), device=device)


def _measured(matrix: Tensor, rows: Any) -> Tensor:
    sparse = scipy.sparse.issparse(rows) or (isinstance(rows, Tensor) and rows.layout != torch.strided)
    shape = () if isinstance(rows, slice | range) else shape_of(rows, "rows")
    if len(shape) < 2 and not sparse:
        return matrix[as_indices(rows, "rows", len(matrix), matrix.device)]
    if len(shape) != 2 or shape[0] == 0 or shape[1] != len(matrix):
        raise ValueError(
            f"rows must be a list of indices, or a matrix (s, {len(matrix)}) with one sensor per row; "
            f"got shape {shape}."
        )
    if not sparse:
        return as_tensor(rows, "rows").to(matrix.device) @ matrix
    # Only the rows of Q that the sensors touch are read.
    entries = as_sparse(rows, "rows").tocoo()
    sensor, node, weight = (torch.as_tensor(a, device=matrix.device) for a in (*entries.coords, entries.data))
    result = matrix.new_zeros(shape[0], matrix.shape[1])
    for part in chunks(len(node), matrix.shape[1], matrix.device):
        result.index_add_(0, sensor[part], weight[part].unsqueeze(-1) * matrix[node[part]])
    return result
