"""Keeps a state's record in step with its cells, and refuses a merge that counts points twice."""

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmoments._calls.reducing import Given
from xmoments._calls.summary import Summary
from xmoments._cf.times import are_dates
from xmoments._engine.arrays import FIELD, Either, listed
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._state.labels import Places, moved
from xmoments._state.record.marks import Marks
from xmoments._state.record.overlap import Overlap, overlap
from xmoments._state.record.record import UNKNOWN, Call, Record, cell_keys
from xmoments._stats.arithmetic import Array

_ALLOW = "allow_repeats=True or --allow-repeats"
_KEPT_BYTES = 2**28


def call_of(obj: Either, groups: Groups, summary: Summary, given: Given) -> Call:
    """Note what a call has reduced. Its data is marked only if its labels can't show a repeat."""
    coords = obj.coords.variables
    dims = [dim for origin in summary.origins for dim in origin.over]
    reduced = {d: coords[d] if d in coords and coords[d].dims == (d,) else None for d in dims}
    scalars = {n: v for n, v in coords.items() if not v.dims and "grid_mapping_name" not in v.attrs}
    names = tuple(result.name for result in groups.results)
    is_dated = not dims and any(map(are_dates, obj.indexes.values()))
    number = int.from_bytes(os.urandom(8), signed=True)
    call = Call(number, reduced, scalars, names, groups.used, is_dated, summary.tags, Marks())
    if call.is_known_by_labels:
        return call
    from xmoments._state.record.given import marks_for

    labels = {name: coord for name, coord in coords.items() if name not in given.names}
    # If every point was used, the weights and error bars needn't be read again.
    size = sum(values.data.size for values in given.values.values())
    inputs = {} if not summary.is_lazy and total_count(summary) == size else given.inputs
    table = marks_for(number, given.values, inputs, labels, groups, set(dims))
    return call._replace(marks=Marks.of(table))


def total_count(summary: Summary) -> float:
    """Return the number of points in all cells and variables."""
    row = summary.family.fields.index("count")
    return sum(float(states.data[row].sum()) for states in summary.variables())


def after_pooling(summary: Summary, dims: Sequence[Hashable]) -> Record:
    record, cells = Record.of(summary.record), summary.cells
    held = None if summary.is_lazy else _held(summary)
    for dim in dims if len(record) else ():
        record = record.pooled(
            cells, dim, slice(None) if held is None else _along(held, dim, cells.sizes[dim])
        )
    if not len(record) or record.marks or UNKNOWN not in record.axes_of(int(record.reduced[-1])):
        return record
    from xmoments._state.record.given import marks_for

    # Labels no longer tell, and the data is gone. The cells' means stand in for it, rounded so
    # that the order of their sums doesn't show.
    means, (count, mean) = {}, map(summary.family.fields.index, ("count", "pivot"))
    for origin, states in zip(summary.origins, summary.variables(), strict=True):
        known = np.where(states.data[count] > 0, states.data[mean].clip(-1e38, 1e38), np.nan)
        means[origin.name] = Unlabelled(states.dims[1:], known.astype(np.float32))
    table = marks_for(int(record.calls[-1]), means, {}, cells.coords.variables, Groups(), set(dims))
    return replace(record, marks=Marks.of(table))


def through(summary: Summary, run: Callable[..., Any]) -> Summary:
    """Compute or persist the cells and the marks together, so that the data is read once."""
    data, record = summary.data.copy(), summary.record
    lazy = [variable for variable in data.variables.values() if variable.chunks is not None]
    pending = record.marks.pending if record is not None else ()
    arrays = run(*(variable.data for variable in lazy), *pending)
    for variable, array in zip(lazy, arrays, strict=False):
        variable.data = array
    if pending:
        record = Record.of(record)
        record = replace(record, marks=Marks.of(record.marks.table, *arrays[len(lazy) :]))
    return replace(summary, data=data, record=record, reads=frozenset())


def _with_marks_known(summary: Summary) -> Summary:
    """Compute lazy marks. A state of modest size is kept from the same read."""
    import dask

    if not summary.record.marks.pending:
        return summary
    if summary.data.nbytes <= _KEPT_BYTES:
        summary = through(summary, dask.persist)
    marks = summary.record.marks
    known = Marks.of(marks.table, *dask.compute(*marks.pending))
    return replace(summary, record=replace(summary.record, marks=known))


def after_selecting(summary: Summary, places: dict[Hashable, xr.Variable]) -> Record:
    """`places` has, for each dimension, the positions along it that are left."""
    record, cells = Record.of(summary.record), summary.cells
    for dim, left in places.items() if len(record) else ():
        stays = left.dims == (dim,)
        if not (stays and np.array_equal(left, np.arange(cells.sizes[dim]))):
            record = record.selected(cells, dim, left.values.ravel(), stays)
    return record


def checked(
    left: Summary, right: Summary, joint: xr.Dataset, places: Sequence[Places], allow_repeats: bool
) -> list[Summary]:
    """Return two states, at these places of the joint labels, unless they share points."""
    record = Record.of(left.record)
    sides = [
        replace(left, record=record),
        replace(right, record=Record.of(right.record).spelt_like(record)),
    ]
    if allow_repeats:
        return sides
    files = dict.fromkeys(str(stamp.path) for side in sides for stamp in side.opened)
    which = f"the states, from {listed(files, 4)}, both" if files else "both states"
    if shared := left.tags & right.tags:
        raise ValueError(
            f"{which} hold {listed(sorted(shared), 3)}, which would be counted twice; if that is "
            f"meant, merge with {_ALLOW}"
        )
    # Tiles of one period are told apart by their labels. Only after that is anything computed.
    found = overlap(sides[0].record, sides[1].record, {}) and _in_cells(sides, joint, places, False)
    if found and not found.is_certain:
        sides = list(map(_with_marks_known, sides))
        found = _in_cells(sides, joint, places, False) and _in_cells(sides, joint, places, True)
    if not found:
        return sides
    tagging = "If it is other data, give each state its own tag= or --tag. "
    raise ValueError(
        f"{which} hold {found.what}, which would be counted twice. "
        f"{'' if found.is_certain else tagging}To count it twice, merge with {_ALLOW}"
    )


def _in_cells(
    sides: Sequence[Summary], joint: xr.Dataset, places: Sequence[Places], counts: bool
) -> Overlap | None:
    """Look for repeats in the cells that both have, or with `counts` that hold points of both."""
    pairs = zip(_held(sides[0], counts), _held(sides[1], counts, sides[0]), strict=True)
    both = [moved(a, places[0], False) * moved(b, places[1], False) != 0 for a, b in pairs]
    if not any(own.any() for own in both):
        return None
    cells = {}
    for dim in _labelled(sides[0], joint):
        axis, keys = cell_keys(joint, dim)
        cells[axis] = np.unique(keys.values[_along(both, dim, len(keys.values))])
    return overlap(sides[0].record, sides[1].record, cells)


def joint_record(sides: Sequence[Summary], joint: xr.Dataset, places: Sequence[Places]) -> Record:
    """Return the record of two states that have been `checked`."""
    records = [side.record for side in sides]
    if not any(map(len, records)):
        return Record()
    # An entry without a set of cells is in all that its state holds, which may now become more.
    held = [None if side.is_lazy else _held(side) for side in sides]
    for dim in _labelled(sides[0], joint):
        size = joint.sizes[dim]
        ours = [
            _at_places(own, side, at, dim, size)
            for own, side, at in zip(held, sides, places, strict=True)
        ]
        for i, own in enumerate(ours):
            if len(records[i]) and (ours[1 - i] & ~own).any():
                axis, keys = cell_keys(joint, dim)
                records[i] = records[i].covering(axis, keys._replace(values=keys.values[own]))
    return records[0].before(records[1])


def _labelled(summary: Summary, joint: xr.Dataset) -> list[Hashable]:
    dims = (dim for variable in summary.variables() for dim in variable.dims[1:])
    return [dim for dim in dict.fromkeys(dims) if dim in joint.coords]


def _held(summary: Summary, counts: bool = True, like: Summary | None = None) -> list[xr.Variable]:
    """Tell which cells of each variable hold points, or without `counts` might do."""
    by_name = {o.name: v for o, v in zip(summary.origins, summary.variables(), strict=True)}
    row, held = summary.family.fields.index("count"), []
    for origin in (like or summary).origins:
        states = by_name[origin.name]
        has: Any = states.data[row] > 0 if counts else np.ones(states.shape[1:], bool)
        held.append(xr.Variable([dim for dim in states.dims if dim != FIELD], np.asarray(has)))
    return held


def _along(held: Sequence[xr.Variable], dim: Hashable, size: int) -> Array:
    """Tell which steps of a dimension have any cell that is held."""
    found = np.zeros(size, bool)
    for own in (own for own in held if dim in own.dims):
        found |= own.values.any(tuple(axis for axis, name in enumerate(own.dims) if name != dim))
    return found


def _at_places(
    held: Sequence[xr.Variable] | None, side: Summary, places: Places, dim: Hashable, size: int
) -> Array:
    """Tell which of the joint steps of a dimension a side holds."""
    length = side.data.sizes[dim]
    own = np.ones(length, bool) if held is None else _along(held, dim, length)
    return np.append(own, False)[places.get(dim, np.arange(size))]
