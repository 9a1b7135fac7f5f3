import math

import gpytorch
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from gps_torch import SubspaceGP
from gps_torch.distributions import (
    MACG,
    LatentSubspaceProcess,
    PosteriorSubspaceProcess,
    SequentialSubspaceProcess,
    sequential,
)
from gps_torch.distributions.process import covariance_root
from gps_torch.grassmann import distance
from tests.distributions.cases import (
    F64,
    gaussian,
    macg_log_density,
    posterior_paths,
    projector,
    rbf,
    tensor,
    theorem_covariance,
)

SIGNIFICANCE = 1e-4
both_priors = pytest.mark.parametrize("family", [LatentSubspaceProcess, SequentialSubspaceProcess])


def grid(m):
    return torch.linspace(0, 1, m, dtype=F64)


def test_sequential_density_is_the_papers_product_of_predictions():
    correlation = rbf(grid(5), grid(5), 0.3)
    process = SequentialSubspaceProcess(correlation, 6, 2)
    for bases in [process.sample(), torch.linalg.qr(gaussian(5, 6, 2)).Q]:
        terms = [
            macg_log_density(theorem_covariance(correlation[: i + 1, : i + 1], bases[:i]), bases[i])
            for i in range(1, 5)
        ]
        assert_close(process.log_prob(bases), sum(terms), atol=1e-9, rtol=0)


def test_sequential_density_has_the_same_gradient_when_it_saves_memory(monkeypatch):
    def slope():
        lengthscale = tensor(0.3).requires_grad_()
        process = SequentialSubspaceProcess(rbf(grid(4), grid(4), lengthscale), 5, 2)
        return torch.autograd.grad(process.log_prob(gaussian(4, 5, 2)), lengthscale)

    expected = slope()
    monkeypatch.setattr(sequential, "DENSE_LIMIT_BYTES", 0)
    assert_close(slope(), expected)


def test_sequential_draws_have_the_theorems_last_conditional():
    correlation = rbf(grid(4), grid(4), 0.7)

    def p_value(family):
        draws = family(correlation, 8, 2).sample((600,))
        covariances = torch.stack([theorem_covariance(correlation, bases[:3]) for bases in draws])
        whitened = torch.linalg.solve(torch.linalg.cholesky(covariances), draws[:, 3])
        # Whitening an MACG draw leaves a uniform one, whose share of any fixed direction is Beta.
        top = torch.linalg.eigh(covariances).eigenvectors[..., -1:]
        direction = torch.linalg.qr(torch.linalg.solve(torch.linalg.cholesky(covariances), top)).Q
        share = (direction.mT @ projector(whitened) @ direction).flatten()
        return stats.kstest(share, stats.beta(1, 3).cdf).pvalue

    assert p_value(SequentialSubspaceProcess) > SIGNIFICANCE > p_value(LatentSubspaceProcess)


def test_latent_draws_are_spans_of_a_gaussian_process():
    correlation = rbf(grid(4), grid(4), 0.6)
    entries = stats.multivariate_normal(cov=correlation.numpy()).rvs((3000, 6, 2), random_state=0)
    reference = torch.from_numpy(entries).movedim(-1, 1)

    def p_value(process):
        steps = [distance(paths[:, 1:], paths[:, :-1]) for paths in (process.sample((3000,)), reference)]
        return stats.ks_2samp(*steps).pvalue.min()

    assert p_value(LatentSubspaceProcess(correlation, 6, 2)) > SIGNIFICANCE
    assert p_value(LatentSubspaceProcess(rbf(grid(4), grid(4), 0.7), 6, 2)) < SIGNIFICANCE


def test_latent_paths_stay_smooth_at_large_n_and_sequential_ones_do_not():
    correlation = rbf(grid(30), grid(30), 0.25)
    latent, rough = (
        f(correlation, 200, 3).sample() for f in (LatentSubspaceProcess, SequentialSubspaceProcess)
    )
    # For n >> k, each of the k angles between two points is the arc cosine of their correlation.
    expected = math.sqrt(3) * correlation[0, 1].acos().item()
    assert distance(latent[1:], latent[:-1]).median().item() == pytest.approx(expected, rel=0.1)
    assert distance(rough[1:], rough[:-1]).median() > 5 * expected


@both_priors
def test_each_point_of_a_prior_is_uniform(family):
    draws = family(rbf(grid(3), grid(3), 1.0), 5, 2).sample((3000,))
    share = draws[:, :, 0].square().sum(-1)
    assert stats.kstest(share, stats.beta(1, 3 / 2).cdf).pvalue.min() > SIGNIFICANCE
    assert stats.kstest(share, stats.beta(1, 2).cdf).pvalue.max() < SIGNIFICANCE


@both_priors
@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_singular_correlation_gives_draws_and_finite_gradients(family, dtype):
    x = torch.cat([grid(1), grid(40)]).to(dtype)
    lengthscale = torch.tensor(0.5, dtype=dtype, requires_grad=True)
    process = family(rbf(x, x, lengthscale), 6, 2)
    draws = process.rsample((4,))
    (slope,) = torch.autograd.grad(projector(draws)[..., 0, 1].sum(), lengthscale)
    assert draws.isfinite().all()
    assert slope.isfinite()
    assert distance(draws[:, 0], draws[:, 1]).median() < 100 * torch.finfo(dtype).eps ** 0.4
    if family is SequentialSubspaceProcess:
        assert process.log_prob(draws).isfinite().all()


def test_latent_gradient_on_a_fine_grid_matches_a_wide_difference():
    z, probe = gaussian(200, 4, 2), gaussian(200, 4, 4, seed=1)

    def summary(lengthscale):
        process = LatentSubspaceProcess(rbf(grid(200), grid(200), lengthscale), 4, 2)
        return (projector(process.from_standard_normal(z)) * probe).sum()

    lengthscale = tensor(0.3).requires_grad_()
    (slope,) = torch.autograd.grad(summary(lengthscale), lengthscale)
    assert slope.item() == pytest.approx((summary(0.3005) - summary(0.2995)).item() / 1e-3, rel=1e-3)


@both_priors
def test_kernels_arrays_and_covariances_all_stand_for_their_correlation(family):
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu=0.5)).double()
    correlation = kernel.base_kernel(grid(5)).to_dense().detach()
    scale = torch.logspace(-8, 8, 5, dtype=F64)
    z = gaussian(*family(correlation, 4, 2).standard_normal_shape)
    expected = family(correlation, 4, 2).from_standard_normal(z)
    for given in [kernel(grid(5)), correlation.numpy(), correlation * scale * scale[:, None]]:
        assert_close(family(given, 4, 2).from_standard_normal(z), expected)
    assert family(correlation, 4, 2).expand((3,)).correlation.shape == (3, 5, 5)


@both_priors
@pytest.mark.parametrize(
    ("matrix", "k", "message"),
    [
        (gpytorch.kernels.RBFKernel(), 1, "not a kernel"),
        (torch.eye(2).half(), 1, "float32 or float64"),
        (torch.ones(3), 1, "square"),
        (torch.ones(3, 2), 1, "square"),
        ([[1.0, 2.0], [2.0, 1.0]], 1, "semi-definite"),
        ([[1.0, 0.0], [0.5, 1.0]], 1, "symmetric"),
        ([[0.0, 1.0], [1.0, 0.0]], 1, "positive diagonal"),
        ([[1.0, math.nan], [math.nan, 1.0]], 1, "NaN"),
        (torch.eye(2), 4, "from 1 to 3"),
    ],
)
def test_bad_arguments_are_named(family, matrix, k, message):
    with pytest.raises(ValueError, match=message):
        family(matrix, 4, k)


def test_covariance_root_has_an_exact_gradient_at_repeated_eigenvalues():
    identity = torch.eye(3, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(covariance_root, identity)


def test_covariance_root_keeps_tiny_variances_beside_an_indefinite_block():
    covariance = tensor([[1, 1 + 1e-13, 0, 0], [1 + 1e-13, 1, 0, 0], [0, 0, 1e-20, 0], [0, 0, 0, 0]])
    root = covariance_root(covariance)
    assert_close(root @ root.T, covariance, atol=0, rtol=1e-12)


@pytest.fixture
def data():
    return tensor([0.0, 0.5, 1.0]), torch.linalg.qr(gaussian(6, 2) + 0.3 * gaussian(3, 6, 2, seed=1)).Q


@pytest.mark.parametrize("concentration", [1.0, 9.0])
def test_posterior_paths_have_the_theorems_marginals(data, concentration):
    train_x, bases = data
    x = tensor([0.2, 0.7, 1.4])
    points = [torch.cat([train_x, target[None]]) for target in x]
    values, vectors = torch.linalg.eigh(
        torch.stack([theorem_covariance(rbf(p, p, 0.6), bases) for p in points])
    )
    noise = posterior_paths(*data, x, 0.6).error_covariance.diagonal()[:, None]
    draws = posterior_paths(*data, x, 0.6, vectors[..., -2:], concentration).sample((4000,))

    def p_values(kappa):
        stretched = torch.cat([values[:, :-2], kappa * (values[:, -2:] - noise) + noise], -1)
        marginal = MACG(2, vectors * stretched[:, None] @ vectors.mT)
        return stats.ks_2samp(marginal.log_prob(draws), marginal.log_prob(marginal.sample((4000,)))).pvalue

    assert p_values(concentration).min() > SIGNIFICANCE > p_values(1.5 * concentration).max()


def test_posterior_paths_are_continuous_and_pass_through_the_data(data):
    lengthscale = tensor(0.6).requires_grad_()
    paths = posterior_paths(*data, grid(257), lengthscale).rsample((10,))
    assert distance(paths[:, ::128], data[1]).max() < 1e-10
    fine, coarse = distance(paths[:, 1:], paths[:, :-1]), distance(paths[:, 2:], paths[:, :-2])
    assert (coarse.median() / fine.median()).item() == pytest.approx(2, rel=0.02)
    assert torch.autograd.grad(projector(paths)[..., 0, 1].sum(), lengthscale)[0].isfinite()


def test_posterior_paths_at_the_training_points_alone_have_a_zero_gradient(data):
    lengthscale = tensor(0.6).requires_grad_()
    paths = posterior_paths(*data, data[0], lengthscale).rsample()
    assert torch.autograd.grad(projector(paths)[..., 0, 1].sum(), lengthscale)[0].abs() < 1e-9


@pytest.mark.parametrize("concentration", [1.0, 9.0])
def test_a_models_paths_are_those_of_the_definition(data, concentration):
    model, x = SubspaceGP(*data).eval(), tensor([0.2, 0.5, 0.25, 1.4])
    model.covar_module.lengthscale, model.concentration = 0.6, concentration
    expected = posterior_paths(*data, x, 0.6, model(x).mean.detach(), concentration)

    def p_value(law):
        pairs = (0, 0, 2), (1, 2, 3)
        draws = law.sample((4000,)), expected.sample((4000,))
        return stats.ks_2samp(*(distance(d[:, pairs[0]], d[:, pairs[1]]) for d in draws)).pvalue.min()

    assert p_value(model.paths(x)) > SIGNIFICANCE > p_value(model(x))


def test_a_models_paths_on_a_fine_grid_are_smooth_and_pass_through_the_data():
    train_x = grid(9)
    bases = LatentSubspaceProcess(rbf(train_x, train_x, 0.5), 6, 2).sample()
    model = SubspaceGP(train_x, bases)
    paths = model.paths(grid(513)).rsample((10,))
    assert distance(paths[:, ::64], bases).max() < 1e-9
    fine, coarse = distance(paths[:, 1:], paths[:, :-1]), distance(paths[:, 2:], paths[:, :-2])
    assert (coarse.median() / fine.median()).item() == pytest.approx(2, rel=0.02)
    (slope,) = torch.autograd.grad(projector(paths)[..., 0, 1].sum(), model.covar_module.raw_lengthscale)
    assert slope.isfinite().all()


def test_posterior_paths_check_their_arguments():
    arguments = [torch.eye(5, 4), torch.eye(4), torch.ones(3, 2), torch.eye(4)]
    with pytest.raises(ValueError, match=r"error_covariance must have shape \(3, 3\)"):
        PosteriorSubspaceProcess(*arguments, torch.eye(2))
    with pytest.raises(ValueError, match="needs mean_coordinates"):
        PosteriorSubspaceProcess(*arguments, torch.eye(3), concentration=2.0)
