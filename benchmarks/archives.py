"""Many small files, which the operating system has in its cache."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import xarray as xr

import xmoments
from benchmarks.harness import Row, check, race

FILES = 1000
WORK = f"the command: std of {FILES:,} monthly files of 1°"


def write(folder: Path) -> tuple[list[str], np.ndarray]:
    """Each file counts its days from its own month, as xarray writes them."""
    rng, paths, first_row = np.random.default_rng(0), [], []
    grid = {
        "lat": ("lat", np.arange(180) - 89.5, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(360) + 0.5, {"units": "degrees_east"}),
    }
    for month in xr.date_range("1900", periods=FILES, freq="MS"):
        tas = rng.normal(280, 5, (1, 180, 360)).astype(np.float32)
        data = xr.Dataset(
            {"tas": (["time", *grid], tas, {"units": "K"})}, {"time": [month], **grid}
        )
        paths.append(str(folder / f"tas_{month:%Y%m}.nc"))
        data.to_netcdf(paths[-1])
        first_row.append(tas[0, 0])
    return paths, np.std(first_row, 0, float, ddof=1)


def only_read(paths: list[str]) -> None:
    for path in paths:
        with netCDF4.Dataset(path) as file:
            file["tas"][:]


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths, expected = write(Path(folder))
        run, output = partial(subprocess.run, check=True), f"{folder}/std.nc"
        options = ["--dim", "time", "--stats", "std", "--overwrite", "--output", output]
        jobs = [
            partial(run, [sys.executable, "-m", "xmoments", "describe", *paths, *options]),
            partial(only_read, paths),
        ]
        if shutil.which("cdo"):
            jobs.append(
                partial(run, ["cdo", "-s", "-O", "timstd1", "-cat", *paths, f"{folder}/cdo"])
            )
        ours, loop, *cdo = race(*jobs, rounds=5)
        check(xr.load_dataset(output).tas_std[0], expected)
        yield Row(WORK, "a netCDF4 loop that only reads", ours, loop, 3)
        for theirs in cdo:
            yield Row(WORK, "`cdo timstd1 -cat`", ours, theirs, 3)

        few = paths[:200]
        check(xmoments.open_archive(few).tas[::50], xr.open_mfdataset(few).tas[::50])
        opening = partial(xmoments.open_archive, few), lambda: xr.open_mfdataset(few).close()
        yield Row(
            "`open_archive` on 200 files", "`xr.open_mfdataset`", *race(*opening, rounds=5), 0.6
        )
