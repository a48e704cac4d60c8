import numpy as np
import pytest
import xarray as xr

import xmoments

SPHERE = 4 * np.pi * 6_371_000.0**2


def mesh(lats, lons, units="degrees"):
    """Cells from their corners. The centres say nothing."""
    lats, lons = np.atleast_2d(lats).astype(float), np.atleast_2d(lons).astype(float)
    zeros = np.zeros(len(lats))
    return xr.Dataset(
        {"x": ("cell", zeros), "la": (["cell", "nv"], lats), "lo": (["cell", "nv"], lons)},
        {
            "lat": ("cell", zeros, {"bounds": "la", "units": units}),
            "lon": ("cell", zeros, {"bounds": "lo", "units": units}),
        },
    )


@pytest.mark.parametrize("turn", [0, 135, 170, 315, -200])
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "lats, lons, share",
    [
        ([0, 0, 90], [0, 90, 0], 1 / 8),
        ([0, 0, 90, 90], [0, 90, 90, 0], 1 / 8),  # two corners at the pole
        ([0, 0, -90, np.nan, np.nan], [0, 45, 7, np.nan, np.nan], 1 / 16),  # padded
        ([np.nan, 0, 0, 90], [np.nan, 0, 90, 0], 1 / 8),
        ([np.rad2deg(np.arcsin(3**-0.5))] * 4, [0, 90, 180, 270], 1 / 6),  # a cube's top face
        ([np.rad2deg(np.arcsin(3**-0.5))] * 4, [0, 90, 270, 180], 1 / 6),  # given row by row
    ],
)
def test_cells_get_their_true_areas_wherever_they_lie(lats, lons, share, order, turn):
    wrapped = (np.array(lons) + turn + 180) % 360 - 180
    found = xmoments.area_weights(mesh(lats[::order], wrapped[::order]))
    np.testing.assert_allclose(found, share * SPHERE, rtol=1e-12)


def test_a_tiny_cell_keeps_its_digits_in_radians_too():
    side = 1e-6
    found = xmoments.area_weights(
        mesh([1, 1, 1 + side, 1 + side], [3, 3 + side, 3 + side, 3], "radian")
    )
    np.testing.assert_allclose(found, np.cos(1 + side / 2) * (side * 6_371_000) ** 2, rtol=1e-8)


def test_lazy_corners_give_lazy_areas(no_compute):
    found = xmoments.area_weights(mesh([[0, 0, 90]] * 3, [[0, 90, 0]] * 3).chunk(cell=2, nv=1))
    np.testing.assert_allclose(found.compute(scheduler="sync"), SPHERE / 8)


def test_the_corners_of_an_ocean_grid_agree_with_its_areas(real):
    ice = real("canesm5_sea_ice")
    xr.testing.assert_equal(xmoments.area_weights(ice), ice.areacello.astype(float))
    ratio = (xmoments.area_weights(ice.drop_vars("areacello")) / ice.areacello).values
    error = abs(ratio[np.isfinite(ratio)] - 1)
    assert np.median(error) < 2e-4
    assert np.quantile(error, 0.99) < 0.01


def test_a_mesh_covers_the_sphere_and_a_rotated_grid_has_two_ways(real):
    np.testing.assert_allclose(xmoments.area_weights(real("archives/icon_tas")).sum(), SPHERE)
    cordex = real("archives/cordex_tas")
    from_axes = xmoments.area_weights(cordex.tas)
    assert from_axes.dims == ("rlat", "rlon")
    relative = [w / w.sum() for w in (from_axes, xmoments.area_weights(cordex))]
    np.testing.assert_allclose(*relative, rtol=2e-3)


def test_axes_without_bounds_meet_halfway():
    lat, lon = np.array([90.0, 60, 50, 0, -90]), np.array([0.0, 90, 180, 270])
    found = xmoments.area_weights(xr.DataArray(np.ones((5, 4)), {"lat": lat, "lon": lon}))
    bands = -np.diff(np.sin(np.deg2rad([90, 75, 55, 25, -45, -90]))) / 2
    np.testing.assert_allclose(found, np.outer(bands, [SPHERE / 4] * 4))


@pytest.mark.parametrize("reach", [30, 120])
def test_a_box_across_the_meridian_has_no_giant_cells(reach):
    grid = xr.Dataset(coords={"lat": [0.0, 10], "lon": np.arange(0.0, 360, 10)})
    box = grid.isel(lon=(grid.lon <= reach) | (grid.lon >= 360 - reach))
    xr.testing.assert_allclose(
        xmoments.area_weights(box), xmoments.area_weights(grid).sel(box.coords)
    )


def test_bounds_of_axes_are_used():
    grid = xr.Dataset(
        {"a": (["lat", "b"], [[-90, 30], [30, 90]]), "o": (["lon", "b"], [[350, 80], [80, 350]])},
        {"lat": ("lat", [0, 60], {"bounds": "a"}), "lon": ("lon", [0, 200], {"bounds": "o"})},
    )
    shares = np.outer([0.75, 0.25], [0.25, 0.75])
    np.testing.assert_allclose(xmoments.area_weights(grid), shares * SPHERE)


@pytest.mark.parametrize(
    "obj, cause",
    [
        (xr.DataArray([1.0], attrs={"cell_measures": "area: areacella"}), "'areacella'"),
        (xr.Dataset(coords={"lat": [0.0, 1]}), "a longitude"),
        (mesh([0, 0, 90], [0, 90, 0]).x, "corners .* of 'lat', 'lon'"),
        (mesh([0, 0, 190], [0, 90, 0]), "within ±90"),
        (
            xr.Dataset(coords={"lat": [0], "lon": [0], "u": ("u", [1], {"units": "degrees_east"})}),
            "several grids",
        ),
    ],
)
def test_what_is_missing_is_named(obj, cause):
    with pytest.raises(ValueError, match=cause):
        xmoments.area_weights(obj)


@pytest.mark.parametrize("lon", [np.arange(0, 361, 2.5), np.linspace(180, -180, 37, dtype="f4")])
@pytest.mark.parametrize("half", [None, "whole", "cut"])
def test_a_longitude_that_comes_round_again_counts_once(lon, half):
    grid = xr.Dataset(coords={"lat": np.arange(-89.0, 90, 2), "lon": lon})
    if half:
        edges = lon[:, None] + np.array([-0.5, 0.5]) * (lon[1] - lon[0])
        edges = edges.clip(lon.min(), lon.max()) if half == "cut" else edges
        grid = grid.assign(edges=(["lon", "nv"], edges))
        grid.lon.attrs["bounds"] = "edges"
        np.testing.assert_allclose(xmoments.cell_weights(grid, "lon").sum(), 360)
    np.testing.assert_allclose(xmoments.area_weights(grid).sum(), 4 * np.pi * 6_371_000.0**2)


@pytest.mark.parametrize("cut", [{"lat": [1]}, {"lat": 1}, {"lon": [2]}])
def test_one_row_without_bounds_has_its_true_area_or_none(archive, cut, tmp_path):
    with pytest.raises(ValueError, match="one label and no bounds"):
        xmoments.area_weights(archive.isel(cut))
    archive.to_netcdf(tmp_path / "a.nc")
    sel = {dim: archive[dim].values[place] for dim, place in cut.items()}
    found = xmoments.area_weights(xmoments.open_archive(tmp_path / "a.nc", sel=sel))
    np.testing.assert_allclose(found.squeeze(), xmoments.area_weights(archive).isel(cut).squeeze())
