"""The kernel of the gap schemes: each point is weighted by the distance between its neighbours."""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.sorting import finish_sorting, into_buckets
from xmoments._stats.arithmetic import Floats, Integers

#: Phases are tied within this many times the number of cycles, which is their rounding error.
_TIE = 4 * 2.0**-52
#: Beyond this, rounding leaves a phase fewer than three digits.
_MOST_CYCLES = 1e12

VARYING, TOO_SHORT = 1, 2


#: An unsigned index, which numba needn't test for counting from the end.
_at = np.uint64


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a b + c, rounded once. It makes the remainder exact at a fraction of fmod's cost."""
    return a(a, b, c), lambda context, builder, signature, args: builder.fma(*args)


@inline
def _share_gaps(t: Floats, at: Integers, n: int, wrap: bool, tie: float, out: Floats) -> float:
    """Give tied points equal shares of the gap between their neighbours; return the total."""
    # Phases just under 1 may be tied with those at 0. Index -k stands for the k-th last.
    first = 0
    while wrap and first > 1 - n and t[first % n] + (first == 0) - t[n + first - 1] <= tie:
        first -= 1
    last = first + n
    before, beyond = (t[last - 1] - 1, t[0] + 1) if wrap else (t[0], t[n - 1])
    total = 0.0
    while first < last:
        end = first + 1
        while end < last and (end <= 0 or t[end] - t[end - 1] <= tie):
            end += 1
        after = t[end] if end < n else beyond
        share = after - before if end - first == 1 else (after - before) / (end - first)
        for i in range(first, end):
            out[_at(at[_at(i if i >= 0 else i + n)])] = share
        total += after - before
        first, before = end, t[end - 1]
    return total


@kernel
def weigh_gaps(
    times: Floats,
    periods: Floats,
    others: Floats,
    starts: Integers,
    mix: tuple[float, float],
    floats: Floats,
    integers: Integers,
    stop: Integers,
    out: Floats,
) -> int:
    """Weigh the series `starts[i]:starts[i + 1]`; return what is wrong with a period, or 0.

    Points with a NaN time are skipped. `periods` and `others` may be empty. `mix` is the paper's
    a and b, with b = 0 for no mixing. Rows of `floats` and `integers` are scratch space.
    """
    wrap = len(periods) > 0
    keys, rows = floats[0], integers[0]
    for series in range(len(starts) - 1):
        n, cycles, heaviest, period, frequency = 0, 0.0, 0.0, 1.0, 1.0
        for row in range(starts[series], starts[series + 1]):
            key = times[_at(row)]
            if np.isnan(key):
                continue
            if wrap:
                if n == 0:
                    period, frequency = periods[row], 1 / periods[row]
                elif periods[_at(row)] != period:
                    return VARYING
                whole = np.floor(key * frequency)
                cycles = max(cycles, abs(whole))
                key = _fused(-whole, period, key) * frequency
                key -= np.floor(key)
                if not cycles < _MOST_CYCLES or np.isnan(key):
                    return TOO_SHORT
            if len(others):
                heaviest = max(heaviest, others[row])
            keys[_at(n)], rows[_at(n)] = key, row
            n += 1
        if n == 0:
            continue

        fullest = into_buckets(keys, rows, n, integers[1], floats[1], integers[2], stop)
        finish_sorting(floats[1], integers[2], n, fullest, stop)
        if stop[0]:
            return 0
        total = _share_gaps(floats[1], integers[2], n, wrap, _TIE * (cycles + 1) * wrap, out)
        h = 1 / (1 + math.exp(-(n - mix[0]) / mix[1])) if mix[1] else 1.0
        rest = 0.0
        for i in range(n):
            keys[i] = others[rows[i]] / heaviest if len(others) else 1.0
            rest += keys[i]
        of_gap, of_other = h * n / total, (1 - h) * n / rest
        for i in range(n):
            out[_at(rows[i])] = (out[_at(rows[i])] * of_gap if total else h) + keys[i] * of_other
    return 0
