import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import dask
import pytest
import xarray as xr
from samples import cluster, noise
from servers import ISOLATED, http_site, s3_site

from xmoments._command.main import main
from xmoments._files import requests
from xmoments._kernels.layout import borrowed

DATA = Path(__file__).parents[2] / "shared" / "data"
os.environ.pop("AWS_PROFILE", None)
os.environ.update(ISOLATED)


@pytest.fixture(autouse=True)
def _empty_workspace():
    """Each test starts as a new thread does, so that no earlier test can hide a fault."""
    vars(borrowed).clear()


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


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *args: None)

    def command(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["xmoments", *line.split(), *map(str, more)])
        code = 0
        with warnings.catch_warnings():
            try:
                main()
            except SystemExit as stop:
                code = stop.code
        out, err = capsys.readouterr()
        assert bool(code) == bool(status), err
        assert err.count("\n") == bool(status), err
        return SimpleNamespace(out=out, err=err)

    return command


@pytest.fixture
def archive():
    """Two years of monthly fields, with values that packing keeps exactly."""
    values, errors = noise(time=24, lat=3, lon=4)
    return xr.Dataset(
        {
            "tas": ((values * 64).round() / 64).assign_attrs(units="K"),
            "err": errors,
            "area": errors[0],
        },
        {
            "time": xr.date_range("2000", periods=24, freq="MS", calendar="noleap"),
            "lat": ("lat", [60.0, 30, 0], {"units": "degrees_north"}),
            "lon": [0, 90, 180, 270],
        },
    )


@pytest.fixture
def cdo():
    if not shutil.which("cdo"):
        pytest.skip("CDO isn't installed")

    def call(line, *more):
        words = ["cdo", "-s", "-L", *line.split(), *map(str, more)]
        done = subprocess.run(words, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return call


@pytest.fixture(scope="session")
def client():
    """One cluster of two processes, for all the tests that need any."""
    with cluster() as started:
        yield started


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves the test's folder. The waits between attempts are noted, and not waited."""
    with http_site(tmp_path) as site:
        site.waits = []
        monkeypatch.setattr(requests, "time", SimpleNamespace(sleep=site.waits.append))
        yield site


@pytest.fixture(scope="session")
def _s3():
    with s3_site() as site:
        yield site


@pytest.fixture
def s3(_s3, tmp_path):
    """`publish` copies the test's folder to `url`."""
    _s3.url, _s3.fault = f"s3://data/{tmp_path.name}", lambda _: None

    def publish():
        files = (path for path in tmp_path.rglob("*") if path.is_file())
        _s3.files.pipe({f"{_s3.url}/{f.relative_to(tmp_path)}": f.read_bytes() for f in files})

    _s3.publish = publish
    return _s3
