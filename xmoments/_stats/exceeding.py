"""Sets one calendar day of each year against a quantile of the windows of the other years."""

import math

import numpy as np

from xmoments._stats.arithmetic import Floats
from xmoments._stats.ranks import Sorted, part_of, place_of

FEWEST_YEARS = 5


def _other(s: Sorted, rank: int, first: int) -> float:
    """Return the value of this rank among the points that aren't in the chain from `first`."""
    while 0 <= first <= rank:
        rank, first = rank + 1, int(s.room[0, first])
    return s.values[rank]


def _threshold(s: Sorted, level: float, count: int, first: int) -> float:
    if math.isnan(s.alpha):
        return _other(s, max(math.ceil(count * level * (1 - 1e-14)) - 1, 0), first)
    place = place_of(s, count, level)
    rank = int(place + 1e-9)  # or a value that is the threshold might pass it
    low = _other(s, rank, first)
    if place - rank < 1e-9:
        return low
    high = _other(s, rank + 1, first)
    return low + high if math.isinf(low) else low + (high - low) * (place - rank)


def exceeds(s: Sorted, given: Floats, out: Floats) -> None:
    """Write 1 or 0 for each day, from one sort of the windows, whose parts are their years.

    Given are the level; 1 for above it or -1 for below; the days' values; and for each day the
    year to leave out, or -1.
    """
    level, sign, days = given[0], given[1], (len(given) - 2) // 2
    of_years, years = s.room_of_parts, 0
    for year in range(len(of_years)):
        of_years[year, 0], of_years[year, 1] = -1, 0
    # Chain each year's points, in rising order, and count them.
    for i in range(len(s.values) - 1, -1, -1):
        own = of_years[part_of(s, i)]
        years += own[1] == 0
        s.room[0, i], own[0], own[1] = own[0], i, own[1] + 1
    for day in range(days):
        value, year = given[2 + day], int(given[2 + days + day])
        first, gone = (int(of_years[year, 0]), int(of_years[year, 1])) if year >= 0 else (-1, 0)
        count = len(s.values) - gone
        is_enough = years - (gone > 0) >= FEWEST_YEARS and count * min(level, 1 - level) > 1 - 1e-9
        if is_enough and not np.isnan(value):
            out[day] = sign * value > sign * _threshold(s, level, count, first)
