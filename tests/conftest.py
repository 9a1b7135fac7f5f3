import os
from pathlib import Path

import pyro
import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(autouse=True)
def _seeded():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()


@pytest.fixture(scope="session")
def data_folder():
    folder = os.environ.get("GPS_TORCH_DATA")
    if not folder:
        pytest.skip("set GPS_TORCH_DATA to the folder that holds the paper's .rda files")
    return Path(folder)
