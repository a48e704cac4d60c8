"""Lays results by month, season or day along a CF climatological time, as other tools need."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._cf.encoding import OVER_YEARS, forget_storage
from xmoments._stats.arithmetic import Array

#: The parts of a date that have a climatology.
DATE_PARTS = "month", "season", "dayofyear"
#: The months in one period of the first two.
_MONTHS = {"month": 1, "season": 3}
_FIRST_MONTH = {"DJF": 12, "MAM": 3, "JJA": 6, "SON": 9}


def spans(dates: xr.DataArray, part: str, labels: Array) -> tuple[Array, dict[Any, Any]]:
    """Return when each label's first period among the dates starts and its last ends.

    The second result is the encoding that suits them.
    """
    source = dates.variable.copy(deep=False)
    forget_storage(source)
    flat = source.values.ravel()
    known = xr.DataArray(flat[~pd.isna(flat)])
    try:
        if part == "dayofyear":
            return _spans_of_days(known, labels), source.encoding
        return _spans_of_months(known, part, labels), source.encoding
    except ValueError:
        raise ValueError(f"the dates in {dates.name!r} lack a {part} that the result has") from None


def _spans_of_months(dates: xr.DataArray, part: str, labels: Array) -> Array:
    steps, edges = np.unique(times.months_from_zero(dates)), []
    for label in labels:
        into = (steps - _FIRST_MONTH.get(label, label) + 1) % 12
        starts = (steps - into)[into < _MONTHS[part]]
        edges.append([starts.min(), starts.max() + _MONTHS[part]])
    return times.days_of_months(np.array(edges, int).reshape(-1, 2), 1, dates.values)


def _spans_of_days(dates: xr.DataArray, labels: Array) -> Array:
    midnights, days = dates.dt.floor("D").values, dates.dt.dayofyear.values
    edges = [[midnights[days == day].min(), midnights[days == day].max()] for day in labels]
    return np.array(edges, midnights.dtype).reshape(-1, 2) + _hours(np.array([0, 24]), midnights)


def is_yearly(dates: xr.DataArray, part: str) -> bool:
    """Tell whether each month, season or day of each year has but one of the dates."""
    flat = dates.values.ravel()
    known = xr.DataArray(pd.unique(flat[~pd.isna(flat)]))
    if part == "dayofyear":
        periods = known.dt.floor("D").values
    else:
        periods = (times.months_from_zero(known) + 1) // _MONTHS[part]
    return len(pd.unique(periods)) == len(periods)


def _hours(numbers: Array, like: Array) -> Array:
    """Return durations that can be added to such dates."""
    durations = numbers.astype("m8[h]")
    return durations if like.dtype.kind == "M" else durations.astype(datetime.timedelta)


def along_time(result: xr.Dataset, dim: Hashable, bounds: str) -> xr.Dataset:
    """Put dates in the place of the months, seasons or days, which stay beside them."""
    if "time" in result.variables or "time" in result.dims:
        raise ValueError("a climatology needs the name 'time', which the result already uses")
    edges = result[bounds].values
    first, end = times.months_from_zero(result[bounds]).T
    if dim == "dayofyear":
        # In a year that has the last of the days, so a leap year only if the data has one.
        days = result[dim].values
        new_year = times.days_of_months(first[[days.argmax()]] // 12 * 12, 1, edges)
        stamps = new_year + _hours(24 * days - 12, edges)
    else:
        middle = first + _MONTHS[str(dim)] // 2
        # One year for all, so that they lie in the calendar's order, if each stays in its span.
        together = middle % 12 + middle.max(initial=0) // 12 * 12
        stamps = times.days_of_months(together if (together < end).all() else middle, 16, edges)
    attrs = {"standard_name": "time", "axis": "T", "climatology": bounds}
    time = xr.Variable([dim], stamps, attrs, result[bounds].encoding)
    result = result.assign_coords(time=time).isel({dim: np.argsort(stamps)})
    result = result.swap_dims({dim: "time"}).transpose("time", ...)
    result.variables[dim].attrs.pop("climatology")
    for variable in result.data_vars.variables.values():
        if methods := variable.encoding.get(OVER_YEARS, [None])[0]:
            variable.attrs = variable.attrs | {"cell_methods": methods}
    return result
