import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import series

import xmoments


def test_error_weights():
    errors = series(np.float32([0.5, np.nan, 0, -1, np.inf, 1e-30]), time=range(6))
    for given in errors.assign_attrs(units="mag"), errors.chunk(2):
        found = xmoments.error_weights(given)
        assert_allclose(found, [4, np.nan, np.inf, np.inf, 0, 1e60], rtol=1e-7)
        assert (found.chunks, found.attrs, found.dtype) == (
            given.chunks,
            {"units": "mag^-2"} if given.attrs else {},
            float,
        )
        xr.testing.assert_identical(found.time, errors.time)
    assert_array_equal(xmoments.error_weights(errors, floor=0.5), [2, np.nan, 4, np.inf, 0, 4])
    assert xmoments.error_weights(xr.DataArray(np.int8(100))) == 1e-4
    with pytest.raises(ValueError, match="floor"):
        xmoments.error_weights(errors, floor=-1)


def with_bounds(name, centres, bounds, **attrs):
    coords = {name: (name, centres, attrs | {"bounds": "edges"})}
    return xr.Dataset({"edges": ([name, "side"], np.array(bounds))}, coords)


@pytest.mark.parametrize(
    "name, centres, bounds, attrs, expected",
    [
        ("lat", [-60, 0, 60], [[-95, -30], [-30, 30], [30, 90]], {}, [0.5, 1, 0.5]),
        ("y", [15], [[0, 30]], {"units": "degrees_north"}, [0.5]),
        ("lon", [0, 90, 180], [[350, 10], [10, 170], [170, -170]], {}, [20, 160, 20]),
        ("lon", [180, 100], [[0, 360], [0, 270]], {}, [360, 270]),
        ("depth", [5, 300], np.uint16([[0, 10], [10, 500]]), {}, [10, 490]),
        ("time", [6, 30], [[0, 12], [12, 48]], {"units": "hours since 2000-01-01"}, [0.5, 1.5]),
    ],
)
def test_cell_sizes_with_bounds_in_either_order(name, centres, bounds, attrs, expected):
    grid = with_bounds(name, centres, bounds, **attrs)
    for variant in grid, grid.isel(side=[1, 0]), grid.transpose(), grid.chunk(1):
        found = xmoments.cell_weights(variant, name)
        assert_allclose(found, expected)
        assert (found.chunks is None) == (variant.edges.chunks is None)


@pytest.mark.parametrize("calendar, days", [("standard", 29), ("noleap", 28), ("360_day", 30)])
def test_time_cells_are_days_in_any_calendar(calendar, days):
    edges = xr.date_range("2000-02", periods=2, freq="MS", calendar=calendar).values
    assert xmoments.cell_weights(with_bounds("time", edges[:1], [edges]), "time") == days


def test_a_latitude_without_bounds_gives_its_cosine():
    data = xr.DataArray([1, 2, 3], {"latitude": np.float32([-90, 60, 0])})
    assert_allclose(xmoments.cell_weights(data, "latitude"), [0, 0.5, 1], rtol=1e-15)


@pytest.mark.parametrize(
    "obj, name, message",
    [
        (series([1], time=[0]), "time", "days_in_month"),
        (with_bounds("lon", [0], [[0, 1]]).lon, "lon", "pass the Dataset"),
        (with_bounds("lon", [0], [[0, 1, 2]]), "lon", "two edges"),
        (xr.Dataset(coords={"lat": (["j", "i"], [[0.0]])}), "lat", "cell-area"),
        (xr.Dataset(coords={"lat": [120.0]}), "lat", "90"),
        (series([1]), "depth", "'depth'"),
    ],
)
def test_cells_without_a_size_are_refused(obj, name, message):
    with pytest.raises(ValueError, match=message):
        xmoments.cell_weights(obj, name)


def test_latitudes_beyond_a_pole_are_refused_and_a_polar_cell_is_cut():
    with pytest.raises(ValueError, match="90"):
        xmoments.cell_weights(
            with_bounds("lat", [30, 90, 150], [[0, 60], [60, 120], [120, 180]]), "lat"
        )
    polar = xmoments.cell_weights(with_bounds("lat", [90], [[89, 91]]), "lat")
    assert_allclose(polar, 1 - np.sin(np.deg2rad(89)))


@pytest.mark.parametrize(
    "attrs", [{"standard_name": "Latitude", "units": "degrees_north"}, {"standard_name": "lat"}]
)
def test_a_latitude_is_known_however_it_is_spelt(attrs):
    grid = with_bounds("y", [15, 45, 75], [[0, 30], [30, 60], [60, 90]], **attrs)
    assert_allclose(xmoments.cell_weights(grid, "y"), [0.5, 0.3660254, 0.1339746])


def test_a_mesh_is_refused_but_a_stacked_grid_is_not():
    grid = xr.DataArray(np.ones((2, 3)), {"lat": [0.0, 60], "lon": [0.0, 10, 20]})
    stacked = grid.stack(cell=["lat", "lon"])
    for cells in stacked, stacked.reset_index("cell"), stacked[1:]:
        assert_allclose(xmoments.cell_weights(cells, "lat"), np.cos(np.deg2rad(cells.lat)))
    mesh = xr.Dataset(coords={"lat": ("cell", [0.0, 20, 50]), "lon": ("cell", [5.0, 7, 90])})
    for cells in mesh, mesh.set_index(cell=["lat", "lon"]), mesh.reset_coords():
        with pytest.raises(ValueError, match="cell areas"):
            xmoments.cell_weights(cells, "lat")


@pytest.mark.parametrize("lazy", [False, True])
def test_bounds_that_gained_a_dimension(lazy):
    grid = with_bounds("lat", [15, 60], [[0, 30], [30, 90]])
    joined = xr.concat([grid.chunk() if lazy else grid] * 2, "time", "all")
    assert_allclose(xmoments.cell_weights(joined, "lat"), [0.5, 0.5])
    moving = joined.assign(edges=joined.edges * xr.DataArray([1, 0.5], dims="time"))
    with pytest.raises(ValueError, match="vary"):
        xmoments.cell_weights(moving, "lat").compute()


def test_a_scalar_time_has_the_length_of_its_bounds():
    edges = np.array([["2001-02-01", "2001-03-01"]], "M8[ns]")
    assert xmoments.cell_weights(with_bounds("time", edges[:, 0], edges).isel(time=0), "time") == 28


def test_several_coordinates_are_named_as_the_cause():
    with pytest.raises(TypeError, match="one coordinate.*multiply"):
        xmoments.cell_weights(xr.Dataset(coords={"lat": [0], "lon": [0]}), ["lat", "lon"])
