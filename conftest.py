"""What the examples in docstrings take as given, and settings for all tests."""

import gc

import hypothesis
import numpy as np
import pytest
import xarray as xr

import xmoments

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.register_profile(
    "thorough", hypothesis.settings.get_profile("seeded"), derandomize=False, max_examples=5000
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _example_names(doctest_namespace, tmp_path_factory):
    doctest_namespace.update(
        np=np,
        xr=xr,
        xmoments=xmoments,
        x=xr.DataArray([1, 2, 4, 7, 16], dims="time"),
        w=xr.DataArray([3, 1, 2, 1, 1], dims="time"),
        folder=tmp_path_factory.mktemp("examples"),
    )


def pytest_collection_finish():
    """Keep the collector from searching the libraries and the tests themselves again and again."""
    gc.freeze()
    gc.set_threshold(20_000)
