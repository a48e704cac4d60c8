from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import X, series

import xmoments


def assert_output(expected, path="out.nc"):
    found = xr.load_dataset(path)
    names = [name for name in expected.data_vars if name.endswith(("_count", "_mean", "_kurtosis"))]
    assert names
    for name in names:
        assert_allclose(found[name].transpose(*expected[name].dims), expected[name], rtol=1e-9)
    assert "xmoments" in found.attrs["history"].splitlines()[-1]
    return found


REAL = {
    "ahccd_stations": (
        "--dim time --groupby time.month",
        lambda ds: ds.wmoments.groupby("time.month").describe(),
    ),
    "canesm5_sea_ice": (
        "--dim j --dim i --weights areacello",
        lambda ds: ds.wmoments.describe(["j", "i"], weights="areacello"),
    ),
    "glider_scripps": (
        "--dim obs --var temperature --var salinity --biased",
        lambda ds: ds[["temperature", "salinity"]].wmoments.describe(unbiased=False),
    ),
    "hadgem2_tas": (
        "--dim lat --cell-weights lat --cell-weights time --resample time=YS --min-count 5",
        lambda ds: ds.wmoments.resample(time="YS").describe(
            ["time", "lat"],
            weights=xmoments.cell_weights(ds, "lat") * xmoments.cell_weights(ds, "time"),
            min_count=5,
        ),
    ),
    "imos_mooring": (
        "--dim OBSERVATION --var TEMP --weights TEMP_count --weight-kind frequency "
        "--groupby instrument_index",
        lambda ds: (
            ds[["TEMP"]]
            .wmoments.groupby(ds.instrument_index)
            .describe(weights=ds.TEMP_count, weight_kind="frequency")
        ),
    ),
    "oisst_reduced": (
        "--dim lon --errors err --floor 0.1",
        lambda ds: ds.drop_vars("err").wmoments.describe(
            "lon", weights=xmoments.error_weights(ds.err, floor=0.1)
        ),
    ),
    "sdss_rrlyrae": (
        "--dim epoch --var mag --errors mag_err --missing -99.99 --missing 99.999",
        lambda ds: (
            ds[["mag"]]
            .where((ds.mag > 0) & (ds.mag_err < 99))
            .wmoments.describe("epoch", weights=xmoments.error_weights(ds.mag_err))
        ),
    ),
}


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize("output", ["out.nc", "out.zarr"])
def test_real_files_give_the_numbers_of_the_library(run, data_folder, name, output):
    assert set(REAL) == {path.stem for path in data_folder.glob("*.nc")}
    options, call = REAL[name]
    assert run(f"describe {options} --output {output}", data_folder / f"{name}.nc").out == ""
    stored = xr.load_dataset(data_folder / f"{name}.nc", decode_cf=False)
    for attrs in (variable.attrs for variable in stored.variables.values()):
        # xarray unpacks in the precision of these two.
        packing = attrs.keys() & {"scale_factor", "add_offset"}
        attrs |= {key: float(str(attrs[key])) for key in packing}
    found = assert_output(call(xr.decode_cf(stored)), output)
    if name == "sdss_rrlyrae":
        assert found.mag_count.sum() == 136_137
    assert "kurtosis" in run(f"describe {options}", data_folder / f"{name}.nc").out


ALL_REAL = {name: options for name, (options, _) in REAL.items()} | {
    f"archives/{name}": "--dim time"
    for name in [
        "awi_tas_1855",
        "awi_tas_2099",
        "cordex_tas",
        "dcpp_tasmax_r1",
        "dcpp_tasmax_r2",
        "icon_tas",
    ]
}


@pytest.mark.parametrize("name", ALL_REAL)
def test_the_library_gives_the_commands_numbers_on_threads_and_workers(
    run, client, data_folder, name
):
    path, missing = data_folder / f"{name}.nc", [-99.99, 99.999] if "sdss" in name else []
    run(f"describe {ALL_REAL[name]} --output out.nc", path)
    ds = xmoments.open_archive(path, missing=missing)
    result = REAL[name][1](ds) if name in REAL else ds.wmoments.describe("time")
    for scheduler in "threads", client:
        assert_output(result.compute(scheduler=scheduler))
    xmoments.save(result, "saved.nc", like=ds)
    assert_output(result.compute(), "saved.nc")


WRITERS = {
    "3.nc": lambda ds, path, **k: ds.to_netcdf(path, format="NETCDF3_CLASSIC", **k),
    "4.nc": lambda ds, path, **k: ds.to_netcdf(path, **k),
    "2.zarr": lambda ds, path, **k: ds.to_zarr(path, zarr_format=2, **k),
    "3.zarr": lambda ds, path, **k: ds.to_zarr(path, zarr_format=3, **k),
}
CUTS = {
    "whole": [{}],
    "in time": [{"time": slice(16, None)}, {"time": slice(5)}, {"time": slice(5, 16)}],
    "interleaved": [{"time": slice(1, None, 2)}, {"time": slice(0, None, 2)}],
    "tiles": [{"time": t, "lat": y} for y in ([2], [0, 1]) for t in (slice(9, None), slice(9))],
}


@pytest.mark.parametrize("cuts", CUTS.values(), ids=CUTS)
@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", WRITERS)
def test_format_packing_and_cuts_make_no_difference(run, archive, kind, packed, cuts):
    packing = {"tas": {"dtype": "i2", "scale_factor": 1 / 64, "_FillValue": -1}} if packed else {}
    paths = [Path(f"été [{i}] * {kind}") for i in range(len(cuts))]
    for path, cut in zip(paths, cuts, strict=True):
        WRITERS[kind](archive.isel(cut), path, encoding=packing)
    run("describe --dim time --errors err --weights area --output out.nc", *paths)
    expected = archive[["tas"]].wmoments.describe("time", weights=archive.area / archive.err**2)
    assert_array_equal(assert_output(expected).lat, archive.lat)


def test_a_scalar_coordinate_is_one_step(run, archive):
    for step in range(6):
        archive[["tas", "area"]].isel(time=step).assign_coords(run=step).to_netcdf(f"{step}.nc")
    run("describe 3.nc 0.nc 5.nc 1.nc 2.nc 4.nc --dim time --weights area --output out.nc")
    assert_output(archive[["tas"]].isel(time=slice(6)).wmoments.describe("time"))
    run("describe 3.nc --dim time --var tas --output one.nc")
    assert_array_equal(xr.load_dataset("one.nc").tas_mean, archive.tas[3])


def test_a_stack_of_masks_adds_a_dimension(run, archive):
    masks = xr.concat([archive.area > 1, archive.area <= 1], "region").assign_coords(
        region=["a", "b"]
    )
    archive[["tas"]].assign(masks=masks).to_netcdf("in.nc")
    run("describe in.nc --dim lat --dim lon --weights masks --output out.nc")
    assert_output(archive[["tas"]].wmoments.describe(["lat", "lon"], weights=masks))


def test_states_are_saved_merged_and_replaced(run, archive):
    archive.isel(time=slice(9)).to_netcdf("a.nc")
    archive.isel(time=slice(9, None)).to_netcdf("b.nc")
    run("describe a.nc --dim time --errors err --save-state total.zarr")
    run("describe b.nc --dim time --errors err --save-state new.nc --output b.zarr")
    run("merge total.zarr new.nc --save-state total.zarr --output out.nc --overwrite")
    expected = archive[["tas"]].wmoments.describe("time", weights=archive.err**-2)
    assert_output(expected)
    xr.testing.assert_allclose(xmoments.open_state("total.zarr").describe(), expected)
    assert not list(Path().glob(".*"))


def test_states_of_the_library_can_be_merged_whatever_their_labels(run):
    data = series(X).assign_attrs(checked=True)
    data.wmoments.groupby_bins(data.rename("x"), [0, 5, 20]).state().save("bins.nc")
    run("merge bins.nc --stats mean,count --output out.nc")
    assert_allclose(xr.load_dataset("out.nc").data_mean, [7 / 3, 11.5])
    assert "(5, 20]      11.5" in run("merge bins.nc --stats mean").out


def stored(dtype, values, **attrs):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("time", len(values) + 1)
        variable = file.createVariable("v", dtype, ["time"], fill_value=attrs.pop("fill", None))
        variable.set_auto_maskandscale(False)
        variable[:-1] = np.array(values, dtype)  # the last one stays unwritten
        variable.setncatts(attrs)


@pytest.mark.parametrize(
    "dtype, values, attrs, options, used",
    [
        ("f4", [1, 2], {}, "", [1, 2]),
        ("f8", [1, 9.969209968386869e36], {"missing_value": -1.0}, "", [1]),
        ("i2", [1, -32767], {"fill": 9}, "", [1, -32767]),
        ("i1", [1], {}, "", [1, -127]),
        ("f4", [-1, 0, 5, 6], {"valid_range": [0, 5]}, "", [0, 5]),
        ("i2", [1, 30, 31], {"valid_max": np.int16(30), "scale_factor": 0.5}, "", [0.5, 15]),
        ("i2", [1, 30_000], {"valid_max": 70_000, "valid_min": 1.5}, "", [30_000]),
        ("f4", [0.1, 0.05], {"valid_max": 0.1}, "", [0.05]),
        ("f4", [1, 7], {"valid_max": "5"}, "", [1]),
        (
            "i1",
            [1, -56, -2],
            {"_Unsigned": "true", "valid_max": np.int8(-6), "fill": -1},
            "",
            [1, 200],
        ),
        ("f4", [1, -99.99], {}, "--missing -99.99 --missing 1e300", [1]),
        (
            "i2",
            [2, 4, 6],
            {"scale_factor": 0.5},
            "--missing 2 --missing 4.5 --missing 65542",
            [2, 3],
        ),
    ],
)
def test_what_cf_calls_missing_is_left_out(run, dtype, values, attrs, options, used):
    stored(dtype, values, **attrs)
    run(f"describe in.nc --dim time --output out.nc {options}")
    found = xr.load_dataset("out.nc")
    assert_allclose([found.v_count, found.v_mean], [len(used), np.mean(used)], rtol=1e-7)


def test_catalogue_ids_keep_all_their_digits(run):
    ids = np.array([1, 1, 2, 2, 2]) + 2**62
    xr.Dataset({"v": series(X), "id": series(ids)}).to_netcdf("in.nc")
    run("describe in.nc --dim time --groupby id --output out.nc")
    assert_array_equal(xr.load_dataset("out.nc").id, np.unique(ids))


def test_times_that_cannot_be_decoded_stop_only_a_job_that_needs_them(run, archive):
    odd = archive.assign_coords(time=("time", range(24), {"units": "months since the flood"}))
    odd.isel(time=slice(9)).to_netcdf("a.nc")
    odd.isel(time=slice(9, None)).to_netcdf("b.nc")
    run("describe b.nc a.nc --dim time --output out.nc")
    assert_output(archive[["tas"]].wmoments.describe("time"))
    for needs in "--groupby time.month", "--resample time=YS", "--cell-weights time":
        assert "the flood" in run(f"describe a.nc --dim time {needs}", status=1).err


def test_the_table_is_short_and_shows_text_literally(run):
    data = xr.DataArray(np.outer(np.ones(100), X), dims=["star", "time"], name="v")
    data.assign_coords(star=[f"\x1b[31m{i}\n" for i in range(100)]).to_netcdf("in.nc")
    lines = run("describe in.nc --dim time --stats count,var").out.splitlines()
    assert [line.split() for line in lines[:3]] == [
        ["v"],
        ["star", "count", "var"],
        [r"\x1b[31m0\n", "5", "36.5"],
    ]
    assert len(lines) == 27
    assert "76 more rows" in lines[-1]


@pytest.mark.parametrize("command", ["", "describe", "merge"])
def test_help_has_examples(run, command):
    assert "Examples:" in run(f"{command} --help").out


def test_a_whole_file_hands_on_coordinates_that_no_result_lies_along(run):
    coords = {"lat": ("cast", [10.0, 20]), "odd": ("cast", [1, 2], {"scale_factor": "no number"})}
    xr.Dataset({"x": ("obs", [1.0, 3])}, coords).to_netcdf("a.nc")
    run("describe a.nc --dim obs --stats mean --output out.nc")
    with xr.open_dataset("out.nc") as found:
        assert (found.x_mean, found.lat.values.tolist()) == (2, [10, 20])
