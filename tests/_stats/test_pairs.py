from pathlib import Path

import numpy as np
import pandas as pd
import pint_xarray
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import assert_inputs, jackknifed
from samples import W, X, budgets, chunked, noise, peak_of, series

import xmoments

Y = np.array([2.0, 1, 5, 3, 9])
FOUR = ["cov", "corr", "slope", "intercept"]
KNOWN = [13.75, 0.8838200734, 1.723237598, -1.746736292]


@pytest.mark.parametrize("chunk", [None, 1])
def test_known_values(chunk):
    x = series(X).chunk(chunk) if chunk else series(X)
    found = x.wmoments.describe(other=Y, weights=W)
    assert list(found)[-5:] == ["kurtosis", *FOUR]
    assert_allclose(found[FOUR].to_dataarray(), KNOWN, rtol=1e-9)
    assert_allclose([getattr(x.wmoments, name)(Y, weights=W) for name in FOUR], KNOWN, rtol=1e-9)
    assert_allclose(
        (x + 1e12).wmoments.describe(other=Y + 1e12, weights=W)[FOUR[:3]].to_dataarray(),
        KNOWN[:3],
        rtol=1e-9,
    )
    assert_allclose(x.wmoments.cov(Y, weights=W, unbiased=False), 10.3125)
    assert_allclose(x.wmoments.cov(Y, weights=W), np.cov(X, Y, aweights=W)[0, 1])
    assert_allclose(
        x.wmoments.cov(Y, weights=W, weight_kind="frequency"),
        np.cov(X, Y, fweights=W.astype(int))[0, 1],
    )


@given(st.data(), st.integers(1, 30), st.sampled_from([1, 1e-58, 1e50]), st.booleans(), budgets())
def test_any_chunking_is_exact_far_from_zero_and_with_gaps(data, length, scale, unbiased, budget):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    shared = rng.standard_t(3, length)
    inputs = {
        "values": (shared + rng.normal(size=length) + 1e12) * scale,
        "weights": 10 ** rng.uniform(0, data.draw(st.sampled_from([0, 2, 12])), length),
        "other": shared - 1e12,
    }
    for own in inputs.values():
        own[rng.random(length) < 0.1] = np.nan
    x, w, y = (data.draw(chunked(series(own))) for own in inputs.values())
    with budget():
        found = x.wmoments.describe(
            stats=["count", "mean", *FOUR], weights=w, other=y, unbiased=unbiased
        )
        assert_inputs({"": found.compute()}, inputs, unbiased=unbiased)


@pytest.mark.parametrize(
    "values, other, expected",
    [
        (X, [0.1] * 5, [6, 0, np.nan, np.nan, np.nan]),
        ([0.1] * 5, Y, [0.1, 0, np.nan, 0, 0.1]),
        (X, [*Y[:4], np.inf], [6, *[np.nan] * 4]),
        (X, Y * 1e200, [6, *[np.nan] * 4]),
        (X, Y * 1e-200, [6, *[np.nan] * 4]),
    ],
)
def test_constant_infinite_and_out_of_range(values, other, expected):
    found = series(values).wmoments.describe(stats=["mean", *FOUR], other=other).to_dataarray()
    assert_allclose(found, expected)


def test_a_correlation_stays_within_one():
    values = noise(star=500, time=7)[1]
    found = values.wmoments.corr(values * -3.3 + 0.1, "time")
    assert -1 <= found.min() <= found.max() < -1 + 1e-14


def test_by_default_the_shared_dimensions_are_reduced():
    values, index = noise(lat=3, time=20)[0], noise(1, time=20, lag=2)[1].assign_coords(lag=[0, 1])
    found = values.wmoments.corr(index)
    assert found.dims == ("lat", "lag")
    xr.testing.assert_allclose(found, xr.corr(values, index, "time"))
    data = xr.Dataset({"a": values, "b": values * 2, "index": index.isel(lag=0, drop=True)})
    assert list(data.wmoments.slope("index")) == ["a", "b"]
    assert values.wmoments.cov(index, ["time", "lat"]).dims == ("lag",)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("lazy", [False, True])
def test_dates_count_as_days_since_1970(calendar, lazy):
    time = xr.date_range("1970-02-01", periods=5, freq="2D", calendar=calendar)
    x = series(np.arange(5.0), time=time).assign_attrs(units="K")
    start = 31 if calendar == "standard" else 30
    dates = series(time.values).chunk(2) if lazy else "time"
    found = x.wmoments.describe(other=dates, stats=FOUR)
    assert_allclose(found.to_dataarray(), [5, 1, 0.5, -start / 2])
    assert [own.units for own in found.values()] == ["K day", "1", "K/day", "K"]
    assert_allclose(x.wmoments.slope(x.time - x.time[0]), 0.5)


def test_dates_with_a_zone_or_missing():
    time = pd.date_range("2020", periods=5, freq="12h", tz="Asia/Tokyo")
    assert_allclose(series(np.arange(5.0), time=time).wmoments.slope("time"), 2)
    gappy = np.array(["2020-01-01", "NaT", "2020-01-03"], "M8[s]")
    assert series([1, 900, 5]).wmoments.slope(gappy) == 2


@pytest.mark.parametrize(
    "units, other, cov, slope",
    [
        ("K", "K", "K^2", "1"),
        ("m s-1", "Pa", "(m s-1) Pa", "(m s-1)/Pa"),
        ("1", "m s-1", "m s-1", "1/(m s-1)"),
        ("K", "1", "K", "K"),
        ("K", "years since 1850", "K years", "K/years"),
        ("K", None, None, None),
    ],
)
def test_units_are_multiplied_and_divided(units, other, cov, slope):
    y = series(Y).assign_attrs({"units": other} if other else {})
    found = (
        series(X)
        .assign_attrs(units=units, standard_name="x")
        .wmoments.describe(other=y, stats=FOUR)
    )
    assert [own.attrs.get("units") for own in found.values()] == [cov, "1", slope, units]
    assert not any("standard_name" in own.attrs for own in found.values())


def test_quantities(tmp_path):
    units, x = (
        pint_xarray.unit_registry,
        series(X, time=xr.date_range("2000", periods=5)).pint.quantify("degC"),
    )
    x.wmoments.state(other=series(Y).pint.quantify("degF")).save(tmp_path / "state.nc")
    found = xmoments.open_state(tmp_path / "state.nc").describe(stats=FOUR)
    expected = [
        units.delta_degC * units.delta_degF,
        units.dimensionless,
        units.delta_degC / units.delta_degF,
        units.degC,
    ]
    assert [own.pint.units for own in found.values()] == expected
    trend = x.wmoments.jackknife(other="time", stats=["slope"])
    assert trend.slope.pint.units == trend.slope_stderr.pint.units == units.delta_degC / units.day


@pytest.mark.parametrize("blocks", [None, 5])
def test_standard_errors(blocks):
    values, weights = noise(time=20)
    values, other = values.fillna(1), noise(1, time=20)[1].values

    def statistics(keep):
        x, y, w = other[keep], values.values[keep], weights.values[keep]
        c, (slope, intercept) = np.cov(x, y, aweights=w), np.polyfit(x, y, 1, w=w**0.5)
        return {
            "cov": c[0, 1],
            "corr": c[0, 1] / np.sqrt(c[0, 0] * c[1, 1]),
            "slope": slope,
            "intercept": intercept,
        }

    found = values.wmoments.jackknife(
        other=other, weights=weights, blocks=blocks, stats=FOUR, independent=True
    )
    for name, expected in jackknifed(
        statistics, np.arange(20) // (4 if blocks else 1), weights.values
    ).items():
        assert_allclose(found[name], expected, rtol=1e-9)


def test_states_merge_only_with_their_like():
    x, y = series(X), series(Y).assign_attrs(units="m")
    first, second = (
        x[own].wmoments.state(other=y[own], weights=W[own]) for own in (slice(2), slice(2, 5))
    )
    assert_allclose([getattr(first + second, name)() for name in FOUR], KNOWN)
    with pytest.raises(ValueError, match="differ in other"):
        first + x.wmoments.state(weights=W)
    with pytest.raises(ValueError, match="units of other: 'm' and 'km'"):
        first + x.wmoments.state(weights=W, other=y.assign_attrs(units="km"))
    with pytest.raises(ValueError, match="other="):
        x.wmoments.state().corr()


def test_a_saved_state_with_other_opens_whole():
    state = xmoments.open_state(Path(__file__).parents[1] / "_state/formats/format1_other.nc")
    assert_allclose(state.describe(stats=FOUR).to_dataarray(), KNOWN)
    assert_allclose((state + state).slope(), KNOWN[2])
    assert state.slope().units == "K/m"


@pytest.mark.usefixtures("no_compute")
def test_mistakes():
    x = series(X, time=range(5)).chunk(2)
    for call, message in [
        (lambda: x.wmoments.corr(x[1:]), "xr.align"),
        (lambda: x.wmoments.corr(x.rename(time="t")), "misspelt"),
        (lambda: x.wmoments.corr(x[0]), "no dimension"),
        (lambda: x.wmoments.corr(Y, noise=1), "noise or other"),
        (lambda: x.wmoments.describe(stats=["slope"]), "other="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match="other must be"):
        x.wmoments.corr(list("abcde"))


@pytest.mark.parametrize("dim", ["a", "b"])
def test_a_1d_other_is_not_broadcast_into_a_copy(dim):
    values = xr.DataArray(np.ones((2000, 2000), "f4"), dims=["a", "b"])
    values = values.assign_coords({dim: xr.date_range("2000", periods=2000)})
    peak = peak_of(values.wmoments.slope, dim)
    assert peak < values.nbytes / 10


def test_real_files_agree_with_xarray_and_polyfit(real):
    stations = real("ahccd_stations", time=4000)
    weights = 1 + stations.time.dt.month / 12
    tas, pr = (stations[name].astype(float) for name in ("tasmax", "pr"))
    assert_allclose(
        stations.tasmax.wmoments.corr(stations.pr, "time", weights=weights),
        xr.corr(tas, pr, "time", weights=weights),
        rtol=1e-9,
    )
    model = real("hadgem2_tas")
    days = np.array(
        [(t.year - 1970) * 360 + (t.month - 1) * 30 + t.day - 1 for t in model.time.values]
    )
    found = model.tas.wmoments.describe(other="time", stats=["slope", "intercept"]).to_dataarray()
    assert_allclose(
        found.values.reshape(2, -1),
        np.polyfit(days, model.tas.values.astype(float).reshape(len(days), -1), 1),
        rtol=1e-8,
    )


def test_the_command(run):
    data = xr.Dataset(
        {"x": series(X).assign_attrs(units="K"), "y": series(Y)},
        {"time": xr.date_range("2000", periods=5)},
    )
    data[["x"]].isel(time=slice(2)).to_netcdf("a.nc")
    data[["x"]].isel(time=slice(2, 5)).to_netcdf("b.nc")
    data.to_netcdf("both.nc")
    run("describe b.nc a.nc --dim time --other time --save-state s.nc --output out.nc")
    found = xr.load_dataset("out.nc").x_slope
    assert_allclose(found, scipy.stats.linregress(range(5), X).slope)
    assert found.units == "K/day"
    assert run("merge s.nc").out.splitlines()[1].split()[-4:] == FOUR
    printed = run("describe both.nc --dim time --other y --stats corr --jackknife").out.split()
    assert_allclose(float(printed[-6]), np.corrcoef(X, Y)[0, 1], rtol=1e-6)


def test_labels_that_all_differ_get_no_advice_that_would_empty_the_data():
    starts = xr.date_range("2000", periods=5, freq="MS")
    index = xr.DataArray(np.arange(5.0), {"time": starts})
    with pytest.raises(ValueError, match="no label is shared.*2000-01-15.*2000-01-01") as caught:
        index.assign_coords(time=starts.shift(14, "D")).wmoments.corr(index)
    assert "xr.align" not in str(caught.value)


def test_the_partner_is_named(tmp_path):
    u, v = xr.DataArray([1.0, 2, 4], name="u"), xr.DataArray([1.0, 5, 2], name="v")
    assert u.wmoments.cov(v).long_name == "covariance of u and v"
    u.wmoments.state(other=v.assign_attrs(long_name="wind")).save(tmp_path / "s.nc")
    found = xmoments.open_state(tmp_path / "s.nc").describe()
    assert (found.slope.long_name, found["mean"].long_name) == ("slope of u on wind", "mean of u")
