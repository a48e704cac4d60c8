"""The two jackknives: of the states of parts, and of whole series."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts
from xmoments._engine.tiles import Tile, run_all, thread_count, tiles
from xmoments._errors.calendar_parts import NO_DAY
from xmoments._errors.error_rows import error_rows, left_out
from xmoments._errors.leaving_out import by_row, rests_of
from xmoments._errors.parts import BY_USE, FINAL, by_use
from xmoments._errors.ranks import bounds_of, lmoments_without
from xmoments._errors.scatter import Observations, Seasons, Shares, Without
from xmoments._groups.within import with_one_axis
from xmoments._kernels.estimate import finished
from xmoments._kernels.merge import pooled, pooled_rows
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.request import Request
from xmoments._stats.statistics import MEAN, Statistic

_STATES = 2**17


def _of_states(
    request: Request, states: Floats, rules: Array, days: Array, threads: int | None = None
) -> Floats:
    """Return the rows as (result, 1, *cells), from states as (field, part, *cells)."""
    if not states.shape[1]:
        states = np.zeros((len(states), 1, *states.shape[2:]))
    rules = np.broadcast_to(rules, (1, 1, *states.shape[2:]))
    days = np.broadcast_to(days, (1, *states.shape[1:]))
    out = np.empty((len(request), 1, *states.shape[2:]))

    def fill(tile: Tile) -> None:
        flat, own_rules = states[tile].reshape(*states.shape[:2], -1), rules[tile].ravel()
        if (own_rules == BY_USE).any():
            own_days = days[tile].reshape(flat.shape[1:]).T
            flat, own_rules = _of_steps_merged(request, flat, own_days, own_rules)
        out[tile] = _of_flat_states(request, flat, own_rules).reshape(out[tile].shape)

    if out.size:
        cuts = tiles(states.shape, range(2, states.ndim), max(8, _STATES // states.shape[1]))
        run_all(fill, cuts, threads or thread_count(8 * states.size))
    return out


def _of_flat_states(request: Request, states: Floats, rules: Array) -> Floats:
    totals = pooled(request.family, states, [1])
    without = _without_states(request, left_out(request), states, totals, rules)

    def statistics(rows: Sequence[Statistic], **changes: bool) -> Floats:
        return finished(request.only(rows, **changes), totals)

    return error_rows(request, statistics, totals, without)


def _of_steps_merged(
    request: Request, states: Floats, days: Array, rules: Array
) -> tuple[Floats, Array]:
    """Merge the states of steps into those of parts, and give the final rules."""
    fields, _, cells = states.shape
    codes, rules = by_use(states[request.family.fields.index("count")].T, days, rules)
    size = int(codes.max()) + 1
    rows = codes + size * np.arange(cells)[:, None]
    merged = pooled_rows(request.family, states.mT.reshape(fields, -1), rows.ravel(), size * cells)
    return merged.reshape(fields, cells, size).mT, rules


def _without_states(
    request: Request, rows: Sequence[Statistic], states: Floats, totals: Floats, in_a_year: Array
) -> dict[Statistic, Without]:
    weight = request.family.fields.index("weight")
    rest, values = rests_of(request, rows, [*states], True, totals)
    with np.errstate(all="ignore"):
        own, rest = np.divide(states[weight], totals[weight], order="F"), rest / totals[weight]
    shares = Shares(own, rest, in_order=request.has_memory)
    if np.any(in_a_year > 0):
        shares = Seasons(own, rest, states[request.family.fields.index("count")], in_a_year)
    return by_row(request, rows, values, totals, shares)


def without_parts(
    sample: Sample, rows: Sequence[Statistic], parts: Parts | None
) -> dict[Statistic, Without]:
    """Return statistics of states without each part of each series, or else without each point."""
    request, series, totals = sample.request, sample.series, sample.states
    family, total = request.family, sample.state.weight
    if parts is not None:
        return _without_states(request, rows, series.states(family, parts), totals, parts.in_a_year)

    weights, besides = np.broadcast_to(sample.weights, series.shape).T, None
    with np.errstate(all="ignore"):
        if request.frequency:  # one observation goes, and the others stay
            gone = np.where(sample.weights > 0, np.minimum(1 / sample.weights, 1), 0)
            given = series.inputs["weights"]
            besides = series.with_inputs(weights=given * (1 - gone)).states(family)
            besides[family.fields.index("count")] = 0
            series = series.with_inputs(weights=given * gone)
        arrays = [np.broadcast_to(series.inputs[name], series.shape).T for name in family.inputs]
        rest, values = rests_of(request, rows, arrays, False, totals, besides)
        if request.frequency:
            shares: Shares = Observations(weights, total)
        else:
            rest /= total
            shares = Shares(weights / total, rest, are_points=True, in_order=request.has_memory)
    return by_row(request, rows, values, totals, shares)


def of_series(sample: Sample, parts: Parts | None) -> Floats:
    """Return the rows as (result, series)."""
    rows = left_out(sample.request)
    without = without_parts(sample, [row for row in rows if row.of_state], parts)
    shares = without[MEAN].shares
    if any(row.of_points for row in rows):
        without |= lmoments_without(sample, parts, shares)
    bounds = partial(bounds_of, sample, parts, shares)
    return error_rows(sample.request, sample.statistics, sample.states, without, bounds=bounds)


def along_axes(
    request: Request, axes: Sequence[int], states: Array, rules: Any = FINAL, days: Any = NO_DAY
) -> Array:
    """Leave out the states along some axes, which may be lazy.

    The `rules` of `parts.Cut` lie along the other axes, and the `days` of steps first along theirs.
    """
    from xmoments._engine.graphs.states import of_whole_axis

    flat = with_one_axis(states, axes)
    more = (np.array(own, ndmin=flat.ndim) for own in (rules, days))
    return of_whole_axis(partial(_of_states, request), (len(request), 1), flat, *more)[:, 0]
