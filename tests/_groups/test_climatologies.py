"""Windows of groups, base periods, standardised anomalies, and days beyond a quantile."""

import datetime
from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import noise, red_noise, series

import xmoments

CALENDARS = ["standard", "noleap", "360_day"]


def daily(years, calendar="standard", stars=2, phi=0.0, freq="D"):
    time = xr.date_range("1999", str(1999 + years), freq=freq, calendar=calendar, inclusive="left")
    return red_noise(stars, len(time), phi).assign_coords(time=time)


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("lazy", [False, True])
def test_windows_of_days_are_xarrays_rolling_construct(calendar, lazy):
    x = daily(6, calendar)
    x = x.where(x < 2)[:, 3:-40]
    around = x.rolling(time=5, center=True).construct("window").groupby("time.dayofyear")
    groups = (x.chunk(time=300) if lazy else x).wmoments.groupby("time.dayofyear", window=5)
    dims = ["time", "window"]
    assert_allclose(groups.quantile(0.9), around.quantile(0.9, dims).transpose("star", ...))
    assert_allclose(groups.var(), around.var(dims, ddof=1).transpose("star", ...))


def test_windows_of_summers_alone_go_by_the_dates():
    x = daily(6)
    summers = x.sel(time=x.time.dt.season == "JJA")
    found = summers.wmoments.groupby("time.dayofyear", window=7).median()
    padded = summers.reindex(time=x.time.sel(time=slice(*summers.time.values[[0, -1]])))
    expected = padded.wmoments.groupby("time.dayofyear", window=7).median()
    xr.testing.assert_allclose(found, expected.sel(dayofyear=found.dayofyear))


@pytest.mark.parametrize(
    "part, label, pooled",
    [
        ("month", 1, [12, 1, 2]),
        ("season", "DJF", ["SON", "DJF", "MAM"]),
        ("hour", 0, [18, 0, 6]),
        ("year", 1999, [1999, 2000]),
    ],
)
def test_other_labels_have_their_neighbours(part, label, pooled):
    x = daily(3, freq="6h")
    found = x.wmoments.groupby(f"time.{part}", window=3).std().sel({part: label})
    assert_allclose(found, x.sel(time=x[f"time.{part}"].isin(pooled)).std("time", ddof=1))


@pytest.mark.parametrize("years", [4, 9])
@pytest.mark.parametrize("options", [{}, {"within": "time.dayofyear"}, {"stats": ["median"]}])
def test_a_jackknife_keeps_each_years_window_whole(years, options):
    x = daily(years, "noleap")
    found = x.chunk(time=400).wmoments.groupby("time.dayofyear", window=5).jackknife(**options)
    own = x.sel(time=x.time.dt.dayofyear.isin([364, 365, 1, 2, 3]))[:, :-2]
    found = found.sel(dayofyear=1).compute()
    expected = own.wmoments.jackknife(
        "time", blocks=series(np.arange(2, own.shape[1] + 2) // 5), **options
    )
    name = "median" if "stats" in options else "var"
    assert_allclose([found[name], found.dof], [expected[name], expected.dof])
    if years < 8:  # too few to be widened
        assert_allclose(found[f"{name}_stderr"], expected[f"{name}_stderr"])


def test_windows_that_are_refused():
    x = daily(1).assign_coords(name=("star", ["a", "b"]))
    for call, message in {
        lambda: x.wmoments.groupby("time.month", window=4): "odd whole number",
        lambda: x.wmoments.groupby("time.month", window=13): "come round",
        lambda: x.wmoments.groupby("name", window=3): "have an order",
        lambda: x.wmoments.groupby("time.month", window=3).state(): "no state",
    }.items():
        with pytest.raises(ValueError, match=message):
            call()


def by_hand(x, q, base, window, below=False):
    """Return the marks of one series, with NumPy's quantile of each day's own points."""
    dates, values = list(x.time.to_index()), x.values
    of_base = dict(zip(x.sel(time=base).time.to_index(), x.sel(time=base).values, strict=True))
    days = xr.date_range(min(of_base), max(of_base), calendar=x.time.dt.calendar)
    marks, has_leaps = np.full(len(dates), np.nan), x.time.dt.calendar != "360_day"
    for i in np.flatnonzero(x.time.dt.month.isin([12, 1, 2, 3]) & (x.time.dt.day % 28 < 4)):
        date = dates[i]
        day = 28 if (date.month, date.day, has_leaps) == (2, 29, True) else date.day
        centres = days[(days.month == date.month) & (days.day == day)]
        centres = [own for own in centres if own.year != date.year or date not in of_base]
        shifts = [datetime.timedelta(k - window // 2) for k in range(window)]
        points = np.array([[of_base.get(own + k, np.nan) for k in shifts] for own in centres])
        is_enough = np.isfinite(points).any(1).sum() >= 5 and np.isfinite(points).sum() >= 1 / min(
            q, 1 - q
        )
        if is_enough and not np.isnan(values[i]):
            limit = np.nanquantile(points, q, method="median_unbiased")
            marks[i] = values[i] < limit if below else values[i] > limit
    return marks


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("q, window, below", [(0.75, 5, False), (0.2, 1, True)])
def test_exceeds_is_what_each_days_own_quantile_gives(calendar, q, window, below):
    x, base = (daily(10, calendar) * 3).round(), slice("2000", "2006")
    x = x.where(red_noise(2, x.shape[1], 0, 1) < 1.3).drop_isel(time=range(750, 790))
    shuffled = x.isel(time=np.random.default_rng(0).permutation(x.shape[1]))
    options = {"base": base, "window": window, "below": below}
    found = shuffled.chunk(time=900).wmoments.exceeds(q, **options).compute().sortby("time")
    xr.testing.assert_identical(found, x.wmoments.exceeds(q, **options))
    is_tried = x.time.dt.month.isin([12, 1, 2, 3]) & (x.time.dt.day % 28 < 4)
    assert_array_equal(found[1].where(is_tried), by_hand(x[1], q, base, window, below))


def test_months_go_by_month_and_land_stays_missing(client):
    x = daily(12, freq="MS").where(xr.DataArray([True, False], dims="star")).to_dataset()
    found = (
        x.chunk(time=50).wmoments.exceeds(0.5, base=slice("1999", "2008")).compute(scheduler=client)
    )
    medians = x.sel(time=slice("1999", "2008")).groupby("time.month").median()
    assert_array_equal(found.v[0, -24:], (x.groupby("time.month") > medians).v.sel(star=0)[-24:])
    assert found.v[1].isnull().all()


def test_the_rate_has_no_step_at_the_ends_of_the_base():
    x = daily(60, "noleap", stars=60, phi=0.8)
    marks = x.wmoments.exceeds(0.9, base=slice("1999", "2028"))
    assert abs(marks[:, : 30 * 365].mean() - marks[:, 30 * 365 :].mean()) < 0.003


def test_outside_the_base_it_is_the_index_tx90p_of_real_stations(real):
    """By the index's definition, which xarray spells out."""
    tas, base = real("ahccd_stations").tasmax.sel(time=slice("1961", "2000")), slice("1961", "1990")
    around = tas.sel(time=base).rolling(time=5, center=True).construct("window").astype(float)
    limits = around.groupby("time.dayofyear").quantile(
        0.9, ["time", "window"], method="median_unbiased"
    )
    later = tas.sel(time=slice("1991", None))
    expected = (later.groupby("time.dayofyear") > limits).where(later.notnull())
    assert_array_equal(
        tas.wmoments.exceeds(0.9, base=base).sel(time=later.time), expected.transpose(*tas.dims)
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m.exceeds(0.9, base=slice("1961", "1990")), "no step; the data runs from 1999"),
        (lambda m: m.exceeds(0.9, base=slice("1961", "2002")), "fewer than 5 years; the data runs"),
        (lambda m: m.anomalies("time", base="1961"), "to 2004-12-31"),
        (lambda m: m.anomalies("time", base="2001-02"), "quarter of a year.*the data runs"),
        (lambda m: m.exceeds(90), "between 0 and 1"),
        (lambda m: daily(6, freq="12h").wmoments.exceeds(0.9), "resample"),
        (lambda m: m.exceeds(0.9, "star"), "needs dates"),
    ],
)
def test_mistakes(call, message):
    with pytest.raises(ValueError, match=message):
        call(daily(6).wmoments)


def test_a_base_is_weights_of_one_and_zero():
    x = daily(6)
    found = x.wmoments.anomalies("time", base=slice("2000", "2002"))
    weights = x.time.dt.year.isin([2000, 2001, 2002])
    xr.testing.assert_allclose(found, x.wmoments.anomalies("time", weights=weights))


@pytest.mark.parametrize("calendar, freq", [("standard", "D"), ("360_day", "D"), ("noleap", "MS")])
def test_a_spread_that_changes_with_the_season_is_no_kurtosis(calendar, freq):
    x = daily(30, calendar, stars=30 if freq == "D" else 300, phi=0.5, freq=freq)
    angle = 2 * np.pi * x.time.dt.dayofyear / x.time.dt.days_in_year
    x = (280 + x * (2 + np.cos(angle - 0.3)) + 10 * np.sin(angle)).assign_attrs(units="K")
    z = x.wmoments.anomalies("time", standardize=True)
    assert_allclose(z.groupby("time.month").std(...), 1, atol=0.02)
    assert z.wmoments.kurtosis() < 0.1 < x.wmoments.anomalies("time").wmoments.kurtosis()
    assert "units" not in z.attrs


def test_standardising_reads_three_times_and_gives_nan_where_the_base_does_not_vary(client):
    x, reads = daily(8, stars=3), Counter()
    x = (x + 5).where(x.time.dt.season != "JJA", 0).where(x.star < 2)

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    options = {"base": slice("1999", "2004"), "standardize": True}
    counted = da.from_array(x.values, (2, 700)).map_blocks(read, meta=np.empty((0, 0)))
    found = x.copy(data=counted).wmoments.anomalies("time", **options).compute()
    assert set(reads.values()) == {3}
    for other in x, x.chunk(time=700):
        xr.testing.assert_allclose(
            found, other.wmoments.anomalies("time", **options).compute(scheduler=client)
        )
    assert found.sel(time=x.time.dt.month == 7).isnull().all()
    assert found[:2].sel(time=x.time.dt.season == "DJF").notnull().all()


def test_a_models_bias_and_error():
    model, observed = (own.assign_attrs(units="K") + 1e9 for own in noise(star=2, time=60))
    stats = ["bias", "rmse", "other_mean", "other_std"]
    model.attrs["units"], observed.attrs["units"] = "K", "kelvin"
    found = model.wmoments.jackknife("time", other=observed, stats=stats, independent=True)
    gaps = (model - observed).wmoments.jackknife("time", stats=["mean"], independent=True)
    assert_allclose([found.bias, found.bias_stderr], [gaps["mean"], gaps.mean_stderr], rtol=1e-9)
    assert_allclose(found.rmse, ((model - observed) ** 2).mean("time") ** 0.5, rtol=1e-9)
    assert [found[name].units for name in stats] == ["K", "K", "kelvin", "kelvin"]
    labels = series(np.arange(60) % 3)
    found = model.wmoments.describe(
        "time", other=observed, stats=stats, within=labels, unbiased=False
    )
    assert_allclose(
        found.rmse, (model - observed).wmoments.std("time", within=labels, unbiased=False)
    )
    assert_allclose(found.bias, gaps["mean"])
    with pytest.raises(ValueError, match="'K' and other in 'degC'"):
        model.wmoments.describe(other=observed.assign_attrs(units="degC"), stats="rmse")


def test_the_command(run):
    x, base = daily(7, "noleap"), slice("2000", "2005")
    x.to_netcdf("in.nc")
    hot, z = (
        x.wmoments.exceeds(0.8, base=base, window=3),
        x.wmoments.anomalies("time", base=base, standardize=True),
    )
    limits = x.quantile(0.9, "time").drop_vars("quantile").rename("p90")
    limits.to_netcdf("p90.nc")
    for options, expected in {
        "--exceeds 0.8 --base 2000..2005 --window 3 --resample time=YS": hot.resample(
            time="YS"
        ).mean(),
        "--anomalies --standardize --base 2000..2005 --dim time": z.mean("time"),
        "--groupby time.month --window 3": x.wmoments.groupby("time.month", window=3).mean(),
        "--with p90.nc --where v>p90 --dim time": x.where(x > limits).mean("time"),
    }.items():
        run(f"describe in.nc --stats mean --overwrite --output out.nc {options}")
        assert_allclose(xr.load_dataset("out.nc").v_mean.transpose(*expected.dims), expected)
    table = pd.DataFrame({"a": [1, 5, 3, 9], "b": [2, 4, None, 1], "band": list("bbbg")})
    table.to_csv("t.csv", index=False)
    assert (
        run("describe t.csv --var a --dim row --where a>b --where band==b --stats sum").out.split()[
            -1
        ]
        == "5"
    )


def test_cdo_takes_the_thresholds(run, cdo):
    time = xr.date_range("2001", "2006-12-31")
    coords = {
        "time": time,
        "lat": ("lat", [0.0, 10], {"units": "degrees_north"}),
        "lon": ("lon", [0.0, 10, 20], {"units": "degrees_east"}),
    }
    tas = xr.DataArray(
        np.random.default_rng(0).normal(280, 5, (len(time), 2, 3)), coords, list(coords), "tas"
    )
    tas.to_netcdf("in.nc")
    limits = tas.wmoments.groupby("time.dayofyear", window=5).quantile(0.9)
    xmoments.save(limits, "p90.nc", like=tas, climatology=True)
    cdo("ydaysub in.nc p90.nc out.nc")
    found = xr.load_dataset("out.nc").tas.sel(time="2004")
    assert_allclose(found, tas.sel(time="2004") - limits.values)
