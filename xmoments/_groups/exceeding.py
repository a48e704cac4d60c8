"""`exceeds`: where values pass a quantile of their calendar day's window in a base period."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf import attributes, times
from xmoments._cf.as_read import cleaned
from xmoments._cf.roles import reduced_and_passed
from xmoments._engine.arrays import FIELD, Labelled, as_numbers, listed, split_units
from xmoments._engine.reduction import Points
from xmoments._engine.series import Series, for_each_series
from xmoments._groups.base_period import in_base, refusal
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._groups.neighbours import every_day, half_of
from xmoments._kernels import exceeding
from xmoments._kernels.layout import frozen_rows
from xmoments._labels import timeline
from xmoments._labels.names import dims_named, suggestion
from xmoments._stats.arithmetic import Floats, Integers
from xmoments._stats.ranks import METHODS
from xmoments._stats.statistics import COUNT


def exceeds(
    obj: Labelled, q: Any, dim: Any, base: Any, window: Any, method: str, below: bool
) -> Labelled:
    if not (isinstance(q, Real) and 0 < float(q) < 1):
        raise ValueError(f"q must lie between 0 and 1, as 0.9 does, not {q!r}")
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; {suggestion(method, METHODS)}")
    dims = tuple(obj.dims)
    stamps = timeline.times_of(obj, dims, dims_named(obj, ... if dim is None else dim))
    if stamps is None or stamps.ndim != 1 or not timeline.holds_dates(stamps.name, stamps.variable):
        raise ValueError(
            f"exceeds goes by the calendar, so it needs dates along one of {listed(dims)}"
        )
    job = _Job(*_tables(stamps, base, half_of(window)), stamps.size, float(q), method, bool(below))
    side = "under" if below else "above"
    row = replace(COUNT, title=f"being {side} the {100 * float(q):g}% quantile")

    def of_variable(variable: xr.Variable, name: Hashable) -> xr.Variable:
        values = Unlabelled(variable.dims, split_units(cleaned(as_numbers(variable), name))[0])
        inputs = {"values": values, "weights": Unlabelled((), np.ones(()))}
        marks = Groups().of_whole_cells(job, job.length, inputs, stamps.dims)
        attrs = attributes.of_statistic(variable.attrs, name, row) | {"units": "1"}
        attrs.pop("cell_methods", None)
        dims = [stamps.dims[0] if own == FIELD else own for own in marks.dims]
        return xr.Variable(dims, marks.data, attrs).transpose(*variable.dims)

    if isinstance(obj, xr.DataArray):
        return xr.DataArray(of_variable(obj.variable, obj.name), obj.coords).rename(obj.name)
    chosen, _ = reduced_and_passed(obj, stamps.dims, stamps.dims, [])
    return obj.assign({name: of_variable(obj.variables[name], name) for name in chosen})


def _tables(stamps: xr.DataArray, base: Any, half: int) -> tuple[Integers, Integers, Integers]:
    """Return the first three fields of `_Job`."""
    dates, is_base = times.local_times(stamps.variable), in_base(stamps, base)
    places, calendar = every_day(dates)
    steps = np.flatnonzero(places >= 0)
    gaps = np.diff(np.sort(places[steps]))
    if not gaps.all():
        raise ValueError(
            "exceeds takes at most one step a day; first make daily values, as with "
            ".wmoments.resample(time='1D').max()"
        )
    if not len(gaps):
        raise refusal(stamps, base, "has too few steps")
    if half > 180:
        raise ValueError(f"a window of {2 * half + 1} days would come round to itself")
    year, month, day = (times.date_part(calendar, name).values for name in ("year", "month", "day"))
    if np.median(gaps) >= 28:  # a month stands in for a day
        months = 12 * year + month - 1
        places, months, half = (months - months[0])[places], np.arange(months[0], months[-1] + 1), 0
        if len(np.unique(places[steps])) < len(steps):
            raise ValueError("the steps are mostly months, but some month has several")
        year, month, day = months // 12, months % 12 + 1, np.ones_like(months)

    # Lay all the days out as (calendar day, year).
    names, rows = np.unique(100 * month + day, return_inverse=True)
    grid = np.full((len(names), year[-1] - year[0] + 1), -1)
    grid[rows, year - year[0]] = np.arange(len(year))
    step_of_day = np.full(len(year) + 1, -1)
    step_of_day[places[steps]] = steps
    days, centres = step_of_day[grid], grid.copy()
    if {228, 229} <= set(names) and times.calendar_of(dates) != "360_day":
        centres[names == 229] = centres[names == 228]

    of_base = places[steps[is_base[steps]]]
    centres[(centres < of_base.min()) | (centres > of_base.max())] = -1
    in_base_of_day = np.full(len(year) + 2 * half, -1)
    in_base_of_day[of_base + half] = step_of_day[of_base]
    windows = in_base_of_day[np.maximum(centres, 0)[..., None] + np.arange(2 * half + 1)]
    windows[centres < 0] = -1
    has_points = (windows >= 0).any(2)
    if has_points.sum(1).max() < exceeding.FEWEST_YEARS:
        raise refusal(stamps, base, f"has fewer than {exceeding.FEWEST_YEARS} years")
    is_held = has_points.any(0)
    left_out = np.where((days >= 0) & is_base[days] & is_held, np.cumsum(is_held) - 1, -1)
    is_needed = (days >= 0).any(1)
    return (
        np.ascontiguousarray(windows[is_needed][:, is_held]),
        days[is_needed],
        left_out[is_needed],
    )


@dataclass(frozen=True, eq=False)
class _Job:
    #: The steps of the base, or -1, as (calendar day, year of the base, place in the window).
    windows: Integers
    #: As (calendar day, year): the step or -1, and the year of the base that it must leave out.
    days: Integers
    left_out: Integers
    length: int
    level: float
    method: str
    below: bool

    def __call__(self, points: Points, threads: int | None = None) -> Floats:
        return for_each_series(self._of_series, self.length, points, threads)

    def _of_series(self, series: Series) -> Floats:
        """Return the marks, as (step, series)."""
        out = np.full((len(series.lengths), self.length), np.nan)
        rule = exceeding.Rule(self.level, -1.0 if self.below else 1.0, *METHODS[self.method])
        tables = [frozen_rows(own, np.int64) for own in (self.days, self.left_out)]
        # Its last entry, which -1 picks, stays missing.
        values = np.full(self.length + 1, np.nan, series.inputs["values"].dtype.name)
        for own, marks in zip(np.ascontiguousarray(series.inputs["values"]), out, strict=True):
            values[:-1] = own
            windows = values.take(self.windows)
            ordered = np.sort(windows.reshape(len(windows), -1))
            exceeding.marker(values.dtype.name)(values, windows, ordered, *tables, rule, marks)
        return out.T
