"""Joins files by their coordinates, and refuses those that don't fit together.

xarray's `combine_by_coords` would let repeated labels, other units and other grids through.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmoments._command.source import Source
from xmoments._labels.arrays import listed
from xmoments._labels.matching import index_of, kind_of, same
from xmoments._labels.selection import auxiliaries


def with_steps(source: Source, dims: Sequence[str]) -> Source:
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


def combine(sources: Sequence[Source], needed: Sequence[Hashable]) -> xr.Dataset:
    """Return the files as one Dataset. The variables `needed` must agree where they are static."""
    first = sources[0]
    own = _traits(first.data)
    for other in sources[1:]:
        theirs = _traits(other.data)
        for what in [*own, *theirs]:
            if own.get(what) != theirs.get(what):
                raise ValueError(
                    f"{first} and {other} differ in {what}: {own.get(what)} and {theirs.get(what)}"
                )
    dims = [dim for dim in first.data.dims if not all(_alike(first, s, dim) for s in sources[1:])]
    return _joined(sources, dims, needed).data


def _traits(data: xr.Dataset) -> dict[str, Any]:
    traits = {"variables": listed(sorted(map(str, data.data_vars)), 1000)}
    for name, variable in data.variables.items():
        if name in data.data_vars:
            traits[f"the dimensions of {name!r}"] = listed(sorted(map(str, variable.dims)))
        if "units" in variable.attrs:
            traits[f"the units of {name!r}"] = repr(str(variable.attrs["units"]).strip())
        if "calendar" in variable.attrs:
            traits[f"the calendar of {name!r}"] = repr(variable.attrs["calendar"])
        if name in data.dims and variable.size and (index := index_of(data, name)) is not None:
            kind = kind_of(index)
            traits[f"the {'calendar' if 'dates' in kind else 'labels'} of {name!r}"] = kind
    return traits


def _alike(first: Source, second: Source, dim: Hashable) -> bool:
    a, b = index_of(first.data, dim), index_of(second.data, dim)
    if a is None or b is None:
        return first.data.sizes[dim] == second.data.sizes.get(dim)
    return same(a, b)


def _joined(sources: Sequence[Source], dims: list[Hashable], needed: Sequence[Hashable]) -> Source:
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
    slabs: dict[Any, list[Source]] = {}
    for source in sources:
        if (index := index_of(source.data, dim)) is None:
            other = next((s for s in sources if not _alike(source, s, dim)), sources[-1])
            raise ValueError(f"{source} and {other} differ along {dim!r}, which has no coordinate")
        slabs.setdefault(tuple(index), []).append(source)
    return _concatenated([_joined(slab, rest, needed) for slab in slabs.values()], dim, needed)


def _concatenated(parts: list[Source], dim: Hashable, needed: Sequence[Hashable]) -> Source:
    parts = [part for part in parts if part.data.sizes[dim]] or parts[:1]
    first = parts[0]
    owners: dict[Hashable, int] = {}
    static = [n for n in needed if n in first.data.variables and dim not in first.data[n].dims]
    reference = {name: first.data.variables[name].compute() for name in static}
    for number, part in enumerate(parts):
        for label in part.data.indexes[dim]:
            if owners.setdefault(label, number) != number:
                raise ValueError(
                    f"{parts[owners[label]]} and {part} share the {dim!r} label {label}"
                )
        for other in first.data.dims:
            if other != dim and not _alike(first, part, other):
                raise ValueError(f"{first} and {part} differ along both {dim!r} and {other!r}")
        for name, variable in reference.items():
            theirs = part.data.variables.get(name)
            if number and (theirs is None or not variable.broadcast_equals(theirs.compute())):
                raise ValueError(f"{first} and {part} differ in the static variable {name!r}")

    indexes = [part.data.indexes[dim] for part in parts]
    falling = all(i.is_monotonic_decreasing for i in indexes) and any(len(i) > 1 for i in indexes)
    parts.sort(key=lambda part: tuple(part.data.indexes[dim][:1]), reverse=falling)
    # A coordinate that only some files have, or a scalar that varies, describes no result.
    common = set.intersection(*(set(part.data.coords) for part in parts))
    common -= {
        name
        for name in common
        if not first.data[name].ndim
        and not all(part.data.variables[name].equals(first.data.variables[name]) for part in parts)
    }
    data = xr.concat(
        [part.data.drop_vars(set(part.data.coords) - common) for part in parts],
        dim,
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="override",
        combine_attrs="drop_conflicts",
    )
    index = data.indexes[dim]
    if not (index.is_monotonic_decreasing if falling else index.is_monotonic_increasing):
        data = data.isel({dim: np.argsort(index, kind="stable")[:: -1 if falling else 1]})
    return replace(first, data=data)
