"""The Python code in the README and the manual runs, and does what its page says."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.signal
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

ROOT = Path(__file__).parents[1]
PAGES = {path.stem: path.read_text() for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]}


@pytest.fixture
def run_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name):
        names = {}
        for block in re.findall(r"^```python\n(.*?)^```", PAGES[name], re.DOTALL | re.MULTILINE):
            exec(block, names)
        return names

    return run


@pytest.mark.parametrize("name", sorted(name for name in PAGES if "```python" in PAGES[name]))
def test_each_page_runs_and_gives_numbers(run_page, name):
    arrays = [value for value in run_page(name).values() if isinstance(value, xr.DataArray)]
    assert arrays
    assert all(array.notnull().any() for array in arrays)


def test_the_recipes_give_the_right_numbers(run_page):
    page = run_page("recipes")
    tas = page["tas"].values
    assert_allclose(page["skewness"]["runs/warm"].tas, scipy.stats.skew(tas**2, bias=False))
    assert page["skewness"]["grid"].identical(page["tree"]["grid"])

    pooled = tas.reshape(10, 365)[:, 92:107]
    day = page["climatology"].sel(dayofyear=100)
    assert_allclose(
        [day["count"], day["kurtosis"]], [150, scipy.stats.kurtosis(pooled, None, bias=False)]
    )

    smooth = page["smooth"].to_series()
    assert_allclose(page["autocorrelation"], [smooth.autocorr(lag) for lag in (1, 2, 3, 4)])
    assert_allclose(
        page["detrended"]["skew"], scipy.stats.skew(scipy.signal.detrend(tas), bias=False)
    )
    assert page["annual"].notnull().values.tolist() == [False] + [True] * 9

    second = page["casts"].isel(obs=slice(120, 200))
    expected = second.temperature.where(second.depth > 100).std(ddof=1)
    assert_allclose(page["section"][1, 2], expected)


@pytest.mark.parametrize(
    "theirs, ours", re.findall(r"^\| `(.*)` \| `(.*)` \|$", PAGES["migrating"], re.MULTILINE)
)
def test_other_libraries_give_the_same_numbers(theirs, ours):
    rng, coords = np.random.default_rng(0), {"time": xr.date_range("2000", periods=100)}
    x, w, n = (
        xr.DataArray(a, coords)
        for a in (rng.gamma(2, size=100), rng.random(100), rng.integers(1, 5, 100))
    )
    names = {"np": np, "scipy": scipy, "x": x, "w": w, "n": n, "s": x.to_series(), "m": x.wmoments}
    names["xr"] = xr
    if "cmomy" in theirs:
        names["cmomy"] = pytest.importorskip("cmomy")
    assert_allclose(eval(ours, names), eval(theirs, names), rtol=1e-9)
