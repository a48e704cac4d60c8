"""Whole series within groups. Errors are those of the distances from the groups' means, widened."""

import math
from collections.abc import Iterable
from functools import cache, partial
from typing import Any

import numpy as np

from xmoments._engine.factors import Factor
from xmoments._engine.reduction import Points, every_state
from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts, Series
from xmoments._errors.error_rows import error_rows, left_out
from xmoments._errors.jackknife import without_parts
from xmoments._errors.scatter import Without
from xmoments._groups.pooling import (
    Members,
    Sums,
    groups_in,
    shares_of,
    statistics_from,
    sums_in,
    sums_within,
)
from xmoments._kernels.numbering import number
from xmoments._stats import within
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.statistics import MEAN, Statistic


class InGroups:
    """A sample with the input `groups`. Its arrays are (group, column) or (cell, column).

    If all series have the same groups, they are the columns of one cell. Else each is a cell.
    """

    def __init__(self, sample: Sample) -> None:
        self.sample, request = sample, sample.request
        codes = sample.series.along_steps("groups").astype(np.int64) + 1  # 0 is for no label
        size, cells = int(codes.max()) + 1, len(codes)
        keys, self.places = number(codes + size * np.arange(cells)[:, None])
        self.members = Members(keys // size, cells, keys % size > 0)
        inputs = {name: sample.series.inputs[name] for name in request.family.inputs}
        points = Points(inputs, (Factor(self.places, len(keys)),), (1,) if cells == 1 else (0, 1))
        self.states = every_state(request.family, points).reshape(len(sample.states), len(keys), -1)
        self.group: Any = groups_in(request, self.states)
        self._sums: dict[bool, Sums] = {}
        self.shares = cache(partial(shares_of, request, self.members, self.group))

    def statistics(self, rows: Iterable[Statistic], **changes: Any) -> list[Floats]:
        """Return statistics about the groups' means."""
        rows = list(rows)
        request = self.sample.request
        bases = request.only(request.bases_of(rows), **changes)
        totals = self.sample.states.reshape(len(self.states), self.members.cells, -1)
        sums = self._sums.setdefault(bases.unbiased, {})
        if not sums.keys() >= set(sums_in(bases)):
            sums |= sums_within(bases, self.members, self.states)
        found = statistics_from(bases, totals, sums)
        by_row = dict(zip(bases.statistics, found.reshape(len(found), -1), strict=True))
        return [request.made_from(by_row, row) for row in rows]

    def jackknife(self, parts: Parts | None) -> Floats:
        """Return the rows, as (result, series)."""
        sample, request = self.sample, self.sample.request
        rows = left_out(request)
        pooled = list(filter(within.is_pooled, rows))
        without = without_parts(sample, [row for row in rows if row not in pooled], parts)
        with np.errstate(all="ignore"):
            about = without_parts(Sample(request, self._distances()), [MEAN, *pooled], parts)
            for row, estimate in zip(pooled, self.statistics(pooled), strict=True):
                factor = np.sqrt(self._widening(row.order if request.unbiased else 2)).ravel()
                values, whole, shares, _ = about[row]
                without[row] = Without((values - whole) * factor, 0 * whole, shares, estimate)
        return error_rows(
            request, self.statistics, sample.states, without, of_distances=about[MEAN]
        )

    def _at_points(self, of_groups: Array) -> Array:
        at_places = np.moveaxis(of_groups.take(self.places, 0), -1, 0)
        return at_places.reshape(self.sample.series.shape)

    def _distances(self) -> Series:
        """Take the means out, and put back the spread that goes with them."""
        series, group, shares = self.sample.series, self.group, self.shares(2)
        scale = np.nan_to_num(self.members.total(shares * 2 * group.e2) ** -0.5, posinf=1)
        changed = {}
        for name, prefix in {"values": "", "other": "other_"}.items():
            if name in series.inputs:
                changed[name] = series.inputs[name] - self._at_points(group[f"{prefix}pivot"])
                changed[name] -= self._at_points(group[f"{prefix}offset"])
                if self.sample.request.unbiased:
                    changed[name] *= scale.reshape(-1, 1)
        series = series.with_inputs(**changed)
        is_out = (shares == 0) & (group.count > 0)
        return series.only(~self._at_points(is_out)) if is_out.any() else series

    def _widening(self, order: int) -> Floats:
        """Return what fitting the means, and correcting for that, multiplies a squared error by.

        For equal groups of n equal weights it is n / (n - 1), times n / (n - 2) for the third
        order, and times n / (n - 3) for the fourth.
        """
        total, shares = self.members.total, self.shares(order)
        kept = math.factorial(order) * self.group[f"e{order}"]
        inflated = total(np.where(shares * kept > 0, shares / kept, 0) ** 2)
        widening: Floats = inflated * total(shares * kept) / total(self.shares(2) ** 2)
        return np.minimum(widening, 2) if order == 2 else widening
