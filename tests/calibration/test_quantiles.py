"""The latent posterior's tabulated radii, beside the quantiles of its own draws."""

import math

import pytest
import torch
from torch.testing import assert_close

from gps_torch.distributions import perturbed
from gps_torch.grassmann import distance, exp, log, orthonormalize
from gps_torch.models.latent.posterior import LatentPosterior
from gps_torch.storage.basis import DenseBasis
from tests.distributions.cases import F64, gaussian, tensor

SCALES, LEVELS = tensor([1e-5, 0.05, 0.5, 3.0, 1e4]), tensor([0.25, 0.5, 0.9, 0.97])


def posterior(n, r, k, decay=0.5, tail=0.3, scales=SCALES, centre=None, factor=None):
    """From very narrow distributions to the uniform one, with errors that prefer some directions."""
    centre = orthonormalize(gaussian(r, k)) * torch.logspace(0, 1, k) if centre is None else centre
    factor = gaussian(r, r, seed=1) * torch.exp(-decay * torch.arange(r)) if factor is None else factor
    basis, arguments = DenseBasis(torch.eye(n, r, dtype=F64)), (scales, factor, tensor(tail))
    return LatentPosterior(basis, centre.expand(len(scales), r, k), lambda: arguments, r, True, {})


@pytest.mark.parametrize(("decay", "tail"), [(0.0, 0.1), (0.5, 0.5), (2.0, 0.2)])
@pytest.mark.parametrize(
    ("n", "r", "k", "tolerance"),
    [
        (2, 2, 1, 0.03),
        (900, 30, 1, 0.03),
        (5, 5, 4, 0.03),
        (14, 14, 3, 0.05),
        (900, 24, 5, 0.06),
        (4, 4, 2, 0.09),
    ],
)
def test_radii_are_the_quantiles_of_the_draws(n, r, k, tolerance, decay, tail, monkeypatch):
    monkeypatch.setattr(perturbed, "FEWEST_DIRECTIONS", 4000)
    wide = posterior(n, r, k, decay, tail)
    assert_close(
        wide.radius(LEVELS), wide.radius(LEVELS, draws=max(20_000, 200_000 // k**3)), rtol=tolerance, atol=0
    )


def test_balls_hold_their_fraction_of_real_draws():
    # Near the uniform distribution all distances lie within a few percent, so only radii are compared there.
    wide = posterior(20, 12, 3, scales=SCALES[:4])
    inside = distance(wide.mean, wide.sample((3000,))).unsqueeze(1) <= wide.radius(LEVELS)
    assert_close(inside.double().mean(0), LEVELS[:, None].expand(-1, 4), atol=0.06, rtol=0)


def test_radii_grow_with_the_level_and_credible_level_inverts_them():
    narrow = posterior(9, 9, 1, scales=SCALES[:3])
    levels = torch.special.ndtr(torch.linspace(-7, 7, 300, dtype=F64))
    radii = narrow.radius(levels)
    assert (radii.diff(dim=0) > 0).all()
    assert radii.max() < math.pi / 2
    direction = log(narrow.mean, gaussian(9, 1, seed=2))
    on_spheres = exp(narrow.mean, direction / direction[0].norm() * narrow.radius(LEVELS)[..., None, None])
    assert_close(narrow.credible_level(on_spheres), LEVELS[:, None].expand(-1, 3))


@pytest.mark.parametrize(("n", "r", "k", "p"), [(5, 5, 4, 5), (30, 6, 2, 9), (30, 16, 2, 16)])
def test_radii_have_true_gradients(n, r, k, p):
    def radii(centre, scales, factor):
        return posterior(n, r, k, scales=scales, centre=centre, factor=factor).radius([0.5, 0.9])

    inputs = gaussian(r, k), tensor([0.01, 0.7]), gaussian(r, p, seed=1)
    assert torch.autograd.gradcheck(radii, [value.requires_grad_() for value in inputs], fast_mode=True)
