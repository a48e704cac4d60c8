"""Joins the labels of two states, and lays their variables out along the joint ones."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf import climatology, times
from xmoments._cf.attributes import agreed_but_for_spelling
from xmoments._cf.encoding import bounds_of
from xmoments._cf.units import are_same_units
from xmoments._engine.arrays import listed, taken
from xmoments._labels.comparison import (
    agree,
    identical,
    index_of,
    kind_of,
    positions,
    require_one_precision,
    snapped,
)
from xmoments._stats.arithmetic import Integers

#: For each dimension that must move, where a side holds each joint label, or -1.
Places = dict[Hashable, Integers]


def join(left: xr.Dataset, right: xr.Dataset) -> tuple[dict[Hashable, pd.Index], list[Places]]:
    """Return the joint labels of the dimensions whose labels differ, and each side's places."""
    labels: dict[Hashable, pd.Index] = {}
    places: list[Places] = [{}, {}]
    for dim in left.dims:
        if dim not in right.dims:
            continue
        a, b = index_of(left, dim), index_of(right, dim)
        try:
            if a is None or b is None:
                if left.sizes[dim] != right.sizes[dim]:
                    sizes = f"{left.sizes[dim]} and {right.sizes[dim]}"
                    raise ValueError(f"the lengths are {sizes}, with no labels to match them by")
                continue
            units = [side[dim].attrs.get("units") for side in (left, right)]
            if not are_same_units(*units):
                raise ValueError(f"their labels are in different units, {listed(units)}")
            if a.dtype != b.dtype or not identical(a, b):
                labels[dim], places[0][dim], places[1][dim] = _union(a, b)
        except ValueError as error:
            raise ValueError(f"can't merge states along {dim!r}: {error}") from None
    return labels, places


def by_position(left: xr.Dataset, right: xr.Dataset) -> set[Hashable]:
    """Return the dimensions that a side has no labels along."""
    return {dim for dim in left.dims if index_of(left, dim) is None or index_of(right, dim) is None}


def _union(a: pd.Index, b: pd.Index) -> tuple[pd.Index, Integers, Integers]:
    a, b = snapped(a, b)
    if len(a) and len(b) and kind_of(a) != kind_of(b):
        raise ValueError(f"one has labels that are {kind_of(a)}, the other {kind_of(b)}")
    if identical(a, b):
        return a, np.arange(len(a)), np.arange(len(b))
    for index in a, b:
        if not index.is_unique:
            raise ValueError(f"the labels {listed(index[index.duplicated()][:4], 3)} are repeated")
    require_one_precision(a, b)
    if not len(a) or not len(b):
        every, none = np.arange(len(a) + len(b)), np.full(len(a) + len(b), -1)
        return (a, every, none) if len(a) else (b, none, every)

    in_b, new = positions(a, b), np.flatnonzero(positions(b, a) < 0)
    at_a = np.concatenate([np.arange(len(a)), np.full(len(new), -1)])
    at_b = np.concatenate([in_b, new])
    joint = a.append(b[new]) if len(new) else a
    if [getattr(index, "is_overlapping", False) for index in (a, b, joint)] == [False, False, True]:
        raise ValueError(f"their bins overlap: {listed(a[:4], 3)} and {listed(b[:4], 3)}")
    order = _order(a, b, joint, at_b)
    return joint[order], at_a[order], at_b[order]


def _order(a: pd.Index, b: pd.Index, joint: pd.Index, at_b: Integers) -> Integers:
    """Keep the order of a side that has every label. Otherwise sort, in the sides' direction."""
    if len(joint) == len(a):
        return np.arange(len(joint))
    falling = all(i.is_monotonic_decreasing for i in (a, b)) and max(len(a), len(b)) > 1
    if len(joint) == len(b):
        return np.argsort(at_b)
    try:
        return joint.argsort()[:: -1 if falling else 1]
    except TypeError:
        return np.arange(len(joint))


def moved(variable: xr.Variable, places: Places, fill: Any = None) -> xr.Variable:
    """Lay a variable out along the joint labels. Those it lacks get `fill`, or any of its own."""
    for dim, at in places.items():
        if dim not in variable.dims or np.array_equal(at, np.arange(variable.sizes[dim])):
            continue
        if not variable.sizes[dim]:
            shape = [len(at) if d == dim else n for d, n in variable.sizes.items()]
            variable = xr.Variable(variable.dims, np.zeros(shape))
            continue
        # Repeating the last real place keeps Dask from gathering across chunks.
        nearest = at[
            np.maximum.accumulate(np.where(at < 0, np.argmax(at >= 0), np.arange(len(at))))
        ]
        variable = taken(variable, dim, nearest)
        if fill is not None and (at < 0).any():
            variable = variable.where(xr.Variable([dim], at >= 0), fill)
    return variable


def joint_coords(
    left: xr.Dataset,
    right: xr.Dataset,
    labels: dict[Hashable, pd.Index],
    places: Sequence[Places],
    unlabelled: set[Hashable],
) -> xr.Coordinates:
    """Return the joint labels, with the other coordinates on which the sides agree.

    They must agree on those along the `unlabelled` dimensions, whose cells are paired by position.
    """
    sides = [side.coords.to_dataset() for side in (left, right)]
    bounds = {name for side in sides for v in side.variables.values() for name in bounds_of(v)}
    # The years that a climatology spans grow with its data.
    spans = {
        s[dim].attrs.get("climatology") for s in sides for dim in climatology.DATE_PARTS if dim in s
    }
    joint = xr.Dataset()
    for dim in dict.fromkeys([*sides[0].dims, *sides[1].dims]):
        have = [side for side in sides if index_of(side, dim) is not None]
        if not have:
            continue
        attrs = agreed_but_for_spelling(have[0][dim].attrs, have[-1][dim].attrs)
        if dim not in labels:
            indexed = have[0].xindexes.get_all_coords(dim) if dim in have[0].xindexes else [dim]
            own = have[0].drop_vars([name for name in have[0].coords if name not in indexed])
            joint = joint.assign_coords(own.copy().coords)
        elif isinstance(index := labels[dim], pd.MultiIndex):
            joint = joint.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
        else:
            joint = joint.assign_coords({dim: ([dim], index.rename(None))})
        joint.variables[dim].attrs = attrs
        joint.variables[dim].encoding = have[-1][dim].encoding | have[0][dim].encoding
    for name in dict.fromkeys([*sides[0].coords, *sides[1].coords]):
        found = [(s.variables[name], at) for s, at in zip(sides, places, strict=True) if name in s]
        if name in joint.coords or (name in spans and len(found) < 2):
            continue
        if (variable := _followed(found, name in bounds, name in spans)) is not None:
            joint.coords[name] = variable
        elif len(found) == 2 and name not in bounds:
            for dim in unlabelled.intersection(found[0][0].dims):
                raise ValueError(
                    f"can't merge states along {dim!r}: it has no index, and their coordinate "
                    f"{name!r} differs, so cells at one position aren't the same. Label them "
                    f"first, with set_index({dim}={name!r}) or --index"
                )
    return joint.coords


def _followed(
    sides: list[tuple[xr.Variable, Places]], complete: bool, widens: bool
) -> xr.Variable | None:
    """Return a coordinate along the joint labels, or None if the sides disagree on it.

    Bounds are of use only if they are `complete`. A pair that `widens` takes in the other side's.
    """
    sides = [pair for pair in sides if pair[0].size] or sides[:1]
    dims = sides[0][0].dims
    if any(set(variable.dims) != set(dims) for variable, _ in sides):
        return None
    variables = [variable.to_base_variable().transpose(*dims).compute() for variable, _ in sides]
    if all(isinstance(v.dtype, np.dtype) and times.is_time(v.dtype) for v in variables):
        alike = times.in_one_form([variable.values for variable in variables])
        variables = [
            variable.copy(data=dates) for variable, dates in zip(variables, alike, strict=True)
        ]
    laid, covered, held = [], [], []
    for variable, (_, places) in zip(variables, sides, strict=True):
        laid.append(moved(variable, places))
        covered.append(moved(xr.Variable(dims, np.ones(variable.shape, bool)), places, False) != 0)
        held.append(covered[-1] & laid[-1].notnull())
    if laid[0].shape != laid[-1].shape or (complete and not (covered[0] | covered[-1]).all()):
        return None
    first, last = (xr.DataArray(variable) for variable in (laid[0], laid[-1]))
    both = (held[0] & held[-1]).values
    try:
        if widens and len(sides) == 2:
            ends = np.sort(np.concatenate([first.values, last.values], axis=-1))[..., [0, -1]]
            first = first.copy(data=np.where(both, ends, first.values))
        elif len(sides) == 2 and not agree(first.values[both], last.values[both]):
            return None
        values = first if held[0].all() else first.where(held[0], last)
    except TypeError:
        return None
    either = held[0] | held[-1]
    values = values if either.all() else values.where(either)
    attrs = agreed_but_for_spelling(variables[0].attrs, variables[-1].attrs)
    return xr.Variable(dims, values.data, attrs, variables[-1].encoding | variables[0].encoding)
