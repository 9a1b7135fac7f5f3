"""The model against the theorem in dense matrices, on the dense and the iterative path."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

from gps_torch import SubspaceGP, pod, problems
from gps_torch.criteria import LeaveOneOutDensity, LeaveOneOutDistance, MarginalLikelihood
from gps_torch.distributions import MACG
from gps_torch.grassmann import distance, orthonormalize
from gps_torch.models.macg.covariance import Folds, PredictiveCovariance
from gps_torch.solver import krylov, power
from gps_torch.solver.leading import worth_iterating
from tests.support import (
    family,
    gap,
    gradcheck_model,
    log_density,
    points,
    projector,
    rbf,
    small_model,
    targets,
    theorem,
    top,
)

# n, k, l, d, length-scale
SIZES = {
    "dense": (12, 2, 5, 1, 0.25),
    "dense, kl > n": (5, 2, 7, 2, 0.4),
    "lines in the plane": (2, 1, 5, 1, 0.3),
    "iterative": (70, 3, 18, 3, 0.4),
    "iterative, kl > n": (9, 3, 20, 2, 0.2),
    "iterative, lines": (60, 1, 50, 3, 0.25),
    "iterative, large": (300, 8, 36, 3, 0.35),
}


def with_lengthscale(kernel, value):
    kernel.double().lengthscale = torch.tensor(value, dtype=torch.float64)
    return kernel


KERNELS = {
    "ard": lambda: rbf([[0.3, 0.7]], ard_num_dims=2),
    "matern 1/2": lambda: kernels.MaternKernel(0.5),
    "matern 5/2": lambda: kernels.MaternKernel(2.5),
    "periodic": lambda: kernels.PeriodicKernel(),
    "scaled": lambda: kernels.ScaleKernel(rbf(0.4)),
    "sum": lambda: kernels.ScaleKernel(rbf(0.3)) + kernels.MaternKernel(1.5),
    "product": lambda: rbf(0.3, active_dims=[0]) * kernels.MaternKernel(1.5, active_dims=[1]),
    "one active": lambda: rbf(0.15, active_dims=[1]),
    "not stationary": lambda: kernels.LinearKernel() + rbf(0.3),
}


def assert_matches_theorem(model, x, bases, test_x, nugget=0.0):
    posterior = model(test_x)
    values = posterior.sample()
    log_prob, (_, variances) = posterior.log_prob(values), posterior.principal_components(model.k + 1)
    for i, target in enumerate(test_x):
        sigma, noise = theorem(model.covar_module, x, bases, target, nugget)
        assert gap(posterior.mean[i], top(sigma, model.k)) < 1e-8
        assert log_prob[i].item() == pytest.approx(log_density(sigma, values[i]), rel=1e-8, abs=1e-8)
        assert posterior.noise[i].item() == pytest.approx(noise, abs=1e-11)
        spectrum = np.linalg.eigvalsh(sigma)[::-1] - noise
        np.testing.assert_allclose(variances[i].detach(), spectrum[: model.k + 1], atol=1e-9)
        np.testing.assert_allclose(
            posterior.principal_components(model.k)[1][i].detach(), spectrum[: model.k], 1e-8
        )
        np.testing.assert_allclose(posterior.covariance_matrix[i].detach(), sigma, atol=1e-9)


@pytest.fixture
def no_dense_solver(monkeypatch):
    def refuse(*args):
        raise AssertionError("the dense solver was used")

    monkeypatch.setattr(PredictiveCovariance, "dense_top", refuse)


@pytest.mark.parametrize("name", SIZES)
def test_posterior_is_the_theorem(name):
    model, x, bases = small_model(*SIZES[name])
    assert worth_iterating(model.k, len(x)) == name.startswith("iterative")
    assert isinstance(model(x[:1]), MACG)
    assert_matches_theorem(model, x, bases, targets(3, x.shape[1]))


@pytest.mark.parametrize("name", KERNELS)
def test_any_kernel(name):
    x = points(7, 2)
    bases, kernel = family(10, 2, 2)(x), KERNELS[name]()
    model = SubspaceGP(x, bases, kernel).eval()
    assert model.covar_module is kernel
    assert_matches_theorem(model, x, bases, targets(2, 2))


def test_nugget():
    model, x, bases = small_model(nugget=0.01)
    assert_matches_theorem(model, x, bases, torch.cat([targets(2), x[2:3]]), nugget=0.01)


@pytest.mark.parametrize("name", SIZES)
def test_leave_one_out_is_the_theorem_without_each_point(name):
    model, x, bases = small_model(*SIZES[name])
    errors, folds = LeaveOneOutDistance(model).errors(), model.leave_one_out()
    densities = folds.log_density()
    for i in (0, 1, len(x) - 1):
        others = torch.arange(len(x)) != i
        sigma, _ = theorem(model.covar_module, x[others], bases[others], x[i])
        assert errors[i].item() == pytest.approx(distance(top(sigma, model.k), bases[i]).item(), abs=1e-8)
        assert densities[i].item() == pytest.approx(log_density(sigma, bases[i]), rel=1e-8, abs=1e-8)
    if len(x) < 30:
        torch.testing.assert_close(Folds.log_density(folds), densities, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", [name for name in SIZES if name.startswith("iterative")])
def test_the_iterative_solver_converges_by_itself(name, no_dense_solver):
    model, x, bases = small_model(*SIZES[name])
    assert gap(model(torch.cat([targets(20, x.shape[1]), x[:2]])).mean[-2:], bases[:2]) < 1e-10
    assert LeaveOneOutDistance(model).errors().isfinite().all()


@pytest.mark.parametrize("name", ["dense", "dense, kl > n", "iterative", "iterative, kl > n"])
def test_gradients(name):
    model, x, bases = small_model(*SIZES[name])
    model.concentration = 3.0
    probe = torch.randn(2, model.n, model.k, dtype=torch.float64)
    z = torch.randn(2, *model(x[:1]).standard_normal_shape, dtype=torch.float64)

    def outputs(model, test_x):
        posterior = model(test_x)
        return (
            (projector(posterior.mean) @ probe)[:, :2],
            (posterior.mean * probe).sum(),
            posterior.principal_components(model.k)[1],
            posterior.noise,
            posterior.log_prob(bases[0]),
            (posterior.from_standard_normal(z) * probe).sum(),
        )

    assert gradcheck_model(model, outputs, [targets(2, x.shape[1])])
    assert gradcheck_model(model, lambda m: (LeaveOneOutDistance(m)(), LeaveOneOutDensity(m)()))


def test_gradient_of_a_large_problem_matches_the_dense_path(monkeypatch):
    model, _, _ = small_model(*SIZES["iterative, large"])
    test_x, probe = targets(3, 3).requires_grad_(), torch.randn(3, 300, 8, dtype=torch.float64)

    def slopes():
        parameter = model.covar_module.raw_lengthscale
        value = (projector(model(test_x).mean) @ probe * probe.roll(1, 1)).sum()
        return (
            *torch.autograd.grad(value, [parameter, test_x]),
            *torch.autograd.grad(LeaveOneOutDistance(model)(), parameter),
        )

    iterative = slopes()
    monkeypatch.setattr("gps_torch.models.macg.exact_covariance.worth_iterating", lambda k, l: False)
    torch.testing.assert_close(iterative, slopes(), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("l", [4, 30], ids=["dense", "iterative"])
def test_gradients_with_repeated_eigenvalues_away_from_the_cut(l):
    """Two copies of a family of lines, in orthogonal spaces: every eigenvalue is double."""
    x = points(l, 2)
    lines = family(35, 1, 2)(x)
    bases = torch.stack([torch.block_diag(line, line) for line in lines])
    model = SubspaceGP(x, bases, rbf(0.2)).eval()
    variances = model(targets(1, 2)).principal_components(4)[1][0]
    torch.testing.assert_close(variances[::2], variances[1::2])
    assert gradcheck_model(model, lambda m, t: projector(m(t).mean)[:, :3, :3], [targets(2, 2)])
    assert gradcheck_model(model, lambda m: LeaveOneOutDistance(m)())


def test_unconverged_targets_go_to_the_dense_solvers(monkeypatch):
    monkeypatch.setattr(krylov, "MOST_STEPS", 0)
    model, x, bases = small_model(*SIZES["iterative"])
    assert_matches_theorem(model, x, bases, targets(2, 3))
    assert gradcheck_model(model, lambda m, t: projector(m(t).mean)[:, 0, :3], [targets(2, 3)])


def test_what_subspace_iteration_leaves_goes_to_lanczos(monkeypatch, no_dense_solver):
    monkeypatch.setattr(power, "ROUGH_STEPS", 0)
    monkeypatch.setattr(power, "MOST_STEPS", 1)
    model, x, bases = small_model(*SIZES["iterative, large"])
    wanted = torch.stack([top(theorem(model.covar_module, x, bases, t)[0], 8) for t in targets(2, 3)])
    assert gap(model(targets(2, 3)).mean, wanted) < 1e-8


def test_lanczos_in_float32_on_a_still_larger_problem():
    posterior = small_model(120, 8, 104, 3, 0.2)[0](targets(5, 3))
    assert gap(posterior.mean, posterior.principal_components(9)[0][..., :8]) < 1e-7


def test_gradients_where_the_last_eigenvalue_is_lost_in_float32(monkeypatch):
    problem, x = problems.heat_blocks(196), targets(59, 3, seed=2)
    model = SubspaceGP(x, [pod(problem.snapshots(p), 6)[0] for p in problem.from_unit(x)], rbf(1.0)).eval()
    test_x, probe = targets(100, 3).requires_grad_(), torch.randn(196, 6, dtype=torch.float64)

    def slopes():
        return torch.autograd.grad((model(test_x).mean.mT @ probe).square().sum(), test_x)[0]

    iterative = slopes()
    monkeypatch.setattr("gps_torch.models.macg.exact_covariance.worth_iterating", lambda k, l: False)
    assert ((iterative - slopes()).norm(dim=-1) / iterative.norm(dim=-1)).max() < 1e-5


def test_an_unconverged_adjoint_goes_to_the_dense_solver(monkeypatch):
    def fail(*args):
        solution, converged = krylov.shifted_solve(*args)
        return solution * torch.nan, converged & False

    monkeypatch.setattr("gps_torch.solver.leading.shifted_solve", fail)
    model, _, _ = small_model(*SIZES["iterative"])
    assert gradcheck_model(model, lambda m: LeaveOneOutDistance(m)())


def test_compact_kernel_with_two_clusters_finds_the_right_subspace():
    """Each cluster is invisible from the other, so a start inside one has no residual at all."""
    x = torch.cat([0.1 * points(15), 0.9 + 0.1 * points(15)])
    left, right = family(40, 3, seed=1, speed=0.1)(x[:15]), family(40, 3, seed=2, speed=30)(x[15:])
    bases = torch.cat(
        [torch.nn.functional.pad(left, (0, 0, 0, 40)), torch.nn.functional.pad(right, (0, 0, 40, 0))]
    )
    kernel = with_lengthscale(kernels.PiecewisePolynomialKernel(q=1), 0.2)
    test_x = torch.tensor([[0.052], [0.953]], dtype=torch.float64)
    mean = SubspaceGP(x, bases, kernel).eval()(test_x).mean
    for i, own in enumerate([slice(0, 15), slice(15, 30)]):
        assert gap(mean[i], top(theorem(kernel, x[own], bases[own], test_x[i])[0], 3)) < 1e-8


@pytest.mark.parametrize("l", [6, 30], ids=["dense", "iterative"])
def test_targets_on_training_points_and_far_outside(l):
    model, x, bases = small_model(l=l, lengthscale=0.43)  # At l = 30 this needs the jitter.
    on = model(x)
    assert gap(on.mean, bases) < 1e-9
    assert gap(on.sample(), bases) < 1e-6
    assert on.radius(0.9).max() < 1e-6
    assert on.log_prob(bases).isfinite().all()
    far = model([-1e6, 15.0, 1e100])
    assert far.mean.isfinite().all()
    assert gap(far.mean[0], bases[0]) < 1e-9
    torch.testing.assert_close(far.noise, torch.ones(3, dtype=torch.float64))
    torch.testing.assert_close(far.log_prob(bases[0]), torch.zeros(3, dtype=torch.float64))


def test_the_slope_at_a_training_point_is_kept():
    model, x, _ = small_model()
    assert gradcheck_model(model, lambda m, t: projector(m(t).mean), [x[2:3]])


def test_one_training_point():
    model, _, bases = small_model(l=1)
    assert gap(model([0.3]).mean, bases) < 1e-12
    with pytest.raises(ValueError, match="at least 2 distinct"):
        LeaveOneOutDistance(model)()


def test_samples_follow_the_covariance():
    model, _, _ = small_model(n=5, lengthscale=0.1)
    model.concentration = 4.0
    with torch.no_grad():
        posterior = model([0.33])
        dense = MACG(2, covariance_matrix=posterior.covariance_matrix)
        expected = projector(dense.sample((20_000,))).mean(0)
        assert (projector(posterior.sample((20_000,))).mean(0) - expected).abs().max() < 0.01
        inside = model.lift(posterior.rsample_coordinates((20_000,)))
        assert (projector(inside).mean(0) - expected).abs().max() < 0.01
        model.concentration = 1.0
        assert (projector(model([0.33]).sample((20_000,))).mean(0) - expected).abs().max() > 0.03


@given(seed=st.integers(0, 1000), l=st.sampled_from([6, 26]))
def test_invariances(seed, l):
    torch.manual_seed(seed)
    x = points(l, 2)
    bases, test_x = family(30, 2, 2, seed)(x), targets(2, 2, seed)
    mean = SubspaceGP(x, bases, rbf(0.2)).eval()(test_x).mean
    rotation, order = orthonormalize(torch.randn(30, 30, dtype=torch.float64)), torch.randperm(l)
    changed = (rotation @ bases @ torch.randn(l, 2, 2, dtype=torch.float64))[order]
    assert gap(SubspaceGP(x[order], changed, rbf(0.2)).eval()(test_x).mean, rotation @ mean) < 1e-9


def test_chunks_and_recomputation_change_nothing(monkeypatch):
    model, _, bases = small_model(*SIZES["iterative"])
    test_x = targets(5, 3)

    def results():
        posterior = model(test_x).expand((2, 5))
        values = [
            posterior.mean,
            posterior.log_prob(bases[:2, None]),
            posterior.variances(),
            LeaveOneOutDensity(model)(),
        ]
        total = sum(value.sum() for value in values) + LeaveOneOutDistance(model)()
        return values, torch.autograd.grad(total, model.covar_module.raw_lengthscale)

    whole = results()
    monkeypatch.setattr("gps_torch.linalg.dense.WORK_BYTES", 1)
    monkeypatch.setattr("gps_torch.linalg.dense.DENSE_LIMIT_BYTES", 1)
    torch.testing.assert_close(results(), whole, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("size", [(50, 3, 30, 1, 0.1), (170, 4, 45, 1, 0.07)], ids=["dense", "one by one"])
def test_leave_one_out_keeps_its_digits_when_the_correlations_are_nearly_singular(size):
    model, x, bases = small_model(*size)
    errors = LeaveOneOutDistance(model).errors()
    for i in (3, 15):
        others = torch.arange(len(x)) != i
        refitted = SubspaceGP(x[others], bases[others], model.covar_module).eval()
        assert errors[i].item() == pytest.approx(gap(refitted(x[i]).mean, bases[i]), rel=0.2, abs=1e-11)
        assert errors[i] < 1e-7


def test_folds_solved_one_by_one_agree_with_the_shared_solver(monkeypatch):
    model, _, _ = small_model(170, 6, 28, 3, 0.35)

    def error_and_slope():
        error = LeaveOneOutDistance(model)()
        return error, torch.autograd.grad(error, model.covar_module.raw_lengthscale)

    shared = error_and_slope()
    monkeypatch.setattr("gps_torch.models.macg.exact_covariance.COARSEST", 0.0)
    torch.testing.assert_close(error_and_slope(), shared, rtol=1e-8, atol=0)


@pytest.mark.parametrize(("l", "k"), [(40, 2), (24, 3), (33, 8)])
@pytest.mark.parametrize("smoothness", [None, 2.5])
def test_one_shared_mode_beside_noisy_ones(l, k, smoothness):
    # The spectrum then spans up to twelve orders, and the Lanczos space gives false Ritz values.
    x, bases = points(l), torch.randn(l, 100, k, dtype=torch.float64)
    bases[:, :, 0] = bases[0, :, 0]
    model = SubspaceGP(x, bases, smoothness and kernels.MaternKernel(smoothness)).eval()
    test_x = torch.cat([targets(25), x + 1e-3, x + 1e-4])
    wanted = model(test_x).principal_components(k + 1)[0][..., :k]
    for size in (len(test_x), 4):
        assert gap(torch.cat([model(part).mean for part in test_x.split(size)]), wanted) < 1e-6


@pytest.mark.parametrize("l", [6, 30], ids=["dense", "iterative"])
def test_second_derivatives_are_refused_where_they_would_be_wrong(l):
    model = small_model(n=70, l=l, lengthscale=1.5 / l)[0]
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.functional.hessian(lambda x: model(x).mean[0, 0].square().sum(), targets(1))
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(MarginalLikelihood(model)(), list(model.parameters()), create_graph=True)
