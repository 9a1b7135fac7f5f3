"""One small data set for every model, and one way to compare their predictions."""

import pytest
import torch

from tests.support import ONE_KIND_PER_CLASS, family, make_model, points, targets

X, TARGETS, NAMES = points(8, 2), targets(3, 2), ["speed", "decay"]
DATA = family(24, 3, 2)
every_model = pytest.mark.parametrize("kind", ONE_KIND_PER_CLASS)


def build(kind, x=X, data=None, kernel=None, **options):
    return make_model(kind, kernel, x, DATA(X) if data is None else data, **options)


def centre(prediction):
    """A matrix that no choice of basis changes."""
    mean = prediction.mean
    mean = mean if torch.is_tensor(mean) else torch.as_tensor(mean.compute())
    return mean @ mean.mT


def assert_same(first, second, tolerance=1e-8):
    torch.testing.assert_close(centre(first), centre(second), rtol=0, atol=tolerance)
