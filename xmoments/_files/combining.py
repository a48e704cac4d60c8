"""Joins files by their coordinates, and refuses those that don't fit together.

xarray's `combine_by_coords` would let repeated labels, other units and other grids through.
"""

import itertools
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmoments._files.data_file import DataFile
from xmoments._files.harmonising import harmonised
from xmoments._files.unread import end_to_end, in_memory, with_dim
from xmoments._state.joining import agreed
from xmoments._xarray.arrays import taken
from xmoments._xarray.attributes import standard_name_of
from xmoments._xarray.comparison import ROUNDING, agree, identical
from xmoments._xarray.encoding import bounds_of
from xmoments._xarray.selection import auxiliaries


def with_steps(source: DataFile, dims: Sequence[str]) -> DataFile:
    """Make one step of each scalar coordinate that is named as a dimension."""
    for dim in dims:
        if dim in source.variables and not source.variables[dim].ndim:
            roles = auxiliaries(source.variables)
            roles.pop(source.variables[dim].attrs.get("bounds"), None)
            names = [n for n in source.data_vars if roles.get(n, "holds flags") == "holds flags"]
            stepped = {name: with_dim(source.variables[name], dim) for name in names}
            stepped[dim] = in_memory(with_dim(source.variables[dim], dim), (dim,))
            source = replace(source.assign(stepped), coords=source.coords | {dim})
    return source


def combine(
    sources: Sequence[DataFile], needed: Sequence[Hashable], reduced: Collection[Hashable]
) -> xr.Dataset:
    """Return the files as one Dataset. The variables `needed` must agree where they are static."""
    if len(sources) == 1:
        return sources[0].dataset()
    sources = harmonised(sources, needed)
    first = sources[0]
    dims = {dim for name in needed if name in first.variables for dim in first.variables[name].dims}
    differing = [
        d for d in first.sizes if d in dims and not all(alike(first, s, d) for s in sources[1:])
    ]
    data = _joined(sources, differing, needed, dims).dataset()
    for dim in differing:
        if dim not in reduced:
            data = _sorted(data, dim)
    return data


def alike(first: DataFile, second: DataFile, dim: Hashable) -> bool:
    """Tell whether two files have the same labels, or the same length, along a dimension."""
    a, b = first.indexes.get(dim), second.indexes.get(dim)
    if a is None or b is None:
        return first.sizes[dim] == second.sizes.get(dim)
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
            first = sources[0]
            shared = ", ".join(f"{d!r} from {i[0]}" for d, i in first.indexes.items() if len(i))
            raise ValueError(
                f"{sources[0]} and {sources[1]} share all their labels ({shared or 'none'}), so "
                "they would be counted twice or can't be put in order. If they are the members of "
                "an ensemble, add --concat-dim"
            )
        return sources[0]
    dim, *rest = dims
    slabs: dict[Any, list[DataFile]] = {}
    for source in sources:
        if (index := source.indexes.get(dim)) is None:
            other = next((s for s in sources if not alike(source, s, dim)), sources[-1])
            raise ValueError(f"{source} and {other} differ along {dim!r}, which has no coordinate")
        slabs.setdefault(tuple(index), []).append(source)
    parts = [_joined(slab, rest, needed, used) for slab in slabs.values()]
    parts = [part for part in parts if part.sizes[dim]] or parts[:1]
    _require_distinct(parts, dim)
    for part, kept in itertools.product(parts[1:], sorted(used - {dim}, key=str)):
        if not alike(parts[0], part, kept):
            raise ValueError(f"{parts[0]} and {part} differ along both {dim!r} and {kept!r}")
    return _concatenated(parts, dim, needed)


def _require_distinct(parts: list[DataFile], dim: Hashable) -> None:
    indexes = [part.indexes[dim] for part in parts]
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
    bounds = {name for coord in first.variables.values() for name in bounds_of(coord)}
    in_order = _in_order(parts, dim)
    for name, variable in first.variables.items():
        # A coordinate that only some files have, or that varies, describes no result.
        found = [part.variables.get(name) for part in in_order]
        if dim in variable.dims:
            sizes = {**variable.sizes, dim: None}
            if all(v is not None and {**v.sizes, dim: None} == sizes for v in found):
                pieces = [v for v in found if v is not None]
                variables[name] = end_to_end(pieces, dim, _common([v.attrs for v in pieces]))
        elif name in bounds or name in first.sizes or (odd := _differing(parts, name)) is None:
            variables[name] = variable
        elif name in needed:
            raise ValueError(f"{first} and {odd} differ in the static variable {name!r}")
        elif name in odd.variables and _places_cells(first, name):
            raise ValueError(f"{first} and {odd} differ in the coordinate {name!r} of their cells")
    attrs = _common([part.attrs for part in parts])
    return replace(first, variables=variables, coords=first.coords & variables.keys(), attrs=attrs)


def _common(each: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Return the attributes that no two files disagree on."""
    attrs, gone = each[0], set()
    for own in each[1:]:
        both = agreed(attrs, own)
        gone |= attrs.keys() - both.keys()
        attrs = {key: value for key, value in both.items() if key not in gone}
    return attrs


def _differing(parts: list[DataFile], name: Hashable) -> DataFile | None:
    """Return a file that disagrees with the first on a static variable."""
    own = in_memory(parts[0].variables[name], parts[0].variables[name].dims)
    for part in parts[1:]:
        theirs = part.variables.get(name)
        if theirs is None or set(theirs.dims) != set(own.dims):
            return part
        if not agree(own.values, in_memory(theirs, own.dims).values):
            return part
    return None


def _places_cells(data: DataFile, name: Hashable) -> bool:
    """Tell whether a coordinate is all that says which cell is which."""
    variable = data.variables[name]
    is_position = standard_name_of(name, variable.attrs) in ("latitude", "longitude")
    is_id = variable.dtype.kind in "OSUT" or "cf_role" in variable.attrs or name in ("lat", "lon")
    unlabelled = any(dim not in data.coords for dim in variable.dims)
    return bool(variable.ndim) and (is_position or (is_id and unlabelled))


def _in_order(parts: list[DataFile], dim: Hashable) -> list[DataFile]:
    indexes = [part.indexes[dim].dropna() for part in parts]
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
