"""A global basis for training bases that do not fit in memory, through Dask."""

import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gps_torch.inputs import Array, as_constant, as_numpy, is_lazy, require, unwrapped
from gps_torch.linalg.autograd import transformed
from gps_torch.storage.basis import RANK_TOLERANCE, DenseBasis, GlobalBasis, as_blocks
from gps_torch.storage.mapped import MappedColumns, MappedFile, is_mapped

if TYPE_CHECKING:
    from dask.array import Array as DaskArray

BLOCK_BYTES = 2**25
"""The size of a block of rows. A task stores about five such arrays at once."""


def is_out_of_core(items: list[Array]) -> bool:
    """Whether any of the bases is a Dask array or a memory-mapped file."""
    return any(is_mapped(item) or is_lazy(item) for item in items)


def fetched(item: Any) -> Any:
    """A copy of a memory map in this process's memory. Anything else is returned as it is."""
    if not is_mapped(item) or item.ndim not in (1, 2):
        return item
    return MappedFile.of(item[:, None] if item.ndim == 1 else item)[(slice(None),)].reshape(item.shape)


class DaskBasis(GlobalBasis):
    """Q = (X T) R, where X (n, kl) stays in its files and the small T and R are in memory.

    Q is never stored: a product with it is one pass over X. T comes from a tall-and-skinny QR of X.
    Where X is nearly rank-deficient, X T is orthonormal to a few digits only, and R corrects that.
    Every n-sized result is a lazy Dask array instead of a tensor.

    Attributes:
        origin: The saved model's file that it reads, if any.
    """

    origin: str | None = None

    def __init__(
        self, source: "DaskArray", factors: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None
    ) -> None:
        self.source, self.factors = source, factors
        self.n, self.rank = source.shape if factors is None else (len(source), len(factors[1]))

    @classmethod
    def factor(cls, items: list[Array], n: int, k: int, name: str) -> tuple["DaskBasis", Tensor]:
        """Factor the bases as Q C in two passes. Returns Q and the blocks of C, (l, r, k)."""
        da = require("dask.array", "dask")
        source = _lazy(items, _block_rows(k * len(items)), name)
        # Only R is asked for, so Dask frees each block of its own Q as soon as it is made.
        triangle, finite = da.compute(da.linalg.tsqr(source)[1], da.isfinite(source).all(axis=0))
        if not finite.all():
            raise ValueError(
                f"{name}[{finite.argmin() // k}] holds NaN or infinity, or a masked or missing value; "
                "all values must be finite. Recompute it or leave it out."
            )
        lengths = np.linalg.norm(triangle, axis=0).clip(min=1e-150)
        _, values, right = np.linalg.svd(triangle / lengths, full_matrices=False)
        rank = max(k, int((values > RANK_TOLERANCE * values[0]).sum()))
        values, right = values[:rank], right[:rank]
        columns = values[:, None] * right * triangle.any(axis=0)
        if values[-1] <= RANK_TOLERANCE * values[0]:
            raise ValueError(
                f"{name}[0] is rank-deficient: its {k} columns are linearly dependent. Use a smaller k."
            )
        first = right.T / values / lengths[:, None]
        grams = da.map_blocks(_gram, source, _shared(first), chunks=(rank, rank), meta=np.empty((0, 0)))
        upper = np.linalg.cholesky(grams.reshape(-1, rank, rank).sum(axis=0).compute()).T
        return cls(source, (first, np.linalg.inv(upper))), as_blocks(torch.from_numpy(upper @ columns), k)

    @property
    def matrix(self) -> Tensor:
        return cast(Tensor, self._times(self.factors or ()))

    def lift(self, coordinates: Tensor) -> Tensor:
        *batch, _, p = coordinates.shape
        if transformed(coordinates):
            raise _refusal("A derivative of the full bases")
        da = require("dask.array", "dask")
        flat = coordinates.detach().cpu().numpy().reshape(-1, self.rank, p)
        per_task = max(1, self.source.shape[1] // p)
        pieces = []
        for group in np.split(flat, range(per_task, len(flat), per_task)):
            factors = self._factors_for(np.hstack(list(group)))
            pieces.append(self._times(factors).reshape(self.n, len(group), p).transpose(1, 0, 2))
        return cast(Tensor, da.concatenate(pieces).reshape(*batch, self.n, p))

    def split(self, bases: Tensor) -> tuple[Tensor, Tensor]:
        raise _refusal("Scoring a subspace")

    def check_lift(self, batch: Sequence[int], p: int, device: torch.device) -> None:
        """Accept any size, since the result is lazy."""

    def require_memory(self, what: str) -> None:
        raise _refusal(what)

    def extended(self, coordinates: Tensor, items: list[Array], name: str) -> tuple["DaskBasis", Tensor]:
        """Factor all the bases again. An update would have to read all the files as well."""
        every, k = [*self.lift(coordinates), *items], coordinates.shape[-1]
        basis, blocks = DaskBasis.factor(every, self.n, k, f"(train_bases + {name})")
        basis.origin = self.origin
        return basis, blocks.to(coordinates.device)

    def to(self, device: torch.device) -> Self:
        return self

    def row_blocks(self) -> Iterator[NDArray[np.float64]]:
        """Q from top to bottom, in pieces."""
        matrix = self._times(self.factors or ())
        for start in range(0, matrix.numblocks[0], 4):
            yield matrix.blocks[start : start + 4].compute()

    def _factors_for(self, columns: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
        if self.factors is None:
            return (columns,)
        first, columns = self.factors[0], self.factors[1] @ columns
        merged = first @ columns
        # Merging saves the wide product X T. It is exact enough unless the result needs much cancellation.
        return (merged,) if np.abs(merged).max() < 1e3 else (first, columns)

    def _times(self, factors: tuple[NDArray[np.float64], ...]) -> "DaskArray":
        product = self.source
        for factor in factors:
            chunks = (product.chunks[0], factor.shape[1])
            product = product.map_blocks(np.matmul, _shared(factor), chunks=chunks, meta=np.empty((0, 0)))
        return product


class SavedBasis(DaskBasis):
    """A Q that stays in a saved model's file. Dask is needed only once a product with it is asked for."""

    def __init__(self, matrix: np.memmap) -> None:
        self.file, self.factors, (self.n, self.rank) = MappedFile.of(matrix), None, matrix.shape
        self.origin = os.path.realpath(self.file.path)

    @cached_property
    def source(self) -> "DaskArray":
        """Q as a Dask array."""
        return _side_by_side([self.file], _block_rows(self.rank))

    def paged(self) -> DenseBasis:
        """Q as a tensor in an anonymous temporary file, which the system pages in as needed."""
        size = 8 * self.n * self.rank
        with open(self.file.path, "rb") as saved, tempfile.TemporaryFile() as file:
            saved.seek(self.file.offset)
            for start in range(0, size, 2**20):
                file.write(saved.read(min(2**20, size - start)))
            file.flush()
            entries = torch.from_numpy(np.memmap(file, np.float64, "r+"))
        basis = DenseBasis(entries.as_strided(self.file.shape, [step // 8 for step in self.file.strides]))
        basis.layout, basis.fill_rank = self.layout, self.fill_rank
        return basis


def _refusal(what: str) -> ValueError:
    return ValueError(
        f"{what} needs n-sized tensors, but this model's bases are out of core. Use posterior.radius, or "
        "posterior.rsample_coordinates with model.lift, or load the bases into memory with numpy.array."
    )


def _block_rows(columns: int) -> int:
    """Blocks must be much taller than wide, or the stacked triangles would be as large as the data."""
    return max(math.ceil(BLOCK_BYTES / 8 / columns), 4 * columns)


def _lazy(items: Sequence[object], rows: int, name: str) -> "DaskArray":
    """Matrices side by side as a float64 Dask array, in blocks of whole rows."""
    da = require("dask.array", "dask")
    files = [MappedFile.of(item) for item in items if isinstance(item, np.memmap) and is_mapped(item)]
    if len(files) == len(items) and all(file.dtype.kind in "fiub" for file in files):
        return _side_by_side(files, rows)
    parts = []
    for i, item in enumerate(items):
        array = unwrapped(as_constant(item, name).cpu().numpy() if isinstance(item, Tensor) else item)
        array = array if is_out_of_core([array]) else as_numpy(array, f"{name}[{i}]")
        if array.dtype.kind not in "fiub":
            raise ValueError(f"{name}[{i}] has type {array.dtype}, but must be real, not complex or text.")
        lazy = _lazy([array], rows, name) if is_mapped(array) else da.asarray(array)
        # A chunk may be masked or sparse.
        parts.append(lazy.map_blocks(_dense, meta=np.empty((0, 0))).rechunk((rows, -1)))
    return da.concatenate(parts, axis=1).astype(np.float64).rechunk((rows, -1))


def _side_by_side(files: list[MappedFile], rows: int) -> "DaskArray":
    da, columns = require("dask.array", "dask"), MappedColumns(tuple(files))
    return da.from_array(columns, (rows, -1), asarray=False, meta=np.empty((0, 0)), inline_array=True)


def _dense(block: object) -> NDArray[np.float64]:
    return as_numpy(block, "A chunk").astype(np.float64, copy=False)


def _shared(matrix: NDArray[np.float64]) -> object:
    """A small matrix as one node of the graph, so that it is not copied into every task."""
    return require("dask", "dask").delayed(matrix, pure=True)


def _gram(block: NDArray[np.float64], first: NDArray[np.float64]) -> NDArray[np.float64]:
    product = block @ first
    return product.T @ product
