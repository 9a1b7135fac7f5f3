"""Inverse problems: the law of readings against dense Gaussians, and Pyro's inference against grids."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import scipy.sparse as sp
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from scipy import stats

from gps_torch import LatentSubspaceGP, SnapshotGP, SubspaceGP, calibrate, fit, problems
from tests.distributions.cases import gaussian
from tests.support import family, points, rbf, targets, waves

X, TEST, ROWS, NOISE = points(6), targets(3), [10, 20, 30, 40], 0.02
TRUE = torch.tensor([[0.47]], dtype=torch.float64)
READINGS = waves(TRUE)[0, ROWS] + NOISE * gaussian(4, 6)
PRIOR = dist.Uniform(torch.zeros(1, dtype=torch.float64), 1).to_event(1)
close = torch.testing.assert_close


@pytest.fixture(scope="module")
def model():
    return calibrate(fit(SnapshotGP(X, waves(X)))).requires_grad_(False)


def experiment(model, readings=None, noise=NOISE):
    x = pyro.sample("x", PRIOR)
    return pyro.sample("y", model(x[None]).observe(ROWS, noise), obs=readings)


def on_a_grid(log_density, low=0.0, high=1.0):
    """The mean and the deviation of a posterior of one parameter."""
    grid = torch.linspace(low, high, 801, dtype=torch.float64)
    weights = log_density(grid[:, None]).softmax(0)
    return weights @ grid, (weights @ (grid - weights @ grid).square()).sqrt()


def gaussians(law):
    """The weights, and the dense covariances, of the broad and the narrow Gaussian."""
    shared, diagonal = law._factor.mT @ law._factor, torch.diag_embed(law._scale.square())
    return (0.1, shared + diagonal), (0.9, law._narrow.square() * shared + diagonal)


def dense(law, readings, seen=None):
    """The log-densities of a batch, by SciPy."""
    seen = np.ones(readings.numel(), bool) if seen is None else seen.flatten().numpy()
    value, terms = readings.flatten().numpy()[seen], []
    for weight, covariances in gaussians(law):
        laws = zip(law.mean.flatten(1).numpy(), covariances.numpy(), strict=True)
        logs = [stats.multivariate_normal(m[seen], S[seen][:, seen]).logpdf(value) for m, S in laws]
        terms.append(torch.tensor(logs) + np.log(weight))
    return torch.logaddexp(*terms)


@pytest.mark.parametrize("noise", [NOISE, [0.01, 0.02, 0.03, 0.04]])
def test_the_density_is_that_of_the_dense_gaussians_which_hold_the_models_error_and_the_noise(model, noise):
    prediction = model(TEST)
    law = prediction.observe(ROWS, noise)
    assert (law.batch_shape, law.event_shape) == ((3,), (4, 6))
    close(law.log_prob(READINGS), dense(law, READINGS))
    close(law.mean, prediction.mean[:, ROWS])
    close(law.covariance_matrix, sum(weight * covariance for weight, covariance in gaussians(law)))
    own = prediction.observe(ROWS, 0.0).variance
    assert own.sum() > prediction.variance[:, ROWS].sum()
    close(law.variance, own + torch.tensor(noise, dtype=torch.float64).reshape(-1, 1).square())


def test_draws_follow_the_density(model):
    law = model(X[2:3] + 0.003).observe(ROWS, 1e-4)
    direction = torch.linalg.svd(law._factor[0]).Vh[0]
    draws = (law.sample((4000,)) - law.mean).flatten(1) @ direction
    parts = [
        (weight, stats.norm(0, float(direction @ S[0] @ direction) ** 0.5)) for weight, S in gaussians(law)
    ]
    assert stats.kstest(draws, lambda y: sum(weight * part.cdf(y) for weight, part in parts)).pvalue > 0.01
    assert stats.kstest(draws, parts[0][1].cdf).pvalue < 1e-6
    assert float(draws.var()) == pytest.approx(float(direction @ law.covariance_matrix[0] @ direction), 0.15)


def test_sensors_may_be_indices_or_any_matrix(model):
    prediction, picks, mixtures = model(TEST), np.eye(60)[ROWS], gaussian(2, 60)
    expected = prediction.observe(ROWS, NOISE).log_prob(READINGS)
    for rows in (
        picks,
        sp.csr_array(picks),
        torch.tensor(picks).to_sparse(),
        model.sensors(picks),
        np.array(ROWS) - 60,
    ):
        close(prediction.observe(rows, NOISE).log_prob(READINGS), expected)
    close(prediction.observe(mixtures, NOISE).mean, mixtures @ prediction.mean)


def test_missing_readings_are_marginalised(model):
    prediction, seen = model(TEST), gaussian(4, 6) > -0.5
    whole, holes = prediction.observe(ROWS, NOISE), READINGS.masked_fill(~seen, torch.nan)
    masked = prediction.observe(ROWS, NOISE, mask=seen)
    close(masked.log_prob(holes), dense(masked, READINGS, seen))
    close(whole.log_prob(np.ma.masked_invalid(holes.numpy())), dense(masked, READINGS, seen))
    some = torch.tensor([False, True, False, False, True, False]).expand(4, 6)
    close(
        prediction.observe(ROWS, NOISE, times=[1, 4]).log_prob(READINGS[:, [1, 4]]),
        dense(prediction.observe(ROWS, NOISE, mask=some), READINGS, some),
    )


def test_steady_fields_have_one_reading_a_sensor():
    law = SnapshotGP(X, waves(X)[..., -1], rbf(0.5)).eval().requires_grad_(False)(TEST).observe(ROWS, NOISE)
    assert law.event_shape == (4,)
    close(law.log_prob(READINGS[:, -1]), dense(law, READINGS[:, -1]))


def test_a_hundred_sensors_at_two_hundred_times_need_no_dense_covariance():
    x, truth = points(7), waves(TRUE, 300, 200)[0, ::3]
    many = SnapshotGP(x, waves(x, 300, 200), rbf(0.6)).eval().requires_grad_(False)
    scores = (
        many([0.4, 0.47, 0.55]).observe(range(0, 300, 3), 1e-3).log_prob(truth + 1e-3 * gaussian(100, 200))
    )
    assert scores.argmax() == 1


def test_it_is_differentiable_and_finite_at_the_training_points(model):
    def score(x, noise):
        return model(x).observe(ROWS, noise).log_prob(READINGS)

    noise = torch.full((4,), NOISE, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        score, (TEST.clone().requires_grad_(), noise), rtol=1e-4, atol=1e-3, eps=1e-5
    )
    x, none = X.clone().requires_grad_(), torch.zeros((), dtype=torch.float64, requires_grad=True)
    scores = score(x, none)
    assert all(part.isfinite().all() for part in (scores, *torch.autograd.grad(scores.sum(), (x, none))))


def test_nuts_and_svi_find_the_posterior_of_a_grid(model):
    mean, deviation = on_a_grid(lambda x: model(x).observe(ROWS, NOISE).log_prob(READINGS))
    assert abs(mean - TRUE) < 3 * deviation < 0.1
    chain = MCMC(NUTS(experiment, max_tree_depth=3), 150, 40, disable_progbar=True)
    chain.run(model, READINGS)
    guide = AutoNormal(experiment, init_scale=0.04)
    svi = SVI(experiment, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.97}), Trace_ELBO())
    for _ in range(120):
        svi.step(model, READINGS)
    for draws in (chain.get_samples()["x"], torch.stack([guide(model)["x"].detach() for _ in range(200)])):
        assert abs(draws.mean() - mean) < 0.4 * deviation
        assert 0.75 < draws.std() / deviation < 1.3


def test_plates_vectorised_particles_and_a_sampled_noise(model):
    def experiments(readings=None):
        noise = pyro.sample("noise", dist.LogNormal(torch.tensor(-4.0, dtype=torch.float64), 0.1))
        with pyro.plate("runs", 3):
            x = pyro.sample("x", PRIOR)
            pyro.sample("y", model(x).observe(ROWS, noise), obs=readings)

    drawn = Predictive(experiments, num_samples=5, parallel=True)()
    assert drawn["y"].shape == (5, 3, 4, 6)
    with pyro.plate("particles", 5, dim=-2):
        trace = pyro.poutine.trace(pyro.condition(experiments, drawn)).get_trace()
    trace.compute_log_prob()
    one = model(drawn["x"][2]).observe(ROWS, float(drawn["noise"][2])).log_prob(drawn["y"][2])
    close(trace.nodes["y"]["log_prob"][2], one)
    elbo = Trace_ELBO(4, max_plate_nesting=1, vectorize_particles=True)
    assert np.isfinite(elbo.loss(experiments, AutoNormal(experiments), drawn["y"][0]))


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_simulates_readings(model, parallel):
    drawn = Predictive(experiment, {"x": TEST}, parallel=parallel)(model, noise=1e-6)["y"]
    deviation = model(TEST).observe(ROWS, 1e-6).stddev
    scores = (drawn.reshape(3, 4, 6) - waves(TEST)[:, ROWS]) / deviation
    assert 0.3 < scores.std() < 2
    assert deviation.max() < 0.05


def test_precise_sensors_keep_their_coverage_only_with_the_models_error(model):
    inside = []
    for i, truth in enumerate(targets(10, seed=3)):
        readings = waves(truth[None])[0, ROWS] + 1e-6 * gaussian(10, 4, 6)[i]
        ends = float(truth) - 0.004, float(truth) + 0.004
        counted = on_a_grid(lambda x, y=readings: model(x).observe(ROWS, 1e-6).log_prob(y), *ends)
        ignored = on_a_grid(
            lambda x, y=readings: -((model(x).at(ROWS).mean - y) / 1e-6).square().sum((1, 2)) / 2, *ends
        )
        inside.append(
            [bool(abs(mean - truth) < 1.645 * deviation + 5e-6) for mean, deviation in (counted, ignored)]
        )
    counted, ignored = np.mean(inside, 0)
    assert counted >= 0.8 > 0.5 > ignored


def test_readings_improve_the_field_everywhere_and_its_band_holds():
    problem = problems.reaction_diffusion(n=60)
    x, test = problem.design(7), problem.random_points(5)
    model = calibrate(fit(SnapshotGP(x, map(problem.snapshots, x)))).requires_grad_(False)
    prediction, truth = model(test), torch.stack([problem.snapshots(point) for point in test])
    given = prediction.observe(ROWS, 1e-7).given(truth[:, ROWS])
    assert (given.mean - truth).norm() < (prediction.mean - truth).norm() / 2
    assert ((given.mean - truth).abs() <= 1.645 * given.stddev + 1e-9).double().mean() > 0.85
    assert given.stddev.norm() < prediction.stddev.norm() / 2
    # Useless readings change nothing.
    close(prediction.observe(ROWS, 1e6).given(truth[:, ROWS]).mean, prediction.mean)


def test_the_average_over_draws_has_the_moments_of_the_mixture(model):
    given = model(TRUE + 0.01 * gaussian(30, 1)).observe(ROWS, NOISE).given(READINGS)
    mixed = given.average()
    close(mixed.mean, given.mean.mean(0))
    close(mixed.variance, given.variance.mean(0) + given.mean.var(0, correction=0))


@pytest.mark.parametrize(
    ("rows", "noise", "options", "readings", "message"),
    [
        ([10, 60], NOISE, {}, READINGS, "60, which is out of range"),
        ([0.5], NOISE, {}, READINGS, "whole numbers"),
        (np.eye(4, 59), NOISE, {}, READINGS, r"matrix \(s, 60\)"),
        (ROWS, -1.0, {}, READINGS, "cannot be negative"),
        (ROWS, [1.0, 2.0], {}, READINGS, "each of the 4 sensors"),
        (ROWS, NOISE, {"times": [6]}, READINGS, "times holds 6"),
        (ROWS, NOISE, {"mask": np.ones((6, 4), bool)}, READINGS, "mask must be"),
        (ROWS, NOISE, {}, READINGS.T, r"shape \(4, 6\)"),
        (ROWS, NOISE, {}, READINGS.log(), "not masked"),
    ],
)
def test_bad_input_is_named(model, rows, noise, options, readings, message):
    with pytest.raises(ValueError, match=message):
        model(TEST).observe(rows, noise, **options).log_prob(readings)


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
@pytest.mark.usefixtures("few_draws")
@pytest.mark.parametrize("kind", [SubspaceGP, LatentSubspaceGP])
def test_a_parameter_is_recovered_from_a_measured_subspace(kind):
    x, bases = points(7), family(30, 2)
    surrogate = calibrate(fit(kind(x, bases(x), nugget=1e-6))).requires_grad_(False)
    measured = bases(TRUE)[0] + 1e-3 * gaussian(30, 2)

    def modal_test():
        pyro.sample("modes", surrogate(pyro.sample("x", PRIOR)[None]), obs=measured)

    start = init_to_value(values={"x": TRUE[0] + 0.05})
    chain = MCMC(NUTS(modal_test, max_tree_depth=3, init_strategy=start), 40, 30, disable_progbar=True)
    chain.run()
    mean, deviation = on_a_grid(lambda grid: surrogate(grid).log_prob(measured))
    assert abs(mean - TRUE) < 3 * deviation + 1e-3 < 0.02
    assert abs(chain.get_samples()["x"].mean() - mean) < deviation + 1e-3


def test_no_training_point_is_a_wall_with_a_false_mode_behind_it(model):
    grid = points(401)
    for truth in targets(5, seed=2):
        scores = model(grid).observe(ROWS, 1e-4).log_prob(waves(truth[None])[0, ROWS])
        assert ((scores[1:-1] > scores[:-2]) & (scores[1:-1] > scores[2:])).sum() == 1


def test_a_column_of_noises_is_one_a_sensor(model):
    noise = torch.tensor([0.01, 0.02, 0.03, 0.04])
    column, row = (model(TRUE).observe(ROWS, given).log_prob(READINGS) for given in (noise[:, None], noise))
    close(column, row)


def test_far_outside_the_box_the_readings_are_as_unsure_as_the_field(model):
    far = model([2.0, 5.0])
    assert (far.observe(ROWS, 0.0).variance > 0.5 * far.variance[:, ROWS]).all()
