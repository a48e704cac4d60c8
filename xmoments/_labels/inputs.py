"""Turns what was passed beside the values into arrays that line up with them, dropping no data."""

import itertools
import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from xmoments._cf import times
from xmoments._cf.as_read import cleaned
from xmoments._cf.attributes import direction_of, product_of
from xmoments._cf.units import (
    error_scale,
    ratio,
    sigmas_in,
    unit_of,
    units_of_other,
    units_of_weights,
)
from xmoments._engine.arrays import (
    Either,
    LacksError,
    Names,
    elementwise,
    is_lazy,
    listed,
    require_known_sizes,
    split_units,
    taken,
)
from xmoments._engine.checks import as_numpy, readable, unbroadcast, without_rounding
from xmoments._labels.comparison import identical, index_of, kind_of, positions, snapped
from xmoments._labels.names import variable_named
from xmoments._stats.arithmetic import Integers

Input: TypeAlias = xr.DataArray | Hashable | ArrayLike

#: The inputs that are in the unit of the values, and may be one number.
ERROR_BARS = ("errors", "noise")


def name_of(argument: Input, obj: Either) -> Hashable | None:
    """Return the name that an input was given by, if it was."""
    known = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    is_name = isinstance(argument, str) or (
        isinstance(argument, int | tuple) and argument in list(known)
    )
    return argument if is_name else None  # type: ignore[return-value]


def factors_of(argument: Any) -> list[Any]:
    """A list of names or DataArrays is one of factors. Any other list is one array."""
    is_list = isinstance(argument, list) and argument
    are_factors = is_list and all(isinstance(own, str | xr.DataArray) for own in argument)
    is_one = not are_factors or (
        argument[1:] and not any(getattr(own, "ndim", 1) for own in argument)
    )
    return [argument] if is_one else list(argument)


def names_in(argument: Any, obj: Either) -> list[Hashable | None]:
    return [name_of(factor, obj) for factor in factors_of(argument)]


def _product(factors: list[xr.DataArray], obj: Either) -> xr.DataArray:
    """Multiply weights, lazily if the data is. Two negative ones must not pass for a good one."""
    variables = obj.data_vars.variables.values() if isinstance(obj, xr.Dataset) else [obj.variable]
    chunks = max(variables, key=lambda own: own.size).chunksizes if variables else {}
    product: Any = None
    for factor in factors:
        own = factor.variable.to_base_variable()
        own = own.copy(data=own.data / np.timedelta64(1, "D")) if own.dtype.kind == "m" else own
        if chunks and own.chunks is None:
            own = own.chunk(
                {dim: chunks[dim] for dim in own.dims if dim in chunks and own.sizes[dim] > 1}
            )
        own = own.isel({dim: 0 for dim, n in own.sizes.items() if n == 1 < obj.sizes.get(dim, 1)})
        if product is not None:
            size = abs(product * own)
            own = size.where(~((product < 0) | (own < 0)), -size)
        product = own.astype(float)
    added = {
        n: c
        for own in factors
        for n, c in own.coords.items()
        if c.dims and obj.sizes.keys().isdisjoint(c.dims)
    }
    units = product_of(units_of_weights(own, own) for own in factors)
    return xr.DataArray(product.data, added, product.dims, attrs={"units": units} if units else {})


def resolved(role: str, argument: Input, obj: Either, reduced: Names) -> xr.DataArray:
    """Return an input as plain numbers or durations, labelled like the data."""
    if role == "weights":
        argument, *others = factors = factors_of(argument)
        if others:
            return _product([resolved(role, own, obj, reduced) for own in factors], obj)
    array = _labelled(role, argument, obj, reduced)
    require_known_sizes(array)
    attrs = {}
    if role == "other":
        array = times.without_time_zone(array)
        attrs = array.attrs | {"units": units_of_other(array, argument)}
    elif role == "weights" and (units := units_of_weights(array, argument)) != array.attrs.get(
        "units"
    ):
        attrs = {"units": units}
    data = split_units(cleaned(array.variable, array.name))[0]
    is_dated = role == "other" and data.dtype.kind in "MO"
    if not is_dated:
        _require_kind(role, data.dtype)
    if any(dim not in obj.dims for dim in array.dims) and not set(reduced) & set(array.dims):
        raise ValueError(
            f"the {role}, on {listed(array.dims)}, have none of the reduced dimensions, "
            f"{listed(reduced)}; the data is on {listed(obj.dims)}. Is a name misspelt?"
        )

    if role != "other" and not set(array.dims) <= set(obj.dims):
        _require_one_grid(role, array, obj)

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
        array.attrs = attrs or array.attrs
    lined_up = _matched_weights(array, obj) if role == "weights" else matched(array, obj, role)
    return lined_up.expand_dims(repeated) if repeated else lined_up


def _require_one_grid(role: str, array: xr.DataArray, obj: Either) -> None:
    """A dimension that only the input has is added to the result, unless it is the data's too."""
    added = [dim for dim in array.dims if dim not in obj.dims]
    lacking = [dim for dim in obj.dims if dim not in array.dims]
    for theirs, ours in itertools.product(added, lacking):
        if direction_of(array, theirs) == direction_of(obj, ours):
            raise ValueError(
                f"the {role} lie along {theirs!r} where the data has {ours!r}, so they are of "
                "another grid. Use those of the data's grid or, if it is the same, rename one"
            )


def _require_kind(role: str, dtype: np.dtype[Any]) -> None:
    if role in ERROR_BARS:
        kinds, words = "biuf", "real numbers"
    elif role == "other":
        kinds, words = "biufm", "real numbers, booleans or timedeltas or dates"
    else:
        kinds, words = "biufm", "real numbers, booleans or timedeltas"
    if dtype.kind not in kinds:
        raise TypeError(f"{role} must be {words}, not {dtype}")


def _matched_weights(weights: xr.DataArray, obj: Either) -> xr.DataArray:
    """Judge rounding errors against all the weights, before labels or chunks part them."""
    lined_up = matched(weights, obj, "weights")
    if is_lazy(weights.data) or weights.dtype.kind != "f":
        return lined_up
    # Weights as large as data in memory are left to the kernel, so that they are read only once.
    variables = obj.data_vars.variables.values() if isinstance(obj, xr.Dataset) else [obj.variable]
    if lined_up is weights and all(
        variable.size <= weights.size and variable.__dask_graph__() is None
        for variable in variables
    ):
        return lined_up
    clipped = without_rounding(weights.data)
    if clipped is weights.data:
        return lined_up
    return matched(weights.copy(False, clipped), obj, "weights")


def as_given(role: str, argument: Input, obj: Either) -> Any:
    """Return an input with its units, also if it was given by name."""
    name = name_of(argument, obj)
    return argument if name is None else variable_named(obj, name, role)


def error_bars(
    arguments: Mapping[str, Any], floor: Any, obj: Either, data: xr.Variable | None
) -> dict[str, float]:
    """Return the factor that brings each kind of error bar to the unit of the data, if that is
    given, and the `floor` in that unit."""
    factors = {}
    for role in (role for role in ERROR_BARS if role in arguments):
        bars = as_given(role, arguments[role], obj)
        factors[role] = 1.0 if data is None else error_scale(role, bars, data)
        if role == "errors":
            errors = bars.data if isinstance(bars, xr.DataArray | xr.Variable) else bars
            if data is not None and unit_of(floor) is not None and unit_of(errors) is None:
                factors["floor"] = floor_of(floor, None) * error_scale("floor", floor, data)
            else:
                factors["floor"] = floor_of(floor, errors) * factors[role]
        factors[role] /= sigmas_in(bars)
    return factors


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


def _labelled(role: str, argument: Any, obj: Either, reduced: Names) -> xr.DataArray:
    if isinstance(argument, xr.DataArray):
        # What `error_weights` makes of a plain array has only xarray's default names.
        unnamed = argument.dims == tuple(f"dim_{i}" for i in range(argument.ndim))
        if not (argument.dims and unnamed and set(argument.dims).isdisjoint(obj.dims)):
            return argument
        argument = argument.data
    if (name := name_of(argument, obj)) is not None:
        try:
            return variable_named(obj, name, role)
        except LacksError as error:  # data with the dimensions can't do without it
            raise ValueError(str(error)) from None
    if isinstance(argument, xr.Dataset):
        raise TypeError(f"{role} must be one variable, not a Dataset of {listed(argument)}")
    is_series = isinstance(argument, pd.Series) and argument.index.name in obj.dims
    if is_series or isinstance(argument, xr.Variable):
        return xr.DataArray(argument)

    array = getattr(argument, "magnitude", argument)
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
    advice = ""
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
        if (places >= 0).all():
            return places
        lacking, have = listed(wanted[places < 0][:4], 3), listed(offered[:4], 3)
        if (places < 0).all():
            advice = ". If they mean the same steps, give both the same labels with assign_coords"
            raise ValueError(
                f"no label is shared: they lack the data's labels {lacking}, and have {have}"
            )
        if role == "other":
            advice = ". To use the labels that both have, pass them through xr.align first"
        raise ValueError(f"they lack the data's labels {lacking}, and have {have}")
    except ValueError as error:
        subject = "values of other" if role == "other" else role
        raise ValueError(
            f"the {subject} don't match the data along {dim!r}: {error}{advice}"
        ) from None
