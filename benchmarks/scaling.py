"""What ten times the size costs, in time and in memory, and how soon a slip is refused."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import xmoments
from benchmarks.harness import Row, peak_megabytes, race
from xmoments._command.main import cli

RNG = np.random.default_rng(0)


def by_source(rows: int, groups: int):
    x = xr.DataArray(RNG.normal(size=rows), {"mjd": ("row", RNG.random(rows))}, "row")
    ids = xr.DataArray(RNG.integers(groups, size=rows), dims="row")
    return lambda: x.wmoments.groupby(ids).features()


def daily(years: int, cells: int) -> xr.DataArray:
    time = xr.date_range("1900", periods=365 * years)
    return xr.DataArray(RNG.normal(size=(len(time), cells)), {"time": time}, ["time", "cell"], "v")


def files(folder: Path, count: int):
    for day, own in enumerate(daily(2, 1000)[:count]):
        own.expand_dims("time").to_netcdf(folder / f"{day}.nc")
    return lambda: xmoments.open_archive(folder / "*.nc").wmoments.describe("time").compute()


def variables(count: int):
    x = daily(1, 10)
    data = xr.Dataset({f"v{i}": x + i for i in range(count)}).chunk(time=200)
    return lambda: data.wmoments.describe("time").compute()


def columns(folder: Path, count: int):
    pd.DataFrame(RNG.normal(size=(100, count))).add_prefix("c").to_csv(folder / "t.csv")
    line = f"describe {folder}/t.csv --dim row --overwrite --output {folder}/out.nc"
    return partial(cli, line.split(), standalone_mode=False)


def merges(count: int):
    x = daily(2, 100)
    states = [x[i : i + 1].wmoments.state("time") for i in range(count)]
    return partial(xmoments.merge, states)


#: Each takes a folder and a factor of size, and returns a job.
JOBS = {
    "rows": lambda _, k: by_source(300_000 * k, 1000),
    "groups": lambda _, k: by_source(1_000_000, 10_000 * k),
    "cells": lambda _, k: partial(daily(10, 300 * k).wmoments.jackknife, "time"),
    "files": lambda folder, k: files(folder, 40 * k),
    "variables": lambda _, k: variables(30 * k),
    "columns": lambda folder, k: columns(folder, 75 * k),
    "terms": lambda _, k: partial(daily(30, 300).wmoments.anomalies, "time", harmonics=3 * k),
    "merges": lambda _, k: merges(40 * k),
}
SLIPS = [
    'anomalies("time", harmonics=10**6)',
    'anomalies("time", trend=500)',
    "groupby_bins(x, 5 * 10**6)",
    'resample(time="2min")',
    'groupby("time.dayofyear", window=10**9 + 1)',
    "features(bands=x)",
]
CAPPED = """
import resource, time, numpy as np, xarray as xr, xmoments
resource.setrlimit(resource.RLIMIT_DATA, (2 * 10**9,) * 2)
days = xr.date_range("2000", periods=10950, calendar="noleap")
x, start = xr.DataArray(np.arange(10950.0), {{"time": days}}, name="v"), time.perf_counter()
try:
    x.wmoments.{}
except ValueError:
    print(time.perf_counter() - start)
"""


def rows() -> Iterator[Row]:
    for name, make in JOBS.items():
        with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
            jobs = make(Path(large), 10), make(Path(small), 1)
            yield Row(f"ten times the {name}", "a tenth", *race(*jobs, rounds=2), 15)
            peaks = map(peak_megabytes, jobs)
            yield Row(f"ten times the {name}: peak", "a tenth", *peaks, 15, unit="MB")
    for slip in SLIPS if sys.platform == "linux" else ():
        seconds = subprocess.check_output([sys.executable, "-c", CAPPED.format(slip)], timeout=20)
        yield Row(f"refusing `{slip}` within 2 GB", "1 s", float(seconds), 1, 1)
