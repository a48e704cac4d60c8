"""Turns what was passed beside the values into arrays that line up with them, dropping no data."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xmoments._families.arithmetic import Integers
from xmoments._numpy.checks import as_numpy, readable, unbroadcast, without_rounding
from xmoments._xarray import times
from xmoments._xarray.arrays import (
    Either,
    Names,
    elementwise,
    is_lazy,
    listed,
    require_known_sizes,
    split_units,
    taken,
    variable_named,
)
from xmoments._xarray.comparison import identical, index_of, kind_of, positions, snapped
from xmoments._xarray.units import error_scale, ratio, unit_of, units_of_other

Input: TypeAlias = xr.DataArray | Hashable | ArrayLike

#: The inputs that are in the unit of the values, and may be one number.
ERROR_BARS = ("errors", "noise")


def name_of(given: Input, obj: Either) -> Hashable | None:
    """Return the name that an input was given by, if it was."""
    known = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    is_name = isinstance(given, str) or (isinstance(given, int | tuple) and given in list(known))
    return given if is_name else None  # type: ignore[return-value]


def resolved(role: str, given: Input, obj: Either, reduced: Names) -> xr.DataArray:
    """Return an input as plain numbers or durations, labelled like the data."""
    array = _labelled(role, given, obj, reduced)
    require_known_sizes(array)
    attrs = {}
    if role == "other":
        array = times.without_time_zone(array)
        attrs["units"] = units_of_other(array, given)
    data = split_units(array)[0]
    is_dated = role == "other" and data.dtype.kind in "MO"
    if not is_dated and data.dtype.kind not in ("biuf" if role in ERROR_BARS else "biufm"):
        kinds = (
            ""
            if role in ERROR_BARS
            else ", booleans or timedeltas" + " or dates" * (role == "other")
        )
        raise TypeError(f"{role} must be real numbers{kinds}, not {data.dtype}")
    if any(dim not in obj.dims for dim in array.dims) and not set(reduced) & set(array.dims):
        raise ValueError(
            f"the {role}, on {listed(array.dims)}, have none of the reduced dimensions, "
            f"{listed(reduced)}; the data is on {listed(obj.dims)}. Is a name misspelt?"
        )
    repeated: list[Hashable] = []
    if not is_lazy(data):  # nothing may copy what was broadcast
        data = unbroadcast(data, [i for i, dim in enumerate(array.dims) if dim in obj.dims])
        repeated = [d for d, n in zip(array.dims, data.shape, strict=True) if n != array.sizes[d]]
    for dim in repeated:
        _places_along(dim, array, obj, role)
        array, data = array.isel({dim: 0}, drop=True), data.squeeze(array.get_axis_num(dim))
    data = elementwise(times.days, float, data) if is_dated else _unmasked(data)
    if attrs or data is not array.data:
        array = array.copy(False, data)
        array.attrs = attrs
    lined_up = matched(array, obj, role)

    # Judge rounding errors against all the weights, before labels or chunks part them. Weights
    # as large as data in memory are left to the kernel, so that they are read only once.
    variables = obj.data_vars.variables.values() if isinstance(obj, xr.Dataset) else [obj.variable]
    whole = lined_up is array and all(
        v.size <= array.size and v.__dask_graph__() is None for v in variables
    )
    judged = role == "weights" and not (is_lazy(data) or array.dtype.kind != "f" or whole)
    if judged and (cleaned := without_rounding(array.data)) is not array.data:
        lined_up = matched(array.copy(False, cleaned), obj, role)
    return lined_up.expand_dims(repeated) if repeated else lined_up


def error_bars(
    given: Mapping[str, Any], floor: Any, obj: Either, data: xr.Variable | None
) -> dict[str, float]:
    """Return the factor that brings each kind of error bar to the unit of the data, if that is
    given, and the `floor` in that unit."""
    found = {}
    for role in (role for role in ERROR_BARS if role in given):
        name = name_of(given[role], obj)
        own = given[role] if name is None else variable_named(obj, name, role)
        found[role] = 1.0 if data is None else error_scale(role, own, data)
        if role == "errors":
            errors = own.data if isinstance(own, xr.DataArray | xr.Variable) else own
            if data is not None and unit_of(floor) is not None and unit_of(errors) is None:
                found["floor"] = floor_of(floor, None) * error_scale("floor", floor, data)
            else:
                found["floor"] = floor_of(floor, errors) * found[role]
    return found


def floor_of(floor: Any, errors: Any) -> float:
    """Return a floor as a number in the unit of its error bars."""
    factor = ratio(unit_of(floor), unit_of(errors), "floor")
    number = getattr(floor, "magnitude", 0.0 if floor is None else floor)
    number = np.asarray(number).item() if getattr(number, "shape", None) == () else number
    if not isinstance(number, Real) or not 0 <= float(number) < math.inf:
        raise ValueError(f"floor must be a finite number from 0 up, not {floor!r}")
    return float(number) * factor


def _unmasked(data: Any) -> Any:
    """xarray would turn masked booleans into objects."""
    return readable(data) if np.ma.isMaskedArray(data) and data.dtype.kind in "biufm" else data


def _labelled(role: str, given: Any, obj: Either, reduced: Names) -> xr.DataArray:
    if isinstance(given, xr.DataArray):
        # What `error_weights` makes of a plain array has only xarray's default names.
        unnamed = given.dims == tuple(f"dim_{i}" for i in range(given.ndim))
        if not (given.dims and unnamed and set(given.dims).isdisjoint(obj.dims)):
            return given
        given = given.data
    if (name := name_of(given, obj)) is not None:
        return variable_named(obj, name, role)
    if isinstance(given, xr.Dataset):
        raise TypeError(f"{role} must be one variable, not a Dataset of {listed(given)}")
    is_series = isinstance(given, pd.Series) and given.index.name in obj.dims
    if is_series or isinstance(given, xr.Variable):
        return xr.DataArray(given)

    array = getattr(given, "magnitude", given)
    if isinstance(dtype := getattr(array, "dtype", None), pd.api.extensions.ExtensionDtype):
        array = array.to_numpy(float, na_value=np.nan) if dtype.kind in "biuf" else array
    array = array if is_lazy(array) else _unmasked(as_numpy(array))
    if any(size != size for size in array.shape):
        require_known_sizes(xr.DataArray(array))
    if role in ERROR_BARS and not array.ndim:
        return xr.DataArray(array)
    if len(reduced) == 1 and array.shape == (obj.sizes[reduced[0]],):
        return xr.DataArray(array, dims=reduced)
    variables = list(obj.data_vars.values()) if isinstance(obj, xr.Dataset) else [obj]
    fitting = {variable.dims for variable in variables if variable.shape == array.shape}
    if len(fitting) != 1:
        raise ValueError(
            f"{role} of shape {array.shape} must have the shape of the data, "
            f"{dict(obj.sizes)}, in one way only, or be 1-D along the single reduced dimension; "
            "pass a DataArray to name their dimensions"
        )
    return xr.DataArray(array, dims=fitting.pop())


def matched(array: xr.DataArray, data: Either, role: str) -> xr.DataArray:
    """Return the array with the data's labels, in their order, along the dimensions they share."""
    require_known_sizes(array)
    for dim in array.dims:
        if dim in data.dims and (places := _places_along(dim, array, data, role)) is not None:
            coords = array.coords.to_dataset()
            unindexed = [n for n in coords.coords if n not in coords.xindexes and n != dim]
            coords = coords.drop_vars([n for n in unindexed if dim in coords[n].dims])
            variable = taken(array.variable, dim, places)
            array = xr.DataArray(variable, coords.isel({dim: places}).coords, name=array.name)
    return array


def _places_along(dim: Hashable, array: xr.DataArray, data: Either, role: str) -> Integers | None:
    """Return where the array holds each of the data's labels, or None if in the same places."""
    wanted, offered = index_of(data, dim), index_of(array, dim)
    try:
        if wanted is None or offered is None:
            if array.sizes[dim] != data.sizes[dim]:
                raise ValueError(f"they have length {array.sizes[dim]}, not {data.sizes[dim]}")
            return None
        a, b = snapped(wanted, offered)
        if identical(a, b):
            return None
        if not b.is_unique:
            raise ValueError(f"they repeat {listed(offered[b.duplicated()][:4], 3)}")
        places = positions(a, b) if kind_of(a) == kind_of(b) else np.full(len(a), -1)
        if (places < 0).any():
            lacking, have = listed(wanted[places < 0][:4], 3), listed(offered[:4], 3)
            raise ValueError(f"they lack the data's labels {lacking}, and have {have}")
    except ValueError as error:
        if role == "other":
            raise ValueError(
                f"the values of other don't match the data along {dim!r}: {error}. To use the "
                "labels that both have, pass them through xr.align first"
            ) from None
        raise ValueError(f"the {role} don't match the data along {dim!r}: {error}") from None
    return places
