import copy
import math
import pickle

import pyro
import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.priors import GammaPrior, LogNormalPrior, NormalPrior, UniformPrior
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.stats import effective_sample_size
from scipy import stats
from torch.testing import assert_close

from gps_torch import LocalSubspaceGP, SubspaceGP, WeightedSubspaceGP, bayes, calibrate, criteria
from gps_torch.distributions import LatentSubspaceProcess, SequentialSubspaceProcess
from gps_torch.grassmann import distance
from tests.distributions.cases import F64, rbf, tensor

X = torch.linspace(0, 1, 5, dtype=F64)
LENGTHSCALE = "covar_module.lengthscale"


@pytest.fixture
def bases():
    return SequentialSubspaceProcess(rbf(X, X, 0.8), 12, 1).sample()


def matern(lengthscale):
    scaled = math.sqrt(5) * (X[:, None] - X).abs() / lengthscale[..., None, None]
    return (1 + scaled + scaled**2 / 3) * torch.exp(-scaled)


def plain_kernel():
    return RBFKernel(lengthscale_prior=LogNormalPrior(-1.0, 0.5))


def two_kernels():
    return plain_kernel(), MaternKernel(lengthscale_prior=LogNormalPrior(0.0, 0.5))


# For each kernel: how to make it, its correlation written out, and the means of its log-normal priors.
KERNELS = {
    "rbf": (plain_kernel, lambda a: rbf(X, X, a), [-1.0]),
    "sum": (
        lambda: RBFKernel.__add__(*two_kernels()),
        lambda a, b: (rbf(X, X, a) + matern(b)) / 2,
        [-1.0, 0.0],
    ),
    "product": (
        lambda: RBFKernel.__mul__(*two_kernels()),
        lambda a, b: rbf(X, X, a) * matern(b),
        [-1.0, 0.0],
    ),
}


def log_posterior(name, bases, logs):
    """At log-length-scales (..., p), from the distribution and the formulas above."""
    _, correlation, means = KERNELS[name]
    likelihood = SequentialSubspaceProcess(correlation(*logs.exp().unbind(-1)), 12, 1).log_prob(bases)
    return likelihood + torch.distributions.Normal(tensor(means), 0.5).log_prob(logs).sum(-1)


def moments_by_quadrature(name, bases):
    axes = [torch.linspace(mean - 2.5, mean + 2.5, 61, dtype=F64) for mean in KERNELS[name][2]]
    logs = torch.cartesian_prod(*axes).reshape(-1, len(axes))
    weights = log_posterior(name, bases, logs).softmax(0)
    mean = weights @ logs
    return mean, (weights @ (logs - mean).square()).sqrt()


def logs_of(posterior):
    return torch.cat([values.flatten(1) for values in posterior.samples.values()], 1).log()


@pytest.mark.parametrize("name", KERNELS)
def test_the_potential_and_its_gradient_are_those_of_the_written_out_posterior(bases, name):
    pyro_model = bayes.HyperparameterModel(
        SubspaceGP(X, bases, KERNELS[name][0]()), criteria.SequentialLikelihood
    )
    start, potential, _, _ = initialize_model(pyro_model)
    free = [start[site.name].requires_grad_() for site in pyro_model.sites]
    found = -potential(start)
    expected = log_posterior(name, bases, torch.cat([value.flatten() for value in free]))
    assert_close(found, expected, atol=1e-6, rtol=0)
    assert_close(torch.autograd.grad(found, free), torch.autograd.grad(expected, free), atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["sum", "product"])
def test_nuts_matches_quadrature(bases, name):
    model = SubspaceGP(X, bases, KERNELS[name][0]())
    posterior = bayes.nuts(
        model, criteria.SequentialLikelihood, num_samples=60, warmup_steps=19, progress=False
    )
    logs, (mean, deviation) = logs_of(posterior), moments_by_quadrature(name, bases)
    error = deviation / effective_sample_size(logs[None]).sqrt()
    assert ((logs.mean(0) - mean).abs() < 4 * error).all()
    assert_close(logs.std(0), deviation, rtol=0.35, atol=0)
    assert ((logs.mean(0) - tensor(KERNELS[name][2])).abs() > 4 * error).any()
    assert all("r_hat" in posterior.diagnostics[site] for site in posterior.samples)


@pytest.mark.parametrize("name", KERNELS)
def test_svi_matches_quadrature_and_changes_nothing(bases, name):
    model = SubspaceGP(X, bases, KERNELS[name][0]())
    before = copy.deepcopy(model.state_dict())
    posterior = bayes.svi(model, criteria.SequentialLikelihood, steps=150, num_samples=1000, progress=False)
    logs, (mean, deviation) = logs_of(posterior), moments_by_quadrature(name, bases)
    assert ((logs.mean(0) - mean).abs() < 0.4 * deviation).all()
    assert_close(logs.std(0), deviation, rtol=0.35, atol=0)
    assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert all(parameter.grad is None for parameter in model.parameters())
    assert not list(pyro.get_param_store())


def test_the_default_likelihood_finds_the_length_scale_of_latent_paths():
    x = torch.linspace(0, 1, 8, dtype=F64)
    model = SubspaceGP(x, LatentSubspaceProcess(rbf(x, x, 0.25), 200, 2).sample(), plain_kernel())
    draws = bayes.svi(model, steps=80, progress=False).samples[LENGTHSCALE]
    assert draws.mean().item() == pytest.approx(0.25, rel=0.05)
    assert draws.std() < 0.02


def with_prior(prior, subject="lengthscale", **options):
    kernel = RBFKernel(**options)
    kernel.register_prior("chosen", prior, subject)
    return kernel


@pytest.mark.parametrize(
    ("kernel", "law", "limits"),
    [
        (with_prior(GammaPrior(3.0, 4.0)), stats.gamma(3, scale=0.25), (0, math.inf)),
        (with_prior(UniformPrior(0.125, 0.5)), stats.uniform(0.125, 0.375), (0.125, 0.5)),
        (with_prior(NormalPrior(0.0, 1.0)), stats.norm(), (0, math.inf)),
        (with_prior(NormalPrior(0.0, 1.0), lambda m: m.lengthscale.log()), stats.lognorm(1), (0, math.inf)),
        (with_prior(NormalPrior(0.0, 1.0, transform=torch.log)), stats.lognorm(1), (0, math.inf)),
        (
            with_prior(GammaPrior(3.0, 4.0), lengthscale_constraint=Interval(0.25, 2)),
            stats.gamma(3, scale=0.25),
            (0.25, 2),
        ),
    ],
    ids=["gamma", "uniform", "normal", "on-the-log", "transformed", "constrained"],
)
def test_priors_become_densities_of_the_value_on_its_support(bases, kernel, law, limits):
    (site,) = bayes.HyperparameterModel(SubspaceGP(X, bases, kernel)).sites
    assert site.name == LENGTHSCALE
    assert site.log_prior(tensor([[0.3]])).item() == pytest.approx(law.logpdf(0.3))
    assert limits[0] < site.start < limits[1]
    reached = torch.distributions.biject_to(site.base_measure.support)(tensor([[[-800.0]], [[800.0]]]))
    assert reached.flatten().tolist() == pytest.approx(limits)


def test_ard_scales_shared_kernels_and_the_nugget_each_get_one_site(bases):
    shared = RBFKernel(ard_num_dims=2, lengthscale_prior=GammaPrior(2.0, 2.0))
    kernel = ScaleKernel(shared, outputscale_prior=GammaPrior(2.0, 2.0)) + shared * MaternKernel()
    model = SubspaceGP(torch.stack([X, X.square()], 1), bases, kernel, learn_nugget=True)
    model.register_prior("nugget_prior", LogNormalPrior(-6.0, 1.0), "nugget")
    posterior = bayes.svi(model, criteria.SequentialLikelihood, steps=2, num_samples=3, progress=False)
    assert {name: tuple(values.shape) for name, values in posterior.samples.items()} == {
        "nugget": (3,),
        "covar_module.kernels.0.outputscale": (3,),
        "covar_module.kernels.0.base_kernel.lengthscale": (3, 1, 2),
    }
    assert posterior([[0.3, 0.2]]).radius().isfinite().all()


def test_vectorised_particles_score_each_value_on_its_own(bases):
    pyro_model = bayes.HyperparameterModel(
        SubspaceGP(X, bases, plain_kernel()), criteria.SequentialLikelihood
    )
    trace = pyro.poutine.trace(pyro.plate("particles", 3)(pyro_model)).get_trace()
    logs = trace.nodes[LENGTHSCALE]["value"].reshape(3, 1).log()
    assert_close(
        trace.log_prob_sum(), (log_posterior("rbf", bases, logs).sum() - logs.sum()), atol=1e-6, rtol=0
    )
    assert math.isfinite(Trace_ELBO(4, vectorize_particles=True).loss(pyro_model, AutoNormal(pyro_model)))


@pytest.fixture(params=[3, 40], ids=lambda n: f"n={n}")
def averaged(request):
    """A prediction averaged over three length-scales, and the three plain ones."""
    bases = LatentSubspaceProcess(rbf(X, X, 1.0), request.param, 1).sample()
    model = calibrate(SubspaceGP(X, bases, plain_kernel())).eval()
    scales, targets, parts = tensor([0.2, 0.35, 0.8]), [0.1, 0.6, 1.2], []
    for scale in scales:
        parts.append(copy.deepcopy(model))
        parts[-1].covar_module.lengthscale = scale
    posterior = bayes.HyperparameterPosterior(bayes.HyperparameterModel(model), {LENGTHSCALE: scales})
    return posterior(targets), [part(targets) for part in parts]


def test_averaged_density_and_mean_are_those_of_the_parts(averaged):
    mixture, parts = averaged
    value = mixture.sample((2, 4))
    assert value.shape == (2, 4, 3, mixture.n, 1)
    assert mixture.sample().shape == (3, mixture.n, 1)
    densities = torch.stack([part.log_prob(value) for part in parts])
    assert_close(mixture.log_prob(value), densities.exp().mean(0).log())
    average = sum(part.mean @ part.mean.mT for part in parts)
    assert distance(mixture.mean, torch.linalg.eigh(average).eigenvectors[..., -1:]).max() < 1e-8


def test_averaged_radii_hold_their_level_of_the_parts_pooled_draws(averaged):
    mixture, parts = averaged
    pooled = torch.cat([part.sample((700,)) for part in parts])
    for draws in (pooled, mixture.sample((2100,))):
        covered = (distance(draws, mixture.mean) < mixture.radius([0.5, 0.9])[:, None]).double().mean(1)
        assert_close(covered, tensor([[0.5], [0.9]]).expand(2, 3), atol=0.05, rtol=0)
    assert stats.kstest(mixture.credible_level(pooled, draws=20_000), "uniform").pvalue.min() > 1e-4
    assert stats.kstest(mixture.credible_level(parts[0].sample((700,))), "uniform").pvalue.min() < 1e-4


def test_a_posterior_is_found_under_no_grad_and_pickles_and_prints(bases):
    with torch.no_grad():
        posterior = bayes.svi(SubspaceGP(X, bases, plain_kernel()), steps=2, num_samples=3, progress=False)
    assert f"{LENGTHSCALE}: {posterior.samples[LENGTHSCALE].mean():.4g} +-" in repr(posterior)
    assert "3 components" in repr(posterior([0.3]))
    assert torch.equal(pickle.loads(pickle.dumps(posterior))([0.3]).mean, posterior([0.3]).mean)


def test_a_mixture_of_one_weighted_prediction_is_that_prediction():
    bases = LatentSubspaceProcess(rbf(X, X, 1.0), 30, 2).sample()
    part = calibrate(WeightedSubspaceGP(X, bases, [[1.0, 0.3]] * 5)).predict([0.1, 0.6])
    mixture = bayes.PosteriorMixture([part])
    assert distance(mixture.mean, part.mean).max() < 1e-10
    assert_close(mixture.radius(0.5), part.radius(0.5), rtol=0.08, atol=0)


def test_what_cannot_be_sampled_is_named(bases):
    twice = with_prior(GammaPrior(2.0, 2.0), lengthscale_prior=GammaPrior(2.0, 2.0))
    apart = with_prior(UniformPrior(3.0, 4.0), lengthscale_constraint=Interval(0.1, 2))
    for kernel, message in [(None, "no priors"), (twice, "only prior"), (apart, "outside")]:
        with pytest.raises(ValueError, match=message):
            bayes.nuts(SubspaceGP(X, bases, kernel))
    with pytest.raises(ValueError, match="lacks the sites"):
        bayes.HyperparameterPosterior(bayes.HyperparameterModel(SubspaceGP(X, bases, plain_kernel())), {})
    with pytest.raises(ValueError, match="needs a SubspaceGP"):
        bayes.svi(LocalSubspaceGP(X, bases, plain_kernel(), neighbors=3))
