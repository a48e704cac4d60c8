"""Reduces arrays in memory over some axes, whole or by group."""

import math
from collections.abc import Callable

import numpy as np

from xmoments._families.arithmetic import FIELDS, Floats, State
from xmoments._families.statistics import Finish
from xmoments._numpy.checks import is_readable, readable, screened, tolerance_of
from xmoments._numpy.routes import states_of
from xmoments._numpy.runs import Points
from xmoments._numpy.state_arrays import Partial, combined, finish_groups
from xmoments._numpy.tiles import CELLS, Tile, outermost_first, run_all, tiles

#: Bounds the tables of offsets, and the copies of dtypes that kernels can't read.
_SLAB = 2**21


def reduce(points: Points, finish: Finish, threads: int = 1) -> Floats:
    """Return the finished states, as (result, *groups, *cells)."""
    groups, cells, kept = math.prod(points.groups), math.prod(points.cells), points.kept
    out = np.empty((len(finish), groups, *points.cells))
    tolerance = tolerance_of(points.weights)

    # With many groups, leave the cache rather than read rows in slivers.
    most = max(CELLS // max(1, groups), min(512, 2**20 // max(1, groups)), 1)
    if cells >= 256 * threads:
        most = min(most, -(-cells // threads))
    cuts = tiles(points.shape, outermost_first(points.values, kept), most)
    outer, inner = (threads, 1) if len(cuts) >= threads else (1, threads)

    def work(tile: Tile) -> None:
        own = out[(slice(None), slice(None), *(tile[axis] for axis in kept))]
        finish_groups(partial_of(points[tile], tolerance, inner), finish, own)

    run_all(work, cuts, outer)
    return out.reshape(len(finish), *points.groups, *points.cells)


def partial_of(
    points: Points, tolerance: Callable[[], float] | None = None, threads: int = 1
) -> Partial:
    """Return the states of the groups that these points fall in."""
    shape, cells = points.shape, math.prod(points.cells)
    if 0 in shape:
        return Partial(np.empty(0, np.int64), np.empty((FIELDS, 0, *points.cells)))
    judge = tolerance or tolerance_of(points.weights)
    most = max(_SLAB, 128 * math.prod(points.groups))
    if not all(is_readable(a) or a.size < _SLAB for a in (points.values, points.weights)):
        most = max(most // cells, 64)
    most = min(most, -(-math.prod(shape) // cells // threads))
    slabs = tiles(shape, outermost_first(points.values, points.axes), most)
    return combined(run_all(lambda slab: _checked(points[slab], judge), slabs, threads))


def _checked(points: Points, tolerance: Callable[[], float]) -> Partial:
    x, w = readable(points.values), readable(points.weights)
    codes = points.codes()
    partial = states_of(x, w, codes, points.axes, points.skipna)
    # A kernel flags a negative or infinite weight in the sum, so good ones are read only once.
    if np.isfinite(State(*partial.states).weight).all():
        return partial
    return states_of(x, screened(x, w, tolerance, codes >= 0), codes, points.axes, points.skipna)
