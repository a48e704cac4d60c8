"""Follows a selection to the points that another variable lays out, as in CF's ragged arrays."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf.attributes import gathered_axes
from xmoments._datasets.archives.lazy_arrays import refused
from xmoments._engine.arrays import taken
from xmoments._groups.links import Link, owners_in
from xmoments._stats.arithmetic import Array, Integers

#: These name a variable, which in turn says where the data's points lie.
_POINTERS = "mesh", "location_index_set", "geometry", "coordinate_interpolation"
_MARKS = "sample_dimension", "instance_dimension", "geometry_type", "tie_point_mapping"


def describes_layout(attrs: Mapping[Any, Any]) -> bool:
    """Tell whether a variable says how the points of others are laid out."""
    is_mesh = str(attrs.get("cf_role")) in ("mesh_topology", "location_index_set")
    return is_mesh or any(mark in attrs for mark in _MARKS)


def only_kept(data: xr.Dataset, kept: Mapping[Hashable, Array], links: list[Link]) -> xr.Dataset:
    """Keep the steps that are marked along some dimensions, and only the samples of those."""
    kept, variables = dict(kept), dict(data.variables)
    owners: dict[Link, Integers] = {}
    for link in links * len(links):  # a station has profiles, which have levels
        if link.instances in kept or link.samples in kept:
            if link not in owners:
                owners[link] = owners_in(data, link)
            instances = kept.setdefault(link.instances, np.ones(data.sizes[link.instances], bool))
            kept[link.samples] = (
                kept.get(link.samples, True) & np.append(instances, 0)[owners[link]]
            )
    for link, owner in owners.items():
        instances, samples = kept[link.instances], kept[link.samples].astype(bool)
        if link.is_contiguous:
            values = np.bincount(owner[samples], minlength=len(instances))
        else:
            values = (np.cumsum(instances) - 1)[owner]
        old = variables[link.name]
        variables[link.name] = old.copy(data=values.astype(old.dtype))
    for dim, is_kept in kept.items():
        places = np.flatnonzero(is_kept)
        variables |= {name: taken(v, dim, places) for name, v in variables.items() if dim in v.dims}
    return rebuilt(data, variables)


def rebuilt(data: xr.Dataset, variables: Mapping[Hashable, xr.Variable]) -> xr.Dataset:
    """Return a Dataset with these variables in the place of its own, whatever their lengths."""
    new = xr.Dataset(dict(data.variables) | dict(variables), attrs=data.attrs)
    new.encoding = data.encoding
    return new.set_coords(list(data.coords))


def out_of_reach(
    variables: Mapping[Any, xr.Variable], measured: Collection[Hashable], name: Hashable
) -> dict[Hashable, xr.Variable]:
    """Return the data that a selection by this variable should cut, and can't, as errors to use."""
    faulty = {}
    for other in measured:
        variable = variables[other]
        beyond = set(variables[name].dims) - set(variable.dims)
        reached: dict[str, set[Hashable]] = {
            "compress": set(gathered_axes(variables, variable.dims))
        }
        for attribute in filter(variable.attrs.__contains__, _POINTERS):
            reached[attribute] = _dims_behind(variables, variable.attrs[attribute])
        for attribute in (attribute for attribute, dims in reached.items() if dims & beyond):
            faulty[other] = refused(
                variable,
                {},
                f"{other!r} is laid out by the attribute {attribute}, which a selection by "
                f"{name!r} can't follow; select by a coordinate on its own dimensions",
            )
    return faulty


def _dims_behind(variables: Mapping[Any, xr.Variable], text: object) -> set[Hashable]:
    """Return the dimensions of the variables that a text names, and of those that they name."""
    names = _named_in(variables, text)
    for name in names:
        for value in (
            variables[name].attrs.values() if describes_layout(variables[name].attrs) else ()
        ):
            names += [other for other in _named_in(variables, value) if other not in names]
    return {dim for name in names for dim in variables[name].dims}


def _named_in(variables: Collection[Hashable], text: object) -> list[str]:
    return [word for word in str(text).replace(":", " ").split() if word in variables]
