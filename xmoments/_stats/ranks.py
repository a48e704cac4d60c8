"""Quantiles of one sorted series, and the spreads that are made of them.

Each is a plain loop, which gets compiled. It takes some numbers as `given`, and writes to `out`.
"""

import math
from typing import NamedTuple

from xmoments._stats.arithmetic import Floats, Integers

#: What a point's weight stands for in a set of distinct points: itself, repeats, or a continuum.
DISTINCT, REPEATS, CONTINUUM = range(3)


class Sorted(NamedTuple):
    """The points of one series that are used, by rising value. There is at least one."""

    values: Floats
    #: Equal weights are exactly 1, and repeats stay whole numbers.
    weights: Floats
    #: The weight up to and including each point.
    upto: Floats
    #: The number of equal points that they stand for.
    size: float
    kind: int
    #: For a jackknife: the step that each point came from, and each step's part.
    steps: Integers
    parts: Integers
    #: Whether it leaves out one observation of a point, and not all of its weight.
    is_one_at_a_time: bool
    #: Scratch space: four rows that are at least as long as the series, and a row for each part.
    room: Floats
    room_of_parts: Floats


def mean_over(x: Floats, upto: Floats, size: float, place: float) -> tuple[float, float]:
    """Return a value and a step from it, whose sum is the value at a place from 0 to `size` - 1.

    Laid end to end, the weights stand for `size` equal points. The value is the mean over a stretch
    as long as one of those, as in xarray's `weighted`.
    """
    last = len(x) - 1
    width = upto[last] / size
    start = place * width
    # On neither side may rounding let a wild neighbour in.
    i, high = 0, last
    while i < high:
        middle = (i + high) // 2
        if upto[middle] > start * (1 + 4e-16):
            high = middle
        else:
            i = middle + 1
    first, step = i, 0.0
    while i < last and upto[i] < (start + width) * (1 - 4e-16):
        step += (x[i + 1] - x[i]) * ((start + width - upto[i]) / width)
        i += 1
    if math.isinf(x[first]) or math.isinf(x[i]):
        return x[first] + x[i], 0.0
    return x[first], step


def at_level(s: Sorted, x: Floats, upto: Floats, level: float) -> tuple[float, float]:
    return mean_over(x, upto, s.size, (s.size - 1) * level)


def removed(s: Sorted, i: int) -> float:
    """Return the weight that a point loses when its part is left out."""
    return min(s.weights[i], 1.0) if s.is_one_at_a_time else s.weights[i]


def list_distances(s: Sorted, base: float, step: float, distances: Floats, upto: Floats) -> None:
    """List the distances from a value in order, going outwards on both sides of it."""
    x, n = s.values, len(s.values)
    right = 0
    while right < n and x[right] - base < step:
        right += 1
    left, total = right - 1, 0.0
    for i in range(n):
        below = step - (x[left] - base) if left >= 0 else math.inf
        above = (x[right] - base) - step if right < n else math.inf
        is_left = right >= n or below < above
        total += s.weights[left if is_left else right]
        distances[i], upto[i] = min(below, above), total
        left, right = left - is_left, right + (not is_left)


def quantile(s: Sorted, given: Floats, out: Floats) -> None:
    base, step = at_level(s, s.values, s.upto, given[0])
    out[0] = base + step


def iqr(s: Sorted, _: Floats, out: Floats) -> None:
    low, high = at_level(s, s.values, s.upto, 0.25), at_level(s, s.values, s.upto, 0.75)
    out[0] = (high[0] - low[0]) + (high[1] - low[1])


def mad(s: Sorted, _: Floats, out: Floats) -> None:
    base, step = at_level(s, s.values, s.upto, 0.5)
    if math.isfinite(base):
        distances, upto = s.room[0][: len(s.values)], s.room[1][: len(s.values)]
        list_distances(s, base, step, distances, upto)
        base, step = at_level(s, distances, upto, 0.5)
        out[0] = base + step
