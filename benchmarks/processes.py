"""What needs a fresh process: peak memory, and the time to a first result."""

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import xmoments
from benchmarks.harness import Row, race

PEAK = """
import dask.array as da, xarray as xr, xmoments
steps, chunks = {steps}, {chunks}
data = da.random.default_rng(0).random((steps * chunks, 100_000), chunks=(steps, -1))
found = xr.DataArray(data, dims=["time", "cell"]).wmoments.kurtosis("time").compute()
assert abs(found.mean() + 1.2) < 0.01
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
IMPORTS = "import xarray, dask.array, numba"
FIRST_CALL = """
import xarray as xr, xmoments
found = xr.DataArray([1.0, 2, 4, 7, 16]).wmoments.kurtosis(weights=[3.0, 1, 2, 1, 1])
assert abs(found - 11.39572515) < 1e-7
"""
FIRST_DESCRIBE = """
import time, numpy as np, xarray as xr, xmoments
grid = xr.DataArray(np.ones((40, 90, 180), "f4"), dims=["time", "lat", "lon"]).chunk(time=10)
start = time.perf_counter()
grid.wmoments.describe("time").compute()
print(time.perf_counter() - start)
"""


def python(code: str, **env: str) -> str:
    return subprocess.check_output([sys.executable, "-c", code], env=os.environ | env, text=True)


def without_cache() -> None:
    with tempfile.TemporaryDirectory() as empty:
        python(FIRST_CALL, NUMBA_CACHE_DIR=empty)


def peak_megabytes(steps: int, chunks: int) -> float:
    return min(int(python(PEAK.format(steps=steps, chunks=chunks))) for _ in range(3)) / 1000


def rows() -> Iterator[Row]:
    compileall.compile_dir(Path(xmoments.__file__).parent, quiet=1)  # as installing it does
    jobs = without_cache, partial(python, FIRST_CALL), partial(python, IMPORTS)
    cold, warm, imports = race(*jobs, rounds=5)
    yield Row("a script's first call, empty cache", f"`{IMPORTS}`", cold, imports, 8)
    yield Row("a script's first call, cached", f"`{IMPORTS}`", warm, imports, 1.25)
    with tempfile.TemporaryDirectory() as empty:
        cold, warm = (float(python(FIRST_DESCRIBE, NUMBA_CACHE_DIR=empty)) for _ in range(2))
    yield Row("compiling for the first `describe` of a grid", "2 s", cold - warm, 2, 1)

    if sys.platform == "linux":
        for steps, chunks in (50, 20), (1, 500):
            peaks = peak_megabytes(steps, 10 * chunks), peak_megabytes(steps, chunks)
            work = f"{10 * chunks:,} chunks of {steps} × 100,000: peak"
            yield Row(work, f"{chunks} chunks", *peaks, 1.25, unit="MB")
