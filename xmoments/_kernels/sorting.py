"""Sorts keys that are spread about evenly, in a time that grows only as their number."""

import math
from typing import Any

import numpy as np

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.stopping import watched
from xmoments._stats.arithmetic import Integers

#: Integers of scratch space for each key: the bucket that it goes to, and two buckets, so that most
#: keys have one to themselves.
ROOM = 3
#: With more keys than this in a bucket, NumPy's sort is faster.
_CROWDED = 64
#: Sorting more keys takes long enough for someone to press Ctrl-C, so it watches a flag.
LONG = 2**20

#: An unsigned index, which numba needn't test for counting from the end.
_at = np.uint64


def order_of(keys: Integers) -> Integers:
    """Return the order that sorts some keys, of which there is at least one."""
    rows, (ordered, order) = np.arange(len(keys)), np.empty((2, len(keys)), np.int64)
    ends = np.empty(ROOM * len(keys), np.int64)
    is_sorted = _sort_if_even(keys, rows, ends, ordered, order, watched.stop.flag)
    return order if is_sorted else np.argsort(keys)


@kernel
def _sort_if_even(
    keys: Any, rows: Integers, ends: Integers, ordered: Any, at: Integers, stop: Integers
) -> bool:
    fullest = into_buckets(keys, rows, len(keys), ends, ordered, at, stop)
    if fullest <= _CROWDED:
        finish_sorting(ordered, at, len(keys), fullest, stop)
    return fullest <= _CROWDED and not stop[0]


@inline
def into_buckets(
    keys: Any, rows: Integers, n: int, ends: Integers, ordered: Any, at: Integers, stop: Integers
) -> int:
    """Nearly sort n keys into `ordered` and their rows into `at`; return the most in a bucket."""
    lowest = highest = keys[0]
    for i in range(n):
        lowest, highest = min(lowest, keys[i]), max(highest, keys[i])
    buckets, low, span = (ROOM - 1) * n, float(lowest), float(highest) - float(lowest)
    for i in range(buckets):
        ends[i] = 0
    scale = (buckets - 1) / span
    if not scale < math.inf or span == math.inf:
        low = scale = 0.0
    chosen = ends[buckets:]
    for i in range(n):
        chosen[i] = int((keys[i] - low) * scale) if scale else 0  # a key may be infinite
    # The passes that leap about in memory take seconds for a long series.
    for first in range(0, n, LONG):
        for i in range(first, first if stop[0] else min(first + LONG, n)):
            ends[_at(chosen[_at(i)])] += 1
    fullest = before = 0
    for i in range(buckets):
        fullest = max(fullest, ends[i])
        ends[i], before = before, before + ends[i]
    for first in range(0, n, LONG):
        for i in range(first, first if stop[0] else min(first + LONG, n)):
            bucket, key, row = _at(chosen[_at(i)]), keys[_at(i)], rows[_at(i)]
            place = ends[bucket]
            ordered[_at(place)], at[_at(place)], ends[bucket] = key, row, place + 1
    return fullest


@inline
def finish_sorting(ordered: Any, at: Integers, n: int, furthest: int, stop: Integers) -> None:
    """Sort by Shell's method, with gaps that suit keys no further than this from their places."""
    gap = 1
    while 9 * gap < furthest:
        gap = 3 * gap + 1
    while gap and not stop[0]:
        for i in range(gap, n):
            if n > LONG and stop[0]:
                return
            key, row, j = ordered[_at(i)], at[_at(i)], i
            while j >= gap and ordered[_at(j - gap)] > key:
                ordered[_at(j)], at[_at(j)] = ordered[_at(j - gap)], at[_at(j - gap)]
                j -= gap
                ordered[_at(j)], at[_at(j)] = key, row
        gap //= 3
