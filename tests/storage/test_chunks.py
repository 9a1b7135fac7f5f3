"""Dask chunks that span several runs are computed a few times at most, in bounded memory."""

import collections
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import torch
import xarray as xr

from gps_torch import SnapshotGP, SubspaceGP, baselines, from_snapshots
from gps_torch.inputs import lazy, loaded
from tests.support import family, points

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
X = points(12, 2)
DATA = family(40, 3, 2)(X).numpy()

ENTRIES = {
    "snapshots": lambda a: SnapshotGP(X, a).global_basis,
    "bases": lambda a: SubspaceGP(X, a).train_targets,
    "added snapshots": lambda a: SnapshotGP(X[:1], DATA[:1]).get_fantasy_model(X[1:], a[1:]).global_basis,
    "added bases": lambda a: SubspaceGP(X[:1], DATA[:1]).get_fantasy_model(X[1:], a[1:]).train_targets,
    "from_snapshots": lambda a: from_snapshots(X, a, 2).train_targets,
    "interpolation": lambda a: baselines.SubspaceInterpolation(X, a)(X[:2]),
    "global POD": lambda a: baselines.GlobalPOD(X, a, 2).global_basis,
}
FORMS = {"array": lambda a: a, "list": list, "xarray": lambda a: xr.DataArray(a, dims=("run", "x", "time"))}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("form", "chunks"), [("array", (12, 10, 3)), ("list", (5, 40, 3)), ("xarray", (12, 20, 2))]
)
def test_a_chunk_is_not_computed_once_for_each_run(entry, form, chunks, few_draws):
    calls = collections.Counter()

    def read(block, block_id=None):
        calls[block_id] += 1
        return block

    found = ENTRIES[entry](
        FORMS[form](da.from_array(DATA, chunks).map_blocks(read, meta=np.empty((0, 0, 0))))
    )
    assert max(calls.values()) <= (2 if entry == "bases" else 1)
    found, wanted = torch.as_tensor(np.asarray(found)), ENTRIES[entry](DATA)
    torch.testing.assert_close(found @ found.mT, wanted @ wanted.mT, rtol=0, atol=1e-6)


@pytest.mark.parametrize("chunks", [(16, 2**12), (1, 2**16)])
def test_memory_is_a_fraction_of_the_data(chunks, monkeypatch):
    monkeypatch.setattr(lazy, "_BATCH_BYTES", 2**19)
    monkeypatch.setattr(lazy, "_MAX_BATCH_BYTES", 2**19)
    runs = da.arange(16, chunks=chunks[0])[:, None] + da.ones(2**16, chunks=chunks[1])
    items = list(runs)
    tracemalloc.start()
    means = [data.mean() for _, data in loaded(items)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert means == list(range(1, 17))
    assert peak < runs.nbytes / 2
