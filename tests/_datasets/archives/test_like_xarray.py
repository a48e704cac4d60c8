"""Whatever xarray writes, `open_archive` reads as xarray does."""

import warnings

import columns
import numpy as np
import pytest
import xarray as xr
from columns import comparable, pick
from numpy.testing import assert_allclose
from samples import seeded

import xmoments

KINDS = [columns.integers, columns.floats, columns.booleans, columns.words]
KINDS += [columns.durations, columns.dates]
FORMATS = {
    "NetCDF 3": lambda data, path: data.to_netcdf(path, format="NETCDF3_64BIT"),
    "NetCDF 4": lambda data, path: data.to_netcdf(path),
    "Zarr 2": lambda data, path: data.to_zarr(path, zarr_format=2),
    "Zarr 3": lambda data, path: data.to_zarr(path, zarr_format=3),
}


def variable(rng, sizes, form):
    values = pick(rng, *KINDS)(rng, tuple(sizes.values()))
    encoding = {}
    if values.dtype.kind == "U":
        values = pick(rng, values, values.astype(object), np.char.encode(values))
    elif values.dtype.kind in "iu" and form == "NetCDF 3":
        values = columns.integers(rng, values.shape, ["i1", "i2", "i4"])
    elif values.dtype.kind == "f" and rng.random() < 0.3:
        values = np.tanh(values)
        encoding = {"dtype": "i2", "_FillValue": -99_99, "scale_factor": pick(rng, 0.01, 2**-9)}
        encoding["add_offset"] = pick(rng, 0.0, 1.5)
    elif values.dtype.kind == "f":
        encoding = pick(rng, {}, {"_FillValue": 1e20}, {"_FillValue": None}, {"_FillValue": -9.9})
    if sizes and values.dtype.kind in "iufbMm" and rng.random() < 0.6:
        chunks = [int(rng.integers(1, 3)) if dim != "time" else 1 for dim in sizes]
        by_form = {"NetCDF 4": {"chunksizes": chunks, "zlib": True}, "NetCDF 3": {}}
        encoding |= by_form.get(form, {"chunks": chunks})
    return xr.Variable(list(sizes), values, {"long_name": "a b"}, encoding)


def dataset(rng, form):
    sizes = {"time": int(rng.integers(2, 7)), "site": 3}
    time = columns.time_axis(rng, sizes["time"], pick(rng, *columns.CALENDARS))
    site = pick(rng, [3, 1, 2], [0.5, 0, -0.5], ["g", "São", "i"], np.arange(3).astype("m8[h]"))
    coords = {"time": time} | ({"site": site} if rng.random() < 0.8 else {})
    for name, dims in {"scalar": [], "of_site": ["site"], "of_time": ["time"]}.items():
        if rng.random() < 0.5:
            coords[name] = variable(rng, {dim: sizes[dim] for dim in dims}, form)
    data = {"x": xr.Variable(list(sizes), columns.floats(rng, tuple(sizes.values())))}
    for name in "yz":
        dims = pick(rng, ["time", "site"], ["site", "time"], ["time"], ["site"], [])
        data[name] = variable(rng, {dim: sizes[dim] for dim in dims}, form)
    return xr.Dataset(data, coords, {"title": "random"})


@pytest.mark.parametrize("form", FORMATS)
@seeded(30)
def test_open_archive_equals_xarrays_reading(tmp_path_factory, form, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("archive")
    whole = dataset(rng, form)
    cut = int(rng.integers(whole.sizes["time"]))
    pieces = [whole.isel(time=span) for span in (slice(cut), slice(cut, None))] if cut else [whole]
    paths = [folder / f"{i}.{'nc' if 'CDF' in form else 'zarr'}" for i in range(len(pieces))]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for piece, path in zip(pieces, paths, strict=True):
                FORMATS[form](piece, path)
            theirs = [xr.load_dataset(path) for path in paths]
        except (ValueError, TypeError, OverflowError):  # the format can't hold it
            return
    ours = xmoments.open_archive(paths[::-1], chunks=pick(rng, "auto", None, 2)).compute()

    for expected, span in zip(theirs, [slice(cut or None), slice(cut, None)], strict=False):
        found = ours.isel(time=span)
        assert (set(found.coords), set(found)) == (set(expected.coords), set(expected))
        assert found.attrs == expected.attrs
        for name, wanted in expected.variables.items():
            got = found.variables[name]
            assert (got.dims, got.attrs) == (wanted.dims, wanted.attrs), name
            assert (got.dtype.kind == "m") == (wanted.dtype.kind == "m"), name
            if "scale_factor" in wanted.encoding:
                assert_allclose(got, wanted, atol=1e-6)
            else:
                assert comparable(got.values) == comparable(wanted.values), name
