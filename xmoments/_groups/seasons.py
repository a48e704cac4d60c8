"""The periods of xarray's `SeasonResampler`, whose own labels go astray if months are lacking."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import times
from xmoments._stats.arithmetic import Array


def seasons_of(dates: pd.Index, resampler: Any) -> tuple[Array, pd.Index]:
    """Return the season of each of some sorted dates, or -1, and the seasons' first days."""
    into, lengths = _months(resampler)
    months = times.months_from_zero(xr.DataArray(dates))
    used = months[into[months % 12] >= 0]
    starts = np.empty(0, int)
    if len(used):
        first, last = used[0], used[-1]
        starts = np.arange(first - into[first % 12], last + 1)
        starts = starts[into[starts % 12] == 0]
        if resampler.drop_incomplete:
            starts = starts[(starts >= first) & (starts + lengths[starts % 12] <= last + 1)]
    codes = pd.Index(starts).get_indexer(months - into[months % 12])
    return np.where(into[months % 12] >= 0, codes, -1), _first_days(starts, dates)


def season_edges(labels: pd.Index, resampler: Any) -> Array | None:
    """Return when each of those seasons begins and ends."""
    if not len(labels):
        return None
    starts = times.months_from_zero(xr.DataArray(labels))
    ends = _first_days(starts + _months(resampler)[1][starts % 12], labels)
    return np.stack([times.in_utc(labels), times.in_utc(ends)], axis=1)


def _months(resampler: Any) -> tuple[Array, Array]:
    """For each month, return how far into its season it lies, or -1, and that season's length."""
    into, lengths = np.full(12, -1), np.zeros(12, int)
    for season in resampler.season_inds:
        months = np.array(season) - 1
        into[months], lengths[months] = range(len(season)), len(season)
    return into, lengths


def _first_days(months: Array, like: pd.Index) -> pd.Index:
    if isinstance(like, xr.CFTimeIndex):
        return xr.CFTimeIndex(times.days_of_months(months, 1, like.values))
    days = pd.DatetimeIndex(times.days_of_months(months, 1, like.values))
    return days.as_unit(like.unit).tz_localize(like.tz, True, "shift_forward")
