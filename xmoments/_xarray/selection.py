"""Decides which variables of a Dataset are reduced, and which pass through."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

from xmoments._xarray.arrays import Names, is_numeric, listed
from xmoments._xarray.attributes import Attrs, referenced

_ROLES = {
    "bounds": "holds cell bounds",
    "climatology": "holds cell bounds",
    "grid_mapping": "is a grid mapping",
    "cell_measures": "is a cell measure",
}


def auxiliaries(variables: Mapping[Any, Any]) -> dict[Hashable, str]:
    """Return the variables that CF marks as describing other data, each with its role."""
    roles: dict[Hashable, str] = {}
    for name, variable in variables.items():
        for attribute, role in _ROLES.items():
            if attribute in variable.attrs or attribute in variable.encoding:
                roles.update(dict.fromkeys(referenced(variable, attribute), role))
        if without_flags(variable.attrs).keys() != variable.attrs.keys():
            roles[name] = "holds flags"
    return roles


def without_flags(attrs: Attrs) -> Attrs:
    """Return the attributes without those that mark a variable as flags."""
    marks = ["flag_values", "flag_masks", "flag_meanings"]
    marks += ["standard_name"] * str(attrs.get("standard_name")).endswith("status_flag")
    return {key: value for key, value in attrs.items() if key not in marks}


def select(
    variables: Mapping[Any, Any],
    data_vars: Iterable[Hashable],
    reduced: Names,
    required: Names,
    used: Collection[Hashable],
) -> tuple[list[Hashable], list[Hashable]]:
    """Return the names to reduce and the names that pass through.

    A variable to reduce has some of the dimensions `reduced`, and all of those `required`.
    """
    roles = auxiliaries(variables) | dict.fromkeys(used, "serves as weights or labels")
    chosen, passed, reasons = [], [], []
    for name in data_vars:
        variable = variables[name]
        touched = any(dim in variable.dims for dim in reduced)
        if name in roles:
            reason = roles[name]
        elif not is_numeric(variable):
            reason = f"is not numeric ({variable.dtype})"
        elif lacking := [dim for dim in required if dim not in variable.dims]:
            reason = f"lacks {listed(lacking)}"
        elif reduced and not touched:
            reason = "has no dimension"
        else:
            chosen.append(name)
            continue
        reasons.append(f"{name!r} {reason}")
        if not touched:
            passed.append(name)
    if not chosen:
        why = "; ".join(reasons[:12]) or "the Dataset has no data variables"
        raise ValueError(f"no variable can be reduced over {listed(reduced)}: {why}")
    return chosen, passed
