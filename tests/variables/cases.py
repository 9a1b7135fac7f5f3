"""A small simulator with variables of very different units, on unrelated grids."""

from functools import cache

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.stats import qmc

from gps_torch import SnapshotGP, calibrate, fit

X, TEST = qmc.LatinHypercube(2, seed=0).random(16), np.random.default_rng(1).random((40, 2))
LAT, LON, DEPTH = np.linspace(-10, 10, 5), np.linspace(5, 60, 7), np.linspace(0.1, 1, 9)
LAND = np.zeros((5, 7), bool)
LAND[:2, :3] = True
FRAME = pd.DataFrame(X, pd.Index([f"r{i:02}" for i in range(len(X))], name="member"), ["wind", "rate"])


def simulate(x):
    a, b = np.transpose(x)[:, :, None]
    pressure = 1e5 + 300 * np.sin(a[..., None] * LON / 20 + b[..., None] * LAT[:, None] / 8)
    return {
        "pressure": np.where(LAND, np.nan, pressure),
        "tracer": 1e-9 * np.exp(6 * a * DEPTH - 3 * b * DEPTH**2 + np.sin(2 * a * b)),
        "drag": np.cos(2 * a[:, 0]) + b[:, 0] ** 2 - 1,
    }


def dataset(x=X, labels=FRAME.index):
    runs = simulate(x)
    variables = {
        "pressure": (("member", "lat", "lon"), runs["pressure"], {"units": "Pa"}),
        "tracer": (("depth", "member"), runs["tracer"].T, {"units": "kg/kg"}),
        "drag": ("member", runs["drag"]),
    }
    coords = {
        "member": list(labels),
        "lat": ("lat", LAT, {"units": "degrees_north"}),
        "lon": LON,
        "depth": DEPTH,
    }
    return xr.Dataset(variables, coords, {"title": "A basin"})


@cache
def trained():
    return calibrate(fit(SnapshotGP(FRAME, dataset(), transform="auto"))).requires_grad_(False)


def untrained(runs, x=X, **options):
    return SnapshotGP(x, runs, **options).eval().requires_grad_(False)


def assert_same(found, wanted, names=None, rtol=1e-7):
    for name in names or wanted:
        for part in ("mean", "stddev"):
            pair = getattr(found[name], part), getattr(wanted[name], part)
            torch.testing.assert_close(*pair, rtol=rtol, atol=0, equal_nan=True)
