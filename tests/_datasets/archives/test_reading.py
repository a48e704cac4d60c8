"""Files as they really come: packed, unsigned, half written, and on grids that nearly agree."""

import re
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import X, series

import xmoments

DAYS = {"units": "days since 2001-01-01"}


def write(path="in.nc", format="NETCDF4", sizes=(), **variables):
    """Write (dims, values, attrs) as they are. Values that are too few leave the rest unwritten."""
    with netCDF4.Dataset(path, "w", format=format) as file:
        for dim, size in ({"time": None} | dict(sizes)).items():
            file.createDimension(dim, size)
        for name, (dims, values, attrs) in variables.items():
            attrs, values = dict(attrs), np.asarray(values)
            fill = attrs.pop("_FillValue", None)
            variable = file.createVariable(name, values.dtype, dims.split(), fill_value=fill)
            variable.set_auto_maskandscale(False)
            variable[tuple(map(slice, values.shape))] = values
            variable.setncatts(attrs)


@pytest.fixture
def result(run):
    def describe(options="in.nc"):
        run(f"describe --dim time --output out.nc --overwrite {options}")
        return xr.load_dataset("out.nc")

    return describe


def assert_x(found, mean=6, var=36.5):
    for name, expected in {"x_count": 5, "x_mean": mean, "x_var": var}.items():
        assert_allclose(found[name], expected, rtol=1e-12)


F4 = np.float32
STORED = {
    "limits in unpacked units": (
        np.int16((np.r_[X + 280, 450] - 500) * 2),
        {"scale_factor": F4(0.5), "add_offset": F4(500), "valid_range": F4([150, 350])},
        286,
        36.5,
    ),
    "a signed maximum": (
        np.uint16([*X + 40000, 60000]),
        {"_Unsigned": "true", "valid_max": np.int16(-15536)},
        40006,
        36.5,
    ),
    "True": (np.uint16(X + 32763).view("i2"), {"_Unsigned": "True"}, 32769, 36.5),
    "a signed sentinel": (
        np.uint16([*X + 40000, 65535]).view("i2"),
        {"_Unsigned": "true", "missing_value": np.int16(-1)},
        40006,
        36.5,
    ),
    "digits": (np.int32(X + 1e9), {"scale_factor": F4(0.25)}, 250_000_001.5, 2.28125),
    "a wide sentinel": (F4([*X, -999.9]), {"missing_value": -999.9}, 6, 36.5),
    "flags": (
        np.uint8([*X, 254]),
        {"valid_range": np.uint8([0, 100]), "flag_values": np.uint8([251, 254])},
        6,
        36.5,
    ),
}


@pytest.mark.parametrize("values, attrs, mean, var", STORED.values(), ids=STORED)
def test_stored_values(result, values, attrs, mean, var):
    write(x=("time", values, attrs))
    assert_x(result("in.nc --var x"), mean, var)


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_has_no_default_fill_and_no_typed_attributes(result, version):
    xr.Dataset({"x": series(np.uint16(X + 65519))}).to_zarr("a.zarr", zarr_format=version)
    assert_x(result("a.zarr"), 65525)
    small = series(F4([0.01, 0.02, 0.04, 0.07, 0.1, 0.2])).assign_attrs(valid_max=0.1)
    xr.Dataset({"x": small}).to_zarr("b.zarr", zarr_format=version)
    assert result("b.zarr").x_count == 5


@pytest.mark.parametrize("calendar", ["noleap", "standard"])
@pytest.mark.parametrize(
    "groups, label", [("time.month", 7), ("time.season", "JJA"), ("time.year", 2001)]
)
@pytest.mark.parametrize("how", [{"_FillValue": -9999.0}, {"valid_min": 0.0}])
def test_a_step_whose_time_is_missing_is_in_no_group(result, calendar, groups, label, how):
    attrs = DAYS | how | {"calendar": calendar}
    write(x=("time", [*X, 900], {}), time=("time", [*range(190, 195), -9999.0], attrs))
    found = result(f"in.nc --groupby {groups}")
    assert found[groups[5:]].values.tolist() == [label]
    assert_x(found)
    assert_x(result("in.nc --resample time=YS"))
    assert result().x_count == 6


def test_a_default_fill_in_time(result):
    times = np.int32([*range(640_000_000, 640_000_005), -2147483647])
    write(x=("time", [*X, 900], {}), time=("time", times, {"units": "seconds since 2000-01-01"}))
    found = result("in.nc --groupby time.year")
    assert found.year.values.tolist() == [2020]
    assert_x(found)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_an_unwritten_tail_of_dates(result, calendar):
    attrs, days = DAYS | {"calendar": calendar, "bounds": "time_bnds"}, np.arange(5.0)
    for name, first in ("in.nc", 0), ("late.nc", 10):
        write(name, sizes={"time": 7}, x=("time", X, {}), time=("time", days + first, attrs))
    assert_x(result("in.nc --groupby time.month"))
    assert result("in.nc late.nc --groupby time.month").x_count.values.tolist() == [10]
    bounds = ("time nv", np.c_[days, days + 1][:3], {})
    write(sizes={"nv": 2}, x=("time", X, {}), time=("time", days, attrs), time_bnds=bounds)
    assert_x(result())


def test_missing_dates_that_are_kept_stay_missing(run):
    attrs = DAYS | {"calendar": "noleap", "bounds": "b"}
    write(
        sizes={"time": 3, "n": 5, "nv": 2},
        x=("time n", [X, X, X], {}),
        time=("time", [0.5, 1.5], attrs),
        b=("time nv", [[0.0, 1]], {}),
    )
    run("describe in.nc --dim n --output out.nc --save-state state.nc")
    found = xr.load_dataset("out.nc", decode_times=False)
    assert_array_equal(found.time, [0.5, 1.5, np.nan])
    assert_array_equal(found.b, [[0, 1], [np.nan] * 2, [np.nan] * 2])


@pytest.mark.parametrize("options", ["", "--var x"])
def test_variables_that_the_job_does_not_use_never_stop_it(result, options):
    write(
        sizes={"n": 2, "m": 3},
        x=("time", X, {}),
        covariance=("n n", np.eye(2), {}),
        m=("", np.int32(1), {}),
        empty=("m", [1, 2, 3], {"valid_range": [5, 1], "scale_factor": "odd"}),
        launch=("n", [1e300, 0], DAYS),
    )
    assert_x(result(f"in.nc {options}"))


def test_a_long_text_variable(result):
    write(
        sizes={"station": 21, "time": 250_000, "chars": 20},
        x=("station time", np.tile(F4(X), (21, 50_000)), {"coordinates": "stamp"}),
        stamp=("time chars", np.full((250_000, 20), b"a"), {}),
    )
    assert_allclose(result("in.nc --var x").x_mean, [6] * 21)


def test_a_stream_is_refused_at_once(run):
    write(format="NETCDF3_CLASSIC", x=("time", X, {}))
    whole = Path("in.nc").read_bytes()
    Path("in.nc").write_bytes(whole[:4] + b"\xff" * 4 + whole[8:])
    assert "stream" in run("describe in.nc --dim time", status=1).err


def test_dates_on_both_sides_of_1582(run, result):
    attrs = {"units": "days since 1500-01-01", "calendar": "standard"}
    write("a.nc", x=("time", X[:2], {}), time=("time", [10, 11], attrs))
    write("b.nc", x=("time", X[2:], {}), time=("time", [73050, 73051, 73052], attrs))
    for files in "a.nc b.nc", "b.nc a.nc":
        found = result(f"{files} --groupby time.month")
        assert found.month.values.tolist() == [1]
        assert_x(found)
    for name in "ab":
        run(f"describe {name}.nc --dim time --resample time=YS --save-state {name}.zarr")
    run("merge b.zarr a.zarr --output years.nc")
    years = xr.load_dataset("years.nc", decode_times=False)
    assert (years.x_count.values.tolist(), years.time_bnds[0, 0]) == ([2, 3], 0)


def two_files(first, second, name="lat"):
    for path, values, labels in ("a.nc", X[:2], first), ("b.nc", X[2:], second):
        x = xr.DataArray(np.outer(values, np.ones(len(labels))), {"time": values}, ["time", "lat"])
        x.assign_coords({name: ("lat", labels)}).to_dataset(name="x").to_netcdf(path)


LAT = np.array([10.1, 20.1])


@pytest.mark.parametrize("other", [LAT + 1e-14, F4(LAT), F4(LAT).astype(float)])
@pytest.mark.parametrize("name", ["lat", "latitude"])
def test_grids_that_differ_by_rounding_are_one(result, other, name):
    two_files(LAT, other, name)
    for files in "a.nc b.nc", "b.nc a.nc":
        found = result(files)
        assert_allclose(found[name], LAT, rtol=1e-7)
        assert_x(found)


@pytest.mark.parametrize(
    "first, second, name, cause",
    [
        (LAT, LAT + 0.01, "lat", "differ along both"),
        (LAT, LAT + 0.01, "latitude", "coordinate 'latitude'"),
        (["Oslo", "Rome"], ["Rome", "Oslo"], "station", "coordinate 'station'"),
        (np.arange(1, 4) / 7, np.round(np.arange(1, 4) / 7, 5), "lat", "two precisions"),
    ],
)
def test_other_grids_are_refused(run, first, second, name, cause):
    two_files(first, second, name)
    assert re.search(
        f"'a.nc' and 'b.nc'.*{cause}", run("describe a.nc b.nc --dim time", status=1).err
    )


def test_a_step_that_two_files_share_within_rounding_is_refused(run):
    series(X[:2], time=[0.1, 0.3]).to_netcdf("a.nc")
    series(X[2:], time=[0.1 + 0.2, 0.4, 0.5]).to_netcdf("b.nc")
    assert "share the 'time' label 0.3" in run("describe a.nc b.nc --dim time", status=1).err


def test_files_with_and_without_units_are_refused(run):
    series(X[:2], time=[1, 2]).rename("x").to_netcdf("a.nc")
    series(X[2:], time=[3, 4, 5]).rename("x").assign_attrs(units="K").to_netcdf("b.nc")
    assert "units of 'x'" in run("describe a.nc b.nc --dim time", status=1).err


def test_ids_keep_their_digits_beside_a_fill_value(result):
    ids = np.array([2**62 + 1] * 5 + [2**62 + 2, -1])
    write(x=("time", [*X, 1, 900], {}), id=("time", ids, {"_FillValue": -1}))
    found = result("in.nc --groupby id")
    assert found.id.values.tolist() == [2**62 + 1, 2**62 + 2]
    assert found.x_count.values.tolist() == [5, 1]


def test_an_option_given_twice(run, result):
    write(x=("time", X, {}), a=("time", [0, 0, 0, 1, 1], {}), b=("time", [5, 6, 6, 6, 6], {}))
    assert result("in.nc --groupby a --groupby b").x_count.values.tolist() == [[1, 2], [0, 2]]
    for twice in "--errors a --errors b", "--stats mean --stats=var", "--min-count 1 --min-count 2":
        error = run(f"describe in.nc --dim time {twice}", status=1).err
        assert f"{twice.split()[0]} is given twice" in error


def test_the_awi_files_join_and_their_states_merge(run, result, data_folder):
    paths = [data_folder / f"archives/awi_tas_{year}.nc" for year in (1855, 2099)]
    fields = [xr.load_dataset(path).tas for path in paths]
    expected = np.concatenate(fields, dtype=float).var(0, ddof=1)
    assert_allclose(result(" ".join(map(str, paths))).tas_var, expected, rtol=1e-12)
    total = xmoments.merge(field.wmoments.state("time") for field in fields)
    assert_allclose(total.var(), expected, rtol=1e-12)
    for i, path in enumerate(paths):
        run(f"describe --dim time --save-state {i}.nc", path)
    run("merge 0.nc 1.nc --output both.nc")
    both = xr.load_dataset("both.nc")
    assert (both.sizes["lat"], both[both.lat.attrs["bounds"]].shape) == (96, (96, 2))


def test_a_mesh_never_gets_cosine_weights(run, data_folder):
    path = data_folder / "archives/icon_tas.nc"
    assert "areas" in run("describe --dim i --cell-weights latitude", path, status=1).err
    mesh = xr.load_dataset(path)
    for obj in mesh, mesh.tas, mesh.tas.drop_vars("longitude"):
        with pytest.raises(ValueError, match="areas"):
            xmoments.cell_weights(obj, "latitude")
