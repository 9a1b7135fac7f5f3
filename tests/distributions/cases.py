"""One table of distributions, and the small tools that the tests of them share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from gps_torch.distributions import (
    MACG,
    GrassmannUniform,
    LatentSubspaceProcess,
    PerturbedSubspace,
    PerturbedSubspaceProcess,
    PosteriorSubspaceProcess,
    SequentialSubspaceProcess,
)

F64 = torch.float64


def gaussian(*shape, seed=0):
    return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape))


def tensor(values):
    return torch.tensor(values, dtype=F64)


def projector(bases):
    return bases @ torch.linalg.solve(bases.mT @ bases, bases.mT)


def rbf(x, y, lengthscale):
    return torch.exp(
        -((x[:, None] - y) / torch.as_tensor(lengthscale, dtype=x.dtype)[..., None, None]).square() / 2
    )


def quadrature(n, k):
    """Bases and weights of a rule for the uniform law on G(1, 2), G(1, 3) or G(2, 3)."""
    turn = torch.arange(40, dtype=F64) * math.pi / 40
    if n == 2:
        return torch.stack([turn.cos(), turn.sin()], -1)[..., None], torch.full_like(turn, 1 / 40)
    height, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(60))
    height, turn = height[:, None].expand(60, 40), turn.expand(60, 40)
    ring = (1 - height**2).sqrt()
    lines = torch.stack([ring * turn.cos(), ring * turn.sin(), height], -1).reshape(-1, 3, 1)
    bases = lines if k == 1 else torch.linalg.svd(lines).U[..., 1:]
    return bases, weights.repeat_interleave(40) / 80


def macg_log_density(covariance, bases):
    """Chikuse's formula, for any basis."""
    n, k = bases.shape[-2:]
    form = bases.mT @ torch.linalg.inv(covariance) @ bases
    return -k / 2 * covariance.logdet() - n / 2 * (form.logdet() - (bases.mT @ bases).logdet())


def theorem_covariance(correlation, bases):
    """The paper's Sigma at the last point of ``correlation``, given orthonormal bases at the others."""
    l, n, _ = bases.shape
    weights = torch.linalg.solve(correlation[:l, :l], correlation[:l, l])
    noise = 1 - weights @ correlation[:l, l]
    tilde = torch.linalg.inv(weights[:, None] * correlation[:l, :l] * weights).contiguous()
    blocks, joined, identity = torch.block_diag(*bases), torch.cat(list(bases), 1), torch.eye(n, dtype=F64)
    return noise * identity + joined @ torch.linalg.solve(
        blocks.T @ torch.kron(tilde, identity) @ blocks, joined.T
    )


def posterior_paths(train_x, bases, x, lengthscale, mean=None, concentration=1.0):
    """Posterior paths assembled from their definition, with the identity as the global basis."""
    _, n, k = bases.shape
    joined = torch.cat(list(bases), 1)
    correlation, cross = rbf(train_x, train_x, lengthscale), rbf(train_x, x, lengthscale)
    precision = joined.T @ joined * correlation.inverse().repeat_interleave(k, 0).repeat_interleave(k, 1)
    whitened = torch.linalg.solve_triangular(torch.linalg.cholesky(correlation), cross, upper=False)
    fresh = (x[:, None] != train_x).all(-1)
    error = (rbf(x, x, lengthscale) - whitened.T @ whitened) * fresh * fresh[:, None]
    return PosteriorSubspaceProcess(
        torch.eye(n, dtype=bases.dtype),
        joined,
        torch.linalg.solve(correlation, cross).T,
        torch.linalg.cholesky(precision.inverse()),
        error,
        mean,
        concentration,
    )


@dataclass(frozen=True)
class Case:
    """``build`` makes the distribution from ``parameter``, differentiably and in its dtype."""

    name: str
    build: Callable
    parameter: torch.Tensor
    batch_shape: tuple
    event_shape: tuple
    has_density: bool = True

    def law(self, dtype=F64):
        return self.build(self.parameter.to(dtype))


def _covariance(factor):
    return factor @ factor.mT / 4 + torch.eye(factor.shape[-2], dtype=factor.dtype)


def _dense(k):
    return lambda p: MACG(k, covariance_matrix=_covariance(p))


def _cholesky(k):
    return lambda p: MACG(k, scale_tril=torch.linalg.cholesky(_covariance(p)))


def _low_rank(k):
    return lambda p: MACG(k, cov_factor=p[..., 1:] / 2, noise=1 + p[..., 0, 0].square())


def _process(family, m, n, k):
    def build(lengthscale):
        x = torch.linspace(0, 1, m, dtype=lengthscale.dtype)
        return family(rbf(x, x, lengthscale), n, k)

    return build


def _paths(lengthscale):
    bases = torch.linalg.qr(gaussian(3, 5, 2)).Q.to(lengthscale.dtype)
    train_x, x = lengthscale.new_tensor([0.0, 0.5, 1.0]), lengthscale.new_tensor([0.2, 0.5, 0.7, 1.3])
    return posterior_paths(train_x, bases, x, lengthscale)


def _perturbed(k, scale, tail):
    """Only tails of 1 and 1/3 leave the density without a cusp, which the quadrature here cannot resolve."""
    return lambda p: PerturbedSubspace(
        p[..., :k], scale * (1 + p[..., 0, 0].square()), p.flatten(0, -2)[: p.shape[-2], k:], tail
    )


def _perturbed_paths(lengthscale):
    x, centres = lengthscale.new_tensor([0.2, 0.5, 0.7]), gaussian(3, 4, 2).to(lengthscale.dtype)
    return PerturbedSubspaceProcess(
        PerturbedSubspace(centres, x, centres[0]), rbf(x, x, lengthscale) * x * x[:, None]
    )


CASES = [
    Case("uniform-line", lambda p: GrassmannUniform(3, 1, dtype=p.dtype), tensor(0.0), (), (3, 1)),
    Case("uniform-plane", lambda p: GrassmannUniform(4, 2, dtype=p.dtype), tensor(0.0), (), (4, 2)),
    Case("dense-circle", _dense(1), 2 * gaussian(2, 2, seed=3), (), (2, 1)),
    Case("dense-batch", _dense(2), gaussian(2, 4, 4), (2,), (4, 2)),
    Case("cholesky-sphere", _cholesky(1), 2 * gaussian(3, 3), (), (3, 1)),
    Case("cholesky-batch", _cholesky(2), 2 * gaussian(2, 1, 3, 3), (2, 1), (3, 2)),
    Case("low-rank", _low_rank(2), gaussian(5, 4), (), (5, 2)),
    Case("rank-below-k", _low_rank(2), 3 * gaussian(3, 2, seed=1), (), (3, 2)),
    Case("rank-above-n", _low_rank(1), 2 * gaussian(2, 3, 6), (2,), (3, 1)),
    Case("sequential-circle", _process(SequentialSubspaceProcess, 3, 2, 1), tensor(0.5), (), (3, 2, 1)),
    Case(
        "sequential-batch", _process(SequentialSubspaceProcess, 3, 4, 2), tensor([0.4, 0.45]), (2,), (3, 4, 2)
    ),
    Case("latent", _process(LatentSubspaceProcess, 4, 5, 2), tensor(0.5), (), (4, 5, 2), False),
    Case(
        "latent-batch", _process(LatentSubspaceProcess, 3, 3, 1), tensor([0.3, 0.6]), (2,), (3, 3, 1), False
    ),
    Case("latent-one-point", _process(LatentSubspaceProcess, 1, 3, 2), tensor(0.5), (), (1, 3, 2)),
    Case("paths", _paths, tensor(0.4), (), (4, 5, 2), False),
    Case("perturbed-circle", _perturbed(1, 0.2, 1 / 3), gaussian(2, 2, seed=1), (), (2, 1)),
    Case("perturbed-sphere", _perturbed(1, 0.7, 1 / 3), gaussian(2, 3, 3), (2,), (3, 1)),
    Case("perturbed-hyperplane", _perturbed(2, 0.7, 1.0), gaussian(3, 4, seed=2), (), (3, 2)),
    Case("perturbed-plane", _perturbed(2, 2.0, 0.7), gaussian(4, 4, seed=4), (), (4, 2)),
    Case("perturbed-paths", _perturbed_paths, tensor(0.4), (), (3, 4, 2), False),
]
WITH_DENSITY = [case for case in CASES if case.has_density]


def name_of(case):
    return case.name
