"""Chooses the parts that a jackknife leaves out, for each group, from its steps and their dates."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmoments._cf import times
from xmoments._engine.arrays import Names
from xmoments._errors.blocks import PART, by_parts, dims_of, joint, runs_of_steps
from xmoments._files import dates as cf_dates
from xmoments._groups.groups import GroupDim, NamedArrays, Unlabelled, sizes_of
from xmoments._groups.time_order import Ordered
from xmoments._kernels.layout import by_group, firsts_of
from xmoments._labels.timeline import holds_dates
from xmoments._stats.arithmetic import Array, Integers
from xmoments._stats.leaving_out import PARTS
from xmoments._stats.statistics import Request

#: A cell with more steps is cut by steps, whatever is missing, so that no task must hold it whole.
MOST_STEPS = 100_000
_FEWEST_YEARS = 8
#: The days before each month of a leap year.
_DAYS_BEFORE = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
_DAYS = 366


@dataclass(frozen=True)
class InDefaultParts(Ordered):
    """Groups whose cells are cut into parts that follow each other."""

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return the rows of the jackknife, with `FIELD` as the first dimension."""
        from xmoments._errors.even_runs import leave_out_runs

        sizes = sizes_of(inputs)
        if not reduced or not all(sizes[dim] for dim in reduced):
            return self.of_whole_cells(leave_out_runs, inputs, reduced, request)
        dim, cells = self._cut_along(sizes, reduced)
        dates = self._dates()
        if not cells and dates is None and sizes[dim] > MOST_STEPS:
            return by_parts(
                self, runs_of_steps((), dim, sizes[dim], PARTS), inputs, reduced, request
            )

        steps = _Steps.of(cells, dim, sizes[dim])
        parts, is_fixed = _fixed_parts(steps, dates)
        if is_fixed.any():
            fixed = by_parts(self, steps.as_parts(parts), inputs, reduced, request)
            if is_fixed[steps.owners].all():
                return fixed
        # The other cells' parts depend on which points are used.
        ranks = np.where(is_fixed[steps.owners], -1, steps.ranks)
        if sum(sizes[name] > 1 for name in reduced) > 1:
            rest = by_parts(self, steps.as_parts(ranks), inputs, reduced, request, in_runs=True)
        else:
            only = steps.as_parts(np.minimum(ranks, 0)) if is_fixed.any() else None
            rest = self.of_whole_cells(leave_out_runs, inputs, reduced, request, only)
        if not is_fixed.any():
            return rest
        shape = {result.name: result.size for result in cells}
        return fixed.where(xr.Variable(list(shape), is_fixed.reshape(*shape.values())), rest)

    def codes_of_parts(self, inputs: NamedArrays, reduced: Names) -> Unlabelled:
        """Return each point's part, or how to find it where that depends on the points used."""
        from xmoments._errors.within import IN_RUNS, IN_STEPS

        sizes = sizes_of(inputs)
        if not all(sizes[dim] for dim in reduced):
            return Unlabelled((), np.array(IN_RUNS))
        dim, cells = self._cut_along(sizes, reduced)
        steps = _Steps.of(cells, dim, sizes[dim])
        parts, is_fixed = _fixed_parts(steps, self._dates())
        is_one_series = sum(sizes[name] > 1 for name in reduced) <= 1
        runs = IN_RUNS if is_one_series else IN_STEPS - steps.ranks
        return steps.as_parts(np.where(is_fixed[steps.owners], parts, runs)).codes

    def _cut_along(
        self, sizes: Mapping[Hashable, int], reduced: Names
    ) -> tuple[Hashable, list[GroupDim]]:
        """Return the dimension that parts are cut along, and the groups that lie along it."""
        dim = max(reduced, key=sizes.__getitem__) if self.times is None else self.times.dims[0]
        return dim, [result for result in self.results if dim in result.codes.dims]

    def _dates(self) -> xr.DataArray | None:
        if self.times is None:
            return None
        values, attrs = self.times.values, self.times.attrs
        if values.dtype.kind in "iuf":
            if not cf_dates.counts_time(attrs):
                return None
            decoded = cf_dates.dates(values, np.isnan(values), attrs)
            return None if decoded is None else xr.DataArray(decoded)
        return xr.DataArray(values) if holds_dates(None, self.times) else None


class _Steps(NamedTuple):
    """The steps that each group has along one dimension, listed group by group."""

    owners: Integers
    #: Each one's place along the dimension, and among those of its group.
    places: Integers
    ranks: Integers
    #: How many each group has.
    counts: Integers
    #: For each point of the labels, its entry in these lists, or -1.
    entries: Unlabelled

    @classmethod
    def of(cls, cells: list[GroupDim], dim: Hashable, length: int) -> "_Steps":
        dims = list(dict.fromkeys([dim, *dims_of(cells)]))
        codes = np.asarray(joint(cells, dims)) if cells else np.zeros(1, np.int8)
        codes = np.broadcast_to(codes, (length, *codes.shape[1:]))
        order = by_group(codes.ravel())
        owners, places = codes.ravel()[order], order // (codes.size // length)
        is_new = firsts_of(owners) | firsts_of(places)
        entries = np.full(codes.size, -1)
        entries[order] = np.cumsum(is_new) - 1
        owners, places = owners[is_new].astype(np.int64), places[is_new]
        counts = np.bincount(owners, minlength=int(np.prod([result.size for result in cells])))
        ranks = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        return cls(
            owners, places, ranks, counts, Unlabelled(tuple(dims), entries.reshape(codes.shape))
        )

    def as_parts(self, parts: Integers) -> GroupDim:
        """Return a part for each point of the labels, given one for each step or -1."""
        codes = np.append(parts, -1).astype(np.int32)[self.entries.data]
        return GroupDim(PART, Unlabelled(self.entries.dims, codes), int(parts.max(initial=0)) + 1)


def _fixed_parts(steps: _Steps, dates: xr.DataArray | None) -> tuple[Integers, Array]:
    """Return the parts that need no look at the data, or -1, and which groups have such parts."""
    is_fixed = steps.counts > MOST_STEPS
    parts = np.full(len(steps.owners), -1)
    if is_fixed.any():
        runs = steps.ranks * PARTS // steps.counts[steps.owners]
        parts = np.where(is_fixed[steps.owners], runs, -1)
    is_long = steps.counts > PARTS
    if dates is None or not is_long.any():
        return parts, is_fixed

    fields = [
        times.date_part(dates, name).values.astype(float) for name in ("year", "month", "day")
    ]
    is_known = ~np.isnan(fields[0])
    year, month, day = (np.nan_to_num(numbers, nan=1).astype(int) for numbers in fields)
    if not is_known.any() or np.ptp(year[is_known]) < _FEWEST_YEARS - 1:
        return parts, is_fixed
    day_of_year, ends = _DAYS_BEFORE[month - 1] + day - 1, np.cumsum(steps.counts)
    for group in np.flatnonzero(is_long):
        span = slice(ends[group] - steps.counts[group], ends[group])
        places = steps.places[span]
        dated = places[is_known[places]]
        if len(dated) > PARTS and (years := _years(year[dated], day_of_year[dated])) is not None:
            # The steps without a date come last, and so join the last year.
            parts[span] = np.pad(years, (0, len(places) - len(dated)), "edge")
            is_fixed[group] = True
    return parts, is_fixed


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
