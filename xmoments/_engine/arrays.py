"""Gets at the numbers inside xarray's objects without computing them."""

import datetime
from collections.abc import Callable, Hashable, Iterable, Sequence
from types import EllipsisType
from typing import Any, TypeAlias, TypeVar

import numpy as np
import xarray as xr

from xmoments._engine.checks import as_numpy
from xmoments._stats.arithmetic import Array

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
Either: TypeAlias = xr.DataArray | xr.Dataset
Dims: TypeAlias = Hashable | Iterable[Hashable] | EllipsisType | None
Names: TypeAlias = tuple[Hashable, ...]

#: The leading dimension of an array of states or estimates. It never reaches the user.
FIELD = "__xmoments_field__"
#: The key, in the encoding of floats, of the integers that they would be without their NaN.
WHOLE = "xmoments_whole_dtype"
#: And the key of the reason why numbers can't serve as labels.
NO_LABELS = "xmoments_no_labels"
#: The units in which xarray writes durations, with NumPy's letters for them.
DURATION_UNITS: dict[str, Any] = {
    "days": "D",
    "hours": "h",
    "minutes": "m",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}


class LacksError(ValueError):
    """An object lacks the dimension or the labels of a call. In a tree, such a node is skipped."""


def listed(names: Iterable[Any], most: int = 30) -> str:
    """Return names for a message."""
    shown = [repr(name.item() if isinstance(name, np.str_ | np.number) else name) for name in names]
    if len(shown) > most:
        shown = [*shown[:most], "..."]
    return ", ".join(shown) or "none"


def is_whole(value: object) -> bool:
    """Tell whether a value is an integer, and not a boolean or a timedelta."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool | np.timedelta64)


def is_lazy(data: Any) -> bool:
    """Tell whether this is a Dask array, without importing Dask."""
    return hasattr(data, "__dask_graph__")


def is_numeric(array: xr.DataArray | xr.Variable) -> bool:
    """Tell whether an array holds real numbers or booleans."""
    return array.dtype.kind in "biuf"


def is_measurable(variable: xr.Variable) -> bool:
    """Tell whether a variable of a Dataset holds numbers, or durations that a file has counted."""
    return is_numeric(variable) or (variable.dtype.kind == "m" and "units" in variable.encoding)


def as_numbers(variable: xr.Variable) -> xr.Variable:
    """Return values to reduce. Durations count in the unit that their file had, or else in days."""
    if is_numeric(variable):
        return variable
    if variable.dtype.kind != "m":
        raise TypeError(f"values must be real numbers, booleans or durations, not {variable.dtype}")
    unit = str(variable.encoding.get("units"))
    unit = unit if unit in DURATION_UNITS else "days"
    counts = variable.data / np.timedelta64(1, DURATION_UNITS[unit])
    return xr.Variable(variable.dims, counts, variable.attrs | {"units": unit})


def require_known_sizes(obj: Either) -> None:
    """Raise if a lazy array doesn't know its own shape."""
    if unknown := [dim for dim, size in obj.sizes.items() if size != size]:
        raise ValueError(
            f"the chunks along {listed(unknown)} have unknown sizes; call compute_chunk_sizes() "
            "on the Dask array first"
        )


def split_units(array: xr.DataArray | xr.Variable) -> tuple[Any, Any]:
    """Return the NumPy or Dask array inside, and its pint unit or None."""
    data, unit = array.data, None
    if hasattr(data, "magnitude") and hasattr(data, "units"):
        data, unit = data.magnitude, data.units
    if is_lazy(data):
        as_numpy(data._meta)
        return data, unit
    if not isinstance(getattr(data, "dtype", np.dtype(float)), np.dtype):  # one of pandas' own
        plain = data.to_numpy(float, na_value=np.nan) if is_numeric(array) else np.asarray(data)
        return plain, unit
    data = as_numpy(data)
    if data.dtype.kind == "O" and data.size and isinstance(data.flat[0], datetime.timedelta):
        data = data.astype("m8[us]")  # differences of cftime dates
    return data, unit


def astropy_unit(data: Any) -> Any:
    """Return the unit of an astropy quantity or column, lazy ones too, or else None."""
    data = getattr(data, "_meta", data)
    return getattr(data, "unit", None) if isinstance(data, np.ndarray) else None


def magnitude_in(quantity: Any, like: Any) -> Any:
    """Return a pint or astropy quantity as bare numbers in the unit of `like`, if that has one."""
    if hasattr(quantity, "m_as") and hasattr(like, "m_as"):
        return quantity.m_as(like.units)
    unit, wanted = astropy_unit(quantity), astropy_unit(like)
    if unit is None or wanted is None:
        return quantity
    if is_lazy(quantity):
        bare = elementwise(np.asanyarray, quantity.dtype, quantity)
    else:
        bare = as_numpy(quantity)
    return bare * np.float64(unit.to(wanted))


def in_memory(variable: xr.Variable) -> Array:
    """Return the array of some labels, computed if they are lazy."""
    data = split_units(variable)[0]
    return elementwise(np.asanyarray, data.dtype, data).compute() if is_lazy(data) else data


def laid_out(data: Any, dims: Sequence[Hashable], order: Sequence[Hashable]) -> Any:
    """Return a view with an axis for each name in `order`, of length one where `dims` lacks it."""
    axes = [dims.index(dim) for dim in order if dim in dims]
    if axes != sorted(axes):
        data = data.transpose(axes)
    if len(axes) == len(order):
        return data
    return data[tuple(slice(None) if dim in dims else None for dim in order)]


def reordered(data: Any, axis: int, order: Array, lengths: Sequence[int] | None = None) -> Any:
    """Return an array's steps in this order, unless it is broadcast. `lengths` are lazy chunks."""
    if data.shape[axis] == 1:
        return data
    if not is_lazy(data):
        return data.take(order, axis)
    from xmoments._engine.graphs.shuffle import take

    return take(data, axis, order, lengths)


def taken(variable: xr.Variable, dim: Hashable, places: Array) -> xr.Variable:
    """Return these steps of a variable, as `isel` does, but with a graph that stays small."""
    if variable.chunks is None:
        return variable.isel({dim: places})
    from xmoments._engine.graphs.shuffle import take

    data, unit = split_units(variable)
    moved = take(data, variable.get_axis_num(dim), places)
    if unit is not None:
        moved = type(variable.data)(moved, unit)
    return xr.Variable(variable.dims, moved, variable.attrs, variable.encoding)


def elementwise(function: Callable[..., Any], dtype: Any, first: Any, *others: Any) -> Any:
    """Apply a function to arrays, or lazily to their chunks, which must be alike."""
    if not is_lazy(first):
        return function(first, *others)
    from xmoments._engine.graphs.gather import declared

    first, *rest = map(declared, (first, *others))
    return first.map_blocks(function, *rest, meta=np.empty((0,) * first.ndim, dtype))
