"""Archives as their makers deliver them, and other ordinary data."""

from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import xmoments

X = [1.0, 2, 4, 7, 16]


@pytest.fixture
def by_variable(run, archive):
    """A file for each variable and year. Each variable has its own height."""
    both = xr.Dataset({"tas": archive.tas, "pr": archive.err})
    for name, height in {"tas": 2.0, "pr": 0.0}.items():
        for year, part in both[[name]].assign_coords(height=height).groupby("time.year"):
            part.to_netcdf(f"{name}_{year}.nc")
    archive[["area"]].to_netcdf("area.nc")
    return both.assign(area=archive.area)


def test_a_file_for_each_variable_is_one_dataset(run, by_variable):
    found = xmoments.open_archive("*.nc")
    xr.testing.assert_equal(found.compute(), by_variable)
    assert (found.tas.height, found.pr.height) == (2, 0)
    cut = xmoments.open_archive("*.nc", sel={"time": "2001", "lat": slice(10, 90)})
    xr.testing.assert_equal(cut.compute(), by_variable.isel(time=slice(12, None), lat=[0, 1]))
    run("describe --var tas --other pr --dim time --output o.nc", *Path().glob("*_2*.nc"))
    assert_allclose(
        xr.load_dataset("o.nc").tas_corr, xr.corr(by_variable.tas, by_variable.pr, "time")
    )


def test_a_download_that_failed_is_no_dry_year(by_variable):
    Path("pr_2001.nc").unlink()
    found = xmoments.open_archive("*.nc")
    xr.testing.assert_equal(found.tas.compute(), by_variable.tas)
    with pytest.raises(
        ValueError, match="'pr' lacks 12 steps.*2001-01-01.*2001-12-01.*variables=.*sel="
    ):
        found.pr.wmoments.mean("time").compute()
    for options in {"variables": "pr"}, {"sel": {"time": "2000"}}:
        assert_array_equal(xmoments.open_archive("*.nc", **options).pr, by_variable.pr[:12])
    with pytest.raises(ValueError, match="for 'pr'"):
        xmoments.open_archive("*.nc", sel={"time": "2001"})


def test_members_with_a_file_for_each_variable(run, archive):
    for name in "tas", "err":
        for member in 1, 2:
            (archive[[name]] * member).to_netcdf(f"{name}_r{member}.nc")
    found = xmoments.open_archive("*.nc", concat_dim="member")
    assert_array_equal(found.member, ["*_r1.nc", "*_r2.nc"])
    assert_array_equal(found.err[1], 2 * archive.err)


@pytest.mark.parametrize(
    "name, dim, counter", [("XTIME", "Time", None), ("time_centered", "time_counter", 0.0)]
)
def test_time_that_is_no_index(run, name, dim, counter):
    days = np.arange(90.0)
    for number, part in zip("cab", np.split(days, 3), strict=True):
        coords = {name: (dim, part, {"units": "days since 2001-01-01"})}
        coords |= (
            {} if counter is None else {dim: (dim, 0 * part, {"units": "seconds since 1900-01-01"})}
        )
        xr.Dataset({"v": (dim, part**2)}, coords).to_netcdf(f"{number}.nc")
    found = xmoments.open_archive("?.nc")
    assert_array_equal(found.v, days**2)
    expected = [np.mean(own**2) for own in np.split(days, [31, 59])]
    assert_allclose(found.v.wmoments.groupby(f"{name}.month").mean(), expected)
    assert found.v.wmoments.jackknife(stats=["mean"])["mean"].ordered_by == name
    with pytest.raises(ValueError, match="share"):
        xmoments.open_archive(["a.nc", "a.nc", "b.nc"])


def test_a_file_for_each_forecast(run):
    step = pd.to_timedelta([0, 6, 12], "h")
    for day in 2, 1:
        start = pd.Timestamp(2001, 1, day)
        coords = {"time": start, "step": step, "valid_time": ("step", start + step)}
        xr.Dataset({"v": ("step", [day, 2.0, 3])}, coords).to_netcdf(f"{3 - day}.nc")
    found = xmoments.open_archive("*.nc")
    assert_array_equal(found.v, [[1, 2, 3], [2, 2, 3]])
    assert_array_equal(found.valid_time, found.time + found.step)


def test_what_odd_writers_put_in_attributes(run):
    attrs = {"valid_min": np.float32(1e20), "valid_max": np.float32(-1e20)}
    time = "time", range(5), {"units": "days since 2001-01-01", "calendar": ""}
    data = xr.Dataset(
        {"v": ("time", np.float32(X), attrs)}, {"time": time}, {"xNCProperties": "version=2"}
    )
    data.to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    Path("in.nc").write_bytes(Path("in.nc").read_bytes().replace(b"xNCProp", b"_NCProp"))
    run("describe in.nc --groupby time.month --stats mean --output out.nc")
    assert xr.load_dataset("out.nc").v_mean == 6


def test_nulls_in_ecsv_and_in_fits_text(run):
    head = "# %ECSV 1.0\n# ---\n# delimiter: ','\n# datatype:\n"
    Path("t.ecsv").write_text(
        head
        + "# - {name: v, datatype: int32}\n"
        + "# - {name: u, datatype: float64}\nv,u\n1,1\nnull,null\n3,3\n"
    )
    column = fits.Column("v", "I4", null="NULL", array=np.array([1, 2222, 3]))
    fits.TableHDU.from_columns([column]).writeto("t.fits")
    Path("t.fits").write_bytes(Path("t.fits").read_bytes().replace(b"2222", b"NULL"))
    for name in "t.ecsv", "t.fits":
        assert xmoments.open_table(name).v.wmoments.mean() == 2


@pytest.mark.parametrize("name", ["pm", "MAPFAC_M", "TAREA", "areaCell"])
def test_a_models_own_areas_are_named(run, name):
    xr.Dataset({own: (["j", "i"], np.ones((2, 2))) for own in ("v", name)}).to_netcdf("in.nc")
    with pytest.raises(ValueError, match=name):
        xmoments.area_weights(xmoments.open_archive("in.nc"))
    assert run("describe in.nc --var v --dim i --area-weights", status=1).err.count(name) == 1


@pytest.mark.parametrize("option", ["--groupby lat", "--within lon", "--blocks lon"])
def test_areas_beside_a_label(run, archive, option):
    archive.to_netcdf("in.nc")
    run(f"describe in.nc --var tas --dim lat --dim lon --area-weights {option} --output o.nc")
    dims = ["lon"] if "groupby" in option else ["lat", "lon"]
    expected = archive.tas.weighted(xmoments.area_weights(archive)).mean(dims)
    assert_allclose(xr.load_dataset("o.nc").tas_mean, expected)


@pytest.mark.parametrize("is_contiguous", [True, False])
def test_stations_label_their_readings_and_spare_room_is_left_out(run, is_contiguous):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("station", 3), file.createDimension("obs", 7)
        file.createVariable("v", "f8", ["obs"])[:] = [*X, 0, 0]
        file.createVariable("kind", "i4", ["station"])[:] = [8, 9, 8]
        link = file.createVariable("link", "i4", ["station" if is_contiguous else "obs"])
        link[: 3 if is_contiguous else 5] = [2, 2, 1] if is_contiguous else [0, 0, 1, 1, 2]
        link.setncatts(
            {"sample_dimension": "obs"} if is_contiguous else {"instance_dimension": "station"}
        )
    data, expected = xmoments.open_archive("in.nc"), [19 / 3, 5.5]
    assert_allclose(data.v.wmoments.groupby(data.kind).mean(), expected)
    assert_allclose(data.wmoments.groupby("kind").mean().v, expected)
    assert data.v.wmoments.jackknife(blocks=data.kind, stats=["mean"])["mean"] == 6
    run("describe in.nc --var v --groupby kind --stats mean --output o.nc")
    assert_allclose(xr.load_dataset("o.nc").v_mean, expected)
    if is_contiguous:
        assert_allclose(data.v.wmoments.ragged(data.link).mean(), [1.5, 5.5, 16])
        with pytest.raises(ValueError, match="adds up to 3"):
            data.v.wmoments.ragged(data.link[1:]).mean()


def test_messages_give_the_way_on(run):
    pd.DataFrame({"id": [1], "mag": [X], "band": [list("ggrrr")]}).to_parquet("t.parquet")
    table = xmoments.open_table("t.parquet")
    with pytest.raises(ValueError, match="explode=True"):
        table.mag.wmoments.groupby([table.id, table.band])
    ids = xr.DataArray(np.arange(4000), name="a")
    with pytest.raises(ValueError, match="observed=True"):
        ids.wmoments.groupby([ids, ids.rename("b")])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_list_of_weights_is_their_product(archive, lazy):
    data = archive.assign(days=archive.time.dt.days_in_month).drop_vars("err")
    expected = data.tas.weighted(data.area * data.days).mean(["time", "lat"])
    data = data.chunk(time=7) if lazy else data
    found = data.wmoments.mean(["time", "lat"], weights=["area", data.days[::-1]])
    assert list(found) == ["tas"]
    assert_allclose(found.tas, expected)
    assert xr.DataArray(X).wmoments.mean(weights=[3, 1, 2, 1, 1]) == 4.5
    with pytest.raises(ValueError, match="negative"):
        data.tas.wmoments.mean(weights=[-data.area, -data.days]).compute()


def test_a_tree_finds_its_weights_above(archive):
    tree = xr.DataTree.from_dict({"/": archive[["area"]], "/a/b": archive[["tas"]]})
    found = tree.wmoments.mean(["lat", "lon"], weights="area")
    assert_allclose(found["a/b"].tas, archive.tas.weighted(archive.area).mean(["lat", "lon"]))


@pytest.mark.parametrize("edges", ["0,0.1,0.2,0.3", "0..0.3/0.1"])
def test_bins_in_the_command(run, edges):
    xr.Dataset({"v": ("obs", X), "z": ("obs", [0.05, 0.1, 0.2, 0.3, 0.4])}).to_netcdf("in.nc")
    run(f"describe in.nc --bins z={edges} --stats mean --output o.nc")
    assert_allclose(xr.load_dataset("o.nc").v_mean, [1.5, 4, 7])
    assert "FROM..TO/STEP" in run("describe in.nc --bins z=0..1/0.3", status=1).err
