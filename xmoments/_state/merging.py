"""Merges two labelled states, if they belong together."""

from dataclasses import replace
from typing import Any

import xarray as xr

from xmoments._state.contents import Contents
from xmoments._state.joining import agreed, join, joint_coords, moved
from xmoments._xarray.comparison import mapping_difference
from xmoments._xarray.summary import Summary, in_slots


def merge_pair(first: Contents, second: Contents) -> Contents:
    """Return the state of the points of both."""
    from xmoments import _dask

    _require_alike(first, second)
    left, right = first.summary, second.summary
    labels, places = join(left.cells, right.cells)
    theirs = {o.name: (o, v) for o, v in zip(right.origins, right.variables(), strict=True)}
    variables, origins = [], []
    for origin, own in zip(left.origins, left.variables(), strict=True):
        other_origin, other = theirs[origin.name]
        pair = moved(own, places[0], 0), moved(other.transpose(*own.dims), places[1], 0)
        variables.append(xr.Variable(own.dims, _dask.merged(pair[0].data, pair[1].data)))
        attrs = agreed(origin.attrs, other_origin.attrs)
        origins.append(replace(origin, attrs=attrs, over=origin.over | other_origin.over))

    coords = joint_coords(left.data, right.data, labels, places)
    data = in_slots(variables, coords, agreed(left.data.attrs, right.data.attrs))
    a, b = first.options, second.options
    options = replace(
        a,
        min_count=max(a.min_count or 0, b.min_count or 0) or None,
        keep_attrs=a.keep_attrs if b.keep_attrs is None or a.keep_attrs is False else b.keep_attrs,
    )
    shown = {*left.cells.coords, *right.cells.coords}
    remembered = (left.remembered | right.remembered) - shown
    summary = Summary(data, tuple(origins), left.is_dataset or right.is_dataset, {}, remembered)
    return Contents(summary, options, first.weighted)


def _traits(contents: Contents) -> dict[str, Any]:
    summary = contents.summary
    traits: dict[str, Any] = {
        "variables": sorted((origin.name for origin in summary.origins), key=repr),
        "weight_kind": contents.options.weight_kind,
        "skipna": contents.options.skipna,
        "weights": "given" if contents.weighted else "none",
    }
    for origin, variable in zip(summary.origins, summary.variables(), strict=True):
        units = origin.attrs.get("units") if origin.unit is None else origin.unit
        traits[f"dimensions of {origin.name!r}"] = sorted(variable.dims[1:], key=repr)
        traits[f"units of {origin.name!r}"] = units if units is None else str(units).strip()
    return traits


def _require_alike(first: Contents, second: Contents) -> None:
    theirs = _traits(second)
    for what, own in _traits(first).items():
        if own != theirs[what]:
            raise ValueError(
                f"can't merge states that differ in {what}: {own!r} and {theirs[what]!r}"
            )
    if difference := mapping_difference(first.summary.data, second.summary.data):
        raise ValueError(f"can't merge states that differ in {difference}")
