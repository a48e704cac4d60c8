"""Finds variables by name, and tells the user what a misspelt one might have been."""

import difflib
from collections.abc import Collection, Hashable, Iterable

import numpy as np
import xarray as xr

from xmoments._cf.as_read import cleaned
from xmoments._cf.times import date_part, is_time
from xmoments._engine.arrays import Either, LacksError, listed
from xmoments._files.dates import unapplied_rule

_DATE_PARTS = "year season quarter month day dayofyear dayofweek hour minute second date"


def _near(name: object, names: list[Hashable]) -> str:
    lower = [str(other).lower() for other in names]
    close = dict.fromkeys(difflib.get_close_matches(str(name).lower(), lower, cutoff=0.5))
    near = [other for match in close for other in names if str(other).lower() == match]
    return f"did you mean {' or '.join(map(repr, near))}?" if near else ""


def suggestion(name: object, known: Iterable[Hashable]) -> str:
    """Return the end of a message about a name that isn't known."""
    names = list(known)
    near = _near(name, names)
    return f"{near} There are {listed(names)}" if near else f"there are {listed(names)}"


def nearest(name: object, statistics: Iterable[Hashable]) -> str:
    """Do so for a statistic, of which there are too many to list."""
    return _near(name, list(statistics)) or "xmoments.STATISTICS lists them"


def require_known(name: Hashable, known: Collection[Hashable], what: str) -> None:
    """Raise ValueError, with the near names, unless this one is known."""
    if name not in known:
        raise ValueError(f"no {what} {name!r}; {suggestion(name, known)}")


def require_dims(obj: Either, names: Iterable[Hashable]) -> None:
    """Raise unless the object has all these dimensions."""
    for name in names:
        if name not in obj.dims:
            raise LacksError(f"unknown dimension {name!r}; {suggestion(name, obj.dims)}")


def dims_named(obj: Either, dim: object) -> tuple[Hashable, ...]:
    """Return the distinct dimensions that one name, or several, stand for."""
    names: tuple[Hashable, ...] = (dim,)
    is_one_name = isinstance(dim, str) or (isinstance(dim, tuple) and dim in obj.dims)
    if isinstance(dim, Iterable) and not is_one_name:
        names = tuple(dim)
    if ... in names:
        return tuple(obj.dims)
    require_dims(obj, names)
    return tuple(dict.fromkeys(names))


def split_label(label: Hashable, known: Collection[Hashable]) -> tuple[Hashable, str | None]:
    """Return the variable that a label such as "time.month" comes from, and that part or None."""
    if isinstance(label, str) and label not in known:
        name, _, part = label.rpartition(".")
        if name in known:
            return name, part
    return label, None


def require_date_part(name: Hashable, dates: xr.Variable, part: str) -> None:
    """Raise unless a variable holds dates, and they have this part."""
    if not is_time(dates.dtype):
        raise ValueError(f"'{name}.{part}' needs dates, but {name!r} holds {contents(dates)}")
    accessor = xr.DataArray(np.zeros(1, "m8[s]" if dates.dtype.kind == "m" else "M8[s]")).dt
    if part not in _DATE_PARTS.split() and not hasattr(accessor, part):
        require_known(part, _DATE_PARTS.split(), "part of a date")


def contents(variable: xr.Variable | xr.DataArray) -> str:
    """Say what a variable holds in the place of dates."""
    units, calendar = variable.attrs.get("units"), variable.attrs.get("calendar")
    text = str(variable.dtype) if units is None else f"{variable.dtype} in {units!r}"
    if rule := unapplied_rule(variable.attrs):
        return f"{text} with {rule}"
    return f"{text} of the calendar {calendar!r}" if calendar else text


def variable_named(obj: Either, label: Hashable, role: str) -> xr.DataArray:
    """Return a variable or coordinate of the object, or a part of a date such as "time.month"."""
    known = obj.variables if isinstance(obj, xr.Dataset) else obj.coords
    name, part = split_label(label, [*known, *obj.dims])
    if name not in known and name not in obj.dims:
        raise LacksError(
            f"found no variable {label!r} to use as {role}; {suggestion(label, known)}"
        )
    array = obj[name] if isinstance(name, str) or isinstance(obj, xr.Dataset) else obj.coords[name]
    if part is None:
        return array
    require_date_part(name, array.variable, part)
    if (dates := cleaned(array.variable, name)) is not array.variable:
        array = xr.DataArray(dates, array.coords, name=name)
    try:
        return date_part(array, part)
    except AttributeError:
        raise ValueError(f"{label!r} needs dates in {name!r}, and a part of them") from None
