"""Dates in any calendar, and durations, as whole numbers of ticks."""

import datetime
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmoments._engine.arrays import WHOLE
from xmoments._stats.arithmetic import Array, Floats, Integers

#: The tick of a missing time, as in NumPy.
NO_TIME = np.iinfo(np.int64).min
DAY = 86_400 * 10**9

_DATES = (cftime.datetime, datetime.date)
#: Where clocks change, it has 23 or 25 hours.
_CALENDAR_DAY = pd.DateOffset(days=1)
_DURATIONS = (datetime.timedelta, np.timedelta64)


def without_time_zone(times: xr.DataArray) -> xr.DataArray:
    """Return times with a zone as plain UTC, and any others as they are."""
    if not isinstance(times.dtype, pd.DatetimeTZDtype):
        return times
    utc = pd.DatetimeIndex(times.variable.data).tz_convert(None).to_numpy()
    return xr.DataArray(utc, times.coords, times.dims, times.name)


def in_utc(dates: pd.Index) -> Array:
    """Return the dates of an index, without a zone."""
    return np.asarray(dates.tz_convert(None) if getattr(dates, "tz", None) else dates)


def date_part(dates: xr.DataArray, part: str) -> xr.DataArray:
    """Return a part of each date, such as its month by the local clock; None if it is missing."""
    encoding = {}
    if dates.chunks is None:
        parts = _parts(part, local_times(dates.variable).ravel()).reshape(dates.shape)
    else:
        # Chunks can't wait to see whether a date is missing, so whole numbers become floats.
        example = _parts(part, np.zeros(1, "m8[s]" if dates.dtype.kind == "m" else "M8[s]"))
        dtype = np.dtype(float if example.dtype.kind in "biuf" else object)
        meta = np.empty((0,) * dates.ndim, dtype)
        parts = dates.data.map_blocks(partial(_parts_of_block, part, dtype), meta=meta)
        encoding = {WHOLE: example.dtype} if example.dtype.kind == "i" else {}
    array = xr.DataArray(parts, dates.coords, dates.dims, part)
    array.encoding = encoding
    return array


def local_times(labels: xr.Variable) -> Array:
    """Return the values of some labels, with dates in a zone as its clock shows them."""
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        local = pd.DatetimeIndex(labels.data if labels.ndim else np.ravel(labels.data)).tz_localize(
            None
        )
        return local.to_numpy().reshape(labels.shape)
    return np.asarray(labels.values)


def _parts(part: str, flat: Array) -> Array:
    known = ~pd.isna(flat)
    # xarray fails on a missing date of cftime's, and gives one of NumPy's the season "nan".
    dates = xr.DataArray(flat[known] if known.any() else np.zeros(1, "M8[s]"))
    if not (is_time(flat.dtype) and isinstance(numbers := getattr(dates.dt, part), xr.DataArray)):
        raise AttributeError(part)
    if known.size and known.all():
        return numbers.values
    parts = np.full(flat.shape, None)
    parts[known] = numbers.values[: known.sum()]
    return parts


def _parts_of_block(part: str, dtype: np.dtype[Any], dates: Array) -> Array:
    return _parts(part, dates.ravel()).astype(dtype).reshape(dates.shape)


def calendar_of(values: Array) -> str | None:
    """Return the calendar of an array that holds cftime's dates."""
    if values.dtype.kind != "O":
        return None
    first = next((item for item in values.flat if pd.isna(item) is not True), None)
    return first.calendar if isinstance(first, cftime.datetime) else None


def in_one_form(arrays: Sequence[Array]) -> list[Array]:
    """Turn NumPy's dates into cftime's, if other arrays hold those of a Gregorian calendar.

    xarray decodes one calendar to either form, depending on how early the dates are.
    """
    calendars = set(map(calendar_of, arrays)) - {None}
    if calendars not in ({"standard"}, {"proleptic_gregorian"}):
        return list(arrays)
    (calendar,) = calendars

    def converted(dates: Array) -> Array:
        known, out = ~np.isnat(dates), np.full(dates.shape, None)
        ticks = dates[known].astype("M8[us]").view(np.int64)
        out[known] = cftime.num2date(ticks, "microseconds since 1970-01-01", calendar)
        return out

    return [converted(dates) if dates.dtype.kind == "M" else dates for dates in arrays]


def is_time(dtype: Any) -> bool:
    """Tell whether this dtype is one of dates or durations. cftime's dates are objects."""
    return dtype.kind in "MmO"


def is_duration(value: object) -> bool:
    """Tell whether a value is meant as a duration."""
    return isinstance(value, (str, pd.offsets.BaseOffset, *_DURATIONS))


def nanoseconds(duration: Any, what: str) -> int:
    """Return a fixed, positive duration in nanoseconds."""
    try:
        bare = isinstance(duration, str) and not re.search(r"[a-zA-Z:]", duration)
        if bare or getattr(duration, "dtype", None) == np.dtype("m8"):
            raise ValueError("it has no unit")
        # pandas would read MS, the start of a month everywhere else, as milliseconds.
        if isinstance(duration, str) and re.search(r"(?<![a-zA-Z])[MQY][SE]?\b", duration):
            raise ValueError("months and years vary in length")
        parsed = pd.Timedelta(duration.nanos if hasattr(duration, "nanos") else duration)
    except ValueError as error:
        raise ValueError(
            f"{what} must be a fixed duration such as '30D' or '12h', not {duration!r}: {error}"
        ) from None
    if not parsed > pd.Timedelta(0):
        raise ValueError(f"{what} must be positive, not {duration!r}")
    exact = parsed.to_timedelta64()
    return int(exact.astype(np.int64)) * tick_of(exact.dtype)


def tick_of(dtype: Any) -> int:
    """Return the nanoseconds in one of the ticks that `ticks` gives for this dtype."""
    unit = "us" if dtype.kind == "O" else np.datetime_data(dtype)[0]
    return int(np.array(1, f"m8[{unit}]") / np.timedelta64(1, "ns"))


def ticks(times: Array) -> Integers:
    """Return dates, counted from 1970 in their own calendar, or durations."""
    if times.dtype.kind != "O":
        return times.astype(np.int64)
    known = ~pd.isna(times)
    present = times[known]
    if len(present) and isinstance(present[0], _DATES):
        present = present - _epoch(present[0])
    elif len(present) and not isinstance(present[0], _DURATIONS):
        raise TypeError(f"times must be numbers, dates or durations, not {present[0]!r}")
    out = np.full(times.shape, NO_TIME)
    out[known] = present.astype("m8[us]").astype(np.int64)
    return out


def days(dates: Array) -> Floats:
    """Return dates as days since 1970 in their own calendar, with NaN where one is missing."""
    whole = ticks(np.asarray(dates))
    missing = (whole == NO_TIME) | np.ma.getmask(dates)
    return np.where(missing, np.nan, whole / (DAY / tick_of(dates.dtype)))


def _epoch(date: Any) -> Any:
    clock = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
    return date.replace(year=1970, month=1, day=1, **(clock if hasattr(date, "hour") else {}))


def period_edges(labels: pd.Index, resampler: Any) -> Array | None:
    """Return when each period of a `TimeResampler` begins and ends, if they are of dates."""
    if not len(labels) or not isinstance(labels, pd.DatetimeIndex | xr.CFTimeIndex):
        return None
    freq = resampler.freq
    # Such periods are labelled by their last day, and hold the whole of it.
    to_end = re.match(r"-?\d*B?([MQY]E?|W)(-|$)", str(getattr(freq, "freqstr", freq))) is not None
    runs_back = isinstance(resampler.origin, str) and resampler.origin in ("end", "end_day")
    usual = "right" if to_end or runs_back else "left"
    closed, label = resampler.closed or usual, resampler.label or usual
    try:
        if label == "left":
            edges = labels.append(labels[-1:].shift(1, freq))
        else:
            edges = labels[:1].shift(-1, freq).append(labels)
        if to_end and closed == "right":
            edges = edges + (_CALENDAR_DAY if getattr(edges, "tz", None) else datetime.timedelta(1))
    except (ValueError, OverflowError):  # an edge lies beyond the range of the dates
        return None
    dates = in_utc(edges)
    return np.stack([dates[:-1], dates[1:]], axis=1)


def are_dates(index: pd.Index) -> bool:
    """Tell whether an index holds dates, of any calendar."""
    if isinstance(index, pd.DatetimeIndex):
        return True
    return index.dtype == object and index.nlevels == 1 and bool(calendar_of(index.values))


def months_from_zero(dates: xr.DataArray) -> Array:
    """Return the month of each date, counted from January of the year 0."""
    years, months = (date_part(dates, name).values.astype(int) for name in ("year", "month"))
    return 12 * years + months - 1


def days_of_months(steps: Array, day: int, like: Array) -> Array:
    """Return a day of each of these months, which are counted from the year 0."""
    if like.dtype.kind == "M":
        first = (steps - 12 * 1970).astype("M8[M]").astype("M8[us]")
        return first + np.timedelta64(day - 1, "D")
    sample: Any = next(date for date in like.flat if isinstance(date, cftime.datetime))
    midnight = sample.replace(day=day, hour=0, minute=0, second=0, microsecond=0)
    years, months = steps // 12, steps % 12 + 1
    if not sample.has_year_zero:  # a winter may begin before the calendar's first year
        years = np.where(years < 1, years - 1, years)
    dates = [
        midnight.replace(year=y, month=m) for y, m in zip(years.flat, months.flat, strict=True)
    ]
    return np.array(dates, object).reshape(steps.shape)
