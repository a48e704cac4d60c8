from pathlib import Path

import dask
import pytest
import xarray as xr

DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data_folder():
    if not DATA.is_dir():
        pytest.skip("the real files in ../shared/data are missing")
    return DATA


@pytest.fixture
def real(data_folder):
    """Opens a real file by name, in the given chunks."""
    opened = []

    def open_file(name, **chunks):
        opened.append(xr.open_dataset(data_folder / f"{name}.nc"))
        return opened[-1].chunk(chunks) if chunks else opened[-1].load()

    yield open_file
    for dataset in opened:
        dataset.close()


@pytest.fixture
def no_compute():
    """Fails the test if Dask is asked to compute."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield
