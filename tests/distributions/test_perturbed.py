"""The latent model's law, beside its own draws, a direct integral and the uniform law."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.testing import assert_close

from gps_torch.distributions import MACG, PerturbedSubspace, PerturbedSubspaceProcess
from gps_torch.distributions.chart import _log_mixture
from gps_torch.grassmann import distance
from tests.distributions.cases import F64, gaussian, tensor


@pytest.mark.parametrize(
    ("n", "k", "scale"), [(2, 1, 0.3), (9, 1, 1.0), (5, 4, 0.2), (12, 3, 0.5), (20, 8, 1e-4)]
)
def test_radii_levels_and_variance_agree_with_the_draws(n, k, scale):
    law = PerturbedSubspace(gaussian(n, k) * torch.logspace(0, -1, k), scale, gaussian(n, 2, seed=1), 0.3)
    draws, levels = law.sample((6000,)), tensor([0.1, 0.5, 0.9])
    distances = distance(law.mean, draws)
    assert_close((distances[:, None] <= law.radius(levels)).double().mean(0), levels, atol=0.03, rtol=0)
    assert_close(law.credible_level(draws).quantile(levels), levels, atol=0.03, rtol=0)
    assert_close(law.variance, distances.square().mean(), rtol=0.08, atol=0)


@pytest.mark.parametrize(("size", "tail"), [(4, 1.0), (4, 0.1), (30, 0.6), (600_000, 0.55)])
@pytest.mark.parametrize("log_ratio", [-30.0, 0.0, 8.0, 14.0])
def test_the_mixture_over_sizes_is_scipys_integral(size, tail, log_ratio):
    form, median = size * math.exp(log_ratio), stats.halfnorm.median()

    def exponent(v):
        u = np.exp(v) / median
        s = (0.999 * u ** (2 * tail) + 0.001 * u**0.5) ** -0.5
        return stats.halfnorm.logpdf(np.exp(v)) + v - size * np.log(s) - form / (2 * s**2)

    grid = np.linspace(-80, 8, 20_001)
    near = grid[exponent(grid) > exponent(grid).max() - 40]
    nodes = np.linspace(near[0] - 0.02, near[-1] + 0.02, 4001)
    peak = nodes[exponent(nodes).argmax()]
    wanted = exponent(peak) + math.log(integrate.simpson(np.exp(exponent(nodes) - exponent(peak)), x=nodes))
    found = _log_mixture(tensor(math.log(form)), tensor([0.999, 0.001]).log(), tensor([tail, 0.25]), size)
    assert found.item() == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize(("n", "k"), [(2, 1), (7, 1), (5, 4), (4, 2), (8, 2), (60, 5)])
def test_a_large_scale_gives_the_uniform_laws_radii(n, k):
    law = PerturbedSubspace(gaussian(n, k), 1e30, gaussian(n, 3, seed=1))
    uniform = MACG(k, covariance_matrix=torch.eye(n, dtype=F64))
    assert_close(law.radius([0.5, 0.9]), uniform.radius([0.5, 0.9]), rtol=0.07, atol=0)
    if k in (1, n - 1):
        assert law.log_prob(gaussian(20, n, k, seed=2)).abs().max() < 1e-6


@pytest.mark.parametrize("scale", [1e-6, 0.1, 3.0])
def test_the_density_of_a_line_integrates_to_one_at_any_scale(scale):
    tangents = torch.linspace(-40, 35, 1501, dtype=F64).exp()
    lines = torch.stack([torch.ones_like(tangents), tangents], -1).unsqueeze(-1)
    density = PerturbedSubspace(torch.eye(2, 1, dtype=F64), scale).log_prob(lines).exp()
    total = 2 / math.pi * torch.trapezoid(density / (tangents + 1 / tangents), tangents.log())
    assert total.item() == pytest.approx(1, abs=1e-7)


def test_the_mean_and_a_right_angle_have_finite_densities():
    axes = torch.eye(4, dtype=F64)
    law = PerturbedSubspace(axes[:, :2], tensor([[1e-16], [0.1]]))
    values = torch.stack([axes[:, :2], axes[:, 1:3], axes[:, 2:]])
    densities = law.log_prob(values)
    assert densities.isfinite().all()
    assert (densities[:, :1] > densities[:, 1:]).all()
    assert_close(densities[1], PerturbedSubspace(axes[:, :2], 0.1).log_prob(values))
    assert_close(law.credible_level(values), tensor([[0, 1, 1]] * 2), atol=0.01, rtol=0)


def test_bad_arguments_are_refused():
    centre = gaussian(4, 2)
    for arguments, message in [
        ((centre.T, 1.0), "0 < k < n"),
        ((centre[:, [0, 0]], 1.0), "rank-deficient"),
        ((centre, 0.0), "scale must be positive"),
        ((centre, 1.0, centre.T), "directions"),
        ((centre, 1.0, None, 2.0), "tail"),
    ]:
        with pytest.raises(ValueError, match=message):
            PerturbedSubspace(*arguments)
    with pytest.raises(ValueError, match="batch shape"):
        PerturbedSubspaceProcess(PerturbedSubspace(centre, 1.0), torch.eye(3))
