"""The report on a model: that it is honest, finds wrong runs, and changes nothing."""

import copy
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

from gps_torch import (
    LatentSubspaceGP,
    LocalSubspaceGP,
    SnapshotGP,
    SubspaceGP,
    WeightedSubspaceGP,
    fit,
    validate,
)
from gps_torch.grassmann import distance
from tests.analysis.cases import design, field, field_model, gappy_model, subspace, variables, variables_model


def test_with_a_fixed_kernel_the_scores_are_those_of_models_built_without_each_run():
    x = np.linspace(0, 1, 6)[:, None] ** [1, 2, 3]
    runs, errors, spreads, covered = torch.as_tensor(field(x)), 0, 0, []
    model = SnapshotGP(x, runs).requires_grad_(False).eval()
    for i in range(6):
        others = np.arange(6) != i
        fold = SnapshotGP(x[others], runs[others]).eval()
        fold.load_state_dict(model.state_dict())
        errors += (fold.posterior(torch.as_tensor(x[i : i + 1])).mean - runs[i]).square().sum().item()
        spreads += (runs[others].mean(0) - runs[i]).square().sum().item()
        lower, upper = fold.posterior(torch.as_tensor(x[i : i + 1])).interval(0.9)
        covered.append(((lower <= runs[i]) & (runs[i] <= upper)).numpy())
    report = validate(model)
    assert report.error["field"] == pytest.approx(errors**0.5 / float(runs.norm()))
    assert report.skill["field"] == pytest.approx(1 - errors / spreads)
    assert report.coverage["field"] == pytest.approx(np.mean(covered))
    assert "not calibrated" in repr(report)


def test_a_good_model_gets_a_clean_report_and_does_not_change():
    model = field_model()
    before, scale, seed = (
        copy.deepcopy(dict(model.named_parameters())),
        model.error_scale,
        torch.get_rng_state(),
    )
    report = validate(model, folds=3)
    assert (report.notes, report.outliers) == ([], [])
    assert report.skill["field"] > 0.99
    assert report.coverage["field"] > 0.7
    assert all(torch.equal(value, before[name]) for name, value in model.named_parameters())
    assert (model.error_scale, len(model.used)) == (scale, 24)
    assert torch.equal(seed, torch.get_rng_state())


def test_noise_is_no_better_than_the_mean():
    report = validate(fit(SnapshotGP(design(16), np.random.default_rng(0).normal(size=(16, 20)))), folds=4)
    assert "no better than the mean" in repr(report)
    assert report.outliers == []


def test_a_factorial_design_is_judged_between_its_levels():
    x = np.array(list(itertools.product(np.linspace(0, 1, 4), np.linspace(0, 1, 4))))
    runs = np.cos(3 * np.pi * x[:, :1]) + 0.1 * x[:, 1:] * np.arange(3)
    report = validate(fit(SnapshotGP(x, runs)))
    assert report.scores["field"]["runs"].skill > 0.9
    assert report.skill["field"] < 0.7
    assert "levels" in repr(report)


@pytest.mark.parametrize("kind", [SubspaceGP, LatentSubspaceGP, LocalSubspaceGP, WeightedSubspaceGP])
def test_every_model_of_subspaces_is_scored_by_its_distances_and_names_a_wrong_run(kind):
    x = np.linspace(0, 1, 10)
    bases, extra = subspace(np.stack([x] * 3, -1)), [[[1.0, 1.0]] * 10] * (kind is WeightedSubspaceGP)
    bases[4, :12] *= 1000
    model = kind(x, bases, *extra).requires_grad_(False)
    means = [model.fold(torch.tensor([i])).predict(x[i : i + 1]).mean for i in range(10)]
    report = validate(model)
    assert report.error["subspace"] == pytest.approx(
        float(distance(torch.cat(means), bases).norm()) / 10**0.5
    )
    assert report.outliers == [4]


def test_runs_with_one_variable_in_another_unit_are_named():
    x = design(24)
    runs = variables(x)
    runs["pressure"][[3, 17]] /= 100
    runs["fraction"][9] *= 1000
    report = validate(fit(SnapshotGP(x, runs, transform="auto")), folds=2)
    assert report.outliers == [3, 9, 17]
    assert "run 9 in 'fraction'" in repr(report)


def test_failed_runs_keep_their_numbers_and_gaps_are_skipped():
    report = validate(fit(gappy_model()), folds=3)
    assert report.outliers == [11]
    assert "nan" not in repr(report)


def test_each_variable_has_a_row_and_a_panel():
    report = validate(variables_model(), folds=2)
    assert list(report.skill) == ["pressure", "fraction", "drag", "mass"]
    assert min(report.skill[name] for name in ("pressure", "fraction", "drag")) > 0.95
    assert report.notes == ["'mass' is the same in all runs."]
    axes = report.plot()
    true, predicted = axes[1].lines[0].get_data()
    assert np.isclose(true[:, None], variables(design(24))["fraction"].ravel(), atol=0).any(-1).all()
    assert np.allclose(true, predicted, rtol=0.2, atol=0)
    assert axes[-1].lines[0].get_ydata()[-2] == report.coverage["pressure"]
    plt.close(axes[0].figure)


def test_too_few_runs_are_refused():
    with pytest.raises(ValueError, match="at least 3"):
        validate(SnapshotGP([0.0, 1.0], [[1.0], [2.0]]))
    assert validate(SnapshotGP([0.0, 1.0, 2.0], [[1.0], [2.0], [2.5]])).outliers == []
