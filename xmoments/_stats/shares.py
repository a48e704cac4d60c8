"""The loops behind the errors of quantiles, `iqr` and `mad`, after Woodruff (1952).

A quantile jumps from point to point, so a jackknife of it fails. But the share of the weight that
lies below it is a mean like any other. That share gets an interval, whose ends are turned back into
values.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from xmoments._stats.arithmetic import Floats
from xmoments._stats.ranks import (
    REPEATS,
    Sorted,
    at_level,
    distance_over,
    first_beyond,
    list_distances,
    mean_over,
    part_of,
    removed,
    stretch_of,
    weight_before,
)

#: Distances that differ by less, for their size, are tied.
_ROUNDING = 1e-9


class Share(NamedTuple):
    """The share that a statistic stands for."""

    level: float
    #: Given the level, writes the variance of the points' sides, the step to the next value if the
    #: statistic lies on a tie, and then each part's pull on the share.
    pulls: Callable[[Sorted, Floats, Floats], None]
    #: Writes the statistic's value at each share that is given.
    values_at: Callable[[Sorted, Floats, Floats], None]


def _side(x: float, value: float, slack: float) -> float:
    """Return ½ below a value, and -½ above."""
    return 0.5 * (x < value - slack) - 0.5 * (x > value + slack)


def _write_pulls(s: Sorted, sides: Floats, out: Floats) -> None:
    n, mean = len(s.values), 0.0
    for i in range(n):
        mean += s.weights[i] * (sides[i] - sides[0])
    mean = sides[0] + mean / s.upto[n - 1]
    _clear(out)
    for i in range(n):
        _add_pull(s, i, (sides[i] - mean) / s.upto[n - 1], out)


def _clear(out: Floats) -> None:
    for i in range(len(out)):
        out[i] = 0.0


def _add_pull(s: Sorted, i: int, pull: float, out: Floats) -> None:
    out[2 + part_of(s, i)] += removed(s, i) * pull


def _ties_at(x: Floats, value: float, slack: float) -> tuple[int, int]:
    """Return where the entries with a value begin and end."""
    first, stop = (
        first_beyond(x, np.nextafter(value - slack, -math.inf)),
        first_beyond(x, value + slack),
    )
    return first + (x[first] < value - slack), stop + (x[stop] <= value + slack)


def _tie_step(s: Sorted, x: Floats, upto: Floats, value: float, slack: float) -> float:
    """Return the distance to the nearest other value if several points have this one, or else 0."""
    first, stop = _ties_at(x, value, slack)
    below = value - x[first - 1] if first else math.inf
    nearest = min(below, x[stop] - value if stop < len(x) else math.inf)
    weight = upto[stop - 1] - (upto[first - 1] if first else 0.0) if stop else 0.0
    is_tied = stop - first > 1 or (s.kind == REPEATS and weight > 1)
    return nearest if is_tied and nearest < math.inf else 0.0


def _value(s: Sorted, level: float) -> float:
    base, step = at_level(s, level)
    return base + step


def _stretch_at(s: Sorted, share: float) -> tuple[float, float]:
    """Return the stretch about a share of the weight. Beyond the extremes its start is infinite."""
    place, width = share * s.size - 0.5, s.upto[len(s.upto) - 1] / s.size
    return place * (width if 0 <= place <= s.size - 1 else math.inf), width


def _at_share(s: Sorted, share: float) -> tuple[float, float]:
    start, width = _stretch_at(s, share)
    return (start, 0.0) if math.isinf(start) else mean_over(s.values, s.upto, start, width)


def _nudge(s: Sorted) -> float:
    """Return the change of a level over which to measure a slope."""
    return min(0.5 * s.size ** (-1 / 3), 0.25)


def pulls_of_quantile(s: Sorted, given: Floats, out: Floats) -> None:
    x, value, total = s.values, _value(s, given[0]), s.upto[len(s.upto) - 1]
    first, stop = _ties_at(x, value, 0.0)
    below, above = weight_before(s, first) / total, 1 - weight_before(s, stop) / total
    mean = (below - above) / 2
    _clear(out)
    for side, start, end in (0.5, 0, first), (0.0, first, stop), (-0.5, stop, len(x)):
        for i in range(start, end):
            _add_pull(s, i, (side - mean) / total, out)
    out[0], out[1] = (below + above) / 4 - mean * mean, _tie_step(s, x, s.upto, value, 0.0)


def quantile_at(s: Sorted, given: Floats, out: Floats) -> None:
    for i in range(len(given)):
        base, step = _at_share(s, given[i])
        out[i] = base + step


def pulls_of_iqr(s: Sorted, _: Floats, out: Floats) -> None:
    """The share between the quartiles, where each counts by how sparse the values are about it."""
    lower, upper, nudge, sides = _value(s, 0.25), _value(s, 0.75), _nudge(s), s.room[0]
    left = _value(s, 0.25 + nudge) - _value(s, 0.25 - nudge)
    right = _value(s, 0.75 + nudge) - _value(s, 0.75 - nudge)
    of_upper = 2 * right / (left + right) if 0 < left + right < math.inf else 1.0
    for i in range(len(s.values)):
        x = s.values[i]
        sides[i] = of_upper * _side(x, upper, 0.0) - (2 - of_upper) * _side(x, lower, 0.0)
    _write_pulls(s, sides, out)
    out[0] = 0.25
    out[1] = math.hypot(
        _tie_step(s, s.values, s.upto, lower, 0.0), _tie_step(s, s.values, s.upto, upper, 0.0)
    )


def iqr_at(s: Sorted, given: Floats, out: Floats) -> None:
    for i in range(len(given)):
        low = _at_share(s, 0.5 - given[i] / 2)
        high = _at_share(s, 0.5 + given[i] / 2)
        out[i] = (high[0] - low[0]) + (high[1] - low[1])


def pulls_of_mad(s: Sorted, _: Floats, out: Floats) -> None:
    """The share within one `mad` of the median, with what a shift of the median does to that."""
    n, nudge = len(s.values), _nudge(s)
    base, step = at_level(s, 0.5)
    distances, upto, sides = s.room[0][:n], s.room[1][:n], s.room[2]
    list_distances(s, base, step, 0.0, math.inf)
    start, width = stretch_of(s, 0.5)
    first, rest = mean_over(distances, upto, start, width)
    mad, left, right = first + rest, _value(s, 0.5 - nudge), _value(s, 0.5 + nudge)
    slack, gain = _ROUNDING * mad, 0.0
    for i in range(n):
        x = s.values[i]
        gain += s.weights[i] * (
            _side(abs(x - right), mad, slack) - _side(abs(x - left), mad, slack)
        )
    gain /= 2 * nudge * s.upto[n - 1]
    for i in range(n):
        deviation = (s.values[i] - base) - step
        sides[i] = _side(abs(deviation), mad, slack) - gain * _side(deviation, 0.0, 0.0)
    _write_pulls(s, sides, out)
    out[0], out[1] = 0.25, _tie_step(s, distances, upto, mad, slack)


def mad_at(s: Sorted, given: Floats, out: Floats) -> None:
    base, step = at_level(s, 0.5)
    for i in range(len(given)):
        start, width = _stretch_at(s, given[i])
        out[i] = (
            max(start, 0.0) if math.isinf(start) else distance_over(s, base, step, start, width)
        )
