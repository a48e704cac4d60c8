"""Where a fast route must notice that it doesn't serve, and hand over to a careful one."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracle import assert_inputs

STATS = ["count", "effective_size", "mean", "var", "skew", "kurtosis"]


def assert_each(found, values, weights, skipna=True):
    """Compare each series, along the first axis of the arrays, with exact arithmetic."""
    for i, (x, w) in enumerate(zip(values, weights, strict=True)):
        own = found.isel({next(iter(found.dims)): i})
        assert_inputs({i: own}, {"values": x, "weights": w}, skipna=skipna, unbiased=True)


@pytest.mark.parametrize("skipna", [True, False])
@pytest.mark.parametrize("odd_weight", [1.0, 0.0, np.nan, 1e9])
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_columns_that_share_their_weights_keep_their_own_gaps(dtype, odd_weight, skipna):
    rng = np.random.default_rng(0)
    values, weights = rng.gamma(2, size=(27, 40)).astype(dtype), rng.uniform(1, 2, 40)
    values[1], values[8:12], values[13, :30], values[14, 30:] = np.nan, np.nan, np.nan, np.nan
    values[17], values[18, 0], values[22, 39], values[26, 5] = 0.1, 1e6, np.nan, np.nan
    weights[25], values[2, 25] = odd_weight, 1e3
    x = xr.DataArray(values.T.copy(), dims=["t", "cell"])
    found = x.wmoments.describe("t", stats=STATS, weights=weights, skipna=skipna)
    assert_each(found, values.astype(float), [weights] * len(values), skipna)


def test_infinities_and_bad_weights_are_not_taken_for_land():
    values, weights = np.ones((30, 8)).cumsum(0), np.ones(30)
    values[:, 1], values[:, 2], values[3, 3], values[[3, 20], 4] = (
        np.nan,
        np.inf,
        np.inf,
        [np.inf, -np.inf],
    )
    values[:15, 5], values[15:, 5] = np.nan, np.inf
    x = xr.DataArray(values, dims=["t", "cell"])
    found = x.wmoments.describe("t", stats=["count", "mean", "max"], weights=weights)
    assert found["count"].values.tolist() == [30, 0, 30, 30, 30, 15, 30, 30]
    np.testing.assert_array_equal(found["mean"], [15.5, *[np.nan] * 5, 15.5, 15.5])
    np.testing.assert_array_equal(found["max"], [30, np.nan, *[np.inf] * 4, 30, 30])
    for bad, cause in (-1, "negative"), (np.inf, "infinite"):
        weights[17] = bad
        with pytest.raises(ValueError, match=cause):
            x.wmoments.mean("t", weights=weights)
        assert x[:, [1] * 8].wmoments.count("t", weights=weights).sum() == 0


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("series, width", [(1, 2), (1, 9), (3, 16), (17, 5)])
def test_windows_beside_a_spike_a_jump_or_a_heavy_point_are_exact(series, width, center):
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=(series, 300)), rng.uniform(1, 2, (series, 300))
    values[-1, 40:42], values[-1, 200:] = [1e9, -1e9], values[-1, 200:] + 1e10
    weights[-1, 130], values[-1, 280:283] = 1e8, np.nan
    x, w = (xr.DataArray(own, dims=["cell", "t"]) for own in (values, weights))
    windows = x.wmoments.rolling(t=width, min_periods=1, center=center)
    found = windows.describe(stats=STATS[:4], weights=w).isel(cell=-1)
    starts = np.arange(300) - (width // 2 if center else width - 1)
    spans = [slice(max(0, start), start + width) for start in starts]
    assert_each(found, [values[-1, own] for own in spans], [weights[-1, own] for own in spans])
    w[0, 77] = -1000
    with pytest.raises(ValueError, match="negative weight"):
        windows.var(weights=w)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("others", [0.0, 1.0])
def test_a_window_refuses_a_negative_weight_wherever_it_lies(others, center):
    x = xr.DataArray(np.random.default_rng(0).normal(size=61), dims="t")
    for place in range(len(x)):
        weights = np.where(np.arange(len(x)) == place, -1, others)
        with pytest.raises(ValueError, match="negative weight"):
            x.wmoments.rolling(t=6, center=center).var(weights=weights)


@pytest.mark.parametrize("place", range(150, 180, 3))
def test_windows_about_a_faint_outlier_are_exact_without_the_careful_route(monkeypatch, place):
    """Wherever a block ends on it, it is the first pivot, and too far from the mean."""
    monkeypatch.delattr("xmoments._kernels.scans.kernel_for")
    rng = np.random.default_rng(0)
    values, weights = rng.normal(size=400), rng.uniform(1, 2, 400)
    values[place : place + 3], weights[place : place + 3] = 1e5, 1e-12
    windows = xr.DataArray(values, dims="t").wmoments.rolling(t=30, min_periods=1)
    found = windows.describe(stats=STATS, weights=weights)
    spans = [slice(stop - 29, stop + 1) for stop in range(place, place + 35)]
    near = found.isel(t=slice(place, place + 35))
    assert_each(near, [values[own] for own in spans], [weights[own] for own in spans])


@pytest.mark.parametrize("dtype", ["i8", "u8", "i4"])
@pytest.mark.parametrize("change", [None, "recurs", "falls"])
@pytest.mark.parametrize("chunks", [None, 7001])
def test_a_sorted_table_is_grouped_by_its_runs_unless_it_only_seems_sorted(dtype, change, chunks):
    rng, top = np.random.default_rng(0), np.iinfo(dtype).max
    ids = np.repeat(np.sort(rng.integers(0, top, 2000, dtype)), rng.integers(1, 40, 2000))
    if change:
        ids[30_001] = ids[5] if change == "recurs" else 0
    table = pd.DataFrame({"id": ids, "x": rng.normal(size=len(ids))})
    x = xr.DataArray(table.x.values, dims="row")
    grouped = (x.chunk(chunks) if chunks else x).wmoments.groupby(x.copy(data=ids).rename("id"))
    expected = table.groupby("id").x
    pd.testing.assert_series_equal(grouped.var().to_series(), expected.var(), check_names=False)
    np.testing.assert_allclose(
        grouped.jackknife(stats=["mean"], independent=True).mean_stderr, expected.sem()
    )
