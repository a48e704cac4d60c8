"""Outputs keep their grid and their dates, and other tools can read them."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import X, noise, series

import xmoments

POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}


@pytest.fixture
def rotated():
    return xr.Dataset(
        {
            "x": (["time", "rlat"], np.outer(X, [1, 1]), {"grid_mapping": "pole"}),
            "rlat_bnds": (["rlat", "nv"], [[0.0, 2], [2, 4]]),
            "pole": ((), 0, POLE),
        },
        {"rlat": ("rlat", [1.0, 3], {"bounds": "rlat_bnds"})},
    )


def assert_has_grid(path, bounds=((0, 2), (2, 4))):
    with netCDF4.Dataset(path) as file:
        assert file["x_var"].grid_mapping == "pole"
        assert file["pole"].__dict__ == POLE
        assert_array_equal(file[file["rlat"].bounds][:], bounds)
        assert not [name for name in ("rlat", "rlat_bnds") if "_FillValue" in file[name].ncattrs()]


@pytest.mark.parametrize("options", ["", "--var x"])
def test_the_command_keeps_the_grid(run, rotated, options):
    rotated.to_netcdf("in.nc")
    run(f"describe in.nc --dim time --output out.nc {options}")
    assert_has_grid("out.nc")
    assert "pole" not in run(f"describe in.nc --dim time {options}").out


@pytest.mark.parametrize("decode_coords", [True, "all"])
def test_a_saved_state_keeps_the_grid(run, rotated, decode_coords):
    rotated.to_netcdf("in.nc")
    data = xr.load_dataset("in.nc", decode_coords=decode_coords)
    state = data.wmoments.state("time")
    state.save("whole.nc")
    state.isel(rlat=[1]).save("north.zarr")
    state.isel(rlat=[0]).save("south.nc")
    data.x.drop_vars("pole", errors="ignore").wmoments.state("time").save("bare.nc")
    for states in "whole.nc", "north.zarr south.nc", "bare.nc whole.nc":
        run(f"merge {states} --output out.nc --overwrite --allow-repeats")
        assert_has_grid("out.nc")
    run("merge north.zarr bare.nc --output out.nc --overwrite --allow-repeats")
    assert "bounds" not in xr.load_dataset("out.nc").rlat.attrs  # half of them aren't known
    for found in state.var(), data.wmoments.var("time"):
        found.to_netcdf("direct.nc")
        with netCDF4.Dataset("direct.nc") as file:
            assert file["x"].grid_mapping == "pole"
            assert file["pole"].grid_mapping_name == POLE["grid_mapping_name"]


def test_bounds_appear_only_in_outputs(rotated):
    state = rotated.wmoments.state("time")
    assert set(state.var().variables) == {"x", "rlat", "pole"}
    assert "nv" not in repr(state)
    assert set(state.reduce().var().variables) == {"x", "pole"}


def test_a_grid_that_gained_time_is_kept(run, rotated):
    xr.concat([rotated.isel(time=[i]) for i in range(5)], "time", "all").wmoments.state(
        "time"
    ).save("s.nc")
    run("merge s.nc --output out.nc")
    assert_has_grid("out.nc")


def test_other_poles_are_refused(run, rotated):
    moved = rotated.assign(pole=rotated.pole.assign_attrs(grid_north_pole_latitude=50.0))
    with pytest.raises(ValueError, match="grid_north_pole_latitude of 'pole'"):
        rotated.wmoments.state("time") + moved.wmoments.state("time")
    rotated.assign_coords(time=X).to_netcdf("a.nc")
    moved.assign_coords(time=X + 20).to_netcdf("b.nc")
    assert "grid_north_pole_latitude" in run("describe a.nc b.nc --dim time", status=1).err


def test_one_variable_in_two_containers(run):
    series(X[:2]).rename("x").wmoments.state().save("array.nc")
    xr.Dataset({"x": series(X[2:])}).wmoments.state().save("dataset.nc")
    for names in ["array.nc", "dataset.nc"], ["dataset.nc", "array.nc"]:
        assert_allclose(xmoments.merge(map(xmoments.open_state, names)).var()["x"], 36.5)
        run("merge --output out.nc --overwrite", *names)
        assert_allclose(xr.load_dataset("out.nc").x_var, 36.5)


def months(path="in.nc", start="2001-01", count=24, calendar="standard"):
    time = xr.date_range(start, periods=count, freq="MS", calendar=calendar)
    coords = {
        "time": time.shift(14, "D"),
        "lat": ("lat", [-60.0, 0, 60], {"units": "degrees_north"}),
        "lon": ("lon", [0.0, 90, 180, 270], {"units": "degrees_east"}),
    }
    data = xr.Dataset({"x": noise(time=count, lat=3, lon=4)[1]}, coords)
    data.to_netcdf(
        path, encoding={"time": {"units": "days since 2001-01-01", "calendar": calendar}}
    )
    return data


def spans(found, attribute):
    return found[found.time.attrs[attribute]].dt.strftime("%Y-%m-%d").values.tolist()


def decoded(path):
    """Open a file with its climatological bounds as dates, which xarray leaves to their units."""
    with xr.open_dataset(path, decode_times=False) as stored:
        assert stored.time.attrs["units"] == "days since 2001-01-01"
        assert not [name for name in stored.coords if "_FillValue" in stored[name].encoding]
    return xr.load_dataset(path)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_a_climatology_lies_along_dates(run, calendar, output):
    data = months(calendar=calendar)
    run(f"describe in.nc --dim time --groupby time.month --climatology --output {output}")
    found = decoded(output)
    assert (found.x_mean.dims[0], found.time.encoding["calendar"]) == ("time", calendar)
    assert found.time.dt.month.values.tolist() == found.month.values.tolist() == [*range(1, 13)]
    assert spans(found, "climatology")[2] == ["2001-03-01", "2002-04-01"]
    assert_allclose(found.x_mean, data.x.groupby("time.month").mean())

    run(f"describe in.nc --dim time --groupby time.season --climatology --output s{output}")
    found = decoded(f"s{output}")
    assert found.season.values.tolist() == ["DJF", "MAM", "JJA", "SON"]
    assert spans(found, "climatology")[::2] == [
        ["2000-12-01", "2003-03-01"],
        ["2001-06-01", "2002-09-01"],
    ]
    assert_allclose(found.x_mean, data.x.groupby("time.season").mean().sel(season=found.season))


def test_a_climatology_grows_as_states_merge(run):
    for name, start, count in ("a", "2001-07", 9), ("b", "2002-04", 12):
        months(f"{name}.nc", start, count)
        groups = "--groupby time.month --climatology"
        run(f"describe {name}.nc --dim time {groups} --save-state {name}.zarr")
    run("merge a.zarr b.zarr --output out.nc")
    found = decoded("out.nc").swap_dims(time="month")
    assert (found.time.diff("month") > np.timedelta64(0)).all()
    assert spans(found.sel(month=[3, 4]), "climatology") == [
        ["2002-03-01", "2003-04-01"],
        ["2002-04-01", "2002-05-01"],
    ]
    run("describe a.nc --dim time --groupby time.month --save-state plain.nc")
    run("merge plain.nc b.zarr --output plain.zarr")
    assert xr.load_dataset("plain.zarr").x_mean.dims[0] == "month"
    assert "time.season" in run("describe a.nc --dim time --climatology", status=1).err


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    "freq, first",
    [
        ("YS", ["2001-01-01", "2002-01-01"]),
        ("YE", ["2001-01-01", "2002-01-01"]),
        ("QS-DEC", ["2000-12-01", "2001-03-01"]),
        ("ME", ["2001-01-01", "2001-02-01"]),
        ("40D", ["2001-01-15", "2001-02-24"]),
    ],
)
def test_periods_have_bounds(run, calendar, freq, first):
    months(calendar=calendar)
    run(f"describe in.nc --dim time --resample time={freq} --output out.nc --save-state s.nc")
    run("merge s.nc --output again.nc")
    for found in map(decoded, ["out.nc", "again.nc"]):
        assert (spans(found, "bounds")[0], found.time.encoding["calendar"]) == (first, calendar)


def dated(path, dates, **encoding):
    data = xr.DataArray(
        np.outer(np.ones(len(dates)), X), {"time": np.array(dates, "M8[ns]")}, ["time", "lat"], "x"
    )
    times = xr.coders.CFDatetimeCoder().encode(
        xr.Variable(
            ["time"], data.time.values, encoding={"units": encoding["units"], "dtype": "f8"}
        )
    )
    data.assign_coords(time=times).to_netcdf(
        path, encoding={"time": {k: v for k, v in encoding.items() if k != "units"}}
    )
    return data.time.values


@pytest.mark.filterwarnings("ignore:saving variable time")
def test_dates_read_back_the_same_whatever_the_source_did(run):
    packing = {"dtype": "i2", "scale_factor": 0.25, "add_offset": 7000.0}
    cases = {
        "a.nc": dated(
            "a.nc", ["2020-01-01", "2020-01-01T06"], units="days since 2000-01-01", **packing
        ),
        "b.nc c.nc": np.r_[
            dated("b.nc", ["2010-01-01"], units="seconds since 1950-01-01", dtype="i4"),
            dated("c.nc", ["2020-01-01"], units="seconds since 2000-01-01", dtype="i4"),
        ],
        "d.nc e.nc": np.r_[
            dated("d.nc", ["2010-01-01"], units="days since 1700-01-01", dtype="f4"),
            dated(
                "e.nc",
                ["2020-01-01T01:00:00.001"],
                units="milliseconds since 2020-01-01",
                dtype="i4",
            ),
        ],
    }
    for files, dates in cases.items():
        run(f"describe {files} --dim lat --output out.nc --overwrite")
        joined = xr.concat([xr.load_dataset(path) for path in files.split()], "time")
        joined.wmoments.var("lat").to_netcdf("direct.nc")
        for path in "out.nc", "direct.nc":
            assert_array_equal(xr.load_dataset(path).time, dates)


def test_limits_of_a_packed_coordinate_do_not_mask_the_unpacked_one(run):
    height = (
        "height",
        np.int16([50, 500]),
        {"scale_factor": 10.0, "valid_range": np.int16([0, 1000])},
    )
    xr.Dataset({"x": (["time", "height"], np.outer(X, [1, 1]))}, {"height": height}).to_netcdf(
        "in.nc"
    )
    run("describe in.nc --dim time --output out.nc")
    data = xr.load_dataset("in.nc")
    data.wmoments.var("time").to_netcdf("direct.nc")
    data.wmoments.groupby("height").var().to_netcdf("groups.nc")
    data.wmoments.state("time").save("state.nc")
    run("merge state.nc --output merged.nc")
    for path in "out.nc", "direct.nc", "groups.nc", "merged.nc":
        with netCDF4.Dataset(path) as file:
            assert file["height"][:].tolist() == [500, 5000]


@pytest.mark.parametrize("name", ["cordex_tas", "awi_tas_1855", "icon_tas"])
@pytest.mark.parametrize("by_command", [True, False])
def test_cdo_takes_outputs_as_it_takes_the_inputs(run, cdo, data_folder, name, by_command):
    source = data_folder / f"archives/{name}.nc"
    if by_command:
        run("describe --dim time --resample time=YS --stats count,mean --output out.nc", source)
    else:
        ds = xmoments.open_archive(source)
        xmoments.save(
            ds.tas.wmoments.resample(time="YS").mean().rename("tas_mean"), "out.nc", like=ds
        )
    cdo("-b F64 yearmean", source, "theirs.nc")
    year = int(xr.load_dataset(source).time.dt.year[0])
    assert f"{year}-01-01 00:00:00" in cdo("sinfon out.nc")
    grids = [
        [
            line
            for line in cdo("griddes", path).splitlines()
            if line.startswith(("gridtype", "gridsize", "grid_"))
        ]
        for path in ("out.nc", "theirs.nc")
    ]
    assert grids[0] == grids[1]
    for operator in "fldmean", "remapcon,r360x180":
        cdo(f"{operator} -selname,tas_mean out.nc a.nc")
        cdo(f"{operator} theirs.nc b.nc")
        ours = xr.load_dataset("a.nc").tas_mean
        assert ours.notnull().any()
        assert_allclose(
            ours, xr.load_dataset("b.nc").tas.squeeze().values.reshape(ours.shape), rtol=1e-6
        )


@pytest.mark.parametrize("part, operator", [("month", "ymonsub"), ("season", "yseassub")])
def test_cdo_takes_the_means_of_a_climatology(run, cdo, part, operator):
    data = months()
    run(f"describe in.nc --dim time --groupby time.{part} --climatology --stats mean --output c.nc")
    assert "2001-04-16" in cdo("sinfon c.nc")
    cdo(f"{operator} in.nc c.nc anomalies.nc")
    groups = data.x.groupby(f"time.{part}")
    assert_allclose(xr.load_dataset("anomalies.nc").x, groups - groups.mean(), atol=1e-12)
