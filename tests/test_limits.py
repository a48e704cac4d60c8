"""Sizes that a slip of the hand can blow up are refused, and large jobs stay in proportion."""

import tracemalloc

import dask.array as da
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import noise

import xmoments

DAYS = xr.DataArray(
    np.arange(10950.0), {"time": xr.date_range("2000", periods=10950, calendar="noleap")}, name="v"
)


def peak_megabytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "call, limit",
    [
        (lambda m: m.anomalies("time", harmonics=10**6), "0 to 200"),
        (lambda m: m.anomalies("time", trend=500), "0 to 50"),
        (lambda m: m.groupby_bins(DAYS, 5 * 10**6), "more than 1,000,000"),
        (lambda m: m.resample(time="2min"), "more than 1,000,000"),
        (lambda m: m.groupby("time.dayofyear", window=10**9 + 1), "come round"),
        (lambda m: m.exceeds(0.9, window=10**9 + 1), "come round"),
        (lambda m: m.features(bands=DAYS), "1 to 256"),
    ],
)
def test_a_slip_is_refused(call, limit):
    with pytest.raises(ValueError, match=limit):
        call(DAYS.wmoments)


def test_a_small_file_that_declares_a_huge_variable(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("a", 3 * 10**6), file.createDimension("b", 10**6)
        file.createVariable("v", "f4", ["a", "b"], zlib=True, chunksizes=(100, 100))
    with pytest.raises(ValueError, match="declares 3,000,000,000,000 values"):
        xmoments.open_archive(tmp_path / "a.nc")


def test_many_groups_within_load_no_code_for_each():
    sizes = {"init": 365, "member": 10, "lat": 181, "lon": 360}
    x = xr.DataArray(da.zeros([*sizes.values()], chunks=(5, -1, -1, -1)), dims=list(sizes))
    assert peak_megabytes(lambda: x.wmoments.skew(within=["init", "lat", "lon"])) < 50


def test_groups_that_are_whole_dimensions_pool_as_their_labels_do():
    x, w = noise(case=40, member=6, lat=5, lon=2)
    x, stats = x.where(x < x.quantile(0.8)), ["mean", "var", "skew", "kurtosis"]
    cells = xr.DataArray(np.arange(200).reshape(40, 5), dims=["case", "lat"])
    options = {"dim": ["case", "member", "lat"], "weights": w, "stats": stats}
    expected = x.wmoments.describe(within=cells, **options)
    for own in x, x.chunk(case=2, lat=2, lon=1):
        xr.testing.assert_allclose(
            own.wmoments.describe(within=["case", "lat"], **options), expected
        )


def test_days_of_the_year_in_yearly_chunks_are_gathered_with_the_same_result():
    x = noise(time=8 * 365, star=3)[0].assign_coords(time=DAYS.time[: 8 * 365])
    found, expected = (
        own.wmoments.groupby("time.season").describe(within="time.dayofyear")
        for own in (x.chunk(time=365), x)
    )
    xr.testing.assert_allclose(found, expected)


def test_one_busy_group_costs_only_its_own_blocks():
    rng = np.random.default_rng(0)
    x, oid, night = (
        xr.DataArray(own, dims="row")
        for own in (rng.normal(size=20_000), rng.integers(1, 2000, 20_000), np.arange(20_000) // 10)
    )
    oid[::10] = 0

    def job():
        return x.wmoments.groupby(oid).jackknife(blocks=night, stats=["mean"])

    assert_allclose(job().mean_stderr[0], x[::10].std(ddof=1) / 2000**0.5)
    assert peak_megabytes(job) < 30


@pytest.mark.parametrize(
    "form", [int, float, str, "s{}".format, lambda n: np.datetime64(n, "D"), lambda n: n / 10]
)
def test_a_long_list_selects_what_its_labels_do(form):
    labels = np.array([form(n) for n in np.random.default_rng(0).integers(0, 300, 2000).tolist()])
    wanted = [form(n) for n in range(0, 400, 7)]
    data = xr.Dataset({"v": ("row", np.arange(2000))}, {"id": ("row", labels)})
    found = xmoments.select(data, {"id": wanted}, rows="row")
    assert_array_equal(found.v, np.flatnonzero(np.isin(labels, wanted)))


def test_a_table_is_written_in_pieces(tmp_path):
    coords = {"a": np.arange(30), "b": list("xyz"), "c": np.arange(50_000.0)}
    x = xr.DataArray(np.random.default_rng(0).random((30, 3, 50_000)), coords, name="v")
    assert peak_megabytes(lambda: xmoments.save(x, tmp_path / "t.parquet")) < 100
    assert_array_equal(
        pd.read_parquet(tmp_path / "t.parquet").iloc[::9973].values,
        x.to_dataframe().iloc[::9973].reset_index().values,
    )


def test_lazy_ids_that_lie_far_apart():
    rng = np.random.default_rng(0)
    ids = rng.choice(rng.integers(2**64, size=500, dtype=np.uint64), 100_000)
    data = xr.Dataset({"v": ("row", rng.random(100_000)), "id": ("row", ids)})
    found = data.chunk(row=50_000).wmoments.groupby("id").mean().v
    assert_allclose(found, data.to_dataframe().groupby("id").v.mean())
