"""Error bars agree with each other, hold on the designs that people use, and move no prediction."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from gps_torch import LatentSubspaceGP, SnapshotGP, SubspaceGP, calibrate, fit
from gps_torch.grassmann import distance
from gps_torch.models.calibration import constants
from gps_torch.models.calibration.concentration import fitted_concentration
from gps_torch.models.calibration.errors import Calibration, degrees_of_freedom, norm_quantile
from gps_torch.models.calibration.folds import by_level, interleaved
from tests.support import family, gap, points, rbf, targets, waves

pytestmark = pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
X, TEST = points(14, 2), targets(60, 2)


def grid(*levels):
    axes = [np.linspace(0, 1, count) for count in levels]
    return torch.tensor(list(itertools.product(*axes)))


def fraction(flags):
    return float(flags.double().mean())


def relative_errors(fields, truth):
    return (fields - truth).flatten(-2).norm(dim=-1) / truth.flatten(-2).norm(dim=-1)


@pytest.fixture(scope="module")
def fitted():
    return fit(SnapshotGP(X, waves(X)))


@pytest.fixture(scope="module")
def model(fitted):
    return calibrate(fitted.trial()).requires_grad_(False)


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99])
def test_draws_intervals_deviations_and_bounds_agree(model, level):
    prediction = model(TEST[:1])
    draws, (lower, upper) = prediction.sample((6000,)), prediction.interval(level)
    assert fraction((lower <= draws) & (draws <= upper)) == pytest.approx(level, abs=0.04)
    assert_close(draws.std(0), prediction.stddev, rtol=0.06, atol=0)
    errors = relative_errors(draws, prediction.mean)
    assert fraction(errors <= prediction.error(level)) == pytest.approx(level, abs=0.04)


def test_readings_without_noise_scatter_as_the_fields_do_where_those_are_unsure(model):
    prediction, rows = model(TEST), slice(None, None, 3)
    readings, fields = prediction.observe(rows, 0.0), prediction.at(rows)
    ratios = readings.stddev.flatten(1).norm(dim=1) / fields.stddev.flatten(1).norm(dim=1)
    assert ratios.min() > 1
    assert ratios[prediction.size > prediction.size.median()].median() < 2


def test_an_interval_at_some_rows_is_those_rows_of_the_interval(model):
    prediction = model(TEST[:3])
    for part, whole in zip(prediction.at([4, 31]).interval(0.8), prediction.interval(0.8), strict=True):
        assert_close(part, whole[:, [4, 31]])
    with pytest.raises(ValueError, match="level"):
        prediction.interval(90)


def test_calibrate_moves_no_mean_and_no_basis(fitted, model):
    before, after = fitted(TEST[:4]), model(TEST[:4])
    assert torch.equal(before.mean, after.mean)
    assert gap(before.basis(5), after.basis(5)) < 1e-12
    assert not torch.allclose(before.stddev, after.stddev, rtol=0.01, atol=0)


def test_noise_gets_intervals_of_its_own_size():
    x = points(30, 2)
    noise = 0.05 * torch.randn(30, 200, dtype=torch.float64)
    lower, upper = calibrate(fit(SnapshotGP(x, x[:, :1] + noise)))(TEST).interval(0.9)
    assert (upper - lower).mean().item() == pytest.approx(2 * 1.645 * 0.05, rel=0.12)


@pytest.mark.parametrize("kind", [SnapshotGP, LatentSubspaceGP, SubspaceGP])
def test_bounds_hold_between_the_levels_of_a_factorial_design(kind):
    x = grid(9, 3)
    if kind is SnapshotGP:
        prediction = calibrate(fit(kind(x, waves(x))))(TEST)
        errors, bounds = relative_errors(prediction.mean, waves(TEST)), prediction.error(0.9)
    else:
        truth = family(20, 2, 2, speed=1.5)
        prediction = calibrate(fit(kind(x, truth(x))))(TEST)
        errors, bounds = distance(prediction.mean, truth(TEST)), prediction.radius(0.9)
    assert fraction(errors <= bounds) >= 0.8


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (grid(2, 2, 2), "has only two values"),
        (
            0.5 + torch.cat([torch.eye(3) * step for step in (-0.5, -0.25, 0, 0.25, 0.5)]).double(),
            "one at a time",
        ),
    ],
)
def test_curvature_and_interactions_that_no_fold_can_see_widen_the_bound(x, cause):
    def truth(x):
        return waves(x) * (1 + 2 * x[:, 0] * x[:, 1])[:, None, None]

    test = targets(60, 3)
    with pytest.warns(UserWarning, match=cause):
        prediction = calibrate(fit(SnapshotGP(x, truth(x))))(test)
    assert fraction(relative_errors(prediction.mean, truth(test)) <= prediction.error(0.9)) >= 0.8


def test_whole_levels_widen_the_papers_radii_where_single_runs_are_too_easy():
    x, smooth = grid(12, 4), family(20, 2, 2, speed=1.0)

    def truth(x):
        return smooth(x * torch.tensor([1.0, 5.0]))

    model = calibrate(SubspaceGP(x, truth(x), rbf(1.0))).eval()
    folds, errors = model.leave_one_out(), distance(model(TEST).mean, truth(TEST))
    assert fraction(errors <= model(TEST).radius(0.9)) >= 0.8
    model.concentration = fitted_concentration(folds.errors(), folds.median_radii)
    assert fraction(errors <= model(TEST).radius(0.9)) < 0.5


def test_paths_stay_whole_across_a_sharp_feature():
    def lines(x):
        angle = torch.atan((x - 0.4) / 0.02) / 2
        return torch.stack([angle.cos(), angle.sin(), 0.3 * (3 * x).sin(), 0.2 * x**2], 1)

    x = points(13)
    paths = calibrate(fit(LatentSubspaceGP(x, lines(x)))).paths(points(300)).sample((500,))
    assert fraction(distance(paths[:, 1:], paths[:, :-1]).amax(-1) > 0.5) < 0.01


def test_folds_hold_out_each_point_once_and_each_inner_level_whole():
    x = grid(5, 3, 2)
    assert sorted(torch.cat(interleaved(x)).tolist()) == list(range(30))
    first, second = by_level(x + 1e-3 * targets(30, 3))
    assert [x[held, 0].unique().tolist() for held in first] == [[0.25], [0.5], [0.75]]
    assert [len(held) for held in (*first, *second)] == [6, 6, 6, 10]
    assert by_level(X) == []


def test_the_bound_is_students_prediction_limit_and_shrugs_off_an_exact_fold():
    logs = torch.linspace(-1, 1, 9, dtype=torch.float64)
    table = torch.stack([logs.exp(), logs**0, logs**0], -1)
    limit = math.exp(logs.std() * math.sqrt(1 + 1 / 9) * stats.t.ppf(0.9, 8))
    assert Calibration(table, transfer=0.0, folds=9).bound == pytest.approx(limit)
    table[0, 0] = 0.0
    assert Calibration(table, transfer=0.0, folds=9).bound == pytest.approx(limit)


def test_one_lucky_fold_narrows_the_nominal_error_only_by_half_its_logarithm():
    table = torch.tensor([[0.01, 1.0, 1.0], [0.0101, 1.0, 1.0], [0.0099, 1.0, 1.0]], dtype=torch.float64)
    assert Calibration(table, transfer=0.0, folds=1).bound == pytest.approx(0.1, rel=0.03)


def test_quantiles_and_degrees_of_freedom_are_those_of_simulation():
    assert norm_quantile(0.9, 1, 0.0) == pytest.approx(stats.norm.ppf(0.95))
    generator = np.random.default_rng(0)
    sizes = np.exp(0.5 * generator.standard_normal(200_000)) * generator.chisquare(3, 200_000) ** 0.5
    assert norm_quantile(0.9, 3, 0.5) == pytest.approx(
        np.quantile(sizes, 0.9) / (sizes**2).mean() ** 0.5, 0.01
    )
    shapes = torch.randn(8, 5, dtype=torch.float64) * torch.tensor([3, 2, 1, 1, 0.5])
    squares = (torch.nn.functional.normalize(torch.randn(100_000, 8).double()) @ shapes).square().sum(-1)
    assert degrees_of_freedom(shapes) == pytest.approx(float(2 * squares.mean() ** 2 / squares.var()), 0.03)


def test_twelve_constants_at_most_size_the_error_bars():
    assert len([name for name in vars(constants) if name.isupper()]) <= 12


def test_calibrate_shows_progress_when_asked(capsys):
    calibrate(SnapshotGP(X[:5], waves(X[:5])), progress=True)
    assert "Calibrating" in capsys.readouterr().err


def test_scattered_gaps_leave_the_intervals_of_complete_cells_wide_enough():
    def truth(x):
        place = np.linspace(0, 1, 600)
        return torch.as_tensor(np.sin(2 * x[:, :1] * place + x[:, 1:] * (1 - place)))

    x = stats.qmc.LatinHypercube(2, seed=7).random(17)
    missing = (np.random.default_rng(0).random((17, 600)) < 0.1) & (np.arange(600) < 500)
    model = calibrate(fit(SnapshotGP(x, {"height": np.where(missing, np.nan, truth(x))})))
    lower, upper = model(TEST)["height"].interval(0.9)
    inside = (lower <= truth(TEST.numpy())) & (truth(TEST.numpy()) <= upper)
    assert fraction(inside[:, ~missing.any(0)]) > 0.85
