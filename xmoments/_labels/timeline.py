"""The one rule by which a series' times are found. docs/rules/time.md states it."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf import times as clock
from xmoments._cf.as_read import cleaned
from xmoments._engine.arrays import Either, Names, elementwise, listed, split_units
from xmoments._engine.checks import readable
from xmoments._files.dates import counts_time
from xmoments._labels.inputs import matched
from xmoments._labels.names import variable_named
from xmoments._stats.arithmetic import Array

#: Names that plainly mean the time, the best first.
NAMES = "time", "mjd", "hmjd", "hjd", "bjd", "jd"
#: The attribute in which a result says what gave its points their order.
ORDERED_BY = "ordered_by"


def times_of(obj: Either, dims: Names, reduced: Names, given: Any = None) -> xr.DataArray | None:
    """Return the times of a variable on `dims`, for series along `reduced`, if it has any."""
    if given is not None:
        return _given(obj, dims, reduced, given)
    along = [dim for dim in reduced if obj.sizes[dim] > 1] or list(reduced)
    coords = {
        name: coord
        for name, coord in obj.coords.variables.items()
        if set(coord.dims) <= set(dims) and not set(coord.dims).isdisjoint(along)
    }
    own = {dim: coords[dim] for dim in along if dim in coords}
    dated = [dim for dim, labels in own.items() if holds_dates(dim, labels)]
    names = sorted(dated, key=lambda dim: -obj.sizes[dim]) or _plain_times(coords)
    if not names and len(names := _possible_times(coords)) > 1:
        raise ValueError(
            f"any of {listed(names)} may be the time; say which with times= or --times"
        )
    if not names and len(along) == 1:
        names = [dim for dim, labels in own.items() if labels.dtype.kind in "fm"]
    return obj[names[0]] if names else None


def times_or_labels(obj: Either, dims: Names, reduced: Names, given: Any) -> xr.DataArray:
    """Return the times where there must be some: failing all else, any labels of one dimension."""
    if (stamps := times_of(obj, dims, reduced, given)) is not None:
        return stamps
    if len(reduced) > 1:
        raise ValueError(
            f"{listed(reduced)} are reduced, so name the times of the series with times="
        )
    return _given(obj, dims, reduced, reduced[0])


def time_columns(variables: Mapping[Any, xr.Variable]) -> list[Hashable]:
    """Return the names of all that is the time, or may be."""
    return list(dict.fromkeys([*_plain_times(variables), *_possible_times(variables)]))


def _plain_times(variables: Mapping[Any, xr.Variable]) -> list[Hashable]:
    declared = [
        name
        for name, variable in variables.items()
        if str(variable.attrs.get("axis")).upper() == "T"
        or str(variable.attrs.get("standard_name")) == "time"
    ]
    return [name for name in declared if _can_be_time(name, variables[name])] + named_times(
        variables
    )


def named_times(variables: Mapping[Any, xr.Variable]) -> list[Hashable]:
    """Return the variables whose names plainly mean the time, the best first."""
    named = [name for plain in NAMES for name in variables if str(name).lower() == plain]
    return [name for name in named if _can_be_time(name, variables[name])]


def _possible_times(variables: Mapping[Any, xr.Variable]) -> list[Hashable]:
    return [
        name
        for name, variable in variables.items()
        if holds_dates(name, variable)
        or (variable.dtype.kind in "iuf" and (counts_time(variable.attrs) or counts_days(name)))
    ]


def _can_be_time(name: Hashable, variable: xr.Variable) -> bool:
    return variable.dtype.kind in "iufm" or holds_dates(name, variable)


def counts_days(name: Hashable) -> bool:
    """Tell whether a name is that of Julian dates of some kind."""
    return re.search("[mhb]jd|^jd$", str(name).lower()) is not None


def holds_dates(name: Hashable, variable: xr.Variable) -> bool:
    """Lazy objects are mostly text, so they are looked at only if their name suggests dates."""
    if variable.dtype != object:
        return bool(variable.dtype.kind == "M")
    if variable.chunks is None:
        return clock.calendar_of(variable.values.reshape(-1)[:1000]) is not None
    if counts_time(variable.encoding):
        return True
    return str(name).lower() in NAMES and bool(clock.calendar_of(variable.data.blocks[0].compute()))


def _given(obj: Either, dims: Names, reduced: Names, times: Any) -> xr.DataArray:
    dim = reduced[0]
    if is_astropy(times):
        numbers = "times.mjd" if hasattr(times, "mjd") else "times.value"
        raise TypeError(
            f"times must be a DataArray or a name, not astropy's {type(times).__name__}; wrap its "
            f"numbers, as in xr.DataArray({numbers}, dims={dim!r})"
        )
    if isinstance(times, xr.DataArray):
        stamps = matched(times, obj, "times")
    elif not isinstance(times, Hashable):
        if len(reduced) > 1 or np.shape(times) != (obj.sizes[dim],):
            raise TypeError(
                "times must be a DataArray or a name, or have one time for each step of one "
                f"dimension; got {type(times).__name__} of shape {np.shape(times)}"
            )
        stamps = xr.DataArray(np.asanyarray(times), dims=[dim])
    elif times == dim and dim not in obj.coords:
        raise ValueError(f"{dim!r} has no coordinate to take the times from; pass times=")
    else:
        stamps = variable_named(obj, times, "times")
    if set(reduced).isdisjoint(stamps.dims):
        raise ValueError(
            f"the times must run along {listed(reduced)}, but lie on {listed(stamps.dims)}"
        )
    if extra := [name for name in stamps.dims if name not in dims]:
        raise ValueError(f"the times lie on {listed(extra)}, but the data on {listed(dims)}")
    if stamps.dtype.kind not in "iufMmO":
        raise TypeError(f"times must be numbers, dates or durations, not {stamps.dtype}")
    return stamps


def is_astropy(argument: Any) -> bool:
    return type(argument).__module__.startswith("astropy.")


def order_attrs(stamps: xr.DataArray | None) -> dict[str, str]:
    """Return what a result says of the order of its points."""
    name = "position" if stamps is None else "times" if stamps.name is None else stamps.name
    return {ORDERED_BY: str(name)}


def bare(stamps: xr.DataArray) -> Any:
    """Return times as a NumPy or Dask array, in UTC, with those that aren't valid missing."""
    return split_units(cleaned(clock.without_time_zone(stamps).variable, stamps.name))[0]


def numbers_of(stamps: xr.DataArray) -> Any:
    """Return times as floats or as ticks, lazily if they are lazy."""
    data = bare(stamps)
    return elementwise(floats_or_ticks, np.float64 if data.dtype.kind == "f" else np.int64, data)


def floats_or_ticks(times: Array) -> Array:
    """Return floats as float64, and anything else as int64 ticks."""
    if times.dtype.kind == "f":
        return readable(times).astype(np.float64, copy=False)
    return np.where(np.ma.getmask(times), clock.NO_TIME, clock.ticks(np.asarray(times)))


def are_known(numbers: Array) -> Array:
    """Tell which of those floats or ticks are times."""
    return np.isfinite(numbers) if numbers.dtype.kind == "f" else numbers != clock.NO_TIME


def sort_keys(times: Array) -> Array:
    """Return numbers that rise with time. A missing time comes last."""
    numbers = floats_or_ticks(times)
    last = np.inf if numbers.dtype.kind == "f" else np.iinfo(np.int64).max
    known = are_known(numbers)
    return numbers if known.all() else np.where(known, numbers, last)


def units_of(stamps: xr.DataArray | None) -> str | None:
    """Return the units of the differences of some times, if known. Dates count in days."""
    if stamps is None:
        return None
    if stamps.dtype.kind not in "iuf":
        return "d"
    units = str(stamps.attrs.get("units", "")).partition(" since ")[0]
    return units or ("d" if counts_days(stamps.name) else None)
