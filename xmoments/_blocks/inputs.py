"""Brings values and weights to the dtypes that kernels read, and refuses bad weights."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

#: A negative weight this small, beside the largest, is rounding error: cos(90°) in float32.
_ROUNDING = 1e-6


def is_readable(array: Array) -> bool:
    """Tell whether a kernel can read this array where it lies."""
    return array.dtype in (np.float64, np.float32) and not np.ma.isMaskedArray(array)


def readable(array: Array) -> Array:
    """Return native float32 or float64, with NaN for masked entries and durations in days."""
    if is_readable(array):
        return np.asarray(array)
    plain = np.asarray(array)
    with np.errstate(all="ignore"):
        is_duration = plain.dtype.kind == "m"
        floats = np.asarray(plain / np.timedelta64(1, "D") if is_duration else plain, np.float64)
    return np.where(np.ma.getmask(array), np.nan, floats) if np.ma.is_masked(array) else floats


def tolerance_of(weights: Array) -> Callable[[], float]:
    """Return a function for the size under which these weights count as zero when negative."""

    @functools.cache
    def tolerance() -> float:
        floats = readable(weights)
        return _ROUNDING * float(np.max(floats, where=np.isfinite(floats), initial=0))

    return tolerance


def _has_negative(weights: Array) -> bool:
    return bool(np.fmin.reduce(weights, axis=None, initial=0) < 0)


def without_rounding(weights: Array, tolerance: Callable[[], float] | None = None) -> Array:
    """Return readable weights, with zero for negative ones that are only rounding error."""
    weights = readable(weights)
    if not _has_negative(weights):
        return weights
    limit = np.float64((tolerance or tolerance_of(weights))())
    return np.where((weights < 0) & (weights > -limit), 0, weights)


def screened(
    values: Array, weights: Array, tolerance: Callable[[], float], wanted: Array | bool = True
) -> Array:
    """Return weights with none negative or infinite; raise if a wanted value has such a one."""
    weights = readable(weights)
    if not _has_negative(weights) and np.fmax.reduce(weights, axis=None, initial=0) < np.inf:
        return weights
    weights = without_rounding(weights, tolerance)
    bad = (weights < 0) | np.isinf(weights)
    fatal = bad & ~np.isnan(values) & wanted
    if not fatal.any():
        return np.where(bad, np.nan, weights)
    worst = np.broadcast_to(weights, fatal.shape)[fatal].min()
    if worst > 0:
        raise ValueError(
            "a value that is present has an infinite weight. Error bars that are zero or "
            "negative give such weights: mask those points, or set error_weights(..., floor=...)."
        )
    raise ValueError(
        f"a value that is present has a negative weight, {worst:g}. Mask such points or, if it "
        "is rounding error, use weights.clip(min=0)."
    )
