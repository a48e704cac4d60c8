"""The two jackknives: of the states of parts, and of whole series."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts
from xmoments._engine.tiles import Tile, run_all, thread_count, tiles
from xmoments._errors.calendar_parts import RUNS
from xmoments._errors.error_rows import error_rows, left_out
from xmoments._errors.leaving_out import by_row, rests_of
from xmoments._errors.parts import IN_RUNS, runs_of_whole_steps
from xmoments._errors.scatter import Observations, Shares, Without
from xmoments._groups.within import with_one_axis
from xmoments._kernels.estimate import finished
from xmoments._kernels.merge import pooled, pooled_rows
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.request import Request
from xmoments._stats.statistics import Statistic

_STATES = 2**17


def _of_states(
    request: Request, states: Floats, rules: Array, threads: int | None = None
) -> Floats:
    """Return the rows as (result, 1, *cells), from states as (field, part, *cells).

    `rules`, as (1, 1, *cells), are those of `parts.Cut`.
    """
    if not states.shape[1]:
        states = np.zeros((len(states), 1, *states.shape[2:]))
    rules = np.broadcast_to(rules, (1, 1, *states.shape[2:]))
    out = np.empty((len(request), 1, *states.shape[2:]))

    def fill(tile: Tile) -> None:
        into = out[tile]
        flat = states[tile].reshape(*states.shape[:2], -1)
        into[...] = _of_flat_states(request, flat, rules[tile].ravel()).reshape(into.shape)

    if out.size:
        cuts = tiles(states.shape, range(2, states.ndim), max(8, _STATES // states.shape[1]))
        run_all(fill, cuts, threads or thread_count(8 * states.size))
    return out


def _of_flat_states(request: Request, states: Floats, rules: Array) -> Floats:
    if states.shape[1] > RUNS and (rules == IN_RUNS).any():
        states = _in_runs(request, states, rules == IN_RUNS)
    totals = pooled(request.family, states, [1])
    without = _without_states(request, left_out(request), states, totals)

    def statistics(rows: Sequence[Statistic], **changes: bool) -> Floats:
        return finished(request.only(rows, **changes), totals)

    return error_rows(request, statistics, totals, without)


def _in_runs(request: Request, states: Floats, are_steps: Array) -> Floats:
    """Merge the states of some cells' steps into runs."""
    fields, steps, cells = states.shape
    counts = states[request.family.fields.index("count")].T
    runs = np.where(are_steps[:, None], runs_of_whole_steps(counts), np.arange(steps))
    size = RUNS if are_steps.all() else steps
    rows = runs + size * np.arange(cells)[:, None]
    by_cell = states.transpose(0, 2, 1).reshape(fields, -1)
    merged = pooled_rows(request.family, by_cell, rows.ravel(), size * cells)
    return merged.reshape(fields, cells, size).transpose(0, 2, 1)


def _without_states(
    request: Request, rows: Sequence[Statistic], states: Floats, totals: Floats
) -> dict[Statistic, Without]:
    weight = request.family.fields.index("weight")
    rest, values = rests_of(request, rows, [*states], True, totals)
    with np.errstate(all="ignore"):
        own, rest = np.divide(states[weight], totals[weight], order="F"), rest / totals[weight]
    return by_row(request, rows, values, totals, Shares(own, rest, in_order=request.has_memory))


def without_parts(
    sample: Sample, rows: Sequence[Statistic], parts: Parts | None
) -> dict[Statistic, Without]:
    """Return statistics of states without each part of each series, or else without each point."""
    request, series, totals = sample.request, sample.series, sample.states
    family, total = request.family, sample.state.weight
    if parts is not None:
        return _without_states(request, rows, series.states(family, parts), totals)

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
            own = weights / total
            shares = Shares(own, rest / total, are_points=True, in_order=request.has_memory)
    return by_row(request, rows, values, totals, shares)


def of_series(sample: Sample, parts: Parts | None) -> Floats:
    """Return the rows as (result, series)."""
    without = without_parts(sample, left_out(sample.request), parts)
    return error_rows(sample.request, sample.statistics, sample.states, without)


def along_axes(request: Request, axes: Sequence[int], states: Array, rules: Array) -> Array:
    """Leave out the states along some axes, which may be lazy. `rules` lie along the others."""
    from xmoments._engine.graphs.states import of_whole_axis

    flat = with_one_axis(states, axes)
    rules = rules.reshape(1, 1, *(rules.shape or [1] * (flat.ndim - 2)))
    return of_whole_axis(partial(_of_states, request), (len(request), 1), flat, rules)[:, 0]
