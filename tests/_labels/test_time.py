"""One rule finds the times, and the order of rows changes no result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import signal

import xmoments

SOURCES, POINTS = 12, 90
TESTS = ["skew_z", "kurtosis_z", "normality_pvalue"]
CALLS = {
    "default": lambda cells, dim, **more: cells.jackknife(dim, **more),
    "runs": lambda cells, dim, **more: cells.jackknife(dim, blocks=7, **more),
    "within": lambda cells, dim, **more: cells.jackknife(dim, within="band", **more),
    "normality": lambda cells, dim, **more: cells.describe(dim, stats=TESTS, **more),
    "with ranks": lambda cells, dim, **more: cells.describe(dim, stats=[*TESTS, "mad"], **more),
    "phases": lambda cells, dim, **more: cells.jackknife(dim, period=1.7, **more),
    "phases in runs": lambda cells, dim, **more: cells.jackknife(dim, period=1.7, blocks=5, **more),
}


def persistent(rng, *shape):
    return signal.lfilter([0.6], [1, -0.8], rng.normal(size=shape))


@pytest.fixture
def curves():
    """Light curves on (oid, epoch), each in order of time."""
    rng, dims = np.random.default_rng(0), ("oid", "epoch")
    mjd = 58_000 + rng.uniform(0.1, 2, (SOURCES, POINTS)).cumsum(1)
    coords = {"oid": range(SOURCES), "mjd": (dims, mjd), "band": (dims, mjd.astype(int) % 2)}
    return xr.DataArray(persistent(rng, SOURCES, POINTS), coords, dims, "mag")


def one_by_one(curves, call):
    """The oracle has no table to sort: each series has its times as its index."""
    each = [curves.sel(oid=oid).swap_dims(epoch="mjd") for oid in range(SOURCES)]
    return xr.concat([call(one.wmoments, "mjd") for one in each], "oid")


def shuffled(curves):
    frame = curves.to_dataframe().reset_index().drop(columns="epoch")
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("chunks", [None, 100])
def test_a_shuffled_table_has_the_errors_of_its_sorted_rows(
    curves, call, chunks, tmp_path, monkeypatch
):
    monkeypatch.setattr("xmoments._engine.graphs.whole_cells.STRIP_POINTS", 200)
    shuffled(curves).to_parquet(tmp_path / "table.parquet")
    table = xmoments.open_table(tmp_path / "table.parquet", chunks=chunks)
    found = call(table.mag.assign_coords(band=table.band).wmoments.groupby(table.oid), None)
    xr.testing.assert_allclose(found, one_by_one(curves, call), rtol=1e-9)
    assert {array.attrs["ordered_by"] for array in found.values()} == {"mjd"}


@pytest.mark.parametrize("call", [CALLS[name] for name in CALLS if "runs" not in name])
@pytest.mark.parametrize("lazy", [False, True])
def test_padded_rows_in_any_order(curves, call, lazy):
    padded = curves.pad(epoch=(0, 30))
    order = np.random.default_rng(1).random(padded.shape).argsort(1)
    mixed = padded.isel(epoch=xr.Variable(padded.dims, order), oid=padded.oid).transpose()
    mixed = mixed.chunk(oid=5, epoch=50) if lazy else mixed
    found = call(mixed.wmoments, "epoch")
    xr.testing.assert_allclose(found, one_by_one(curves, call), rtol=1e-9)


@pytest.mark.parametrize("blocks", [None, 6])
@pytest.mark.parametrize(
    "attrs", [{"axis": "T"}, {"standard_name": "time"}, {"units": "days since 2001-01-01"}]
)
def test_parts_are_cut_along_time_and_not_the_longest_dimension(attrs, blocks):
    values = persistent(np.random.default_rng(0), 30)[:, None, None] + np.zeros((30, 4, 48))
    grid = xr.DataArray(values, dims=["t", "lat", "lon"])
    dated = grid.assign_coords(t=xr.date_range("2001", periods=30))
    found = grid.assign_coords(t=("t", np.arange(30.0), attrs)).wmoments.jackknife(blocks=blocks)
    xr.testing.assert_allclose(found, dated.wmoments.jackknife(blocks=blocks))
    alone = dated[:, 0, 0].wmoments.jackknife(blocks=blocks)
    assert_allclose(found.mean_stderr, alone.mean_stderr, rtol=0.1)


def test_counts_of_days_are_cut_into_years_as_dates_are():
    values = xr.DataArray(persistent(np.random.default_rng(0), 3300), dims="t")
    counted = values.assign_coords(t=("t", np.arange(3300), {"units": "days since 2001-01-01"}))
    dated = values.assign_coords(t=xr.date_range("2001", periods=3300))
    xr.testing.assert_allclose(counted.wmoments.jackknife(), dated.wmoments.jackknife())


def test_which_coordinate_gives_the_order():
    rng = np.random.default_rng(0)
    x = xr.DataArray(persistent(rng, 60), dims="obs")
    expected, order = x.wmoments.jackknife(), rng.permutation(60)
    assert expected["mean"].ordered_by == "position"
    wrong, right = ("obs", np.arange(60.0)), ("obs", order * 1.0)
    dates = "obs", xr.date_range("2001", periods=60)[order]
    for name, coords in [
        ("obs", {"obs": dates, "time": wrong}),
        ("t", {"t": (*right, {"axis": "T"}), "time": wrong}),
        ("MJD", {"jd": wrong, "MJD": right, "mjd_start": wrong}),
        ("midpointMjdTai", {"obs": wrong, "midpointMjdTai": right}),
        ("taken", {"taken": dates}),
        ("obs", {"obs": right, "depth": wrong}),
    ]:
        found = x[order].assign_coords(coords).wmoments.jackknife()
        xr.testing.assert_allclose(found, expected)
        assert found["mean"].ordered_by == name
    unclear = x[order].assign_coords(mjd_start=right, mjd_sent=wrong)
    with pytest.raises(ValueError, match=r"'mjd_start', 'mjd_sent'.* times="):
        unclear.wmoments.jackknife()
    for times in "mjd_start", unclear.mjd_start, order:
        xr.testing.assert_allclose(unclear.wmoments.jackknife(times=times), expected)


def test_a_point_without_a_time_counts_except_where_order_does():
    x = xr.DataArray(persistent(np.random.default_rng(0), 60), dims="obs")
    timed = x.assign_coords(mjd=("obs", np.r_[np.nan, 1:60]))
    xr.testing.assert_allclose(timed.wmoments.jackknife(), x.roll(obs=-1).wmoments.jackknife())
    found = timed.wmoments.describe(stats=["count", "skew_z"])
    assert found["count"] == 60
    assert_allclose(found.skew_z, x[1:].wmoments.describe(stats="skew_z").skew_z)


@pytest.mark.parametrize("suffix", [".csv", ".nc"])
def test_files_give_their_times_as_coordinates(curves, run, suffix):
    frame, name = shuffled(curves).drop(columns="band"), f"table{suffix}"
    if suffix == ".csv":
        frame.to_csv(name, index=False)
        assert set(xmoments.open_table(name).data_vars) == {"oid", "mag"}
    else:
        frame.to_xarray().drop_vars("index").to_netcdf(name)
        assert set(xmoments.open_archive(name, variables="mag").coords) == {"mjd"}
    run(f"describe {name} --groupby oid --var mag --jackknife --output errors.csv")
    expected = one_by_one(curves, CALLS["default"]).mean_stderr
    assert_allclose(pd.read_csv("errors.csv").mag_mean_stderr, expected)
    run(f"describe {name} --groupby oid --var mjd --stats min --output first.csv")
    assert_allclose(pd.read_csv("first.csv").mjd_min, curves.mjd.min("epoch"))


DAYS = np.arange(0, 1500.0, 5)
DATES = np.datetime64("2001-01-01") + DAYS.astype("m8[D]")


@pytest.mark.parametrize(
    "turns, coords, options",
    [
        (np.arange(48) / 12, {"obs": (np.arange(48), {"units": "months since 2001-01"})}, {}),
        (
            DAYS / 360,
            {"obs": (DAYS * 24, {"units": "hours since 1-1-1", "calendar": "360_day"})},
            {},
        ),
        (DAYS / 365.2425, {"taken": (DATES, {})}, {}),
        (DAYS / 365.2425, {"mjd": (DAYS + 58_000, {})}, {}),
        (
            np.arange(40) / 2,
            {"obs": (xr.date_range("2001", None, 40, "12h"), {})},
            {"period": "1D"},
        ),
        (np.arange(40) / 2, {"obs": (np.arange(40), {})}, {"period": 2}),
        (np.arange(40) / 0.7, {"obs": (np.arange(40), {})}, {"period": 0.7}),
    ],
)
def test_no_cycle_is_left_in(turns, coords, options):
    coords = {name: ("obs", *given) for name, given in coords.items()}
    cycle = xr.DataArray(10 * np.cos(2 * np.pi * turns + 0.3), coords, "obs")
    assert abs(cycle.wmoments.anomalies("obs", **options)).max() < 1e-9


@pytest.mark.parametrize("lazy", [False, True])
def test_anomalies_of_series_with_times_of_their_own(curves, lazy):
    cycles = np.sin(2 * np.pi * curves.mjd / 9) * curves.oid + curves.mjd / 100
    cycles = cycles.pad(epoch=(0, 3))
    found = (cycles.chunk(40) if lazy else cycles).wmoments.anomalies("epoch", period=9, trend=1)
    assert_allclose(found, cycles * 0, atol=1e-9)


def test_a_cycle_that_cannot_be_placed_or_seen_is_refused():
    eddy = xr.DataArray(np.sin(np.arange(1800) / 300), dims="t")
    short = eddy.assign_coords(t=xr.date_range("2001", periods=1800, freq="s"))
    for series in eddy, short:
        with pytest.raises(ValueError, match=r"period=.*times=.*harmonics=0"):
            series.wmoments.anomalies("t", trend=1)
        found = series.wmoments.anomalies("t", trend=1, harmonics=0)
        assert_allclose(found, signal.detrend(eddy), atol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_is_not_used_where_it_has_no_points(lazy):
    time = xr.date_range("2001", periods=3652)
    x = xr.DataArray(np.random.default_rng(0).normal(size=(3652, 2)), {"time": time}, ["time", "y"])
    month = x.time.dt.month
    weights = month.isin([6, 7, 8]) & (x.time.dt.year < 2009)
    found = (x.chunk(time=500) if lazy else x).wmoments.anomalies("time", weights=weights)
    assert found[month.isin([6, 7, 8])].notnull().all()
    assert found[month.isin([12, 1, 2])].isnull().all()
    assert abs(found).max() < 6


@pytest.mark.parametrize("chunks", [None, 1, 3])
def test_anomalies_take_the_weight_of_a_pole_as_the_mean_does(chunks):
    x = xr.DataArray(
        np.arange(12.0).reshape(4, 3) ** 2, {"lat": np.float32([0, 45, 90])}, ["t", "lat"]
    )
    weights = np.cos(np.deg2rad(x.lat))
    assert weights[-1] < 0
    x, weights = (own.chunk(lat=chunks) if chunks and own is x else own for own in (x, weights))
    for given in weights, weights.chunk():
        found = x.wmoments.anomalies("t", harmonics=0, weights=given)
        assert_allclose(found, (x - x.wmoments.mean("t", weights=given)).transpose(*x.dims))


@pytest.mark.parametrize("chunks", [None, 25])
def test_a_short_series_on_a_long_axis_is_fitted_as_it_is_alone(chunks):
    years = xr.DataArray(np.arange(170 * 12) / 12, dims="time") - 101
    cubic = (years**3 - years).where(abs(years) < 1.5)
    cubic = cubic.assign_coords(time=xr.date_range("1850", periods=170 * 12, freq="30D"))
    found = (cubic.chunk(chunks) if chunks else cubic).wmoments.anomalies("time", trend=3)
    assert_allclose(found, 0 * cubic, atol=1e-5)
