"""What is written says what the result means."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from samples import X, series

import xmoments


@pytest.fixture
def saved(tmp_path):
    def read_back(result, **options):
        xmoments.save(result, tmp_path / "saved.nc", overwrite=True, **options)
        return xr.load_dataset(tmp_path / "saved.nc")

    return read_back


def record(freq="MS", methods="area: time: mean"):
    edges = xr.date_range("2001", "2004", freq=freq)
    values = np.random.default_rng(0).normal(size=(len(edges) - 1, 2))
    attrs = {"cell_methods": methods} if methods else {}
    return xr.Dataset(
        {
            "tas": (["time", "lat"], values, attrs),
            "time_bnds": (["time", "bnds"], np.stack([edges[:-1], edges[1:]], 1)),
        },
        {
            "time": ("time", edges[:-1] + pd.Timedelta("12h"), {"bounds": "time_bnds"}),
            "lat": ("lat", [0.0, 10], {"standard_name": "latitude"}),
        },
    )


@pytest.mark.parametrize(
    "freq, methods, statistic, dims, expected",
    [
        ("MS", "time: mean", "mean", "time", "time: mean within years time: mean over years"),
        ("MS", None, "mean", "time", "time: mean within years time: mean over years"),
        ("MS", "time: sum", "var", "time", "time: sum within years time: variance over years"),
        (
            "D",
            "time: maximum",
            "max",
            "time",
            "time: maximum within years time: maximum over years",
        ),
        ("D", "time: mean", "var", "time", None),
        ("D", "time: maximum", "mean", "time", None),
        ("MS", "time: mean", "skew", "time", None),
        (
            "D",
            "area: time: mean",
            "mean",
            ["time", "lat"],
            "area: mean latitude: mean time: mean within years time: mean over years",
        ),
    ],
)
def test_a_climatology_says_how_it_was_made(saved, freq, methods, statistic, dims, expected):
    data = record(freq, methods)
    result = getattr(data.tas.wmoments.groupby("time.month"), statistic)(dims)
    assert saved(result, like=data, climatology=True).tas.attrs.get("cell_methods") == expected
    assert "cell_methods" not in saved(result, like=data).tas.attrs


@pytest.mark.parametrize(
    "windows, first, last",
    [
        (lambda x: x.wmoments.rolling(time=3), "2001-01", "2001-04"),
        (lambda x: x.wmoments.rolling(time=3, center=True), "2001-02", "2001-05"),
        (lambda x: x.wmoments.rolling(time="40D"), "2001-02", "2001-04"),
        (lambda x: x.wmoments.cumulative("time"), "2001-01", "2001-04"),
        (lambda x: x.wmoments.rolling_exp(time=3), "2001-01", "2001-04"),
        (
            lambda x: x.wmoments.rolling(time=2).mean().wmoments.rolling(time=2),
            "2001-01",
            "2001-04",
        ),
        (
            lambda x: x.wmoments.resample(time="QS").mean().wmoments.rolling(time=2),
            "2001-04",
            "2001-10",
        ),
    ],
)
@pytest.mark.parametrize("as_coordinate", [False, True])
def test_the_bounds_of_a_window_span_it(saved, windows, first, last, as_coordinate):
    data = record().set_coords(["time_bnds"] * as_coordinate)
    third = windows(data).mean().isel(time=[2])
    assert_array_equal(saved(third, like=data).time_bnds, [pd.to_datetime([first, last])])


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("freq", ["5D", "7h", "MS", "ME", "QS-DEC", "YE"])
@pytest.mark.parametrize("origin", ["start_day", "end", "end_day"])
@pytest.mark.parametrize("sides", [{}, {"closed": "right"}, {"closed": "left", "label": "right"}])
@pytest.mark.filterwarnings("ignore:.*does not take effect")
def test_the_bounds_of_periods_hold_their_points(saved, calendar, freq, origin, sides):
    dates = xr.date_range("2001-01-03 01:30", periods=90, freq="29h", calendar=calendar)
    cells = series(np.arange(90), time=dates).wmoments.resample(time=freq, origin=origin, **sides)
    found = saved(cells.describe(stats=["min", "max"])).dropna("time")
    assert (found.time_bnds.values[:, 0] <= dates[found["min"].astype(int).values]).all()
    assert (found.time_bnds.values[:, 1] >= dates[found["max"].astype(int).values]).all()


@pytest.mark.parametrize(
    "edges, middles", [([0, 50, 100], [25, 75]), ([-np.inf, 30, 50, np.inf], [30, 40, 50])]
)
def test_bins_are_cells_with_bounds(saved, edges, middles):
    depth = series([10.0, 20, 40, 70, 90]).rename("depth").assign_attrs(axis="Z", units="m")
    x = series(X).rename("x")
    found = saved(x.wmoments.groupby_bins(depth, edges).mean())
    assert_array_equal(found.depth_bins, middles)
    assert_array_equal(found[found.depth_bins.bounds], np.transpose([edges[:-1], edges[1:]]))
    assert (found.depth_bins.axis, found.depth_bins.units) == ("Z", "m")
    named = saved(x.wmoments.groupby_bins(depth, edges, labels=list("abc")[: len(middles)]).mean())
    assert not named.depth_bins.attrs


def test_bins_of_dates_are_cells_with_bounds(saved):
    edges = pd.to_datetime(["2000-12-31", "2001-01-02", "2001-01-06"])
    x = series(X, time=xr.date_range("2001", periods=5)).rename("x")
    found = saved(x.wmoments.groupby_bins("time", edges).mean())
    assert_array_equal(found.time_bins, pd.to_datetime(["2001-01-01", "2001-01-04"]))
    assert_array_equal(found[found.time_bins.bounds][1], edges[1:])


@pytest.mark.parametrize("dtype", ["U", "S", "T", object, "category", "string"])
def test_text_stays_text_whatever_its_dtype(tmp_path, dtype):
    words = ["=1+1", "\x1b[2J"]
    labels = pd.array(words, dtype) if dtype in ("category", "string") else np.array(words, dtype)
    result = xr.Dataset({"x": ("row", [1, 2])}, {"name": ("row", labels)})
    xmoments.save(result, tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv")["name"].tolist() == ["'=1+1", "\\x1b[2J"]


@pytest.mark.parametrize(
    "name, file", [("[Fe/H]", "a.zarr"), ("[Fe/H]", "a.nc"), ("a\\b", "a.zarr"), ("..", "a.zarr")]
)
def test_a_name_that_a_format_would_lose_is_refused(tmp_path, name, file):
    result = xr.Dataset({name: ("row", X)}).wmoments.mean()
    with pytest.raises(ValueError, match=r"can't hold the name .* \.parquet"):
        xmoments.save(result, tmp_path / file)
    assert not list(tmp_path.iterdir())


def test_what_is_printed_follows_from_the_call(run):
    xr.Dataset({"x": ("n", X), "x_q50": ("m", [1.0]), "y": ("n", -X)}).to_netcdf("a.nc")
    assert run("describe a.nc --dim n --stats q50").out.split() == [
        "x",
        "q50",
        "4",
        "y",
        "q50",
        "-4",
    ]
    xr.Dataset({"x": ("n", X), "x_mean": ("n", -X)}).to_netcdf("b.nc")
    assert run("describe b.nc --dim n --stats mean").out.split() == [
        "x",
        "mean",
        "6",
        "x_mean",
        "mean",
        "-6",
    ]
