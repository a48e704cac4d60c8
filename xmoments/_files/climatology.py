"""Lays results by month or season along a CF climatological time, for tools that step by date."""

from collections.abc import Hashable
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmoments._families.arithmetic import Array
from xmoments._xarray import times

#: For each part of a date that has a climatology, the months in one of its periods.
MONTHS = {"month": 1, "season": 3}
_FIRST_MONTH = {"DJF": 12, "MAM": 3, "JJA": 6, "SON": 9}


def spans(dates: xr.DataArray, part: str, labels: Array) -> Array:
    """Return when each label's first period among the dates starts, and when its last ends."""
    years, months = (times.date_part(dates, name).values.ravel() for name in ("year", "month"))
    known = ~pd.isna(years)
    steps = np.unique(12 * years[known].astype(int) + months[known].astype(int) - 1)
    edges = []
    for label in labels:
        into = (steps - _FIRST_MONTH.get(label, label) + 1) % 12
        starts = (steps - into)[into < MONTHS[part]]
        edges.append([starts.min(), starts.max() + MONTHS[part]])
    return _dates(np.array(edges, int).reshape(-1, 2), 1, dates.values)


def _dates(steps: Array, day: int, like: Array) -> Array:
    """Return a day of each of these months, which are counted from the year 0."""
    if like.dtype.kind == "M":
        first = (steps - 12 * 1970).astype("M8[M]").astype("M8[us]")
        return first + np.timedelta64(day - 1, "D")
    sample: Any = next(date for date in like.flat if isinstance(date, cftime.datetime))
    midnight = sample.replace(day=day, hour=0, minute=0, second=0, microsecond=0)
    # A winter may begin before the first year of a calendar that has no year 0.
    years = (
        steps // 12 if sample.has_year_zero else np.where(steps < 12, steps // 12 - 1, steps // 12)
    )
    dates = [
        midnight.replace(year=y, month=m)
        for y, m in zip(years.flat, (steps % 12 + 1).flat, strict=True)
    ]
    return np.array(dates, object).reshape(steps.shape)


def along_time(result: xr.Dataset, dim: Hashable, bounds: str) -> xr.Dataset:
    """Put dates in the place of the months or seasons, which stay beside them."""
    if "time" in result.variables or "time" in result.dims:
        raise ValueError("--climatology needs the name 'time', which the result already uses")
    edges = result[bounds].values
    years, months = (times.date_part(result[bounds], part).values for part in ("year", "month"))
    first, end = (12 * years.astype(int) + months.astype(int) - 1).T
    middle = first + MONTHS[str(dim)] // 2
    # One year for all, so that they lie in the calendar's order, if each then stays in its span.
    together = middle % 12 + middle.max(initial=0) // 12 * 12
    middle = together if (together < end).all() else middle
    attrs = {"standard_name": "time", "axis": "T", "climatology": bounds}
    time = xr.Variable([dim], _dates(middle, 16, edges), attrs, result[bounds].encoding)
    result = result.assign_coords(time=time).isel({dim: np.argsort(middle)})
    result = result.swap_dims({dim: "time"}).transpose("time", ...)
    result.variables[dim].attrs.pop("climatology")
    return result
