"""Gives a result back the bounds and the grid mapping of what was reduced."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._families.arithmetic import Integers
from xmoments._xarray import climatology, times
from xmoments._xarray.arrays import listed
from xmoments._xarray.attributes import referenced
from xmoments._xarray.comparison import identical, index_of, kind_of, positions, snapped
from xmoments._xarray.encoding import BOUNDS, COARSENED, PERIODS, bounds_of, forget_storage
from xmoments._xarray.roles import auxiliaries


def with_grid(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Add the bounds of periods, those of the source's cells that are left, and its mapping."""
    for name, coord in result.coords.variables.items():
        if any(bounds in result.variables for bounds in bounds_of(coord)):
            # With `decode_coords="all"` they are a coordinate, which the encoding names.
            attribute = next(key for key in BOUNDS if referenced(coord, key))
            key = bounds_of(coord)[0]
            result = _described(result, name, attribute, key)
            result = result.reset_coords(key) if key in result.coords else result
        elif PERIODS in coord.encoding:
            labels, edges = coord.encoding[PERIODS]
            if (places := _stretch(pd.Index(np.ravel(coord.values)), labels)) is not None:
                result = _with_edges(result, name, "bounds", edges[places].reshape(*coord.shape, 2))
        elif name in source.variables and COARSENED not in coord.encoding:
            result = _with_bounds_from(result, name, source)
    return _with_mapping(result, source)


def _stretch(wanted: pd.Index, offered: pd.Index) -> Integers | None:
    """Find labels among others. With gaps between them, they may stand for coarser cells."""
    try:
        wanted, offered = snapped(wanted, offered)
    except ValueError:
        return None
    if identical(wanted, offered):
        return np.arange(len(wanted))
    if kind_of(wanted) != kind_of(offered) or not offered.is_unique or not len(wanted):
        return None
    places = positions(wanted, offered)
    return places if places.min() >= 0 and np.ptp(places) < len(places) else None


def _with_bounds_from(result: xr.Dataset, name: Hashable, source: xr.Dataset) -> xr.Dataset:
    coord, original = result.variables[name], source.variables[name]
    for attribute in BOUNDS:
        for key in referenced(original, attribute):
            if key not in source.variables or set(original.dims) != set(coord.dims):
                continue
            bounds = source.variables[key].to_base_variable()
            # Joining files may have given the bounds further dimensions, before their sides.
            gained = [dim for dim in bounds.dims if dim not in coord.dims][:-1]
            places = {dim: _places(result, source, dim) for dim in coord.dims}
            if not bounds.size or any(along is None for along in places.values()):
                continue
            bounds = bounds.isel(dict.fromkeys(gained, 0)).compute().isel(places)
            forget_storage(bounds)
            result = result.assign({key: bounds.transpose(*coord.dims, ...)})
            result = _described(result, name, attribute, key)
            if "units" in original.encoding and "units" not in coord.encoding:
                result.variables[name].encoding = dict(original.encoding)
    return result


def _places(result: xr.Dataset, source: xr.Dataset, dim: Hashable) -> Integers | None:
    wanted, offered = index_of(result, dim), index_of(source, dim)
    if wanted is not None and offered is not None:
        return _stretch(wanted, offered)
    return np.arange(result.sizes[dim]) if result.sizes[dim] == source.sizes[dim] else None


def _described(result: xr.Dataset, name: Hashable, attribute: str, value: str) -> xr.Dataset:
    result = result.copy()
    result.variables[name].attrs[attribute] = value
    return result


def _with_edges(
    result: xr.Dataset, name: Hashable, attribute: str, edges: np.ndarray
) -> xr.Dataset:
    """Add two dates for each label of a coordinate."""
    key, side = f"{name}_bnds", "bnds"
    while key in result.variables or key in result.dims:
        key += "_"
    while side in result.variables or result.sizes.get(side, 2) != 2:
        side += "_"
    result = result.assign({key: ((*result[name].dims, side), edges)})
    return _described(result, name, attribute, key)


def _with_mapping(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """A DataArray can't carry its grid mapping. The source's is meant, if it has just one."""
    texts = {
        variable.attrs.get("grid_mapping", variable.encoding.get("grid_mapping"))
        for variable in source.data_vars.variables.values()
    } - {None}
    if len(texts) != 1 or any("grid_mapping" in v.attrs for v in result.variables.values()):
        return result
    text, roles = str(texts.pop()), auxiliaries(result.variables)
    names = referenced(xr.Variable((), 0, {"grid_mapping": text}), "grid_mapping")
    mappings = {
        n: source.variables[n] for n in names if n in source.variables and not source[n].ndim
    }
    if not mappings or not all(name in mappings or name in result.variables for name in names):
        return result
    for name in [name for name in result.data_vars if name not in roles and name not in mappings]:
        result = _described(result, name, "grid_mapping", text)
    return result.drop_vars(mappings, errors="ignore").assign(mappings)


def with_years(result: xr.Dataset, source: xr.Dataset, name: Hashable | None) -> xr.Dataset:
    """Add the years that the result's months, seasons or days span among the source's dates."""
    parts = [part for part in climatology.PARTS if part in result.dims]
    if len(parts) != 1:
        raise ValueError(
            "a climatology needs groups by one of time.month, time.season and time.dayofyear; "
            f"the result lies along {listed(result.dims)}"
        )
    (part,) = parts
    if "climatology" in result[part].attrs:  # a state has remembered them
        return result
    dates = source[_dates_in(source) if name is None else name]
    edges, encoding = climatology.spans(dates, part, result[part].values)
    result = _with_edges(result, part, "climatology", edges)
    result.variables[result[part].attrs["climatology"]].encoding = encoding
    return result


def _dates_in(source: xr.Dataset) -> Hashable:
    roles = auxiliaries(source.variables)
    names = [
        name
        for name, variable in source.variables.items()
        if variable.ndim and name not in roles and times.is_time(variable.dtype)
        if variable.dtype.kind == "M"
        or times.calendar_of(variable[(slice(9),) * variable.ndim].values)
    ]
    if len(names) != 1 and "time" not in names:
        raise ValueError(
            "a climatology needs the dates that were reduced: pass their Dataset as like=, and if "
            f"it has several, the name of one as climatology=. Found {listed(names)}"
        )
    return "time" if "time" in names else names[0]
