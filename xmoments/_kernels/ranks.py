"""The kernel for what needs each series in order: quantiles, spreads from them, and L-moments."""

import math
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.sorting import finish_sorting, into_buckets
from xmoments._stats.arithmetic import Floats, Integers

#: The first rows of the result. The quantiles follow.
ROWS = "lscale", "lmoment3", "lmoment4", "iqr", "mad"
#: What a point's weight stands for in a set of distinct points: itself, repeats, or a continuum.
DISTINCT, REPEATS, CONTINUUM = range(3)


@inline
def _quantile(x: Floats, upto: Floats, n: int, size: float, q: float) -> tuple[float, float]:
    """Return a value and a step from it, whose sum is the quantile of xarray's `weighted`.

    Laid end to end, the weights stand for `size` equal points. The quantile is the mean value over
    a stretch as long as one of those. `upto` is the weight up to and including each point.
    """
    width = upto[n - 1] / size
    start = (size - 1) * q * width
    # On neither side may rounding let a wild neighbour in.
    i, high = 0, n - 1
    while i < high:
        middle = (i + high) // 2
        i, high = (i, middle) if upto[middle] > start * (1 + 4e-16) else (middle + 1, high)
    first, step = i, 0.0
    while i < n - 1 and upto[i] < (start + width) * (1 - 4e-16):
        step += (x[i + 1] - x[i]) * ((start + width - upto[i]) / width)
        i += 1
    if math.isinf(x[first]) or math.isinf(x[i]):
        return x[first] + x[i], 0.0
    return x[first], step


@inline
def _distances(
    x: Floats, w: Floats, n: int, base: float, step: float, d: Floats, upto: Floats
) -> None:
    """List the distances from a point in order, going outwards on both sides of it."""
    right = 0
    while right < n and x[right] - base < step:
        right += 1
    left, total = right - 1, 0.0
    for i in range(n):
        below = step - (x[left] - base) if left >= 0 else math.inf
        above = (x[right] - base) - step if right < n else math.inf
        if right >= n or below < above:
            d[i], total, left = below, total + w[left], left - 1
        else:
            d[i], total, right = above, total + w[right], right + 1
        upto[i] = total


@inline
def _lmoments(x: Floats, w: Floats, n: int, kind: int) -> tuple[float, float, float]:
    """Return λ2, λ3 and λ4, from the gaps between neighbours, so that no mean costs digits.

    e_k sums the products of the weights over the sets of k points so far. g_jk sums each gap times
    those of the sets with j points below it and k above.
    """
    e1 = e2 = e3 = e4 = 0.0
    g10 = g11 = g12 = g13 = g20 = g21 = g22 = g30 = g31 = 0.0
    for i in range(n):
        gap, a1 = x[i] - x[max(i - 1, 0)], w[i]
        g10, g20, g30 = g10 + gap * e1, g20 + gap * e2, g30 + gap * e3
        # The ways to take 2, 3 and 4 of a set's points from this one.
        less = a1 if kind == DISTINCT else 1.0 if kind == REPEATS else 0.0
        a2 = a1 * (a1 - less) * 0.5
        a3 = a2 * (a1 - 2 * less) * (1 / 3)
        a4 = a3 * (a1 - 3 * less) * 0.25
        g13 += a1 * g12 + a2 * g11 + a3 * g10
        g12, g22 = g12 + a1 * g11 + a2 * g10, g22 + a1 * g21 + a2 * g20
        g11, g21, g31 = g11 + a1 * g10, g21 + a1 * g20, g31 + a1 * g30
        e4 += a1 * e3 + a2 * e2 + a3 * e1 + a4
        e3 += a1 * e2 + a2 * e1 + a3
        e2, e1 = e2 + a1 * e1 + a2, e1 + a1
    return g11 / (2 * e2), (g21 - g12) / (3 * e3), (g31 - 2 * g22 + g13) / (4 * e4)


@kernel
def rank_series(
    values: Floats,
    weights: Floats,
    bounds: Integers,
    sizes: Floats,
    levels: Floats,
    choices: tuple[int, bool, bool],
    floats: Any,
    integers: Any,
    stop: Integers,
    out: Any,
) -> None:
    """Fill `out`, as (row, series), for the series whose effective size isn't NaN.

    `choices` are the kind of points, and whether L-moments and the MAD are wanted.
    """
    kind, has_lmoments, has_mad = choices
    keys, x, w, upto, rows, at = (
        floats[0],
        floats[1],
        floats[2],
        floats[3],
        integers[0],
        integers[1],
    )
    for series in range(len(sizes)):
        n, size, heaviest = 0, sizes[series], 0.0
        for row in range(bounds[series], bounds[series + 1]):
            keys[n], rows[n] = values[row], row
            if weights[row] > 0:
                n, heaviest = n + 1, max(heaviest, weights[row])
        if not (n and size >= 1):
            continue
        finish_sorting(x, at, n, into_buckets(keys, rows, n, integers[2], x, at, stop), stop)
        if stop[0]:
            return
        # Equal weights become exactly 1, and repeats stay whole numbers.
        total, unit = 0.0, 1.0 if kind == REPEATS else heaviest
        for i in range(n):
            w[i] = weights[np.uint64(at[i])] / unit
            total += w[i]
            upto[i] = total

        for j in range(len(levels)):
            base, step = _quantile(x, upto, n, size, levels[j])
            out[len(ROWS) + j, series] = base + step
        low, high = _quantile(x, upto, n, size, 0.25), _quantile(x, upto, n, size, 0.75)
        out[3, series] = (high[0] - low[0]) + (high[1] - low[1])
        if has_lmoments:
            out[0, series], out[1, series], out[2, series] = _lmoments(x, w, n, kind)
        if has_mad:
            base, step = _quantile(x, upto, n, size, 0.5)
            if math.isfinite(base):
                _distances(x, w, n, base, step, keys, upto)
                base, step = _quantile(keys, upto, n, size, 0.5)
                out[4, series] = base + step
