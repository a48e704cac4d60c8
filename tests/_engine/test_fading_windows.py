import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import STATS, assert_cell
from samples import W, X, budgets, chunked, most_held, noise, series


def test_known_values():
    names = ["var", "moment3", "moment4", "cumulant4", "skew", "kurtosis"]
    found = (
        series(X + 1e12)
        .wmoments.rolling_exp(time=0.5, window_type="alpha")
        .describe(stats=names, weights=W)
    )
    expected = [49.38065844, 24.6693892, -2468.979614, -12347.24112, 0.07109238467, -5.063562517]
    assert_allclose(found.to_dataarray()[:, -1], expected, rtol=1e-9)


@pytest.mark.parametrize(
    "kind, window", [("span", 10), ("span", 1), ("alpha", 0.01), ("com", 3), ("halflife", 2.5)]
)
@pytest.mark.parametrize("length, chunk", [(50, None), (50, 7), (4999, None), (300_001, 280_000)])
def test_without_weights_it_is_the_ewm_of_pandas(kind, window, length, chunk):
    x, y = noise(time=length)[0], noise(1, time=length)[0]
    ewm = x.to_series().ewm(**{kind: window}, min_periods=3)
    windows = (x.chunk(chunk) if chunk else x).wmoments.rolling_exp({"time": window}, kind, 3)
    assert_allclose(windows.mean(), ewm.mean(), rtol=1e-10)
    assert_allclose(windows.var(), ewm.var(), rtol=1e-8)
    assert_allclose(windows.var(unbiased=False), ewm.var(bias=True), rtol=1e-8)
    assert_allclose(windows.cov(y), ewm.cov(y.to_series()), rtol=1e-8, atol=1e-12)
    if length == 50 and window != 1:
        assert_allclose(windows.corr(y), ewm.corr(y.to_series()), atol=1e-10)


@settings(max_examples=60)
@given(st.data(), st.integers(1, 25), st.booleans(), st.booleans(), budgets())
def test_any_chunking_is_exact(data, length, by_time, pooled, budget):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    values, weights = noise(rng, time=length, star=5)
    t = np.cumsum(rng.integers(0, 3, length)) if by_time else np.arange(length)
    values = (
        (values + 1e12)
        .assign_coords(t=("time", t))
        .transpose(*data.draw(st.permutations(values.dims)))
    )
    x, w = data.draw(chunked(values)), data.draw(chunked(weights))
    windows = x.wmoments.rolling_exp(time=1, window_type="halflife", on="t" if by_time else None)
    with budget():
        found = windows.describe("star" if pooled else None, stats=STATS, weights=w).compute()
    stars = slice(None) if pooled else 4
    for step in {0, length // 2, length - 1}:
        faded = weights * series(np.where(t <= t[step], 2.0 ** (t - t[step]), 0))
        cell = found.isel(time=step, star=stars, missing_dims="ignore")
        assert_cell(cell, values.transpose("time", ...)[:, stars], faded[:, stars])


@pytest.mark.parametrize("chunks", [None, (3, 3000, 5002), (2, 8003), 1500])
def test_a_gap_of_any_length_leaves_the_estimates_standing(chunks):
    x = series([*X, *[np.nan] * 7999, 3])
    windows = (x.chunk(time=chunks) if chunks else x).wmoments.rolling_exp(
        time=0.5, window_type="alpha"
    )
    found = windows.describe(stats=["sum_of_weights", "mean", "var", "kurtosis"]).compute()
    for step in 5, 999, 1000, 4000, 8003:
        assert_cell(found.drop_vars("sum_of_weights").isel(time=step), X, 2.0 ** np.arange(5))
    assert_allclose(found.sum_of_weights[[5, 8003, 8004]], [31 / 32, 0, 1])
    assert found["mean"][-1] == 3


def test_a_long_constant_stretch_has_no_variance():
    found = series([*X, *[0.1] * 3000]).wmoments.rolling_exp(time=2).describe().isel(time=-1)
    assert_allclose([found["mean"], found["var"], found["skew"]], [0.1, 0, np.nan])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_halflife_in_time_is_that_of_pandas(calendar):
    days = np.cumsum(np.random.default_rng(0).integers(1, 4, 15))
    x = noise(time=15)[0].assign_coords(
        time=xr.date_range("2001", periods=60, calendar=calendar)[days]
    )
    times = pd.Timestamp("2001") + pd.to_timedelta(days, "D")
    expected = pd.Series(x.values).ewm(halflife="36h", times=times).mean()
    assert_allclose(x.wmoments.rolling_exp(time="36h", window_type="halflife").mean(), expected)


def test_it_works_with_error_bars_and_tests():
    values, bars = noise(time=60)
    faded = series(0.97 ** np.arange(59, -1, -1))
    for options in (
        {"errors": bars, "noise": bars / 5},
        {"stats": ["var", "skew_z", "normality_pvalue"], "independent": True},
    ):
        found = values.wmoments.rolling_exp(time=0.03, window_type="alpha").describe(**options)
        xr.testing.assert_allclose(
            found.isel(time=-1), values.wmoments.describe(weights=faded, **options)
        )


def test_ten_times_the_length_needs_about_the_same_memory():
    def peak(length):
        data = da.random.default_rng(0).random((length, 100), chunks=(1000, -1))
        return most_held(xr.DataArray(data).wmoments.rolling_exp(dim_0=30).var().mean())

    assert peak(100_000) <= 1.25 * peak(10_000)


@pytest.mark.parametrize(
    "window, options, message",
    [
        ({"time": 0.5}, {}, "span is 1 or more"),
        ({"time": 0, "window_type": "alpha"}, {}, "no alpha"),
        ({"time": 2, "window_type": "alpha"}, {}, "no alpha"),
        ({"time": 2, "window_type": "tau"}, {}, "'halflife'"),
        ({"time": 2.0, "on": "time"}, {}, "window_type='halflife'"),
        ({"time": 2}, {"weights": W, "weight_kind": "frequency"}, "reliability"),
        ({"time": 2}, {"stats": ["max"]}, "'max'"),
        ({"time": 2}, {"stats": ["chi2"], "errors": 1}, "'chi2'"),
    ],
)
def test_mistakes(window, options, message):
    with pytest.raises(ValueError, match=message):
        series(X, time=X).wmoments.rolling_exp(**window).describe(**options)
