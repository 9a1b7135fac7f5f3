"""Chosen rows of a global basis, or linear sensors of it."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from gps_torch.inputs import Aligner, Axis, Layout, as_sparse, as_tensor, is_operator, layout_of, shape_of
from gps_torch.linalg.dense import chunks
from gps_torch.storage.basis import DenseBasis

_CPU = torch.device("cpu")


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
        return _aligned(readings, name, self.layout, times)


class GridSensors:
    """Chosen cells of a variable's grid, or linear sensors of it, as ``prediction[name].at`` takes them.

    Args:
        shape: That of the grid.
        layout: Its labelled axes, which labelled flags or a labelled matrix are aligned to.
        rows: The sensors.
        times: Positions along the last axis, to which ``rows`` then does not refer.
        by_rows: Whether a grid (n, t) is read at all times by default, as a plain array's is.

    Attributes:
        matrix: Sparse, with a row for each reading and a column for each cell.
        shape: That of the readings.
        are_cells: Whether each reading is a single cell.
    """

    def __init__(self, shape: tuple[int, ...], layout: Layout, rows: Any, times: Any, by_rows: bool) -> None:
        if times is not None and len(shape) < 2:
            raise ValueError(f"A variable of shape {shape} has no axis of times. Leave times= out.")
        timed = times is not None or (by_rows and len(shape) == 2 and not isinstance(rows, tuple))
        space, self._times = shape[:-1] if timed else shape, None
        n, given = math.prod(space), layout_of(rows)
        if given and np.asarray(rows).dtype == bool:
            rows, given = Aligner(layout[: len(space)], matrices=False)(rows, "rows") > 0, ()
        elif len(given) == 2 and len(space) == 1:
            align = Aligner((Axis(), layout[0] if layout else Axis()), matrices=False)
            rows, given = align(rows, "rows"), align.layout
        cells = _cells(rows, space)
        self.are_cells = cells is not None
        self._layout: Layout = (given[0] if given else Axis(),)
        if cells is not None:
            entries = np.ones(cells.size), (np.arange(cells.size), cells.ravel())
            self.matrix, self.shape = scipy.sparse.csr_array(entries, (cells.size, n)), cells.shape
        else:
            self.matrix = as_sparse(rows, "rows")
            self.shape = self.matrix.shape[:1]
            self.matrix.eliminate_zeros()
            if self.matrix.shape[1] != n:
                raise ValueError(
                    f"rows must list cells of a grid of shape {space}, or be a matrix (s, {n}) with one "
                    f"sensor per row; got shape {self.matrix.shape}."
                )
        if timed:
            self._times = as_indices(slice(None) if times is None else times, "times", shape[-1], _CPU)
            chosen = scipy.sparse.eye_array(shape[-1], format="csr")[self._times.numpy() % shape[-1]]
            self.matrix = scipy.sparse.kron(self.matrix, chosen, format="coo").tocsr()
            self.matrix.eliminate_zeros()
            self.shape, self._layout = (*self.shape, len(self._times)), (*self._layout, *layout[-1:])

    def read(self, values: Tensor) -> Tensor:
        """The flat readings of one flat field."""
        return torch.as_tensor(self.matrix @ values.cpu().numpy(), device=values.device)

    def any(self, flags: Tensor) -> Tensor:
        """For flags (l, n) of the cells, whether each reading involves a flagged cell."""
        cells = np.unique(self.matrix.indices)
        chosen = flags[:, torch.as_tensor(cells, device=flags.device)].cpu().numpy()
        return torch.as_tensor(chosen @ abs(self.matrix[:, cells]).T > 0, device=flags.device)

    def aligned(self, readings: Any, name: str) -> Any:
        """Labelled readings, in the order of the sensors and of the times that were read."""
        return (
            _aligned(readings, name, self._layout, self._times)
            if len(self.shape) == len(self._layout)
            else readings
        )


def _cells(rows: Any, shape: tuple[int, ...]) -> Any:
    """The positions in the flattened grid that ``rows`` names, or None if it is a matrix of sensors."""
    n = math.prod(shape)
    if (
        is_operator(rows)
        or scipy.sparse.issparse(rows)
        or getattr(rows, "layout", torch.strided) != torch.strided
    ):
        return None
    if not isinstance(rows, tuple | slice):
        rows = rows.detach().cpu().numpy() if isinstance(rows, Tensor) else np.asarray(rows)
        if rows.dtype == bool and rows.shape == shape:
            rows = rows.ravel()
        elif rows.ndim == 2 and rows.dtype.kind in "iu" and rows.shape[1] == len(shape) != n:
            rows = tuple(rows.T)
        elif rows.ndim > 1:
            return None
    if not isinstance(rows, tuple) or len(shape) == 1 < len(rows):
        return as_indices(rows, "rows", n, _CPU).numpy() % n
    try:
        index = tuple(part.cpu().numpy() if isinstance(part, Tensor) else part for part in rows)
        return np.atleast_1d(np.arange(n).reshape(shape)[index])
    except IndexError as error:
        raise ValueError(f"rows is no index of a grid of shape {shape}: {error}.") from error


def _aligned(readings: Any, name: str, layout: Layout, times: Tensor | None) -> Any:
    if len(given := layout_of(readings)) not in (1, 2):
        return readings
    axes = [*layout, Axis()][: len(given)]
    if times is not None and len(axes) == 2 and (labels := axes[1].labels) is not None:
        axes[1] = Axis(axes[1].name, labels[times.cpu().numpy()], axes[1].default)
    return Aligner(tuple(axes))(readings, name)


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
