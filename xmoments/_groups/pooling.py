"""Pools the states of groups into statistics about each group's own mean."""

from functools import partial
from typing import NamedTuple

import numpy as np

from xmoments._kernels.estimate import finished
from xmoments._kernels.layout import firsts_of
from xmoments._kernels.merge import pooled_rows
from xmoments._stats import formulas, within
from xmoments._stats.arithmetic import TINY, Array, Floats, Integers, State
from xmoments._stats.error_bars import NOISE, stands_out
from xmoments._stats.request import Request
from xmoments._stats.statistics import ROWS, VAR, Statistic


class Members(NamedTuple):
    """Which cell each group is in. They are sorted by cell."""

    owners: Integers
    cells: int
    #: False for the points of a cell that have no label, which count only where groups don't.
    is_labelled: Array

    def total(self, terms: Floats) -> Floats:
        if self.cells == 1:
            return terms.sum(0, keepdims=True)
        out = np.zeros((self.cells, *terms.shape[1:]))
        if len(starts := np.flatnonzero(firsts_of(self.owners))):
            # Along any axis but the last, NumPy's reduceat is slow.
            if terms[0].size < len(starts) or len(starts) > 1000:
                out[self.owners[starts]] = np.add.reduceat(terms, starts)
            else:
                out[self.owners[starts]] = [own.sum(0) for own in np.split(terms, starts[1:])]
        return out


def pooled_within(request: Request, members: Members, states: Floats, threads: int = 1) -> Floats:
    """Return the statistics as (result, cell, ...), from states as (field, group, ...)."""
    totals = pooled_rows(request.family, states, members.owners, members.cells)
    return statistics_within(request, members, states, totals)


def statistics_within(request: Request, members: Members, states: Floats, totals: Floats) -> Floats:
    """Do the same, given the states of the whole cells too."""
    family, rows = request.family, {}
    if plain := [row for row in request.statistics if not within.is_pooled(row)]:
        rows = dict(zip(plain, finished(request.only(plain), totals), strict=True))
    if pooled := list(filter(within.is_pooled, request.statistics)):
        whole = family.state_of(totals)
        with np.errstate(all="ignore"):
            variance, *values = _pooled(request, [VAR, *pooled], members, states)
            is_valid = (whole.count >= request.min_count) & ~np.isnan(whole.pivot)
            has_signal = NOISE not in family.parts or stands_out(variance, whole)
        for row, value in zip(pooled, values, strict=True):
            rows[row] = np.where(is_valid & (has_signal if row.power == 0 else True), value, np.nan)
    return np.stack([rows[row] for row in request.statistics])


def _pooled(
    request: Request, rows: list[Statistic], members: Members, states: Floats
) -> list[Floats]:
    needed = within.moments_for(rows)
    each = finished(request.only(map(ROWS.__getitem__, needed), min_count=0), states)
    moments = dict(zip(needed, each, strict=True))
    group = groups_in(request, states)
    if "cov" in needed:
        moments["other_var"] = group.other_m2 / (2 * group.e2 if request.unbiased else 1)

    shares = partial(shares_of, request, members, group)
    return within.pooled_statistics(rows, moments, shares, members.total)


def groups_in(request: Request, states: Floats) -> State:
    """Return the groups' states, with the sums of weights that suit the kind of weights."""
    group = request.family.state_of(states)
    return formulas.as_frequencies(group) if request.frequency else group


def shares_of(request: Request, members: Members, group: State, order: int) -> Floats:
    """Return each group's share of its cell's weight, among those with points enough."""
    enough = group[f"e{order}"] >= TINY if request.unbiased else group.count > 0
    is_labelled = members.is_labelled.reshape(-1, *[1] * (np.ndim(enough) - 1))
    weights = np.where(enough & is_labelled, group.weight, 0)
    totals = members.total(weights)
    return weights / np.where(totals > 0, totals, 1)[members.owners]
