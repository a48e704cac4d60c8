"""Pools the states of groups into statistics about each group's own mean, with errors too."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xmoments._families import formulas, within
from xmoments._families.arithmetic import TINY, Array, Floats, Integers
from xmoments._families.error_bars import NOISE, stands_out
from xmoments._families.leaving_out import PARTS
from xmoments._families.statistics import STATISTICS, Request
from xmoments._kernels.estimate import finished
from xmoments._kernels.layout import firsts_of
from xmoments._kernels.merge import pooled_rows
from xmoments._numpy.error_rows import error_rows, scatter_of, scatter_of_observations
from xmoments._numpy.even_runs import run_edges
from xmoments._numpy.jackknife import of_no_points
from xmoments._numpy.reduction import Points
from xmoments._numpy.series import Series, for_each_series

#: In the place of a part's code: the points used are cut into even runs, or each is a part.
IN_RUNS, EACH_POINT = -2, -3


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
    return _statistics(request, members, states, totals)


def _statistics(request: Request, members: Members, states: Floats, totals: Floats) -> Floats:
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
    group = request.family.state_of(states)
    group = formulas.as_frequencies(group) if request.frequency else group
    if "cov" in needed:
        moments["other_var"] = group.other_m2 / (2 * group.e2 if request.unbiased else 1)

    def shares(order: int) -> Floats:
        enough = group[f"e{order}"] >= TINY if request.unbiased else group.count > 0
        is_labelled = members.is_labelled.reshape(-1, *[1] * (states.ndim - 2))
        weights = np.where(enough & is_labelled, group.weight, 0)
        totals = members.total(weights)
        return weights / np.where(totals > 0, totals, 1)[members.owners]

    return within.pooled_statistics(names, moments, shares, members.total)


def leave_out_within(request: Request, points: Points, threads: int | None = None) -> Floats:
    """Return the rows of a jackknife. The inputs `groups` and `parts` have each point's codes."""
    work = partial(_leave_out, request)
    return for_each_series(work, request, points, of_no_points(request), threads)


def _leave_out(request: Request, series: Series) -> Floats:
    """Without a part, the groups have other means, so all their states are made anew."""
    family, cells, length = request.family, len(series.bounds) - 1, series.bounds[-1]
    owners = np.repeat(np.arange(cells), np.diff(series.bounds))
    used = series.used(family)
    parts = _parts(np.broadcast_to(series.inputs["parts"], length), used, series.bounds)
    groups = np.broadcast_to(series.inputs["groups"], length).astype(np.int64)
    keys = owners * (groups.max() + 2) + groups + 1
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(firsts_of(keys[order]))
    members = Members(owners[order[starts]], cells, groups[order[starts]] >= 0)
    inputs = {name: own if len(own) < length else own[order] for name, own in series.inputs.items()}
    parts, edges = parts[order], np.append(starts, length)

    weights = np.where(parts >= 0, inputs["weights"], 0)
    by_observation = request.frequency and series.inputs["parts"][0] == EACH_POINT

    def states_of(weights: Array) -> tuple[Floats, Floats]:
        states = Series({**inputs, "weights": weights}, edges).states(family, edges)
        return states, pooled_rows(family, states, members.owners, cells)

    states, totals = states_of(weights)
    plain = replace(request, jackknife=False, statistics=request.left_out)
    weight, pivot, count = map(family.fields.index, ("weight", "pivot", "count"))

    def of_rest(others: Floats, rest: Floats) -> Floats:
        # Means are taken from the cell's own, whose digits would otherwise hide their scatter.
        rest[pivot] -= totals[pivot]
        shift = _mean_distance(members, family.state_of(others), family.state_of(states))
        return np.array([*_of_part(plain, members, others, rest), shift])

    shares: list[Array] = []
    without = []
    with np.errstate(all="ignore"):
        for part in range(max(1, int(parts.max()) + 1)):
            left = np.maximum(weights - 1.0, 0) if by_observation else 0
            others, rest = states_of(np.where(parts == part, left, weights))
            if by_observation:
                own = np.where((parts == part) & used[order], weights, 0)
                shares.append(np.bincount(owners[order], own, cells))
            else:
                share = np.maximum(1 - rest[weight] / totals[weight], TINY)
                shares.append(np.where(rest[count] < totals[count], share, 0))
            without.append(of_rest(others, rest))
        each = np.array(without), np.array(shares)
        if by_observation:
            stderr, dof, dof_of_parts = scatter_of_observations(
                of_rest(states, totals.copy()), *each
            )
        else:
            stderr, dof, dof_of_parts = scatter_of(*each, request.chooses_parts)
    estimates = _statistics(plain, members, states, totals)
    stderr, dof, stderr_of_distances = stderr[:-1], dof[:-1], stderr[-1]
    rows = np.stack([estimates, stderr + 0 * estimates, dof + 0 * stderr * estimates], 1)
    of_cells = partial(_statistics, members=members, states=states, totals=totals)
    scatter = np.vstack([*rows, dof_of_parts])
    return error_rows(request, scatter, totals, of_cells, stderr_of_distances)


def _mean_distance(members: Members, some: Any, whole: Any) -> Floats:
    """Return how far some points lie, on average, from the means of their whole groups.

    Its scatter shows how alike neighbours are. That of the plain mean would count the offsets too.
    """
    weights = np.where(members.is_labelled, some.weight, 0)
    distances = (some.pivot - whole.pivot) + (some.offset - whole.offset)
    return members.total(np.where(weights > 0, weights * distances, 0)) / members.total(weights)


def _of_part(request: Request, members: Members, states: Floats, totals: Floats) -> list[Any]:
    """Return the statistics of what is left, which needn't meet the rules for the whole."""
    names = request.statistics or ()
    pooled = tuple(filter(within.is_pooled, names))
    rows = dict(zip(pooled, _pooled(request, pooled, members, states), strict=True))
    rest = request.family.state_of(totals)
    return [rows[n] if n in rows else request.estimator(n).of_part(rest) for n in names]


def _parts(given: Array, used: Array, bounds: Integers) -> Integers:
    lengths = np.diff(run_edges(used, bounds))
    runs = np.repeat(np.arange(len(lengths)) % PARTS, lengths)
    # A point that isn't used goes with the one before it.
    so_far = np.append(0, np.cumsum(used))
    ranks = so_far[1:] - np.repeat(so_far[bounds[:-1]], np.diff(bounds)) - 1
    return np.where(given == IN_RUNS, runs, np.where(given == EACH_POINT, ranks.clip(min=0), given))
