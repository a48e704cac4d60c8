import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from oracle import STATS, assert_cell, assert_reduced

import xmoments


def assert_saves(result, folder):
    # Older xarray can deadlock where it reads and writes NetCDF files at once.
    result.compute().to_netcdf(folder / "result.nc")
    result.to_zarr(folder / "result.zarr")
    xr.testing.assert_equal(xr.load_dataset(folder / "result.nc"), result)
    xr.testing.assert_equal(xr.open_zarr(folder / "result.zarr"), result)


def survey(real, **chunks):
    ds = real("sdss_rrlyrae", **chunks)
    return ds.mag.where((ds.mag > 0) & (ds.mag_err < 99)), xmoments.error_weights(ds.mag_err)


def long_table(*arrays):
    """Return the present points of padded arrays, shuffled."""
    table = xr.Dataset(dict(zip("xw", arrays, strict=True))).to_dataframe().dropna().reset_index()
    return xr.Dataset(
        {k: ("row", v.to_numpy()) for k, v in table.sample(frac=1, random_state=0).items()}
    )


def test_error_weighted_light_curves(real, tmp_path):
    mag, weights = survey(real, epoch=25, source=200)
    found = mag.wmoments.describe("epoch", stats=STATS, weights=weights)
    assert found["count"].sum() == 136_137
    assert_reduced(found, mag, weights, ["epoch"], sample=150)
    assert_saves(found, tmp_path)


def test_area_weighted_sea_ice(real, tmp_path):
    ds = real("canesm5_sea_ice", j=70, i=100)
    found = ds.wmoments.describe(["j", "i"], stats=STATS, weights="areacello")
    assert set(found) == {"time_bnds", *(f"siconc_{name}" for name in STATS)}
    march = {name: found[f"siconc_{name}"][2] for name in STATS}
    assert_cell(march, ds.siconc[2], ds.areacello)
    assert_allclose(found.siconc_var > 0, True)
    assert_saves(found, tmp_path)
    assert (ds.siconc.wmoments.var("time") == 0).sum() == 45_124


def test_packed_values_give_unpacked_results(real, tmp_path):
    ds = real("oisst_reduced", lat=30)
    assert_saves(ds.wmoments.kurtosis("lon", weights=xmoments.error_weights(ds.err)), tmp_path)


@pytest.mark.parametrize("chunk", [None, 7])
def test_nist_certified_values(data_folder, chunk):
    sets = pd.read_csv(data_folder / "nist" / "certified.csv")
    # The decimal values of these two aren't floats, which alone costs this much.
    limits = {"NumAcc3.dat": 3.6e-10, "NumAcc4.dat": 5.7e-9}
    assert len(sets) == 8
    for row in sets.itertuples():
        values = xr.DataArray(np.loadtxt(data_folder / "nist" / row.file, skiprows=row.skiprows))
        found = (values.chunk(chunk) if chunk else values).wmoments.describe(stats=[*STATS, "std"])
        assert found["count"] == row.n
        assert_allclose(found["mean"], row.mean, rtol=1e-14)
        assert_allclose(found["std"], row.sd, rtol=limits.get(row.file, 1e-12))
        assert_cell(found[list(STATS)].compute(), values)


def test_monthly_skewness_of_stations(real, tmp_path):
    ds = real("ahccd_stations", time=3000)
    found = ds.wmoments.groupby("time.month").skew()
    for name in "tasmax", "pr":
        expected = ds[name].astype(float).to_pandas().T.groupby(ds.time.dt.month.values).skew()
        assert_allclose(found[name].T, expected, rtol=1e-9)
    assert_saves(found, tmp_path)


def test_thirty_year_running_skewness(real, tmp_path):
    tasmax = real("ahccd_stations", time=2000).tasmax
    found = tasmax.wmoments.rolling(time=10950, min_periods=9125).skew().to_dataset()
    expected = tasmax.astype(float).to_pandas().T.rolling(10950, min_periods=9125).skew()
    assert found.chunks
    assert_allclose(found.tasmax.T, expected, atol=1e-9)
    assert found.tasmax.notnull().sum() > 30_000
    assert_saves(found, tmp_path)


def test_yearly_statistics_in_a_360_day_calendar(real, tmp_path):
    ds = real("hadgem2_tas", time=50)
    found = ds.wmoments.resample(time="YS").var(weights=xmoments.cell_weights(ds, "time"))
    expected = ds.tas.astype(float).resample(time="YS").var(ddof=1)
    with np.errstate(all="ignore"):
        xr.testing.assert_allclose(found.tas, expected.compute(), rtol=1e-9)
    assert_saves(found, tmp_path)


def test_sea_ice_by_season_and_by_block(real, tmp_path):
    ds = real("canesm5_sea_ice", time=5, j=100)
    days = xmoments.cell_weights(ds, "time")
    assert_allclose(days, ds.time.dt.days_in_month)
    seasons = (
        ds.siconc.wmoments.groupby("time.season").describe(stats=STATS, weights=days).compute()
    )
    for season, part in ds.siconc.compute().groupby("time.season"):
        weights = days.sel(time=part.time)
        assert_reduced(seasons.sel(season=season), part, weights, ["time"], sample=200)

    blocks = ds.siconc.wmoments.coarsen(j=3, i=4).describe(stats=STATS, weights=ds.areacello)
    split = ds[["siconc", "areacello"]].reset_coords(drop=True).compute().coarsen(j=3, i=4)
    split = (
        split.construct(j=("J", "dj"), i=("I", "di")).rename(j="j0", i="i0").rename(J="j", I="i")
    )
    assert_reduced(blocks, split.siconc, split.areacello, ["dj", "di"], sample=1500)
    theirs = ds.siconc.coarsen(j=3, i=4).mean()
    xr.testing.assert_allclose(blocks.latitude.variable, theirs.latitude.variable)
    turned = np.exp(1j * np.deg2rad(ds.longitude.variable)).coarsen(
        {"j": 3, "i": 4}, "mean", "exact", "left"
    )
    apart = (blocks.longitude - np.rad2deg(np.angle(turned.values)) + 180) % 360 - 180
    assert abs(apart).where(blocks.latitude < 80).max() < 0.1
    assert_saves(blocks, tmp_path)


def test_each_glider_profile(real, tmp_path):
    ds = real("glider_scripps", obs=500)
    found = ds.wmoments.ragged("rowSize").describe(stats=STATS).compute()
    assert "temperature_qc_mean" not in found
    xr.testing.assert_equal(found.time, ds.time)
    for i, values in enumerate(np.split(ds.temperature.values, np.cumsum(ds.rowSize.values)[:-1])):
        assert_cell({name: found[f"temperature_{name}"][i] for name in STATS}, values)
    assert_saves(found, tmp_path)


def test_each_mooring_instrument_with_counts_as_frequencies(real):
    ds = real("imos_mooring", OBSERVATION=1000)
    groups = ds.wmoments.groupby("instrument_index")
    found = groups.describe(stats=STATS, weights="TEMP_count", weight_kind="frequency").compute()
    assert found.sizes["instrument_index"] == 3
    for i, part in ds.compute().groupby("instrument_index"):
        cell = {name: found[f"TEMP_{name}"].sel(instrument_index=i) for name in STATS}
        assert_cell(cell, part.TEMP, part.TEMP_count, frequency=True)


def test_the_survey_as_a_long_table_and_night_by_night(real, tmp_path):
    mag, weights = survey(real)
    expected = mag.wmoments.describe("epoch", weights=weights).sortby(["source", "band"])
    table = long_table(mag, weights).sortby("epoch")
    groups = table.x.chunk(20_000).wmoments.groupby([table.source, table.band])
    xr.testing.assert_allclose(groups.describe(weights=table.w), expected, rtol=1e-9)

    # Each batch brings more epochs of the known stars, and the first of some new ones.
    batch = (table.epoch // 30 + table.source % 5).values
    path, sizes = tmp_path / "survey.nc", []
    for number in np.unique(batch):
        new = table.isel(row=batch == number)
        state = new.x.wmoments.groupby([new.source, new.band]).state(weights=new.w)
        (xmoments.open_state(path) + state if number else state).save(path)
        sizes.append(xmoments.open_state(path).count().sizes["source"])
    assert sizes[0] < sizes[2] < sizes[-1] == 483
    xr.testing.assert_allclose(xmoments.open_state(path).describe(), expected, rtol=1e-9)
