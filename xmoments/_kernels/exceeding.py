"""Sets one calendar day of each year against a quantile of the windows of the other years.

One sort of all the years serves for each: the points of the year that is left out are stepped over.
"""

import functools
import math
from collections.abc import Callable
from types import FunctionType
from typing import NamedTuple

import numpy as np

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.ranks import place_of

FEWEST_YEARS = 5
_interpolated = inline(place_of)


class Rule(NamedTuple):
    level: float
    #: 1 for above it, or -1 for below.
    sign: float
    #: Those of `ranks.METHODS`.
    alpha: float
    beta: float


@inline
def _place(rule: Rule, count: int) -> float:
    """Return where the quantile lies among so many points, counting from zero."""
    if math.isnan(rule.alpha):
        return float(max(math.ceil(count * rule.level * (1 - 1e-14)) - 1, 0))
    return _interpolated(rule.alpha, rule.beta, count, rule.level)


@inline
def _ranked(ordered: Array, rank: int, gone: Array) -> float:
    """Return the value of this rank, without some of the points."""
    skipped = 0
    while True:
        below = 0
        for value in gone:
            below += value <= ordered[rank + skipped]
        if below == skipped:
            return np.float64(ordered[rank + skipped])
        skipped = below


@inline
def _threshold(ordered: Array, place: float, gone: Array) -> float:
    rank = int(place + 1e-9)  # or a value that is the threshold might pass it
    low = _ranked(ordered, rank, gone)
    if place - rank < 1e-9:
        return low
    high = _ranked(ordered, rank + 1, gone)
    return low + high if math.isinf(low) else low + (high - low) * (place - rank)


@inline
def _count(values: Array) -> int:
    count = 0
    for value in values:
        count += not math.isnan(value)
    return count


@functools.cache
def marker(dtype: str) -> Callable[..., None]:
    """Return the kernel for values of this dtype: float32 sorts twice as fast."""
    return kernel(FunctionType(_mark.__code__, globals()), (dtype,))


def _mark(
    values: Array,
    windows: Array,
    ordered: Array,
    days: Integers,
    left_out: Integers,
    rule: Rule,
    out: Floats,
) -> None:
    """Write 1 or 0 for the steps of one series that have a value and a threshold.

    `windows` is (calendar day, year, place), and `ordered` has each day's values sorted.
    """
    width, fewest = windows.shape[2], (1 - 1e-9) / min(rule.level, 1 - rule.level)
    for day in range(len(days)):
        line, total, years = ordered[day], ordered.shape[1], windows.shape[1]
        if math.isnan(line[total - 1]):
            total, years = _count(line), 0
            for year in range(windows.shape[1]):
                years += _count(windows[day, year]) > 0
        if not total:
            continue
        # Whichever year is left out, the threshold lies between these.
        lowest = line[int(_place(rule, max(total - width, 1)))]
        highest = line[min(int(_place(rule, total)) + 2 + width, total - 1)]
        is_ample = years > FEWEST_YEARS and total - width >= fewest
        for i in range(days.shape[1]):
            step, year = days[day, i], left_out[day, i]
            value = values[step]
            if step < 0 or math.isnan(value):
                continue
            if is_ample and not lowest <= value <= highest:
                out[step] = (value > highest) == (rule.sign > 0)
                continue
            gone = windows[day, max(year, 0), : width * (year >= 0)]
            count = total - _count(gone)
            if years - (count < total) >= FEWEST_YEARS and count >= fewest:
                limit = _threshold(line, _place(rule, count), gone)
                out[step] = rule.sign * value > rule.sign * limit
