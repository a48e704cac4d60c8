"""Reduces arrays in memory over some axes, whole or by group, with the kernel that suits them.

Choosing a kernel and its tables of offsets depends only on how the arrays lie, so the last few such
plans are kept. States that are finished at once lie in memory that each thread keeps, since fresh
pages cost more than the work in them, above all on a Dask worker.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from xmoments._engine.checks import (
    has_unwritten,
    is_readable,
    readable,
    tolerance_of,
    without_bad_points,
)
from xmoments._engine.factors import Factor, Runs, joint_codes
from xmoments._engine.tiles import CELLS, Tile, part, run_all, thread_count, tiles
from xmoments._kernels.across import route_across
from xmoments._kernels.along import route_along
from xmoments._kernels.codegen.lanes import WIDTH
from xmoments._kernels.estimate import finish_groups
from xmoments._kernels.layout import (
    Allocator,
    Axis,
    Placement,
    Route,
    borrowed,
    falls,
    firsts_of,
    fused_axes,
    outermost_first,
)
from xmoments._kernels.merge import GroupStates, combined, pooled_rows
from xmoments._kernels.recycling import recycled
from xmoments._kernels.scatter import states_scattered
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import Family
from xmoments._stats.request import Request

#: Bounds the tables of offsets, and the copies of dtypes that kernels can't read. With many groups
#: a slab is longer, to outweigh its states, but a shuffled one is copied too.
_SLAB = 2**21
#: The plans of reductions over no more steps are kept.
_FEW_STEPS = 2**12
#: The most points that a kernel sums at once, while Ctrl-C waits.
_UNINTERRUPTED = 2**26
#: Below this many adjacent points of one group, the lanes are better spent on several series.
_SHORT_RUN = 12
#: Columns read together: a few pages of each row if they are adjacent, else only a few.
_STRIP, _NARROW_STRIP = 1024, 8
#: Beyond these, netCDF's default fill value may have gone in.
_SUSPECT_MEAN, _SUSPECT_WEIGHT = 1e15, 1e36


@dataclass(frozen=True)
class Points:
    """Inputs and group codes with the same axes, of length one where broadcast.

    On their way to the Dask layer, some of the inputs are lazy.
    """

    inputs: Mapping[str, Any]
    factors: tuple[Factor, ...]
    axes: tuple[int, ...]

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        arrays = [*self.inputs.values(), *(factor.codes for factor in self.factors)]
        return np.broadcast_shapes(*(array.shape for array in arrays))

    @functools.cached_property
    def kept(self) -> list[int]:
        return [axis for axis in range(self.inputs["values"].ndim) if axis not in self.axes]

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(map(self.shape.__getitem__, self.kept))

    @property
    def groups(self) -> tuple[int, ...]:
        return tuple(factor.size for factor in self.factors)

    def __getitem__(self, tile: Tile) -> "Points":
        cuts = zip(tile, self.shape, strict=True)
        if all(not cut.start and cut.stop in (None, length) for cut, length in cuts):
            return self
        inputs = {name: part(array, tile) for name, array in self.inputs.items()}
        return Points(inputs, tuple(factor.within(tile) for factor in self.factors), self.axes)

    def codes(self) -> Array:
        """Return codes for the combinations of all factors, in C order."""
        if not self.factors:
            return np.zeros((1,) * self.inputs["values"].ndim, np.int8)
        return joint_codes(self.factors)


def reduce(request: Request, points: Points, threads: int | None = None) -> Floats:
    """Return what was requested, as (result, *groups, *cells)."""
    groups, cells, kept = math.prod(points.groups), math.prod(points.cells), points.kept
    out = np.empty((len(request), groups, *points.cells))
    tolerance = tolerance_of(points.inputs["weights"])
    threads = threads or thread_count(math.prod(points.shape))

    # With many groups, leave the cache rather than read rows in slivers.
    most = max(CELLS // max(1, groups), min(512, 2**20 // max(1, groups)), 1)
    if cells >= 256 * threads:
        most = min(most, math.ceil(cells / threads))
    cuts = tiles(points.shape, outermost_first(points.inputs["values"], kept), most)
    outer, inner = (threads, 1) if len(cuts) >= threads else (1, threads)

    def work(tile: Tile) -> None:
        into = out[(slice(None), slice(None), *(tile[axis] for axis in kept))]
        states = group_states(request.family, points[tile], tolerance, inner, is_brief=True)
        finish_groups(request, *states, into)

    run_all(work, cuts, outer)
    return out.reshape(len(request), *points.groups, *points.cells)


def every_state(family: Family, points: Points) -> Floats:
    """Return the states as (field, group, *cells), with those of no points too."""
    held, states = group_states(family, points)
    if len(held) == math.prod(points.groups):
        return states
    every = np.zeros((len(states), math.prod(points.groups), *points.cells))
    every[:, held] = states
    return every


def group_states(
    family: Family,
    points: Points,
    tolerance: Callable[[], float] | None = None,
    threads: int = 1,
    is_brief: bool = False,
) -> GroupStates:
    """Return the states of the groups that these points fall in.

    If the caller is done with them before its next call, they may lie in borrowed memory.
    """
    shape = points.shape
    if 0 in shape:
        return GroupStates(np.empty(0, np.int64), np.empty((len(family.fields), 0, *points.cells)))
    rounding = tolerance or tolerance_of(points.inputs["weights"])

    def work(slab: Tile) -> GroupStates:
        in_slab = points[slab]
        inputs = {name: readable(array) for name, array in in_slab.inputs.items()}
        summed = _by_kernel(family, inputs, in_slab, room)
        if not _may_hold_bad_points(family, summed.states, inputs):
            return summed
        inputs = without_bad_points(inputs, rounding, in_slab.codes() >= 0)
        return _by_kernel(family, inputs, in_slab, room)

    slabs = tiles(
        shape, outermost_first(points.inputs["values"], points.axes), _slab_steps(points, threads)
    )
    room = functools.partial(borrowed, "states") if is_brief and len(slabs) == 1 else recycled
    return combined(family, run_all(work, slabs, threads))


def _may_hold_bad_points(family: Family, states: Floats, inputs: Mapping[str, Array]) -> bool:
    """Judge by the states, so that good points are read only once."""
    heaviest = states[family.fields.index("weight")].max(initial=0)
    if not heaviest < np.inf:  # which is how a kernel flags one
        return True
    means = (states[row] for row, name in enumerate(family.fields) if name.endswith("pivot"))
    largest = max(np.fmax.reduce(row, axis=None, initial=0) for row in means)
    is_suspect = largest > _SUSPECT_MEAN or heaviest > _SUSPECT_WEIGHT
    return is_suspect and any(map(has_unwritten, inputs.values()))


def _slab_steps(points: Points, threads: int) -> int:
    """Return the most steps, along the reduced axes, that one call of a kernel should take."""
    cells = math.prod(points.cells)
    most = max(_SLAB, min(128 * math.prod(points.groups), 16 * _SLAB))
    if not all(is_readable(array) or array.size < _SLAB for array in points.inputs.values()):
        most = max(most // cells, 64)  # such inputs are copied
    share_of_a_thread = math.ceil(math.prod(points.shape) / cells / threads)
    return min(most, max(_UNINTERRUPTED // cells, 64), share_of_a_thread)


def _by_kernel(
    family: Family, inputs: Mapping[str, Array], points: Points, room: Allocator
) -> GroupStates:
    # Kernels are fastest if what is broadcast is float64.
    arrays, size = [inputs[name] for name in family.inputs], inputs["values"].size
    arrays = [
        array.astype(float, copy=False) if 8 * array.size <= size else array for array in arrays
    ]
    route, kept = _route_for(
        family, tuple(Placement.of(array, points.shape) for array in arrays), points
    )
    owners, states = route(arrays, room)
    if len(owners) > 1 and not (first := firsts_of(owners)).all():
        owners, rows = owners[first], np.cumsum(first) - 1
        states = pooled_rows(family, states, rows, len(owners))
    states = states.reshape(*states.shape[:2], *(points.shape[axis] for axis in kept))
    order = (kept.index(axis) + 2 for axis in points.kept)
    return GroupStates(owners.astype(np.int64, copy=False), states.transpose(0, 1, *order))


def _route_for(
    family: Family, placements: tuple[Placement, ...], points: Points
) -> tuple[Route, list[int]]:
    is_one_table = len(points.shape) == len(points.factors) == 1
    if is_one_table and isinstance(runs := points.factors[0].codes, Runs):
        # A sorted table or a ragged array needs no code for each point.
        owners, counts = runs.counted((slice(None),))
        starts, held = np.cumsum(counts) - counts, counts > 0
        cells, steps = fused_axes(placements, []), fused_axes(placements, [0])
        return route_along(family, cells, steps, starts[held], owners[held]), []
    codes, length = points.codes(), math.prod(points.shape[axis] for axis in points.axes)
    if math.prod(points.cells) <= CELLS and length <= _FEW_STEPS:
        return _known_route(
            family, placements, points.axes, codes.tobytes(), codes.dtype, codes.shape
        )
    return _route(family, placements, points.axes, codes)


@functools.lru_cache(8)
def _known_route(
    family: Family,
    placements: tuple[Placement, ...],
    axes: tuple[int, ...],
    codes: bytes,
    dtype: Any,
    shape: Any,
) -> tuple[Route, list[int]]:
    """Most tiles are like the last, and planning a small one takes as long as summing it."""
    return _route(family, placements, axes, np.frombuffer(codes, dtype).reshape(shape))


def _route(
    family: Family, placements: tuple[Placement, ...], axes: tuple[int, ...], codes: Array
) -> tuple[Route, list[int]]:
    """Choose a kernel. Returns also the order in which it takes the axes that are kept."""
    x = placements[0]
    codes = np.broadcast_to(codes, x.shape)
    kept = outermost_first(x, [axis for axis in range(len(x.shape)) if axis not in axes])
    order = outermost_first(x, axes)
    cells, steps = fused_axes(placements, kept), fused_axes([*placements, codes], order)
    column, line = cells[-1], steps[-1]
    # One row of codes for each line of points; a single code if the whole line shares it.
    codes = codes.transpose(*kept, *order)[(0,) * len(kept) + (...,)].reshape(-1, line.length)
    sample = _changes(codes, line, 257 if line.length > 2**16 else 1)
    changed = int(np.count_nonzero(sample)) * (line.length - 1) / max(1, sample.shape[1])
    short = codes.size < _SHORT_RUN * (len(codes) + changed)
    if short and len(codes) == 1 and line.length > 1:  # unless each group is one run
        short = falls(codes[0])
    side_by_side = 0 < abs(column.strides[0]) < abs(line.strides[0])

    def scattered(arrays: Sequence[Array], room: Allocator) -> tuple[Array, Floats]:
        whole = [np.broadcast_to(array, x.shape).transpose(*kept, *order) for array in arrays]
        return states_scattered(family, whole, codes)

    if column.length == 1 and short and changed:
        return scattered, kept
    if (column.length > 1 and short) or (column.length >= WIDTH and side_by_side):
        strip = _STRIP if side_by_side or line.length == 1 else _NARROW_STRIP
        return route_across(family, cells, steps, codes.reshape(-1), strip), kept
    starts, inner = np.arange(0, codes.size, line.length), np.flatnonzero(_changes(codes, line))
    if len(inner):
        inner += inner // (line.length - 1) + 1
        starts = np.sort(np.concatenate([starts, inner]), kind="stable")
    return route_along(family, cells, steps, starts, codes[np.divmod(starts, line.length)]), kept


def _changes(codes: Array, line: Axis, every: int = 1) -> Array:
    """Tell whether the code changes after each point of each line, or after every so many."""
    return codes[:, 1::every] != codes[:, :-1:every] if line.strides[-1] else codes[:, :0]
