"""Set-up shared by the tests and the docstring examples."""

import gc
import os
import sys

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

# Tests run one process per core, so BLAS threads in the workers would only compete.
os.environ.setdefault("OMP_NUM_THREADS", "1")
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    # Thousands of collected tests would be searched for cycles again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
