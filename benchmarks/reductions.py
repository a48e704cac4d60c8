"""Plain reductions of 20 million points in memory."""

from collections.abc import Iterator
from functools import partial

import cmomy
import numpy as np
import xarray as xr

import xmoments  # noqa: F401
from benchmarks.harness import (
    Row,
    check,
    kurtosis_by_hand,
    kurtosis_of_complete,
    one_thread,
    peak_megabytes,
    race,
)

GRID = "20,000 × 1,000"
LAYOUTS = {
    "time first": {"time": 1000, "star": 20_000},
    "a middle axis": {"band": 100, "time": 1000, "star": 200},
    "one long series": {"time": 20_000_000},
    "10% NaN": {"star": 20_000, "time": 1000},
}


def survey(sizes):
    rng, shape = np.random.default_rng(0), tuple(sizes.values())
    arrays = rng.normal(20, 1, shape), rng.uniform(0.5, 2, shape)
    return [xr.DataArray(array, dims=list(sizes)) for array in arrays]


def checked_job(x, w):
    job = partial(x.wmoments.kurtosis, "time", weights=w)
    check(job(), kurtosis_by_hand(x, xr.ones_like(x) if w is None else w, "time"))
    return job


def reading(x, w):
    return partial(np.dot, x.values.ravel(), w.values.ravel())


def error_bars(x, e, plain) -> Iterator[Row]:
    weighed = partial(x.wmoments.kurtosis, "time", errors=e)
    check(weighed(), kurtosis_of_complete(x, e**-2, "time"))
    bars = e / 10
    corrected = partial(x.wmoments.kurtosis, "time", weights=e, noise=bars)
    # Noise that was never added makes the corrected variance too small by its mean square.
    check(x.wmoments.var("time", noise=bars), x.var("time", ddof=1) - (bars**2).mean("time"))
    check(corrected(), plain(), 0.05)
    with one_thread():
        with_errors, dot, with_noise, without = race(
            weighed, reading(x, e), corrected, plain, rounds=25
        )
    yield Row("`errors=`, one thread", "`np.dot`", with_errors, dot, 2)
    yield Row("`noise=`, one thread", "the plain kurtosis", with_noise, without, 2.25)


def standard_errors(x, w, plain) -> Iterator[Row]:
    few, weights = x[:2000], w[:2000]
    peer = partial(
        cmomy.resample.jackknife_vals,
        few.values,
        mom=4,
        weight=weights.values,
        axis=1,
        parallel=False,
    )
    moments, rest = peer(), 1 - weights.values / weights.values.sum(1, keepdims=True)
    each = moments[..., 4] / moments[..., 2] ** 2
    each -= np.average(each, 1, rest, keepdims=True)
    every = partial(few.wmoments.jackknife, "time", weights=weights, independent=True)
    check(
        every(stats=["kurtosis"], unbiased=False).kurtosis_stderr, np.sqrt((rest * each**2).sum(1))
    )
    blocks = partial(x.wmoments.jackknife, "time", weights=w, blocks=20)
    check(blocks().kurtosis, plain())
    with one_thread():
        one, five, theirs = race(partial(every, stats=["kurtosis"]), every, peer, rounds=15)
        in_blocks, without = race(blocks, plain, rounds=15)
        by_default = partial(x.wmoments.jackknife, "time", weights=w)
        default, in_64 = race(by_default, partial(by_default, blocks=64), rounds=5)
    peer_name = "cmomy's `jackknife_vals`"
    yield Row("jackknife by points, 2,000 × 1,000", peer_name, one, theirs, 0.333)
    yield Row("the same for all five default statistics", peer_name, five, theirs, 0.333)
    yield Row("`blocks=20`, all five, one thread", "the plain kurtosis", in_blocks, without, 4)
    yield Row("the default jackknife, one thread", "`blocks=64`", default, in_64, 1.5)


def correlation(x, w) -> Iterator[Row]:
    other = x + np.random.default_rng(2).normal(size=x.shape)
    ours, theirs = (
        partial(x.wmoments.corr, other, "time", weights=w),
        partial(xr.corr, x, other, "time", weights=w),
    )
    check(ours(), theirs())
    with one_thread():
        yield Row(
            "weighted `corr`, one thread",
            "`xr.corr`",
            *race(ours, theirs, rounds=3),
            20,
            faster=True,
        )


def rows() -> Iterator[Row]:
    x, w = survey({"star": 20_000, "time": 1000})
    ours = checked_job(x, w)
    peer = partial(cmomy.reduce_vals, x.values, mom=4, weight=w.values, axis=1, parallel=False)
    moments = peer()
    check(
        x.wmoments.kurtosis("time", weights=w, unbiased=False),
        moments[:, 4] / moments[:, 2] ** 2 - 3,
    )
    with one_thread():
        own, theirs, dot = race(ours, peer, reading(x, w))
    yield Row(f"{GRID}, one thread", "cmomy", own, theirs, 10, faster=True)
    yield Row(f"{GRID}, one thread", "`np.dot`", own, dot, 2)
    own, by_hand = race(ours, partial(kurtosis_of_complete, x, w, "time"), rounds=5)
    yield Row(f"{GRID}, all cores", "`xarray.weighted` by hand", own, by_hand, 30, faster=True)
    # BLAS threads spin for a while after a call, on cores that the next job needs. Each side
    # therefore runs many times in a row.
    turns = [race(job, rounds=15)[0] for _ in range(3) for job in (ours, reading(x, w))]
    yield Row(f"{GRID}, all cores", "`np.dot`", min(turns[::2]), min(turns[1::2]), 2)

    lighter = {
        "float32 values": (x.astype("f4"), w),
        "1-D weights": (x, w[0]),
        "no weights": (x, None),
    }
    jobs = [checked_job(*pair) for pair in lighter.values()]
    with one_thread():
        full, *times = race(ours, *jobs, rounds=25)
    for name, job, own in zip(lighter, jobs, times, strict=True):
        yield Row(f"{name}, one thread", "float64 with full weights", own, full, 1)
        yield Row(
            f"{name}: allocated",
            "the values",
            peak_megabytes(job),
            lighter[name][0].nbytes / 1e6,
            0.1,
            unit="MB",
        )

    yield from error_bars(x, w, ours)
    yield from standard_errors(x, w, ours)
    yield from correlation(x, w)

    for name, sizes in LAYOUTS.items():
        x, w = survey(sizes)
        if "NaN" in name:
            x = x.where(np.random.default_rng(1).random(x.shape) > 0.1)
        job = checked_job(x, w)
        with one_thread():
            yield Row(f"{name}, one thread", "`np.dot`", *race(job, reading(x, w), rounds=15), 3)
