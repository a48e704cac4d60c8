"""Moments about each group's mean, and of the data less a fit."""

import sys
from collections.abc import Iterator
from functools import partial

import xarray as xr

from benchmarks.harness import Row, check, one_thread, race
from benchmarks.processes import python
from benchmarks.reductions import survey

#: A daily grid of 1°, in chunks of time. Making a chunk costs about as much as reading one.
JOB = """
import time, dask.array as da, numpy as np, xarray as xr, xmoments
dates = xr.date_range("1991", periods={years} * 365, calendar="noleap")
data = da.random.default_rng(0).random((len(dates), 180, 360), "f4", chunks=(73, -1, -1))
tas = xr.DataArray(data, {{"time": dates}}, ["time", "lat", "lon"])
start = time.perf_counter()
found = ({anomalies}).wmoments.kurtosis("time").compute()
assert -1.25 < found.mean() < -1
print(time.perf_counter() - start, open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
OURS = 'tas.wmoments.anomalies("time")'
XARRAYS = 'tas.groupby("time.dayofyear") - tas.groupby("time.dayofyear").mean()'


def seconds_and_megabytes(anomalies: str, years: int) -> tuple[float, float]:
    seconds, kilobytes = map(float, python(JOB.format(anomalies=anomalies, years=years)).split())
    return seconds, kilobytes / 1000


def rows() -> Iterator[Row]:
    x, w = survey({"time": 3650, "cell": 3000})
    x = x.assign_coords(time=xr.date_range("2000", periods=3650))
    within = partial(x.wmoments.var, "time", within="time.month")
    check(
        within(unbiased=False),
        (x.groupby("time.month") - x.groupby("time.month").mean()).var("time"),
    )
    with one_thread():
        times = race(
            lambda: x.wmoments.kurtosis("time", weights=w, within="time.month"),
            lambda: x.wmoments.groupby("time.month").kurtosis(weights=w),
        )
    yield Row('`within="time.month"`, 3,650 × 3,000', '`groupby("time.month")`', *times, 1.25)

    if sys.platform == "linux":
        seconds_and_megabytes(OURS, 1)  # which compiles
        short, ours = (seconds_and_megabytes(OURS, years) for years in (3, 30))
        theirs = seconds_and_megabytes(XARRAYS, 30)
        work = "the kurtosis of anomalies, 30 years of a daily grid"
        yield Row(work, "xarray's climatology", ours[0], theirs[0], 0.333)
        yield Row(f"{work}: peak", "3 years", ours[1], short[1], 1.3, unit="MB")
        yield Row(f"{work}: peak", "xarray's climatology", ours[1], theirs[1], unit="MB")
