"""`groupby(window=)`: each group is pooled with those beside it.

A point then lies in several groups. Its codes have one more dimension, along which the data only
repeats, so that none of it is copied.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import Either, is_whole, laid_out, listed
from xmoments._groups.groups import GroupDim, Groups, Unlabelled
from xmoments._groups.numbering import array_of
from xmoments._labels import timeline
from xmoments._labels.names import split_label
from xmoments._stats.arithmetic import Array, Integers

_SEASONS = "DJF", "MAM", "JJA", "SON"
#: The labels that come round again, with the number in each turn.
_TURNS = {"month": 12, "season": 4, "hour": 24}
_YEARLY = "month", "season", "dayofyear"
#: The most codes that a window may make.
MOST_CODES = 10**9


def half_of(window: Any) -> int:
    if not is_whole(window) or window < 1 or window % 2 == 0:
        raise ValueError(f"window must be an odd whole number, such as 5, not {window!r}")
    return int(window) // 2


def with_neighbours(obj: Either, groups: Groups, window: Any) -> Groups:
    """Return the same groups, each with the points of so many labels around it."""
    half, results = half_of(window), list(groups.results)
    of_dates = [own for own in results if own.name in (*_TURNS, *_YEARLY)]
    if len(results) > 1 and len(of_dates) != 1:
        raise ValueError(
            "window pools along one set of labels, or among several along the one that is part of "
            f"a date; got {listed(own.name for own in results)}"
        )
    (result,) = of_dates or results
    if min(window, 2 * result.size) * math.prod(result.codes.data.shape) > MOST_CODES:
        raise ValueError(f"a window of {window} would list over {MOST_CODES:,} points; shorten it")
    labels = (
        groups.coords[result.name].values
        if result.name in groups.coords
        else np.arange(result.size)
    )
    dims, codes = result.codes.dims, np.asarray(array_of(result.codes.data))
    if result.name == "dayofyear":
        layers = _by_days(_dates_of(obj, groups, result), labels, half)
        layers = np.where(codes >= 0, layers, -1)
    else:
        table = _beside(result.name, labels, half)
        layers = np.column_stack([table, np.full(len(table), -1)])[:, codes]
    pooled = result._replace(
        codes=Unlabelled((("window", result.name), *dims), layers.astype(np.int32))
    )
    results = [pooled if own is result else own for own in results]
    return replace(
        groups, results=tuple(results), window="yearly" if result.name in _YEARLY else "plain"
    )


def _beside(name: Any, labels: Array, half: int) -> Integers:
    """Return the groups that each label's points go to, as (place in the window, label)."""
    if name == "season" and set(labels) <= set(_SEASONS):
        labels = np.array([_SEASONS.index(label) for label in labels], int)
    elif any(isinstance(label, str | bytes | tuple) for label in labels[:1]):
        raise ValueError(
            f"window needs labels that have an order, and {name!r} holds {listed(labels[:3])}; "
            "number them"
        )
    if name not in _TURNS or labels.dtype.kind not in "iuf" or len(labels) < 2:
        half = min(half, len(labels))
        places = np.arange(len(labels)) + np.arange(-half, half + 1)[:, None]
        return np.where((places >= 0) & (places < len(labels)), places, -1)
    # Six-hourly data has neighbours six hours away, but August isn't next to June.
    turn, labels = _TURNS[name], labels.astype(int)
    step = int(np.gcd.reduce([turn, *np.diff(labels)])) if name == "hour" else 1
    _require_within(2 * half + 1, turn // step, name)
    of_label = np.full(turn, -1)
    of_label[labels % turn] = np.arange(len(labels))
    return of_label[(labels + step * np.arange(-half, half + 1)[:, None]) % turn]


def _require_within(window: int, turn: int, name: Any) -> None:
    if window > turn:
        raise ValueError(f"a window of {window} would come round to itself: {name} has only {turn}")


def _dates_of(obj: Either, groups: Groups, result: GroupDim) -> Array:
    """Return the dates whose days of the year are the labels, laid out as their codes are."""
    known = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    named = [
        name
        for name, part in (split_label(own, known) for own in groups.used)
        if part == "dayofyear"
    ]
    dims = result.codes.dims
    stamps = obj[named[0]] if named else timeline.times_of(obj, dims, dims)
    if stamps is None or not timeline.holds_dates(stamps.name, stamps.variable):
        raise ValueError("a window of days needs their dates; group by such as 'time.dayofyear'")
    return np.asarray(laid_out(times.local_times(stamps.variable), stamps.dims, dims))


def every_day(dates: Array) -> tuple[Integers, xr.DataArray]:
    """Return each date's place, or -1, among all the days from the first to the last; and those."""
    days = np.floor(times.days(dates))
    if np.isnan(days).all():
        return np.full(dates.shape, -1), xr.DataArray(np.empty(0, "M8[s]"))
    first = np.nanargmin(days)
    steps = np.arange(np.nanmax(days) - days.flat[first] + 1, dtype=int).astype("m8[D]")
    calendar = dates.flat[first] + (steps if dates.dtype.kind == "M" else steps.astype(object))
    return np.nan_to_num(days - days.flat[first], nan=-1).astype(np.int64), xr.DataArray(calendar)


def _by_days(dates: Array, labels: Array, half: int) -> Integers:
    """A point goes to the days of the year of the dates around it, so that leap years are right."""
    _require_within(2 * half + 1, 360, "a year, in the shortest calendar,")
    places, calendar = every_day(dates)
    of_label = np.full(367, -1)
    of_label[labels.astype(int)] = np.arange(len(labels))
    of_day = of_label[times.date_part(calendar, "dayofyear").values.astype(int)]
    padded = np.pad(of_day, half + 1, constant_values=-1)
    return np.stack([padded[places + 1 + shift] for shift in range(2 * half + 1)])
