"""Rewrites CF attributes so that they stay true of a statistic."""

import contextlib
import functools
import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from xmoments._cf.units import are_same_units, difference_of, parsed_like
from xmoments._stats.pairs import PAIR
from xmoments._stats.statistics import Statistic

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
_SHORT_NAMES = {"lat": "latitude", "lon": "longitude"}
_DIRECTIONS = {
    **dict.fromkeys(["longitude", "rlon", "projection_x_coordinate"], "X"),
    **dict.fromkeys(["latitude", "rlat", "projection_y_coordinate"], "Y"),
    **dict.fromkeys(["depth", "height", "altitude", "air_pressure"], "Z"),
    "time": "T",
}
_STAGGERED = re.compile(r"_(stag|rho|psi|[tuvwf])$")
#: These give the same when taken within each year first, and then over the years.
_POOLING = "mean", "minimum", "maximum", "sum"


class Partners(NamedTuple):
    """What is known of the inputs beside the values."""

    #: The units of the second variable, and what it is called.
    other_units: str | None = None
    other_title: str | None = None
    #: The units of the whole weight, error bars included.
    weight_units: str | None = None


_ALONE = Partners()


def referenced(variable: Any, attribute: str) -> list[str]:
    """Return the variables that an attribute names. xarray may have moved it to the encoding."""
    text = variable.attrs.get(attribute, variable.encoding.get(attribute))
    return _names_in(text, attribute)


def _names_in(text: object, attribute: str) -> list[str]:
    words = text.replace(":", ": ").split() if isinstance(text, str) else []
    words = [word.rpartition("/")[2] for word in words]  # a path leads to another group
    if attribute == "grid_mapping":  # "crs: x y" names all three
        return [word.rstrip(":") for word in words]
    return [word for word in words if not word.endswith(":")]


def gathered_axes(variables: Mapping[Any, Any], dims: Iterable[Hashable]) -> list[str]:
    """Return the axes of the grid that some of these dimensions pick points from, by CF 8.2."""
    lists = (variables[dim] for dim in dims if dim in variables)
    return [axis for points in lists for axis in referenced(points, "compress")]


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


def agreed_but_for_spelling(first: Attrs, second: Attrs) -> Attrs:
    """Return the same, but keep the first's units if the second only spells them otherwise."""
    if "units" in first and are_same_units(first["units"], second.get("units")):
        second = second | {"units": first["units"]}
    return agreed(first, second)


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


def axis_of(name: Hashable, variable: Any) -> str:
    """Return what a coordinate measures, such as "latitude"."""
    name = str(name).lower()
    axis = standard_name_of(name, variable.attrs) or name
    return _SHORT_NAMES.get(axis, axis).removeprefix("grid_")


def degrees_in(angles: Any) -> float:
    """Return the degrees in the unit of some angles."""
    return float(np.rad2deg(1)) if str(angles.attrs.get("units")).startswith("rad") else 1.0


def direction_of(array: Any, dim: Hashable) -> str:
    """Return X, Y, Z or T for a dimension, or else its name without a mark of a staggered grid."""
    labels = array[dim].variable
    declared = str(labels.attrs.get("axis", labels.attrs.get("cartesian_axis"))).strip().upper()
    if declared in ("X", "Y", "Z", "T"):
        return declared
    if "positive" in labels.attrs:
        return "Z"
    if labels.dtype.kind == "M":
        return "T"
    return _DIRECTIONS.get(axis_of(dim, labels)) or _STAGGERED.sub("", str(dim).lower())


def title_of(name: Hashable, attrs: Mapping[Any, Any]) -> str | None:
    """Return what a variable is called, if anything."""
    title = attrs.get("long_name") or attrs.get("standard_name") or name
    return None if title is None else str(title)


def _long_name(statistic: Statistic, subject: str | None, partner: str | None) -> str:
    words = statistic.title if subject is None else f"{statistic.title} of {subject}"
    if statistic.needs != PAIR or partner is None:
        return words
    if statistic.title.endswith(("slope", "intercept")):
        return f"{words} on {partner}"
    return f"{words} {'with' if subject is None else 'and'} {partner}"


def of_statistic(
    attrs: Mapping[Any, Any], name: Hashable, statistic: Statistic, partners: Partners = _ALONE
) -> Attrs:
    """Return a variable's attributes for a statistic of it, `cell_methods` aside."""
    other, partner, weight_units = partners
    out = {key: value for key, value in attrs.items() if not _OF_THE_VALUES.fullmatch(str(key))}
    out["long_name"] = _long_name(statistic, title_of(name, attrs), partner)
    if statistic.order == 1:
        # Only a cell method can say what has become of the quantity with that name.
        return {k: v for k, v in out.items() if k != "standard_name" or statistic.cell_method}
    for key in "standard_name", "calendar", "units", "units_metadata":
        out.pop(key, None)
    if statistic.power is None and statistic.weight_power and weight_units:
        out["units"] = weight_units
    if statistic.power is None and statistic.other_power and other:
        out["units"] = other
    if "units" not in attrs or statistic.power is None:
        return out
    units, other = _of_differences(attrs["units"]), _of_differences(other)
    text = _raised(units, statistic.power)
    if statistic.other_power:
        if other is None:
            return out
        text = _paired(units, other, statistic.other_power)
    if statistic.weight_power and weight_units:
        text = _paired(text, weight_units, 1)
    if text != units and statistic.power and _DECIBELS.search(text):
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


def product_of(units: Iterable[str | None]) -> str | None:
    """Return the product of those units that are stated."""
    stated = [unit for unit in units if unit]
    return functools.reduce(functools.partial(_paired, power=1), stated) if stated else None


def inverse_square(units: str | None) -> str | None:
    """Return the units of the weights that error bars in these units give."""
    return units and _raised(_of_differences(units), -2)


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


def methods_over_years(
    old: object, statistic: Statistic, names: Mapping[Hashable, str | None], is_yearly: bool
) -> str | None:
    """Return the `cell_methods` of a climatology, by CF 7.4, or None if none would be true.

    The one dimension without a name is the time. `is_yearly` says that a year gave one step.
    """
    in_time = [dim for dim, name in names.items() if name is None]
    in_space = {dim: name for dim, name in names.items() if name is not None}
    within: list[str] = []
    entries = []
    for axes, method in _ENTRY.findall(old if isinstance(old, str) else ""):
        earlier = axes.replace(":", " ").split()
        others = [name for name in earlier if name not in (*in_time, "time")]
        within += method.split()[:1] if others != earlier else []
        entries += [f"{name}:" for name in others] + [method.strip()] * bool(others)
    if len(in_time) != 1 or len(within) > 1 or (over := statistic.cell_method) is None:
        return None
    if over in _POOLING and within in ([], ["point"], [over]):
        within = [over]
    elif in_space or not is_yearly:
        return None
    before = cell_methods(" ".join(entries), statistic, in_space) if in_space else " ".join(entries)
    if before is None:
        return None
    return f"{before} time: {(within or ['point'])[0]} within years time: {over} over years".strip()


def quantity(data: Any, unit: Any, statistic: Statistic, partners: Partners = _ALONE) -> Any:
    """Return a statistic of values in a pint unit as a quantity."""
    if unit is None or statistic.power is None:
        return data
    make = type(1 * unit)
    if statistic.order == 1 or statistic.power == 0:
        return make(data, unit if statistic.power else "")
    unit = difference_of(unit) ** statistic.power
    if statistic.other_power:
        unit = unit * parsed_like(unit, partners.other_units, "other") ** statistic.other_power
    if statistic.weight_power and partners.weight_units:
        unit = unit * parsed_like(unit, partners.weight_units, "the weights")
    return make(data, unit)
