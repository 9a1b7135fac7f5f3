"""Uncertain inputs, against the same samples pushed through the model one by one."""

import numpy as np
import pytest
import torch
from scipy import stats

from gps_torch import LatentSubspaceGP, LocalSubspaceGP, SnapshotGP, propagate
from gps_torch.analysis import outputs, propagation
from gps_torch.grassmann import distance
from tests.analysis.cases import close, design, field, field_model, gappy_model, subspace, variables_model

DRAWS = torch.as_tensor(np.random.default_rng(0).uniform(0.2, 0.8, (200, 3))).cumsum(-1) / torch.arange(1, 4)
LEVELS = torch.tensor([0.05, 0.95], dtype=torch.float64)


def check(result, prediction):
    mean = prediction.mean.detach()
    wanted = mean.mean(0), mean.std(0, correction=0), prediction.variance.mean(0).sqrt()
    for found, expected in zip((result.mean, result.stddev, result.model_error), wanted, strict=True):
        torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-25, equal_nan=True)
    ends = torch.stack(result.interval(0.9))
    torch.testing.assert_close(ends, mean.quantile(LEVELS, 0), rtol=1e-4, atol=0, equal_nan=True)


def test_samples_give_the_moments_and_quantiles_of_their_predictions():
    check(propagate(field_model(), DRAWS), field_model()(DRAWS))
    by_name = {"c": DRAWS[:, 2], "a": DRAWS[:, 0], "b": DRAWS[:, 1]}
    check(propagate(field_model(), by_name), field_model()(DRAWS))
    x = design(9)
    model = SnapshotGP(x, field(x).reshape(9, 6, 4)).eval()
    check(propagate(model, DRAWS.view(2, 100, 3)), model(DRAWS))


@pytest.mark.parametrize("make", [variables_model, gappy_model])
def test_each_variable_comes_back_on_its_grid_in_its_unit(make):
    model = make().eval()
    result = propagate(model, DRAWS)
    for name in ("pressure", "fraction", "drag"):
        check(result[name], model(DRAWS)[name])
    assert [line.split()[0] for line in repr(result).splitlines()[1:5]] == list(model.variables)
    with pytest.raises(AttributeError, match="Choose one"):
        result.mean  # noqa: B018


def test_distributions_give_the_true_functions_moments_and_quantiles_in_blocks(monkeypatch):
    monkeypatch.setattr(propagation, "KEPT_SAMPLES", 1024)
    inputs = [stats.norm(0.5, 0.1), stats.beta(2, 2), stats.uniform(0.1, 0.5)]
    truth = field(np.stack([one.rvs(100_000, random_state=j) for j, one in enumerate(inputs)], -1))
    result = propagate(field_model(), inputs)
    assert close(result.mean, truth.mean(0), 0.005)
    assert close(result.stddev, truth.std(0), 0.005)
    assert close(result.quantile(0.9), np.quantile(truth, 0.9, 0), 0.01)


@pytest.mark.parametrize(("kind", "width"), [(LatentSubspaceGP, 512), (LocalSubspaceGP, 6)])
def test_the_mean_subspace_is_that_of_the_mean_projector(kind, width, monkeypatch):
    monkeypatch.setattr(propagation, "SKETCH_WIDTH", min(width, outputs.SKETCH_WIDTH))
    x = design(16)
    model = kind(x, subspace(x)).eval()
    result, bases = propagate(model, DRAWS), model(DRAWS).mean.detach()
    mean = torch.linalg.eigh((bases @ bases.mT).mean(0)).eigenvectors[:, -2:]
    assert distance(result.mean, mean) < 1e-4
    assert close(result.quantile(LEVELS), distance(bases, mean).quantile(LEVELS), 1e-4)
    assert float(result.model_error) == pytest.approx(
        float(model(DRAWS).radius(0.5).square().mean().sqrt()), 0.2
    )
    assert f"{result.stddev:.3g}" in repr(result)


def test_later_changes_of_the_model_do_not_reach_the_result():
    x = design(9)
    model = SnapshotGP(x, field(x)).eval()
    result, before = propagate(model, DRAWS), model(DRAWS).mean.detach().mean(0)
    model.set_train_data(x, 2 * field(x))
    assert close(result.mean, before, 1e-8)
