"""Decides which variables of a Dataset are reduced, and which pass through."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import xarray as xr

from xmoments._cf.as_read import FAULT
from xmoments._cf.attributes import referenced
from xmoments._engine.arrays import LacksError, Names, is_measurable, listed

FLAGS = "holds flags"
_ROLES = {
    "bounds": "holds cell bounds",
    "climatology": "holds cell bounds",
    "grid_mapping": "is a grid mapping",
    "cell_measures": "is a cell measure",
}
_MARKS_OF_FLAGS = {"flag_values", "flag_masks", "flag_meanings"}


def auxiliaries(variables: Mapping[Any, Any]) -> dict[Hashable, str]:
    """Return the variables that CF marks as describing other data, each with its role."""
    roles: dict[Hashable, str] = {}
    for name, variable in variables.items():
        attrs = variable.attrs
        for attribute, role in _ROLES.items():
            if attribute in attrs or attribute in variable.encoding:
                roles.update(dict.fromkeys(referenced(variable, attribute), role))
        is_status = str(attrs.get("standard_name")).endswith("status_flag")
        if is_status or not _MARKS_OF_FLAGS.isdisjoint(attrs):
            roles[name] = FLAGS
    return roles


def reduced_and_passed(
    data: xr.Dataset, reduced: Names, required: Names, used: Collection[Hashable]
) -> tuple[list[Hashable], list[Hashable]]:
    """Return the names to reduce and the names that pass through.

    A variable to reduce has some of the dimensions `reduced`, and all of those `required`.
    """
    roles = auxiliaries(data.variables) | dict.fromkeys(used, "serves as weights or labels")
    chosen, passed, reasons = [], [], []
    for name, variable in data.data_vars.variables.items():
        is_touched = any(dim in variable.dims for dim in reduced)
        if name in roles:
            reason = roles[name]
        elif not is_measurable(variable):
            reason = f"is not numeric ({variable.dtype})"
        elif lacking := [dim for dim in required if dim not in variable.dims]:
            reason = f"lacks {listed(lacking)}"
        elif reduced and not is_touched:
            reason = "has no dimension"
        else:
            chosen.append(name)
            continue
        reasons.append(f"{name!r} {reason}")
        if not is_touched and FAULT not in variable.encoding:
            passed.append(name)
    if not chosen:
        why = "; ".join(reasons[:12]) or "the Dataset has no data variables"
        raise LacksError(f"no variable can be reduced over {listed(reduced)}: {why}")
    return chosen, passed
