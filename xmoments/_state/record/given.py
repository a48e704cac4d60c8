"""Lines up what a call is given for its marks: the values, and whatever says where each lies."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.encoding import bounds_of
from xmoments._cf.times import are_dates, without_time_zone
from xmoments._engine.arrays import laid_out, split_units
from xmoments._engine.factors import LazyCodes
from xmoments._files.dates import clock_of, counts_time
from xmoments._groups.groups import Groups, NamedArrays, Unlabelled
from xmoments._labels.names import split_label
from xmoments._state.record.keys import counts_steps, keys_of
from xmoments._state.record.marking import Label, Marking, marks_of


def marks_for(
    call: int,
    values: Mapping[Hashable, Unlabelled],
    inputs: NamedArrays,
    coords: Mapping[Any, xr.Variable],
    groups: Groups,
    reduced: set[Hashable],
) -> Any:
    """Return the table of marks, of the largest variable and those with its dimensions."""
    names = sorted(values, key=str)
    dims, largest = max((values[name] for name in names), key=lambda own: own.data.size)
    if not dims or not largest.size:
        return np.zeros((0, 5), np.int64)
    sizes = dict(zip(dims, largest.shape, strict=True))
    # Files grow along their dates, or else along what is reduced.
    dated = [dim for dim in dims if dim in coords and _holds_dates(coords[dim])]
    rows = [*dated, *(dim for dim in dims if dim in reduced), *dims][0]
    order = [rows, *sorted(set(dims) - {rows}, key=str)]

    names = [name for name in names if set(values[name].dims) == set(dims)]
    roles = [role for role, own in inputs.items() if own.dims and set(own.dims) <= set(dims)]
    labels, arrays = [], [*map(values.__getitem__, names), *map(inputs.__getitem__, roles)]
    is_placed = False
    for label, array, places in _of_coords(coords, groups, sizes, reduced):
        labels.append(label)
        arrays.append(array)
        is_placed |= places
    lined_up = [laid_out(data, own, order) for own, data in arrays]
    for result in (own for own in groups.results if set(own.codes.dims) <= set(dims)):
        codes = result.factor(order).codes
        for label in _of_groups(groups, result.name, result.size, result.edges is None):
            labels.append(label)
            lined_up.append(codes.array if isinstance(codes, LazyCodes) else codes)
    shape = tuple(sizes[dim] for dim in order)
    marking = Marking(call, shape, tuple(map(str, names)), tuple(roles), tuple(labels), is_placed)
    return marks_of(marking, lined_up)


def _holds_dates(labels: xr.Variable) -> bool:
    return labels.dtype.kind == "M" or (
        isinstance(labels, xr.IndexVariable) and are_dates(labels.to_index())
    )


def _of_coords(
    coords: Mapping[Any, xr.Variable],
    groups: Groups,
    sizes: Mapping[Hashable, int],
    reduced: set[Hashable],
) -> Iterator[tuple[Label, Unlabelled, bool]]:
    """Yield the labels of cells and of points, each with whether it is a point's own."""
    for dim in sizes.keys() - reduced - coords.keys():  # such cells merge by position
        yield Label(str(dim)), Unlabelled((dim,), np.arange(sizes[dim])), False
    # The same rows may come under another file's name, and codes stand in for a group's label.
    skipped: set[Hashable] = {
        "file",
        *(name for coord in coords.values() for name in bounds_of(coord)),
    }
    skipped |= {result.name for result in groups.results if result.edges is None} - sizes.keys()
    cut = {split_label(label, coords)[0] for label in groups.used}
    for name, coord in coords.items():
        if name in skipped or not coord.dims or not set(coord.dims) <= sizes.keys():
            continue
        is_dated, is_own = _holds_dates(coord), not reduced.isdisjoint(coord.dims)
        clock = clock_of(coord.attrs) if counts_time(coord.attrs) else None
        title = "" if is_dated else str(clock[:2] if clock else name).lower()
        label = Label(title, None, name in cut)
        if coord.dims == (name,):
            # The rows of a table are numbered anew whenever it is cut or joined.
            if not (is_own and counts_steps(coord)):
                index = coord.to_index()
                places = is_dated or (is_own and index.is_unique)
                yield label, Unlabelled(coord.dims, keys_of(index).values), places
        elif is_own:
            data = split_units(without_time_zone(xr.DataArray(coord)))[0]
            yield label, Unlabelled(coord.dims, data), True


def _of_groups(groups: Groups, name: Hashable, size: int, is_plain: bool) -> Iterator[Label]:
    index = groups.coords[name].to_index() if name in groups.coords else pd.RangeIndex(size)
    for level in range(index.nlevels):
        own = index.names[level] if index.nlevels > 1 else name
        is_in_alias = is_plain and (own in groups.used or not groups.used)
        keys = np.append(keys_of(index.get_level_values(level)).values, 0)
        yield Label(str(own).lower(), keys, is_in_alias)
