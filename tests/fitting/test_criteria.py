import math

import gpytorch
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
import torch

from gps_torch import BoundWarning, SubspaceGP, criteria, fit, pod, problems
from gps_torch.distributions import LatentSubspaceProcess, SequentialSubspaceProcess
from gps_torch.grassmann import orthonormalize
from tests.support import correlations, family, gradcheck_model, make_model, points, rbf, small_model

FIVE = [
    criteria.LeaveOneOutDistance,
    criteria.LeaveOneOutDensity,
    criteria.ModifiedMarginalLikelihood,
    criteria.SequentialLikelihood,
    criteria.MarginalLikelihood,
]


def latent_data(seed, n=300, k=3, l=10, lengthscale=0.25):
    torch.manual_seed(seed)
    x = points(l)
    return x, LatentSubspaceProcess(rbf(lengthscale)(x), n, k).sample()


@pytest.mark.parametrize("criterion", FIVE)
def test_one_interface_with_priors_per_point(criterion):
    model, x, bases = small_model()
    mll = criterion(model.train())
    assert isinstance(mll, gpytorch.mlls.MarginalLogLikelihood)
    value = mll(model(*model.train_inputs), model.train_targets)
    model.concentration = 50
    torch.testing.assert_close(mll(model(x), 3 * bases.flip(-1)), value)
    prior = gpytorch.priors.GammaPrior(torch.tensor(2.0).double(), torch.tensor(5.0).double())
    model.covar_module.register_prior("lengthscale_prior", prior, "lengthscale")
    in_nats = -(-value).log() / 2 if criterion is criteria.LeaveOneOutDistance else value
    assert (mll() - in_nats).item() == pytest.approx((math.log(25 * 0.25) - 5 * 0.25) / len(x))


@pytest.mark.parametrize("criterion", FIVE)
def test_gradients(criterion):
    kernel = rbf([0.4, 0.6], ard_num_dims=2) + gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
    model = make_model("dense", kernel, learn_nugget=True)
    assert gradcheck_model(model, lambda model: criterion(model)())


@pytest.mark.parametrize("criterion", FIVE)
def test_the_choice_of_bases_changes_nothing(criterion):
    x, bases = latent_data(0, n=40, l=7)
    flipped = bases.clone()
    flipped[3, :, 0] *= -1
    turned = bases @ orthonormalize(torch.randn(7, 3, 3, dtype=torch.float64))
    values = [criterion(SubspaceGP(x, one, rbf(0.25)))().item() for one in (bases, flipped, turned)]
    assert values[1:] == pytest.approx(values[:1] * 2, rel=1e-8)


def test_the_papers_marginal_likelihood_in_dense_matrices():
    model, x, bases = small_model()
    (l, n, k), K = bases.shape, correlations(model.covar_module, x, x)
    stacked = scipy.linalg.block_diag(*bases.numpy())
    inner = stacked.T @ np.kron(np.linalg.inv(K), np.eye(n)) @ stacked
    determinants = n * np.linalg.slogdet(K)[1] + np.linalg.slogdet(inner)[1]
    expected = -(n - k) * k * l / 2 * math.log(2 * math.pi) - k / 2 * determinants
    assert criteria.ModifiedMarginalLikelihood(model)().item() == pytest.approx(expected / l, rel=1e-10)


def test_the_sequential_likelihood_is_that_distributions_density():
    model, x, bases = small_model()
    expected = SequentialSubspaceProcess(model.covar_module(x), 12, 2).log_prob(bases) / len(x)
    torch.testing.assert_close(criteria.SequentialLikelihood(model)(), expected)


@pytest.mark.parametrize("angles", [[0.2, 0.9], [0.2, 0.6, 1.9]])
def test_the_exact_marginal_likelihood_is_the_quadrature_on_the_circle(angles):
    """The Gaussian density of vectors r_i u_i, over their signed lengths, relative to the uniform 1 / pi."""
    x, lines = points(len(angles)), problems.rotating_line(angles)
    K = correlations(rbf(0.7), x, x)
    precision = np.linalg.inv(K) * (lines[..., 0] @ lines[..., 0].T).numpy()
    grid = np.linspace(-6, 6, 121)
    r = np.stack(np.meshgrid(*[grid] * len(angles)), -1)
    values = np.abs(r).prod(-1) * np.exp(-(r @ precision * r).sum(-1) / 2)
    for _ in angles:
        values = scipy.integrate.simpson(values, x=grid)
    expected = math.log(values / np.linalg.det(K) / 2 ** len(angles))
    model = SubspaceGP(x, lines, rbf(0.7))
    assert criteria.MarginalLikelihood(model, draws=400_000).score().item() == pytest.approx(
        expected, abs=5e-3
    )
    assert abs(criteria.MarginalLikelihood(model).score().item() - expected) > 5e-2


def test_the_exact_estimate_refuses_where_it_is_unreliable():
    with pytest.raises(ValueError, match="unreliable"):
        criteria.MarginalLikelihood(SubspaceGP(*latent_data(0, n=40)), draws=1000)()


@pytest.mark.parametrize(("seed", "lengthscale"), [(0, 0.25), (1, 0.25), (2, 0.15)])
def test_the_marginal_likelihood_recovers_the_length_scale(seed, lengthscale):
    model = fit(SubspaceGP(*latent_data(seed, lengthscale=lengthscale)), criteria.MarginalLikelihood)
    assert model.covar_module.lengthscale.item() == pytest.approx(lengthscale, rel=0.1)


def test_the_marginal_likelihood_of_pod_bases_is_a_smooth_curve():
    """A start that ends in local optima makes it jump by thousands of nats."""
    problem = problems.heat_blocks(400)
    x = problem.design(20)
    model, scores = SubspaceGP(x, [pod(problem.snapshots(point), 4)[0] for point in x]), []
    for lengthscale in np.geomspace(0.5, 1, 9):
        model.covar_module.lengthscale = lengthscale
        scores.append(criteria.MarginalLikelihood(model).score().item())
    assert np.abs(np.diff(scores, 3)).max() < 100


def test_the_papers_marginal_likelihood_runs_off_to_long_length_scales():
    model = SubspaceGP(*problems.rotating_line_data(), rbf(1.0))
    values = []
    for lengthscale in (0.5, 1, 2, 4, 8):
        model.covar_module.lengthscale = lengthscale
        values.append(criteria.ModifiedMarginalLikelihood(model)().item())
    assert values == sorted(values)
    with pytest.warns(BoundWarning, match="upper bound"):
        fit(model, criteria.ModifiedMarginalLikelihood, bounds=(0.5, 8))


def test_the_loocv_error_of_the_papers_example():
    model = SubspaceGP(*problems.rotating_line_data(), rbf(2.8))
    assert -criteria.LeaveOneOutDistance(model).score().item() == pytest.approx(0.27998, abs=1e-5)


@pytest.mark.parametrize("name", ["Adam", "LBFGS"])
def test_an_ordinary_optimiser_loop_finds_the_minimum_of_a_scan(name):
    x = points(8)
    model = SubspaceGP(x, family(20, 2, seed=1, speed=7.0)(x))
    best = -criteria.LeaveOneOutDistance(fit(model))().item()
    model.covar_module.lengthscale = 0.7 * model.covar_module.lengthscale.item()
    options = {"Adam": {"lr": 0.03}, "LBFGS": {"line_search_fn": "strong_wolfe"}}[name]
    optimizer = getattr(torch.optim, name)(model.train().parameters(), **options)
    mll = criteria.LeaveOneOutDistance(model)

    def closure():
        optimizer.zero_grad()
        loss = -mll(model(*model.train_inputs), model.train_targets)
        loss.backward()
        return loss

    assert closure().item() > 1.02 * best
    for _ in range(80 if name == "Adam" else 2):
        optimizer.step(closure)
    assert closure().item() == pytest.approx(best, rel=1e-3)


def test_misuse_is_named():
    model, x, bases = small_model()
    mll = criteria.LeaveOneOutDistance(model)
    with pytest.raises(ValueError, match=r"model.train\(\)"):
        mll(model(x), bases)
    with pytest.raises(ValueError, match="own training data"):
        mll(model.train()(x + 1), bases)
    with pytest.raises(ValueError, match="training subspaces"):
        mll(model(x), bases.flip(0))
    with pytest.raises(ValueError, match="at least 2"):
        criteria.LeaveOneOutDistance(SubspaceGP(x[:1], bases[:1]))()
