"""Small functions with known answers, and models of them that the tests share."""

from functools import cache

import numpy as np
import torch
from scipy.stats import qmc

from gps_torch import SnapshotGP, calibrate, fit

GRID = np.linspace(0, 1, 24)


def field(x):
    """Shape (m, 24). The first parameter matters most, and acts together with the second."""
    a, b, c = np.asarray(x).T[..., None]
    return 2 + np.sin(3 * a + 2 * GRID) * (1 + b * GRID) + 0.5 * c * GRID**2


def subspace(x):
    """Bases (m, 24, 2) that are not orthonormal."""
    a, b, c = np.asarray(x).T[..., None]
    return np.stack([np.exp(-4 * (GRID - 0.6 * a) ** 2), np.cos((5 + b) * GRID + 0.3 * c)], -1)


def projector(x):
    bases = np.linalg.qr(subspace(x)).Q
    return bases @ bases.transpose(0, 2, 1)


def design(count, d=3, seed=0):
    return qmc.LatinHypercube(d, seed=seed).random(count)


@cache
def field_model(count=24):
    x = design(count)
    return calibrate(fit(SnapshotGP(dict(zip("abc", x.T, strict=True)), field(x))))


def close(first, second, tolerance):
    return float((torch.as_tensor(first) - torch.as_tensor(second)).abs().max()) <= tolerance
