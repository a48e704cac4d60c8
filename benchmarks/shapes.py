"""The shapes that users have, each beside the fastest unweighted peer. Ours are weighted."""

from collections.abc import Iterator
from functools import partial

import bottleneck
import cmomy
import duckdb
import light_curve
import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

from benchmarks.groupings import by_label
from benchmarks.harness import Row, check, kurtosis_by_hand, one_thread, race
from benchmarks.reductions import checked_job, reading, survey


def grid(land: float = 0):
    """Fifty years of months. Land comes in patches, as on a map."""
    rng = np.random.default_rng(0)
    values = rng.normal(280, 5, (600, 40_000)).astype(np.float32)
    values[:, np.repeat(rng.random(4000) < land, 10)] = np.nan
    time = xr.date_range("1950", periods=600, freq="MS")
    x = xr.DataArray(values, {"time": time}, ["time", "cell"])
    return x, x.time.dt.days_in_month.astype(float)


def grids() -> Iterator[Row]:
    x, w = grid()
    kinds = {"": (x, 2), ", 30% land": (grid(0.3)[0], 2)}
    kinds[", 1% gaps"] = x.where(np.random.default_rng(1).random(x.shape) > 0.01), None
    for kind, (own, target) in kinds.items():
        times = race(checked_job(own, w), partial(own.values.sum, 0), rounds=25)
        yield Row(f"a float32 grid, 600 × 40,000{kind}", "`x.sum(0)`", *times, target)

    times = race(
        checked_job(x, w), partial(bottleneck.nanvar, x.values, 0), partial(x.values.var, 0)
    )
    yield Row(
        "kurtosis of that grid",
        "the faster `var` of NumPy and bottleneck",
        times[0],
        min(times[1:]),
    )

    def months():
        return x.wmoments.groupby("time.month").kurtosis(weights=w)

    check(months().sel(month=5), kurtosis_by_hand(x[4::12], w[4::12], "time"))
    chunked = x.chunk(time=120)
    lazy = checked_job(chunked, w)
    times = race(months, partial(x.values.sum, 0), rounds=15)
    yield Row("that grid by month", "`x.sum(0)`", *times)
    jobs = (lambda job=job: job().compute(scheduler="sync") for job in (lazy, chunked.data.sum))
    yield Row("that grid in 5 chunks", "Dask's `sum`", *race(*jobs, rounds=15))


def short_rows() -> Iterator[Row]:
    for length, target in (60, 2), (20, 2.5):
        x, w = survey({"star": 20_000_000 // length, "time": length})
        times = race(checked_job(x, w), reading(x, w), rounds=15)
        yield Row(f"20 million points in rows of {length}", "`np.dot`", *times, target)


def light_curves() -> Iterator[Row]:
    """light-curve and cmomy take these too, the first without weights.

    Each curve is a copy, since light-curve takes far longer over views of one array.
    """
    x, w = survey({"star": 100_000, "time": 20})
    curves, feature = (
        [(np.arange(20.0), own.copy(), np.ones(20)) for own in x.values],
        light_curve.Kurtosis(),
    )
    peers = {
        "light-curve's `many`": partial(feature.many, curves, sorted=True, check=False, n_jobs=1),
        "cmomy": partial(
            cmomy.reduce_vals, x.values, mom=4, weight=w.values, axis=1, parallel=False
        ),
    }
    check(next(iter(peers.values()))()[:, 0], x.wmoments.kurtosis("time"))
    ours, *times = race(checked_job(x, w), *peers.values())
    for peer, theirs in zip(peers, times, strict=True):
        yield Row("100,000 light curves of 20 points", peer, ours, theirs)


def catalogues() -> Iterator[Row]:
    rng, database = np.random.default_rng(0), duckdb.connect(config={"threads": 1})
    x, w = survey({"time": 5_000_000})
    for order, sources, target in (
        ("sorted", 50_000, 0.2),
        ("shuffled", 50_000, 0.5),
        ("shuffled", 10**6, 0.5),
    ):
        ids = rng.integers(0, 2**63, sources)[np.arange(x.size) % sources]
        ids = np.sort(ids) if order == "sorted" else rng.permutation(ids)
        database.register("given", pd.DataFrame({"id": ids, "x": x.values}))
        database.execute("CREATE OR REPLACE TABLE points AS FROM given")

        def theirs():
            return database.sql("SELECT id, kurtosis(x) FROM points GROUP BY id").fetchnumpy()

        work = f"5 million rows, {order}, {sources:,} ids"
        yield Row(work, "DuckDB's `kurtosis`", *race(by_label(x, w, ids), theirs), target)


def windows() -> Iterator[Row]:
    x, w = survey({"time": 5_000_000})
    ours, column, last = (
        x.wmoments.rolling(time=100),
        pd.Series(x.values),
        slice(2999_901, 3000_001),
    )
    check(ours.var(), bottleneck.move_var(x.values, 100, ddof=1))
    check(ours.kurtosis(weights=w)[3_000_000], kurtosis_by_hand(x[last], w[last], "time"))
    times = race(
        partial(ours.var, weights=w), partial(bottleneck.move_var, x.values, 100), rounds=15
    )
    yield Row("variance in a window of 100, on 5 million", "`bottleneck.move_var`", *times, 1.25)
    times = race(partial(ours.kurtosis, weights=w), column.rolling(100).kurt)
    yield Row("kurtosis in that window", "pandas", *times, 0.35)


def small_call() -> Iterator[Row]:
    x, w = survey({"time": 100})
    jobs = checked_job(x, w), partial(scipy.stats.kurtosis, x.values, bias=False)
    yield Row("one call on 100 points", "`scipy.stats.kurtosis`", *race(*jobs, rounds=500), 1)


def rows() -> Iterator[Row]:
    with one_thread():
        for section in grids, short_rows, light_curves, catalogues, windows, small_call:
            yield from section()
    job = checked_job(*grid())

    def alone():
        with one_thread():
            return race(job, rounds=15)[0]

    turns = [own() for _ in range(3) for own in (lambda: race(job, rounds=15)[0], alone)]
    yield Row("that grid on all cores", "one thread", min(turns[::2]), min(turns[1::2]))
