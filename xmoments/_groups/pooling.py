"""Pools the states of groups into statistics about each group's own mean."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xmoments._kernels.estimate import finished
from xmoments._kernels.layout import firsts_of
from xmoments._kernels.merge import pooled_rows
from xmoments._stats import formulas, within
from xmoments._stats.arithmetic import TINY, Array, Floats, Integers, State
from xmoments._stats.error_bars import NOISE, stands_out
from xmoments._stats.statistics import STATISTICS, Request


class Members(NamedTuple):
    """Which cell each group is in. They are sorted by cell."""

    owners: Integers
    cells: int
    #: False for the points of a cell that have no label, which count only where groups don't.
    is_labelled: Array

    def total(self, terms: Floats) -> Floats:
        out = np.zeros((self.cells, *terms.shape[1:]))
        if len(starts := np.flatnonzero(firsts_of(self.owners))):
            # Along any axis but the last, NumPy's reduceat is slow.
            if terms[0].size < len(starts) or len(starts) > 1000:
                out[self.owners[starts]] = np.add.reduceat(terms, starts)
            else:
                out[self.owners[starts]] = [own.sum(0) for own in np.split(terms, starts[1:])]
        return out


def pooled_within(request: Request, members: Members, states: Floats) -> Floats:
    """Return the statistics as (result, cell, ...), from states as (field, group, ...)."""
    totals = pooled_rows(request.family, states, members.owners, members.cells)
    return statistics_within(request, members, states, totals)


def statistics_within(request: Request, members: Members, states: Floats, totals: Floats) -> Floats:
    """Do the same, given the states of the whole cells too."""
    names, family = request.statistics or (), request.family
    rows = {}
    if plain := tuple(name for name in names if not within.is_pooled(name)):
        rows = dict(zip(plain, finished(replace(request, statistics=plain), totals), strict=True))
    if pooled := tuple(name for name in names if within.is_pooled(name)):
        whole = family.state_of(totals)
        with np.errstate(all="ignore"):
            variance, *values = _pooled(request, ("var", *pooled), members, states)
            is_valid = (whole.count >= request.min_count) & ~np.isnan(whole.pivot)
            has_signal = NOISE not in family.parts or stands_out(variance, whole)
        for name, value in zip(pooled, values, strict=True):
            needs_signal = STATISTICS[name].power == 0
            rows[name] = np.where(is_valid & (has_signal if needs_signal else True), value, np.nan)
    return np.stack([rows[name] for name in names])


def _pooled(
    request: Request, names: tuple[str, ...], members: Members, states: Floats
) -> list[Floats]:
    needed = within.moments_for(names)
    each = finished(replace(request, statistics=needed, min_count=0), states)
    moments = dict(zip(needed, each, strict=True))
    group = groups_in(request, states)
    if "cov" in needed:
        moments["other_var"] = group.other_m2 / (2 * group.e2 if request.unbiased else 1)

    shares = partial(shares_of, request, members, group)
    return within.pooled_statistics(names, moments, shares, members.total)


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
