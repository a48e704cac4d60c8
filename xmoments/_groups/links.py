"""The variables by which CF's ragged arrays give each reading to a station or a profile."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmoments._cf.as_read import cleaned
from xmoments._engine.arrays import Either, in_memory
from xmoments._groups.consecutive import cut_by
from xmoments._groups.sources import with_gaps
from xmoments._stats.arithmetic import Integers


class Link(NamedTuple):
    """A variable that gives each sample, such as a reading, to an instance, such as a station."""

    name: Hashable
    instances: Hashable
    samples: Hashable
    #: Whether it counts each instance's samples. Otherwise it holds each sample's instance.
    is_contiguous: bool


def links_in(variables: Mapping[Any, xr.Variable]) -> list[Link]:
    """Return the links of ragged arrays, contiguous or indexed."""
    dims = {dim for variable in variables.values() for dim in variable.dims}
    links = []
    for name, variable in variables.items():
        if variable.ndim != 1:
            continue
        if (samples := str(variable.attrs.get("sample_dimension"))) in dims:
            links.append(Link(name, variable.dims[0], samples, True))
        if (instances := str(variable.attrs.get("instance_dimension"))) in dims:
            links.append(Link(name, instances, variable.dims[0], False))
    return links


def owners_in(data: xr.Dataset, link: Link) -> Integers:
    """Return the instance of each sample, or -1 for one that is not yet in use."""
    if link.is_contiguous:
        _, lengths = cut_by(data, data[link.name])
        unused = data.sizes[link.samples] - lengths.sum()
        return np.repeat([*range(len(lengths)), -1], [*lengths, unused])
    indexes = in_memory(cleaned(data.variables[link.name], link.name)).astype(float)
    indexes = np.ma.filled(indexes, np.nan)
    length = data.sizes[link.instances]
    if (odd := indexes[(indexes < 0) | (indexes >= length)]).size:
        raise ValueError(
            f"{link.name!r} has the instance_dimension {link.instances!r}, which counts from 0 to "
            f"{length - 1}, but holds {odd[0]:g}"
        )
    return np.nan_to_num(indexes, nan=-1).astype(np.int64)


def on_samples(obj: Either, labels: xr.DataArray, dims: set[Hashable]) -> xr.DataArray:
    """Give the labels of stations to their profiles or readings, until they lie along `dims`."""
    if labels.ndim != 1 or labels.dims[0] in dims:
        return labels
    own = (
        obj.variables if isinstance(obj, xr.Dataset) else {**obj.coords.variables, "": obj.variable}
    )
    variables = {**labels.coords.variables, **own, "the labels": labels.variable}
    # A table of lists may be huge, and is made for this by `explode`.
    links = {
        own.instances: own
        for own in links_in(variables)
        if own.name != "row_size" or own.samples != "sample"
    }
    spread = labels.variable
    while spread.dims[0] not in dims and (link := links.pop(spread.dims[0], None)):
        owners = owners_in(xr.Dataset(variables), link)
        values = in_memory(cleaned(spread, labels.name))[owners]
        values = values if (owners >= 0).all() else with_gaps(values, owners >= 0)
        spread = xr.Variable([link.samples], values, labels.attrs, labels.encoding)
    return xr.DataArray(spread, name=labels.name) if spread.dims[0] in dims else labels
