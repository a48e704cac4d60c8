"""Keeps a state's record in step with its cells, and refuses a merge that counts points twice."""

import os
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmoments._families.arithmetic import Array
from xmoments._state.labels import Places, moved
from xmoments._state.record.overlap import overlap
from xmoments._state.record.record import Call, Record, cell_keys
from xmoments._xarray.arrays import FIELD, Either, listed
from xmoments._xarray.groupings.groups import Grouping, Groups
from xmoments._xarray.summary import Summary
from xmoments._xarray.times import are_dates

_ALLOW = "allow_repeats=True or --allow-repeats"


def call_of(obj: Either, grouping: Grouping, summary: Summary) -> Call:
    """Note what a call has reduced, without looking at it yet."""
    coords = obj.coords.variables
    dims = [dim for origin in summary.origins for dim in origin.over]
    reduced = {d: coords[d] if d in coords and coords[d].dims == (d,) else None for d in dims}
    scalars = {n: v for n, v in coords.items() if not v.dims and "grid_mapping_name" not in v.attrs}
    groups = tuple(result.name for result in grouping.results if isinstance(grouping, Groups))  # type: ignore[attr-defined]
    is_dated = not dims and any(map(are_dates, obj.indexes.values()))
    number = int.from_bytes(os.urandom(8), signed=True)
    return Call(number, reduced, scalars, groups, grouping.used, is_dated, summary.tags)


def after_pooling(summary: Summary, dims: Iterable[Hashable]) -> Record:
    record, cells = Record.of(summary.record), summary.cells
    held = None if summary.is_lazy else _held(summary)
    for dim in dims if len(record) else ():
        record = record.pooled(
            cells, dim, slice(None) if held is None else _along(held, dim, cells.sizes[dim])
        )
    return record


def after_selecting(summary: Summary, places: dict[Hashable, xr.Variable]) -> Record:
    """`places` has, for each dimension, the positions along it that are left."""
    record, cells = Record.of(summary.record), summary.cells
    for dim, left in places.items() if len(record) else ():
        stays = left.dims == (dim,)
        if not (stays and np.array_equal(left, np.arange(cells.sizes[dim]))):
            record = record.selected(cells, dim, left.values.ravel(), stays)
    return record


def joint_record(
    sides: Sequence[Summary], joint: Summary, places: Sequence[Places], allow_repeats: bool
) -> Record:
    """Return the record of two states, which lie at these places of the joint one."""
    records = [Record.of(side.record) for side in sides]
    if not allow_repeats:
        _require_no_repeats(sides, records, joint, places)
    if not any(map(len, records)):
        return Record()
    # An entry without a set of cells is in all that its state holds, which may now become more.
    held = [None if side.is_lazy else _held(side) for side in sides]
    for dim in _labelled(joint):
        size = joint.data.sizes[dim]
        ours = [
            _at_places(own, side, at, dim, size)
            for own, side, at in zip(held, sides, places, strict=True)
        ]
        for i, own in enumerate(ours):
            if len(records[i]) and (ours[1 - i] & ~own).any():
                axis, keys = cell_keys(joint.data, dim)
                records[i] = records[i].covering(axis, keys._replace(values=keys.values[own]))
    return records[0].before(records[1])


def _require_no_repeats(
    sides: Sequence[Summary], records: Sequence[Record], joint: Summary, places: Sequence[Places]
) -> None:
    files = dict.fromkeys(str(stamp.path) for side in sides for stamp in side.opened)
    which = f"the states, from {listed(files, 4)}, both" if files else "both states"
    if shared := sides[0].tags & sides[1].tags:
        raise ValueError(
            f"{which} hold {listed(sorted(shared), 3)}, which would be counted twice; if that is "
            f"meant, merge with {_ALLOW}"
        )
    if overlap(records[0], records[1], {}) is None:
        return
    # Tiles of one period are told apart by their labels. Only after that may lazy counts be needed.
    found = None
    for counts in False, True:
        pairs = zip(_held(sides[0], counts), _held(sides[1], counts, sides[0]), strict=True)
        both = [moved(a, places[0], False) * moved(b, places[1], False) != 0 for a, b in pairs]
        if not any(own.any() for own in both):
            return
        cells = {}
        for dim in _labelled(joint):
            axis, keys = cell_keys(joint.data, dim)
            cells[axis] = np.unique(keys.values[_along(both, dim, len(keys.values))])
        if (found := overlap(records[0], records[1], cells)) is None:
            return
        if found.is_certain:
            break
    assert found is not None
    tagging = "If it is other data, give each state its own tag= or --tag. "
    raise ValueError(
        f"{which} hold {found.what}, which would be counted twice. "
        f"{'' if found.is_certain else tagging}To count it twice, merge with {_ALLOW}"
    )


def _labelled(summary: Summary) -> list[Hashable]:
    dims = (dim for variable in summary.variables() for dim in variable.dims[1:])
    return [dim for dim in dict.fromkeys(dims) if dim in summary.data.coords]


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
