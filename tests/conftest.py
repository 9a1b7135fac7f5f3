import gc
import os
from pathlib import Path

import pyro
import pytest
from hypothesis import HealthCheck, settings

from tests.support import radii_from_few_draws

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=15,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")

LONGEST = (
    "test_manual.py",
    "test_anemometer.py",
    "test_inference.py",
    "test_validation.py",
    "test_export.py",
)
"""Workers take one file at a time. These go first, so that the workers finish together."""


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (*LONGEST, item.path.name).index(item.path.name))
    gc.freeze()  # Otherwise each full collection walks all that PyTorch has imported.


@pytest.fixture(autouse=True)
def _seeded():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()


@pytest.fixture
def few_draws():
    """Makes ``calibrate`` quick. Not for a test of a radius's own value."""
    with radii_from_few_draws():
        yield


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("GPS_TORCH_DATA")
    if not folder:
        pytest.skip("set GPS_TORCH_DATA to the folder that holds the paper's .rda files")
    return Path(folder)
