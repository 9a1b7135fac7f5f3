"""Small functions with known answers, and models of them that the tests share."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.stats import qmc, sobol_indices, uniform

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


def variables(x):
    """A masked grid in a large unit, a tiny quantity that spans decades, a scalar and a constant."""
    a, b, c = np.asarray(x).T
    pressure = 1e5 * field(x).reshape(-1, 6, 4)
    pressure[:, 0, 0] = np.nan
    fraction = 1e-9 * np.exp(3 * b[:, None] * GRID[1:8] + 2 * c[:, None])
    return {"pressure": pressure, "fraction": fraction, "drag": a + 2 * b, "mass": 3 + 0 * a}


@cache
def variables_model():
    x = design(24)
    return calibrate(fit(SnapshotGP(x, variables(x), transform={"fraction": "log"})))


def gappy_model():
    """Run 2 failed, run 5 lacks the drag, and run 7 lacks one cell of each field."""
    x = design(16)
    runs = variables(x)
    for values in runs.values():
        values[2] = np.nan
    runs["drag"][5] = runs["pressure"][7, 3, 3] = runs["fraction"][7, 1] = np.nan
    runs["pressure"][11] *= 1e-3
    with pytest.warns(UserWarning, match="failed"):
        return SnapshotGP(x, runs, transform={"fraction": "log"})


def brute_force(function):
    """SciPy's indices (2, d) of a whole field, and those (2, d, cells) of its cells."""
    inputs = [uniform()] * 3

    def cells(points):
        return np.nan_to_num(function(points.T)).reshape(points.shape[1], -1).T

    variances = cells(np.stack([one.rvs(20_000, random_state=j) for j, one in enumerate(inputs)])).var(1)
    found = sobol_indices(func=cells, n=4096, dists=inputs, random_state=0)
    each = np.stack([found.first_order.T, found.total_order.T])
    return each @ variances / variances.sum(), each
