"""Groups, windows and phase weights in memory, on one thread."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import xmoments
from benchmarks.harness import Row, check, kurtosis_by_hand, one_thread, peak_megabytes, race
from benchmarks.reductions import survey


def by_label(x, w, ids):
    """Return a checked job that groups a long table."""
    labels = xr.DataArray(ids, dims="time", name="source")

    def job():
        return x.wmoments.groupby(labels).kurtosis(weights=w).compute(scheduler="sync")

    found = job()
    for source in ids[:: len(ids) // 5]:
        own = np.flatnonzero(ids == source)
        check(found.sel(source=source), kurtosis_by_hand(x[own], w[own], "time"))
    return job


def months() -> Iterator[Row]:
    x, w = survey({"time": 3650, "cell": 3000})
    x = x.assign_coords(time=xr.date_range("2000", periods=3650))
    may = (x.time.dt.month == 5).values

    def ours():
        return x.wmoments.groupby("time.month").kurtosis(weights=w)

    check(ours().sel(month=5), kurtosis_by_hand(x[may], w[may], "time"))
    with xr.set_options(use_flox=True):
        times = race(ours, lambda: x.groupby("time.month").var())
    yield Row("months of 3,650 × 3,000", "flox, unweighted `var`", *times, 15, faster=True)


def tables() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    for order in "sorted", "shuffled":
        jobs, peers = [], []
        for sources in 1_000_000, 100_000:
            x, w = (array.chunk(200_000) for array in survey({"time": 20 * sources}))
            ids = np.repeat(np.arange(sources), 20)
            ids = ids if order == "sorted" else rng.permutation(ids)
            jobs.append(by_label(x, w, ids))
            peers.append(partial(lambda s, ids: s.groupby(ids).kurt(), pd.Series(x.values), ids))
        # Groups × chunks would make these ratios 100.
        work, peer = f"1,000,000 sources in 100 chunks, {order}", "100,000 in 10"
        large, small, their_large, their_small = race(*jobs, *peers, rounds=5)
        yield Row(work, peer, large, small, 15)
        # The larger table outgrows the processor's caches, for any library.
        growth = large / small, their_large / their_small
        yield Row(f"{work}: that growth", "pandas' growth", *growth, 1.25, unit="times")
        yield Row(f"{work}: peak", peer, *map(peak_megabytes, jobs), 15, unit="MB")


def windows() -> Iterator[Row]:
    x, w = survey({"time": 5_000_000})

    def job(values, weights, window):
        def run():
            result = values.wmoments.rolling(time=window).kurtosis(weights=weights)
            return result.compute(scheduler="sync")

        last = slice(3_000_001 - window, 3_000_001)
        check(run()[3_000_000], kurtosis_by_hand(x[last], w[last], "time"))
        return run

    column = pd.Series(x.values)
    fading = partial(x.wmoments.rolling_exp(time=100).var, weights=w)
    check(x.wmoments.rolling_exp(time=100).var(), column.ewm(span=100).var())
    times = race(fading, lambda: column.ewm(span=100).var())
    yield Row(
        "`rolling_exp` variance on 5 million", "pandas' unweighted `ewm`", *times, 1, faster=True
    )

    # Both take the kernel for long windows, whose cost must not grow with their length.
    jobs = [job(x.chunk(500_000), w.chunk(500_000), window) for window in (10_000, 1000)]
    work, peer = "a window of 10,000, chunked", "a window of 1,000"
    yield Row(work, peer, *race(*jobs, rounds=5), 1.5)
    # Averaging leaves out the result itself, which would hide the difference.
    rolled = (x.chunk(500_000).wmoments.rolling(time=window) for window in (10_000, 1000))
    means = [own.kurtosis(weights=w.chunk(500_000)).mean() for own in rolled]
    peaks = (peak_megabytes(partial(mean.compute, scheduler="sync")) for mean in means)
    yield Row(f"{work}: peak", peer, *peaks, 1.25, unit="MB")


def phases() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    x, _ = survey({"star": 100_000, "time": 100})
    times, keys = x.copy(data=rng.uniform(55_000, 58_000, x.shape)), rng.random(x.shape)
    period = xr.DataArray(rng.uniform(0.2, 2, len(x)), dims="star")
    ours = partial(xmoments.phase_weights, x, "time", period=period, times=times)

    phase = (times[7] % period[7] / period[7]).values
    ring, h = np.sort(phase), 1 / (1 + np.exp(-75 / 6))
    gaps = (np.roll(ring, -1) - np.roll(ring, 1)) % 1
    check(ours().values[7, np.argsort(phase)], h * 50 * gaps + 1 - h)
    taken = race(ours, partial(np.argsort, keys, axis=1))
    yield Row("phase weights, 100,000 × 100", "`np.argsort`", *taken, 2)


def rows() -> Iterator[Row]:
    with one_thread():
        for section in months, tables, windows, phases:
            yield from section()
