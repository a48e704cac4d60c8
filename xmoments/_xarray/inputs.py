"""Turns whatever was passed as `weights` into an array that lines up with the data."""

from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xmoments._numpy.checks import as_numpy, readable, unbroadcast, without_rounding
from xmoments._xarray.arrays import (
    Either,
    Names,
    is_lazy,
    listed,
    require_known_sizes,
    split_units,
    variable_named,
)
from xmoments._xarray.matching import matched, places_along

Weights: TypeAlias = xr.DataArray | Hashable | ArrayLike


def name_of(weights: Weights, obj: Either) -> Hashable | None:
    """Return the name that weights were given by, if they were."""
    if isinstance(weights, str):
        return weights
    known = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    return weights if isinstance(weights, int | tuple) and weights in list(known) else None


def resolved(weights: Weights, obj: Either, reduced: Names) -> xr.DataArray:
    """Return weights as plain numbers or durations, labelled like the data."""
    given = _labelled(weights, obj, reduced)
    require_known_sizes(given)
    data = split_units(given)[0]
    if data.dtype.kind not in "biufm":
        raise TypeError(f"weights must be real numbers, booleans or timedeltas, not {data.dtype}")
    if any(dim not in obj.dims for dim in given.dims) and not set(reduced) & set(given.dims):
        raise ValueError(
            f"the weights, on {listed(given.dims)}, have none of the reduced dimensions, "
            f"{listed(reduced)}; the data is on {listed(obj.dims)}. Is a name misspelt?"
        )
    # Judge rounding errors against all the weights, before labels or chunks part them. Weights
    # as large as data in memory are left to the kernel, so that they are read only once.
    variables = obj.data_vars.values() if isinstance(obj, xr.Dataset) else [obj]
    as_large = all(v.chunks is None and v.size <= data.size for v in variables)
    repeated: list[Hashable] = []
    if not is_lazy(data):  # nothing may copy what was broadcast
        single = unbroadcast(data, [i for i, dim in enumerate(given.dims) if dim in obj.dims])
        repeated = [d for d, n in zip(given.dims, single.shape, strict=True) if n != given.sizes[d]]
    if repeated:
        for dim in repeated:
            places_along(dim, given, obj, "weights")
        given = given.isel(dict.fromkeys(repeated, 0), drop=True)
        data, as_large = single.reshape(given.shape), False
    array = xr.DataArray(_unmasked(data), given.coords, given.dims)
    lined_up = matched(array, obj, "weights")
    if not (is_lazy(data) or array.dtype.kind != "f" or (as_large and lined_up is array)):
        cleaned = without_rounding(array.data)
        if cleaned is not array.data:
            lined_up = matched(array.copy(False, cleaned), obj, "weights")
    return lined_up.expand_dims(repeated) if repeated else lined_up


def _unmasked(data: Any) -> Any:
    return readable(data) if np.ma.isMaskedArray(data) and data.dtype.kind in "biufm" else data


def _array(weights: Any) -> Any:
    if isinstance(getattr(weights, "dtype", None), pd.api.extensions.ExtensionDtype):
        is_number = weights.dtype.kind in "biuf"
        return weights.to_numpy(float, na_value=np.nan) if is_number else np.asarray(weights)
    return _unmasked(as_numpy(weights))


def _labelled(weights: Any, obj: Either, reduced: Names) -> xr.DataArray:
    if isinstance(weights, xr.DataArray):
        # What `error_weights` makes of a plain array has only xarray's default names.
        unnamed = weights.dims == tuple(f"dim_{i}" for i in range(weights.ndim))
        if not (weights.dims and unnamed and set(weights.dims).isdisjoint(obj.dims)):
            return weights
        weights = weights.data
    if (name := name_of(weights, obj)) is not None:
        return variable_named(obj, name, "weights")
    if isinstance(weights, xr.Dataset):
        raise TypeError(f"weights must be one variable, not a Dataset of {listed(weights)}")
    is_series = isinstance(weights, pd.Series) and weights.index.name in obj.dims
    if is_series or isinstance(weights, xr.Variable):
        return xr.DataArray(weights)

    array = weights if is_lazy(weights) else _array(getattr(weights, "magnitude", weights))
    if any(size != size for size in array.shape):
        require_known_sizes(xr.DataArray(array))
    if len(reduced) == 1 and array.shape == (obj.sizes[reduced[0]],):
        return xr.DataArray(array, dims=reduced)
    variables = list(obj.data_vars.values()) if isinstance(obj, xr.Dataset) else [obj]
    fitting = {variable.dims for variable in variables if variable.shape == array.shape}
    if len(fitting) != 1:
        raise ValueError(
            f"weights of shape {array.shape} must have the shape of the data, "
            f"{dict(obj.sizes)}, in one way only, or be 1-D along the single reduced dimension; "
            "pass a DataArray to name their dimensions"
        )
    return xr.DataArray(array, dims=fitting.pop())
