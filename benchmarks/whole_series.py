"""What needs each series whole, on archives chunked by time and on shuffled tables."""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import Row, race
from benchmarks.processes import python

#: 50 years are 1.2 GB.
GRID, YEARS, ROWS, SOURCES = (90, 180), 50, 100_000_000, 500_000
OF_ARCHIVES = {
    "the median": 'data.tas.wmoments.median("time")',
    "the 90th percentile by day": 'data.tas.wmoments.groupby("time.dayofyear").quantile(0.9)',
    "the same in windows of 5 days": (
        'data.tas.wmoments.groupby("time.dayofyear", window=5).quantile(0.9)'
    ),
    "the yearly mean of `exceeds`": (
        'data.tas.wmoments.exceeds(0.9).wmoments.resample(time="YS").mean()'
    ),
    "the tests of normality": 'data.tas.wmoments.describe("time", stats="normality_pvalue")',
    "the seasonal jackknife within days": (
        'data.tas.wmoments.groupby("time.season").jackknife(within="time.dayofyear")'
    ),
}
OF_TABLES = {
    "medians by source": "data.mag.wmoments.groupby(data.oid).median()",
    "the jackknife by source": "data.mag.wmoments.groupby(data.oid).jackknife()",
}

#: The graph is built before any Client. Each worker has a folder of its own.
JOB = """
import time, dask, numpy as np, xmoments

def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1000

dask.config.set(num_workers=2)
start = time.perf_counter()
data = xmoments.{opener}({path!r})
lazy = {call}
if {on_workers}:
    from distributed import Client

    options = dict(threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with Client(n_workers=2, memory_limit=10**9, **options) as client:
        workers, found = set(client.nthreads()), lazy.compute()
        peaks = client.run(peak)
    assert set(peaks) == workers, "a worker was lost"
    most = max(peaks.values())
else:
    found, most = lazy.compute(), peak()
seconds = time.perf_counter() - start
assert np.isfinite(found.to_dataarray() if hasattr(found, "data_vars") else found).mean() > 0.9
print(seconds, most)
"""


def write_archive(folder: Path, years: int) -> None:
    folder.mkdir()
    rng = np.random.default_rng(0)
    for year in range(years):
        with netCDF4.Dataset(folder / f"{year:03}.nc", "w") as file:
            for dim, size in zip(("time", "y", "x"), (365, *GRID), strict=True):
                file.createDimension(dim, size)
            time = file.createVariable("time", "f8", ["time"])
            time.setncatts({"units": "days since 1900-01-01", "calendar": "noleap"})
            time[:] = 365 * year + np.arange(365)
            options = {"zlib": True, "complevel": 1, "chunksizes": (1, *GRID)}
            tas = file.createVariable("tas", "f4", ["time", "y", "x"], **options)
            tas[:] = 280 + 5 * rng.standard_normal(tas.shape, "f4")


def read(folder: Path) -> None:
    for path in sorted(folder.iterdir()):
        with netCDF4.Dataset(path) as file:
            file["tas"][:]


def write_table(path: Path, rows: int, sources: int) -> None:
    rng, size = np.random.default_rng(0), min(rows, 10**6)
    schema = pa.schema({"oid": pa.int64(), "mjd": pa.float64(), "mag": pa.float32()})
    with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for _ in range(rows // size):
            ids = rng.integers(sources, size=size)
            columns = ids, rng.uniform(58e3, 60e3, size), rng.standard_normal(size, "f4")
            writer.write_table(pa.table(list(columns), schema=schema))


def measured(opener: str, path: str, call: str, on_workers: bool = False) -> list[float]:
    script = JOB.format(opener=opener, path=path, call=call, on_workers=on_workers)
    return [float(word) for word in python(script).split()]


def of_jobs(
    title: str, opener: str, small: str, large: str, jobs: dict[str, str], reading: float | None
) -> Iterator[Row]:
    for name, call in jobs.items():
        measured(opener, small, call)  # which compiles
        seconds, peak = measured(opener, large, call)
        work = f"{title}, {name}"
        if reading:
            target = 3 if "jackknife" in name else None
            yield Row(work, "netCDF4 only reading", seconds, reading, target)
        yield Row(f"{work}, in {seconds:.0f} s: peak", "1.1 GB", peak, 1100, 1, unit="MB")
        seconds, peak = measured(opener, large, call, on_workers=True)
        yield Row(f"{work}, on two workers in {seconds:.0f} s", "1 GB", peak, 1000, 1, unit="MB")


def archive_rows(years: int = YEARS) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name, "archive")
        write_archive(folder, years)
        (reading,) = race(lambda: read(folder), rounds=2)
        paths = f"{folder}/00?.nc", f"{folder}/*.nc"
        yield from of_jobs(f"{years} years", "open_archive", *paths, OF_ARCHIVES, reading)


def table_rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        small, large = Path(name, "small.parquet"), Path(name, "large.parquet")
        write_table(small, ROWS // 10, SOURCES)
        write_table(large, ROWS, SOURCES)
        title = f"{ROWS:,} shuffled rows"
        yield from of_jobs(title, "open_table", str(small), str(large), OF_TABLES, None)
        call = "data.mag.wmoments.groupby(data.oid).features()"
        _, few, many = (measured("open_table", str(own), call)[1] for own in (small, small, large))
        yield Row(f"{title}, features: peak", "a tenth of the rows", many, few, 1.5, unit="MB")


def rows() -> Iterator[Row]:
    if sys.platform == "linux":
        yield from archive_rows()
        yield from archive_rows(210)
        yield from table_rows()
