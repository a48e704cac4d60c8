"""Converts between the units of pint, of astropy, and of the attribute `units`."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.times import calendar_of
from xmoments._engine.arrays import astropy_unit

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


def units_of_weights(array: xr.DataArray, argument: Any) -> str | None:
    """Name the unit of some weights, if they state one that can be true of them.

    xarray keeps the attribute `units` on a mask, and on the cosine of a latitude.
    """
    if array.dtype.kind in "bMO":
        return None
    units = units_of_other(array, argument)
    return None if re.match("(?i)deg(rees?)?(_?[ne]|$)|rad", units or "") else units


def parsed_like(unit: Any, text: str | None, role: str) -> Any:
    """Return the difference of the unit with this name, in the pint registry of another."""
    return difference_of(spelt_like(unit, text, role))


def spelt_like(unit: Any, text: str | None, role: str) -> Any:
    spelt = re.sub(r"(?<=[a-zA-Z])(?=-?\d)", "^", (text or "").split(" since ")[0])  # CF's m2
    try:
        return type(1 * unit)(1.0, spelt).units
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"pint can't read {text!r}, the units of {role}: {error}") from None


def are_same_units(first: object, second: object) -> bool:
    """Tell whether two spellings mean one unit to UDUNITS. One that isn't stated matches any."""
    if first is None or second is None or str(first).strip() == str(second).strip():
        return True
    import cf_units

    try:
        with cf_units.suppress_errors():
            return bool(cf_units.Unit(str(first)) == cf_units.Unit(str(second)))
    except ValueError:
        return False


def differ_by_prefix(first: Any, second: Any) -> bool:
    """Tell whether two `units` attributes plainly differ in scale, as mJy and Jy do."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    short, long = sorted((first.strip(), second.strip()), key=len)
    return bool(short) and re.fullmatch(f"({_PREFIXES}){re.escape(short)}", long) is not None


def sigmas_in(bars: Any) -> float:
    """Return how many standard errors the error bars span, by CF's attribute."""
    stated = getattr(bars, "attrs", {}).get("standard_error_multiplier", 1)
    multiplier = pd.to_numeric(np.ravel(stated), errors="coerce")
    if len(multiplier) != 1 or not 0 < multiplier[0] < np.inf:
        raise ValueError(f"standard_error_multiplier must be a positive number, not {stated!r}")
    return float(multiplier[0])


def _unit_of_bars(bars: Any) -> Any:
    return unit_of(bars.data if isinstance(bars, xr.DataArray | xr.Variable) else bars)


def units_of_errors(bars: Any, data: xr.Variable | None) -> str | None:
    """Name the unit in which error bars weigh. `error_scale` brings a quantity to the data's."""
    own = [_unit_of_bars(bars), getattr(bars, "attrs", {}).get("units")]
    theirs = [] if data is None else [unit_of(data.data), data.attrs.get("units")]
    is_converted = own[0] is not None or (data is not None and theirs[0] is not None)
    stated = [unit for unit in (theirs + own if is_converted else own + theirs) if unit is not None]
    return (str(stated[0]).strip() or "1") if stated else None


def error_scale(role: str, bars: Any, data: xr.Variable) -> float:
    """Return the factor that brings error bars, as they were given, to the unit of the data."""
    wanted, unit = unit_of(data.data), _unit_of_bars(bars)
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
