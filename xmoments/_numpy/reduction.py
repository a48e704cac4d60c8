"""Reduces arrays in memory over some axes, whole or by group, with the kernel that suits them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmoments._families.arithmetic import Array, Floats
from xmoments._families.family import Family
from xmoments._families.statistics import Request
from xmoments._kernels.across import states_across
from xmoments._kernels.along import states_along
from xmoments._kernels.codegen.lanes import WIDTH
from xmoments._kernels.estimate import finish_groups
from xmoments._kernels.layout import fused_axes, outermost_first
from xmoments._kernels.merge import GroupStates, combined, pooled_rows
from xmoments._kernels.scatter import states_scattered
from xmoments._numpy.checks import is_readable, readable, tolerance_of, without_bad_points
from xmoments._numpy.factors import Factor, joint_codes
from xmoments._numpy.tiles import CELLS, Tile, part, run_all, thread_count, tiles

#: Bounds the tables of offsets, and the copies of dtypes that kernels can't read.
_SLAB = 2**21
#: Below this many adjacent points of one group, the lanes are better spent on several series.
_SHORT_RUN = 12
#: Columns read together: a few pages of each row if they are adjacent, else only a few.
_STRIP, _NARROW_STRIP = 512, 8


@dataclass(frozen=True)
class Points:
    """Inputs and group codes with the same axes, of length one where broadcast.

    On their way to the Dask layer, some of the inputs are lazy.
    """

    inputs: Mapping[str, Any]
    factors: tuple[Factor, ...]
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        arrays = [*self.inputs.values(), *(factor.codes for factor in self.factors)]
        return np.broadcast_shapes(*(array.shape for array in arrays))

    @property
    def kept(self) -> list[int]:
        return [axis for axis in range(self.inputs["values"].ndim) if axis not in self.axes]

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(map(self.shape.__getitem__, self.kept))

    @property
    def groups(self) -> tuple[int, ...]:
        return tuple(factor.size for factor in self.factors)

    def __getitem__(self, tile: Tile) -> "Points":
        factors = tuple(Factor(part(codes, tile), size) for codes, size in self.factors)
        return replace(
            self, inputs={k: part(a, tile) for k, a in self.inputs.items()}, factors=factors
        )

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
        most = min(most, -(-cells // threads))
    cuts = tiles(points.shape, outermost_first(points.inputs["values"], kept), most)
    outer, inner = (threads, 1) if len(cuts) >= threads else (1, threads)

    def work(tile: Tile) -> None:
        own = out[(slice(None), slice(None), *(tile[axis] for axis in kept))]
        finish_groups(request, *group_states(request.family, points[tile], tolerance, inner), own)

    run_all(work, cuts, outer)
    return out.reshape(len(request), *points.groups, *points.cells)


def group_states(
    family: Family, points: Points, tolerance: Callable[[], float] | None = None, threads: int = 1
) -> GroupStates:
    """Return the states of the groups that these points fall in."""
    shape, cells = points.shape, math.prod(points.cells)
    if 0 in shape:
        return GroupStates(np.empty(0, np.int64), np.empty((len(family.fields), 0, *points.cells)))
    most = max(_SLAB, 128 * math.prod(points.groups))
    if not all(is_readable(array) or array.size < _SLAB for array in points.inputs.values()):
        most = max(most // cells, 64)
    most = min(most, -(-math.prod(shape) // cells // threads))
    rounding = tolerance or tolerance_of(points.inputs["weights"])

    def work(slab: Tile) -> GroupStates:
        own = points[slab]
        inputs, codes = {name: readable(array) for name, array in own.inputs.items()}, own.codes()
        found = _by_kernel(family, inputs, codes, own.axes)
        # A kernel flags a bad point in the sum of the weights, so good ones are read only once.
        if np.isfinite(found.states[family.fields.index("weight")]).all():
            return found
        return _by_kernel(family, without_bad_points(inputs, rounding, codes >= 0), codes, own.axes)

    slabs = tiles(shape, outermost_first(points.inputs["values"], points.axes), most)
    found = run_all(work, slabs, threads)
    return combined(family, found) if len(found) > 1 else found[0]


def _by_kernel(
    family: Family, inputs: Mapping[str, Array], codes: Array, axes: tuple[int, ...]
) -> GroupStates:
    *arrays, codes = np.broadcast_arrays(*(inputs[name] for name in family.inputs), codes)
    x = arrays[0]
    kept = outermost_first(x, [axis for axis in range(x.ndim) if axis not in axes])
    order = outermost_first(x, axes)
    cells, steps = fused_axes(arrays, kept), fused_axes([*arrays, codes], order)
    column, line = cells[-1], steps[-1]
    # One row of codes for each line of points; a single code if the whole line shares it.
    codes = codes.transpose(*kept, *order)[(0,) * len(kept) + (...,)].reshape(-1, line.length)
    changes = codes[:, 1:] != codes[:, :-1] if line.strides[-1] else np.empty((len(codes), 0), bool)
    short = codes.size < _SHORT_RUN * (len(codes) + np.count_nonzero(changes))
    side_by_side = 0 < abs(column.strides[0]) < abs(line.strides[0])

    if column.length == 1 and short and changes.any():
        owners, states = states_scattered(
            family, [a.transpose(*kept, *order) for a in arrays], codes
        )
    elif (column.length > 1 and short) or (column.length >= WIDTH and side_by_side):
        strip = _STRIP if side_by_side or line.length == 1 else _NARROW_STRIP
        owners, states = states_across(family, arrays, cells, steps, codes.reshape(-1), strip)
    else:
        owners, states = states_along(family, arrays, cells, steps, codes, changes)

    first = np.diff(owners, prepend=-1) != 0
    if not first.all():
        states = pooled_rows(family, states, np.cumsum(first) - 1, int(first.sum()))
    states = states.reshape(*states.shape[:2], *(x.shape[axis] for axis in kept))
    return GroupStates(
        owners[first].astype(np.int64), states.transpose(0, 1, *np.argsort(kept) + 2)
    )
