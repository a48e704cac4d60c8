"""Gives a result back the bounds and the grid mapping of what was reduced."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import climatology, times
from xmoments._cf.attributes import gathered_axes, referenced
from xmoments._cf.encoding import (
    BOUNDS,
    COARSENED,
    OVER_YEARS,
    PERIODS,
    WINDOWS,
    Reach,
    bounds_of,
    forget_storage,
)
from xmoments._cf.roles import auxiliaries
from xmoments._engine.arrays import listed
from xmoments._files.dates import counts_time
from xmoments._labels.comparison import identical, index_of, kind_of, positions, snapped
from xmoments._stats.arithmetic import Integers


def with_grid(result: xr.Dataset, source: xr.Dataset) -> xr.Dataset:
    """Add the bounds of periods, those of the source's cells that are left, and its mapping."""
    for axis in gathered_axes(result.variables, result.dims):
        if axis in source.variables and axis not in result.variables:
            labels = source.variables[axis].copy(deep=False)
            forget_storage(labels)
            result = result.assign_coords({axis: labels})
    for name in list(result.coords):
        if name in result.coords:  # it may have been the bounds of another
            result = _with_bounds(result, name, source)
    return _with_mapping(result, source)


def _with_bounds(result: xr.Dataset, name: Hashable, source: xr.Dataset) -> xr.Dataset:
    coord = result.variables[name]
    if WINDOWS in coord.encoding:
        windows = _of_windows(coord.encoding[WINDOWS], name, source)
        return _with_bounds_from(result.drop_vars(bounds_of(coord), errors="ignore"), name, windows)
    if any(bounds in result.variables for bounds in bounds_of(coord)):
        # With `decode_coords="all"` they are a coordinate, which the encoding names.
        attribute = next(key for key in BOUNDS if referenced(coord, key))
        key = bounds_of(coord)[0]
        result = _described(result, name, attribute, key)
        return result.reset_coords(key) if key in result.coords else result
    if PERIODS in coord.encoding:
        labels, edges = coord.encoding[PERIODS]
        if (places := _stretch(pd.Index(np.ravel(coord.values)), labels)) is None:
            return result
        return with_edges(result, name, "bounds", edges[places].reshape(*coord.shape, 2))
    if name in source.variables and COARSENED not in coord.encoding:
        return _with_bounds_from(result, name, source)
    return result


def _of_windows(reach: Reach, name: Hashable, source: xr.Dataset) -> xr.Dataset:
    """Return a coordinate with bounds from the start of each window to its end, if it has any."""
    steps = _with_bounds(xr.Dataset(coords=reach.steps), name, source)
    for key in steps.variables.keys() & bounds_of(steps.variables[name]):
        edges = steps[key].values
        if edges.shape != (len(reach.extents), 2) or not edges.size:
            return steps.drop_vars([key])
        first, stop = (ends.astype(int) for ends in reach.extents.bounds())
        spans = np.sort(np.hstack([edges[first], edges[stop - 1]]))[:, [0, -1]]
        steps[key] = steps.variables[key].copy(data=spans[:, :: -1 if np.greater(*edges[0]) else 1])
    return steps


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
            if counts_time(original.encoding) and "units" not in coord.encoding:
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


def with_edges(result: xr.Dataset, name: Hashable, attribute: str, edges: np.ndarray) -> xr.Dataset:
    """Add two edges for each label of a coordinate."""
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
    parts = [part for part in climatology.DATE_PARTS if part in result.dims]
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
    result = with_edges(result, part, "climatology", edges)
    result.variables[result[part].attrs["climatology"]].encoding = encoding
    if climatology.is_yearly(dates, part):
        for variable in result.data_vars.variables.values():
            if OVER_YEARS in variable.encoding:
                variable.encoding[OVER_YEARS] = variable.encoding[OVER_YEARS][1:]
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
