"""Reading and compressing snapshots, against the snapshots themselves."""

import pickle
import sys
import weakref

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from pymor.operators.block import BlockDiagonalOperator
from pymor.operators.constructions import IdentityOperator
from pymor.operators.numpy import NumpyGenericOperator, NumpyMatrixOperator
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace

from gps_torch import SnapshotGP, load, save
from tests.support import mass_matrix, points, rbf, targets, waves

X, TEST, N = points(6, 2), targets(3, 2), 90
S = waves(X, N, 7).numpy()


def mapped(path, array):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


def vectors(array):
    return NumpyVectorSpace(N).from_numpy(array)


def mean(snapshots, **options):
    return SnapshotGP(X, snapshots, rbf(0.6), **options).predict(TEST).mean.detach()


FORMS = {
    "list": lambda s, folder: list(torch.tensor(s)),
    "generator": lambda s, folder: (one for one in s),
    "nested lists": lambda s, folder: s.tolist(),
    "pyMOR": lambda s, folder: vectors(s.T) if s.ndim == 2 else list(map(vectors, s)),
    "pandas": lambda s, folder: pd.DataFrame(s) if s.ndim == 2 else list(map(pd.DataFrame, s)),
    "one file": lambda s, folder: mapped(folder / "all.npy", np.asfortranarray(s)),
    "files": lambda s, folder: [mapped(folder / f"{i}.npy", one) for i, one in enumerate(s)],
    "Dask": lambda s, folder: da.from_array(s, chunks=(2, 40, 3)[: s.ndim]),
}


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fields(form, steady, tmp_path):
    snapshots = S[..., -1] if steady else S
    found = mean(FORMS[form](snapshots, tmp_path))
    assert found.shape == (3, *snapshots.shape[1:])
    torch.testing.assert_close(found, mean(snapshots), rtol=0, atol=1e-9)


@pytest.mark.parametrize("product", [None, mass_matrix(N), mass_matrix(N, 1e9)], ids=["I", "mass", "graded"])
def test_each_point_keeps_its_tolerance_in_an_orthonormal_basis(product):
    snapshots, ranks = S * np.logspace(-6, 6, 6)[:, None, None], []
    root = np.eye(N) if product is None else np.linalg.cholesky(product.toarray()).T
    for tolerance in (1e-2, 1e-5, 1e-12):
        model = SnapshotGP(X, snapshots, product=product, tolerance=tolerance)
        q = root @ model.global_basis.numpy()
        np.testing.assert_allclose(q.T @ q, np.eye(q.shape[1]), atol=1e-10)
        errors, sizes = (
            np.linalg.norm(root @ s, axis=(1, 2))
            for s in (model.train_targets.numpy() - snapshots, snapshots)
        )
        assert (errors / sizes).max() <= min(tolerance, model.data.lost + 1e-13)
        ranks.append(q.shape[1])
    assert ranks[0] < ranks[1] < ranks[2]


def test_rounding_of_single_precision_takes_no_columns():
    smooth = np.einsum("lnt,nk,jk->ljt", S, np.eye(N, 5), np.random.default_rng(0).normal(size=(N, 5)))
    assert SnapshotGP(X, smooth.astype(np.float32)).global_basis.shape == (N, 5)


def test_a_product_may_be_a_diagonal_or_an_operator():
    lumped = np.linspace(1, 2, N)
    for product in (
        lumped,
        NumpyMatrixOperator(sp.diags(lumped).tocsc()),
        torch.tensor(lumped).diag().to_sparse(),
    ):
        np.testing.assert_array_equal(SnapshotGP(X, S, product=product).product.toarray(), np.diag(lumped))


def test_any_pymor_operator_is_a_product():
    half = IdentityOperator(NumpyVectorSpace(N // 2))
    blocks, diagonal = BlockDiagonalOperator([half, 2 * half]), np.repeat([1.0, 2.0], N // 2)
    free = NumpyGenericOperator(lambda u: diagonal[:, None] * u, dim_source=N, dim_range=N, linear=True)
    for product, wanted in (
        (blocks, diagonal),
        (blocks @ blocks + blocks, diagonal**2 + diagonal),
        (free, diagonal),
    ):
        np.testing.assert_array_equal(SnapshotGP(X, S, product=product).product.toarray(), np.diag(wanted))
    with pytest.raises(ValueError, match="without parameters"):
        SnapshotGP(X, S, product=blocks * ProjectionParameterFunctional("mu"))


def test_snapshots_are_read_one_at_a_time_and_left_alone():
    alive = []

    def stream():
        for one in S:
            assert sum(ref() is not None for ref in alive) <= 1
            alive.append(weakref.ref(copy := one.copy()))
            yield copy
            np.testing.assert_array_equal(copy, one)

    SnapshotGP(X, stream())


def test_a_model_on_disk_needs_neither_its_files_nor_dask_again(tmp_path):
    model = SnapshotGP(X[:5], mapped(tmp_path / "all.npy", S[:5]), rbf(0.6))
    (tmp_path / "all.npy").unlink()
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("Dask was used")):
        model = model.get_fantasy_model(X[5], S[5])
        save(model, tmp_path / "model.gps")
    for one in (model, pickle.loads(pickle.dumps(model)), load(tmp_path / "model.gps", out_of_core=True)):
        assert one.data.on_disk
        torch.testing.assert_close(one.predict(TEST).mean, mean(S), rtol=0, atol=1e-9)


def test_a_model_on_disk_stays_there_through_saves_and_new_points(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "dask.array", None)
    model, path = SnapshotGP(X[:4], mapped(tmp_path / "all.npy", S[:4]), rbf(0.6)), tmp_path / "model.gps"
    for i in (4, 5):
        save(model, path)
        model = load(path).get_fantasy_model(X[i], S[i])
    save(model, path)
    model = load(path)
    model.set_train_data(X, model.train_targets)
    assert model.data.on_disk
    assert not load(path, out_of_core=False).data.on_disk
    torch.testing.assert_close(model.predict(TEST).mean, mean(S), rtol=0, atol=1e-9)


def changed(index, value):
    snapshots = S.copy()
    snapshots[index] = value
    return snapshots


BAD = [
    (changed((4, 2, 1), np.nan), {}, r"snapshots\[4\] holds NaN.*\(2, 1\)"),
    (da.from_array(changed((4, 2, 1), np.inf)), {}, r"snapshots\[4\] holds NaN"),
    (np.ma.masked_greater(S, 0.9), {}, "masked"),
    (0 * S, {}, "are zero"),
    (1j * S, {}, "complex"),
    ([*S[:5], S[5, :, :4]], {}, r"snapshots\[5\].*same times.*from_snapshots"),
    ([*S[:5], S[5, 1:]], {}, "one mesh"),
    (list(S[:5]), {}, "5 items for 6 points"),
    ([*S, S[0]], {}, "more than 6"),
    (S.transpose(1, 2, 0), {}, "moveaxis"),
    (S[..., 0].T, {}, "transpose"),
    (list(S.reshape(6, 9, 10, 7)), {}, "Flatten"),
    ("runs.npy", {}, "must be"),
    (S, {"tolerance": 1}, "relative error"),
    (S, {"product": sp.eye(N + 1)}, "must have shape"),
    (S, {"product": sp.triu(mass_matrix(N))}, "symmetric"),
    (S, {"product": np.eye(N) - 2 * np.ones((N, N)) / N}, "not positive definite"),
]


@pytest.mark.parametrize(("snapshots", "options", "message"), BAD)
def test_bad_input_is_named(snapshots, options, message):
    with pytest.raises(ValueError, match=message):
        SnapshotGP(X, snapshots, **options)
