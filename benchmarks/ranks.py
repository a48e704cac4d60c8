"""Quantiles and L-moments, beside sorting and beside other tools' medians."""

from collections.abc import Iterator
from functools import partial

import duckdb
import light_curve
import numpy as np
import pyarrow as pa
import xarray as xr

from benchmarks.harness import Row, check, one_thread, race
from benchmarks.reductions import survey


def rows() -> Iterator[Row]:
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
