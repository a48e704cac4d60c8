"""The jackknife of arrays in memory, whose parts are single points or states."""

import functools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from xmoments._engine.checks import readable, tolerance_of
from xmoments._engine.reduction import Points, group_states
from xmoments._engine.tiles import Tile, run_all, run_aside, thread_count, tiles
from xmoments._errors.error_rows import error_rows
from xmoments._kernels.all_but_one import all_but_one
from xmoments._kernels.layout import by_group, fused_axes, offsets
from xmoments._kernels.merge import pooled
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import family_of
from xmoments._stats.leaving_out import LeavingOut
from xmoments._stats.statistics import Request

#: The points or states in a tile, which are then read several times while they are in cache.
_POINTS, _STATES = 2**19, 2**15
#: With more parts than this, the kernel takes long enough for someone to press Ctrl-C.
_MANY_PARTS = 2**20


def leave_out_points(request: Request, points: Points, threads: int | None = None) -> Floats:
    """Return the rows of a jackknife by points, as (result, *groups, *cells)."""
    shape, kept, family = points.shape, points.kept, request.family
    out = _empty(request, math.prod(points.groups), *points.cells)
    tolerance = tolerance_of(points.inputs["weights"])

    def work(tile: Tile) -> None:
        in_tile = points[tile]
        codes = in_tile.codes()
        inputs = {name: readable(array) for name, array in in_tile.inputs.items()}
        groups, totals = group_states(
            family, Points(inputs, in_tile.factors, in_tile.axes), tolerance
        )
        *arrays, codes = np.broadcast_arrays(*(inputs[name] for name in family.inputs), codes)
        codes = codes[tuple(0 if axis in kept else slice(None) for axis in range(len(shape)))]
        if len(order := by_group(codes := np.ravel(codes))):
            owners = codes[order]
            starts = np.flatnonzero(np.diff(owners, prepend=-1))
            totals = totals[:, np.searchsorted(groups, owners[starts])]
            rows = _results(request, arrays, in_tile.axes, order, starts, totals, of_states=False)
            into = out[(slice(None), slice(None), *(tile[axis] for axis in kept))]
            into[:, owners[starts]] = rows

    if 0 not in shape:
        most = max(8, _POINTS // math.prod(shape[axis] for axis in points.axes))
        run_all(work, tiles(shape, kept, most), threads or thread_count(8 * math.prod(shape)))
    return out.reshape(len(request), *points.groups, *points.cells)


def leave_out_states(
    request: Request, axes: Sequence[int], states: Floats, threads: int | None = None
) -> Floats:
    """Return the rows of a jackknife over the states along some axes, as (result, *cells)."""
    kept = [axis for axis in range(1, states.ndim) if axis not in axes]
    out = _empty(request, *(states.shape[axis] for axis in kept))
    parts = math.prod(states.shape[axis] for axis in axes)

    def work(tile: Tile) -> None:
        in_tile = states[tile]
        totals = pooled(request.family, in_tile, axes)[:, None]
        fields = [in_tile[i, ...] for i in range(len(in_tile))]
        of_fields = [axis - 1 for axis in axes]
        rows = _results(request, fields, of_fields, slice(None), [0], totals, of_states=True)
        out[(slice(None), *(tile[axis] for axis in kept))] = rows[:, 0]

    if states.size:
        cuts = tiles(states.shape, kept, max(8, _STATES // parts))
        run_all(work, cuts, threads or thread_count(8 * states.size))
    return out


def _results(
    request: Request,
    arrays: list[Array],
    axes: Sequence[int],
    order: Array | slice,
    starts: Array | list[int],
    totals: Floats,
    of_states: bool,
) -> Floats:
    """Return the rows, shaped like the totals. `order` sorts the parts by group."""
    estimators = tuple(map(request.estimator, request.left_out))
    # A missing point that spoils has already done so in the totals.
    family = request.family.of_states if of_states else family_of(frozenset(request.family.parts))
    frequency = request.frequency and not of_states
    scan = LeavingOut(
        family, estimators, of_states, frequency, not of_states, request.chooses_parts
    )
    cells = fused_axes(arrays, [axis for axis in range(arrays[0].ndim) if axis not in axes])
    rows = offsets(fused_axes(arrays, axes), len(arrays))[order]
    edges = np.append(starts, len(rows))
    job = partial(all_but_one, scan, arrays, cells, rows, edges, totals, request.min_count)
    scatter = run_aside(job) if len(rows) > _MANY_PARTS else job()
    return error_rows(request, scatter.reshape(len(scatter), *totals.shape[1:]), totals)


@functools.lru_cache(16)
def of_no_points(request: Request) -> Floats:
    """Return the rows of a cell without points."""
    nothing = np.zeros((len(request.family.fields), 1))
    return error_rows(request, np.full((3 * len(request.left_out) + 1, 1), np.nan), nothing)[:, 0]


def _empty(request: Request, *shape: int) -> Floats:
    out = np.empty((len(request), *shape))
    out[...] = of_no_points(request).reshape(-1, *[1] * len(shape))
    return out
