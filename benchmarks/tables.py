"""The command on a folder of Parquet files, in which every source is in every file."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.harness import Row, check, race
from xmoments._command.main import cli

SOURCES, ROWS_IN_A_FILE = 100_000, 2_500_000
COMMAND = """
from xmoments._command.main import main
main()
"""
LIBRARY = """
import sys, xmoments
ds = xmoments.open_table(sys.argv[1])
m, errors = ds.mag.assign_coords(t=ds.t).wmoments, ds.err
{}.compute()
"""
PEAK = 'print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])'
#: For each job, the command's options and the library's call.
JOBS = {
    "groups": ("--groupby oid", "m.groupby(ds.oid).kurtosis(errors=errors)"),
    "periods": ("--resample t=MS", "m.resample(t='MS').kurtosis(errors=errors)"),
    "labelled blocks": (
        "--groupby oid --blocks night",
        "m.groupby(ds.oid).jackknife(blocks=ds.night, stats='kurtosis', errors=errors)",
    ),
}


def write(folder: Path, rows: int, by_source: bool) -> None:
    rng = np.random.default_rng(0)
    ids = rng.integers(2**62, size=SOURCES)
    folder.mkdir()
    for i in range(rows // ROWS_IN_A_FILE):
        oid = rng.choice(ids, ROWS_IN_A_FILE)
        mag, err = rng.normal(18, 1, len(oid)), rng.uniform(0.05, 0.2, len(oid))
        oid, night = np.sort(oid) if by_source else oid, rng.integers(8, size=len(oid))
        t = np.datetime64("2020", "s") + rng.integers(10**8, size=len(oid)).astype("m8[s]")
        table = pa.table({"oid": oid, "mag": mag, "err": err, "night": night, "t": t})
        pq.write_table(table, folder / f"{i:02}.parquet")


def arguments(folder: Path, *more: str) -> list[str]:
    job = ["--var", "mag", "--stats", "kurtosis", *more]
    return ["describe", str(folder), *job, "--output", f"{folder}.parquet", "--overwrite"]


def peak_megabytes(code: str, *words: str) -> float:
    return int(subprocess.check_output([sys.executable, "-c", code + PEAK, *words])) / 1000


def peaks(large: Path, small: Path, work: str) -> Iterator[Row]:
    for job, (options, call) in JOBS.items():
        words = [*options.split(), "--errors", "err"]
        command = [peak_megabytes(COMMAND, *arguments(path, *words)) for path in (large, small)]
        library = [peak_megabytes(LIBRARY.format(call), str(path)) for path in (large, small)]
        yield Row(f"{work}, {job}: the command's peak", "5 million rows", *command, 1.5, unit="MB")
        yield Row(f"{work}, {job}: the library's peak", "5 million rows", *library, 1.5, unit="MB")


def compared(top: Path, order: str) -> Iterator[Row]:
    small, large = top / "small", top / "large"
    for folder, count in (small, 5_000_000), (large, 50_000_000):
        write(folder, count, order == "sorted")
    connection = duckdb.connect(
        config={
            "threads": len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
        }
    )
    query = f"select oid, kurtosis(mag) as k from '{large}/*.parquet' group by oid order by oid"

    def theirs() -> None:
        connection.sql(f"copy ({query}) to '{top}/duck.parquet'")

    def ours(*more: str) -> None:
        cli(arguments(large, "--groupby", "oid", *more), standalone_mode=False)

    ours(), theirs()
    check(
        pd.read_parquet(f"{large}.parquet").mag_kurtosis,
        pd.read_parquet(top / "duck.parquet").k,
        1e-6,
    )
    weighted, plain, duck = race(lambda: ours("--errors", "err"), ours, theirs, rounds=3)
    work = f"50 million rows of Parquet, {order}"
    yield Row(f"{work}, `--errors`", "DuckDB, unweighted", weighted, duck, 1)
    yield Row(f"{work}, no weights", "DuckDB, unweighted", plain, duck, 0.8)
    if sys.platform == "linux":
        yield from peaks(large, small, work)


def rows() -> Iterator[Row]:
    for order in "shuffled", "sorted":
        with tempfile.TemporaryDirectory() as top:
            yield from compared(Path(top), order)
