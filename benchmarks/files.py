"""Files of 1 GB, which the operating system has in its cache."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import xmoments  # noqa: F401
from benchmarks.harness import Row, check, kurtosis_by_hand, race

SHAPE, CHUNKS = (64_000, 1000), (2000, 1000)


def touch(*blocks):
    return np.zeros((1, 1))


def compare(path: Path, dim: str) -> list[float]:
    with xr.open_dataset(path, chunks={"row": CHUNKS[0]}) as ds:

        def ours():
            return ds.x.wmoments.kurtosis(dim, weights=ds.w).compute()

        def only_read():
            da.map_blocks(touch, ds.x.data, ds.w.data, chunks=(1, 1), dtype=float).compute()

        few = {"column" if dim == "row" else "row": slice(3)}
        check(ours()[few], kurtosis_by_hand(ds.x[few].compute(), ds.w[few].compute(), dim))
        return race(ours, only_read, rounds=7)


def rows() -> Iterator[Row]:
    rng = da.random.default_rng(0)
    arrays = {
        "x": rng.normal(20, 1, SHAPE, chunks=CHUNKS),
        "w": rng.uniform(0.5, 2, SHAPE, chunks=CHUNKS),
    }
    data = xr.Dataset({name: (["row", "column"], array) for name, array in arrays.items()})
    with tempfile.TemporaryDirectory() as folder:
        paths = {"NetCDF": Path(folder, "data.nc"), "Zarr": Path(folder, "data.zarr")}
        data.to_netcdf(paths["NetCDF"])
        data.to_zarr(paths["Zarr"], zarr_format=2)
        for kind, path in paths.items():
            for dim, way in {"column": "within chunks", "row": "across chunks"}.items():
                yield Row(f"1 GB of {kind}, {way}", "Dask only reading", *compare(path, dim), 1.3)
