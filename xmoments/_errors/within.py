"""The jackknife within groups: that of the points' distances from their groups' means, widened.

Its tables have a row for each step, and a column for each series that shares the steps' codes.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from xmoments._engine.checks import readable, tolerance_of, without_rounding
from xmoments._engine.factors import Factor
from xmoments._engine.reduction import Points, every_state
from xmoments._engine.series import Series, for_each_series
from xmoments._engine.tiles import Tile, run_all, thread_count, tiles
from xmoments._errors.error_rows import error_rows
from xmoments._errors.even_runs import run_edges, runs_of_whole_steps
from xmoments._errors.jackknife import leave_out_points, leave_out_states, of_no_points
from xmoments._groups.pooling import Members, groups_in, shares_of, statistics_within
from xmoments._kernels.merge import pooled_rows
from xmoments._kernels.numbering import number
from xmoments._stats import within
from xmoments._stats.arithmetic import Array, Floats, Integers, State
from xmoments._stats.leaving_out import PARTS
from xmoments._stats.statistics import STATISTICS, Request

#: In the place of a part's code: each point is a part, or the points used are cut into even runs,
#: or those runs keep steps whole. `IN_STEPS` less its rank stands for a step.
EACH_POINT, IN_RUNS, IN_STEPS = -2, -3, -4
_POINTS = 2**20


class _Codes(NamedTuple):
    """Each row's cell, group and part, or -1. Without parts, each point is one."""

    owners: Array
    cells: int
    groups: Array
    parts: Array | None


def leave_out_within(request: Request, points: Points, threads: int | None = None) -> Floats:
    """Return the rows of a jackknife. The inputs `groups` and `parts` have each point's codes."""
    shape, kept, axes = points.shape, points.kept, sorted(points.axes)
    labels = points.inputs["groups"], points.inputs["parts"]
    are_shared = all(own.shape[axis] == 1 for own in labels for axis in kept)
    if not (are_shared and all(shape) and kept and labels[1].min() >= -1):
        work = partial(_of_series, request)
        return for_each_series(work, request, points, of_no_points(request), threads)

    steps = [1 if axis in kept else length for axis, length in enumerate(shape)]
    owners, groups, parts = (
        np.broadcast_to(own, steps).ravel() for own in (points.codes(), *labels)
    )
    codes = _Codes(owners, math.prod(points.groups), groups, parts)
    out = np.empty((len(request), codes.cells, *points.cells))
    tolerance = tolerance_of(points.inputs["weights"])

    def fill(tile: Tile) -> None:
        in_tile, table = points[tile], {}
        for name in request.family.inputs:
            array = readable(in_tile.inputs[name]).transpose(*axes, *kept)
            varies = name == "values" or max(array.shape[: len(axes)]) > 1
            rows = [shape[axis] if varies else 1 for axis in axes]
            columns = in_tile.cells if max(array.shape[len(axes) :]) > 1 else [1] * len(kept)
            table[name] = np.broadcast_to(array, (*rows, *columns)).reshape(math.prod(rows), -1)
        table["weights"] = without_rounding(table["weights"], tolerance)
        into = out[(slice(None), slice(None), *(tile[axis] for axis in kept))]
        into[...] = _of_table(request, table, codes).reshape(into.shape)

    cuts = tiles(shape, kept, max(8, _POINTS // len(owners)))
    run_all(fill, cuts, threads or thread_count(8 * math.prod(shape)))
    return out.reshape(len(request), *points.groups, *points.cells)


def _of_series(request: Request, series: Series) -> Floats:
    cells = len(series.bounds) - 1
    owners = np.repeat(np.arange(cells), np.diff(series.bounds))
    parts = None
    if series.inputs["parts"][0] != EACH_POINT:
        parts = _parts(series.column("parts"), owners, series.used(request.family), series.bounds)
    table = {name: readable(series.inputs[name])[:, None] for name in request.family.inputs}
    return _of_table(request, table, _Codes(owners, cells, series.column("groups"), parts))[..., 0]


def _parts(given: Array, owners: Integers, used: Array, bounds: Integers) -> Array:
    parts = given
    if (given == IN_RUNS).any():
        lengths = np.diff(run_edges(used, bounds))
        parts = np.where(
            given == IN_RUNS, np.repeat(np.arange(len(lengths)) % PARTS, lengths), parts
        )
    if (given <= IN_STEPS).any():
        ranks = np.maximum(IN_STEPS - given, 0)
        counts = np.zeros((len(bounds) - 1, ranks.max() + 1))
        np.add.at(counts, (owners, ranks), used)
        parts = np.where(given <= IN_STEPS, runs_of_whole_steps(counts)[owners, ranks], parts)
    return parts


def _of_table(request: Request, table: Mapping[str, Array], codes: _Codes) -> Floats:
    """Return the rows, as (result, cell, column)."""
    family, size = request.family, int(codes.groups.max()) + 2
    is_in = (codes.owners >= 0) & (codes.parts is None or codes.parts >= 0)
    keys, places = number(np.where(is_in, codes.owners * np.int64(size) + codes.groups + 1, -1))
    keys, places = (keys[1:], places - 1) if keys[0] < 0 else (keys, places)
    if not len(keys):
        ones = np.ones((codes.cells, max(own.shape[1] for own in table.values())))
        return np.multiply.outer(of_no_points(request), ones)
    members = Members(keys // size, codes.cells, keys % size > 0)
    states = every_state(family, Points(table, (Factor(places[:, None], len(keys)),), (0,)))
    totals = pooled_rows(family, states, members.owners, codes.cells)
    of_cells = partial(statistics_within, members=members, states=states, totals=totals)
    estimates = of_cells(replace(request, jackknife=False, statistics=request.left_out))

    pooled = tuple(filter(within.is_pooled, request.left_out))
    plain = _left_out(request, tuple(set(request.left_out) - set(pooled)), table, codes)
    with np.errstate(all="ignore"):
        group = groups_in(request, states)
        shares = cache(partial(shares_of, request, members, group))
        distances = _distances(request, table, members, group, shares(2), places)
        about = _left_out(request, pooled, distances, codes)
        rows = []
        for name, estimate in zip(request.left_out, estimates, strict=True):
            found = about if name in pooled else plain
            order = STATISTICS[name].order if request.unbiased else 2
            widening = _widening(members, group, shares, order) if name in pooled else 1
            stderr = found[f"{name}_stderr"] * np.sqrt(widening) + 0 * estimate
            rows += [estimate, stderr, found[f"{name}_dof"] + 0 * stderr]
    scatter = np.array([*rows, plain["dof"]])
    return error_rows(request, scatter, totals, of_cells, about["mean_stderr"])


def _distances(
    request: Request,
    table: Mapping[str, Array],
    members: Members,
    group: State,
    shares: Floats,
    places: Array,
) -> dict[str, Array]:
    """Take the means out, and put back the spread that goes with them."""
    scale = members.total(shares * 2 * group.e2)[members.owners] ** -0.5
    found = dict(table)
    for name, prefix in {"values": "", "other": "other_"}.items():
        if name in table:
            found[name] = table[name] - np.take(group[f"{prefix}pivot"], places, 0)
            found[name] -= np.take(group[f"{prefix}offset"], places, 0)
            found[name] *= np.nan_to_num(scale, posinf=1)[places] if request.unbiased else 1
    if (is_out := (shares == 0) & (group.count > 0)).any():
        found["weights"] = np.where(is_out[places], 0, table["weights"])
    return found


def _widening(
    members: Members, group: State, shares_for: Callable[[int], Floats], order: int
) -> Floats:
    """Return what fitting the means, and correcting for that, multiplies a squared error by.

    For equal groups of n equal weights it is n / (n - 1), times n / (n - 2) for the third order,
    and times n / (n - 3) for the fourth.
    """
    shares = shares_for(order)
    kept = math.factorial(order) * group[f"e{order}"]
    inflated = members.total(np.where(shares * kept > 0, shares / kept, 0) ** 2)
    of_pairs = members.total(shares_for(2) ** 2)
    widening: Floats = inflated * members.total(shares * kept) / of_pairs
    return np.minimum(widening, 2) if order == 2 else widening


def _left_out(
    request: Request, names: tuple[str, ...], table: Mapping[str, Array], codes: _Codes
) -> dict[str, Floats]:
    """Return the rows of the plain jackknife, of these statistics and the mean."""
    names = tuple(sorted({"mean", *names}))
    request = replace(request, statistics=names, confidence=None, min_count=0)
    cells = Factor(codes.owners[:, None], codes.cells)
    if codes.parts is None:
        rows = leave_out_points(request, Points(table, (cells,), (0,)), threads=1)
    else:
        parts = Factor(codes.parts[:, None], max(1, int(codes.parts.max()) + 1))
        states = every_state(request.family, Points(table, (cells, parts), (0,)))
        states = states.reshape(len(states), codes.cells, parts.size, -1)
        rows = leave_out_states(request, [2], states, threads=1)
    return dict(zip(request.rows, rows, strict=True))
