"""`select`: cuts axes by their labels, masks points, and drops rows, all without loading data."""

import functools
import math
import operator
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.as_read import FAULT, cleaned
from xmoments._cf.attributes import axis_of, degrees_in
from xmoments._cf.roles import FLAGS, auxiliaries
from xmoments._cf.times import date_part, is_time, local_times, without_time_zone
from xmoments._cf.units import are_same_units
from xmoments._datasets.archives.conditions import Condition, Range, in_any
from xmoments._datasets.archives.data_file import measured_in
from xmoments._datasets.archives.layouts import (
    describes_layout,
    only_kept,
    out_of_reach,
    rebuilt,
)
from xmoments._engine.arrays import is_measurable, listed
from xmoments._files.dates import counts_time
from xmoments._groups.consecutive import cut_by
from xmoments._groups.links import Link, links_in
from xmoments._labels.inputs import matched
from xmoments._labels.names import contents, require_date_part, split_label, variable_named
from xmoments._labels.timeline import holds_dates
from xmoments._stats.arithmetic import Array

Selections: TypeAlias = Mapping[Any, Any] | None


@dataclass(frozen=True)
class Wanted:
    """The labels that are selected of one coordinate, or of a part of its dates."""

    label: Hashable
    ranges: tuple[Range, ...]

    @classmethod
    def each_in(cls, sel: Selections) -> list["Wanted"]:
        if sel is not None and not isinstance(sel, Mapping):
            raise TypeError(f"sel must map coordinates to labels or slices, not be {sel!r}")
        each = []
        for label, value in (sel or {}).items():
            several = isinstance(value, list | tuple | set | range) or np.ndim(value) > 0
            ranges = [Range.of(label, item) for item in (value if several else [value])]
            each.append(cls(label, tuple(dict.fromkeys(ranges))))
        return each

    def __str__(self) -> str:
        return " or ".join(map(str, self.ranges)) or f"{self.label}=[]"

    def holds(self, variables: Mapping[Any, xr.Variable]) -> xr.Variable:
        """Tell which labels of an object are selected; lazily, if they are lazy."""
        name, part = split_label(self.label, variables)
        variable, turn = variables[name], turn_of(self.label, variables)
        if part is not None:
            require_date_part(name, variable, part)
        elif counts_time(variable.attrs):
            raise ValueError(
                f"selecting by {name!r} needs dates, but its {contents(variable)} can't be decoded"
            )
        ranges = [span.in_zone(getattr(variable.dtype, "tz", None)) for span in self.ranges]
        labels = cleaned(variable, name) if is_time(variable.dtype) else variable
        return _tested(functools.partial(_within, ranges, part, turn), labels)

    def span(self, sources: Iterable[Mapping[Any, xr.Variable]]) -> str | None:
        """Say what labels there are, if none of them is selected."""
        ends = []
        for variables in sources:
            if self.holds(variables).any():
                return None
            name, part = split_label(self.label, variables)
            labels = part_of(local_times(variables[name]), part)
            if (known := labels[~pd.isna(labels)]).size:
                ends += [min(known), max(known)]
        if not ends:
            return f"{self.label} has no labels"
        return f"{self.label} runs from {_shown(min(ends))} to {_shown(max(ends))}"


def _within(ranges: list[Range], part: str | None, turn: float | None, labels: Array) -> Array:
    return in_any(ranges, part_of(labels, part), turn)


def turn_of(label: Hashable, variables: Mapping[Any, xr.Variable]) -> float | None:
    """Return the period of angles, or infinity for labels that start again, as months do."""
    name, part = split_label(label, variables)
    if part is not None:
        return None if part in ("year", "date", "season") else math.inf
    is_angle = axis_of(name, variables[name]) in ("longitude", "ra", "rlon")
    return 360 / degrees_in(variables[name]) if is_angle else None


def part_of(labels: Array, part: str | None) -> Array:
    return labels if part is None else date_part(xr.DataArray(labels), part).values


def _shown(label: Any) -> str:
    return str(pd.Timestamp(label) if isinstance(label, np.datetime64) else label)


def _tested(test: Any, variable: xr.Variable) -> xr.Variable:
    if variable.chunks is None:
        return xr.Variable(variable.dims, test(local_times(variable)))
    test(np.empty(0, variable.dtype))  # a value of the wrong kind is refused now
    meta = np.empty((0,) * variable.ndim, bool)
    return xr.Variable(variable.dims, variable.data.map_blocks(test, meta=meta))


def nothing_selected(
    wanted: Sequence[Wanted], sources: Sequence[Mapping[Any, xr.Variable]]
) -> ValueError:
    """Return the error for a selection of no points."""
    spans = list(filter(None, (labels.span(sources) for labels in wanted)))
    return ValueError(
        f"{' and '.join(map(str, wanted))} selects nothing: "
        f"{', '.join(spans) or 'no point meets all'}"
    )


def select(
    data: xr.Dataset,
    sel: Selections = None,
    *,
    where: str | Iterable[str] = (),
    rows: Hashable | None = None,
) -> xr.Dataset:
    """Keep some points of a Dataset, as ``--sel`` and ``--where`` do. Lazy data stays lazy.

    A selection along an axis cuts it. Any other, and each condition, makes the data variables
    missing where it fails. Coordinates, and variables that lack one of its dimensions, stay whole.
    The stations or profiles of a ragged array that fail are dropped, with their points.

    Parameters
    ----------
    data : Dataset
    sel : mapping, optional
        As for :func:`open_archive`.
    where : str or list of str
        Comparisons of a variable with a value or with another, such as ``"flag==0"`` and
        ``"tas>p90"``, which must all hold.
    rows : name, optional
        The dimension of a table, or the row sizes of a ragged array. Rows that fail are dropped.

    Examples
    --------
    >>> table = xr.Dataset({"mag": ("row", [17, 18, 19.0]), "band": ("row", ["g", "r", "g"])})
    >>> xmoments.select(table, where="band==g", rows="row").mag.values
    array([17., 19.])
    """
    if not isinstance(data, xr.Dataset):
        raise TypeError(f"expected a Dataset, not {type(data).__name__}")
    wanted = Wanted.each_in(sel)
    conditions = [Condition.parse(text) for text in ([where] if isinstance(where, str) else where)]
    links = links_in(data.variables)
    has_sizes = rows is not None and rows not in data.dims
    if has_sizes:
        sizes = variable_named(data, rows, "row sizes")
        links = list({*links, Link(rows, sizes.dims[0], cut_by(data, sizes)[0], True)})
    dropped = {(rows,), *((link.instances,) for link in links)}

    cuts: dict[Hashable, xr.Variable] = {}
    masks, tested = [], []
    for labels in wanted:
        variable_named(data, labels.label, "a selection")
        name, _ = split_label(labels.label, data.variables)
        if name not in data.variables:
            raise ValueError(f"can't select by {name!r}: that dimension has no coordinate")
        tested.append(name)
        masks.append(labels.holds(data.variables))
        if name in data.indexes and data[name].dims not in dropped and not has_sizes:
            cuts[name] = masks.pop() & cuts.get(name, True)
    if not all(mask.any() for mask in _joint([*masks, *cuts.values()])):
        raise nothing_selected(wanted, [data.variables])
    for condition in conditions:
        if condition.name in data.dims and condition.name not in data.variables:
            raise ValueError(f"can't test {condition.name!r}: that dimension has no coordinate")
        array = variable_named(data, condition.name, "a condition")
        tested.append(split_label(condition.name, data.variables)[0])
        is_ordered = array.dtype.kind in "iufm" or holds_dates(array.name, array.variable)
        if is_ordered and condition.may_name and condition.value in data.variables:
            masks.append(_compared(condition, array, data[condition.value]))
            continue
        holds = condition.in_zone(getattr(array.dtype, "tz", None)).holds
        masks.append(_tested(holds, cleaned(array.variable, condition.name)))

    for name in tested:
        data = data.assign(
            out_of_reach(data.variables, measured_in(data.variables, data.coords), name)
        )
    data = _masked(data, [mask for mask in masks if mask.dims not in dropped])
    by_rows = _joint([mask for mask in masks if mask.dims in dropped])
    linked = {dim for link in links for dim in (link.instances, link.samples)}
    by_rows += [cuts.pop(dim) for dim in linked & cuts.keys()]
    data = _without_rows(data, _joint(by_rows), links) if by_rows else data
    return data.isel({dim: np.flatnonzero(kept.values) for dim, kept in cuts.items()})


def _compared(condition: Condition, left: xr.DataArray, right: xr.DataArray) -> xr.Variable:
    kinds = ["number" if own.dtype.kind in "biuf" else own.dtype.kind for own in (left, right)]
    if kinds[0] != kinds[1]:
        raise ValueError(f"{condition} compares {contents(left)} with {contents(right)}")
    units = [own.attrs.get("units") for own in (left, right)]
    if kinds[0] == "number" and not are_same_units(*units):
        raise ValueError(f"{condition} compares variables in different units, {listed(units)}")
    sides = (
        cleaned(without_time_zone(own).variable, own.name).to_base_variable()
        for own in (left, right)
    )
    mask: xr.Variable = condition.between(*sides)
    return mask


def _joint(masks: list[xr.Variable]) -> list[xr.Variable]:
    """Join the masks that have the same dimensions."""
    alike: dict[frozenset[Hashable], list[xr.Variable]] = {}
    for mask in masks:
        alike.setdefault(frozenset(mask.dims), []).append(mask)
    return [functools.reduce(operator.and_, several) for several in alike.values()]


def _masked(data: xr.Dataset, masks: list[xr.Variable]) -> xr.Dataset:
    if not masks:
        return data
    mask, roles = functools.reduce(operator.and_, masks), auxiliaries(data.variables)
    names = [name for name in data.data_vars if roles.get(name, FLAGS) == FLAGS]
    names = [name for name in names if is_measurable(data.variables[name])]
    names = [name for name in names if not describes_layout(data.variables[name].attrs)]
    names = [name for name in names if FAULT not in data.variables[name].encoding]
    fitting = [name for name in names if set(mask.dims) <= set(data.variables[name].dims)]
    if names and not fitting:
        lacking = [dim for dim in mask.dims if dim not in data[names[0]].dims]
        raise ValueError(f"can't select points of {names[0]!r}: it lacks {listed(lacking)}")
    masked = {}
    for name in fitting:
        values = cleaned(data.variables[name], name)
        # xarray would turn small integers into float32, and booleans into objects.
        floats = values if values.dtype.kind in "fm" else values.astype(float)
        unit = {"units": values.encoding["units"]} if values.dtype.kind == "m" else {}
        masked[name] = xr.Variable(values.dims, floats.where(mask).data, values.attrs, unit)
    return data.assign(masked)


def _without_rows(data: xr.Dataset, masks: list[xr.Variable], links: list[Link]) -> xr.Dataset:
    kept, (dim,) = masks[0], masks[0].dims
    variables = {name: v for name, v in data.variables.items() if dim in v.dims}
    if links or any(v.chunks is None for v in [kept, *variables.values()]):
        return only_kept(data, {mask.dims[0]: mask.values for mask in masks}, links)
    from xmoments._engine.graphs.shuffle import compressor

    compress = compressor(kept.data)
    for name, variable in variables.items():
        rest = compress(variable.data, variable.get_axis_num(dim))
        variables[name] = xr.Variable(variable.dims, rest, variable.attrs, variable.encoding)
    return rebuilt(data, variables)


def assign_matched(data: xr.Dataset, arrays: Mapping[Any, xr.DataArray]) -> xr.Dataset:
    """Add variables from elsewhere, such as a land mask, with their labels matched as weights' are.

    xarray's own ``assign`` would make NaN of labels that are lacking, or differ by rounding.

    Examples
    --------
    >>> data = xr.Dataset({"tas": ("lat", [280.0, 290])}, {"lat": np.float32([0.1, 0.2])})
    >>> land = xr.DataArray([9, 1, 0], {"lat": [0.3, 0.2, 0.1]})
    >>> xmoments.assign_matched(data, {"land": land}).land.values
    array([0, 1])
    """
    for name, array in arrays.items():
        array = matched(array, data, f"values of {name!r}")
        # Its own labels go with it only along dimensions that are new.
        coords = {
            key: coord
            for key, coord in array.coords.variables.items()
            if coord.dims and data.sizes.keys().isdisjoint(coord.dims) and key not in data.variables
        }
        if name not in coords:
            data = data.assign({name: array.variable.to_base_variable()})
        data = data.assign_coords(coords)
    return data
