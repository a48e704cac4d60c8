"""Areas, other files, ensembles, groups, many files, and jobs that run twice."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmoments


def result(run, line, *more):
    run(f"describe {line} --output out.nc --overwrite", *more)
    return xr.load_dataset("out.nc")


@pytest.mark.skipif(not shutil.which("cdo"), reason="CDO isn't installed")
def test_the_global_mean_on_a_mesh_is_that_of_cdo(run, data_folder):
    path = data_folder / "archives/icon_tas.nc"
    subprocess.run(["cdo", "-s", "-b", "F64", "fldmean", path, "cdo.nc"], check=True)
    found = result(run, "--dim i --area-weights --stats mean", path)
    np.testing.assert_allclose(found.tas_mean, xr.load_dataset("cdo.nc").tas.squeeze(), rtol=1e-9)


def test_cells_keep_their_areas_when_their_neighbours_are_cut_away(run, archive):
    archive[["tas"]].to_netcdf("a.nc")
    line = "a.nc --dim lat --dim lon --area-weights --sel lat=60 --sel lat=0 --stats mean"
    areas = xmoments.area_weights(archive)
    expected = archive.tas.isel(lat=[0, 2]).weighted(areas).mean(["lat", "lon"])
    np.testing.assert_allclose(result(run, line).tas_mean, expected)


@pytest.fixture
def lent(archive):
    """A data file, and others with their labels in another order and one more of them."""
    archive.tas.attrs["cell_measures"] = "area: area"
    archive[["tas"]].to_netcdf("a.nc")
    wide = archive.reindex(lon=[270, 45, 180, 90, 0], fill_value=1)
    wide[["area"]].to_netcdf("area.nc")
    xr.Dataset({"land": wide.area > 1, "region": (wide.lon // 180 + 0 * wide.lat)}).to_netcdf(
        "mask.nc"
    )
    archive["index"] = archive.err[:, 0, 0].drop_vars(["lat", "lon"])
    archive[["index"]].to_zarr("index.zarr")
    return archive


def test_areas_masks_labels_and_other_come_from_other_files(run, lent):
    line = "a.nc --with area.nc --with mask.nc --area-weights --where land==true --groupby region"
    found = result(
        run, f"{line} --dim time --with index.zarr --other index --sel time=2001 --sel lat=..30"
    )
    own = lent.isel(time=slice(12, None), lat=[1, 2])
    grouped = own.tas.where(own.area > 1).wmoments.groupby(
        (own.lon // 180 + 0 * own.lat).rename("region")
    )
    expected = grouped.describe(["time", "lat", "lon"], weights=own.area, other=own["index"])
    assert set(found.data_vars) == {f"tas_{name}" for name in expected}
    for name in expected:
        np.testing.assert_allclose(found[f"tas_{name}"], expected[name])


def test_a_stack_of_masks_adds_its_dimension(run, lent):
    (lent.lat > xr.DataArray([10, 40], {"zone": ["wide", "north"]})).to_dataset(name="m").to_netcdf(
        "m.nc"
    )
    found = result(run, "a.nc --with m.nc --weights m --dim lat --dim lon --dim time --stats count")
    expected = {"wide": lent.tas[:, :2].count(), "north": lent.tas[:, 0].count()}
    assert found.tas_count.to_series().to_dict() == expected


@pytest.mark.parametrize(
    "line, cause",
    [
        ("--with area.nc", "uses nothing from --with 'area.nc'"),
        ("--with a.nc --other tas", "both 'a.nc' and 'a.nc' have"),
        ("--with area.nc --with copy.nc --weights area", "'area.nc' and 'copy.nc'"),
        ("--with short.nc --weights area", "lack the data's labels 0"),
        ("--with short.nc --area-weights", "lack the data's labels 0"),
        ("--with area.nc --var area", "no data variable 'area'"),
        ("--with area.nc --weights area --area-weights", "twice"),
        ("--cell-weights lat --area-weights", "twice"),
        ("--with area.nc --weights area --output area.nc --overwrite", "is being read"),
        ("--with t.csv --weights area", "is a table"),
        ("--concat-dim lat", "has a 'lat' already"),
        ("a.nc --concat-dim member", "given twice"),
        ("--group inner", "has no group 'inner'"),
    ],
)
def test_what_does_not_go_together_is_refused(run, lent, line, cause):
    shutil.copy("area.nc", "copy.nc")
    lent[["area"]].isel(lon=[1, 2, 3]).to_netcdf("short.nc")
    Path("t.csv").write_text("area\n1\n")
    assert cause in run(f"describe a.nc --dim lon {line}", status=1).err


@pytest.mark.parametrize("option", ["--area-weights", "--with a.nc", "--concat-dim m", "--group g"])
def test_options_for_arrays_are_refused_on_tables(run, lent, option):
    Path("t.csv").write_text("x\n1\n")
    assert option.split()[0] in run(f"describe t.csv --dim row {option}", status=1).err


def test_two_members_give_the_spread_of_an_ensemble(run, real, data_folder):
    paths = [data_folder / f"archives/dcpp_tasmax_r{i}.nc" for i in (1, 2)]
    a, b = (real(f"archives/dcpp_tasmax_r{i}").tasmax.astype(float) for i in (1, 2))
    assert "--concat-dim" in run("describe --dim time", *paths, status=1).err
    found = result(run, "--concat-dim member --dim member --stats std", *paths)
    np.testing.assert_allclose(found.tasmax_std, abs(a - b) / 2**0.5)
    assert found.time_bnds.dims == ("time", "bnds")
    found = result(run, "--concat-dim member --dim time --area-weights --dim lon", *paths)
    assert list(found.member) == [path.name for path in paths]
    found = result(run, "--concat-dim run --dim run --dim time --blocks run --stats mean", *paths)
    np.testing.assert_allclose(found.tasmax_mean_stderr, abs((a - b).mean("time")) / 2)


def test_members_may_lie_in_folders_and_be_cut_into_periods(run, archive):
    paths = []
    for member in 1, 2, 3:
        Path(f"r{member}").mkdir()
        for year in "2000", "2001":
            paths.append(f"r{member}/tas_{year}01-{year}12.nc")
            (archive.sel(time=year) * member).to_netcdf(paths[-1])
    line = "--concat-dim member --dim time --var tas --errors err --stats mean"
    found = result(run, line, *paths[::-1]).tas_mean
    assert list(found.member) == paths[::2]
    expected = archive.tas.weighted(archive.err**-2).mean("time")
    np.testing.assert_allclose(found, [expected * member for member in (1, 2, 3)])
    assert "differ along" in run(f"describe {line}", *paths[1:], status=1).err
    assert result(run, f"{line} --sel time=2001", *paths[1:]).sizes["member"] == 3


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_group_is_read_with_the_coordinates_above_it(run, archive, name):
    def write(data, **options):
        (data.to_netcdf if name == "a.nc" else data.to_zarr)(name, **options)

    write(xr.Dataset())
    write(xr.Dataset(coords=archive.coords), group="model", mode="a")
    write(archive[["tas"]].drop_vars(["time", "lat", "lon"]), group="model/air", mode="a")
    assert "'/model', '/model/air'" in run(f"describe {name} --dim time", status=1).err
    found = result(run, f"{name} --group model/air --groupby time.year --sel lat=0")
    xr.testing.assert_allclose(found.tas_mean, archive.tas.sel(lat=[0]).groupby("time.year").mean())


def monthly_files(count):
    values = np.random.default_rng(0).normal(280, 5, (count, 3)).round(1)
    for i, row in enumerate(values):
        with netCDF4.Dataset(f"{i:03}.nc", "w") as file:
            file.createDimension("time", 1)
            file.createDimension("cell", 3)
            time = file.createVariable("time", "f8", ["time"])
            time.units, time[:] = f"days since {1900 + i // 12}-{i % 12 + 1:02}-01", 14.5
            tas = file.createVariable("tas", "i2", ["time", "cell"])
            tas.setncatts({"scale_factor": 0.1, "add_offset": 200.0 + i, "units": "K"})
            tas[:] = row
    return [f"{i:03}.nc" for i in range(count)], values


def test_many_files_each_packed_in_its_own_way_give_one_result(run):
    paths, values = monthly_files(30)
    np.testing.assert_allclose(
        result(run, "--dim time", *paths[::-1]).tas_std, values.std(0, ddof=1)
    )


def test_the_odd_one_among_many_files_is_named(run):
    paths, _ = monthly_files(120)
    shutil.copy(paths[77], "again.nc")
    job = "describe --dim time again.nc"
    assert "'again.nc' and '077.nc' share all" in run(job, *paths, status=1).err
    os.truncate("again.nc", 500)
    assert "'again.nc' is cut off" in run(job, *paths, status=1).err


def test_opening_shows_its_progress_on_a_terminal(run, monkeypatch, capsys):
    paths, _ = monthly_files(3)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(sys, "argv", ["xmoments", "describe", "--dim", "time", *paths])
    xmoments._command.main.main()
    shown = capsys.readouterr().err
    assert shown.index("Opening files") < shown.index("0/3") < shown.index("3/3")


def write_night(archive, name, night):
    own = archive[["tas", "area"]].isel(time=[night]).fillna(0)
    if name.endswith(".parquet"):
        own.to_dataframe().reset_index().drop(columns="time").to_parquet(name)
    else:
        own.to_zarr(name, mode="w") if name.endswith(".zarr") else own.to_netcdf(name)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".parquet"])
def test_a_night_that_is_run_again_is_refused(run, archive, suffix):
    name, job = f"night{suffix}", "--var tas --groupby lat --overwrite --save-state"
    job = job if suffix == ".parquet" else f"--dim time --dim lon --dim lat {job}"
    merge = "merge total.nc new.nc --save-state total.nc --overwrite"
    write_night(archive, name, 0)
    run(f"describe {name} {job} total.nc")
    archive.tas[0, 1, 2] = -1  # other data of the same name, size and labels
    write_night(archive, name, 0)
    run(f"describe {name} {job} new.nc")
    run(merge)
    before = Path("total.nc").read_bytes()

    Path(name).rename(f"renamed{suffix}")
    run(f"describe renamed{suffix} {job} new.nc")
    assert "rows with the same values" in run(merge, status=1).err
    assert Path("total.nc").read_bytes() == before
    run(f"{merge} --allow-repeats")
    assert (xmoments.open_state("total.nc").count().tas == 12).all()


def test_equal_files_in_other_partitions_are_other_data(run):
    for band in "gr":
        pd.DataFrame({"band": [band], "x": [1.0]}).to_parquet(
            band, partition_cols=["band"], index=False
        )
        run(f"describe {band} --groupby band --save-state {band}.nc")
    assert run("merge g.nc r.nc --stats count").out.split()[-4:] == ["g", "1", "r", "1"]


@pytest.mark.parametrize("command", ["describe", "merge"])
def test_help_has_every_option_under_a_topic_and_ends_with_examples(run, command):
    text = run(f"{command} --help").out
    assert (
        text.index("\nResults:\n") < text.index("--save-state FILE") < text.index("\nExamples:\n")
    )
    assert text.splitlines()[-1].startswith(f"  xmoments {command} ")


PICKS = "--sel time=2000-03.. --sel lon=-90..90 --with mask.nc --where land==true"
WEIGHTS = {"": None, "--with area.nc --area-weights": "area", "--errors err": "err"}
GROUPS = {
    "--dim time --dim lon": lambda x: x.wmoments,
    "--groupby time.year --dim lon": lambda x: x.wmoments.groupby("time.year"),
    "--groupby time.month --climatology --dim lon": lambda x: x.wmoments.groupby("time.month"),
    "--resample time=YS --dim lon": lambda x: x.wmoments.resample(time="YS"),
}


@pytest.mark.parametrize("groups", GROUPS)
@pytest.mark.parametrize(
    "weights, more",
    [
        *zip(WEIGHTS, ["--jackknife", "--save-state s.nc", "--blocks member"], strict=True),
        ("", "--scheduler"),
    ],
)
def test_the_options_work_together(run, lent, client, groups, weights, more):
    more = f"{more} {client.scheduler.address}" if more == "--scheduler" else more
    members = [lent[["tas", "err"]] * 1, lent[["tas", "err"]] ** 2]
    for i, member in enumerate(members):
        member.tas.attrs, member.err.attrs = lent.tas.attrs, {}
        xr.Dataset().to_netcdf(f"r{i}.nc")
        member.to_netcdf(f"r{i}.nc", group="run", mode="a")
    line = f"r0.nc r1.nc --group run --concat-dim member --dim member --var tas {PICKS}"
    found = result(run, f"{line} {groups} {weights} {more} --stats var")
    own = (
        xr.concat(members, "member").assign(area=lent.area).isel(time=slice(2, None), lon=[0, 1, 3])
    )
    w = {None: None, "area": own.area, "err": own.err**-2}[WEIGHTS[weights]]
    expected = GROUPS[groups](own.tas.where(own.area > 1)).var(["member", "time", "lon"], weights=w)
    np.testing.assert_allclose(found.tas_var, expected)
