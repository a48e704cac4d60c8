"""Statistics of ranks, for cells whose points are all at hand, and the moments beside them."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xmoments._engine.checks import readable
from xmoments._engine.reduction import Points
from xmoments._engine.series import Series, for_each_series
from xmoments._engine.tiles import run_aside
from xmoments._kernels import ranks
from xmoments._kernels.estimate import finished
from xmoments._kernels.layout import frozen
from xmoments._kernels.sorting import LONG, ROOM
from xmoments._kernels.stopping import watched
from xmoments._stats import formulas
from xmoments._stats.arithmetic import Floats, Inputs, State
from xmoments._stats.statistics import STATISTICS, Request


def reduce_in_order(request: Request, points: Points, threads: int | None = None) -> Floats:
    """Return the statistics, as (result, *groups, *cells)."""
    return for_each_series(
        partial(of_series, request), request, points, of_no_series(request), threads
    )


def of_no_series(request: Request) -> Floats:
    nothing = {name: np.zeros(1) for name in request.family.inputs} | {"floor": np.ones(1)}
    return of_series(request, Series(nothing, np.arange(2)))[:, 0]


def of_series(request: Request, series: Series) -> Floats:
    """Return any statistics, as (result, series). Summing the points also checks them."""
    names, states = request.statistics or (), series.states(request.family, series.bounds)
    rows = {}
    if others := tuple(name for name in names if not STATISTICS[name].is_of_ranks):
        rows = dict(zip(others, finished(replace(request, statistics=others), states), strict=True))
    if ranked := [name for name in names if name not in rows]:
        state = request.family.state_of(states)
        with np.errstate(all="ignore"):
            rows |= _ranked(request, ranked, series, state)
    return np.stack([rows[name] for name in names])


def _ranked(request: Request, names: list[str], series: Series, state: State) -> dict[str, Floats]:
    family, length = request.family, series.bounds[-1]
    arrays: dict[str, Any] = {name: readable(series.inputs[name]) for name in family.inputs}
    inputs = Inputs(arrays)
    weights = np.where(series.used(family), family.weight_of(inputs), 0)
    size = np.maximum(state.weight if request.frequency else formulas.effective_size(state), 1)
    is_valid: Any = state.count >= request.min_count
    if not family.skipna:  # an infinite value spoils a state too, but has its rank
        is_missing = ~series.used(family) & (family.weight_of(inputs) != 0) & (inputs.weights != 0)
        is_valid &= ~np.logical_or.reduceat(is_missing, series.bounds[:-1])
    size = np.where(is_valid, size, np.nan)

    levels = {name: level for name in names if (level := STATISTICS[name].level) is not None}
    kind = ranks.REPEATS if request.frequency else ranks.DISTINCT
    kind = kind if request.unbiased else ranks.CONTINUUM
    choices = kind, any(name.startswith("l") for name in names), "mad" in names
    longest = int(np.diff(series.bounds).max())
    out = np.full((len(ranks.ROWS) + len(levels), len(size)), np.nan)
    given = [frozen(np.broadcast_to(own, length), np.float64) for own in (inputs.values, weights)]
    given += [frozen(series.bounds, np.int64), size, np.array(list(levels.values()), float)]
    floats, integers = np.empty((4, longest)), np.empty((3, ROOM * longest), np.int64)

    def rank() -> None:
        ranks.rank_series(*given, choices, floats, integers, watched.stop.flag, out)  # type: ignore[call-arg,arg-type]

    run_aside(rank) if longest > LONG else rank()
    rows = dict(zip([*ranks.ROWS, *levels], out, strict=True))
    points = state.weight if request.frequency else state.count
    for order, name in enumerate(ranks.ROWS[:3], 2) if request.unbiased else ():
        rows[name] = np.where(points > order - 1 + 1e-9, rows[name], np.nan)
    rows["lskew"], rows["lkurtosis"] = (rows[f"lmoment{r}"] / rows["lscale"] for r in (3, 4))
    # Several values whose counts add up to no more than one have no order to interpolate in.
    is_too_light = request.frequency & (state.weight <= 1 + 1e-9) & (state.count > 1)
    for name in names:
        is_lmoment = name.startswith("l")
        is_undefined = np.isinf(rows[name]) if is_lmoment else is_too_light
        rows[name] = np.where(is_undefined, np.nan, rows[name])
    return {name: rows[name] for name in names}
