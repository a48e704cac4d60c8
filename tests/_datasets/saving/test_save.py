"""`save` from the library."""

from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xmoments


@pytest.fixture
def ds(archive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    archive = archive[["tas"]].assign(
        lat_bnds=(["lat", "nv"], [[75.0, 45], [45, 15], [15, -15]]),
        crs=((), 0, {"grid_mapping_name": "latitude_longitude"}),
    )
    archive.lat.attrs["bounds"], archive.tas.attrs["grid_mapping"] = "lat_bnds", "crs"
    archive.to_netcdf("in.nc")
    return xmoments.open_archive("in.nc")


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
@pytest.mark.parametrize("whole", [False, True])
def test_a_result_gets_the_grid_and_its_periods(ds, name, whole):
    result = (ds if whole else ds.tas).wmoments.resample(time="YS").var().isel(lat=[1, 2])
    xmoments.save(result, name, like=ds)
    found = xr.load_dataset(name)
    assert_allclose(found.tas, ds.tas.resample(time="YS").var(ddof=1)[:, 1:])
    assert_array_equal(found[found.lat.bounds], [[45, 15], [15, -15]])
    assert_array_equal(found[found.time.bounds].dt.year, [[2000, 2001], [2001, 2002]])
    assert found[found.tas.grid_mapping].grid_mapping_name == "latitude_longitude"
    assert found.history.endswith("xmoments.save")


def test_coarser_cells_do_not_get_the_bounds_of_finer_ones(ds):
    xmoments.save(ds.tas.wmoments.coarsen(time=3, lat=3).mean(), "out.nc", like=ds)
    assert "bounds" not in xr.load_dataset("out.nc").lat.attrs


@pytest.mark.parametrize("name, read", [("a.csv", pd.read_csv), ("a.parquet", pd.read_parquet)])
def test_a_table_has_a_row_for_each_cell_and_no_grid(ds, name, read):
    xmoments.save(ds.wmoments.describe(["time", "lon"], stats=["mean"]), name, like=ds)
    assert list(read(name)) == ["lat", "tas_mean"]
    assert_allclose(read(name).tas_mean, ds.tas.mean(["time", "lon"]))


def test_nothing_is_replaced_unasked_or_half_written(ds):
    result = ds.tas.wmoments.mean("time")
    Path("out.nc").write_text("mine")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        xmoments.save(result, "out.nc")
    with pytest.raises(ValueError, match="negative"):
        xmoments.save(ds.tas.wmoments.mean(weights=-ds.tas), "out.nc", overwrite=True)
    with pytest.raises(ValueError, match="being read"):
        xmoments.save(result, "in.nc", like=ds, overwrite=True)
    with pytest.raises(ValueError, match="climatology needs groups"):
        xmoments.save(result, "new.nc", like=ds, climatology=True)
    with pytest.raises(ValueError, match="like="):
        xmoments.save(ds.wmoments.groupby("time.month").mean(), "new.nc", climatology=True)
    assert Path("out.nc").read_text() == "mine"
    assert sorted(path.name for path in Path().iterdir()) == ["in.nc", "out.nc"]


@pytest.mark.parametrize("calendar, start", [("noleap", "2003"), ("standard", "2001")])
def test_cdo_subtracts_a_climatology_of_days(cdo, run, calendar, start):
    time = xr.date_range(start, periods=3 * 365, calendar=calendar)
    values = np.random.default_rng(0).normal(size=(len(time), 1, 1))
    coords = {"time": time, "lat": ("lat", [0.0], {"units": "degrees_north"}), "lon": [0.0]}
    data = xr.Dataset({"x": (list(coords), values)}, coords)
    data.to_netcdf("in.nc")
    ds = xmoments.open_archive("in.nc")
    xmoments.save(ds.x.wmoments.groupby("time.dayofyear").mean(), "a.nc", like=ds, climatology=True)
    run("describe in.nc --groupby time.dayofyear --climatology --save-state s.nc")
    run("merge s.nc --stats mean --output b.nc")
    days = data.x.groupby("time.dayofyear")
    for name in "a.nc", "b.nc":
        cdo(f"ydaysub in.nc {name} out.nc")
        assert_allclose(xr.load_dataset("out.nc").x, days - days.mean(), atol=1e-12)


def test_a_leap_day_has_its_place_among_the_days(tmp_path):
    x = xr.DataArray(np.ones(1461), {"time": xr.date_range("2003", periods=1461)}, name="x")
    result = x.wmoments.groupby("time.dayofyear").count()
    xmoments.save(result, tmp_path / "a.nc", like=x, climatology=True)
    found = xr.load_dataset(tmp_path / "a.nc")
    assert_array_equal(found.time.dt.dayofyear, range(1, 367))
    assert found[found.time.climatology][0].dt.strftime("%F").values.tolist() == [
        "2003-01-01",
        "2006-01-02",
    ]


def test_workers_that_write_elsewhere_are_an_error_and_no_store_of_fill_values(tmp_path):
    result = xr.Dataset({"v": ("x", [1.0, 2.0])}).chunk(1)
    elsewhere = dask.config.set(scheduler=lambda graph, keys, **_: [None] * len(keys))
    with elsewhere, pytest.raises(ValueError, match="workers wrote can't be seen"):
        xmoments.save(result, tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())
