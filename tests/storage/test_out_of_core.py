import pickle
import sys
from multiprocessing import forkserver

import dask
import dask.array as da
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

from gps_torch import LocalSubspaceGP, SubspaceGP, calibrate, fit, load, save
from gps_torch.storage import out_of_core
from tests.support import family, gap, make_model, points, rbf, targets

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")

X, TEST = points(8, 2), targets(3, 2)
BASES = family(1003, 3, 2)(X).numpy() @ np.triu(np.ones((3, 3)))


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(out_of_core, "BLOCK_BYTES", 1)


def mapped(path, array):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def assert_equals_the_model_in_memory(model, reference, tolerance=1e-9):
    one, other = model.predict(TEST), reference.predict(TEST)
    assert isinstance(one.mean, da.Array)
    assert gap(one.mean.compute(), other.mean) < tolerance
    torch.testing.assert_close(one.radius(draws=100), other.radius(draws=100), rtol=1e-6, atol=0)


SOURCES = {
    "one Dask array": lambda folder: da.from_array(BASES, chunks=(3, 150, 2)),
    "Dask arrays and arrays": lambda folder: [
        *map(da.from_array, BASES[:6]),
        BASES[6],
        torch.tensor(BASES[7]),
    ],
    "one file": lambda folder: mapped(folder / "all.npy", BASES),
    "MATLAB's order": lambda folder: np.moveaxis(mapped(folder / "all.npy", BASES.transpose(1, 2, 0)), 2, 0),
    "files": lambda folder: [mapped(folder / f"{i}.npy", np.asfortranarray(b)) for i, b in enumerate(BASES)],
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.usefixtures("few_draws")
def test_fitting_radii_and_means_are_those_in_memory(source, tmp_path):
    model, reference = (calibrate(fit(SubspaceGP(X, bases))) for bases in (SOURCES[source](tmp_path), BASES))
    assert_equals_the_model_in_memory(model, reference, 1e-6)
    assert gap(model.train_targets.compute(), BASES) < 1e-12
    assert (
        gap(
            model.global_basis.compute() @ model(TEST).mean_coordinates.detach().numpy(), reference(TEST).mean
        )
        < 1e-6
    )


def test_the_weighted_model_and_a_fantasy():
    model, reference = (make_model("weighted", None, X, bases) for bases in (da.from_array(BASES), BASES))
    assert_equals_the_model_in_memory(model, reference)
    fantasy = SubspaceGP(X[:7], da.from_array(BASES[:7]), rbf(0.6)).get_fantasy_model(X[7], BASES[7])
    assert_equals_the_model_in_memory(fantasy, SubspaceGP(X, BASES, rbf(0.6)))


@pytest.mark.parametrize(("n", "l"), [(500, 30), (20, 12)])
def test_bases_that_span_far_fewer_directions_than_they_have_columns(n, l):
    x = points(l, 2)
    bases = family(n, 3, 2, speed=0.5)(x).numpy()
    model, reference = (SubspaceGP(x, one, rbf(0.5)) for one in (da.from_array(bases), bases))
    q = model.global_basis.compute()
    np.testing.assert_allclose(q.T @ q, np.eye(q.shape[1]), atol=1e-10)
    assert gap(model.predict(TEST).mean.compute(), reference.predict(TEST).mean) < 1e-8


@pytest.mark.usefixtures("few_draws")
def test_only_building_the_model_reads_the_bases():
    model = SubspaceGP(X, da.from_array(BASES))
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("the bases were read")):
        posterior = calibrate(fit(model))(TEST)
        assert posterior.mean.shape == (3, 1003, 3)
        assert posterior.radius().isfinite().all()


def test_a_saved_model_no_longer_needs_the_files(tmp_path):
    model, reference = SubspaceGP(X, mapped(tmp_path / "all.npy", BASES)), SubspaceGP(X, BASES)
    assert_equals_the_model_in_memory(pickle.loads(pickle.dumps(model)), reference)
    save(model, tmp_path / "model.gps")
    (tmp_path / "all.npy").unlink()
    with pytest.raises(OSError, match=r"Cannot read the bases in .*all\.npy"):
        model.predict(TEST).mean.compute()
    loaded = load(tmp_path / "model.gps")
    save(loaded, tmp_path / "model.gps")
    assert_equals_the_model_in_memory(loaded, reference)
    assert (
        gap(load(tmp_path / "model.gps", out_of_core=False).predict(TEST).mean, reference.predict(TEST).mean)
        < 1e-9
    )
    save(reference, tmp_path / "dense.gps")
    assert_equals_the_model_in_memory(load(tmp_path / "dense.gps", out_of_core=True), reference)


def test_a_changed_file_is_noticed(tmp_path):
    model = SubspaceGP(X, mapped(tmp_path / "all.npy", BASES))
    np.save(tmp_path / "all.npy", BASES[::-1])
    with pytest.raises(OSError, match="have changed"):
        model.predict(TEST).mean.compute()


def test_bad_bases_are_named():
    for value, message in (
        (np.nan, r"\[5\] holds NaN"),
        (BASES[5, :, 0], r"\[5\] is rank"),
        (0, r"\[5\] is rank"),
    ):
        bases = BASES.copy()
        bases[5, :, 1] = value
        with pytest.raises(ValueError, match=message):
            SubspaceGP(X, da.from_array(bases))
    with pytest.raises(ValueError, match="complex"):
        SubspaceGP(X, da.from_array(BASES * 1j))
    with pytest.raises(ValueError, match="in memory"):
        LocalSubspaceGP(X, da.from_array(BASES))


def test_n_sized_tensors_are_refused_with_a_way_out():
    model = SubspaceGP(X, da.from_array(BASES)).eval()
    for request in (model(TEST).sample, lambda: model(TEST).log_prob(BASES[0]), lambda: model.paths(TEST)):
        with pytest.raises(ValueError, match=r"out of core.*rsample_coordinates"):
            request()
    assert model.lift(model(TEST).rsample_coordinates((2,))).compute().shape == (2, 3, 1003, 3)


def test_without_dask_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    with pytest.raises(ImportError, match="'dask' extra"):
        SubspaceGP(X, mapped(tmp_path / "all.npy", BASES))


def test_a_cluster_gives_the_same_answer_also_after_a_worker_is_killed(tmp_path, monkeypatch):
    monkeypatch.setattr(out_of_core, "BLOCK_BYTES", 2**16)
    reference = SubspaceGP(X, BASES)
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # The workers are forked from one process, so that PyTorch is imported once and not by each.
    forkserver.set_forkserver_preload(["gps_torch", "dask.array", "distributed"])
    forkserver.ensure_running()
    quick = dask.config.set(
        {"distributed.comm.timeouts.connect": "5s", "distributed.worker.multiprocessing-method": "forkserver"}
    )
    with quick, LocalCluster(**options, local_directory=str(tmp_path)) as cluster, Client(cluster) as client:
        np.save(tmp_path / "all.npy", BASES)
        bases = client.persist(da.from_array(BASES, chunks=(4, 342, 3)))
        model = SubspaceGP(X, bases)
        assert_equals_the_model_in_memory(model, reference)
        victim = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
        nanny = next(worker for worker in cluster.workers.values() if worker.worker_address == victim)
        process = nanny.process.process
        client.sync(process.kill)
        client.sync(process.join)
        assert process.exitcode != 0
        assert_equals_the_model_in_memory(model, reference)
        assert_equals_the_model_in_memory(
            SubspaceGP(X, np.load(tmp_path / "all.npy", mmap_mode="r")), reference
        )
        save(model, tmp_path / "model.gps")
    assert_equals_the_model_in_memory(load(tmp_path / "model.gps"), reference)


def test_a_model_is_loaded_extended_and_saved_over_its_own_file(tmp_path):
    save(SubspaceGP(X[:7], da.from_array(BASES[:7]), rbf(0.6)), tmp_path / "model.gps")
    model = load(tmp_path / "model.gps").get_fantasy_model(X[7], BASES[7])
    for _ in range(2):
        save(model, tmp_path / "model.gps")
        assert_equals_the_model_in_memory(model, SubspaceGP(X, BASES, rbf(0.6)))
