import numpy as np
import pytest
import torch

from gps_torch import SubspaceGP, calibrate, fit, select_next
from gps_torch.grassmann import distance
from tests.support import (
    KINDS,
    MACG_KINDS,
    error_bound,
    family,
    fitted_model,
    log_density,
    make_model,
    mean_error,
    points,
    rbf,
    small_model,
    targets,
    theorem,
)


def test_the_concentration_stretches_the_k_leading_eigenvalues_and_nothing_else():
    model, x, bases = small_model()
    target, value = targets(1)[0], torch.linalg.qr(torch.randn(12, 2, dtype=torch.float64)).Q
    sigma, noise = theorem(model.covar_module, x, bases, target)
    values, vectors = np.linalg.eigh(sigma)
    values[-2:] = 30 * (values[-2:] - noise) + noise
    stretched, model.concentration = vectors * values @ vectors.T, 30
    np.testing.assert_allclose(model(target).covariance_matrix[0].detach(), stretched, atol=1e-9)
    assert model(target).log_prob(value).item() == pytest.approx(log_density(stretched, value), rel=1e-8)


def test_the_median_fold_error_equals_its_median_radius_by_full_draws():
    x = points(9, 2)
    bases = family(300, 2, 2, speed=1.0)(x)
    concentration, ratios = calibrate(SubspaceGP(x, bases, rbf(0.7))).concentration, []
    for i in range(9):
        fold = SubspaceGP(x[torch.arange(9) != i], bases[torch.arange(9) != i], rbf(0.7))
        fold.concentration = concentration
        posterior = fold.predict(x[i])
        ratios.append(
            distance(posterior.mean, bases[i]) / distance(posterior.mean, posterior.sample((600,))).median()
        )
    assert concentration > 100
    assert torch.cat(ratios).median().item() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("few_draws")
def test_calibration_keeps_the_mean_and_the_random_state_and_is_repeatable(kind):
    model, x = make_model(kind, rbf(0.6)), targets(3, 2)
    before, state = model(x), torch.get_rng_state()
    first = calibrate(model)(x)
    second = calibrate(model)(x)
    assert torch.equal(torch.get_rng_state(), state)
    assert mean_error(first, before.mean) < 1e-12
    assert torch.equal(error_bound(first), error_bound(second))
    assert not torch.allclose(error_bound(first), error_bound(before))


@pytest.mark.parametrize("kind", MACG_KINDS)
def test_the_concentration_shrinks_the_balls_and_leaves_them_uniform_far_away(kind):
    model, x = fitted_model(kind), targets(3, 2)
    assert model.concentration > make_model(kind).concentration == 1
    assert model([300.0, 300.0]).log_prob(model.train_targets).abs().max() < 1e-9
    calibrated, model.concentration = model(x), 1
    assert (calibrated.radius(draws=200) < model(x).radius(draws=200)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_one_point_is_too_few_to_calibrate(kind):
    with pytest.raises(ValueError, match="at least 2 distinct"):
        calibrate(make_model(kind, None, targets(1, 2)))


def test_calibrated_balls_cover_unseen_points_and_are_not_too_wide():
    truth, x, test = family(2000, 3, 3, speed=1.0), points(20, 3), targets(60, 3)
    model = SubspaceGP(x, truth(x)).eval()
    errors = distance(model(test).mean, truth(test))
    assert (model(test).radius(0.5, draws=200) / errors).median() > 5
    median, wide = calibrate(model)(test).radius([0.5, 0.9], draws=500)
    assert 0.5 < (median / errors).median() < 2
    assert (errors <= wide).double().mean() >= 0.8


def test_the_extremes_of_exact_and_of_unrelated_subspaces():
    x, noise = points(6), torch.randn(6, 4, 2)
    with pytest.warns(UserWarning, match="too little coverage"):
        assert calibrate(SubspaceGP(points(12), torch.randn(12, 3, 1), rbf(0.6))).concentration == 1
    assert calibrate(SubspaceGP(x, noise[:1].expand(6, 4, 2))).predict([0.5]).radius() < 1e-9
    with pytest.raises(ValueError, match="at least 1"):
        SubspaceGP(x, noise).concentration = 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.usefixtures("few_draws")
def test_picks_fall_in_the_gaps_and_a_batch_takes_each_gap_once(kind):
    x = torch.tensor([0, 0.05, 0.1, 0.45, 0.5, 0.55, 0.6, 0.9, 0.95, 1.0], dtype=torch.float64)
    model = calibrate(make_model(kind, rbf(0.15), x, family(70, 3)(x)))
    candidates = points(101)
    picks = select_next(model, candidates, 2)
    assert picks[0] == select_next(model, candidates) == error_bound(model(candidates), draws=64).argmax()
    assert candidates[picks].flatten().sort().values.tolist() == pytest.approx([0.275, 0.75], abs=0.05)
    assert sorted(select_next(model, [0.5, 0.3, 0.3], 3).tolist()) == [0, 1, 2]
    with pytest.raises(ValueError, match="count must be a whole number from 1 to 101"):
        select_next(model, candidates, 102)


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
@pytest.mark.parametrize("kind", ["dense", "weighted", "local"])
@pytest.mark.parametrize(("shifts", "options"), [([0], {"nugget": 1e-10}), ([1e-8, 1e-6], {})])
@pytest.mark.usefixtures("few_draws")
def test_a_near_duplicate_of_every_point_changes_neither_the_fit_nor_the_calibration(kind, shifts, options):
    x, function = points(12, 2), family(70, 3, 2)
    designs = [x, *(torch.cat([x, x + shift]) for shift in shifts)]
    single, *doubles = (calibrate(fit(make_model(kind, None, z, function(z), **options))) for z in designs)
    for double in doubles:
        assert len(double.used) == 24
        assert double.covar_module.lengthscale.item() == pytest.approx(
            single.covar_module.lengthscale.item(), rel=0.01
        )
        assert double.concentration == pytest.approx(single.concentration, rel=0.1)


def test_noisy_replicates_are_not_duplicates():
    x = points(8, 2).repeat(2, 1)
    model = SubspaceGP(x, family(70, 3, 2)(x) + 1e-3 * torch.randn(16, 70, 3), learn_nugget=True)
    assert len(model.without_twins()) == 16
