"""The worst error, against exact fractions, on series that are hard for running sums."""

import itertools
from collections.abc import Iterator

import numpy as np
import xarray as xr

import xmoments  # noqa: F401
from benchmarks.harness import Row
from tests.oracle import exact

STATS = ["mean", "var", "skew", "kurtosis"]
LENGTH = 100_000


def hard_series() -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Values that repeat round alike, so their errors add up. They also keep the oracle quick."""
    rng, steps = np.random.default_rng(0), np.arange(LENGTH)
    kinds = [np.where(steps % rare == 0, 0.7, 0.1) for rare in (2, 3, 15, 17, 100, 5000)]
    kinds += [rng.choice(draw(size=200), LENGTH) for draw in (rng.normal, rng.standard_cauchy)]
    kinds += [np.sort(kinds[-2]), np.where(steps == 0, 1e6, kinds[-2])]
    weights = [np.full(LENGTH, 0.3), rng.choice(10 ** rng.uniform(0, 12, 8), LENGTH)]
    for values, offset, own in itertools.product(kinds, (0, 1e4, 1e11), weights):
        yield values + offset, own


def copies(own: np.ndarray, dim: str | None = None) -> xr.DataArray:
    array = xr.DataArray(np.stack([own] * 8, 1), dims=["time", "copy"])
    return array.stack({dim: [...]}, create_index=False) if dim else array


def shuffled(x: np.ndarray, w: np.ndarray) -> xr.Dataset:
    labels = xr.DataArray(np.arange(8 * len(x)) % 8, dims="row")
    return copies(x, "row").wmoments.groupby(labels).describe(stats=STATS, weights=copies(w, "row"))


LAYOUTS = {
    "time last": lambda x, w: xr.DataArray(x).wmoments.describe(stats=STATS, weights=w),
    "time first": lambda x, w: copies(x).wmoments.describe("time", stats=STATS, weights=copies(w)),
    "a grid": lambda x, w: copies(x).wmoments.describe(
        "time", stats=STATS, weights=copies(w)[:, 0]
    ),
    "a shuffled table": shuffled,
}


def error_of(found: xr.Dataset, truth: dict) -> float:
    """Return the largest error, each scaled as in the manual's promise."""
    scales = max(abs(truth["mean"]), truth["spread"]), truth["var"]
    scales += tuple(max(1, abs(truth[name])) for name in STATS[2:])
    errors = [np.abs(found[name].values - truth[name]).max() for name in STATS]
    return np.max(np.divide(errors, scales))


def rows() -> Iterator[Row]:
    cases = [(x, w, exact(x, w)) for x, w in hard_series()]
    for name, job in LAYOUTS.items():
        worst = np.max([error_of(job(x, w), truth) for x, w, truth in cases])
        work = f"worst error on {len(cases)} hard series, {name}"
        yield Row(work, "an error of 1e-13", worst * 1e13, 1, 1, unit="× 1e-13")
