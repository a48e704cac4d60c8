"""Cuts one cell's steps by their dates, where those span years."""

from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import elementwise
from xmoments._files import dates as cf_dates
from xmoments._labels import timeline
from xmoments._stats.arithmetic import Array, Integers

#: The most parts into which we cut a cell, unless they are years.
RUNS = 64
_FEWEST_YEARS = 8
#: The days before each month of a leap year, whose places the days of all years take.
_DAYS_BEFORE = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_DAYS = 366
NO_DAY = np.iinfo(np.int32).min


def days_of(stamps: xr.DataArray) -> Any:
    """Return 366 times each date's year, plus its place in that. Other times have none."""
    if stamps.dtype.kind in "iuf":
        if not cf_dates.counts_time(stamps.attrs):
            return None
        attrs = dict(stamps.attrs)
        return elementwise(
            lambda numbers: _of_counts(numbers, attrs), np.int32, timeline.bare(stamps)
        )
    if not timeline.holds_dates(stamps.name, stamps.variable):
        return None
    # Years begin by the local clock.
    is_zoned = not isinstance(stamps.dtype, np.dtype)
    dates = times.local_times(stamps.variable) if is_zoned else timeline.bare(stamps)
    return elementwise(_of_dates, np.int32, dates)


def _of_counts(numbers: Array, attrs: dict[Any, Any]) -> Array:
    dates = cf_dates.dates(numbers, np.isnan(numbers), attrs)
    return np.full(numbers.shape, NO_DAY) if dates is None else _of_dates(dates)


def _of_dates(dates: Array) -> Array:
    flat = xr.DataArray(np.ravel(dates))
    parts = [times.date_part(flat, name).values.astype(float) for name in ("year", "month", "day")]
    year, month, day = (np.nan_to_num(numbers, nan=1).astype(np.int32) for numbers in parts)
    days = np.where(np.isnan(parts[0]), NO_DAY, year * _DAYS + _DAYS_BEFORE[month - 1] + day - 1)
    return days.astype(np.int32).reshape(dates.shape)


def spans_years(first: Array, last: Array) -> Array:
    """Tell quickly whether cells with these first and last days might be cut by their dates."""
    return (first != NO_DAY) & (last.astype(np.int64) - first >= (_FEWEST_YEARS - 1) * _DAYS)


def by_dates(days: Integers) -> tuple[Integers, int] | None:
    """Return each step's part and the cell's rule, if its dates give any. They are in order."""
    dated = days[days != NO_DAY].astype(np.int64)
    if len(dated) <= RUNS:
        return None
    years = _years(*np.divmod(dated, _DAYS))
    # The steps without a date come last, and so join the last part.
    return None if years is None else (np.pad(years, (0, len(days) - len(dated)), "edge"), 0)


def _years(year: Integers, day: Integers) -> Integers | None:
    """Number the whole years of one group's dates, unless they are too few."""
    first = np.argmin(year * _DAYS + day)
    days = np.unique(day)
    gaps = np.diff(days, prepend=days[-1] - _DAYS)
    # Months differ by three days. Without a longer gap than that, years begin where the data does.
    start = day[first]
    if gaps.max() > gaps[np.searchsorted(days, start)] + 3:
        start = days[gaps.argmax()]
    _, years, sizes = np.unique(year - (day < start), return_inverse=True, return_counts=True)
    # Eight summers span only seven years and a bit, and seven years and a day have eight parts.
    is_long = np.ptp(year * _DAYS + day) >= _FEWEST_YEARS * _DAYS
    is_full = len(day) >= (_FEWEST_YEARS - 0.1) * np.median(sizes)
    return years if len(sizes) >= _FEWEST_YEARS and (is_long or is_full) else None
