import os
from pathlib import Path

import numba
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import gpufusion as gf

settings.register_profile(
    "quick",
    max_examples=30,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


if "PYTEST_XDIST_WORKER" in os.environ:
    threadpool_limits(1, "blas")


@pytest.fixture(autouse=True)
def one_core_per_test_process():
    if "PYTEST_XDIST_WORKER" in os.environ:
        numba.set_num_threads(1)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data, which is not distributed with the package."""
    folder = os.environ.get("GPUFUSION_TEST_DATA")
    if not folder:
        pytest.skip("GPUFUSION_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def lake():
    """Half a year of the demo's lake: ten stations and a cloudy grid."""
    whole = gf.simulate("lake", seed=3)
    period = {"time": slice("2021-04-01", "2021-10-01")}
    return type(whole)(
        whole.response.sel(period), whole.covariate.sel(period), whole.truth.sel(period)
    )
