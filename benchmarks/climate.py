"""The calls that a climate scientist ends with, on a deflated archive, from opening it on."""

import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.stats
import xarray as xr

import xmoments
from benchmarks.harness import Row, check, race
from benchmarks.whole_series import read, write_archive

#: Each call, with the most that it may take of the time of reading.
CALLS = {
    "`describe`": (lambda m: m.describe("time")["skew"], 0.4),
    "`jackknife`": (lambda m: m.jackknife("time")["mean_stderr"], 0.6),
    "skewness by season, within days": (
        lambda m: m.groupby("time.season").skew(within="time.dayofyear", unbiased=False),
        1,
    ),
    "its jackknife": (
        lambda m: m.groupby("time.season").jackknife(
            stats=["skew"], within="time.dayofyear", unbiased=False
        )["skew"],
        1.5,
    ),
    "kurtosis of anomalies": (lambda m: m.anomalies("time", trend=1).wmoments.kurtosis("time"), 1),
    "the tests of normality": (lambda m: m.describe("time", stats="skew_z").skew_z, 2.5),
    "the median": (lambda m: m.median("time"), 1),
    "the 90th percentile by day": (lambda m: m.groupby("time.dayofyear").quantile(0.9), 1),
    "the same with `window=5`": (
        lambda m: m.groupby("time.dayofyear", window=5).quantile(0.9),
        2.5,
    ),
    "`exceeds`, and its yearly mean": (
        lambda m: m.exceeds(0.9).wmoments.resample(time="YS").mean(),
        4,
    ),
}


def of_one_cell(tas: xr.DataArray) -> list[tuple[object, float]]:
    """Return what each call must give for a series, by other means, and how nearly."""
    x, steps = tas.values.astype(float), np.arange(tas.size)
    years = x.reshape(-1, 365)
    distances = tas.copy(data=(years - years.mean(0)).ravel())
    seasons = [scipy.stats.skew(own.values) for _, own in distances.groupby("time.season")]
    angles = np.outer(steps, [1, 2, 3]) * 2 * np.pi / 365
    terms = np.column_stack([steps**0, steps, np.cos(angles), np.sin(angles)])
    around = tas.astype(float).rolling(time=5, center=True).construct("window")
    return [
        (scipy.stats.skew(x, bias=False), 1e-8),
        (scipy.stats.sem(years.mean(1)), 0.1),  # which may be widened
        (seasons, 1e-8),
        (seasons, 1e-8),
        (scipy.stats.kurtosis(x - terms @ np.linalg.lstsq(terms, x)[0], bias=False), 1e-8),
        (scipy.stats.skewtest(x).statistic, 0.01),
        (np.median(x), 1e-8),
        (np.quantile(years, 0.9, 0), 1e-8),
        (around.groupby("time.dayofyear").quantile(0.9, ...), 1e-8),
        (0.1, 0.07),
    ]


def ours(folder: Path, call) -> xr.DataArray:
    return call(xmoments.open_archive(folder / "*.nc").tas.wmoments).compute()


def beside_reading(folder: Path, only: str = "") -> Iterator[Row]:
    first = xmoments.open_archive(folder / "*.nc").tas.isel(y=0, x=0).compute()
    for (name, (call, target)), expected in zip(CALLS.items(), of_one_cell(first), strict=True):
        if only in name:
            check(ours(folder, call).isel(y=0, x=0), *expected)
            times = race(partial(ours, folder, call), partial(read, folder), rounds=3)
            yield Row(f"20 years, {name}", "netCDF4 only reading", *times, target)


def by_xclim(folder: Path) -> xr.DataArray:
    with warnings.catch_warnings(action="ignore"):
        from xclim.core.calendar import percentile_doy

        with xr.open_mfdataset(f"{folder}/*.nc", chunks={"time": -1}) as data:
            return percentile_doy(data.tas.assign_attrs(units="K"), 5, 90).compute()


def cdo(line: str) -> None:
    subprocess.run(["cdo", "-s", "-O", "-L", *line.split()], check=True, capture_output=True)


def by_cdo(folder: Path) -> float:
    """It is given one file, and must first find the limits of its histograms."""
    whole = folder / "whole"
    cdo(f"-z zip_1 mergetime {' '.join(map(str, sorted(folder.glob('*.nc'))))} {whole}")
    line = f"ydrunpctl,90,5 {whole} -ydrunmin,5 {whole} -ydrunmax,5 {whole} {folder}/cdo"
    return race(partial(cdo, line), rounds=1)[0]


def beside_peers(folder: Path) -> Iterator[Row]:
    def call(m):
        return m.groupby("time.dayofyear", window=5).quantile(0.9, method="median_unbiased")

    work, found = "30 years, the 90th percentile in windows of 5 days", ours(folder, call)
    kept = []
    (slow,) = race(lambda: kept.append(by_xclim(folder)), rounds=1)
    check(found, kept[0].squeeze().transpose(*found.dims), 1e-6)
    (fast,) = race(partial(ours, folder, call), rounds=3)
    yield Row(work, "xclim's `percentile_doy`", fast, slow, 10, faster=True)
    if shutil.which("cdo"):
        yield Row(work, "`cdo ydrunpctl`", fast, by_cdo(folder), 1, faster=True)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        for years, compared in (20, beside_reading), (30, beside_peers):
            write_archive(folder := Path(name, str(years)), years)
            yield from compared(folder)


if __name__ == "__main__":  # python -m benchmarks.climate FOLDER [WORD], to tune one call
    if not Path(sys.argv[1]).exists():
        write_archive(Path(sys.argv[1]), 20)
    for row in beside_reading(Path(sys.argv[1]), *sys.argv[2:]):
        print(row, flush=True)
