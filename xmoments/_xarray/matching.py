"""Matches one array's labels to another's, and never drops data."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._families.arithmetic import Integers
from xmoments._xarray.arrays import Either, is_lazy, listed, require_known_sizes
from xmoments._xarray.comparison import identical, index_of, kind_of, positions, snapped


def _places(wanted: pd.Index, offered: pd.Index) -> Integers | None:
    """Return where each wanted label is on offer, or None if each is in its own place."""
    a, b = snapped(wanted, offered)
    if identical(a, b):
        return None
    if not b.is_unique:
        raise ValueError(f"they repeat {listed(offered[b.duplicated()][:4], 3)}")
    places = positions(a, b) if kind_of(a) == kind_of(b) else np.full(len(a), -1)
    if (places < 0).any():
        lacking, have = listed(wanted[places < 0][:4], 3), listed(offered[:4], 3)
        raise ValueError(f"they lack the data's labels {lacking}, and have {have}")
    return places


def taken(variable: xr.Variable, dim: Hashable, places: Integers) -> xr.Variable:
    """Return these steps of a variable, as `isel` does, but with a graph that stays small."""
    if variable.chunks is None:
        return variable.isel({dim: places})
    from xmoments import _dask

    data = getattr(variable.data, "magnitude", variable.data)
    if not is_lazy(data):
        return variable.isel({dim: places})
    moved = _dask.take(data, variable.get_axis_num(dim), places)
    if data is not variable.data:
        moved = type(variable.data)(moved, variable.data.units)
    return xr.Variable(variable.dims, moved, variable.attrs)


def places_along(dim: Hashable, array: xr.DataArray, data: Either, role: str) -> Integers | None:
    """Return where the array holds each of the data's labels, or None if in the same places."""
    wanted, offered = index_of(data, dim), index_of(array, dim)
    try:
        if wanted is not None and offered is not None:
            return _places(wanted, offered)
        if array.sizes[dim] != data.sizes[dim]:
            raise ValueError(f"they have length {array.sizes[dim]}, not {data.sizes[dim]}")
    except ValueError as error:
        raise ValueError(f"the {role} don't match the data along {dim!r}: {error}") from None
    return None


def matched(array: xr.DataArray, data: Either, role: str) -> xr.DataArray:
    """Return the array with the data's labels, in their order, along the dimensions they share."""
    require_known_sizes(array)
    for dim in array.dims:
        if dim in data.dims and (places := places_along(dim, array, data, role)) is not None:
            coords = array.coords.to_dataset()
            unindexed = [n for n in coords.coords if n not in coords.xindexes and n != dim]
            coords = coords.drop_vars([n for n in unindexed if dim in coords[n].dims])
            variable = taken(array.variable, dim, places)
            array = xr.DataArray(variable, coords.isel({dim: places}).coords, name=array.name)
    return array
