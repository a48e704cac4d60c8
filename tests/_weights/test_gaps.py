import math
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import W, X, chunked, noise, series

import xmoments

NAN = np.nan


def by_the_paper(values, times, period=None, mix=None, others=None):
    """Equations 17 to 21 as a plain loop, with tied points sharing their gap."""
    at = defaultdict(list)
    for i, (value, time) in enumerate(zip(values, times, strict=True)):
        if not math.isnan(value + time + (period or 0)):
            at[time % period if period else time].append(i)
    places, n = sorted(at), sum(map(len, at.values()))
    weights = np.full(len(values), NAN)
    if not n:
        return weights
    ends = (places[-1] - period, places[0] + period) if period else (places[0], places[-1])
    around = [ends[0], *places, ends[1]]
    for k, place in enumerate(places):
        weights[at[place]] = (around[k + 2] - around[k] or 1) / len(at[place])
    others = np.where(np.isnan(weights), NAN, 1 if others is None else others)
    h = 1 / (1 + math.exp(-(n - mix[0]) / mix[1])) if mix else 1
    return n * (h * weights / np.nansum(weights) + (1 - h) * others / np.nansum(others))


@given(
    st.data(),
    st.sampled_from([0, 1, 2, 3, 8, 24, 200]),
    st.sampled_from([None, 1.0, 2.75, 64.0]),
    st.sampled_from([None, (25, 6), (3, 1)]),
    st.sampled_from([3, 40, 10**6]),
)
def test_tied_unsorted_and_missing_times_follow_the_paper(data, length, period, mix, spread):
    values, others = noise(data.draw(st.integers(0, 99)), time=length, star=3)
    rng = np.random.default_rng(length + spread)
    ticks = rng.integers(-spread, spread, values.shape) ** data.draw(st.sampled_from([1, 2]))
    times = values.copy(data=ticks / 8).where(others < 2.7)
    others = others if mix and data.draw(st.booleans()) else None
    options = {
        "times": data.draw(chunked(times)),
        "mix": mix,
        "mix_with": data.draw(chunked(others)),
    }
    if period:
        found = xmoments.phase_weights(data.draw(chunked(values)), "time", period=period, **options)
    else:
        found = xmoments.gap_weights(data.draw(chunked(values)), "time", **options)
    assert found.dims == values.dims
    for star, weights in enumerate(found.values.T):
        own = None if others is None else others.values[:, star]
        expected = by_the_paper(values.values[:, star], times.values[:, star], period, mix, own)
        assert_allclose(weights, expected, rtol=1e-9)


@pytest.mark.parametrize("start", [0, 55_000])
def test_phases_equal_within_rounding_share_their_gap_across_the_wrap(start):
    times = start + np.r_[np.arange(30) * 0.1, 0.025, 0.05]
    found = xmoments.phase_weights(series(np.ones(32), time=times), "time", period=0.1, mix=None)
    assert_allclose(found, 16 * np.r_[[0.75 / 30] * 30, 0.5, 0.75], rtol=1e-8)


def test_each_star_of_the_survey_padded_and_as_a_shuffled_table(real):
    ds = real("sdss_rrlyrae")
    mag = ds.mag.where((ds.mag > 0) & (ds.mag_err < 99))
    found = xmoments.phase_weights(mag.chunk(epoch=50), "epoch", period=ds.period, times=ds.mjd)
    found = found.compute()
    for values, times, period, weights in zip(
        mag.values, ds.mjd.values, ds.period.values, found.values, strict=True
    ):
        for band in range(5):
            assert_allclose(
                weights[band], by_the_paper(values[band], times[band], period, (25, 6)), rtol=1e-6
            )

    rows = (
        ds.assign(mag=mag, padded=found).to_dataframe().reset_index().sample(frac=1, random_state=0)
    )
    table = xr.Dataset({name: ("row", column.to_numpy()) for name, column in rows.items()})
    table = table.set_coords(["source", "band", "mjd", "period"])
    for data in table.mag, table.mag.chunk(50_000), table.mag.sortby(["source", "band"]).chunk(999):
        again = xmoments.phase_weights(
            data, "row", period="period", times="mjd", by=["source", "band"]
        )
        expected = (
            table.padded.sortby(["source", "band"])
            if data.chunks and len(data.chunks[0]) > 9
            else table.padded
        )
        assert_allclose(again, expected, rtol=1e-12)


def test_rows_without_a_label_get_nan_and_other_dimensions_are_series_of_their_own():
    values = xr.DataArray([X, [1, NAN, 1, 1, 1]], {"time": [0, 1, 2, 3, 7]}, ["band", "time"])
    for data in values, values.chunk(1):
        found = xmoments.gap_weights(data, "time", by=series([1, 1, NAN, 2, 1]))
        assert_allclose(found, [[3 / 14, 1.5, NAN, 1, 9 / 7], [1, NAN, NAN, 1, 1]])


DAYS = np.array([0, 40, 3, 17, 18])


@pytest.mark.parametrize(
    "times",
    [
        *(
            xr.date_range("2001-02-01", periods=41, calendar=c)[DAYS]
            for c in ("standard", "noleap", "360_day")
        ),
        pd.date_range("2001-02-01", periods=41, tz="Asia/Tokyo")[DAYS],
        DAYS.astype("m8[D]"),
    ],
)
@pytest.mark.parametrize(
    "period", ["7.5D", np.timedelta64(180, "h"), xr.DataArray(pd.Timedelta("180h").to_numpy())]
)
def test_dates_in_any_calendar(times, period):
    data = series(X, time=times)
    assert_allclose(
        xmoments.phase_weights(data, "time", period=period), by_the_paper(X, DAYS, 7.5, (25, 6))
    )
    assert_allclose(xmoments.gap_weights(data.chunk(2), "time"), by_the_paper(X, DAYS))


def test_nanoseconds_keep_their_gaps_and_missing_dates_get_nan():
    times = np.datetime64("2026-01-01", "ns") + DAYS.astype("m8[ns]")
    times[2] = np.datetime64("NaT", "ns")
    expected = by_the_paper(X, np.where(DAYS == 3, NAN, DAYS))
    assert_allclose(xmoments.gap_weights(series(X, time=times), "time"), expected)


def test_points_without_a_period_or_another_weight_take_no_part():
    data = xr.DataArray([X, X], {"time": DAYS, "p": ("star", [7.5, NAN])}, ["star", "time"])
    found = xmoments.phase_weights(data, "time", period="p", mix_with=[0, NAN, *W[2:]])
    assert_allclose(found[0], [0, NAN, *by_the_paper(X[2:], DAYS[2:], 7.5, (25, 6), W[2:])])
    assert found[1].isnull().all()


@pytest.mark.usefixtures("no_compute")
def test_chunks_stay_bounded_when_the_series_are_cut():
    data = xmoments.simulate(1000, repeats=10**6, chunks={"time": 4})
    found = xmoments.phase_weights(data.flux, "time", period=2 * np.pi, times=data.phase)
    assert math.prod(found.data.chunksize) <= 2**22


@pytest.mark.parametrize(
    "options, message",
    [
        ({"period": 0}, "positive"),
        ({"period": -1.5}, "positive"),
        ({"period": NAN}, "positive"),
        ({"period": xr.DataArray(-1.0)}, "positive"),
        ({"period": "-1D", "times": "date"}, "positive"),
        ({"period": 2.0, "times": "date"}, "duration"),
        ({"period": "2D"}, "bare numbers"),
        ({"period": "perod"}, "'perod'"),
        ({"period": series(X)}, "same for all"),
        ({"period": xr.DataArray([1.0, 2], dims="star")}, "'star'"),
        ({"period": 2, "mix": None, "mix_with": series(W)}, "mix=None"),
        ({"period": 2, "mix": (25, 0)}, "b > 0"),
        ({"period": 2, "mix_with": series(-W)}, "negative weight"),
        ({"period": 2, "times": series(X[:3])}, "times.*'time'"),
    ],
)
def test_bad_input_is_refused(options, message):
    data = series(X, time=DAYS, date=("time", DAYS.astype("M8[D]")))
    with pytest.raises(ValueError, match=message):
        xmoments.phase_weights(data, "time", **options)


def test_a_dimension_without_a_coordinate_needs_times():
    with pytest.raises(ValueError, match="times="):
        xmoments.gap_weights(series(X), "time")
