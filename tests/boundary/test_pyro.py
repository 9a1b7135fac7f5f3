"""Laplace's method, compiled NUTS and several chains."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from gpytorch.priors import LogNormalPrior
from pyro.infer import MCMC, NUTS
from pyro.infer.autoguide import AutoLaplaceApproximation
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

from gps_torch import bayes, criteria
from gps_torch.distributions import MACG, GrassmannUniform, LatentSubspaceProcess, SubspaceReparam
from tests.boundary.cases import DATA, TARGETS, build, centre
from tests.support import ONE_KIND_PER_CLASS, rbf

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")
F64 = torch.float64
SEEN = DATA(TARGETS[0])[0]


def latent_plane():
    plane = pyro.sample("plane", GrassmannUniform(24, 3, dtype=F64))
    pyro.sample("seen", MACG(plane.shape[-1], cov_factor=plane, noise=0.1), obs=SEEN)


@pyro.poutine.reparam(config={"path": SubspaceReparam()})
def latent_path():
    scale, grid = pyro.sample("scale", dist.LogNormal(SEEN.new_zeros(()), 0.3)), torch.arange(3.0).double()
    path = pyro.sample(
        "path", LatentSubspaceProcess(torch.exp(-((grid[:, None] - grid) / scale).square()), 4, 1)
    )
    pyro.factor("seen", 5 * path[:, 0, 0].square().sum())


def inverse_problem(kind):
    model = build(kind).requires_grad_(False)

    def program():
        prediction = model(pyro.sample("x", dist.Uniform(0 * TARGETS[0], 1.0).to_event(1)))
        pyro.factor("mean", centre(prediction)[0, 0].sum())
        if hasattr(prediction, "log_prob"):
            pyro.sample("seen", prediction.to_event(1), obs=SEEN[None])
        else:
            pyro.sample("seen", prediction.observe([1, 5, 9], 0.01).to_event(1), obs=SEEN[None, [1, 5, 9]])

    return program


@pytest.mark.parametrize("name", ["plane", "path", *ONE_KIND_PER_CLASS])
def test_a_compiled_potential_is_the_plain_one_away_from_where_it_was_traced(name):
    program = {"plane": latent_plane, "path": latent_path}.get(name) or inverse_problem(name)
    start, plain, _, _ = initialize_model(program)
    compiled = initialize_model(program, jit_compile=True, skip_jit_warnings=True)[1]
    compiled(start)
    moved = {site: value + torch.randn_like(value) for site, value in start.items()}
    torch.testing.assert_close(potential_grad(compiled, moved), potential_grad(plain, moved))


@pytest.mark.parametrize("program", [latent_plane, latent_path])
def test_a_laplace_approximation_of_a_latent_subspace_is_refused(program):
    guide = AutoLaplaceApproximation(program)
    guide()
    with pytest.raises(NotImplementedError, match=r"Laplace.*AutoMultivariateNormal"):
        guide.laplace_approximation()


def with_a_prior():
    return build("dense", kernel=rbf(0.5, lengthscale_prior=LogNormalPrior(-1.0, 0.5)))


def test_compiling_the_hyperparameters_is_refused():
    kernel = NUTS(bayes.HyperparameterModel(with_a_prior()), jit_compile=True, ignore_jit_warnings=True)
    with pytest.raises(ValueError, match="jit_compile"):
        MCMC(kernel, 2, 0, disable_progbar=True).run()


def test_several_chains():
    posterior = bayes.nuts(
        with_a_prior(),
        criteria.SequentialLikelihood,
        num_samples=4,
        warmup_steps=2,
        num_chains=2,
        progress=False,
    )
    first, second = posterior.samples["covar_module.lengthscale"].view(2, 4)
    assert not torch.equal(first, second)
    assert list(posterior.diagnostics["divergences"]) == ["chain 0", "chain 1"]
    assert posterior.diagnostics["covar_module.lengthscale"]["r_hat"].shape == (1, 1)
