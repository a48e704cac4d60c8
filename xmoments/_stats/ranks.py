"""Quantiles of one sorted series, and the spreads that are made of them.

Each is a plain loop, which gets compiled. It takes some numbers as `given`, and writes to `out`.
"""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from xmoments._stats.arithmetic import Floats, Integers

#: What a point's weight stands for in a set of distinct points: itself, repeats, or a continuum.
DISTINCT, REPEATS, CONTINUUM = range(3)
_LARGEST, _MOST_ROUNDS = sys.float_info.max, 5
#: NumPy's names, each with the α and β of Hyndman and Fan (1996). The last doesn't interpolate.
METHODS = {
    "linear": (1.0, 1.0),
    "hazen": (0.5, 0.5),
    "weibull": (0.0, 0.0),
    "median_unbiased": (1 / 3, 1 / 3),
    "normal_unbiased": (3 / 8, 3 / 8),
    "interpolated_inverted_cdf": (0.0, 1.0),
    "inverted_cdf": (math.nan, math.nan),
}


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
    #: Those of the method of quantiles.
    alpha: float
    beta: float
    #: For a jackknife: the step that each point came from, and each step's part.
    steps: Integers
    parts: Integers
    #: Whether it leaves out one observation of a point, and not all of its weight.
    is_one_at_a_time: bool
    #: Scratch space: four rows that are at least as long as the series, and a row for each part.
    room: Floats
    room_of_parts: Floats


def first_beyond(rising: Floats, number: float) -> int:
    """Return the first entry that lies above a number, or else the last."""
    low, count = 0, len(rising)
    while count > 1:
        half = count // 2
        low += half * (not rising[low + half - 1] > number)
        count -= half
    return low


def mean_over(x: Floats, upto: Floats, start: float, width: float) -> tuple[float, float]:
    """Return a value and a step from it, whose sum is the mean over a stretch of the weight.

    Laid end to end, the weights stand for so many equal points. A quantile is the mean over a
    stretch as long as one of those, as in xarray's `weighted`.
    """
    # On neither side may rounding let a wild neighbour in.
    first = i = first_beyond(upto, start * (1 + 4e-16))
    step = 0.0
    while i < len(x) - 1 and upto[i] < (start + width) * (1 - 4e-16):
        step += (x[i + 1] - x[i]) * ((start + width - upto[i]) / width)
        i += 1
    if math.isinf(x[first]) or math.isinf(x[i]):
        return x[first] + x[i], 0.0
    return x[first], step


def place_of(alpha: float, beta: float, size: float, level: float) -> float:
    """Return where a quantile lies among so many equal points, counting from zero."""
    place = (size - (alpha + beta - 1)) * level + (alpha - 1)
    return min(max(place, 0.0), size - 1.0)


def stretch_of(s: Sorted, level: float) -> tuple[float, float]:
    """Return the start and the width of the stretch of a quantile."""
    total = s.upto[len(s.upto) - 1]
    if math.isnan(s.alpha):
        return level * total * (1 - 1e-14), 0.0
    return place_of(s.alpha, s.beta, s.size, level) * (total / s.size), total / s.size


def at_level(s: Sorted, level: float) -> tuple[float, float]:
    """Return a quantile as a value and a step."""
    start, width = stretch_of(s, level)
    return mean_over(s.values, s.upto, start, width)


def part_of(s: Sorted, i: int) -> Any:
    """Return a point's part, as an index that numba needn't test for counting from the end."""
    return np.uint32(s.parts[np.uint64(s.steps[np.uint64(i)])])


def removed(s: Sorted, i: int) -> float:
    """Return the weight that a point loses when its part is left out."""
    return min(s.weights[i], 1.0) if s.is_one_at_a_time else s.weights[i]


def list_distances(s: Sorted, base: float, step: float, start: float, stop: float) -> int:
    """List the distances from a value in order, with their `upto`, in the first two rows of room.

    Return how many there are. Only those between two amounts of weight need be among them.
    """
    x, n = s.values, len(s.values)
    right = first_beyond(x, base + step)
    right += (x[right] - base) - step <= 0
    left, total, stride = right - 1, 0.0, n // 4
    # Of two blocks that both fit in before the start, the nearer one surely comes before it.
    while stride > 1:
        low, high = max(left - stride, -1), min(right + stride, n)
        of_left = weight_before(s, left + 1) - weight_before(s, low + 1)
        of_right = weight_before(s, high) - weight_before(s, right)
        if not (of_left + of_right > 0 and total + of_left + of_right < start * (1 - 1e-12)):
            stride //= 2
        elif high == right or (
            low < left and step - (x[low + 1] - base) < (x[high - 1] - base) - step
        ):
            left, total = low, total + of_left
        else:
            right, total = high, total + of_right
    count = 0
    while (left >= 0 or right < n) and total <= stop:
        below = step - (x[left] - base) if left >= 0 else math.inf
        above = (x[right] - base) - step if right < n else math.inf
        is_left = right >= n or (left >= 0 and below < above)
        total += s.weights[left if is_left else right]
        s.room[0, count], s.room[1, count] = abs(min(below, above)), total
        left, right, count = left - is_left, right + (not is_left), count + 1
    return count


def weight_before(s: Sorted, i: int) -> float:
    return s.upto[i - 1] if i else 0.0


def distance_over(s: Sorted, base: float, step: float, start: float, width: float) -> float:
    """Return the mean distance from a value over a stretch of the weight."""
    count = list_distances(s, base, step, start, (start + width) * (1 + 1e-12))
    first, rest = mean_over(s.room[0][:count], s.room[1][:count], start, width)
    return first + rest


def quantile(s: Sorted, given: Floats, out: Floats) -> None:
    base, step = at_level(s, given[0])
    out[0] = base + step


def iqr(s: Sorted, _: Floats, out: Floats) -> None:
    low, high = at_level(s, 0.25), at_level(s, 0.75)
    out[0] = (high[0] - low[0]) + (high[1] - low[1])


def mad(s: Sorted, _: Floats, out: Floats) -> None:
    (base, step), (start, width) = at_level(s, 0.5), stretch_of(s, 0.5)
    if math.isfinite(base):
        out[0] = distance_over(s, base, step, start, width)


def clipping_limits(s: Sorted, given: Floats, out: Floats) -> None:
    """Write the least and the greatest value that astropy's `sigma_clip` keeps, at so many σ."""
    x, first, stop = s.values, 0, len(s.values)
    low, high, before = -_LARGEST, _LARGEST, -1
    for _ in range(_MOST_ROUNDS):
        while first < stop and x[first] < low:
            first += 1
        while first < stop and x[stop - 1] > high:
            stop -= 1
        n = stop - first
        if n in (0, before):
            break
        median, total, squares = (x[first + n // 2] + x[first + (n - 1) // 2]) / 2, 0.0, 0.0
        for i in range(first, stop):
            total, squares = total + (x[i] - median), squares + (x[i] - median) ** 2
        reach = given[0] * math.sqrt(max(squares / n - (total / n) ** 2, 0.0))
        low, high, before = median - reach, median + reach, n
    out[0], out[1] = low, high
