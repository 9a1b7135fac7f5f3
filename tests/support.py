"""Small problems, the table of all models, and the paper's theorem written out in dense matrices."""

import copy
import functools
import warnings
from unittest import mock

import gpytorch
import numpy as np
import scipy.linalg
import scipy.sparse
import torch

from gps_torch import (
    BoundWarning,
    LatentSubspaceGP,
    LocalSubspaceGP,
    SnapshotGP,
    SubspaceGP,
    WeightedSubspaceGP,
    calibrate,
    fit,
)
from gps_torch.distributions import MACG, radius
from gps_torch.grassmann import distance, orthonormalize


def family(n, k, d=1, seed=0, speed=2.0):
    """A smooth subspace-valued function of points (m, d), with orthonormal values (m, n, k)."""
    generator = torch.Generator().manual_seed(seed)
    waves = speed * torch.randn(12, d, generator=generator, dtype=torch.float64)
    phases = 6 * torch.rand(12, generator=generator, dtype=torch.float64)
    shapes = torch.randn(13, n, k, generator=generator, dtype=torch.float64)

    def bases(x):
        features = torch.cos(torch.as_tensor(x, dtype=torch.float64).reshape(-1, d) @ waves.T + phases)
        return orthonormalize(shapes[0] + 0.3 * torch.einsum("mj,jnk->mnk", features, shapes[1:]))

    return bases


def points(count, d=1, seed=0):
    """Well-spread points that span the unit box."""
    generator = torch.Generator().manual_seed(seed)
    grid = torch.linspace(0, 1, count, dtype=torch.float64)
    return torch.stack([grid] + [grid[torch.randperm(count, generator=generator)] for _ in range(d - 1)], -1)


def targets(count, d=1, seed=1):
    return torch.rand(count, d, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def rbf(lengthscale, **options):
    kernel = gpytorch.kernels.RBFKernel(**options).double()
    kernel.lengthscale = torch.tensor(lengthscale, dtype=torch.float64)
    return kernel


def small_model(n=12, k=2, l=6, d=1, lengthscale=0.25, **options):
    """A model in eval mode, with its points and bases."""
    x = points(l, d)
    bases = family(n, k, d)(x)
    return SubspaceGP(x, bases, rbf(lengthscale), **options).eval(), x, bases


MODELS = {
    "dense": SubspaceGP,
    "iterative": SubspaceGP,
    "weighted": WeightedSubspaceGP,
    "local": functools.partial(LocalSubspaceGP, neighbors=5),
    "latent": LatentSubspaceGP,
    "snapshot": SnapshotGP,
}
"""Every model that the shared suites test. The number of training points selects SubspaceGP's solver."""
KINDS = list(MODELS)
SUBSPACE_KINDS = [kind for kind in KINDS if kind != "snapshot"]
MACG_KINDS = [kind for kind in SUBSPACE_KINDS if kind != "latent"]
ONE_KIND_PER_CLASS = [kind for kind in KINDS if kind != "iterative"]


def training_points(kind):
    return points(18 if kind == "iterative" else 8, 2)


def extra_data(kind, count):
    """The keyword arguments that a model needs beside the matrices of ``count`` points."""
    return {"singular_values": spectra(count)} if kind == "weighted" else {}


def make_model(kind, kernel=None, x=None, bases=None, **options):
    """A model of one of the KINDS, in eval mode. By default it has 2 parameters, n = 70 and k = 3.

    The snapshot model takes the columns of each basis as the fields at three times.
    """
    x = training_points(kind) if x is None else x
    bases = family(70, 3, 2)(x) if bases is None else bases
    return MODELS[kind](x, bases, covar_module=kernel, **extra_data(kind, len(bases)), **options).eval()


def radii_from_few_draws():
    """A context in which radii come from 200 draws, which makes ``calibrate`` quick."""
    sample = radius._distance_samples
    return mock.patch.object(radius, "_distance_samples", lambda *arguments: sample(*arguments[:-1], 200))


@functools.cache
def _fit_once(kind):
    with radii_from_few_draws(), warnings.catch_warnings(action="ignore", category=BoundWarning):
        return calibrate(fit(make_model(kind)))


def fitted_model(kind):
    """A copy of ``make_model(kind)`` after ``fit`` and ``calibrate``, which run once in each process."""
    return copy.deepcopy(_fit_once(kind))


def spectra(count):
    return torch.tensor([[1.0, 0.3, 0.1]] * count, dtype=torch.float64)


def predicts_subspaces(prediction):
    return hasattr(prediction, "radius")


def error_bound(prediction, level=0.5, draws=20):
    """The radius of a credible ball, or the bound on the fields' relative error."""
    return (
        prediction.radius(level, draws=draws) if predicts_subspaces(prediction) else prediction.error(level)
    )


def uncertainty(prediction):
    """Measures of a prediction's spread that need no random draws."""
    if isinstance(prediction, MACG):
        return prediction.principal_components(prediction.k)[1], prediction.noise
    if predicts_subspaces(prediction):
        return prediction.log_prob(prediction.mean), prediction.noise
    return prediction.stddev, prediction.error()


def mean_error(prediction, expected):
    """The largest error of the predicted mean: a distance between subspaces, or a difference of entries."""
    if predicts_subspaces(prediction):
        return gap(prediction.mean, expected)
    return float((prediction.mean - expected).detach().abs().max())


def assert_same_distribution(one, other, tolerance=1e-9):
    assert mean_error(one, other.mean) < tolerance
    torch.testing.assert_close(uncertainty(one), uncertainty(other), rtol=100 * tolerance, atol=1e-14)
    if not predicts_subspaces(one):
        assert gap(one.basis(4), other.basis(4)) < 100 * tolerance


def assert_same_predictions(first, second, x=None, other_x=None, tolerance=1e-9):
    """Compare two models' means and uncertainties; the second may see other units."""
    x = targets(3, 2) if x is None else x
    assert_same_distribution(first.predict(x), second.predict(x if other_x is None else other_x), tolerance)


def correlations(kernel, first, second):
    with torch.no_grad():
        scale = kernel(first, diag=True).sqrt()[:, None] * kernel(second, diag=True).sqrt()
        return (kernel(first, second).to_dense() / scale).numpy()


def theorem(kernel, x, bases, target, nugget=0.0):
    """Sigma at one target (d,), as the paper states it, and its noise."""
    bases = np.asarray(bases)
    l, n, _ = bases.shape
    K = correlations(kernel, x, x)
    np.fill_diagonal(K, 1 + nugget)
    cross = correlations(kernel, x, target[None])[:, 0]
    v = np.linalg.solve(K, cross)
    tilde = np.linalg.inv(K) / np.outer(v, v)
    wide, diagonal = np.hstack(list(bases)), scipy.linalg.block_diag(*bases)
    inner = diagonal.T @ np.einsum("ij,jnc->inc", tilde, diagonal.reshape(l, n, -1)).reshape(l * n, -1)
    balance = 1 / np.sqrt(np.diag(inner))
    solved = np.linalg.solve(inner * np.outer(balance, balance), (wide * balance).T)
    noise = 1 - cross @ v
    return noise * np.eye(n) + (wide * balance) @ solved, noise


def top(sigma, k):
    return torch.as_tensor(np.linalg.eigh(sigma)[1][:, -k:].copy())


def log_density(sigma, basis):
    basis = np.asarray(basis)
    n, k = basis.shape
    inner = basis.T @ np.linalg.solve(sigma, basis)
    return -(k * np.linalg.slogdet(sigma)[1] + n * np.linalg.slogdet(inner)[1]) / 2


def gap(first, second):
    """The largest distance between two batches of subspaces."""
    return float(distance(first, second).detach().max())


def projector(bases):
    return bases @ bases.mT


def gradcheck_model(model, function, extra=(), **options):
    """Check the gradient of function(model, *extra) in the model's raw parameters and in ``extra``."""

    class Wrapper(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.model = model

        def forward(self, *values):
            return function(self.model, *values)

    wrapper = Wrapper()
    named = {name: p.detach().clone() for name, p in wrapper.named_parameters() if p.requires_grad}

    def call(*values):
        return torch.func.functional_call(
            wrapper, dict(zip(named, values, strict=False)), values[len(named) :]
        )

    inputs = [value.clone().requires_grad_() for value in (*named.values(), *extra)]
    return torch.autograd.gradcheck(call, inputs, **options)


def waves(x, n=60, t=6):
    """Snapshots (m, n, t) of a pulse whose speed and width are set by the points (m, d)."""
    x = torch.as_tensor(x, dtype=torch.float64)
    place, time = (torch.linspace(0, 1, size, dtype=torch.float64) for size in (n, t + 1))
    speed, width = 0.3 + 0.3 * x[:, 0, None, None], 0.02 + 0.02 * x[:, -1, None, None]
    return torch.exp(-(place[:, None] - 0.2 - speed * time[1:]).square() / width)


def mass_matrix(n, grading=10.0):
    """That of linear elements, whose lengths grow by this factor along the line."""
    h = np.geomspace(1, grading, n + 1) / grading / n
    return scipy.sparse.diags_array([h[1:-1], 2 * (h[:-1] + h[1:]), h[1:-1]], offsets=[-1, 0, 1]) / 6
