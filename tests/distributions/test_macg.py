import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch.testing import assert_close

from gps_torch.distributions import MACG, GrassmannUniform
from gps_torch.grassmann import distance, log
from tests.distributions.cases import F64, gaussian, macg_log_density, projector, tensor

FORMS = ["covariance_matrix", "scale_tril", "cov_factor"]


def build(form, k, factor, noise):
    covariance = factor @ factor.mT + noise * torch.eye(factor.shape[-2], dtype=F64)
    if form == "cov_factor":
        return MACG(k, cov_factor=factor, noise=noise), covariance
    return MACG(
        k, **{form: torch.linalg.cholesky(covariance) if form == "scale_tril" else covariance}
    ), covariance


@pytest.mark.parametrize("form", FORMS)
@given(seed=st.integers(0, 10**6), n=st.integers(2, 7), rank=st.integers(1, 9), data=st.data())
def test_density_is_the_textbook_one_and_turns_with_the_space(form, seed, n, rank, data):
    k = data.draw(st.integers(1, n - 1))
    factor, value = gaussian(2, n, rank, seed=seed), torch.linalg.qr(gaussian(3, 1, n, k, seed=seed + 1)).Q
    law, covariance = build(form, k, factor, 0.3)
    assert_close(law.log_prob(value), macg_log_density(covariance, value), atol=1e-10, rtol=0)
    assert_close(law.covariance_matrix, covariance)
    assert_close(law.scale_tril, torch.linalg.cholesky(covariance))
    rotation = torch.linalg.qr(gaussian(n, n, seed=seed + 2)).Q
    turned, _ = build(form, k, 10 * rotation @ factor, 30.0)
    assert_close(turned.log_prob(rotation @ value), law.log_prob(value), atol=1e-10, rtol=0)


def exact_log_density(factor, noise, value):
    n, k = value.shape
    with mpmath.workdps(80):
        f, x = mpmath.matrix(factor.tolist()), mpmath.matrix(value.tolist())
        covariance = f * f.T + mpmath.mpf(noise) * mpmath.eye(n)
        form = mpmath.det(x.T * covariance**-1 * x) / mpmath.det(x.T * x)
        return float(-(k * mpmath.log(mpmath.det(covariance)) + n * mpmath.log(form)) / 2)


@pytest.mark.parametrize("noise", [1e-6, 1e-12, 1e-16])
@pytest.mark.parametrize("rank", [1, 2, 5])
def test_low_rank_density_keeps_its_digits_at_tiny_noise(noise, rank):
    factor = gaussian(9, rank) * torch.logspace(0, -4, rank, dtype=F64)
    law = MACG(2, cov_factor=factor, noise=noise)
    for value in [law.sample(), law.mean, gaussian(9, 2, seed=1)]:
        # The value's own rounding, against a spread of sqrt(noise), limits what can be reached.
        tolerance = 50 * 2.2e-16 / math.sqrt(noise)
        assert law.log_prob(value).item() == pytest.approx(
            exact_log_density(factor, noise, value), abs=tolerance
        )


def test_low_rank_form_works_where_a_dense_matrix_would_take_300_gb():
    n = 200_000
    factor = gaussian(n, 3) * tensor([3.0, 2.0, 1e-3])
    law = MACG(2, cov_factor=factor, noise=1e-6)
    draw = law.sample()
    assert law.log_prob(draw) > law.log_prob(gaussian(n, 2, seed=1)) > -math.inf
    assert distance(law.mean, factor[:, :2]) < 1e-6
    assert distance(draw, law.mean) < law.radius(0.999) < 1
    with pytest.raises(ValueError, match="GB"):
        _ = law.covariance_matrix


@pytest.mark.parametrize("form", FORMS)
def test_principal_components_are_numpys(form):
    law, covariance = build(form, 2, gaussian(3, 6, 4), 0.25)
    values, vectors = (torch.from_numpy(array).flip(-1) for array in np.linalg.eigh(covariance.numpy()))
    directions, variances = law.principal_components(3)
    assert_close(variances + law.noise[:, None], values[:, :3])
    assert_close((directions.mT @ vectors[..., :3]).abs(), torch.eye(3, dtype=F64).expand(3, 3, 3))
    assert_close(projector(law.mean), projector(vectors[..., :2]))
    assert law.expand((5, 3)).mean.shape == (5, 3, 6, 2)


def test_mean_is_the_centre_of_mass_of_the_draws():
    law, _ = build("cov_factor", 2, gaussian(5, 3), 0.05)
    draws = law.sample((4000,))

    def largest_z_score(centre):
        tangents = log(centre, draws)
        return (tangents.mean(0) / tangents.std(0)).abs().max() * math.sqrt(len(draws))

    assert largest_z_score(law.mean) < 4
    assert largest_z_score(law.mean + 0.05 * gaussian(5, 2)) > 4


@pytest.mark.parametrize("form", FORMS)
def test_mean_has_an_exact_gradient_at_ties_away_from_the_cut(form):
    factor = torch.linalg.qr(gaussian(6, 4)).Q * tensor([2.0, 2.0, 1.0, 1.0])
    assert torch.autograd.gradcheck(
        lambda f: projector(build(form, 2, f, 0.1)[0].mean), factor.requires_grad_()
    )


def test_radius_on_the_circle_holds_its_level_by_quadrature():
    law = MACG(1, covariance_matrix=torch.diag(tensor([30.0, 1.0])))
    radius = law.radius(0.9).item()

    def density(angle):
        return law.log_prob([[math.cos(angle)], [math.sin(angle)]]).exp().item() / math.pi

    assert integrate.quad(density, -radius, radius)[0] == pytest.approx(0.9, abs=1e-9)
    assert law.credible_level([[math.cos(radius)], [math.sin(radius)]]).item() == pytest.approx(0.9)


@pytest.mark.parametrize(("n", "k", "rank"), [(3, 1, 2), (40, 3, 5), (6, 3, 5), (6, 3, 2), (4, 2, 6)])
def test_radius_and_credible_level_agree_with_full_draws(n, k, rank):
    factor = gaussian(n, rank) * torch.logspace(0, -1.5, rank, dtype=F64)
    law, wider = MACG(k, cov_factor=factor, noise=0.01), MACG(k, cov_factor=factor, noise=0.1)
    draws = law.sample((6000,))
    covered = (distance(draws, law.mean) < law.radius([0.5, 0.9])[:, None]).double().mean(-1)
    assert_close(covered, tensor([0.5, 0.9]), atol=0.035, rtol=0)
    assert stats.kstest(law.credible_level(draws), "uniform").pvalue > 1e-4
    assert stats.kstest(wider.credible_level(draws), "uniform").pvalue < 1e-4


def test_uniform_law_is_the_macg_of_the_identity():
    uniform, isotropic = GrassmannUniform(5, 2, dtype=F64), MACG(2, torch.eye(5, dtype=F64))
    assert_close(uniform.log_prob(gaussian(4, 5, 2)), isotropic.log_prob(gaussian(4, 5, 2)))
    assert_close(uniform.principal_components(3)[1], isotropic.principal_components(3)[1])
    assert_close(uniform.expand((3,)).mean, torch.eye(5, 2, dtype=F64).expand(3, 5, 2))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: MACG(1), "exactly one"),
        (lambda: MACG(1, torch.eye(3), scale_tril=torch.eye(3)), "exactly one"),
        (lambda: MACG(1, cov_factor=torch.ones(3, 1)), "go together"),
        (lambda: MACG(3, torch.eye(3)), "from 1 to 2"),
        (lambda: MACG(1, torch.eye(3).half()), "float32 or float64"),
        (lambda: MACG(1, torch.ones(3, 2)), r"\(\.\.\., n, n\)"),
        (lambda: MACG(1, [[1.0, 2.0], [2.0, 1.0]]), "positive definite"),
        (lambda: MACG(1, [[1.0, 0.0], [0.5, 1.0]]), "symmetric"),
        (lambda: MACG(1, [[1.0, 0.0], [0.0, math.nan]]), "NaN"),
        (lambda: MACG(1, scale_tril=torch.ones(3, 3)), "lower triangular"),
        (lambda: MACG(1, cov_factor=torch.ones(3, 1), noise=0.0), "positive"),
        (lambda: MACG(1, cov_factor=torch.ones(2, 3, 1), noise=torch.ones(3)), "broadcast"),
        (lambda: MACG(1, torch.eye(3)).radius(90), "between 0 and 1"),
        (lambda: MACG(1, torch.eye(3).expand(2, 3, 3)).log_prob(torch.ones(4, 3, 1)), "broadcast"),
        (lambda: GrassmannUniform(2, 2), "from 1 to 1"),
        (lambda: GrassmannUniform(3.5, 1), "whole number"),
        (lambda: GrassmannUniform(3, 1, dtype=torch.int64), "dtype"),
        (lambda: GrassmannUniform(3, 1).principal_components(4), "from 1 to 3"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_variance_is_the_mean_squared_distance_of_the_draws():
    factor = torch.randn(2, 7, 3, dtype=torch.float64)
    for law in (
        MACG(2, cov_factor=factor, noise=0.05),
        MACG(1, factor[:, :2] @ factor[:, :2].mT),
        GrassmannUniform(5, 2),
    ):
        wanted = distance(law.sample((4000,)), law.mean).square().mean(0)
        torch.testing.assert_close(law.variance, wanted, rtol=0.08, atol=0)
