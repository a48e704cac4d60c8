"""Far more data than the workers can hold, and graphs of many chunks."""

import pickle
import time
from collections.abc import Iterator
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import xmoments  # noqa: F401
from benchmarks.harness import Row, one_thread, race

POINTS = 2_500_000_000  # 20 GB
WORKER_BYTES = 10**9

JOBS = {
    "a plain reduction": lambda x, w: x.wmoments.kurtosis("time", weights=w),
    "monthly groups": lambda x, w: x.wmoments.groupby("time.month").kurtosis(weights=w),
    "a window of 30": lambda x, w: x.wmoments.rolling(time=30).kurtosis(weights=w),
}


def generated(days: int, cells: int, steps: int):
    values = da.random.default_rng(0).random((days, cells), chunks=(steps, -1))
    x = xr.DataArray(
        values, {"time": xr.date_range("1900", periods=days, freq="D", unit="s")}, ["time", "cell"]
    )
    return x, xr.DataArray(np.random.default_rng(1).uniform(0.5, 2, days), dims="time")


def report(dask_worker):
    """Return a worker's peak memory, and how often it wrote to disk."""
    with open("/proc/self/status") as status:  # noqa: PTH123
        peak = int(status.read().split("VmHWM:")[1].split()[0]) * 1024
    return peak, dask_worker.data.cumulative_metrics.get(("disk-write", "count"), 0)


def local_cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=WORKER_BYTES,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


def through_small_workers(name: str, steps: int, cells: int) -> Row:
    with local_cluster(2) as local, Client(local) as client:
        before, start = set(client.nthreads()), time.perf_counter()
        average = JOBS[name](*generated(POINTS // cells, cells, steps)).mean().compute()
        seconds, reports = time.perf_counter() - start, client.run(report)
    # A uniform distribution has -1.2, which G2 of 30 points overshoots a little.
    assert abs(average + 1.2) < 0.12, float(average)
    peaks, spills = zip(*reports.values(), strict=True)
    outcome = f"{sum(spills):g} spills, {len(before - set(reports))} workers lost"
    work = f"20 GB in chunks of {steps} × {cells:,}, {name}: {seconds:.0f} s, {outcome}"
    # Dask starts to spill at 70%. Any spill or loss misses the target.
    target = 0.7 if set(reports) == before and not any(spills) else 0
    return Row(work, "a worker's limit", max(peaks) / 1e6, WORKER_BYTES / 1e6, target, unit="MB")


def time_of_short_rows() -> float:
    x = xr.DataArray(np.random.default_rng(0).random((250_000, 20)), dims=["star", "time"])
    job = partial(x.wmoments.kurtosis, "time", weights=x[::-1] + 1, unbiased=False)
    assert abs(job().mean() + 1) < 0.1
    with one_thread():
        return race(job, rounds=30)[0]


def on_a_worker() -> Row:
    """Dask makes its workers give memory back at once, so that each new array costs page faults."""
    with local_cluster(1) as local, Client(local) as client:
        jobs = lambda: client.submit(time_of_short_rows, pure=False).result(), time_of_short_rows
        turns = [job() for _ in range(3) for job in jobs]
    return Row(
        "rows of 20 on a Dask worker", "outside one", min(turns[::2]), min(turns[1::2]), 1.15
    )


def graph_of(job, x, w) -> dict:
    return dict(job(x, w).__dask_graph__())


def rows() -> Iterator[Row]:
    yield on_a_worker()
    for name, steps in ("a plain reduction", 1), *((name, 20) for name in JOBS):
        yield through_small_workers(name, steps, 250_000)

    yield from graphs()


def graphs() -> Iterator[Row]:
    inputs = []
    for chunks in 100_000, 10_000:
        times = xr.date_range("1900", periods=40 * chunks, freq="h", unit="s")
        values = da.zeros((len(times), 20_000), chunks=(40, -1))
        inputs.append((xr.DataArray(values, {"time": times}, ["time", "cell"]), None))
    for name, job in JOBS.items():
        builds = [partial(graph_of, job, *pair) for pair in inputs]
        work, peer = f"graph of 100,000 chunks, {name}", "10,000 chunks"
        yield Row(work, peer, *race(*builds, rounds=3), 15)
        sizes = (len(pickle.dumps(build())) / 1e6 for build in builds)
        yield Row(f"{work}: size", peer, *sizes, 11, unit="MB")
    # Part of that growth is Dask's and the garbage collector's, whatever the reduction.
    builds = [partial(graph_of, lambda x, w: x.sum("time"), *pair) for pair in inputs]
    yield Row("graph of 100,000 chunks, Dask's own sum", "10,000 chunks", *race(*builds, rounds=3))
