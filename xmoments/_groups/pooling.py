"""Pools the states of groups into statistics about each group's own mean."""

from typing import NamedTuple, TypeAlias

import numpy as np

from xmoments._kernels.estimate import finished
from xmoments._kernels.layout import firsts_of
from xmoments._kernels.merge import pooled_rows
from xmoments._stats import formulas, within
from xmoments._stats.arithmetic import TINY, Array, Floats, Integers, State
from xmoments._stats.error_bars import NOISE, stands_out
from xmoments._stats.request import Request
from xmoments._stats.statistics import ROWS, VAR

Sums: TypeAlias = dict[within.Sum, Floats]


class Members(NamedTuple):
    """Which cell each group is in. They are sorted by cell."""

    owners: Integers
    cells: int
    #: False for the points of a cell that have no label, which count only where groups don't.
    is_labelled: Array

    @classmethod
    def of_one(cls, groups: int) -> "Members":
        return cls(np.zeros(groups, np.int64), 1, np.ones(groups, bool))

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
    return statistics_from(request, totals, sums_within(request, members, states))


def sums_in(request: Request) -> list[within.Sum]:
    pooled = list(filter(within.is_pooled, request.statistics))
    return within.sums_for(pooled) if pooled else []


def sums_within(request: Request, members: Members, states: Floats) -> Sums:
    """Return what the statistics need of each cell's groups."""
    if not (sums := sums_in(request)):
        return {}
    names = {name for name, _ in sums}
    rows = [ROWS[name] for name in ("var", "moment3", "moment4", "cov") if name in names]
    rows += [ROWS["cumulant4"]] * ("excess" in names)
    found = finished(request.only(rows, min_count=0), states)
    own, group = dict(zip(map(str, rows), found, strict=True)), groups_in(request, states)
    with np.errstate(all="ignore"):
        if "cov" in names:
            own["other_var"] = group.other_m2 / (2 * group.e2 if request.unbiased else 1)
        if "excess" in names:  # a variance's square is too large on average; (M4 - K4) / 3 isn't
            own["excess"] = own["var"] ** 2 - (own["moment4"] - own["cumulant4"]) / 3
    of_groups = {
        (name, order): _weights(request, members, group, order) if name == "weight" else own[name]
        for name, order in sums
    }
    return pooled_sums(members, of_groups)


def pooled_sums(members: Members, sums: Sums) -> Sums:
    """Pool those of groups, or of sets of groups."""
    pooled = {}
    with np.errstate(all="ignore"):
        for (name, order), terms in sums.items():
            if name == "weight":  # which comes first
                pooled[name, order] = members.total(terms)
                shares = _shares(members, terms, pooled[name, order])
                is_in = shares > 0
                continue
            terms = shares * (shares * terms if name == "excess" else terms)
            pooled[name, order] = members.total(terms if is_in.all() else np.where(is_in, terms, 0))
    return pooled


def statistics_from(request: Request, totals: Floats, sums: Sums) -> Floats:
    """Return the statistics, given the states of the whole cells too."""
    family, rows = request.family, {}
    if plain := [row for row in request.statistics if not within.is_pooled(row)]:
        rows = dict(zip(plain, finished(request.only(plain), totals), strict=True))
    if pooled := list(filter(within.is_pooled, request.statistics)):
        whole = family.state_of(totals)
        with np.errstate(all="ignore"):
            variance, *values = within.pooled_statistics([VAR, *pooled], sums)
            is_valid = (whole.count >= request.min_count) & ~np.isnan(whole.pivot)
            has_signal = NOISE not in family.parts or stands_out(variance, whole)
        for row, value in zip(pooled, values, strict=True):
            rows[row] = np.where(is_valid & (has_signal if row.power == 0 else True), value, np.nan)
    return np.stack([rows[row] for row in request.statistics])


def groups_in(request: Request, states: Floats) -> State:
    """Return the groups' states, with the sums of weights that suit the kind of weights."""
    group = request.family.state_of(states)
    return formulas.as_frequencies(group) if request.frequency else group


def shares_of(request: Request, members: Members, group: State, order: int) -> Floats:
    """Return each group's share of its cell's weight, among those with points enough."""
    weights = _weights(request, members, group, order)
    return _shares(members, weights, members.total(weights))


def _weights(request: Request, members: Members, group: State, order: int) -> Floats:
    enough = group[f"e{order}"] >= TINY if request.unbiased else group.count > 0
    is_labelled = members.is_labelled.reshape(-1, *[1] * (np.ndim(enough) - 1))
    if np.all(enough) and is_labelled.all():
        return np.asarray(group.weight)
    return np.where(enough & is_labelled, group.weight, 0)


def _shares(members: Members, weights: Floats, totals: Floats) -> Floats:
    totals = np.where(totals > 0, totals, 1)
    return weights / (totals if members.cells == 1 else totals[members.owners])
