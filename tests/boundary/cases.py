"""Every model, behind one way to build it and to read its prediction."""

import pytest
import torch

import gps_torch
from tests.support import family, points, spectra, targets

X, TARGETS, NAMES = points(8, 2), targets(3, 2), ["speed", "decay"]
DATA = family(24, 3, 2)
KINDS = ["dense", "weighted", "local", "latent", "snapshot"]
every_model = pytest.mark.parametrize("kind", KINDS)


def build(kind, x=X, data=None, kernel=None, **options):
    data = DATA(X) if data is None else data
    if kind == "weighted":
        return gps_torch.WeightedSubspaceGP(x, data, spectra(len(X)), kernel, **options).eval()
    if kind == "local":
        return gps_torch.LocalSubspaceGP(x, data, kernel, neighbors=5, **options).eval()
    name = {"dense": "SubspaceGP", "latent": "LatentSubspaceGP", "snapshot": "SnapshotGP"}[kind]
    return getattr(gps_torch, name)(x, data, kernel, **options).eval()


def centre(prediction):
    """A matrix that no choice of basis changes."""
    mean = prediction.mean
    mean = mean if torch.is_tensor(mean) else torch.as_tensor(mean.compute())
    return mean @ mean.mT


def width(prediction):
    return prediction.radius(0.5, draws=20) if hasattr(prediction, "radius") else prediction.error(0.5)


def assert_same(first, second, tolerance=1e-8):
    torch.testing.assert_close(centre(first), centre(second), rtol=0, atol=tolerance)
