"""Merges two labelled states, if they belong together."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from xmoments._calls.summary import Origin, Summary, in_slots
from xmoments._cf.attributes import agreed, agreed_but_for_spelling
from xmoments._cf.units import are_same_units
from xmoments._engine.arrays import FIELD
from xmoments._labels.comparison import mapping_difference
from xmoments._state.labels import by_position, join, joint_coords, moved
from xmoments._state.repeats import checked, joint_record
from xmoments._stats.family import Family, family_of

#: What a state of an earlier release doesn't say, nor one that was made without it.
_OPTIONAL = "floor", "other_name", "other_units", "weight_units", "error_units"


def merge_pair(left: Summary, right: Summary, allow_repeats: bool = False) -> Summary:
    """Return the state of the points of both."""
    from xmoments._engine.graphs.states import by_cell
    from xmoments._kernels.merge import merged

    _require_alike(left, right)
    family = family_of(frozenset(left.family.parts) & set(right.family.parts))
    left, right = _narrowed(left, family), _narrowed(right, family)
    labels, places = join(left.cells, right.cells)
    unlabelled = by_position(left.cells, right.cells)
    coords = joint_coords(left.data, right.data, labels, places, unlabelled)
    left, right = checked(left, right, coords.to_dataset(), places, allow_repeats)
    theirs = {o.name: (o, v) for o, v in zip(right.origins, right.variables(), strict=True)}
    variables, origins = [], []
    for origin, states in zip(left.origins, left.variables(), strict=True):
        other_origin, other = theirs[origin.name]
        pair = moved(states, places[0], 0), moved(other.transpose(*states.dims), places[1], 0)
        total = by_cell(partial(merged, family), len(family.fields), pair[0].data, pair[1].data)
        variables.append(xr.Variable(states.dims, total))
        origins.append(_joint_origin(origin, other_origin))

    data = in_slots(variables, coords, agreed(left.data.attrs, right.data.attrs))
    a, b = left.options, right.options
    options = replace(
        a,
        inputs={**a.inputs, **b.inputs},
        min_count=max(a.min_count or 0, b.min_count or 0) or None,
        keep_attrs=a.keep_attrs if b.keep_attrs is None or a.keep_attrs is False else b.keep_attrs,
    )
    shown = {*left.cells.coords, *right.cells.coords}
    remembered = (left.remembered | right.remembered) - shown
    is_dataset = left.is_dataset or right.is_dataset
    joint = Summary(data, tuple(origins), is_dataset, family, options, {}, remembered)
    return replace(
        joint,
        tags=left.tags | right.tags,
        record=joint_record((left, right), data, places),
        opened=left.opened | right.opened,
        reads=left.reads | right.reads,
    )


def _joint_origin(first: Origin, second: Origin) -> Origin:
    known = {name: getattr(second, name) for name in _OPTIONAL if getattr(first, name) is None}
    attrs = agreed_but_for_spelling(first.attrs, second.attrs)
    return replace(first, attrs=attrs, over=first.over | second.over, **known)


def _narrowed(summary: Summary, family: Family) -> Summary:
    """Drop the fields of the parts that a family lacks."""
    if summary.family.fields == family.fields:
        return summary
    rows = [summary.family.fields.index(field) for field in family.fields]
    return replace(summary, data=summary.data.isel({FIELD: rows}), family=family)


def _traits(summary: Summary) -> dict[str, Any]:
    traits: dict[str, Any] = {
        "variables": sorted((origin.name for origin in summary.origins), key=repr),
        "weight_kind": summary.options.weight_kind,
        "skipna": summary.options.skipna,
        "weights": "given" if summary.options.is_weighted else "none",
        "noise": "taken out" if "noise" in summary.options.inputs else "left in",
        "other": "given" if "other" in summary.options.inputs else "none",
    }
    for origin, variable in zip(summary.origins, summary.variables(), strict=True):
        traits[f"dimensions of {origin.name!r}"] = sorted(variable.dims[1:], key=repr)
    return traits


def _require_alike(first: Summary, second: Summary) -> None:
    theirs = _traits(second)
    for what, value in _traits(first).items():
        if value != theirs[what]:
            raise ValueError(
                f"can't merge states that differ in {what}: {value!r} and {theirs[what]!r}"
            )
    origins = {origin.name: origin for origin in second.origins}
    for origin in first.origins:
        for what, a, b in _differences(origin, origins[origin.name]):
            raise ValueError(f"can't merge states that differ in {what}: {a!r} and {b!r}")
    if difference := mapping_difference(first.data.variables, second.data.variables):
        raise ValueError(f"can't merge states that differ in {difference}")


def _differences(first: Origin, second: Origin) -> Iterator[tuple[str, Any, Any]]:
    """Compare what both sides state."""
    stated = _units(first), _units(second)
    # One side may have been given error bars, and the other the weights that those make.
    if not any(all(own[what] for own in stated) for what in ("the weights", "the error bars")):
        for own, origin in zip(stated, (first, second), strict=True):
            own["the weights"] = origin.partners.weight_units
    for what in stated[0]:
        if not are_same_units(stated[0][what], stated[1][what]):
            yield f"units of {what}", stated[0][what], stated[1][what]
    a, b = first.floor, second.floor
    if a is not None and b is not None and not math.isclose(a, b, rel_tol=1e-9):
        yield "floor", a, b
    if len({first.other_name, second.other_name} - {None}) > 1:
        yield "the name of other", first.other_name, second.other_name


def _units(origin: Origin) -> dict[str, str | None]:
    units = origin.attrs.get("units") if origin.unit is None else origin.unit
    return {
        repr(origin.name): None if units is None else str(units).strip(),
        "other": origin.other_units,
        "the weights": origin.weight_units,
        "the error bars": origin.error_units,
    }
