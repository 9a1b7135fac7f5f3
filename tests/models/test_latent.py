"""The latent model, beside its definition written out, and through every tool."""

import copy
import math

import dask.array as da
import numpy as np
import pyro
import pytest
import torch
from scipy import optimize, stats
from torch.testing import assert_close

from gps_torch import (
    LatentSubspaceGP,
    SubspaceGP,
    bayes,
    calibrate,
    compare_criteria,
    criteria,
    fit,
    plots,
    pod,
    problems,
    rom,
    select_next,
)
from gps_torch.distributions import MACG, SubspaceReparam
from gps_torch.grassmann import distance, orthonormalize
from tests.distributions.cases import F64, gaussian
from tests.support import correlations, family, gap, gradcheck_model, points, projector, rbf, targets

TRUTH = family(12, 2, 2)
UNIT, TEST = points(16, 2), targets(40, 2)


def units(unit):
    """A conductivity over four decades, and a temperature."""
    return torch.stack([10 ** (4 * unit[:, 0] - 2), 300 + 50 * unit[:, 1]], -1)


@pytest.fixture(scope="module")
def model():
    return calibrate(fit(LatentSubspaceGP(units(UNIT), TRUTH(UNIT))))


def small(n=5, k=2, l=5, lengthscale=0.3, **options):
    x = points(l)
    return LatentSubspaceGP(x, family(n, k)(x), rbf(lengthscale), **{"nugget": 0, **options}).eval()


def test_the_mean_and_the_likelihood_are_those_of_the_definition():
    model, x = small(), targets(4)
    (train,), bases = model.train_inputs, model.train_targets.numpy()
    K = correlations(model.covar_module, train, train)

    def loss(flat):
        A = flat.reshape(5, 2, 2)
        return (
            np.einsum("ij,inc,jnc", np.linalg.inv(K), bases @ A, bases @ A) / 2
            - np.linalg.slogdet(A)[1].sum()
        )

    found = optimize.minimize(loss, (bases.mT @ bases[2]).ravel(), tol=1e-10)
    weights = np.linalg.solve(K, correlations(model.covar_module, train, x))
    assert gap(model(x).mean, np.einsum("im,inc->mnc", weights, bases @ found.x.reshape(5, 2, 2))) < 1e-5
    row = 5 - found.fun - np.linalg.slogdet(K)[1]
    assert criteria.MarginalLikelihood(model).score().item() == pytest.approx(3 * row, abs=1e-6)


def test_a_fold_is_the_model_without_that_point():
    model = small(l=6)
    (x,), bases, others = model.train_inputs, model.train_targets, ~torch.eye(6, dtype=torch.bool)
    means = [LatentSubspaceGP(x[o], bases[o], rbf(0.3), nugget=0).predict(x[~o]).mean[0] for o in others]
    assert_close(
        criteria.LeaveOneOutDistance(model).errors(), distance(torch.stack(means), bases), atol=1e-7, rtol=0
    )


def test_the_distribution_depends_on_the_subspaces_alone():
    model, x = small(), targets(3)
    order, turn = torch.tensor([3, 0, 4, 1, 2]), orthonormalize(gaussian(5, 5))
    bases = turn @ model.train_targets[order] @ gaussian(5, 2, 2, seed=1)
    one, other = (
        model(x),
        LatentSubspaceGP(model.train_inputs[0][order], bases, rbf(0.3), nugget=0).predict(x),
    )
    draws = one.sample((2,))
    assert_close(other.log_prob(turn @ draws), one.log_prob(draws), atol=1e-5, rtol=0)


@pytest.fixture(scope="module")
def calibrated():
    return calibrate(small(l=4, nugget=1e-2, learn_nugget=True))


def seeded(draw):
    torch.manual_seed(0)
    return projector(draw())


@pytest.mark.parametrize(
    "function",
    [
        lambda model, x: model(x).mean,
        lambda model, x: model(x).log_prob(gaussian(5, 2)),
        lambda model, x: seeded(model.paths(x).rsample),
        lambda model, x: model(x.requires_grad_()).radius(draws=64),
        lambda model, x: criteria.LeaveOneOutDistance(model)() + 0 * x.sum(),
        lambda model, x: criteria.LeaveOneOutDensity(model)() + 0 * x.sum(),
        lambda model, x: criteria.MarginalLikelihood(model)() + 0 * x.sum(),
    ],
)
def test_gradients_follow_the_coefficients_too(function, calibrated):
    model = copy.deepcopy(calibrated)
    assert gradcheck_model(model, function, [targets(2)], eps=1e-4, atol=1e-4, fast_mode=True)


def test_derivatives_in_the_test_point_agree_in_every_mode(model):
    x, value = units(TEST[:1]), TRUTH(TEST[:1])

    def score(x):
        return model(x).log_prob(value).sum() + model(x).radius(draws=64).sum()

    wanted = torch.autograd.functional.jacobian(score, x)
    assert_close(torch.func.jacrev(score)(x), wanted, rtol=1e-4, atol=0)
    assert_close(torch.func.jacfwd(score)(x), wanted, rtol=1e-4, atol=0)


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
def test_in_raw_units_it_beats_the_papers_model_and_its_balls_cover(model):
    paper, posterior = fit(SubspaceGP(units(UNIT), TRUTH(UNIT))), model(units(TEST))
    errors, radii = distance(posterior.mean, TRUTH(TEST)), posterior.radius()
    assert errors.mean() < distance(paper(units(TEST)).mean, TRUTH(TEST)).mean() / 5
    assert (errors < radii).double().mean() >= 0.85
    assert radii.median() < 10 * errors.median()
    assert abs(model.covar_module.power[0, 0]) < 0.15


def test_it_is_sure_on_the_data_and_not_far_from_it(model):
    at_data, far = model(units(UNIT)), model([[1e6, 320.0], [1.0, -1e4], [1e300, -1e300]])
    assert gap(at_data.mean, TRUTH(UNIT)) < 1e-12
    assert at_data.radius().max() < 1e-12
    assert at_data.log_prob(TRUTH(UNIT.flip(0))).isfinite().all()
    uniform = MACG(2, covariance_matrix=torch.eye(12, dtype=F64)).radius()
    assert_close(far.radius(), uniform.expand(3), rtol=0.06, atol=0)
    assert far.log_prob(far.sample()).isfinite().all()


def test_the_density_peaks_at_the_true_parameter():
    x, grid, truth = points(7), torch.linspace(0.005, 0.995, 100, dtype=F64), family(300, 2)
    posterior = calibrate(fit(LatentSubspaceGP(x, truth(x))))(grid)
    observed = truth(grid[[24, 60]]) + 1e-5 * gaussian(2, 300, 2)
    assert posterior.log_prob(observed.unsqueeze(1)).argmax(-1).tolist() == [24, 60]


def test_the_density_is_normalised_beyond_the_global_basis():
    model = LatentSubspaceGP([0.0, 1.0], [[[1.0], [0.2], [0.0]], [[0.3], [1.0], [0.0]]], rbf(1.0)).eval()
    # The lines through (1, t cos a, t sin a), in a frame that starts with the mean.
    t, a = torch.cartesian_prod(
        torch.arange(-15, 35, 0.25, dtype=F64).exp(), torch.arange(30, dtype=F64) * math.pi / 30
    ).T
    lines = torch.stack([torch.ones_like(t), t * a.cos(), t * a.sin()], -1).unsqueeze(-1)
    for x in (0.5, 2.0, 50.0):
        posterior = model([x])
        density = posterior.log_prob(torch.linalg.svd(posterior.mean[0]).U @ lines).exp()
        assert (density @ (t**2 / (1 + t**2) ** 1.5)).item() * 0.25 / 30 == pytest.approx(1, abs=1e-5)


def test_paths_are_smooth_pass_through_the_data_and_have_the_posterior_as_marginals():
    angles, lines = problems.rotating_line_data()
    model = calibrate(fit(LatentSubspaceGP(angles, lines))).requires_grad_(False)
    paths = model.paths(torch.cat([angles, torch.linspace(0, 2 * math.pi, 300, dtype=F64)])).sample((400,))
    assert gap(paths[:, :7], lines) < 1e-12
    assert (distance(paths[:, 8:], paths[:, 7:-1]).amax(-1) > 0.5).double().mean() < 0.01
    levels = model([0.0]).credible_level(paths[:, 7:8]).flatten()
    assert stats.kstest(levels, "uniform").pvalue > 1e-3
    assert stats.kstest(levels**1.5, "uniform").pvalue < 1e-3


def test_a_path_is_a_latent_site_of_a_pyro_model():
    model = small()
    site = pyro.poutine.reparam(
        lambda: pyro.sample("path", model.paths([0.1, 0.6])), {"path": SubspaceReparam()}
    )
    trace = pyro.poutine.trace(site).get_trace()
    (trace.log_prob_sum() + trace.nodes["path"]["value"][0, 0].square().sum()).backward()
    assert model.covar_module.raw_lengthscale.grad.abs() > 0


def test_only_noisy_data_gets_a_nugget(model):
    x, truth = points(20), family(10, 1)
    noisy = fit(LatentSubspaceGP(x, truth(x) + 0.03 * gaussian(20, 10, 1)))
    assert model.nugget < 2e-12
    assert distance(noisy(x).mean, truth(x)).mean() < 0.7 * distance(noisy.train_targets, truth(x)).mean()


@pytest.mark.parametrize(
    ("x", "n", "k"),
    [
        ([[0.0], [1.0]], 4, 1),
        ([[0.0], [0.4], [1.0]], 3, 2),
        ([[0, 5], [0.3, 5], [0.3, 5], [0.6, 5], [1, 5]], 6, 2),
    ],
)
@pytest.mark.parametrize("speed", [0.0, 2.0])
def test_degenerate_data_gives_finite_answers(x, n, k, speed):
    x = torch.tensor(x, dtype=F64)
    bases = family(n, k, speed=speed)(x[:, 0])
    posterior = calibrate(fit(LatentSubspaceGP(x, bases)))(torch.cat([x, x + 0.2, x - 1e9]))
    assert gap(posterior.mean[: len(x)], bases) < 1e-7
    for result in (posterior.radius(), posterior.variance, posterior.log_prob(posterior.sample())):
        assert result.isfinite().all()


def test_its_marginal_likelihood_takes_no_draws():
    with pytest.raises(ValueError, match="draws="):
        criteria.MarginalLikelihood(small(), draws=100)()


def test_dask_bases_give_the_same_distribution():
    model, x = small(n=40), targets(2)
    lazy = da.from_array(model.train_targets.numpy(), chunks=(1, 10, 2))
    posterior = LatentSubspaceGP(model.train_inputs[0], lazy, rbf(0.3), nugget=0).predict(x)
    assert gap(np.asarray(posterior.mean), model(x).mean) < 1e-7
    assert_close(posterior.radius(), model(x).radius(), rtol=0.05, atol=0)
    with pytest.raises(ValueError, match="A full sample"):
        posterior.sample()


def test_a_chosen_point_is_learned(model):
    pick = TEST[select_next(model, units(TEST), 2)]
    grown = model.get_fantasy_model(units(pick), TRUTH(pick))
    assert (model(units(pick)).radius() > model(units(TEST)).radius().median()).all()
    assert gap(grown(units(pick)).mean, TRUTH(pick)) < 1e-9
    assert grown(units(TEST)).radius().mean() < model(units(TEST)).radius().mean()


def test_batches_of_test_points_and_draws_in_coordinates(model):
    flat, batched = model(units(TEST[:6])), model(units(TEST[:6]).view(2, 3, 2))
    assert_close(batched.radius([0.5, 0.9]).flatten(1), flat.radius([0.5, 0.9]))
    assert_close(batched.log_prob(TRUTH(TEST[:1])).flatten(), flat.log_prob(TRUTH(TEST[:1])))
    inside = distance(flat.mean_coordinates, flat.rsample_coordinates((2000,))) < flat.radius(0.5)
    assert (inside.double().mean(0) - 0.5).abs().max() < 0.05


@pytest.mark.parametrize("criterion", [criteria.MarginalLikelihood, criteria.LeaveOneOutDistance])
def test_a_plain_loop_trains_it(criterion):
    model = LatentSubspaceGP(10 ** (3 * points(7)), family(6, 1)(points(7)))
    mll, optimizer = criterion(model), torch.optim.Adam(model.parameters(), lr=0.05)
    before = criteria.LeaveOneOutDistance(model).errors().mean()
    for _ in range(15):
        optimizer.zero_grad()
        (-mll(model(*model.train_inputs), model.train_targets)).backward()
        optimizer.step()
    assert criteria.LeaveOneOutDistance(model).errors().mean() < before / 2


def test_bayes_takes_the_default_kernel():
    x, truth = points(6), family(8, 1)
    model = calibrate(fit(LatentSubspaceGP(x, truth(x))))
    found = bayes.svi(model, steps=20, num_samples=4, progress=False)
    assert {name.rpartition(".")[2] for name in found.samples} == set(model.covar_module.search_bounds)
    mixture = found(targets(3))
    assert (distance(mixture.mean, truth(targets(3))) < mixture.radius(0.99)).all()
    assert mixture.radius().max() < 0.2


def test_the_comparison_the_plots_and_reduced_models_take_it():
    problem = problems.reaction_diffusion(n=40)
    x, test_x = problem.design(6), problem.random_points(2)
    model = LatentSubspaceGP(x, [pod(problem.snapshots(p), 3)[0] for p in x]).eval()
    assert len(compare_criteria(model, [0.3, 0.6]).scores) == 5
    assert len(plots.plot_spectrum(model(test_x)).lines) >= 2
    reduced = rom.ParametricROM(problem.system, model)(test_x)
    assert_close(reduced.A, rom.project(problem.system, test_x, model(test_x).mean).A)


def test_exact_repeats_change_nothing(model):
    again = torch.cat([UNIT, UNIT[:3]])
    repeated = calibrate(fit(LatentSubspaceGP(units(again), TRUTH(again))))
    assert_close(repeated(units(TEST)).radius(), model(units(TEST)).radius(), rtol=0.1, atol=0)


def test_replicates_that_differ_are_noise():
    x, truth = points(8).repeat(2, 1), family(10, 1)
    measured, new = truth(x) + 0.01 * gaussian(2, 16, 10, 1)
    posterior = calibrate(fit(LatentSubspaceGP(x, measured)))(x)
    assert (distance(posterior.mean, new) <= posterior.radius(0.9)).double().mean() >= 0.8


def test_the_least_nugget_leaves_paths_smooth(model):
    near = units(TEST[:1] + 1e-9 * points(2))
    draws = model.paths(near).sample((50,))
    assert distance(draws[:, 0], draws[:, 1]).median() < 1e-6


@pytest.mark.filterwarnings("ignore::gps_torch.BoundWarning")
def test_a_jump_does_not_ring_beside_it():
    def bases(x):
        """Two modes that swap at 0.55."""
        modes = family(10, 2, speed=1.0)(x)
        return torch.where(x[..., None] < 0.55, modes[..., :1], modes[..., 1:] + 0.3 * modes[..., :1])

    x, test = points(16), torch.cat([0.5 * targets(20), 1 - 0.35 * targets(20)])
    latent, paper = (fit(kind(x, bases(x)))(test).mean for kind in (LatentSubspaceGP, SubspaceGP))
    assert distance(latent, bases(test)).mean() < 1.25 * distance(paper, bases(test)).mean()


def test_the_folds_that_are_chosen_do_not_depend_on_the_order():
    x = targets(20, 2)
    chosen = [y[LatentSubspaceGP(y, TRUTH(y)).spread_out(5)] for y in (x, x.flip(0))]
    assert torch.equal(*chosen)
