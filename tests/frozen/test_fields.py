"""Frozen snapshot models: chosen cells, and named variables."""

import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

from gps_torch import SnapshotGP, calibrate
from tests.frozen.cases import exported
from tests.support import fitted_model, points, rbf, targets, waves

X = points(9, 2)
TEST = torch.cat([targets(3, 2), X[4:5]])


def assert_same(found, wanted):
    assert_close(found, wanted, rtol=1e-7, atol=1e-12, equal_nan=True)


@pytest.fixture(scope="module")
def named():
    """A logged variable with a masked cell, a tiny one that a run lacks, one with a gap, and a number."""
    heat, tracer, gappy = (0.1 + waves(X, 8, 3) for _ in range(3))
    heat[:, 0, 1] = tracer[4] = gappy[2, 5] = torch.nan
    runs = {"heat": heat, "tracer": 1e-9 * tracer, "gappy": gappy, "drag": X.sum(-1).exp()}
    return calibrate(SnapshotGP(X, runs, rbf(0.6), transform={"heat": "log"}).requires_grad_(False)).eval()


@pytest.mark.parametrize("rows", [[4, -1], slice(2, 9), scipy.sparse.random(3, 70, 0.2, random_state=0)])
def test_chosen_rows_and_times(rows):
    model = fitted_model("snapshot")
    frozen, prediction = model.freeze(rows=rows, times=[2, 0], level=0.8), model(TEST)
    assert_same(frozen(TEST), (prediction.at(rows).mean[..., [2, 0]], prediction.error(0.8)))
    assert all(70 not in buffer.shape for buffer in frozen.buffers())


def test_steady_fields_and_a_single_run():
    model = SnapshotGP(X, waves(X)[..., 0]).eval()
    assert_same(model.freeze(level=0.9)(TEST), (model(TEST).mean, model(TEST).error()))
    with pytest.raises(ValueError, match="no times"):
        model.freeze(times=[0])
    single = SnapshotGP(X[:1], waves(X[:1])).freeze()
    assert_close(single(TEST), waves(X[:1]).expand(4, -1, -1))
    with pytest.raises(ValueError, match="only a mean"):
        single.error(TEST)


def test_named_variables_come_as_a_dict(named):
    frozen, prediction = named.freeze(level=0.8), named(TEST)
    means = {name: fields.mean for name, fields in prediction.items()}
    assert_same(frozen(TEST), (means, {name: fields.error(0.8) for name, fields in prediction.items()}))
    assert_close(frozen["tracer"](TEST)[0], means["tracer"], rtol=1e-7, atol=0)
    assert_same(exported(named.freeze()).module()(TEST), means)
    with pytest.raises(NotImplementedError, match="without a level"):
        exported(frozen["gappy"])


@pytest.mark.parametrize("name", ["heat", "gappy"])
def test_cells_of_one_variable(named, name):
    cells, fields = [(0, 1), (5, 2)], named(TEST)[name]
    frozen = named.freeze(variable=name, rows=cells, level=0.9)
    assert_same(frozen(TEST), (fields.at(cells).mean, fields.error()))
    assert_same(named.freeze(variable=name, times=[1])(TEST), fields.mean[..., 1:2])
    assert torch.autograd.gradcheck(
        lambda x: frozen(x)[0][:, 1] + frozen(x)[1], targets(2, 2).requires_grad_()
    )


def test_bad_choices_are_explained(named):
    with pytest.raises(ValueError, match="variable='heat'"):
        named.freeze(rows=[0])
    with pytest.raises(ValueError, match="freeze with a level"):
        named.freeze(variable="heat", rows=[0]).error(TEST)
    for model in (named, fitted_model("snapshot")):
        with pytest.raises(KeyError, match="no variable 'cold'"):
            model.freeze(variable="cold")
