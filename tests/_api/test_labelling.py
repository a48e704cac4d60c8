"""Cells hold the points that their labels say, and results the units that are true of them."""

import numpy as np
import pandas as pd
import pint_xarray
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import X, series
from xarray.groupers import SeasonResampler

import xmoments


@pytest.mark.parametrize("weight", [0.2, 0.01])
def test_counts_that_add_up_to_one_or_less_give_no_quantiles(weight):
    options = {"stats": ["var", "q10", "median", "iqr", "mad"], "weight_kind": "frequency"}
    assert series(X).wmoments.describe(weights=[weight] * 5, **options).to_array().isnull().all()
    assert series(X).wmoments.median(weights=[0, 0, 1, 0, 0], weight_kind="frequency") == 4


@pytest.mark.parametrize("skipna", [True, False])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_quantile_is_infinite_only_where_it_reaches_that_value(sign, skipna):
    x = sign * series([*X, np.inf])
    found = x.wmoments.describe(stats=["median", "mad", "iqr", "lscale"], skipna=skipna)
    assert_array_equal(found.to_array(), [5.5 * sign, 4, 11.25, np.nan])
    levels = np.array([0, 0.8, 0.9, 1])
    found = x.wmoments.quantile(levels if sign > 0 else 1 - levels, skipna=skipna)
    assert_allclose(found, sign * np.array([1, 16, np.inf, np.inf]))


def test_infinite_values_among_many():
    values = np.random.default_rng(0).normal(size=1001)
    values[:290], values[-100:] = -np.inf, np.inf
    found = series(values).wmoments.quantile([0.1, 0.29, 0.5, 0.9, 0.95])
    assert_allclose(found, np.sort(values)[[100, 290, 500, 900, 950]])
    assert series([-np.inf, np.inf]).wmoments.median().isnull()
    assert series([1, np.inf, np.inf]).wmoments.describe(stats="mad").mad.isnull()


@pytest.mark.parametrize(
    "given, total, weights",
    [
        ({"weights": series(X).assign_attrs(units="m2")}, "(kg m-2 s-1) (m2)", "m2"),
        ({"weights": series(X).assign_attrs(units="1")}, "kg m-2 s-1", "1"),
        ({"weights": series(X).assign_attrs(units="degrees_north")}, "kg m-2 s-1", None),
        ({"weights": series(X > 2).assign_attrs(units="%")}, "kg m-2 s-1", None),
        ({"weights": series(X.astype("m8[h]"))}, "(kg m-2 s-1) day", "day"),
        ({"errors": series(X)}, "(kg m-2 s-1) ((kg m-2 s-1)^-2)", "(kg m-2 s-1)^-2"),
    ],
)
def test_a_sum_has_the_units_of_the_weights_too(tmp_path, given, total, weights):
    rain = series(X).assign_attrs(units="kg m-2 s-1")
    rain.wmoments.state(**given).save(tmp_path / "a.nc")
    for source, options in (rain.wmoments, given), (xmoments.open_state(tmp_path / "a.nc"), {}):
        found = source.describe(stats=["sum", "sum_of_weights", "mean"], **options)
        units = [found[name].attrs.get("units") for name in found]
        assert units == [total, weights, "kg m-2 s-1"]


def test_a_sum_of_quantities_is_their_product():
    units = pint_xarray.unit_registry
    rain = series(X).pint.quantify("mm")
    for areas in series(X).pint.quantify("m^2"), series(X).assign_attrs(units="m2"):
        assert_allclose(rain.wmoments.sum(weights=areas).data.m_as(units.liter), X @ X)


def test_the_command_gives_a_sum_the_units_of_all_its_weights(archive, run):
    archive.assign(days=archive.time.dt.days_in_month.assign_attrs(units="day")).to_netcdf("a.nc")
    line = "describe a.nc --var tas --dim time --dim lat --dim lon --stats sum --output b.nc"
    run(f"{line} --weights days --area-weights")
    assert xr.load_dataset("b.nc").tas_sum.units == "K (day (m2))"


def folded_grid(fold):
    """A sphere in 4 by 8 cells, with a column copied to each side and a row folded over the top."""
    lat, lon = np.meshgrid(np.arange(-67.5, 90, 45), np.arange(-22.5, 400, 45), indexing="ij")
    if fold:
        lat, lon = (np.vstack([angles, angles[-1:, ::-1]]) for angles in (lat, lon))
    dims = "j", "i", "corner"
    corners = {
        "lat_edges": (dims, lat[..., None] + np.array([-1, -1, 1, 1]) * 22.5),
        "lon_edges": (dims, lon[..., None] + np.array([-1, 1, 1, -1]) * 22.5),
    }
    positions = {
        "lat": (dims[:2], lat, {"bounds": "lat_edges"}),
        "lon": (dims[:2], np.float32(lon), {"bounds": "lon_edges"}),
    }
    return xr.Dataset({"x": (dims[:2], lat)} | corners, positions)


@pytest.mark.parametrize("fold", [False, True])
@pytest.mark.parametrize("chunks", [None, 3])
def test_cells_that_repeat_count_once(fold, chunks):
    grid = folded_grid(fold)
    stored = grid.assign(area=grid.x * 0 + 1, x=grid.x.assign_attrs(cell_measures="area: area"))
    inner = np.zeros(grid.x.shape, bool)
    inner[:4, 1:-1] = True
    for data, total in (grid, 4 * np.pi * 6371e3**2), (stored, 32):
        areas = xmoments.area_weights(data.chunk(chunks) if chunks else data)
        assert (areas.chunks is None) == (chunks is None)
        assert_allclose(areas.sum(), total)
        assert_array_equal(areas > 0, inner)


def test_cells_that_share_a_stand_in_for_their_position_keep_their_areas():
    grid = folded_grid(False).isel(i=slice(1, -1))
    grid = grid.assign(area=grid.x * 0 + 1, x=grid.x.assign_attrs(cell_measures="area: area"))
    grid.lat[:1], grid.lon[:1] = -1, -1
    assert xmoments.area_weights(grid).sum() == 32


def test_the_command_counts_the_repeated_cells_of_another_file_once(run):
    grid = folded_grid(True)
    grid[["x"]].to_netcdf("a.nc")
    xr.Dataset({"areacello": (grid.x.dims, np.ones(grid.x.shape))}).to_netcdf("areas.nc")
    line = "describe a.nc --with areas.nc --area-weights --dim i --dim j --stats sum_of_weights"
    assert run(line).out.split()[-1] == "32"


@pytest.mark.parametrize("chunks", [None, {}])
def test_coordinates_that_only_repeat_along_time_are_kept(chunks):
    dims, lat = ("Time", "south_north", "west_east"), np.arange(6.0).reshape(2, 3)
    coords = {"XLAT": (dims, [lat] * 4, {"units": "degree_north"})}
    x = xr.DataArray(np.ones((4, 2, 3)), coords, dims)
    moving = x.assign_coords(XLAT=x.XLAT + xr.DataArray(range(4), dims="Time"))
    x, moving = (array if chunks is None else array.chunk(chunks) for array in (x, moving))
    for result in x.wmoments.mean("Time"), x.wmoments.state("Time").mean():
        assert_array_equal(result.XLAT, lat)
        assert result.XLAT.units == "degree_north"
    assert np.isnan(moving.wmoments.mean("Time").coords.get("XLAT", np.nan)).all()
    assert "XLAT" not in x.wmoments.mean("west_east").coords


@pytest.mark.parametrize("role", ["weights", "errors"])
@pytest.mark.parametrize(
    "ours, theirs, attrs",
    [
        ("xq", "xh", {"units": "degrees_east"}),
        ("xq", "xh", {"cartesian_axis": "X"}),
        ("zl", "zi", {"positive": "down"}),
        ("lon", "longitude", {}),
        ("west_east_stag", "west_east", {}),
        ("xi_u", "xi_rho", {}),
    ],
)
def test_weights_on_another_grid_are_refused(role, ours, theirs, attrs):
    u, area = (
        xr.DataArray(np.ones((2, 3)), {dim: (dim, [1, 2, 3], attrs)}, ["yh", dim])
        for dim in (ours, theirs)
    )
    with pytest.raises(ValueError, match=f"along '{theirs}' where the data has '{ours}'"):
        u.wmoments.mean(**{role: area})
    assert u.wmoments.mean(**{role: u * area}).dims == (theirs,)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("drop_incomplete", [True, False])
@pytest.mark.parametrize(
    "seasons, start, months",
    [
        (["DJF", "MAM", "JJA", "SON"], "2001-01", [6, 7, 8]),
        (["JJAS"], "2001-12", range(1, 13)),
        (["NDJFM"], "2001-02", range(1, 13)),
        (["DJF", "JJA"], "2001-07", [1, 2, 7, 8, 12]),
    ],
)
def test_a_season_has_its_own_year(tmp_path, calendar, drop_incomplete, seasons, start, months):
    dates = xr.date_range(start, periods=50, freq="MS", calendar=calendar)
    x = series(12 * np.array(dates.year) + dates.month, time=dates)[np.isin(dates.month, months)]
    cells = x.wmoments.resample(time=SeasonResampler(seasons, drop_incomplete=drop_incomplete))
    found = cells.describe(stats=["count", "min", "max"])
    xmoments.save(found, tmp_path / "a.nc")
    found = xr.load_dataset(tmp_path / "a.nc")
    edges = (12 * found.time_bnds.dt.year + found.time_bnds.dt.month).values
    assert set(np.diff(edges).flat) == {len(seasons[0])}
    inside = (edges[:, :1] <= x.values) & (x.values < edges[:, 1:])
    assert_array_equal(found["count"], inside.sum(1))
    assert_array_equal(found["min"].dropna("time"), [x[own].min() for own in inside if own.any()])
    assert found["count"].sum() > 10


@pytest.mark.parametrize(
    "longitudes, steps, centres",
    [
        ([174, 176, 178, -180, -178, -176], 2, [175, 179, -177]),
        ([179, -177], 2, [-179]),
        ([340, 350, 358, 6], 2, [345, 2]),
        ([0, 90, 180, 270], 4, [135]),
        ([-10, 0, 10], 3, [0]),
    ],
)
def test_blocks_of_longitudes_may_cross_the_cut(longitudes, steps, centres):
    x = xr.DataArray(np.ones(len(longitudes)), {"lon": longitudes})
    assert_allclose(x.wmoments.coarsen(lon=steps).mean().lon, centres)
    grid = xr.DataArray([x, x], {"lon": (["j", "i"], [longitudes] * 2)}, ["j", "i"]).chunk()
    assert_allclose(grid.wmoments.coarsen(j=2, i=steps).mean().lon, [centres])


@pytest.mark.parametrize("chunks", [None, 3])
@pytest.mark.parametrize("dtype", ["f4", "f2"])
@pytest.mark.parametrize("edges", [np.arange(11) / 10, np.linspace(0, 1, 11)])
def test_bins_take_labels_in_their_own_precision(chunks, dtype, edges):
    depth = series((np.arange(10) / 10).astype(dtype)).rename("depth")
    depth = depth.chunk(chunks) if chunks else depth
    for bins in edges, pd.IntervalIndex.from_breaks(edges, "left"):
        assert_array_equal(depth.wmoments.groupby_bins(depth, bins, right=False).count(), [1] * 10)
    assert_array_equal(depth.wmoments.groupby_bins(depth, edges).count(), [1] * 9 + [0])


@pytest.mark.parametrize(
    "times, span, count",
    [
        (1.7e9 + np.arange(40) / 1000, 0.0105, 11),
        (1.7e9 + np.arange(40) / 1000, 0.010, 10),
        (np.append(np.arange(39) / 1000, 1e20), 0.0105, 11),
        (np.float32(np.arange(40) / 10), 0.3, 3),
        (np.cumsum([0.1] * 4000), 1.0, 10),
        (4e15 + np.arange(40), 10, 10),
    ],
)
def test_a_span_holds_its_points_however_large_the_times(times, span, count):
    x = series(np.ones(len(times)), time=times)
    assert_array_equal(x.wmoments.rolling(time=span, on="time").count()[12:-1], count)
