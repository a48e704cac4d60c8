"""Quantiles, L-moments and tables of features, beside sorting and beside other tools."""

from collections.abc import Iterator
from functools import partial

import duckdb
import light_curve
import numpy as np
import pyarrow as pa
import xarray as xr

from benchmarks.harness import Row, check, one_thread, race
from benchmarks.reductions import survey


def features() -> Iterator[Row]:
    oracles = {
        "mean": light_curve.Mean(),
        "median": light_curve.Median(),
        "std": light_curve.StandardDeviation(),
        "mad": light_curve.MedianAbsoluteDeviation(),
        "skew": light_curve.Skew(),
        "kurtosis": light_curve.Kurtosis(),
        "eta": light_curve.Eta(),
        "beyond1std": light_curve.BeyondNStd(1),
        "reduced_chi2": light_curve.ReducedChi2(),
        "stetson_k": light_curve.StetsonK(),
    }
    rng, shape = np.random.default_rng(0), (100_000, 100)
    t = np.sort(rng.uniform(58e3, 59e3, shape)).ravel()
    mag, err = rng.normal(18, 0.2, t.size), rng.uniform(0.02, 0.1, t.size)
    x = xr.DataArray(mag, {"mjd": ("row", t)}, "row")
    ids = xr.DataArray(np.repeat(np.arange(shape[0]), shape[1]), dims="row")
    # Its fastest way is to be given Arrow's lists, and told that they are sorted and sound.
    fields = {name: name for name in ("t", "m", "sigma")}
    points = pa.StructArray.from_arrays([t, mag, err], list(fields))
    lists = pa.ListArray.from_arrays(np.arange(shape[0] + 1) * shape[1], points)
    many = light_curve.Extractor(*oracles.values()).many
    theirs = partial(many, lists, sorted=True, check=False, n_jobs=1, arrow_fields=fields)

    def ours():
        return x.wmoments.groupby(ids).features(stats=oracles, errors=err)

    check(ours().to_dataarray().T, theirs(), 1e-6)
    with one_thread():
        times = race(ours, theirs)
    yield Row("ten features of 100,000 light curves of 100 points", "light-curve", *times, 0.5)


def medians() -> Iterator[Row]:
    for length in 21, 101, 1001:
        x, w = survey({"star": 2_000_000 // length, "time": length})
        x[:, 0] = 1e6
        ours = partial(x.wmoments.median, "time", weights=w)
        check(ours()[:50], x[:50].weighted(w[:50]).quantile(0.5, dim="time"))
        with one_thread():
            times = race(ours, partial(np.median, x.values, 1))
        yield Row(f"weighted medians of rows of {length}, one wild", "`np.median`", *times, 1)


def errors() -> Iterator[Row]:
    stats = ["q5", "median", "q95", "lscale", "lskew", "lkurtosis"]
    for length in 100, 1000, 10_000:
        x, w = survey({"star": 2_000_000 // length, "time": length})
        both = x.wmoments.jackknife, x.wmoments.describe
        jobs = [partial(method, "time", weights=w, stats=stats) for method in both]
        check(*(job()[stats].to_dataarray() for job in jobs))
        with one_thread():
            times = race(*jobs, rounds=5)
        yield Row(f"the jackknife of six ranks, rows of {length:,}", "their `describe`", *times, 4)


def short_jackknives() -> Iterator[Row]:
    for length in 21, 50, 101:
        x, w = survey({"star": 2_000_000 // length, "time": length})
        jobs = [
            partial(own, "time", weights=w) for own in (x.wmoments.jackknife, x.wmoments.describe)
        ]
        check(*(job()["kurtosis"] for job in jobs))
        with one_thread():
            times = race(*jobs, rounds=5)
        yield Row(f"the default jackknife, rows of {length}", "their `describe`", *times, 15)


def rows() -> Iterator[Row]:
    yield from features()
    yield from medians()
    yield from errors()
    yield from short_jackknives()
    x, w = survey({"star": 20_000, "time": 100})
    stats = ["q5", "median", "q95", "lscale", "lskew", "lkurtosis"]
    ours = partial(x.wmoments.describe, "time", weights=w, stats=stats)
    check(ours()["q5"][:50], x[:50].weighted(w[:50]).quantile(0.05, dim="time"))
    with one_thread():
        times = race(ours, partial(np.argsort, x.values))
    yield Row("three quantiles and three L-statistics, 20,000 × 100", "`np.argsort`", *times, 3)

    ids, values = np.repeat(np.arange(20_000), 100), x.values.ravel()
    database = duckdb.connect(config={"threads": 1})
    database.register("detections", pa.table({"oid": ids, "mag": values}))
    curves = [(np.arange(100.0), own, None) for own in x.values]
    jobs = {
        "ours": lambda: xr.DataArray(values).wmoments.groupby(xr.DataArray(ids)).median(),
        "DuckDB": lambda: database.sql(
            "select median(mag) m from detections group by oid order by oid"
        ).fetchnumpy()["m"],
        "light-curve's `many`": lambda: light_curve.Median().many(
            curves, sorted=True, check=False, n_jobs=1
        )[:, 0],
    }
    for job in jobs.values():
        check(job(), np.median(x, 1))
    with one_thread():
        mine, *theirs = race(*jobs.values())
    for peer, seconds in zip(list(jobs)[1:], theirs, strict=True):
        yield Row("the medians of a sorted table, 2 million rows", peer, mine, seconds)
