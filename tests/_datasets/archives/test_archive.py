"""`open_archive`, the engine, and the faults of archives that must never give a number."""

import os
import pickle
import tempfile
from collections import Counter
from pathlib import Path

import dask
import netCDF4
import numcodecs
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from samples import X, series

import xmoments
from xmoments._files import netcdf


@pytest.fixture(autouse=True)
def _in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def years(archive):
    for year in "2000", "2001":
        archive.sel(time=year).to_netcdf(f"tas_{year}.nc")
    return archive


@pytest.fixture
def reads(monkeypatch):
    """Counts how often each NetCDF file is read from, once it has been opened."""
    counts, original = Counter(), netcdf.NetcdfFile._require_unchanged

    def counted(file):
        counts[file._path.name] += 0.5  # it is asked before and after
        original(file)

    monkeypatch.setattr(netcdf.NetcdfFile, "_require_unchanged", counted)
    return counts


@pytest.mark.parametrize("chunks", ["auto", None, {}, 5, {"lat": 1}, -1])
@pytest.mark.parametrize("paths", ["tas_*.nc", Path("tas_200?.nc"), ["tas_2001.nc", "tas_2000.nc"]])
def test_files_are_one_dataset(years, paths, chunks):
    ds = xmoments.open_archive(paths, chunks=chunks)
    assert (ds.tas.chunks is None) == (chunks is None)
    assert ds.encoding["sources"] in (["tas_2000.nc", "tas_2001.nc"], paths)
    for key in {}, {"time": [20, 3, 3, 13]}, {"time": slice(None, None, -5), "lon": 2}:
        xr.testing.assert_equal(ds.isel(key).compute(), years.isel(key))
    xr.testing.assert_equal(pickle.loads(pickle.dumps(ds)).compute(), years)


def test_a_name_that_exists_is_no_pattern(years):
    os.rename("tas_2000.nc", "tas_200[1].nc")  # noqa: PTH104
    assert xmoments.open_archive("tas_200[1].nc").time.dt.year.max() == 2000
    with pytest.raises(FileNotFoundError, match="pr_"):
        xmoments.open_archive("pr_*.nc")


@pytest.mark.parametrize("chunks", ["auto", None])
def test_a_later_selection_reads_only_its_file(years, reads, chunks):
    ds = xmoments.open_archive("tas_*.nc", chunks=chunks)
    assert not reads
    found = ds.tas.sel(time="2001").wmoments.mean("time").compute()
    assert reads == {"tas_2001.nc": 1}
    xr.testing.assert_allclose(found, years.tas.sel(time="2001").mean("time"))


def test_opening_leaves_no_trace(years, monkeypatch, tmp_path):
    monkeypatch.delattr(os, "fork")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "none"))
    before = dict(os.environ), dask.config.config.copy(), set(Path().iterdir())
    xmoments.open_archive("tas_*.nc").tas.wmoments.mean().compute()
    assert before == (dict(os.environ), dask.config.config, set(Path().iterdir()))


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_names_stay_until_a_file_or_an_option_changes(archive, name):
    def write(data):
        data.to_netcdf(name) if name == "a.nc" else data.to_zarr(name, mode="w")

    def key(**options):
        return xmoments.open_archive(name, **options).tas.data.name

    write(archive)
    keys = [key(), key(missing=1), key(sel={"lat": 0}), key(sel={"lat": 30}), key(chunks=1)]
    assert key() == keys[0]
    write(archive + 1)
    assert len({*keys, key()}) == 6


def test_a_file_that_changes_after_opening_is_refused(years):
    ds = xmoments.open_archive("tas_*.nc")
    years.sel(time="2001").isel(time=slice(3)).to_netcdf("tas_2001.nc")
    with pytest.raises(ValueError, match="tas_2001.nc' has changed"):
        ds.tas.wmoments.mean().compute()


@pytest.mark.parametrize(
    "sel, picks",
    [
        ({"time": slice("2000-11", "2001")}, {"time": slice(10, 24)}),
        ({"time": ["2000-02", slice("2001-12", None)]}, {"time": [1, 23]}),
        ({"time": 2001, "time.month": slice(12, 1)}, {"time": [12, 23]}),
        ({"time": np.datetime64("2000-03-01T00", "ns"), "lat": 30}, {"time": [2], "lat": [1]}),
        ({"lon": slice(-90, 0.0), "lat": np.array([0, 60])}, {"lon": [0, 3], "lat": [0, 2]}),
    ],
)
def test_sel_means_what_the_command_does(years, sel, picks):
    xr.testing.assert_equal(xmoments.open_archive("tas_*.nc", sel=sel), years.isel(picks))


def test_sel_comes_before_files_are_compared(archive):
    archive.isel(time=slice(13)).to_netcdf("a.nc")
    archive.isel(time=slice(12, None)).to_netcdf("b.nc")
    with pytest.raises(ValueError, match="share the 'time' label 2001-01.*sel="):
        xmoments.open_archive("?.nc")
    assert xmoments.open_archive("?.nc", sel={"time.month": slice(2, 12)}).sizes["time"] == 22
    with pytest.raises(ValueError, match="differ along.*sel="):
        xmoments.open_archive("?.nc", concat_dim="member")
    members = xmoments.open_archive("?.nc", concat_dim="member", sel={"time": "2001-01"})
    assert members.tas.sizes == {"member": 2, "time": 1, "lat": 3, "lon": 4}


def test_snapshots_are_joined_along_their_date(archive):
    for step in 2, 0, 1:
        archive[["tas"]].isel(time=step).to_netcdf(f"{step}.nc")
    xr.testing.assert_equal(xmoments.open_archive("?.nc").tas, archive.tas[:3])


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda ds: ds.assign(err=ds.err.assign_attrs(units="mK")), "units of 'err'"),
        (lambda ds: ds.drop_vars("err"), "only one has 'err'"),
        (lambda ds: ds.assign(err=ds.err.assign_attrs(scale_factor="odd")), "scale_factor"),
        (lambda ds: ds.assign(err=ds.err.isel(lon=0, drop=True)), "dimensions of 'err'"),
    ],
)
def test_a_variable_at_fault_stops_only_its_own_job(archive, change, cause):
    archive.isel(time=slice(9)).to_netcdf("a.nc")
    change(archive.isel(time=slice(9, None))).to_netcdf("b.nc")
    ds = xmoments.open_archive("?.nc")
    xr.testing.assert_allclose(ds.tas.wmoments.mean("time").compute(), archive.tas.mean("time"))
    for use in ds.err.compute, ds.wmoments.mean, lambda: ds.tas.wmoments.mean(errors=ds.err):
        with pytest.raises(ValueError, match=cause):
            use()
    with pytest.raises(ValueError, match=cause):
        xmoments.open_archive("?.nc", variables="err")


def test_a_variable_along_another_axis_stops_only_its_own_job(archive):
    archive.isel(time=slice(9)).assign(log=("line", [1.0])).to_netcdf("a.nc")
    archive.isel(time=slice(9, None)).assign(log=("line", [1.0, 2])).to_netcdf("b.nc")
    ds = xmoments.open_archive("?.nc")
    xr.testing.assert_allclose(ds.wmoments.mean("time").tas.compute(), archive.tas.mean("time"))
    with pytest.raises(ValueError, match="differ along 'line'"):
        ds.log.compute()


def test_large_variables_of_every_kind_stay_unread_and_right(reads):
    n = 5000
    parts = [
        xr.Dataset(
            {
                "x": (["time", "obs"], np.ones((1, n))),
                "static": ("obs", np.arange(n) * 1.5),
                "flag": (["time", "obs"], np.arange(n, dtype="i4")[None] % 3),
                "id": (["time", "obs"], 2**62 + np.arange(n)[None] % 2),
                "seen": (["time", "obs"], xr.date_range("2000", periods=n, freq="h").values[None]),
                "word": (["time", "obs"], np.array([["a", "bc"] * (n // 2)], "S")),
            },
            {"time": [step]},
        )
        for step in (0, 1)
    ]
    for step, part in enumerate(parts):
        part.to_netcdf(f"{step}.nc")
    ds = xmoments.open_archive("?.nc")
    assert not reads
    xr.testing.assert_equal(ds.compute(), xr.concat(parts, "time", "minimal"))
    assert ds.x.wmoments.groupby(ds.id).count().id.values.tolist() == [2**62, 2**62 + 1]
    assert ds.x.wmoments.groupby(ds.flag).count().flag.dtype == "i4"
    parts[1].assign(static=parts[1].static + 1).to_netcdf("1.nc")
    with pytest.raises(ValueError, match="static variable 'static'"):
        xmoments.open_archive("?.nc").static.compute()


def stored(dtype, values, unwritten=0, **attrs):
    with netCDF4.Dataset("in.nc", "w") as file:
        file.createDimension("time", len(values) + unwritten)
        variable = file.createVariable("x", dtype, ["time"])
        variable.set_auto_maskandscale(False)
        variable[: len(values)] = np.array(values, dtype)
        variable.setncatts(attrs)
        file.createVariable("one", "f8", ["time"])[:] = 1


@pytest.mark.parametrize("chunks", [None, 2])
@pytest.mark.parametrize(
    "dtype, attrs",
    [("f4", {}), ("f8", {}), ("i2", {}), ("i8", {}), ("i2", {"scale_factor": np.float32(0.1)})],
)
def test_what_was_never_written_is_left_out_of_data_that_xarray_opened(dtype, attrs, chunks):
    stored(dtype, X * (10 if attrs else 1), unwritten=2, **attrs)
    with xr.open_dataset("in.nc", chunks=chunks) as ds:
        assert_allclose([ds.x.wmoments.mean(), ds.wmoments.mean().x], 6, rtol=1e-6)
        assert_allclose(ds.one.wmoments.sum_of_weights(weights=ds.x), 30, rtol=1e-6)
        assert_allclose(ds.wmoments.describe(other="x").one_count, 5)
        assert_allclose(ds.one.wmoments.groupby(ds.x).count().x, X, rtol=1e-6)
        assert xmoments.error_weights(ds.x).count() == 5
        assert xmoments.select(ds, where="x>1").one.count() == 4
    with xr.open_dataset("in.nc", engine="xmoments", chunks=chunks) as ds:
        assert_allclose(ds.x.mean(), 6, rtol=1e-6)


@pytest.mark.parametrize("chunks", [None, 2])
@pytest.mark.parametrize(
    "dtype, attrs",
    [
        ("f4", {"valid_range": [0, 100]}),
        ("i2", {"valid_min": 1}),
        ("i2", {"valid_range": np.int16([1, 16]), "scale_factor": np.float32(1)}),
    ],
)
def test_values_beyond_their_limits_are_refused_or_left_out(dtype, attrs, chunks):
    stored(dtype, [*X, -999], **attrs)
    with xr.open_dataset("in.nc", chunks=chunks) as ds:
        with pytest.raises(ValueError, match="-999.*open_archive.*delete"):
            ds.x.wmoments.mean().compute()
        assert ds.x[:5].wmoments.mean() == 6
        ds.x.attrs.clear()
        assert_allclose(ds.x.wmoments.mean(), -161.5)
    assert xmoments.open_archive("in.nc").x.wmoments.mean() == 6


def test_limits_count_in_a_store_that_xarray_opened():
    series([*X, -999]).rename("x").assign_attrs(valid_min=0).to_zarr("a.zarr")
    with pytest.raises(ValueError, match="valid_min"):
        xr.open_zarr("a.zarr").x.wmoments.mean().compute()


def test_a_coordinate_keeps_its_labels_unless_it_is_named():
    depth = ("time", [1, 2, 3, 4, -999.0], {"valid_min": 0})
    series(X, depth=depth).rename("x").to_netcdf("in.nc")
    with pytest.raises(ValueError, match="name a coordinate"):
        xmoments.open_archive("in.nc").x.wmoments.count(weights="depth").compute()
    named = xmoments.open_archive("in.nc", variables=["x", "depth"])
    assert named.x.wmoments.count(weights="depth") == 4


def test_xarray_never_picks_the_engine_unasked(years):
    assert not xr.backends.list_engines()["xmoments"].guess_can_open("tas_2000.nc")
    with xr.open_dataset("tas_2000.nc", engine="xmoments", drop_variables="err", chunks={}) as ds:
        xr.testing.assert_equal(ds, years.sel(time="2000").drop_vars("err"))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize("files", [1, 12])
def test_a_mean_that_is_stamped_at_its_end_counts_in_its_own_month(run, calendar, files):
    edges = xr.date_range("2001", periods=13, freq="MS", calendar=calendar).values
    data = xr.Dataset(
        {"x": ("time", np.arange(1.0, 13)), "b": (["time", "nv"], np.c_[edges[:-1], edges[1:]])},
        {"time": ("time", edges[1:], {"bounds": "b"})},
    )
    data.time.encoding["units"] = "days since 2001-01-01"
    for i, steps in enumerate(np.split(np.arange(12), files)):
        data.isel(time=steps).to_netcdf(f"in{i}.nc")
    ds = xmoments.open_archive("in*.nc", sel={"time": "2001"})
    assert_array_equal(ds.x.wmoments.groupby("time.month").mean(), range(1, 13))
    assert str(ds.time.dt.strftime("%F %H").values[0]) == "2001-01-16 12"
    run("describe --groupby time.month --output out.nc", *Path().glob("in*.nc"))
    assert_array_equal(xr.load_dataset("out.nc").x_mean, range(1, 13))


def test_variables_that_no_dataset_can_hold_are_left_out(run):
    stored("f8", X)
    with netCDF4.Dataset("in.nc", "a") as file:
        rows = file.createVariable("rows", file.createVLType("f4", "floats"), ["time"])
        rows[0] = np.ones(3, "f4")
        pair = file.createCompoundType(np.dtype([("a", "f4"), ("b", "i4")]), "pair")
        file.createVariable("pairs", pair, ["time"])
    run("describe in.nc --dim time --output out.nc")
    assert xr.load_dataset("out.nc").x_mean == 6
    assert "varying length" in run("describe in.nc --dim time --var rows", status=1).err


BLOSC = zarr.codecs.BloscCodec()
SHARD = {"chunk_shape": [500], "codecs": [zarr.codecs.BytesCodec(), BLOSC]}
STORES = {
    "blosc": (2, {"compressors": numcodecs.Blosc()}),
    "zstd": (2, {"compressors": numcodecs.Zstd()}),
    "zlib": (2, {"compressors": numcodecs.Zlib()}),
    "lz4": (2, {"compressors": numcodecs.LZ4()}),
    "none": (2, {"compressors": None}),
    "3": (3, {}),
    "blosc 3": (3, {"compressors": BLOSC}),
    "shards": (3, {"compressors": None, "serializer": zarr.codecs.ShardingCodec(**SHARD)}),
    "shards with the index first": (
        3,
        {
            "compressors": None,
            "serializer": zarr.codecs.ShardingCodec(**SHARD, index_location="start"),
        },
    ),
}


@pytest.mark.parametrize("dtype", ["i2", "u1", "f4"])
@pytest.mark.parametrize("version, codecs", STORES.values(), ids=STORES)
def test_a_chunk_that_is_cut_off_is_refused(version, codecs, dtype):
    values = np.random.default_rng(0).integers(1, 200, 4000).astype(dtype)
    names = (
        {"attributes": {"_ARRAY_DIMENSIONS": ["t"]}} if version == 2 else {"dimension_names": ["t"]}
    )
    group = zarr.open_group("a.zarr", mode="w", zarr_format=version)
    group.create_array("x", shape=[4000], dtype=dtype, chunks=[2000], **names, **codecs)[:] = values
    assert_allclose(xmoments.open_archive("a.zarr").x.wmoments.mean(), values.mean(dtype=float))
    chunk = Path("a.zarr/x/1" if version == 2 else "a.zarr/x/c/1")
    whole = chunk.read_bytes()
    for length in len(whole) - 1, len(whole) * 9 // 10, 10, 0:
        chunk.write_bytes(whole[:length])
        for part in slice(None), slice(3900, None):
            with pytest.raises(ValueError, match="'a.zarr' is cut off or damaged"):
                xmoments.open_archive("a.zarr").x[part].compute()


def test_a_renamed_part_of_xarray_stops_only_work_on_netcdf(years, monkeypatch):
    from xmoments._files.netcdf_lock import xarray_internal

    xarray_internal.cache_clear()
    monkeypatch.delattr("xarray.backends.netCDF4_.NETCDF4_PYTHON_LOCK")
    with pytest.raises(ImportError, match="lacks NETCDF4_PYTHON_LOCK"):
        xmoments.open_archive("tas_2000.nc")
    assert series(X).wmoments.mean() == 6
