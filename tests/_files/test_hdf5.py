"""Reading chunks directly gives netCDF4's very bits, or an error that names the file."""

import os
import subprocess
import sys
from unittest import mock

import h5py
import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import seeded

import xmoments
from xmoments._datasets.archives.as_stored import open_stored
from xmoments._files import chunks, hdf5, netcdf

FILTERS = [
    {"contiguous": True},
    {},
    {"zlib": True, "shuffle": False},
    {"zlib": True, "shuffle": True},
    {"zlib": True, "shuffle": True, "fletcher32": True},
    *[{"compression": "zstd"}] * bool(netCDF4.__has_zstandard_support__),
]


def by_netcdf4(path, name):
    with netCDF4.Dataset(path) as file:
        file[name].set_auto_maskandscale(False)
        return np.asarray(file[name][...])


def same_bits(a, b):
    a, b = (np.ascontiguousarray(x, x.dtype.newbyteorder("=")) for x in (a, b))
    return (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


@settings(max_examples=200)
@given(st.integers(0, 2**32))
def test_random_files_give_netcdf4s_bits(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("random") / "a.nc"
    dtype = np.dtype(
        rng.choice(list("<>")) + rng.choice(["i1", "u2", "i2", "f4", "i4", "f8", "u8"])
    )
    shape, options = rng.integers(1, 12, rng.integers(1, 4)), dict(rng.choice(FILTERS))
    is_chunked, group = "contiguous" not in options, rng.choice(["", "inner"])
    if is_chunked:
        options["chunksizes"] = rng.integers(1, shape + 1)
    endian = {">": "big", "<": "little"}.get(dtype.str[0], "native")
    dims = [f"d{i}" for i in range(len(shape))]
    name = dims[-1] if len(shape) > 1 and rng.random() < 0.1 else "v"
    with netCDF4.Dataset(path, "w") as root:
        file = root.createGroup(group) if group else root
        for i, (dim, length) in enumerate(zip(dims, shape, strict=True)):
            file.createDimension(dim, None if is_chunked and not i and seed % 2 else length)
        file.createVariable("longer", "f4", dims[:1])[: shape[0]] = 1
        variable = file.createVariable(name, dtype, dims, endian=endian, **options)
        written = [rng.integers(1, n + 1) if rng.random() < 0.15 else n for n in shape]
        values = rng.integers(0, 256, (*written, dtype.itemsize), np.uint8).view(dtype)[..., 0]
        variable.set_auto_maskandscale(False)
        variable[tuple(map(slice, written))] = values
    with open_stored(path, group) as file:
        stored = file.variables[name]
    expected = by_netcdf4(path, f"{group}/{name}")
    assert same_bits(stored.read(()), expected)
    with mock.patch("xmoments._files.inflating._own", None):  # as where nothing is exported
        assert same_bits(stored.read(()), expected)
    with mock.patch.multiple(
        chunks, _BATCH=2 ** rng.integers(4, 11), _SLAB=2 ** rng.integers(4, 11)
    ):
        hdf5.places_of.cache_clear()
        assert same_bits(stored.read(()), expected)
    key = [
        np.sort(rng.integers(0, n, 4)) if rng.random() < 0.4 else slice(rng.integers(n), n)
        for n in shape
    ]
    for axis, cut in enumerate(key):
        expected = expected[(*[slice(None)] * axis, cut)]
    assert same_bits(stored.read(tuple(key)), expected)


@pytest.mark.parametrize("batch", [1, 2, 3, 100])
@pytest.mark.parametrize("across", [slice(0, 4), slice(2, 6), slice(4, 8), slice(1, 4)])
def test_any_batch_of_chunks_goes_to_its_place(tmp_path, monkeypatch, batch, across):
    monkeypatch.setattr(chunks, "_BATCH", batch * 2 * 4 * 8)
    values = np.arange(88.0).reshape(11, 8)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        dims = [file.createDimension(*own) for own in zip("ty", values.shape, strict=True)]
        file.createVariable("x", "f8", dims, zlib=True, chunksizes=[2, 4])[:] = values
    x = xmoments.open_archive(tmp_path / "a.nc").x
    for along in slice(None), slice(1, 9), slice(2, 10):
        np.testing.assert_array_equal(x[along, across], values[along, across])


def test_every_real_file_gives_netcdf4s_bits(data_folder):
    for path in data_folder.rglob("*.nc"):
        with open_stored(path) as file:
            numbers = {name: v for name, v in file.variables.items() if v.dtype.kind in "iuf"}
        for name, stored in numbers.items():
            assert same_bits(stored.read(()), by_netcdf4(path, name)), (path, name)


@pytest.fixture
def deflated(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 9000)
        x = file.createVariable("x", "f4", ["time"], zlib=True, chunksizes=[3000])
        x[:] = np.arange(9000) % 5
    return path


def test_deflated_chunks_need_no_second_opening(deflated, monkeypatch):
    ds = xmoments.open_archive(deflated)
    monkeypatch.delattr(netcdf, "_opened")
    assert ds.x.wmoments.mean() == pytest.approx(2)


@pytest.mark.parametrize("damage", ["flipped", "short", "long", "cut"])
@pytest.mark.parametrize("is_exported", [True, False])
def test_a_damaged_chunk_is_an_error_that_names_the_file(
    deflated, damage, is_exported, monkeypatch
):
    import zlib

    from xmoments._files import inflating

    if not is_exported:
        monkeypatch.setattr(inflating, "_own", None)

    with h5py.File(deflated, "r+") as file:
        content = file["x"].id.read_direct_chunk((3000,))[1]
        new = {
            "flipped": content[:-1] + bytes([content[-1] ^ 1]),
            "short": zlib.compress(bytes(11_996)),
            "long": zlib.compress(bytes(10**7)),
            "cut": content[:-9],
        }[damage]
        file["x"].id.write_direct_chunk((3000,), new)
    ds = xmoments.open_archive(deflated)
    np.testing.assert_array_equal(ds.x[:3000], np.arange(3000) % 5)
    with pytest.raises(ValueError, match="a.nc' is cut off or damaged"):
        ds.x.compute()


def test_a_file_that_shrinks_after_opening_is_refused(deflated):
    ds = xmoments.open_archive(deflated)
    ds.x.compute()
    os.truncate(deflated, 100)
    with pytest.raises(ValueError, match="a.nc' has changed"):
        ds.x.compute()


@pytest.mark.exhaustive
def test_netcdf4_may_be_imported_before_h5py(deflated):
    code = (
        f"import netCDF4, xmoments; print(xmoments.open_archive({str(deflated)!r}).x.values.sum())"
    )
    assert float(subprocess.check_output([sys.executable, "-c", code])) == 18_000


def reads_as_netcdf4_does(path, rng):
    expected = by_netcdf4(path, "v")
    with open_stored(path) as file:
        stored = file.variables["v"]
    assert same_bits(stored.read(()), expected)
    key = [
        np.sort(rng.integers(0, n, 3))
        if rng.random() < 0.3
        else slice(*sorted(rng.choice(n + 1, 2, False)))
        for n in expected.shape
    ]
    for axis, cut in enumerate(key):
        expected = expected[(*[slice(None)] * axis, cut)]
    assert same_bits(stored.read(tuple(key)), expected)


@seeded(300)
def test_whatever_h5py_writes_gives_netcdf4s_bits(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("h5py") / "a.nc"
    dtype = np.dtype(rng.choice(list("<>")) + rng.choice(["i1", "u2", "i2", "f4", "i4", "f8"]))
    shape = tuple(rng.permutation(9)[: rng.integers(1, 4)] + 1)
    options = {
        "chunks": tuple(rng.integers(1, np.add(shape, 1))),
        "maxshape": [rng.choice([n, n, n + 5, None]) for n in shape],
        "compression": rng.choice([None, "gzip", "gzip"]),
        "shuffle": rng.random() < 0.5,
        "fletcher32": rng.random() < 0.1,
    }
    plist = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    if rng.random() < 0.3:  # which gives chunks an index of another kind, or none
        plist.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    values = rng.integers(0, 100, shape).astype(dtype)
    userblock = {"userblock_size": 512} if rng.random() < 0.1 else {}
    with h5py.File(path, "w", libver=rng.choice(["earliest", "latest"]), **userblock) as file:
        options = options if rng.random() < 0.9 else {}
        dataset = file.create_dataset("v", shape, dtype, dcpl=plist, **options)
        written = tuple(slice(rng.integers(n) if rng.random() < 0.1 else 0, n) for n in shape)
        dataset[written] = values[written]
    reads_as_netcdf4_does(path, rng)


@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_a_station_has_its_own_values_if_time_can_grow(tmp_path, libver):
    values = np.arange(18.0).reshape(3, 6)
    with h5py.File(path := tmp_path / "a.nc", "w", libver=libver) as file:
        options = {"maxshape": (3, None), "chunks": (1, 2), "compression": "gzip"}
        dataset = file.create_dataset("v", data=values, **options)
        file["station"] = [0, 1, 2]
        file["station"].make_scale()
        dataset.dims[0].attach_scale(file["station"])
        file.create_dataset("time", data=range(6), maxshape=[None]).make_scale()
        dataset.dims[1].attach_scale(file["time"])
    np.testing.assert_array_equal(xmoments.open_archive(path, sel={"station": 0}).v, values[:1])


@pytest.mark.parametrize("options", [{}, {"compression": "gzip"}])
@pytest.mark.parametrize("offset", [0, 4])
def test_integers_of_odd_widths_are_left_to_netcdf4(tmp_path, options, offset):
    kind = h5py.h5t.STD_I16LE.copy()
    kind.set_precision(12)
    kind.set_offset(offset)
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file.create_dataset("v", data=[-1, 2, -4, 7, 16], dtype=h5py.Datatype(kind), **options)
    np.testing.assert_array_equal(xmoments.open_archive(path).v, [-1, 2, -4, 7, 16])


def test_a_variable_in_another_file_is_left_to_netcdf4(tmp_path):
    with h5py.File(tmp_path / "b.nc", "w") as file:
        file["v"] = np.arange(9.0)
    with h5py.File(path := tmp_path / "a.nc", "w") as file:
        file["filler"], file["v"] = np.zeros(999), h5py.ExternalLink(str(tmp_path / "b.nc"), "v")
    reads_as_netcdf4_does(path, np.random.default_rng(0))
