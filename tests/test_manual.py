"""The README runs, and the recipes and comparisons are right. `make docs` runs the rest."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import xmoments

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name):
        names = {}
        for block in re.findall(
            r"^```(?:python|{code-cell}.*?)\n(.*?)^```", PAGES[name], re.DOTALL | re.MULTILINE
        ):
            exec(block, names)
        return names

    return run


def test_the_readme_runs_as_typed(run_page, run, capsys):
    pytest.importorskip("matplotlib").use("agg")
    page = run_page("README")
    shown = re.findall(r"```text\n(.*?)```", PAGES["README"], re.DOTALL)
    assert capsys.readouterr().out.split() == shown[0].split()
    assert abs(page["table"].intrinsic_std.compute().median() - 0.5**0.5) < 0.03
    is_real = page["is_real"]
    assert is_real.sel(lat=slice(30, 60), lon=slice(0, 195)).all()
    assert is_real.sel(lat=slice(-60, 0)).mean() < 0.05
    (line,) = re.findall(r"^xmoments (.*)$", PAGES["README"], re.MULTILINE)
    run("", *shlex.split(line, comments=True))
    assert_allclose(xmoments.open_table("t.fits")["skew"], page["table"]["skew"])


def test_the_recipes_give_the_right_numbers(run_page):
    page = run_page("recipes")
    tas = page["tas"].values
    assert_allclose(page["skewness"]["runs/warm"].tas, scipy.stats.skew(tas**2, bias=False))
    assert page["skewness"]["grid"].identical(page["tree"]["grid"])

    angles = 2 * np.pi * np.arange(len(tas))[:, None] / 365 * [1, 2, 3]
    cycle = np.column_stack([np.ones(len(tas)), np.cos(angles), np.sin(angles)])

    smooth = page["smooth"].to_series()
    assert_allclose(page["autocorrelation"], [smooth.autocorr(lag) for lag in (1, 2, 3, 4)])
    assert_allclose(
        page["detrended"].wmoments.skew(), scipy.stats.skew(scipy.signal.detrend(tas), bias=False)
    )
    terms = np.column_stack([page["index"], np.arange(len(tas)), cycle])
    assert_allclose(page["found"].slope, np.linalg.lstsq(terms, page["driven"].values)[0][0])
    assert page["annual"].notnull().values.tolist() == [False] + [True] * 9


PAIRS = re.findall(r"^\| `(.*)` \| `(.*)` \|$", PAGES["migrating"], re.MULTILINE)


@pytest.mark.parametrize("theirs, ours", [pair for pair in PAIRS if pair[1].startswith("--")])
def test_other_commands_give_the_same_numbers(run, theirs, ours):
    if not shutil.which(program := theirs.split()[0]):
        pytest.skip(f"{program} isn't installed")
    coords = {
        "time": xr.date_range("2000", periods=36, freq="MS"),
        "lat": ("lat", np.arange(-89.0, 90, 2), {"units": "degrees_north"}),
        "lon": ("lon", np.arange(0.0, 360, 2), {"units": "degrees_east"}),
    }
    data = xr.Dataset(
        {"tas": (list(coords), np.random.default_rng(0).gamma(4, size=(36, 90, 180)))}, coords
    )
    data.tas.encoding["_FillValue"] = -1.0  # NCO can't compare with NaN
    if program != "cdo":
        data = data.assign(gw=np.cos(np.deg2rad(data.lat)).drop_attrs())
    data.to_netcdf("in.nc", unlimited_dims=["time"])
    subprocess.run(shlex.split(theirs), check=True, capture_output=True)
    expected = xr.load_dataset("out.nc").tas.squeeze()
    run("describe in.nc --var tas --output ours.nc", *shlex.split(ours))
    (found,) = (own for name, own in xr.load_dataset("ours.nc").items() if name.startswith("tas_"))
    assert_allclose(found.squeeze(), expected, rtol=2e-5 if "area" in ours else 1e-9, atol=1e-12)


# Two processes that fill cmomy's cache at once leave one that crashes whoever loads it.
@pytest.mark.xdist_group("other libraries")
@pytest.mark.parametrize("theirs, ours", [pair for pair in PAIRS if pair[1].startswith("m.")])
def test_other_libraries_give_the_same_numbers(theirs, ours):
    rng, coords = np.random.default_rng(0), {"time": xr.date_range("2000", periods=100)}
    x, w, n = (
        xr.DataArray(a, coords)
        for a in (rng.gamma(2, size=100), rng.random(100), rng.integers(1, 5, 100))
    )
    names = {"np": np, "scipy": scipy, "x": x, "w": w, "n": n, "s": x.to_series(), "m": x.wmoments}
    names |= {"xr": xr, "e": w + 0.5, "curve": (np.arange(100.0), x.values, w.values + 0.5)}
    if (package := theirs.partition(".")[0]) in ("cmomy", "light_curve"):
        names[package] = pytest.importorskip(package)
    assert_allclose(eval(ours, names), eval(theirs, names), rtol=1e-9)
