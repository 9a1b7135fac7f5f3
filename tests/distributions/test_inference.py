"""Pyro's algorithms on these distributions, each against an answer found another way."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from pyro.ops.stats import effective_sample_size
from scipy import stats
from torch.distributions import biject_to, transform_to
from torch.testing import assert_close

from benchmarks.reparam import bayesian_pca, run_chain
from gps_torch.distributions import MACG, GrassmannUniform, LatentSubspaceProcess, SubspaceReparam
from gps_torch.distributions.support import GaussianLift
from gps_torch.grassmann import distance
from tests.distributions.cases import (
    CASES,
    F64,
    gaussian,
    macg_log_density,
    name_of,
    posterior_paths,
    projector,
    quadrature,
    rbf,
    tensor,
)

SIGNAL = 4.0


def spiked_model(prior, vectors):
    """Vectors (count, ..., n) of covariance I + SIGNAL X X', as a user would write it."""

    def model():
        basis = pyro.sample("basis", prior)
        zero = vectors.new_zeros(prior.n)
        law = dist.LowRankMultivariateNormal(zero, SIGNAL**0.5 * basis, zero + 1)
        with pyro.plate("data", len(vectors)):
            pyro.sample("vectors", law.to_event(vectors.dim() - 2), obs=vectors)

    return model


def quick_model(prior, vectors):
    """The same posterior with the likelihood written out, which halves the cost of NUTS."""

    def model():
        basis = pyro.sample("basis", prior)
        pyro.factor("vectors", SIGNAL / (1 + SIGNAL) / 2 * (vectors.movedim(0, -2) @ basis).square().sum())

    return model


def spiked_vectors(bases, count):
    scores = gaussian(count, *bases.shape[:-2], bases.shape[-1], 1, seed=1)
    return SIGNAL**0.5 * (bases @ scores)[..., 0] + gaussian(count, *bases.shape[:-1], seed=2)


def weighted_posterior(bases, prior_weights, vectors):
    """The posterior mean projector and the log-evidence, from weighted points of the prior."""
    projectors = projector(bases)
    scatter = torch.einsum("c...i,c...j->...ij", vectors, vectors)
    captured = (projectors * scatter).flatten(1).sum(-1)
    constant = vectors.square().sum() + vectors.numel() * math.log(2 * math.pi)
    constant += vectors[..., 0].numel() * bases.shape[-1] * math.log(1 + SIGNAL)
    terms = prior_weights.log() + (SIGNAL / (1 + SIGNAL) * captured - constant) / 2
    return torch.tensordot(terms.softmax(0), projectors, 1), terms.logsumexp(0).item()


def reparameterised(model):
    return poutine.reparam(model, {"basis": SubspaceReparam()})


def nuts_projectors(model, samples=100, depth=3):
    """A short chain. Each test shows that it is long enough to reject a wrong posterior."""
    kernel = NUTS(model, step_size=0.3, adapt_mass_matrix=False, target_accept_prob=0.7, max_tree_depth=depth)
    mcmc = MCMC(kernel, samples, warmup_steps=30, disable_progbar=True)
    mcmc.run()
    return projector(Predictive(model, mcmc.get_samples(), return_sites=["basis"])()["basis"].squeeze(1))


def largest_z_score(projectors, expected):
    moving = projectors.std(0) > 1e-9
    assert_close(projectors[0][~moving], expected[~moving])
    entries = projectors[:, moving]
    error = (entries.var(0) / effective_sample_size(entries[None])).sqrt()
    return ((entries.mean(0) - expected[moving]) / error).abs().max()


def train(model, guide, steps, rate=0.1, particles=8):
    elbo = Trace_ELBO(particles, vectorize_particles=True, max_plate_nesting=1)
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.05 ** (1 / steps)}), elbo)
    for _ in range(steps):
        svi.step()


def elbo_of(model, guide):
    return -Trace_ELBO(20_000, vectorize_particles=True, max_plate_nesting=1).loss(model, guide)


@pytest.fixture
def planes():
    """A prior and data on G(2, 3), with the quadrature rule of that prior."""
    covariance = tensor([[4.0, 1.0, 0.0], [1.0, 1.0, 0.0], [0.0, 0.0, 0.1]])
    bases, weights = quadrature(3, 2)
    vectors = spiked_vectors(torch.linalg.qr(gaussian(3, 2)).Q, 6)
    return MACG(2, covariance), vectors, bases, weights * macg_log_density(covariance, bases).exp()


@pytest.mark.parametrize("case", CASES, ids=name_of)
@pytest.mark.parametrize("registry", [biject_to, transform_to])
def test_the_lift_returns_to_the_same_subspace_with_a_gaussian_jacobian(case, registry):
    law = case.law()
    lift, value = registry(law.support), law.sample()
    free = lift.inv(value)
    assert_close(lift(free), value)
    expected = torch.from_numpy(stats.norm.logpdf(free)).flatten(len(case.batch_shape)).sum(-1)
    assert_close(lift.log_abs_det_jacobian(free, value), expected)


@pytest.mark.parametrize("wrap", [lambda model: model, reparameterised], ids=["plain", "reparameterised"])
def test_nuts_on_bayesian_pca_matches_quadrature(planes, wrap):
    prior, vectors, bases, weights = planes
    projectors = nuts_projectors(wrap(quick_model(prior, vectors)), 200, depth=4)
    assert largest_z_score(projectors, weighted_posterior(bases, weights, vectors)[0]) < 4
    without_prior = weighted_posterior(*quadrature(3, 2), vectors)[0]
    assert largest_z_score(projectors, without_prior) > 4


@pytest.mark.parametrize("wrap", [lambda model: model, reparameterised], ids=["plain", "reparameterised"])
@pytest.mark.parametrize("family", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_svi_on_bayesian_pca_bounds_the_evidence_from_below(planes, wrap, family):
    prior, _, bases, weights = planes
    vectors = spiked_vectors(torch.linalg.qr(gaussian(3, 2)).Q, 40)
    model = wrap(spiked_model(prior, vectors))
    guide = family(model)
    train(model, guide, 200)
    mean, evidence = weighted_posterior(bases, weights, vectors)
    # A Gaussian guide covers only some of the bases of each subspace, so a gap of a few nats stays.
    prior_gap = evidence - elbo_of(spiked_model(prior, vectors), lambda: pyro.sample("basis", prior))
    assert 0 < evidence - elbo_of(model, guide) < prior_gap / 4
    particles = pyro.plate("particles", 2000, dim=-2)
    replayed = poutine.replay(particles(model), poutine.trace(particles(guide)).get_trace())
    draws = poutine.trace(replayed).get_trace().nodes["basis"]["value"]
    assert_close(projector(draws).mean((0, 1)), mean, atol=0.08, rtol=0)


@pytest.mark.parametrize("wrap", [lambda model: model, reparameterised], ids=["plain", "reparameterised"])
def test_a_point_estimate_under_the_uniform_prior_is_pca(wrap):
    vectors = spiked_vectors(torch.linalg.qr(gaussian(6, 2)).Q, 100)
    model = wrap(spiked_model(GrassmannUniform(6, 2, dtype=F64), vectors))
    guide = autoguide.AutoDelta(model)
    train(model, guide, 150, particles=1)
    (estimate,) = guide.median().values()
    assert distance(estimate, torch.linalg.svd(vectors.T).U[:, :2]) < 0.02


def test_without_the_lifts_jacobian_the_elbo_would_exceed_the_evidence(planes, monkeypatch):
    monkeypatch.setattr(GaussianLift, "log_abs_det_jacobian", lambda self, x, y: 0 * x.sum((-2, -1)))
    prior, vectors, bases, weights = planes
    model = spiked_model(prior, vectors)
    guide = autoguide.AutoNormal(model)
    train(model, guide, 100)
    assert elbo_of(model, guide) > weighted_posterior(bases, weights, vectors)[1]


def test_elbo_of_a_subspace_guide_with_vectorised_particles_matches_quadrature(planes):
    prior, vectors, bases, weights = planes
    covariance = torch.diag(tensor([1.0, 2.0, 0.5]))
    model, uniform = spiked_model(prior, vectors), quadrature(3, 2)[1]
    guide_density = macg_log_density(covariance, bases).exp()
    law = dist.MultivariateNormal(vectors.new_zeros(3), torch.eye(3) + SIGNAL * projector(bases))
    terms = law.log_prob(vectors[:, None]).sum(0) + (weights / uniform / guide_density).log()
    mean = (uniform * guide_density) @ terms
    error = ((uniform * guide_density) @ (terms - mean).square() / 20_000).sqrt()
    assert abs(elbo_of(model, lambda: pyro.sample("basis", MACG(2, covariance))) - mean) < 4 * error < 0.2


def test_the_reparameteriser_needs_fewer_gradients_under_a_concentrated_prior():
    problem = bayesian_pca(4, 1, 0.1, 0.002, 1)
    plain, moved = (run_chain(*problem, choice, 80, depth=4) for choice in (False, True))
    assert plain.gradients / plain.effective_size > 3 * moved.gradients / moved.effective_size
    prior, vectors = problem
    draws = torch.linalg.cholesky(prior.covariance_matrix) @ gaussian(100_000, 4, 1)
    expected = weighted_posterior(draws, torch.ones(len(draws), dtype=F64), vectors)[0]
    # The law's tails are too heavy for a z-score, so the mean subspaces are compared instead.
    found, expected = (
        torch.linalg.eigh(p).eigenvectors[:, -1:] for p in (moved.projectors.mean(0), expected)
    )
    assert distance(found, expected) < 0.1


def test_the_reparameteriser_brings_svi_closer_to_the_evidence_under_a_concentrated_prior():
    plain = spiked_model(*bayesian_pca(6, 2, 0.03, 0.003, 5))
    bounds = []
    for model in (plain, reparameterised(plain)):
        guide = autoguide.AutoNormal(model)
        train(model, guide, 150)
        bounds.append(elbo_of(model, guide))
    assert bounds[1] > bounds[0] + 5


def test_covariance_estimated_from_subspaces_is_tylers_fixed_point():
    truth = tensor([[5.0, 2.0, 0.0, 0.0], [2.0, 2.0, 0.0, 0.0], [0.0, 0.0, 0.7, 0.1], [0.0, 0.0, 0.1, 0.3]])
    observed = torch.linalg.cholesky(truth) @ gaussian(400, 4, 2)

    def model():
        tril = pyro.param("tril", torch.eye(4, dtype=F64), constraint=dist.constraints.lower_cholesky)
        with pyro.plate("data", len(observed)):
            pyro.sample("subspaces", MACG(2, scale_tril=tril), obs=observed)

    train(model, lambda: None, 200, particles=1)
    estimate = pyro.param("tril").detach() @ pyro.param("tril").detach().T
    fixed_point = torch.eye(4, dtype=F64)
    for _ in range(100):
        form = observed.mT @ fixed_point.inverse() @ observed
        fixed_point = (observed @ form.inverse() @ observed.mT).mean(0)
    estimate, fixed_point, truth = (matrix / matrix.trace() for matrix in (estimate, fixed_point, truth))
    assert_close(estimate, fixed_point, atol=2e-3, rtol=0)
    assert_close(estimate, truth, atol=0.04, rtol=0)


def test_nuts_on_a_latent_path_matches_importance_sampling():
    x = tensor([0.0, 0.5, 1.0])
    vectors = spiked_vectors(torch.stack([(1.2 * x).cos(), (1.2 * x).sin()], -1)[..., None], 3)
    projectors = nuts_projectors(
        reparameterised(quick_model(LatentSubspaceProcess(rbf(x, x, 1.5), 2, 1), vectors))
    )

    def expected(lengthscale):
        paths = torch.einsum(
            "ij,sjnk->sink", torch.linalg.cholesky(rbf(x, x, lengthscale)), gaussian(50_000, 3, 2, 1)
        )
        return weighted_posterior(paths, torch.ones(50_000, dtype=F64), vectors)[0]

    assert largest_z_score(projectors, expected(1.5)) < 4 < largest_z_score(projectors, expected(0.1))


def test_nuts_updates_posterior_paths_with_raw_vectors():
    lines = tensor([[[1.0], [0.0]], [[0.6], [0.8]]])
    paths = posterior_paths(tensor([0.0, 1.0]), lines, tensor([0.0, 0.5, 1.5]), 0.8)
    vectors = spiked_vectors(lines[[0, 1, 1]], 4)
    projectors = nuts_projectors(reparameterised(quick_model(paths, vectors)))
    draws = paths.sample((50_000,))
    assert (
        largest_z_score(projectors, weighted_posterior(draws, torch.ones(50_000, dtype=F64), vectors)[0]) < 4
    )
    assert largest_z_score(projectors, projector(draws).mean(0)) > 4


def test_svi_recovers_a_drifting_plane_better_than_local_and_pooled_pca():
    x = torch.linspace(0, 1, 40, dtype=F64)
    prior = LatentSubspaceProcess(rbf(x, x, 0.6), 8, 2)
    truth = prior.sample()
    vectors = spiked_vectors(truth, 10)
    local = torch.linalg.svd(vectors.permute(1, 2, 0)).U[..., :2]
    pooled = torch.linalg.svd(vectors.flatten(0, 1).T).U[:, :2].expand(40, 8, 2)
    model = reparameterised(spiked_model(prior, vectors))
    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_value(values={"basis": pooled}))
    train(model, guide, 300, particles=1)
    estimate = prior.from_standard_normal(guide.median()["basis_normal"])
    assert distance(estimate, truth).mean() < min(distance(pca, truth).mean() for pca in (local, pooled)) / 2


def starting_point(prior, values):
    pyro.clear_param_store()
    model = reparameterised(lambda: pyro.sample("basis", prior))
    guide = autoguide.AutoDelta(model, init_loc_fn=autoguide.init_to_value(values=values))
    return guide()["basis_normal"].detach()


def test_initial_values_are_followed_whatever_their_bases():
    x = torch.linspace(0, 1, 30, dtype=F64)
    for prior in [GrassmannUniform(20, 2, dtype=F64), LatentSubspaceProcess(rbf(x, x, 0.5), 20, 2)]:
        value = prior.sample()
        z = starting_point(prior, {"basis": value @ gaussian(*value.shape[:-2], 2, 2)})
        assert distance(prior.from_standard_normal(z), value).max() < 0.1
        assert torch.equal(starting_point(prior, {"basis_normal": z}), z)


def test_an_initial_value_that_cannot_be_followed_is_reported():
    with pytest.warns(RuntimeWarning, match="does not commute with initialization"):
        starting_point(MACG(1, torch.eye(3)), {"basis": torch.ones(3, 1)})


def test_the_reparameteriser_leaves_observations_alone_and_names_a_wrong_site():
    law, value = MACG(1, torch.diag(tensor([3.0, 1.0]))), gaussian(2, 1)
    trace = poutine.trace(reparameterised(lambda: pyro.sample("basis", law, obs=value))).get_trace()
    assert_close(trace.log_prob_sum(), law.log_prob(value))
    with pytest.raises(ValueError, match="'basis' has a Normal"):
        reparameterised(lambda: pyro.sample("basis", dist.Normal(0.0, 1.0)))()
