"""Makes a state's statistics a CF dataset that CDO, NCO and Panoply take like the inputs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._files.climatology import MONTHS, along_time
from xmoments._files.storable import storable
from xmoments._xarray import times
from xmoments._xarray.attributes import without_dangling
from xmoments._xarray.encoding import BOUNDS, bounds_of, date_encoding
from xmoments._xarray.summary import Summary

_CHUNK_POINTS = 2**17


def cf_dataset(result: xr.Dataset, summary: Summary) -> xr.Dataset:
    """Return the statistics of a state with the bounds that it remembers, ready to be written."""
    statistics = [name for name in result.data_vars if name not in summary.data.variables]
    result, held = result.copy(), summary.data.variables
    for name in list(result.coords):
        for bounds in filter(held.__contains__, bounds_of(held[name])):
            attribute = next(a for a in BOUNDS if a in held[name].attrs | held[name].encoding)
            result = result.drop_vars(bounds, errors="ignore").assign({bounds: held[bounds].copy()})
            result.variables[name].attrs[attribute] = bounds
        result.variables[name].encoding = {
            k: v for k, v in held[name].encoding.items() if k not in BOUNDS
        }
    for dim in MONTHS:
        if dim in result.dims and "climatology" in result[dim].attrs:
            result = along_time(result, dim, result[dim].attrs["climatology"])

    result = storable(result)
    for name, variable in result.variables.items():
        if name not in statistics:
            variable.attrs = without_dangling(variable.attrs, result.variables)
            variable.encoding |= {"_FillValue": None}
            if name in result.data_vars:
                variable.encoding["coordinates"] = None
    for coord in result.coords.variables.values():
        if _are_dates(coord):
            _as_numbers([coord, *(result.variables[name] for name in bounds_of(coord))])
    result = xr.Dataset(
        {name: _encoded(v) for name, v in result.data_vars.variables.items()},
        {name: _encoded(v) for name, v in result.coords.variables.items()},
        {"Conventions": "CF-1.11"} | result.attrs,
    )
    _extend_time(result, statistics)
    return result


def _are_dates(variable: xr.Variable) -> bool:
    is_object = variable.dtype.kind == "O"
    return variable.dtype.kind == "M" or (is_object and bool(times.calendar_of(variable.values)))


def _as_numbers(dates: list[xr.Variable]) -> None:
    """Give a coordinate and its bounds one encoding: the source's, if that holds them exactly."""
    encoding = date_encoding(dates, _encodings(dates[0])) or {}
    for variable in dates:
        others = {k: v for k, v in variable.encoding.items() if k in ("_FillValue", "coordinates")}
        variable.encoding = others | encoding


def _encodings(dates: xr.Variable) -> Iterator[dict[str, Any]]:
    own, values = dates.encoding, dates.values.ravel()
    calendar = {
        "calendar": own.get("calendar") or times.calendar_of(values) or "proleptic_gregorian"
    }
    if "units" in own:
        yield {"calendar": times.calendar_of(values) or "standard"} | own
    known = values[~pd.isna(values)]
    day = str(known.min()).replace("T", " ").split()[0] if known.size else "1970-01-01"
    for unit in "days", "hours", "seconds", "microseconds", "nanoseconds":
        dtype = "int64" if unit.endswith("oseconds") else "float64"
        yield calendar | {"units": f"{unit} since {day}", "dtype": dtype}


def _encoded(variable: xr.Variable) -> xr.Variable:
    """Turn dates into numbers. xarray can't, if some of cftime's are missing."""
    if not ("units" in variable.encoding and times.is_time(variable.dtype)):
        return variable.to_base_variable()
    encoding, values = dict(variable.encoding), variable.values
    coding = {key: encoding.pop(key) for key in ("units", "calendar", "dtype") if key in encoding}
    known = ~pd.isna(values)
    numbers = (
        np.zeros(values.shape, coding["dtype"]) if known.all() else np.full(values.shape, np.nan)
    )
    if known.any():
        given = xr.Variable(["time"], values[known], encoding=coding)
        numbers[known] = xr.coders.CFDatetimeCoder().encode(given).values
    attrs = variable.attrs | {key: coding[key] for key in ("units", "calendar") if key in coding}
    return xr.Variable(variable.dims, numbers, attrs, encoding)


def _extend_time(result: xr.Dataset, statistics: list[Any]) -> None:
    """Make a leading time the record dimension, along which NCO joins and averages files."""
    leading = {result[name].dims[:1] for name in statistics}
    if len(leading) != 1 or not (dims := leading.pop()):
        return
    if " since " in str(result[dims[0]].attrs.get("units")) and all(result.sizes.values()):
        result.encoding["unlimited_dims"] = dims
        for variable in result.variables.values():
            if (
                variable.dims[:1] == dims
                and (inner := math.prod(variable.shape[1:])) < _CHUNK_POINTS
            ):
                # netCDF would make a chunk of each step.
                steps = min(len(variable), _CHUNK_POINTS // inner)
                variable.encoding["chunksizes"] = (steps, *variable.shape[1:])
