"""Dates in any calendar, and durations, as whole numbers of ticks."""

import datetime
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmoments._algebra.state import Integers
from xmoments._blocks.inputs import Array

#: The tick of a missing time, as in NumPy.
NO_TIME = np.iinfo(np.int64).min
DAY = 86_400 * 10**9

_DATES = (cftime.datetime, datetime.date)
_DURATIONS = (datetime.timedelta, np.timedelta64)


def without_time_zone(times: xr.DataArray) -> xr.DataArray:
    """Return times with a zone as plain UTC, and any others as they are."""
    if not isinstance(times.dtype, pd.DatetimeTZDtype):
        return times
    utc = pd.DatetimeIndex(times.variable.data).tz_convert(None).to_numpy()
    return xr.DataArray(utc, times.coords, times.dims, times.name)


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
    found = times[known]
    if len(found) and isinstance(found[0], _DATES):
        found = found - _epoch(found[0])
    elif len(found) and not isinstance(found[0], _DURATIONS):
        raise TypeError(f"times must be numbers, dates or durations, not {found[0]!r}")
    out = np.full(times.shape, NO_TIME)
    out[known] = found.astype("m8[us]").astype(np.int64)
    return out


def _epoch(date: Any) -> Any:
    clock = dict.fromkeys(("hour", "minute", "second", "microsecond"), 0)
    return date.replace(year=1970, month=1, day=1, **(clock if hasattr(date, "hour") else {}))
