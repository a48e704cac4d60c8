"""Joins files by their coordinates, and refuses those that don't fit together.

xarray's `combine_by_coords` would let repeated labels, other units and other grids through.
"""

import functools
import itertools
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmoments._files.data_file import DataFile
from xmoments._files.harmonising import harmonised
from xmoments._state.joining import agreed
from xmoments._xarray.arrays import taken
from xmoments._xarray.attributes import standard_name_of
from xmoments._xarray.comparison import (
    ROUNDING,
    agree,
    identical,
    index_of,
)
from xmoments._xarray.encoding import bounds_of
from xmoments._xarray.selection import auxiliaries


def with_steps(source: DataFile, dims: Sequence[str]) -> DataFile:
    """Make one step of each scalar coordinate that is named as a dimension."""
    data = source.data
    for dim in dims:
        if dim in data.variables and data[dim].ndim == 0:
            own_bounds = data[dim].attrs.get("bounds")
            roles = auxiliaries(data)
            static = [n for n in data.data_vars if n in roles and n != own_bounds]
            static = [n for n in static if roles[n] != "holds flags"]
            stepped = data.set_coords(dim).drop_vars(static).expand_dims(dim)
            data = stepped.assign({name: data.variables[name] for name in static})
    return replace(source, data=data)


def combine(
    sources: Sequence[DataFile], needed: Sequence[Hashable], reduced: Collection[Hashable]
) -> xr.Dataset:
    """Return the files as one Dataset. The variables `needed` must agree where they are static."""
    if len(sources) == 1:
        return sources[0].data
    sources = harmonised(sources, needed)
    first = sources[0]
    dims = {dim for name in needed if name in first.data.variables for dim in first.data[name].dims}
    differing = [
        d
        for d in first.data.dims
        if d in dims and not all(_alike(first, s, d) for s in sources[1:])
    ]
    data = _joined(sources, differing, needed, dims).data
    for dim in differing:
        if dim not in reduced:
            data = _sorted(data, dim)
    return data


def _alike(first: DataFile, second: DataFile, dim: Hashable) -> bool:
    a, b = index_of(first.data, dim), index_of(second.data, dim)
    if a is None or b is None:
        return first.data.sizes[dim] == second.data.sizes.get(dim)
    return identical(a, b)


def _joined(
    sources: Sequence[DataFile],
    dims: list[Hashable],
    needed: Sequence[Hashable],
    used: set[Hashable],
) -> DataFile:
    """Join along the first of these dimensions, after the others; the files form a grid."""
    if not dims:
        if len(sources) > 1:
            first = sources[0].data
            shared = ", ".join(f"{d!r} from {i[0]}" for d, i in first.indexes.items() if len(i))
            raise ValueError(
                f"{sources[0]} and {sources[1]} share all their labels ({shared or 'none'}), so "
                "they would be counted twice or can't be put in order"
            )
        return sources[0]
    dim, *rest = dims
    slabs: dict[Any, list[DataFile]] = {}
    for source in sources:
        if (index := index_of(source.data, dim)) is None:
            other = next((s for s in sources if not _alike(source, s, dim)), sources[-1])
            raise ValueError(f"{source} and {other} differ along {dim!r}, which has no coordinate")
        slabs.setdefault(tuple(index), []).append(source)
    parts = [_joined(slab, rest, needed, used) for slab in slabs.values()]
    parts = [part for part in parts if part.data.sizes[dim]] or parts[:1]
    _require_distinct(parts, dim)
    for part, kept in itertools.product(parts[1:], sorted(used - {dim}, key=str)):
        if not _alike(parts[0], part, kept):
            raise ValueError(f"{parts[0]} and {part} differ along both {dim!r} and {kept!r}")
    return _concatenated(parts, dim, needed)


def _require_distinct(parts: list[DataFile], dim: Hashable) -> None:
    indexes = [part.data.indexes[dim] for part in parts]
    owners = np.repeat(np.arange(len(parts)), [len(index) for index in indexes])
    labels = indexes[0].append(indexes[1:])
    owners, labels = owners[~labels.isna()], labels[~labels.isna()]
    order = (
        labels.argsort(kind="stable")
        if labels.dtype != object
        else np.argsort(labels.factorize()[0], kind="stable")
    )
    owners, values = owners[order], np.asarray(labels)[order]
    close, across = values[1:] == values[:-1], owners[1:] != owners[:-1]
    if values.dtype.kind == "f" and values.size:
        rounded = np.diff(values) <= ROUNDING * abs(values).max()
        if len({index.dtype for index in indexes}) > 1:
            rounded |= np.diff(values.astype(np.float32)) == 0
        rounded &= (values[1:] % 1 != 0) | (values[:-1] % 1 != 0)
        # Labels that lie as close within one file are meant to differ.
        close |= rounded & ~(rounded & ~close & ~across).any()
    if (shared := np.flatnonzero(close & across)).size:
        a, b = sorted(owners[shared[0] :][:2])
        raise ValueError(
            f"{parts[a]} and {parts[b]} share the {dim!r} label {labels[order[shared[0]]]}"
        )


def _concatenated(parts: list[DataFile], dim: Hashable, needed: Sequence[Hashable]) -> DataFile:
    first, variables = parts[0], {}
    bounds = {name for coord in first.data.variables.values() for name in bounds_of(coord)}
    in_order = _in_order(parts, dim)
    for name, variable in first.data.variables.items():
        # A coordinate that only some files have, or that varies, describes no result.
        found = [part.data.variables.get(name) for part in in_order]
        if dim in variable.dims:
            sizes = {**variable.sizes, dim: None}
            if all(v is not None and {**v.sizes, dim: None} == sizes for v in found):
                pieces = [
                    v.to_base_variable().transpose(*variable.dims) for v in found if v is not None
                ]
                variables[name] = xr.Variable.concat(pieces, dim, combine_attrs="drop_conflicts")
                variables[name].encoding = variable.encoding
        elif name in bounds or name in first.data.dims or (odd := _differing(parts, name)) is None:
            variables[name] = variable
        elif name in needed:
            raise ValueError(f"{first} and {odd} differ in the static variable {name!r}")
        elif name in odd.data.variables and _places_cells(first.data, name):
            raise ValueError(f"{first} and {odd} differ in the coordinate {name!r} of their cells")
    attrs = functools.reduce(agreed, (part.data.attrs for part in parts))
    # An attribute that two files disagree on must not come back with a third.
    attrs = {k: v for k, v in attrs.items() if all(k in agreed(attrs, p.data.attrs) for p in parts)}
    coords = [name for name in first.data.coords if name in variables]
    return replace(first, data=xr.Dataset(variables, attrs=attrs).set_coords(coords))


def _differing(parts: list[DataFile], name: Hashable) -> DataFile | None:
    """Return a file that disagrees with the first on a static variable."""
    own = parts[0].data.variables[name].compute()
    for part in parts[1:]:
        theirs = part.data.variables.get(name)
        if theirs is None or set(theirs.dims) != set(own.dims):
            return part
        if not agree(own.values, theirs.transpose(*own.dims).values):
            return part
    return None


def _places_cells(data: xr.Dataset, name: Hashable) -> bool:
    """Tell whether a coordinate is all that says which cell is which."""
    variable = data.variables[name]
    is_position = standard_name_of(name, variable.attrs) in ("latitude", "longitude")
    is_id = variable.dtype.kind in "OSUT" or "cf_role" in variable.attrs or name in ("lat", "lon")
    unlabelled = any(dim not in data.coords for dim in variable.dims)
    return bool(variable.ndim) and (is_position or (is_id and unlabelled))


def _in_order(parts: list[DataFile], dim: Hashable) -> list[DataFile]:
    indexes = [part.data.indexes[dim].dropna() for part in parts]
    falling = all(i.is_monotonic_decreasing for i in indexes) and any(len(i) > 1 for i in indexes)
    order = sorted(range(len(parts)), key=lambda i: tuple(indexes[i][:1]), reverse=falling)
    return [parts[i] for i in order]


def _sorted(data: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Sort the labels of files that interleave."""
    index = data.indexes[dim]
    if index.is_monotonic_increasing or index.is_monotonic_decreasing or index.hasnans:
        return data
    falling = bool(index[0] > index[-1])
    order = np.argsort(index, kind="stable")[:: -1 if falling else 1]
    along = [name for name, variable in data.data_vars.items() if dim in variable.dims]
    moved = {name: taken(data.variables[name], dim, order) for name in along}
    return data.drop_vars(along).isel({dim: order}).assign(moved)[list(data.data_vars)]
