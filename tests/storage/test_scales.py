"""Fill values and variables of very different sizes in one array, against the same data without them."""

import numpy as np
import pytest
import torch

from gps_torch import SnapshotGP, calibrate, fit, load, pod, save
from tests.support import mass_matrix, points, rbf, targets, waves

pytestmark = pytest.mark.filterwarnings("error:.*(fill|magnitude)", "ignore::gps_torch.BoundWarning")
X, TEST, N = points(8, 2), targets(3, 2), 60
S = waves(X, N, 5).numpy()
LAND = np.arange(N) % 7 == 0


def filled(runs, value):
    runs = runs.copy()
    runs[:, LAND] = value
    return runs


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize(
    ("value", "dtype"), [(9.96921e36, "f4"), (1e20, "f8"), (-9999, "f4"), (-1e300, "f8")]
)
def test_a_fill_value_changes_nothing_in_the_other_rows(value, dtype, steady, tmp_path):
    runs = (280 + 10 * (S[..., -1] if steady else S)).astype(dtype)
    save(SnapshotGP(X[:7], filled(runs[:7], value), rbf(0.6)), tmp_path / "model.gps")
    model = load(tmp_path / "model.gps").get_fantasy_model(X[7:], filled(runs[7:], value))
    save(model, tmp_path / "model.gps")
    found, wanted = (
        load(tmp_path / "model.gps").predict(TEST),
        SnapshotGP(X, runs[:, ~LAND], rbf(0.6)).predict(TEST),
    )
    torch.testing.assert_close(found.mean[:, ~LAND], wanted.mean, rtol=1e-5, atol=0)
    torch.testing.assert_close(found.stddev[:, ~LAND], wanted.stddev, rtol=1e-2, atol=1e-4)
    torch.testing.assert_close(found.error(), wanted.error(), rtol=1e-2, atol=0)
    np.testing.assert_allclose(found.mean[:, LAND].detach(), value, rtol=1e-6)


def test_a_fill_value_does_not_change_the_fit():
    found, wanted = (calibrate(fit(SnapshotGP(X, s)))(TEST) for s in (filled(S, 1e20), S[:, ~LAND]))
    torch.testing.assert_close(found.mean[:, ~LAND], wanted.mean, rtol=0, atol=1e-4)
    first, second = found.basis(3)[:, ~LAND], wanted.basis(3)
    torch.testing.assert_close(first @ first.mT, second @ second.mT, rtol=0, atol=1e-3)
    torch.testing.assert_close(found.error(), wanted.error(), rtol=1e-2, atol=0)


@pytest.mark.parametrize("value", [9.96921e36, -9999])
def test_a_fill_value_that_cannot_be_set_apart_gets_a_warning(value):
    crashed = S.copy()
    crashed[3] = value
    for build in (
        lambda: SnapshotGP(X, crashed),
        lambda: SnapshotGP(X, np.where(0.9 * S.max() < S, value, S)),
        lambda: SnapshotGP(X, filled(S, value), product=mass_matrix(N)),
        lambda: SnapshotGP(X[:7], filled(S[:7], value)).get_fantasy_model(X[7], S[7]),
        lambda: pod(filled(S, value)[0], 2),
    ):
        with pytest.warns(UserWarning, match="fill value.*named variables"):
            build()


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize(("size", "dtype"), [(1e-3, "f4"), (1.0, "f4"), (1e-4, "f8")])
def test_a_small_variable_is_kept_and_named(size, dtype, steady):
    runs = np.concatenate([1e5 + 2e4 * np.cos(S[::-1]), size * S], 1).astype(dtype)
    runs = runs[..., -1] if steady else runs
    with pytest.warns(UserWarning, match=r"different magnitudes: .* row [89]\d.*named variables"):
        model = SnapshotGP(X[:7], runs[:7])
    model = model.get_fantasy_model(X[7], runs[7])
    assert np.abs(model.train_targets.numpy() - runs)[:, N:].max() < 3e-3 * size * S.std()
    SnapshotGP(X, runs, product=np.repeat([1e-8, size**-2], N))


def test_a_constant_variable_that_leaves_the_others_no_digits_gets_a_warning():
    constant = np.broadcast_to(1e18 * np.linspace(1, 2, N)[:, None], S.shape)
    with pytest.warns(UserWarning, match="different magnitudes"):
        SnapshotGP(X, np.concatenate([constant, S], 1))


def test_the_tails_of_a_field_are_no_small_variable():
    cells, times = np.linspace(0, 1, 2000)[:, None], np.linspace(0, 0.1, 20)
    runs = np.array([np.exp(-(((cells - 0.2 - 0.1 * a - times) / 0.05) ** 2)) for a in X[:, 0].numpy()], "f4")
    plain = SnapshotGP(X, runs, tolerance=float(np.finfo("f4").eps))
    assert SnapshotGP(X, runs).global_basis.shape == plain.global_basis.shape
