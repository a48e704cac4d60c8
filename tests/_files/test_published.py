"""Whatever opens from a path opens from S3 and from HTTP, with few requests, and never wrongly."""

import os
import random
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import aiohttp
import fsspec
import h5py
import netCDF4
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy.table import Table

import xmoments


@pytest.fixture(params=["s3", "http"])
def site(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.param == "s3":
        return request.getfixturevalue("s3")
    server = request.getfixturevalue("server")
    vars(server).update(options={}, flags="", publish=lambda: None)
    return server


def assert_same(site, name, opener=xmoments.open_archive, scheduler=None, **options):
    far = opener(f"{site.url}/{name}", storage_options=site.options, **options)
    xr.testing.assert_identical(far.compute(scheduler=scheduler), opener(name, **options).compute())


def field(steps=730, **encoding):
    values = np.random.default_rng(0).normal(size=(steps, 30, 40)).astype("f4")
    data = xr.Dataset(
        {"tas": (["time", "y", "x"], values)}, {"time": xr.date_range("2001", periods=steps)}
    )
    data.tas.encoding = encoding
    return data


def rows(count=3000):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"id": rng.integers(0, 3, count), "x": rng.normal(size=count), "w": rng.random(count)}
    )


def test_every_real_file(site, data_folder, client, run):
    paths = [
        *data_folder.rglob("*.nc"),
        *data_folder.rglob("*.parquet"),
        *data_folder.rglob("*.csv"),
    ]
    for path in paths:
        shutil.copyfile(path, path.name)
    site.publish()
    for path in paths:
        opener = xmoments.open_archive if path.suffix == ".nc" else xmoments.open_table
        for scheduler in None, client:
            assert_same(site, path.name, opener, scheduler)
        floats = [own for own in opener(path).values() if own.dtype.kind == "f"]
        array = max(floats, key=lambda own: own.size * ("bnds" not in own.name))
        name = array.name
        job = f"{path.name} --var {name} --dim {array.dims[-1]} --stats mean,std"
        assert run(f"describe {site.url}/{job} {site.flags}") == run(f"describe {job}")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("records", [None, 5])
def test_netcdf_of_every_form_and_type(site, form, records):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        for dim, size in {"time": records, "x": 3, "letter": 5}.items():
            file.createDimension(dim, size)
        file.setncatts({"title": "é", "empty": "", "numbers": [1.5, 2], "one": np.int16(1)})
        for code in "i1", "i2", "i4", "f4", "f8":
            file.createVariable(f"v_{code}", code, ["time", "x"], fill_value=4)[:5] = np.arange(
                15
            ).reshape(5, 3)
        file.createVariable("short", "f4", ["time"])[:3] = [1, 2, 3]
        file.createVariable("scalar", "i2")[...] = 7
        file.createVariable("name", "S1", ["x", "letter"])[:] = np.array([list("Oslo ")] * 3, "S1")
        if form == "NETCDF4":
            file.createVariable("text", str, ["x"])[:] = np.array(["a", "é", ""], object)
            file.createVariable("checked", "f4", ["x"], fletcher32=True)[:] = 1
            file.createVariable("lists", file.createVLType("i4", "list"), ["x"])
            file.createGroup("inner").createVariable("v", ">f8", ["x"], endian="big")[:] = 2
    site.publish()
    assert_same(site, "a.nc")
    assert_same(
        site,
        "a.nc",
        group="inner" if form == "NETCDF4" else None,
        variables="v" if form == "NETCDF4" else "short",
    )


def test_stores_patterns_and_zip_files(site, run):
    data = field(24)
    data.to_zarr("two.zarr", zarr_format=2)
    data.to_zarr("store", encoding={"tas": {"chunks": (3, 30, 40), "shards": (12, 30, 40)}})
    shutil.make_archive("a.zarr", "zip", "store")
    shutil.make_archive("outer", "zip", ".", "two.zarr")
    for month in range(3):
        Path(f"run {month}").mkdir()
        data.isel(time=slice(8 * month, 8 * month + 8)).to_netcdf(f"run {month}/tas.nc")
    site.publish()
    for name in "two.zarr", "store", "a.zarr.zip", "outer.zip", "run*/*.nc":
        assert_same(site, name, sel={"time": slice("2001-01-05", None)})
        np.testing.assert_array_equal(xmoments.open_archive(name).tas, data.tas)
        job = f"{name} --dim time"
        assert run(f"describe {site.url}/{job} {site.flags}") == run("describe store --dim time")


def test_tables_of_every_format_and_catalogues(site, monkeypatch):
    monkeypatch.setattr("xmoments._datasets.tables.astronomy.ROWS", 1000)
    names = ["t.fits", "t.fits.gz", "t.ecsv", "t.vot"]
    for name in names:
        Table.from_pandas(rows()).write(name, format="votable" if name == "t.vot" else None)
    rows().to_csv("t.csv.gz", sep=";", index=False)
    rows().to_parquet("by", partition_cols=["id"], basename_template="part-{i}.parquet")
    for catalog, kind in {"stars": "object", "margin": "margin"}.items():
        (folder := Path(f"hats/{catalog}/dataset/Norder=1/Dir=0")).mkdir(parents=True)
        rows().to_parquet(folder / "Npix=3.parquet")
        Path(f"hats/{catalog}/properties").write_text(f"dataproduct_type={kind}")
    Path("hats/collection.properties").write_text("hats_primary_table_url=stars")
    site.publish()
    for name in *names, "t.csv.gz", "by", "by/*/*.parquet", "hats":
        assert_same(site, name, xmoments.open_table)
        np.testing.assert_allclose(xmoments.open_table(name).x.sum(), rows().x.sum())


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_64BIT"])
def test_a_year_fetches_that_years_bytes_in_few_requests(site, form):
    data = field(3650, **({"zlib": True, "chunksizes": (1, 30, 40)} if form == "NETCDF4" else {}))
    data.to_netcdf("a.nc", format=form)
    site.publish()
    site.sent, site.asked[:] = 0, []
    assert_same(site, "a.nc", sel={"time": "2004"})
    assert site.sent < 0.14 * Path("a.nc").stat().st_size
    assert len(site.asked) < 80


def test_no_more_requests_than_pyarrow_and_xarray_make(site, monkeypatch):
    monkeypatch.setattr("xmoments._datasets.tables.parquet.ROWS", 10_000)
    columns = pd.DataFrame(np.random.default_rng(0).random((200_000, 4)), columns=list("xawb"))
    columns.to_parquet("t.parquet", row_group_size=10_000)
    field(200).to_zarr("a.zarr", encoding={"tas": {"chunks": (2, 30, 40)}})
    site.publish()

    def requests(job, name):
        site.asked.clear()
        job(f"{site.url}/{name}")
        return len(site.asked)

    def by_pyarrow(url):
        system, path = fsspec.core.url_to_fs(url, **site.options)
        with system.open(path, cache_type="none") as file:
            pq.read_table(file, columns=["x", "w"])

    def table(url):
        data = xmoments.open_table(url, columns=["x", "w"], storage_options=site.options)
        data.x.wmoments.mean(weights=data.w).compute()

    options = {"storage_options": site.options or None}
    assert requests(table, "t.parquet") <= 1.5 * requests(by_pyarrow, "t.parquet")
    ours = requests(lambda url: xmoments.open_archive(url, **options).compute(), "a.zarr")
    assert ours <= 1.2 * requests(lambda url: xr.open_zarr(url, **options).compute(), "a.zarr")


@pytest.mark.parametrize("name", ["a.nc", "t.parquet"])
def test_a_file_that_changes_is_refused(site, name):
    def write(shift):
        (field(30) + shift).to_netcdf("a.nc")
        (rows(30_000) + shift).to_parquet("t.parquet", compression=None, use_dictionary=False)
        os.utime(name, (shift + 1e9, shift + 1e9))
        site.publish()

    write(0)
    opener = xmoments.open_archive if name == "a.nc" else xmoments.open_table
    data = opener(f"{site.url}/{name}", storage_options=site.options)
    data.compute()
    write(5)
    with pytest.raises(ValueError, match="has changed since it was opened"):
        data.compute()
    assert_same(site, name, opener)


@pytest.mark.parametrize("name", ["a.nc", "classic.nc", "a.zarr", "t.parquet", "t.fits", "t.csv"])
def test_a_server_that_fails_at_random_gives_no_other_number(server, tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    data = field(200, zlib=True, chunksizes=(1, 30, 40)).rename(tas="v")
    writers = {
        "a.nc": data.to_netcdf,
        "classic.nc": lambda path: data.drop_encoding().to_netcdf(path, format="NETCDF3_CLASSIC"),
        "a.zarr": data.chunk(time=50).to_zarr,
        "t.parquet": (table := rows(20_000).rename(columns={"x": "v"})).to_parquet,
        "t.fits": Table.from_pandas(table).write,
        "t.csv": table.to_csv,
    }
    writers[name](name)
    opener, rng, ends = (
        xmoments.open_table if name[0] == "t" else xmoments.open_archive,
        random.Random(0),
        set(),
    )
    right, options = (
        opener(name).v.wmoments.var().compute(),
        {"timeout": aiohttp.ClientTimeout(sock_read=0.3)},
    )
    faults = [500, 503, 403, "cut", "cut unannounced", "stall"]
    for rate in 0.05, 0.1, 0.2, 0.3, 0.5, 1:
        server.fault = lambda *_, rate=rate: rng.choice(faults) if rng.random() < rate else None
        try:
            found = (
                opener(f"{server.url}/{name}", storage_options=options).v.wmoments.var().compute()
            )
        except (OSError, ValueError) as error:
            ends.add(str(error))
        else:
            assert found == right
    assert ends
    assert all(server.url in said and ("damaged" not in said or name == "a.zarr") for said in ends)


def test_each_failure_has_its_own_line_and_no_secret(s3, server, run, monkeypatch):
    field(30).to_netcdf("a.nc")
    s3.publish()
    monkeypatch.setattr("xmoments._files.remote.MOST_WITHOUT_RANGES", 1000)
    server.ranges = False
    for name in "a.nc", "a.zarr", "t.parquet", "*.nc":
        for job, cause in {
            f"{s3.url}/{name} {s3.flags.replace('=reader', '=other')}": "access is refused",
            f"s3://nowhere/{name} {s3.flags}": "nothing matches"
            if "*" in name
            else "bucket does not exist",
            f"{s3.url}/not/{name} {s3.flags}": "nothing matches" if "*" in name else "not found",
        }.items():
            said = run(f"describe {job} --dim time", status=1).err
            assert cause in said
            assert "hunter2" not in said
    assert "knows no ranges" in run(f"describe {server.url}/a.nc --dim time", status=1).err
    monkeypatch.setitem(sys.modules, "gcsfs", None)
    assert "for want of a package" in run("describe gs://data/a.nc --dim time", status=1).err


def test_results_and_states_are_saved_by_one_upload(s3, run):
    data, options = field(30), {"storage_options": s3.options}
    data.to_netcdf("a.nc")
    url, mean = f"{s3.url}/r.nc", data.wmoments.mean("time")
    s3.fault = lambda method: 500 if method == "PUT" else None
    with pytest.raises(OSError, match="can't write"):
        xmoments.save(mean, url, **options)
    s3.fault = lambda _: None
    assert not s3.files.exists(url)
    xmoments.save(mean, url, **options)
    xr.testing.assert_equal(xmoments.open_archive(url, **options).compute(), mean)

    first, second = (
        data.isel(time=cut).wmoments.state("time") for cut in (slice(9), slice(9, None))
    )
    first.save(total := f"{s3.url}/total.nc", **options)
    for call, message in {
        lambda: xmoments.save(mean, url, **options): "exists",
        lambda: xmoments.save(mean, f"{s3.url}/r.zarr", **options): "save a .nc file",
        lambda: second.add_to(total): "can't lock",
        lambda: second.save(total, **options): f"'{total}' holds a state that",
    }.items():
        with pytest.raises((ValueError, FileExistsError), match=message):
            call()
    (xmoments.open_state(total, **options) + second).save(total, **options)
    run(f"merge {total} --stats mean --output {s3.url}/out.nc {s3.flags}")
    out = xmoments.open_archive(f"{s3.url}/out.nc", **options)
    xr.testing.assert_allclose(out.tas_mean, mean.tas)
    assert "hunter2" not in out.history
    assert "127.0.0.1" not in out.history


def test_a_workers_own_copy_and_lzf(tmp_path):
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file.create_dataset("v", data=np.arange(1e4) % 7, chunks=(500,), compression="lzf")
    data = xmoments.open_archive(path)
    os.replace(shutil.copy2(path, tmp_path / "copy.nc"), path)
    np.testing.assert_array_equal(data.v, np.arange(1e4) % 7)


def test_what_xarray_opens_is_refused_by_name(run):
    Path("a.grib2").write_bytes(b"GRIB\0\0\0\2" + bytes(100))
    Path("refs.json").write_text('{"version": 1, "refs": {".zgroup": "{}"}}')
    Path("repo/snapshots").mkdir(parents=True)
    for name, line in {"a.grib2": "cfgrib", "refs.json": "kerchunk", "repo": "open_zarr"}.items():
        assert line in run(f"describe {name} --dim time", status=1).err
    with pytest.raises(TypeError, match="open_zarr"):
        xmoments.open_archive(SimpleNamespace())
    for calendar in "noleap", "360_day":
        field(9).convert_calendar(calendar, align_on="date").to_netcdf(f"{calendar}.nc")
    with pytest.raises(ValueError, match="convert_calendar"):
        xmoments.open_archive("*.nc", concat_dim="member")
