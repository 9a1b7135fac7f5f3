"""A method that was renamed can be called and overridden by either name."""

import pytest
import torch

from gps_torch import SnapshotGP, SubspaceGP, select_next
from gps_torch.models.snapshot.fields import Fields

X = torch.tensor([0.0, 0.1, 0.2, 1.0], dtype=torch.float64)
LINES = torch.stack([X.cos(), X.sin()], -1).unsqueeze(-1)
UNCERTAINTY, STORE = ("doubt", "predictive_uncertainty"), ("hold", "store_data")
MOMENTS = ("with_law", "with_moments")


def overriding(name, bases, calls, calling=None):
    """A class whose method ``name`` records the call, and passes it to ``calling`` of ``super()``."""

    def method(self, *args, **kwargs):
        calls.append(cls)
        return getattr(super(cls, self), calling or name)(*args, **kwargs)

    cls = type("Override", bases, {name: method})
    return cls


@pytest.mark.parametrize("name", UNCERTAINTY)
def test_an_override_decides_the_next_point(name):
    leftmost = type("Leftmost", (SubspaceGP,), {name: lambda self, points: -points[:, 0]})
    assert select_next(SubspaceGP(X, LINES), [0.05, 0.6]).tolist() == [1]
    assert select_next(leftmost(X, LINES), [0.05, 0.6]).tolist() == [0]


@pytest.mark.parametrize("calling", STORE)
@pytest.mark.parametrize("name", STORE)
def test_an_override_sees_all_new_data(name, calling):
    calls = []
    model = overriding(name, (SubspaceGP,), calls, calling)(X[:2], LINES[:2])
    model.set_train_data(X[:3], LINES[:3])
    assert len(model.get_fantasy_model(X[3:], LINES[3:]).train_targets) == 4
    assert len(calls) == 3


@pytest.mark.parametrize("mixin", [False, True])
@pytest.mark.parametrize("outer", UNCERTAINTY)
@pytest.mark.parametrize("inner", UNCERTAINTY)
def test_each_override_in_a_chain_runs_once(inner, outer, mixin):
    calls, points = [], X[:, None] + 0.05
    parent = overriding(inner, () if mixin else (SubspaceGP,), calls)
    child = overriding(outer, (parent, SubspaceGP), calls)
    expected = SubspaceGP(X, LINES).predictive_uncertainty(points)
    for name in UNCERTAINTY:
        assert torch.equal(getattr(child(X, LINES), name)(points), expected)
    assert calls == [child, parent] * 2


@pytest.mark.parametrize("name", MOMENTS)
def test_an_override_builds_the_average_of_fields(name):
    calls, model = [], SnapshotGP(X, LINES)
    prediction = model.predict([0.05, 0.6])
    parts = model.data, model.used, prediction.weights, prediction.size, prediction.shapes
    average = overriding(name, (Fields,), calls)(*parts).average()
    torch.testing.assert_close(average.mean, prediction.mean.mean(0))
    assert len(calls) == 1
