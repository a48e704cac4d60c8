"""The kernels of the gap schemes: each point is weighted by the distance between its neighbours."""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.layout import frozen_rows
from xmoments._kernels.sorting import sorted_rows
from xmoments._stats.arithmetic import Array, Floats, Integers

#: Phases are tied within this many times the number of cycles, which is their rounding error.
_TIE = 4 * 2.0**-52
#: Beyond this, rounding leaves a phase fewer than three digits.
_MOST_CYCLES = 1e12

#: An unsigned index, which numba needn't test for counting from the end.
_at = np.uint64


class Gaps:
    """The points that are `used`, as (series, step), sorted by time or with periods by phase."""

    def __init__(self, times: Array, periods: Array | None, used: Array) -> None:
        keys, self._ties = (
            np.array(np.broadcast_to(times, used.shape), float, order="C"),
            np.zeros(len(used)),
        )
        if not used.all():
            keys[~used] = np.nan
        self._wraps = periods is not None
        if periods is not None:
            if (bad := periods[(periods <= 0) | np.isinf(periods)]).size:
                raise ValueError(f"a period must be positive and finite, not {bad[0]:g}")
            first = np.take_along_axis(
                np.broadcast_to(periods, used.shape), used.argmax(1)[:, None], 1
            )
            if periods.shape[1] > 1 and (used & (periods != first)).any():
                raise ValueError("the period must be the same for all the points of a series")
            if not _fold(keys, first[:, 0].astype(float), self._ties):
                raise ValueError(
                    "a period is so short, beside the times, that rounding hides the phases"
                )
        self._keys, self._order = sorted_rows(keys)

    def weights(self, kept: Array, others: Array | None, mix: tuple[float, float] | None) -> Floats:
        """Return the weights of some of those points, and NaN elsewhere.

        `mix` is the paper's a and b, for mixing them with the `others`, or with equal ones.
        """
        out, length = np.full(kept.shape, np.nan), kept.shape[1]
        others = np.empty((0, 0)) if others is None else np.broadcast_to(others, kept.shape)
        given = (
            self._keys,
            self._order,
            self._ties,
            frozen_rows(kept, bool),
            frozen_rows(others, float),
        )
        room = np.empty(length), np.empty(length, np.int64)
        _weigh_gaps(*given, self._wraps, mix or (0.0, 0.0), *room, out)
        return out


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
def _fold(times: Floats, periods: Floats, ties: Floats) -> bool:
    """Turn times into phases, and note within what those are tied. Tell whether any are left."""
    for series in range(len(times)):
        own, period, frequency, cycles = times[series], periods[series], 1 / periods[series], 0.0
        for i in range(len(own)):
            whole = np.floor(own[i] * frequency)
            cycles = abs(whole) if abs(whole) > cycles else cycles
            phase = _fused(-whole, period, own[i]) * frequency
            own[i] = phase - np.floor(phase)
        if not cycles < _MOST_CYCLES or math.isinf(frequency):
            return False
        ties[series] = _TIE * (cycles + 1)
    return True


@kernel
def _weigh_gaps(
    keys: Floats,
    order: Integers,
    ties: Floats,
    kept: Array,
    others: Floats,
    wraps: bool,
    mix: tuple[float, float],
    t: Floats,
    at: Integers,
    out: Floats,
) -> None:
    """`others` may be empty, and b = 0 means no mixing. `t` and `at` are scratch space."""
    for series in range(len(keys)):
        n, heaviest, rest, weights = 0, 0.0, 0.0, out[series]
        for i in range(keys.shape[1]):
            t[_at(n)], at[_at(n)] = keys[series, i], order[series, i]
            n += kept[series, _at(order[series, i])]
        if n == 0:
            continue
        total = _share_gaps(t, at, n, wraps, ties[series], weights)
        for i in range(n):
            t[i] = others[series, at[i]] if len(others) else 1.0
            heaviest = max(heaviest, t[i])
        for i in range(n):
            t[i] /= heaviest
            rest += t[i]
        h = 1 / (1 + math.exp(-(n - mix[0]) / mix[1])) if mix[1] else 1.0
        of_gap, of_other = h * n / total, (1 - h) * n / rest
        for i in range(n):
            weights[_at(at[i])] = (weights[_at(at[i])] * of_gap if total else h) + t[i] * of_other
