"""Rewrites CF attributes so that they stay true of a statistic."""

import contextlib
import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np

from xmoments._families.statistics import Statistic
from xmoments._xarray.units import difference_of, parsed_like

Attrs = dict[Any, Any]

#: Attributes that name other variables.
_REFERENCES = (
    "ancillary_variables",
    "bounds",
    "cell_measures",
    "climatology",
    "coordinates",
    "formula_terms",
    "grid_mapping",
)
#: True only of the values as they were stored.
_OF_THE_VALUES = re.compile(
    r"(unpacked_)?valid_.*|flag_.*|actual_range|scale_factor|add_offset|_FillValue|missing_value"
    r"|_Unsigned|_Quantize.*|quantization.*|least_significant_digit|_ChunkSizes"
)
_DECIBELS = re.compile(r"\b(dB|[dD]ecibel)")
_TEMPERATURE = re.compile(
    r"[mu]?K|(?i:(deg(ree)?s?[ _]?|°)[CFK]|(deg(ree)?s?[ _]?)?(kelvins?|celsius|fahrenheit))"
)
_ENTRY = re.compile(r"((?:[^\s:()]+:\s*)+)((?:\([^)]*\)|(?![^\s:()]+:)[^\s()]+|\s+)*)")
_STANDARD_DIMS = ("time", "latitude", "longitude", "depth", "height", "altitude", "realization")


def referenced(variable: Any, attribute: str) -> list[str]:
    """Return the variables that an attribute names. xarray may have moved it to the encoding."""
    text = variable.attrs.get(attribute, variable.encoding.get(attribute))
    return _names_in(text, attribute)


def _names_in(text: object, attribute: str) -> list[str]:
    words = text.replace(":", ": ").split() if isinstance(text, str) else []
    if attribute == "grid_mapping":  # "crs: x y" names all three
        return [word.rstrip(":") for word in words]
    return [word for word in words if not word.endswith(":")]


def without_dangling(attrs: Mapping[Any, Any], present: Collection[Hashable]) -> Attrs:
    """Return attributes without their references to variables that aren't present."""
    out = dict(attrs)
    for attribute in out.keys() & _REFERENCES:
        names = _names_in(attrs.get(attribute), attribute)
        left = [name for name in names if name in present]
        if left and attribute in ("ancillary_variables", "coordinates"):
            out[attribute] = " ".join(left)
        elif left != names:
            del out[attribute]
    return out


def agreed(first: Attrs, second: Attrs) -> Attrs:
    """Return the attributes of both, without those on which they disagree."""
    differing = {
        key for key in first.keys() & second.keys() if not are_equal(first[key], second[key])
    }
    return {key: value for key, value in (first | second).items() if key not in differing}


def are_equal(first: Any, second: Any) -> bool:
    """Compare two attributes, of any type."""
    if isinstance(first, str) and isinstance(second, str):
        return first == second
    with contextlib.suppress(TypeError, ValueError):
        if first is second or np.array_equal(first, second):
            return True
    return repr(first) == repr(second)  # NaN, and arrays inside other things


def standard_name_of(dim: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """Return CF's name for a coordinate, from its attributes or its own name."""
    name = attrs.get("standard_name")
    name = name.strip().lower() if isinstance(name, str) and name.strip() else None
    if "units" in attrs and name not in ("grid_latitude", "grid_longitude"):
        for axis, direction in {"latitude": "north|n", "longitude": "east|e"}.items():
            if re.fullmatch(f"degrees?[_ ]?({direction})", str(attrs.get("units")).strip().lower()):
                return axis
    if name and " " not in name:
        return name
    return str(dim) if dim in _STANDARD_DIMS else None


def title_of(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """Return what a variable is called, if anything."""
    title = attrs.get("long_name") or attrs.get("standard_name") or name
    return None if title is None else str(title)


def _long_name(statistic: Statistic, subject: str | None, partner: str | None) -> str:
    words = statistic.title if subject is None else f"{statistic.title} of {subject}"
    if statistic.assumes != "pairs" or partner is None:
        return words
    if statistic.title.endswith(("slope", "intercept")):
        return f"{words} on {partner}"
    return f"{words} {'with' if subject is None else 'and'} {partner}"


def of_statistic(
    attrs: Mapping[Any, Any],
    name: Hashable,
    statistic: Statistic,
    other: str | None,
    partner: str | None,
) -> Attrs:
    """Return a variable's attributes for a statistic of it, `cell_methods` aside.

    `other` is the units of the second variable, and `partner` what that is called.
    """
    out = {key: value for key, value in attrs.items() if not _OF_THE_VALUES.fullmatch(str(key))}
    out["long_name"] = _long_name(statistic, title_of(name, attrs), partner)
    if statistic.order == 1:
        # Only a cell method can say what has become of the quantity with that name.
        return {k: v for k, v in out.items() if k != "standard_name" or statistic.cell_method}
    for key in "standard_name", "calendar", "units", "units_metadata":
        out.pop(key, None)
    if "units" not in attrs or statistic.power is None:
        return out
    units, other = _of_differences(attrs["units"]), _of_differences(other)
    text = _raised(units, statistic.power)
    if statistic.other_power:
        if other is None:
            return out
        text = _paired(units, other, statistic.other_power)
    if (statistic.power > 1 or statistic.other_power) and _DECIBELS.search(text):
        out["long_name"] += f", in {text}"  # UDUNITS has no power of a logarithm
    else:
        out["units"] = text
    declared = str(attrs.get("units_metadata")).startswith("temperature")
    is_temperature = declared or _TEMPERATURE.fullmatch(units)
    if statistic.power and statistic.order and text != "1" and is_temperature:
        out["units_metadata"] = "temperature: difference"
    return out


def _of_differences(units: Any) -> Any:
    if units is None:
        return None
    return re.split(r"\s+since\s", str(units).strip(), flags=re.IGNORECASE)[0]


def _factor(units: str) -> str:
    return units if re.fullmatch(r"([^\W\d]|[%°])+", units) else f"({units})"


def _raised(units: str, power: int) -> str:
    if power == 0:
        return "1"
    return units if power == 1 or units in ("", "1") else f"{_factor(units)}^{power}"


def _paired(units: str, other: str, power: int) -> str:
    """Return the product of two units, or with a power of -1 their quotient."""
    if units == other:
        return _raised(units, 1 + power)
    if other in ("", "1"):
        return units
    if units in ("", "1"):
        return other if power > 0 else f"1/{_factor(other)}"
    return _factor(units) + (" " if power > 0 else "/") + _factor(other)


def cell_methods(
    old: object, statistic: Statistic, names: Mapping[Hashable, str | None]
) -> str | None:
    """Return `cell_methods` with a statistic added, or None if that wouldn't be valid CF.

    `names` holds what CF can now call each reduced dimension, if anything.
    """
    if statistic.cell_method is None or not names or None in names.values():
        return None
    reduced, entries = dict.fromkeys(names.values()), []
    # An entry is some names, each with a colon, and then a method that may end in a remark.
    for axes, method in _ENTRY.findall(old if isinstance(old, str) else ""):
        earlier = [names.get(name, name) for name in axes.replace(":", " ").split()]
        others = [name for name in earlier if name not in reduced]
        # CF names an axis once. The new method can stand in for a plain mean, but for no other.
        plain = r"(mean|point)\s*(\(.*\))?" if not others else r"(mean|point)\b.*"
        if others != earlier and not re.fullmatch(plain, method.strip()):
            return None
        entries += [(others, method.strip())] if others else []
    entries.append((list(reduced), statistic.cell_method))
    return " ".join("".join(f"{name}: " for name in axes) + method for axes, method in entries)


def quantity(data: Any, unit: Any, statistic: Statistic, other: str | None) -> Any:
    """Return a statistic of values in a pint unit as a quantity."""
    if unit is None or statistic.power is None:
        return data
    make = type(1 * unit)
    if statistic.order == 1 or statistic.power == 0:
        return make(data, unit if statistic.power else "")
    unit = difference_of(unit) ** statistic.power
    if statistic.other_power:
        unit = unit * parsed_like(unit, other) ** statistic.other_power
    return make(data, unit)
