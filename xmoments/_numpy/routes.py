"""Takes one tile of points to states, by the kernel that suits its layout."""

import math

import numpy as np

from xmoments._families.arithmetic import FIELDS, Floats, Integers
from xmoments._kernels import across, along
from xmoments._kernels.codegen.lanes import WIDTH
from xmoments._kernels.codegen.memory import source
from xmoments._kernels.forms import Form, form_of
from xmoments._kernels.layout import Axis, fused_axes, offsets, scratch_space
from xmoments._numpy.checks import Array
from xmoments._numpy.shuffled import table_states
from xmoments._numpy.state_arrays import Partial, pooled_rows
from xmoments._numpy.tiles import outermost_first

# A series is summed in pieces, which are then merged: rounding errors can't pile up, and a
# piece that must be summed again is still in cache.
_PIECE_ALONG = 2048
_PIECE_ACROSS = 512

#: Below this many adjacent points of one group, the lanes are better spent on several series.
_SHORT_RUN = 12
#: Columns read together: a few pages of each row if they are adjacent, else only a few.
_STRIP, _NARROW_STRIP = 512, 8


def states_of(x: Array, w: Array, codes: Array, axes: tuple[int, ...], skipna: bool) -> Partial:
    """Reduce readable arrays, none of them empty, over these axes and by these group codes."""
    x, w, codes = np.broadcast_arrays(x, w, codes)
    kept = outermost_first(x, [axis for axis in range(x.ndim) if axis not in axes])
    order = outermost_first(x, axes)
    cells, steps = fused_axes((x, w), kept), fused_axes((x, w, codes), order)
    column, line = cells[-1], steps[-1]
    # One row of codes for each line of points; a single code if the whole line shares it.
    codes = codes.transpose(*kept, *order)[(0,) * len(kept) + (...,)].reshape(-1, line.length)
    changes = codes[:, 1:] != codes[:, :-1] if line.strides[2] else np.empty((len(codes), 0), bool)
    short = codes.size < _SHORT_RUN * (len(codes) + np.count_nonzero(changes))
    side_by_side = 0 < abs(column.strides[0]) < abs(line.strides[0])

    if column.length == 1 and short and changes.any():
        flat = [array.transpose(*kept, *order) for array in (x, w)]
        owners, states = table_states(flat[0], flat[1], codes, skipna)
    elif (column.length > 1 and short) or (column.length >= WIDTH and side_by_side):
        strip = _STRIP if side_by_side or line.length == 1 else _NARROW_STRIP
        owners, states = _across(x, w, cells, steps, codes.reshape(-1), strip, skipna)
    else:
        runs, owners = _runs(steps, codes, changes)
        owners, states = _along(x, w, offsets(cells), line, runs, owners, skipna)

    first = np.diff(owners, prepend=-1) != 0
    if not first.all():
        states = pooled_rows(states, np.cumsum(first) - 1, int(first.sum()))
    states = states.reshape(*states.shape[:2], *(x.shape[axis] for axis in kept))
    return Partial(owners[first].astype(np.int64), states.transpose(0, 1, *np.argsort(kept) + 2))


def _by_group(codes: Array) -> Integers:
    """Return the order that sorts entries by group, without those in none."""
    order = np.argsort(codes, kind="stable")
    return order[np.count_nonzero(codes < 0) :]


def _pieces(owners: Array, before: Integers, most: int) -> Integers:
    """Cut entries sorted by group into pieces, given the points that come before each entry."""
    new = np.diff(owners, prepend=-1) != 0
    if len(before) and before[-1] >= most:
        within = before - np.maximum.accumulate(np.where(new, before, 0))
        new |= np.diff(within // most, prepend=0) != 0
    return np.append(np.flatnonzero(new), len(owners))


def _runs(steps: list[Axis], codes: Array, changes: Array) -> tuple[Integers, Array]:
    """Return the stretches of adjacent points of one group, sorted by group, and their groups."""
    line = steps[-1]
    starts = np.arange(len(codes)) * line.length
    if changes.any():
        starts = np.flatnonzero(np.insert(changes, 0, True, axis=1))
    row, position = np.divmod(starts, line.length)
    runs = np.empty((len(starts), 3), np.int64)
    runs[:, :2] = offsets(steps[:-1])[row] + position[:, None] * line.strides[:2]
    runs[:, 2] = np.diff(starts, append=codes.size)
    owners = codes[row, position]
    order = _by_group(owners)
    return runs[order], owners[order]


def _along(
    x: Array, w: Array, cells: Integers, line: Axis, runs: Integers, owners: Array, skipna: bool
) -> tuple[Array, Floats]:
    """Return the group of each piece, and the states as (field, piece, cell)."""
    if runs[:, 2].max(initial=0) > _PIECE_ALONG:
        parts = -(-runs[:, 2] // _PIECE_ALONG)
        done = (np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)) * _PIECE_ALONG
        runs, owners = np.repeat(runs, parts, axis=0), np.repeat(owners, parts)
        runs[:, :2] += done[:, None] * line.strides[:2]
        runs[:, 2] = np.minimum(runs[:, 2] - done, _PIECE_ALONG)
    pieces = _pieces(owners, np.cumsum(runs[:, 2]) - runs[:, 2], _PIECE_ALONG)
    states = np.empty((FIELDS, len(cells), len(pieces) - 1))
    scratch = scratch_space(along.SCRATCH_BYTES)
    sources = source(x, line.strides[0]), source(w, line.strides[1])
    kernel = along.kernel_for(form_of(*sources, skipna))
    kernel(*sources, cells, runs, pieces, scratch.ctypes.data, states.ctypes.data)
    return owners[pieces[:-1]], states.transpose(0, 2, 1)


def _across(
    x: Array, w: Array, cells: list[Axis], steps: list[Axis], codes: Array, strip: int, skipna: bool
) -> tuple[Array, Floats]:
    """Return the group of each piece, and the states as (field, piece, cell)."""
    order = _by_group(codes)
    rows, owners, column = offsets(steps)[order], codes[order], cells[-1]
    pieces = _pieces(owners, np.arange(len(owners)), _PIECE_ACROSS)
    states = np.empty((FIELDS, len(pieces) - 1, math.prod(axis.length for axis in cells)))
    scratch = scratch_space(strip // WIDTH * across.SLOT_BYTES)
    sources = source(x, column.strides[0]), source(w, column.strides[1])
    form = form_of(*sources, skipna) if column.length >= WIDTH else Form(0, 0, 0, skipna)
    rows = np.concatenate([rows, np.zeros((across.STEP, 2), np.int64)])
    kernel = across.kernel_for(form)
    tables = offsets(cells[:-1]), column.length, strip, rows.ctypes.data, pieces
    kernel(*sources, *tables, scratch.ctypes.data, states.ctypes.data)
    return owners[pieces[:-1]], states
