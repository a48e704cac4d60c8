"""The jackknife by runs with equal numbers of the points used, which differ from cell to cell."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from xmoments._engine.factors import Factor
from xmoments._engine.reduction import Points
from xmoments._engine.series import Series, for_each_series
from xmoments._errors.jackknife import leave_out_points, leave_out_states, of_no_points
from xmoments._kernels.merge import pooled_rows
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.leaving_out import PARTS
from xmoments._stats.statistics import Request


def leave_out_runs(request: Request, points: Points, threads: int | None = None) -> Floats:
    """Return the rows, as (result, *groups, *cells). In a short cell each point is a run."""
    codes, groups = points.codes(), math.prod(points.groups)
    repeats = math.prod(points.shape[axis] for axis in points.axes) // max(1, codes.size)
    is_short = np.bincount(codes[codes >= 0], minlength=groups) * repeats <= PARTS
    if is_short.all():
        return leave_out_points(request, points, threads)

    def only(wanted: np.ndarray) -> Points:
        if wanted.all():
            return points
        return replace(points, factors=(Factor(np.where(wanted[codes], codes, -1), groups),))

    work, empty = partial(_by_runs, request), of_no_points(request)
    out = for_each_series(work, request, only(~is_short), empty, threads)
    if is_short.any():
        out[:, is_short] = leave_out_points(request, only(is_short), threads)[:, is_short]
    return out.reshape(len(request), *points.groups, *points.cells)


def _by_runs(request: Request, series: Series) -> Floats:
    states = series.states(request.family, run_edges(series.used(request.family), series.bounds))
    return leave_out_states(request, [2], states.reshape(len(states), -1, PARTS), threads=1)


def run_edges(used: Array, bounds: Integers) -> Integers:
    """Cut each series between two bounds into `PARTS` runs, of which the last may be empty."""
    # Mostly few points are unused, and those alone are looked up.
    unused = np.flatnonzero(~used)
    before = bounds - np.searchsorted(unused, bounds)
    counts = np.diff(before)[:, None]
    # Of n points used, the r-th is in run r K // n. Those that aren't used go with the one before.
    ranks = -(-np.arange(PARTS) * counts // np.clip(counts, 1, PARTS))
    starts = before[:-1, None] + ranks
    starts += np.searchsorted(unused - np.arange(len(unused)), starts, "right")
    starts = np.where(ranks < counts, starts, bounds[1:, None])
    starts[:, 0] = bounds[:-1]
    return np.append(starts, bounds[-1])


def leave_out_runs_of_states(
    request: Request, axes: Sequence[int], states: Floats, threads: int | None = None
) -> Floats:
    """Do the same for the states of the steps along one axis, each of which stays whole."""
    (axis,) = axes
    steps = np.moveaxis(states, axis, -1)
    if steps.shape[-1] <= PARTS:
        return leave_out_states(request, axes, states, threads)
    counts = steps[request.family.fields.index("count")].reshape(-1, steps.shape[-1])
    rows = runs_of_whole_steps(counts) + PARTS * np.arange(len(counts))[:, None]
    flat = steps.reshape(len(steps), -1)
    merged = pooled_rows(request.family, flat, rows.ravel(), PARTS * len(counts))
    merged = merged.reshape(*steps.shape[:-1], PARTS)
    return leave_out_states(request, [merged.ndim - 1], merged, threads)


def runs_of_whole_steps(counts: Floats) -> Integers:
    """Return each step's run, given the points used as (cell, step)."""
    is_held, totals = counts > 0, counts.sum(1, keepdims=True)
    by_points = (counts.cumsum(1) - counts) * PARTS // np.maximum(totals, 1)
    runs = np.where(is_held.sum(1, keepdims=True) <= PARTS, is_held.cumsum(1) - 1, by_points)
    return runs.clip(0, PARTS - 1).astype(np.int64)
