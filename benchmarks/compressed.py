"""Daily grids of 1° in NetCDF 4, shuffled and deflated, as archives publish them."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import netCDF4
import numpy as np
import xarray as xr
from distributed import Client

import xmoments
from benchmarks.harness import Row, check, race

GRID = {"lat": np.arange(180) - 89.5, "lon": np.arange(360) + 0.5}
#: Which make 2 GB of float32.
YEARS = 22
PACKED = {"dtype": "i2", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}
#: How each file of the comparison is stored.
FORMS = {
    "float32 by day": {"chunksizes": (1, 180, 360)},
    "float32 in tiles of 73 × 36 × 72": {"chunksizes": (73, 36, 72)},
    "float32 in series of 365 × 10 × 10": {"chunksizes": (365, 10, 10)},
    "packed int16 with land": {"chunksizes": (1, 180, 360), **PACKED},
}


def write(folder: Path, years: int, form: dict) -> list[str]:
    """Every year has the values of the first, so only its dates need writing."""
    folder.mkdir()
    rng, paths = np.random.default_rng(0), [str(folder / f"tas_{i:02}.nc") for i in range(years)]
    climate = 260 + 40 * np.cos(np.deg2rad(GRID["lat"]))[:, None]
    tas = (climate + rng.normal(0, 3, (365, 180, 360))).astype("f4")
    if "scale_factor" in form:
        tas[:, 40:140, 30:220] = np.nan
    days = {"units": "days since 2001-01-01", "calendar": "noleap"}
    coords = {"time": ("time", np.arange(365.0), days), **GRID}
    data = xr.Dataset({"tas": (list(coords), tas, {"units": "K"})}, coords)
    data.lat.attrs["units"], data.lon.attrs["units"] = "degrees_north", "degrees_east"
    data.to_netcdf(paths[0], encoding={"tas": {"zlib": True, "complevel": 1, **form}})
    for year, path in enumerate(paths[1:], 1):
        with netCDF4.Dataset(shutil.copy(paths[0], path), "a") as file:
            file["time"][:] += 365 * year
    os.sync()  # or writing them out would take a core from the timings
    return paths


def only_read(paths: list[str]) -> None:
    for path in paths:
        with netCDF4.Dataset(path) as file:
            file["tas"][:]


def described(paths: list[str], **options) -> xr.Dataset:
    return xmoments.open_archive(paths).tas.wmoments.describe("time").compute(**options)


def through_xarray(paths: list[str]) -> xr.Dataset:
    with xr.open_mfdataset(paths, chunks={"time": 365, "lat": -1, "lon": -1}) as data:
        return data.tas.wmoments.describe("time").compute()


def library(folder: Path) -> Iterator[Row]:
    for i, (name, form) in enumerate(FORMS.items()):
        paths = write(folder / str(i), 4, form)
        check(described(paths)["std"], through_xarray(paths)["std"], 1e-6)
        jobs = [partial(job, paths) for job in (described, only_read, through_xarray)]
        ours, reading, theirs, alone = race(
            *jobs, partial(described, paths, num_workers=1), rounds=5
        )
        work = f"`open_archive` and `describe`, {name}"
        yield Row(work, "netCDF4 only reading", ours, reading, None if i else 0.4)
        yield Row(work, "the same through xarray's reader", ours, theirs, 0.5)
        yield Row(work, "one thread", ours, alone, None if i else 0.59)


def command_line(paths: list[str], output: str) -> list[str]:
    options = "--dim", "time", "--stats", "std", "--overwrite", "--output", output
    return [sys.executable, "-m", "xmoments", "describe", *paths, *options]


def command(paths: list[str], output: str, scheduler: str) -> Iterator[Row]:
    run, line = partial(subprocess.run, check=True), command_line(paths, output)
    places = [], ["--scheduler", scheduler], ["--workers", "2"]
    jobs = [partial(run, line + place) for place in places]
    theirs = partial(run, ["cdo", "-s", "-O", "timstd1", "-cat", *paths, f"{output}.cdo"])
    threads, running, started, cdo = race(*jobs, theirs, rounds=2)
    check(xr.load_dataset(output).tas_std, xr.load_dataset(f"{output}.cdo").tas[0], 1e-4)
    yield Row("the command on 2 GB of values", "`cdo timstd1`", threads, cdo, 0.65)
    yield Row("the same on two workers that are running", "`cdo timstd1`", running, cdo, 0.65)
    yield Row("the same with `--workers 2`, which starts them", "`cdo timstd1`", started, cdo, 0.65)


def peak_megabytes() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000


def memory(client: Client, paths: list[str]) -> Row:
    peaks = []
    for some in paths[:2], paths[:20]:
        described(some)
        peaks.append(max(client.run(peak_megabytes).values()))
    return Row("a worker's peak, on 20 years", "2 years", *peaks[::-1], 1.25, unit="MB")


def on_workers(folder: Path) -> Iterator[Row]:
    local = {"host": "127.0.0.1", "dashboard_address": None}
    # Dask leaves its workers' settings for malloc and threads behind, where they would slow CDO.
    with mock.patch.dict(os.environ):
        client = Client(n_workers=2, threads_per_worker=1, **local)
    with client:
        for i, (name, form) in enumerate(FORMS.items()):
            paths = write(folder / f"long{i}", YEARS, form)
            if not i and sys.platform == "linux":
                yield memory(client, paths)
            times = race(partial(described, paths), partial(only_read, paths), rounds=3)
            work = f"`describe` on two worker processes, {name}"
            yield Row(work, "netCDF4 only reading", *times, None if i else 0.4)
            if not i and shutil.which("cdo"):
                yield from command(paths, str(folder / "std.nc"), client.scheduler.address)
            shutil.rmtree(Path(paths[0]).parent)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from library(Path(folder))
        yield from on_workers(Path(folder))
