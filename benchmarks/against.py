"""Times this checkout against another commit: `python -m benchmarks.against REV [WORD...]`.

Each has a process of its own, and they take turns. Words pick the jobs whose names hold one.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import xmoments
from benchmarks import cluster, groupings, processes, reductions
from benchmarks.harness import Row, race

HERE = Path(__file__).parents[1]
GRID = {"star": 20_000, "time": 1000}


def reduction(sizes, change=lambda x, w: (x, w), method="kurtosis"):
    x, w = change(*reductions.survey(sizes))
    return lambda: getattr(x.wmoments, method)("time", weights=w).compute(scheduler="sync")


def dated(x, w):
    """Without an index, a state also takes marks of its data; `benchmarks.states` times that."""
    return x.assign_coords(time=xr.date_range("2000", periods=x.sizes["time"])), w


def in_cache(gaps=0.0):
    """Rows that overlap, so that 10 million points lie in 330 kB and a call's overhead is small."""
    x, w = (own.values for own in reductions.survey({"time": 21_000}))
    x[np.random.default_rng(0).random(len(x)) < gaps] = np.nan
    rows = (np.lib.stride_tricks.sliding_window_view(own, 1000)[::2] for own in (x, w))
    x, w = (xr.DataArray(own, dims=["star", "time"]) for own in rows)
    return partial(x.wmoments.kurtosis, "time", weights=w)


def months():
    x, w = reductions.survey({"time": 3650, "cell": 3000})
    x = x.assign_coords(time=xr.date_range("2000", periods=3650))
    return lambda: x.wmoments.groupby("time.month").kurtosis(weights=w)


def table(rows, sources, chunks=None, order=lambda ids: ids):
    x, w = (a.chunk(chunks) if chunks else a for a in reductions.survey({"time": rows}))
    ids = np.random.default_rng(0).permutation(rows) % sources
    return groupings.by_label(x, w, order(ids))


def window(steps, chunks=None):
    x, w = (a.chunk(chunks) if chunks else a for a in reductions.survey({"time": 5_000_000}))
    return lambda: x.wmoments.rolling(time=steps).kurtosis(weights=w).compute(scheduler="sync")


def phases():
    x, times = reductions.survey({"star": 100_000, "time": 100})
    return partial(xmoments.phase_weights, x, "time", period=0.01, times=times)


def jackknife(sizes, dates=False):
    """With the default parts, which were single points before 0.2: beside 64 blocks if long."""
    x, w = reductions.survey(sizes)
    x = x.assign_coords(time=xr.date_range("1991", periods=sizes["time"])) if dates else x
    blocks = 64 if sizes["time"] > 64 and not hasattr(xmoments, "adjust_pvalues") else None
    return partial(x.wmoments.jackknife, "time", weights=w, blocks=blocks, confidence=0.95)


def graph(job):
    times = xr.date_range("1900", periods=400_000, freq="h", unit="s")
    x = xr.DataArray(
        da.zeros((len(times), 20_000), chunks=(40, -1)), {"time": times}, ["time", "cell"]
    )
    return partial(cluster.graph_of, job, x, None)


JOBS = {
    "long rows": partial(reduction, GRID),
    "long rows, variance": partial(reduction, GRID, method="var"),
    "long rows of 16 MB": partial(reduction, {"star": 1000, "time": 1000}),
    "long rows in cache": in_cache,
    "long rows in cache, gaps": partial(in_cache, 0.1),
    "long rows in cache, rare gaps": partial(in_cache, 0.0003),
    "float32": partial(reduction, GRID, lambda x, w: (x.astype("f4"), w)),
    "1-D weights": partial(reduction, GRID, lambda x, w: (x, w[0])),
    "no weights": partial(reduction, GRID, lambda x, w: (x, None)),
    **{
        name: partial(reduction, sizes)
        for name, sizes in reductions.LAYOUTS.items()
        if "NaN" not in name
    },
    "across chunks": partial(
        reduction, {"time": 20_000, "star": 1000}, lambda *a: [x.chunk(1000) for x in a]
    ),
    "100 points": partial(reduction, {"time": 100}),
    "a state": partial(reduction, GRID, dated, "state"),
    "a state of 100 points": partial(reduction, {"time": 100}, dated, "state"),
    "months": months,
    "shuffled table": partial(table, 5_000_000, 50_000),
    "chunked table, shuffled": partial(table, 20_000_000, 1_000_000, 200_000),
    "chunked table, sorted": partial(table, 20_000_000, 1_000_000, 200_000, np.sort),
    "window of 100": partial(window, 100),
    "chunked window of 10": partial(window, 10, 500_000),
    "chunked window of 10,000": partial(window, 10_000, 500_000),
    "phase weights": phases,
    "jackknife, 50 points": partial(jackknife, {"star": 100_000, "time": 50}),
    "jackknife, 200 points": partial(jackknife, {"star": 20_000, "time": 200}),
    "jackknife, 1,000 points": partial(jackknife, {"star": 10_000, "time": 1000}),
    "jackknife, a grid of 1,000 steps": partial(jackknife, {"time": 1000, "cell": 10_000}),
    "jackknife, 30 years": partial(jackknife, {"time": 10_957, "cell": 2000}, dates=True),
    **{f"graph of {name}": partial(graph, job) for name, job in cluster.JOBS.items()},
    "first call, empty cache": lambda: processes.without_cache,
    "first call, cached": lambda: partial(processes.python, processes.FIRST_CALL),
}


def serve() -> None:
    current = None
    for name in map(str.strip, sys.stdin):
        if name != current:
            current, job = name, JOBS[name]()
        print(race(job, rounds=1)[0], flush=True)


def seconds(worker, name: str) -> float:
    print(name, file=worker.stdin, flush=True)
    return float(worker.stdout.readline())


@contextlib.contextmanager
def checked_out(revision: str) -> Iterator[str]:
    """Give a folder with that commit's package, and today's benchmarks."""
    with tempfile.TemporaryDirectory() as other:
        archive = subprocess.check_output(["git", "archive", revision, "xmoments"], cwd=HERE)
        subprocess.run(["tar", "-x"], input=archive, cwd=other, check=True)
        Path(other, "benchmarks").symlink_to(HERE / "benchmarks")
        yield other


def compared(other: str, names: Iterable[str]) -> Iterator[tuple[str, float, float]]:
    """Yield each job's best time here, and with the package in another folder."""
    line = [sys.executable, "-c", "import benchmarks.against as a; a.serve()"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    start = partial(subprocess.Popen, line, env=os.environ | {"OMP_NUM_THREADS": "1"}, **pipes)
    with start(cwd=HERE) as ours, start(cwd=other) as theirs:
        for name in names:
            rounds = []
            while len(rounds) < 4 or (len(rounds) < 60 and np.sum(rounds[1:]) < 3):
                rounds.append([seconds(worker, name) for worker in (ours, theirs)])
            yield name, *np.min(rounds, axis=0)


def main(revision: str, *words: str) -> None:
    names = [name for name in JOBS if not words or any(word in name for word in words)]
    with checked_out(revision) as other:
        for name, now, then in compared(other, names):
            print(Row(name, revision, now, then), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
