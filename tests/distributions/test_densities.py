"""Densities integrate to one, and draws follow them."""

import math

import pytest
import torch
from scipy import stats

from gps_torch.distributions import GrassmannUniform
from tests.distributions.cases import F64, WITH_DENSITY, gaussian, name_of, projector, quadrature

SIGNIFICANCE = 1e-4


def uniform_bases(count, case):
    """Unnormalised Gaussian matrices, whose spans are uniform without any help from the package."""
    return gaussian(count, *[1] * len(case.batch_shape), *case.event_shape, seed=7)


@pytest.mark.parametrize("case", [c for c in WITH_DENSITY if c.event_shape[-2] <= 3], ids=name_of)
def test_density_integrates_to_one_by_quadrature(case):
    bases, weights = quadrature(*case.event_shape[-2:])
    points = math.prod(case.event_shape[:-2])
    index = torch.cartesian_prod(*[torch.arange(len(bases))] * points).reshape(-1, points)
    values = bases[index].reshape(-1, *[1] * len(case.batch_shape), *case.event_shape)
    total = case.law().log_prob(values).exp().movedim(0, -1) @ weights[index].prod(-1)
    assert (total - 1).abs().max() < 1e-6


@pytest.mark.parametrize("case", [c for c in WITH_DENSITY if c.event_shape[-2] > 3], ids=name_of)
def test_density_integrates_to_one_by_monte_carlo(case):
    density = case.law().log_prob(uniform_bases(20_000, case)).exp()
    error = density.std(0) / math.sqrt(len(density))
    assert (error < 0.01).all()
    assert ((density.mean(0) - 1).abs() <= 4 * error).all()


def smallest_p_value(case, draws, proposals, log_density):
    """Compare draws with a rejection sample of a density, on several functions of the subspaces."""
    law = case.law()
    directions = gaussian(3, *case.event_shape[:-1], law.n).flatten(1)

    def summaries(bases):
        linear = projector(bases).flatten(-len(case.event_shape)) @ directions.T
        return torch.cat([linear.expand(-1, *case.batch_shape, -1), law.log_prob(bases)[..., None]], -1)

    accepted = torch.rand_like(log_density).log() < log_density - log_density.amax(0)
    first, second = (summaries(bases).reshape(len(bases), -1, 4) for bases in (draws, proposals))
    return min(
        stats.ks_2samp(first[:, i], second[keep, i], method="asymp").pvalue.min()
        for i, keep in enumerate(accepted.reshape(len(accepted), -1).T)
    )


@pytest.mark.parametrize("case", WITH_DENSITY, ids=name_of)
def test_draws_follow_the_density_and_not_a_flatter_one(case):
    law, proposals = case.law(), uniform_bases(30_000, case)
    draws, log_density = law.sample((6000,)), law.log_prob(proposals)
    assert smallest_p_value(case, draws, proposals, log_density) > SIGNIFICANCE
    if log_density.std() > 0:
        assert smallest_p_value(case, draws, proposals, 0.7 * log_density) < SIGNIFICANCE


def test_uniform_draws_have_the_beta_law_and_no_preferred_sign():
    draws = GrassmannUniform(7, 3, dtype=F64).sample((5000,))
    share = draws[:, 0].square().sum(-1)
    assert stats.kstest(share, stats.beta(3 / 2, 4 / 2).cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(share, stats.beta(3 / 2, 5 / 2).cdf).pvalue < SIGNIFICANCE
    # Householder QR alone would make this entry negative in every draw.
    assert stats.binomtest(int((draws[:, 0, 0] > 0).sum()), len(draws)).pvalue > SIGNIFICANCE
