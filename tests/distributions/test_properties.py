"""What every distribution owes to PyTorch's and Pyro's protocol."""

import copy
import pickle

import pyro
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyro import poutine
from pyro.infer import Predictive
from torch.testing import assert_close

from gps_torch.distributions import SubspaceReparam
from tests.distributions.cases import CASES, F64, WITH_DENSITY, gaussian, name_of, projector

every_case = pytest.mark.parametrize("case", CASES, ids=name_of)
every_density = pytest.mark.parametrize("case", WITH_DENSITY, ids=name_of)


def seeded_draw(law, shape=()):
    torch.manual_seed(1)
    return law.rsample(shape)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize("shape", [(), (3, 2)])
def test_draws_are_orthonormal_bases_of_the_stated_shape(case, dtype, shape):
    law = case.law(dtype)
    assert (law.batch_shape, law.event_shape) == (case.batch_shape, case.event_shape)
    draws = law.sample(shape)
    assert draws.shape == shape + case.batch_shape + case.event_shape
    identity = torch.eye(law.k, dtype=dtype)
    assert_close(draws.mT @ draws, identity.expand(*draws.shape[:-2], -1, -1))
    inside = law.support.check(draws)
    assert inside.shape == shape + case.batch_shape
    assert inside.all()
    if case.has_density:
        density = law.log_prob(draws)
        assert (density.shape, density.dtype) == (shape + case.batch_shape, dtype)


@every_case
def test_no_draws_make_an_empty_tensor(case):
    assert case.law().sample((0,)).shape == (0, *case.batch_shape, *case.event_shape)


@every_case
def test_expanding_repeats_the_law_with_independent_draws(case):
    law = case.law()
    expanded = law.expand((3, *case.batch_shape))
    assert (type(expanded), law.batch_shape) == (type(law), case.batch_shape)
    assert_close(seeded_draw(expanded), seeded_draw(law, (3,)))
    if case.has_density:
        value = law.sample()
        assert_close(expanded.log_prob(value), law.log_prob(value).expand(expanded.batch_shape))
    with pytest.raises(ValueError, match="Cannot expand"):
        expanded.expand((2, *case.batch_shape))


@every_case
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda law: pickle.loads(pickle.dumps(law))])
def test_copies_draw_alike(case, duplicate):
    law = case.law()
    expected = seeded_draw(law)
    assert torch.equal(seeded_draw(duplicate(law)), expected)
    assert type(law).__name__ in repr(law)


@every_case
def test_draws_have_exact_gradients(case):
    parameter = case.parameter.clone().requires_grad_()
    assert case.law().has_rsample
    assert not case.build(parameter).sample().requires_grad
    assert torch.autograd.gradcheck(lambda p: projector(seeded_draw(case.build(p))) + 0 * p.sum(), parameter)


@every_density
def test_densities_have_exact_gradients(case):
    inputs = case.parameter.clone().requires_grad_(), case.law().sample().requires_grad_()
    assert torch.autograd.gradcheck(lambda p, x: case.build(p).log_prob(x) + 0 * p.sum(), inputs)


@every_density
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-150, 1.0, 1e150]))
def test_density_depends_on_the_subspace_alone(case, seed, scale):
    law = case.law()
    value = torch.linalg.qr(gaussian(*case.event_shape, seed=seed)).Q
    change = scale * gaussian(*case.event_shape[:-2], law.k, law.k, seed=seed + 1)
    assert_close(law.log_prob((value @ change).numpy()), law.log_prob(value), atol=1e-9, rtol=0)


@every_density
def test_bad_values_are_refused(case):
    law, value = case.law(), gaussian(*case.event_shape)
    with pytest.raises(ValueError, match="event shape"):
        law.log_prob(value.mT)
    with pytest.raises(ValueError, match="complex"):
        law.log_prob(value * 1j)
    for entry, message in [(0.0, "rank-deficient"), (torch.nan, "NaN"), (torch.inf, "infinity")]:
        value[..., 0] = entry
        assert not law.support.check(value).any()
        with pytest.raises(ValueError, match=message):
            law.log_prob(value)


@pytest.mark.parametrize("case", [case for case in CASES if not case.has_density], ids=name_of)
def test_a_missing_density_names_the_reparameteriser(case):
    law = case.law()
    with pytest.raises(NotImplementedError, match="SubspaceReparam"):
        law.log_prob(law.sample())


@every_case
@pytest.mark.parametrize("parallel", [False, True])
@pytest.mark.parametrize("config", [{}, {"x": SubspaceReparam()}], ids=["plain", "reparameterised"])
def test_predictive_simulates_inside_a_plate(case, parallel, config):
    law = case.law().to_event()

    def model():
        with pyro.plate("copies", 2):
            pyro.sample("x", law)

    draws = Predictive(poutine.reparam(model, config), num_samples=3, parallel=parallel)()["x"]
    assert draws.shape == (3, 2, *case.batch_shape, *case.event_shape)
    assert len(projector(draws).flatten(0, 1).unique(dim=0)) == 6


@every_case
def test_the_reparameteriser_keeps_the_law(case):
    law = case.law()
    model = poutine.reparam(lambda: pyro.sample("x", law), {"x": SubspaceReparam()})
    trace = poutine.trace(model).get_trace()
    z = trace.nodes["x_normal"]["value"]
    assert trace.nodes["x_normal"]["fn"].batch_shape == case.batch_shape
    assert_close(trace.nodes["x"]["value"], law.from_standard_normal(z))
    assert_close(trace.log_prob_sum(), torch.distributions.Normal(z.new_zeros(()), 1).log_prob(z).sum())
