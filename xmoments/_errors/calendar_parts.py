"""Cuts one cell's steps by their dates, where those span years."""

import functools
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
#: From so many years on, each is a part.
MANY_YEARS = 8
#: Dates are regular if this share of their gaps are the usual one.
_REGULAR = 0.6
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


def spans(first: Array, last: Array, years: int) -> Array:
    """Tell quickly whether cells with these first and last days can have so many years."""
    return (first != NO_DAY) & (last.astype(np.int64) - first >= (years - 1) * _DAYS)


def whole_years(days: Integers, however_few: bool) -> Integers | None:
    """Return the year of each of a cell's steps, which are in order, unless those are too few."""
    dated = days[days != NO_DAY].astype(np.int64)
    years, _ = _years(dated)
    are_enough = years[-1] > 0 if however_few else len(dated) > RUNS and _are_many(dated, years)
    return _for_all(years, days) if are_enough else None


def stretches_of(days: Integers) -> tuple[Integers, int] | None:
    """Cut a few years of regular dates at the same times of each, and tell into how many parts."""
    return _known_stretches(days.astype(np.int32).tobytes())


@functools.lru_cache(64)
def _known_stretches(packed: bytes) -> tuple[Integers, int] | None:
    """The cells of a grid mostly have the same dates."""
    days = np.frombuffer(packed, np.int32)
    dated = days[days != NO_DAY].astype(np.int64)
    gaps = np.diff(np.unique(dated))
    step = float(np.median(gaps))
    if np.mean(abs(gaps - step) <= 0.1 * step + 0.5) < _REGULAR:
        return None
    if is_monthly := step >= 28:  # whose dates may differ by a day from year to year
        day = dated % _DAYS
        dated = dated - day + _DAYS_BEFORE[np.searchsorted(_DAYS_BEFORE, day, "right") - 1]
    years, in_year = _years(dated)
    times, ranks = np.unique(in_year // (1 if is_monthly else round(step)), return_inverse=True)
    repeats = len(np.unique(years * _DAYS + ranks)) / len(times)
    # Two summers span little more than a year, and two years may lack a summer.
    spans_two = np.ptp(dated) + step >= 2 * _DAYS - 3
    if len(times) < 2 or repeats < (1.5 if spans_two else 1.98) or _are_many(dated, years):
        return None
    count = min(RUNS // max(2, int(repeats + 0.05)), len(times))
    return _for_all(years * count + ranks * count // len(times), days), count


def _for_all(parts: Integers, days: Array) -> Integers:
    """The steps without a date come last, and so join the last part."""
    return np.pad(parts, (0, len(days) - len(parts)), "edge")


def _are_many(dated: Integers, years: Integers) -> bool:
    # Eight summers span only seven years and a bit, and seven years and a day have eight parts.
    sizes = np.bincount(years)
    is_long = np.ptp(dated) >= MANY_YEARS * _DAYS
    is_full = len(dated) >= (MANY_YEARS - 0.1) * np.median(sizes)
    return bool(len(sizes) >= MANY_YEARS and (is_long or is_full))


def _years(dated: Integers) -> tuple[Integers, Integers]:
    """Number the years of one cell's dates, and give each date's day since its year began."""
    days = np.unique(dated % _DAYS)
    gaps = np.diff(days, prepend=days[-1] - _DAYS)
    # Months differ by three days. Without a longer gap than that, years begin where the data does.
    start = dated.min() % _DAYS
    if gaps.max() > gaps[np.searchsorted(days, start)] + 3:
        start = days[gaps.argmax()]
    years, in_year = np.divmod(dated - start, _DAYS)
    return np.unique(years, return_inverse=True)[1], in_year
