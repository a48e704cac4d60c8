"""`--sel` and `--where`."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr


def result(run, line, *more):
    run(f"describe {line} --stats count,mean --output out.nc --overwrite", *more)
    return xr.load_dataset("out.nc")


@pytest.mark.parametrize(
    "sel, picks",
    [
        ("time=2001", {"time": slice(12, 24)}),
        ("time=2000-03..2001-02", {"time": slice(2, 14)}),
        ("time=2000-06..2000", {"time": slice(5, 12)}),
        ("time=..2000-02-01", {"time": slice(2)}),
        ("time=2001-11-01T00:00:01..", {"time": [23]}),
        ("time.month=12..1", {"time": [0, 11, 12, 23]}),
        ("time.season=JJA --sel time=2000", {"time": [5, 6, 7]}),
        ("lat=0..30", {"lat": [1, 2]}),
        ("lat=60..30", {"lat": [0, 1]}),
        ("lat=60 --sel lat=0", {"lat": [0, 2]}),
        ("lon=-90..90", {"lon": [0, 1, 3]}),
        ("lon=260..10", {"lon": [0, 3]}),
        ("lon=-180", {"lon": [2]}),
        ("lon=-180..180", {}),
        ("lon=100.. --sel lat=..0", {"lon": [2, 3], "lat": [2]}),
    ],
)
@pytest.mark.parametrize("calendar", ["360_day", "standard"])
def test_axes_are_cut_in_any_calendar_and_across_files(run, archive, sel, picks, calendar):
    archive["time"] = xr.date_range("2000", periods=24, freq="MS", calendar=calendar)
    archive.isel(time=slice(10)).to_netcdf("a.nc")
    archive.isel(time=slice(10, None)).to_netcdf("b.nc")
    found = result(run, f"b.nc a.nc --dim time --var tas --weights area --sel {sel}")
    expected = archive.tas.isel(picks)
    xr.testing.assert_allclose(found.tas_mean, expected.mean("time"))
    np.testing.assert_array_equal(found.tas_count, expected.count("time"))


@pytest.mark.parametrize(
    "labels",
    [
        np.float32([0.1, 0.2, 0.3, 0.4]),
        np.float32([0.1, 0.2, 0.3, 0.4]).astype(float),
        np.arange(1, 5) * 0.1,
    ],
)
def test_ends_are_included_whatever_their_rounding(run, labels):
    xr.Dataset({"x": ("z", [1.0, 2, 4, 8])}, {"z": labels}).to_netcdf("a.nc")
    for sel, mean in {"0.3": 4, "0.2..0.3": 3, "..0.1": 1, "0.1001..0.2999": 2}.items():
        assert result(run, f"a.nc --dim z --sel z={sel}").x_mean == mean


def test_ids_and_names_are_selected_exactly(run):
    ids = 2**62 + np.arange(3)
    data = {"x": ("id", [1.0, 2, 4]), "parent": ("id", ids)}
    xr.Dataset(data, {"id": ids, "name": ("id", ["007", "b", "é"])}).to_netcdf("a.nc")
    for option in (
        f"--sel id={ids[1]}",
        "--sel name=b",
        f"--where parent=={ids[1]}",
        "--where name=='b'",
    ):
        assert result(run, f"a.nc --dim id --var x {option}").x_mean == 2


def test_a_box_across_the_meridian_masks_a_curvilinear_grid(run, real, data_folder):
    ice = real("canesm5_sea_ice")
    line = "--dim j --dim i --area-weights --sel longitude=-30..30 --sel latitude=60.."
    found = result(run, line, data_folder / "canesm5_sea_ice.nc")
    west, east = ice.longitude >= 330, ice.longitude <= 30
    box = ice.siconc.astype(float).where((west | east) & (ice.latitude >= 60))
    assert box.where(west).count() > 0 < box.where(east).count()
    np.testing.assert_array_equal(found.siconc_count, box.count(["j", "i"]))
    areas = ice.areacello.fillna(0).astype(float)
    np.testing.assert_allclose(found.siconc_mean, box.weighted(areas).mean(["j", "i"]))


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_only_the_chunks_that_are_selected_are_read(run, archive, zarr_format):
    archive[["tas"]].chunk(time=3, lon=1).to_zarr("a.zarr", zarr_format=zarr_format)
    spoilt = 0
    for path in Path("a.zarr/tas").rglob("[0-9]*"):
        place = str(path.relative_to("a.zarr/tas")).removeprefix("c/").replace("/", ".").split(".")
        if path.is_file() and (place[0] not in "04" or place[2] not in "03"):
            spoilt += path.write_bytes(b"?")
    assert spoilt == 28
    line = "a.zarr --dim time --sel time.month=2 --sel lon=-90..0 --save-state s.nc"
    expected = archive.tas.isel(time=[1, 13], lon=[0, 3]).mean("time")
    xr.testing.assert_allclose(result(run, line).tas_mean, expected)
    assert "'a.zarr' is cut off or damaged" in run("describe a.zarr --dim time", status=1).err


@pytest.mark.parametrize("sign", ["==", "!=", "<", "<=", ">", ">="])
def test_where_keeps_the_points_for_which_it_holds(run, archive, sign):
    flag = xr.DataArray(np.arange(72).reshape(24, 3) % 4, dims=["time", "lat"]).where(
        lambda f: f < 3
    )
    archive.assign(flag=flag).to_netcdf(
        "a.nc", encoding={"flag": {"dtype": "i1", "_FillValue": -1}}
    )
    found = result(run, "a.nc --dim time --var tas --where lat<60", "--where", f"flag {sign} 1")
    holds = flag.notnull() & eval(f"flag {sign} 1") & (archive.lat < 60)
    xr.testing.assert_allclose(found.tas_mean, archive.tas.where(holds).mean("time"))


def test_a_mask_is_no_weight_and_may_test_the_values(run, archive):
    archive[["tas", "err"]].to_netcdf("a.nc")
    limit = float(archive.tas.median())
    where = f"--where tas>{limit} --where time>=2001"
    run(f"describe a.nc --dim time --errors err {where} --stats chi2 --output o.nc")
    kept = archive.tas.where((archive.tas > limit) & (archive.time.dt.year > 2000))
    expected = kept.wmoments.describe("time", errors=archive.err, stats=["chi2"]).chi2
    xr.testing.assert_allclose(xr.load_dataset("o.nc").tas_chi2, expected)


@pytest.mark.parametrize(
    "option, text, cause",
    [
        ("--where", "__import__('pathlib').Path('ran').touch()==0", "no variable"),
        ("--where", "tas>__import__('pathlib').Path('ran').touch()", "needs a number"),
        ("--where", "tas>1 or tas<0", "one comparison"),
        ("--where", "tas>1+1", "needs a number"),
        ("--where", "tas>warm", "needs a number"),
        ("--where", "tas=1", "one comparison"),
        ("--where", "tas!=nan", "needs a number"),
        ("--where", "tass>1", "did you mean 'tas'"),
        ("--sel", "time=1991..1995", "time runs from 2000-01-01 00:00:00 to 2001-12-01"),
        ("--sel", "lat=45", "lat runs from 0.0 to 60.0"),
        ("--sel", "area=-5..-1", "area runs from"),
        ("--sel", "time=2000-13", "needs a date"),
        ("--sel", "lat=north", "needs a number"),
        ("--sel", "lat", "COORD=FROM..TO"),
        ("--sel", "lat=1...5", "COORD=FROM..TO"),
        ("--sel lat=..30 --sel", "lat=30..", "overlap"),
        ("--var area --where", "tas>0", "lacks 'time'"),
    ],
)
def test_mistakes_are_named_and_nothing_is_run(run, archive, option, text, cause):
    archive.to_netcdf("a.nc")
    assert cause in run(f"describe a.nc --dim lon {option}", text, status=1).err
    assert not Path("ran").exists()


def test_a_ragged_array_loses_rows_and_masks_samples(run):
    data = {"x": ("obs", [1.0, 2, 4, 7, 16]), "n": ("id", [2, 1, 2], {"sample_dimension": "obs"})}
    xr.Dataset(data, {"id": [10, 20, 30]}).to_netcdf("a.nc")
    found = result(run, "a.nc --ragged n --where id!=20 --sel id=10..30 --where x<10")
    assert found.x_mean.to_series().to_dict() == {10: 1.5, 30: 7}


@pytest.fixture
def detections():
    rng = np.random.default_rng(0)
    columns = {"id": rng.integers(0, 5, 200), "band": rng.choice(["g", "r"], 200)}
    return pd.DataFrame(columns | {"night": np.arange(200) // 20, "mag": rng.normal(size=200)})


@pytest.mark.parametrize("more", ["", "--jackknife", "--blocks night"])
def test_groups_of_a_table_are_those_of_the_rows_that_are_left(run, detections, more):
    detections.to_parquet("a.parquet", row_group_size=30)
    line = "--var mag --groupby id --groupby band --where band==g --sel night=2..5 --where mag<1"
    run(f"describe a.parquet {line} --stats mean --output o.csv {more}")
    kept = detections.query("band == 'g' and 2 <= night <= 5 and mag < 1")
    expected = kept.groupby(["id", "band"]).mag.mean()
    np.testing.assert_allclose(pd.read_csv("o.csv").mag_mean, expected)
    assert result(run, "a.parquet --dim row --var mag --where band==g").mag_count == sum(
        detections.band == "g"
    )


def test_files_of_a_table_that_are_not_selected_are_not_read(run, detections):
    detections.to_parquet("parts", partition_cols=["band"])
    (path,) = Path("parts/band=r").iterdir()
    content = path.read_bytes()
    footer = int.from_bytes(content[-8:-4], "little") + 8
    path.write_bytes(content[:4] + bytes(len(content) - footer - 4) + content[-footer:])
    found = result(run, "parts --dim row --var mag --sel band=g")
    np.testing.assert_allclose(found.mag_mean, detections.mag[detections.band == "g"].mean())
    assert "damaged" in run("describe parts --dim row --var mag", status=1).err
    shutil.rmtree(path.parent)
    assert (
        "night runs from 0 to 9" in run("describe parts --groupby id --sel night=50", status=1).err
    )
    assert "mag" in run("describe parts --groupby id --var mag --where night>50").out


def test_a_table_of_lists_is_picked_by_row_and_by_entry(run):
    pd.DataFrame({"id": [7, 8, 9], "mag": [[1.0, 2], [4.0], [7.0, 16]]}).to_parquet("a.parquet")
    found = result(run, "a.parquet --ragged row_size --index id --sel id=8..9 --where mag<10")
    assert found.mag_mean.to_series().to_dict() == {8: 4, 9: 7}


@pytest.mark.parametrize("dtype", [int, float])
def test_a_sentinel_meets_no_condition(run, dtype):
    pd.DataFrame({"x": [1.0, 2, 4], "flag": np.array([0, -9, 0], dtype)}).to_parquet("a.parquet")
    assert result(run, "a.parquet --dim row --var x --missing -9 --where flag<1").x_mean == 2.5
