"""Makes a result a CF dataset that CDO, NCO and Panoply take like the inputs."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import climatology, times
from xmoments._cf.attributes import without_dangling
from xmoments._cf.encoding import bounds_of, date_encoding, without_bounds
from xmoments._cf.roles import FLAGS, auxiliaries
from xmoments._datasets.saving.storable import storable

_CHUNK_POINTS = 2**17


def cf_dataset(result: xr.Dataset) -> xr.Dataset:
    """Return a result, which has its bounds, ready to be written."""
    roles = auxiliaries(result.variables)
    statistics = [name for name in result.data_vars if roles.get(name, FLAGS) == FLAGS]
    for dim in climatology.DATE_PARTS:
        if dim in result.dims and "climatology" in result[dim].attrs:
            result = climatology.along_time(result, dim, result[dim].attrs["climatology"])

    result = storable(result)
    for name, variable in result.variables.items():
        if name not in statistics:
            variable.attrs = without_dangling(variable.attrs, result.variables)
            variable.encoding = without_bounds(variable.encoding) | {"_FillValue": None}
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
    source, values = dates.encoding, dates.values.ravel()
    calendar = {
        "calendar": source.get("calendar") or times.calendar_of(values) or "proleptic_gregorian"
    }
    if "units" in source:
        yield {"calendar": times.calendar_of(values) or "standard"} | {"dtype": "float64"} | source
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
        dates = xr.Variable(["time"], values[known], encoding=coding)
        numbers[known] = xr.coders.CFDatetimeCoder().encode(dates).values
    attrs = variable.attrs | {key: coding[key] for key in ("units", "calendar") if key in coding}
    return xr.Variable(variable.dims, numbers, attrs, encoding)


def _extend_time(result: xr.Dataset, statistics: list[Any]) -> None:
    """Make a leading time the record dimension, along which NCO joins and averages files."""
    leading = {result.variables[name].dims[:1] for name in statistics}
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
