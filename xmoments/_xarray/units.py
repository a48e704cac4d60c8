"""Converts between the units of pint, of astropy, and of the attribute `units`."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xmoments._xarray.arrays import astropy_unit
from xmoments._xarray.times import calendar_of

_PREFIXES = "[numckMGµμ]|nano|micro|milli|centi|kilo"


def unit_of(data: Any) -> Any:
    """Return the unit of a pint or astropy quantity, or else None."""
    return data.units if hasattr(data, "m_as") else astropy_unit(data)


def difference_of(unit: Any) -> Any:
    """Return the unit of a difference. For pint's temperatures, and magnitudes, it is another."""
    if hasattr(unit, "to_string"):
        return getattr(unit, "function_unit", unit)
    make = type(1 * unit)
    return (make(1.0, unit) - make(0.0, unit)).units


def ratio(unit: Any, wanted: Any, role: str) -> float:
    """Return what turns a difference in a unit into one in another, which may be given as text."""
    if unit is None or wanted is None:
        return 1.0
    is_astropy = hasattr(unit, "to_string")
    try:
        if isinstance(wanted, str) or hasattr(wanted, "to_string") != is_astropy:
            text = str(wanted).split(" since ")[0]
            wanted = (0 * unit).to(text).unit if is_astropy else type(1 * unit)(1, text).units
        one = 1.0 * difference_of(unit)
        return float((one.to_value if is_astropy else one.m_as)(difference_of(wanted)))
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"can't convert the {role} from '{unit}' to '{wanted}': {error}") from None


def units_of_other(array: xr.DataArray, argument: Any) -> str | None:
    """Name the unit that `other` is counted in, with the calendar if it holds dates."""
    data = array.data
    if array.dtype.kind in "MO":
        is_loaded = isinstance(data, np.ndarray)
        calendar = calendar_of(data) if is_loaded else array.encoding.get("calendar")
        if array.dtype.kind == "M" or calendar or not is_loaded:
            is_usual = calendar in (None, "standard", "gregorian", "proleptic_gregorian")
            return "day since 1970-01-01" if is_usual else f"day since 1970-01-01 ({calendar})"
    if array.dtype.kind in "mO":
        return "day"
    for unit in unit_of(data), unit_of(argument), array.attrs.get("units"):
        if unit is not None:
            return str(unit).strip() or "1"
    return None


def parsed_like(unit: Any, text: str | None) -> Any:
    """Return the difference of the unit with this name, in the pint registry of another."""
    try:
        return difference_of(type(1 * unit)(1.0, (text or "").split(" since ")[0]).units)
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"pint can't read {text!r}, the units of other: {error}") from None


def differ_by_prefix(first: Any, second: Any) -> bool:
    """Tell whether two `units` attributes plainly differ in scale, as mJy and Jy do."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    short, long = sorted((first.strip(), second.strip()), key=len)
    return bool(short) and re.fullmatch(f"({_PREFIXES}){re.escape(short)}", long) is not None


def error_scale(role: str, bars: Any, data: xr.Variable) -> float:
    """Return the factor that brings error bars, as they were given, to the unit of the data."""
    wanted = unit_of(data.data)
    unit = unit_of(bars.data if isinstance(bars, xr.DataArray | xr.Variable) else bars)
    text = getattr(bars, "attrs", {}).get("units")
    if unit is not None:
        return ratio(unit, data.attrs.get("units") if wanted is None else wanted, role)
    if wanted is not None:
        return 1 / ratio(wanted, text if isinstance(text, str) else None, "data")
    if differ_by_prefix(text, data.attrs.get("units")):
        raise ValueError(
            f"the {role} are in {text!r}, but the data in {data.attrs['units']!r}; convert them"
        )
    return 1.0
