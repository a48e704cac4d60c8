import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import STATS, assert_cell, assert_reduced
from samples import X, budgets, chunked, hard_data, noise, series, tiny_tasks


@given(
    st.data(),
    st.sampled_from([1, 2, 7, 20, 24, 90, 700]),
    st.sampled_from(["steps", "centred", "span", "cumulative"]),
    st.sampled_from([1, 2, 3, 4, 5, 10, 30, 300, 1000]),
    budgets(),
)
def test_each_window_equals_the_plain_reduction_of_its_points(data, length, kind, window, budget):
    others = data.draw(st.sampled_from([[], [("cell", 2)], [("cell", 5)]]))
    values, weights = data.draw(
        hard_data(dict(data.draw(st.permutations([("time", length), *others]))))
    )
    pooled = [dim for dim, _ in others if data.draw(st.booleans())]
    step = np.arange(length)
    t = np.cumsum(np.random.default_rng(length).choice([0, 0.5, 1, 1, 1, 1, 40], length))
    source = data.draw(chunked(values)).assign_coords(t=("time", t)).wmoments
    behind = step[:, None] - step
    if kind == "span":
        windows = source.rolling(t=window, on="t")
        inside = (t > t[:, None] - window) & (t <= t[:, None])
    elif kind == "cumulative":
        windows, inside = source.cumulative("time"), behind >= 0
    else:
        windows = source.rolling(time=window, center=kind == "centred", min_periods=1)
        behind = behind + (window - 1) // 2 * (kind == "centred")
        inside = (behind >= 0) & (behind < window)

    with budget():
        found = windows.describe(pooled, stats=STATS, weights=data.draw(chunked(weights))).compute()
    assert found["mean"].dims == tuple(dim for dim in values.dims if dim not in pooled)
    picks = np.unique(np.linspace(0, length - 1, 7).astype(int))
    inside = xr.DataArray(inside[picks], dims=["window", "time"])
    found = found.isel(time=picks).rename(time="window")
    inside = inside if weights is None else inside * weights
    assert_reduced(found, values, inside, ["time", *pooled], sample=10)


@pytest.mark.parametrize("chunk", [None, 70_000])
def test_long_windows_of_repeated_values_do_not_drift(chunk):
    values = series(np.where(np.arange(1_000_000) % 17 == 0, 0.7, 0.1) + 1e6)
    weights = series(np.full(values.size, 0.3))
    source = (values.chunk(chunk) if chunk else values).wmoments
    rolled = source.rolling(time=100_000).describe(stats=STATS, weights=weights).compute()
    grown = source.cumulative("time").describe(stats=STATS, weights=weights).compute()
    for end in 100_000, 654_321, 1_000_000:
        assert_cell(rolled.isel(time=end - 1), values[end - 100_000 : end], weights[:100_000])
        assert_cell(grown.isel(time=end - 1), values[:end], weights[:end])


@pytest.mark.parametrize("chunk", [None, 1, 130])
@pytest.mark.parametrize(
    "ours, theirs",
    [
        (lambda m: m.rolling(time=20), lambda s: s.rolling(20)),
        (lambda m: m.rolling({"time": 20}, 8, True), lambda s: s.rolling(20, 8, center=True)),
        (lambda m: m.rolling(time=301, min_periods=9), lambda s: s.rolling(301, 9)),
        (lambda m: m.rolling(time="30D"), lambda s: s.rolling("30D")),
        (
            lambda m: m.rolling(time=np.timedelta64(40, "D"), min_periods=9),
            lambda s: s.rolling("40D", 9),
        ),
        (lambda m: m.cumulative("time", min_periods=6), lambda s: s.expanding(6)),
    ],
)
def test_without_weights_results_equal_pandas(ours, theirs, chunk):
    hours = np.cumsum(np.random.default_rng(0).integers(1, 72, 600))
    values = noise(time=600)[0].assign_coords(
        time=pd.Timestamp("2000") + pd.to_timedelta(hours, "h")
    )
    found = ours((values.chunk(chunk) if chunk else values).wmoments).describe().compute()
    expected = theirs(values.to_series())
    for name, method in {"mean": "mean", "var": "var", "skew": "skew", "kurtosis": "kurt"}.items():
        assert_allclose(found[name], getattr(expected, method)(), rtol=1e-7, atol=1e-8)
    xr.testing.assert_identical(found.time, values.time)


@pytest.mark.parametrize("spike", [1e15, 1e300, np.inf, np.nan])
@pytest.mark.parametrize("window", [5, 100, 700])
def test_a_spike_leaves_no_trace(spike, window):
    clean = noise(time=3000)[0].fillna(1)
    spiked = clean.where(clean.time != 1000, spike)
    found, expected = (
        array.wmoments.rolling(time=window).describe(skipna=False) for array in (spiked, clean)
    )
    holds = (clean.time >= 1000) & (clean.time < 1000 + window)
    xr.testing.assert_allclose(found.where(~holds), expected.where(~holds), rtol=1e-11, atol=1e-11)
    assert not (found["var"].where(holds) < 1e20).any()


@pytest.mark.parametrize("window", [4, 50, 600])
def test_a_constant_stretch_after_a_noisy_one_has_no_variance(window):
    values, weights = noise(time=3000)
    values = (values * 1e8).where(values.time < 1000, 0.1)
    found = values.wmoments.rolling(time=window).describe(weights=weights)
    constant = found.isel(time=slice(999 + window, None))
    assert (constant["var"] == 0).all()
    assert (constant["mean"] == 0.1).all()
    assert constant["kurtosis"].isnull().all()


@pytest.mark.parametrize("lazy", [False, True])
def test_min_periods_counts_steps_not_pooled_points(lazy):
    values = xr.DataArray(np.ones((10, 6)), dims=["member", "time"]).where(series(range(6)) != 4)
    with tiny_tasks():
        data = (values.chunk(2) if lazy else values).to_dataset(name="v")
        found = data.wmoments.rolling(time=3).describe("member").compute()
        few = data.wmoments.rolling(time=3, min_periods=1).mean("member", min_count=25).compute()
    assert_array_equal(found.v_count, [10, 20, 30, 30, 20, 20])
    assert_array_equal(found.v_mean.notnull(), [0, 0, 1, 1, 0, 0])
    assert_array_equal(few.v.notnull(), [0, 0, 1, 1, 0, 0])


@pytest.mark.parametrize(
    "times, window",
    [
        (xr.date_range("2001-02-26", periods=9, calendar="360_day")[[0, 1, 1, 3, 8]], "3D"),
        (pd.date_range("2001-02-26", periods=9, tz="Asia/Tokyo")[[0, 1, 1, 3, 8]], "3D"),
        (np.array([0, 1, 1, 3, 8], "m8[s]"), "2500ms"),
        (np.array([0, 1, 1, 3, 8], "u1"), 2.5),
        (np.array([0, 1, 1, 3, 8]) + 2**62, 3),
    ],
)
def test_a_span_holds_every_point_at_its_end_and_none_at_its_start(times, window):
    found = series(X, time=times).wmoments.rolling(time=window, on="time").count()
    assert_array_equal(found, [1, 3, 3, 3, 1])


def test_weights_may_add_a_dimension_and_the_data_may_be_empty():
    weights = xr.DataArray([[1, 1, 1, 1, 1], [1, 0, 1, 0, 1]], dims=["mask", "time"])
    for data in series(X), series(X).chunk(2):
        found = data.wmoments.rolling(time=2, min_periods=1).mean(weights=weights)
        assert_array_equal(found.T, [[1, 1.5, 3, 5.5, 11.5], [1, 1, 4, 4, 16]])
        assert data.wmoments.rolling(time=10**30).mean().isnull().all()
        assert data[:0].wmoments.rolling(time=2).mean().compute().shape == (0,)
        assert data[:0].wmoments.cumulative("time").mean().compute().shape == (0,)
        with pytest.raises(ValueError, match="negative weight"):
            data.wmoments.rolling(time=2).mean(weights=-weights).compute()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"time": 0}, "positive"),
        ({"time": -3}, "positive"),
        ({"time": 2.5}, "whole number.*on='time'"),
        ({"time": "-1D"}, "positive"),
        ({"time": "30"}, "no unit"),
        ({"time": "1MS"}, "fixed duration"),
        ({"time": "1YS"}, "fixed duration"),
        ({"mjd": 0.0, "on": "mjd"}, "positive"),
        ({"time": 3, "min_periods": 4}, "min_periods=4.*3"),
        ({"time": 3, "min_periods": 0}, "min_periods"),
        ({"time": "3D", "center": True}, "centred"),
        ({"time": "3D", "on": "mjd"}, "must be a number"),
        ({"time": 3, "on": "time"}, "must be a duration"),
        ({"back": 1.0, "on": "back"}, "position 2, from 5.0 to 3.0"),
        ({"gap": 1.0, "on": "gap"}, "missing at position 1"),
        ({"time": 2, "mjd": 2}, "one dimension"),
        ({"tme": 2}, "'tme'.*'time'"),
    ],
)
def test_bad_windows_are_refused(options, message):
    coords = {"mjd": X, "back": [1.0, 5, 3, 2, 9], "gap": [1, np.nan, 3, 4, 5]}
    data = series(
        X, time=pd.date_range("2000", periods=5), **{k: ("time", v) for k, v in coords.items()}
    )
    with pytest.raises(ValueError, match=message):
        data.wmoments.rolling(**options)


@pytest.mark.parametrize("center", [False, True])
def test_center_may_be_a_mapping(center):
    found = series(X).wmoments.rolling(time=3, center={"time": center}).mean()
    assert_allclose(found, series(X).rolling(time=3, center={"time": center}).mean())
    with pytest.raises(ValueError, match="'tme'"):
        series(X).wmoments.rolling(time=3, center={"tme": center})


def test_a_point_on_the_open_end_within_rounding_is_outside():
    def counts(times):
        return series(times, time=times).wmoments.rolling(time=0.3, on="time").count().values

    assert counts(0.1 * np.arange(50)).tolist() == [1, 2] + [3] * 48
    assert counts([0.1 + 1e-9, 0.4]).tolist() == [1, 2]
