"""Load runs one at a time, without computing a Dask chunk again for each run that it spans."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gps_torch.inputs.arrays import as_numpy, is_lazy, unwrapped
from gps_torch.inputs.extras import require

_BATCH_BYTES = 2**25
"""Small chunks are computed together until they reach this size."""

_MAX_BATCH_BYTES = 2**28
"""No more is computed at once, even if a larger chunk must then be computed a few times."""


def loaded(runs: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Each run, and its entries: without the xarray around them, and computed if they are a Dask array.

    In a list, runs that depend on the same chunks are computed together, into a temporary file.
    """
    listed = enumerate(runs) if isinstance(runs, Sequence) else ()
    arrays = {i: unwrapped(run) for i, run in listed if is_lazy(run) and hasattr(unwrapped(run), "chunks")}
    groups, ready = _groups(arrays), dict[int, NDArray[Any]]()
    for i, run in enumerate(runs):
        if i in groups and i not in ready:
            ready |= zip(groups[i], _computed([arrays[j] for j in groups[i]]), strict=True)
        data = ready.pop(i) if i in ready else unwrapped(run)
        yield run, _computed([data])[0] if is_lazy(data) and hasattr(data, "chunks") else data


def _groups(arrays: dict[int, Any]) -> dict[int, list[int]]:
    """For each Dask array, the indices of those with which it has a chunk in common."""
    owners: dict[object, int] = {}
    groups: dict[int, list[int]] = {}
    for i, array in arrays.items():
        graph = array.dask.cull({(array.name, *index) for index in np.ndindex(array.numblocks)})
        # The key of a chunk is a tuple. Other keys name what chunks are read from, such as an open file.
        first = min((owners.setdefault(key, i) for key in graph if isinstance(key, tuple)), default=i)
        groups[i] = groups.get(first, [])
        groups[i].append(i)
    return groups


def _computed(arrays: list[Any]) -> list[NDArray[Any]]:
    """The entries of Dask arrays. The chunks are joined here, so that no worker stores more than one."""
    dtype = np.result_type(*(as_numpy(np.zeros(1, array.dtype), "A chunk") for array in arrays))
    ends = np.cumsum([array.size for array in arrays])
    if len(arrays) == 1 or ends[-1] == 0:
        flat = np.empty(ends[-1], dtype)
    else:
        with tempfile.TemporaryFile() as file:
            flat = np.asarray(np.memmap(file, dtype, "w+", shape=int(ends[-1])))
    results = [part.reshape(a.shape) for part, a in zip(np.split(flat, ends[:-1]), arrays, strict=True)]
    # The pieces of one chunk have the same position in each of the runs that it spans.
    pieces: dict[tuple[int, ...], list[tuple[NDArray[Any], Any]]] = {}
    for array, result in zip(arrays, results, strict=True):
        places = require("dask.array.core", "dask").slices_from_chunks(array.chunks)
        chunks = array.to_delayed(optimize_graph=len(arrays) == 1).ravel()
        for index, place, chunk in zip(np.ndindex(array.numblocks), places, chunks, strict=True):
            pieces.setdefault(index, []).append((result[(*place, ...)], chunk))
    for batch in _batches(pieces.values()):
        values = require("dask", "dask").compute(*(chunk for _, chunk in batch))
        for (destination, _), value in zip(batch, values, strict=True):
            destination[...] = as_numpy(value, "A chunk")
    return results


def _batches(positions: Iterable[list[Any]]) -> Iterator[list[Any]]:
    """The pieces in batches of bounded size, which end between two positions if they can."""
    batch, size = [], 0
    for pieces in positions:
        for piece in pieces:
            batch.append(piece)
            size += piece[0].nbytes
            if size >= (_BATCH_BYTES if piece is pieces[-1] else _MAX_BATCH_BYTES):
                yield batch
                batch, size = [], 0
    yield batch
