"""The record itself: an entry for each call that went in, held column by column."""

import json
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.times import are_dates
from xmoments._cf.units import are_same_units
from xmoments._engine.arrays import is_lazy, split_units
from xmoments._labels.comparison import index_of
from xmoments._state.record.keys import Keys, counts_steps, digest, keys_of, only_count
from xmoments._state.record.marks import Marks
from xmoments._state.record.sets import Sets
from xmoments._stats.arithmetic import Array, Integers


class Axis(NamedTuple):
    """What an entry may have a set of labels along."""

    #: "points" for a reduced dimension or a scalar, and "cells" for a dimension of the state. Once
    #: pooled, "groups" are cells that a grouping made, and "places" are those without labels.
    role: str
    name: str
    kind: str


#: Stands for a reduced dimension whose labels say nothing, so no entry has a set along it.
UNKNOWN = Axis("points", "", "unknown")
#: Stands for the lack of any reduced dimension, until one is pooled.
_NOTHING = Axis("points", "", "nothing")


class Call(NamedTuple):
    """A call of `state`. Its labels are looked at only once the state is merged, cut or saved."""

    id: int
    #: The coordinate of each reduced dimension, or None.
    reduced: Mapping[Hashable, xr.Variable | None]
    scalars: Mapping[Hashable, xr.Variable]
    #: The dimensions that its grouping made, and the labels that those come from.
    groups: tuple[Hashable, ...]
    labels: tuple[Hashable, ...]
    is_dated: bool
    tags: frozenset[str]
    marks: Marks

    @property
    def is_known_by_labels(self) -> bool:
        """Whether every reduced dimension has labels that no other cut of a counter would have."""
        if not self.reduced:
            return self.is_dated
        return all(
            labels is not None
            and (
                are_dates(labels.to_index())
                or not (counts_steps(labels) or self.telling(dim) is None)
            )
            for dim, labels in self.reduced.items()
        )

    def telling(self, dim: Hashable) -> Keys | None:
        """Return the keys of a reduced dimension, if they tell its points apart."""
        keys = _telling(self.reduced[dim])
        # If each id is a group of its own, it says which cell a point is in, and no more.
        are_ids = (
            keys and dim in self.labels and dim in self.groups and not keys.kind.startswith("date")
        )
        return None if are_ids else keys


def _no_entries() -> Integers:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Record:
    """An entry covers every combination of its labels. Without a set of cells, it is in all."""

    #: For each entry: a random number, and the digest of its tags or 0.
    calls: Integers = field(default_factory=_no_entries)
    tags: Integers = field(default_factory=_no_entries)
    #: The key, in `texts`, to the JSON of the axes that it has reduced.
    reduced: Integers = field(default_factory=_no_entries)
    sets: Mapping[Axis, Sets] = field(default_factory=dict)
    texts: Mapping[int, str] = field(default_factory=dict)
    groups: frozenset[str] = frozenset()
    marks: Marks = field(default_factory=Marks)

    def __len__(self) -> int:
        return len(self.calls)

    @classmethod
    def of(cls, source: "Call | Record | None") -> "Record":
        if not isinstance(source, Call):
            return Record() if source is None else source
        one = np.ones(1, np.int64)
        tags = digest(json.dumps(sorted(source.tags))) if source.tags else 0
        groups = frozenset(map(str, source.groups))
        record = Record(one * source.id, one * tags, one * 0, groups=groups, marks=source.marks)
        is_dated = source.is_dated
        for name, scalar in source.scalars.items():
            keys = _of_scalar(scalar)
            record = record.covering(Axis("points", str(name), keys.kind), keys)
            is_dated |= keys.kind.startswith("date")
        reduced = []
        for dim in source.reduced:
            telling = source.telling(dim)
            reduced.append(UNKNOWN if telling is None else Axis("points", str(dim), telling.kind))
            record = record if telling is None else record.covering(reduced[-1], telling)
        return record._with_reduced(lambda _: reduced or ([] if is_dated else [_NOTHING]))

    def along(self, axis: Axis) -> Sets:
        return self.sets.get(axis) or Sets.none(len(self))

    def axes_of(self, key: int) -> list[Axis]:
        """Return the axes that a key in `reduced` stands for."""
        return [Axis(*axis) for axis in json.loads(self.texts[key])] if key else []

    def covering(self, axis: Axis, keys: Keys) -> "Record":
        """Give these labels to the entries that have none along an axis."""
        sets = self.along(axis)
        if sets.ids.all():
            return self
        texts = {**self.texts, **keys.texts} if axis.role == "points" else self.texts
        filled = sets.filled(sets.ids == 0, keys.values)
        return replace(self, sets={**self.sets, axis: filled}, texts=texts)

    def spelt_like(self, other: "Record") -> "Record":
        """Give axes the names and units under which another record has the same."""
        names, times = {}, [own._times() for own in (self, other)]
        if all(len(own) == 1 for own in times):  # a scalar may have that name, and gives it up
            ours, theirs = (own.pop() for own in times)
            names = {ours: theirs, theirs: ours}

        def respelt(axis: Axis) -> Axis:
            axis = (
                axis._replace(name=names.get(axis.name, axis.name))
                if axis.role == "points"
                else axis
            )
            twins = (twin for twin in other.sets if twin[:2] == axis[:2] and axis not in other.sets)
            return next((twin for twin in twins if _are_one_kind(axis.kind, twin.kind)), axis)

        sets = {respelt(axis): own for axis, own in self.sets.items()}
        if list(sets) == list(self.sets) or len(sets) < len(self.sets):
            return self
        return replace(self, sets=sets)._with_reduced(lambda axes: map(respelt, axes))

    def _times(self) -> set[str]:
        """Name the reduced dimensions that hold dates, or else the scalars that do."""
        reduced = [axis for key in np.unique(self.reduced).tolist() for axis in self.axes_of(key)]
        for axes in reduced, [axis for axis in self.sets if axis.role == "points"]:
            if names := {a.name for a in axes if a.kind.startswith("date") or " since " in a.kind}:
                return names
        return set()

    def _with_reduced(self, change: Callable[[list[Axis]], Iterable[Axis]]) -> "Record":
        keys, texts = self.reduced.copy(), dict(self.texts)
        for key in np.unique(self.reduced).tolist():
            text = json.dumps(sorted(set(change(self.axes_of(key)))))
            keys[self.reduced == key], texts[digest(text)] = digest(text), text
        return replace(self, reduced=keys, texts=texts)

    def selected(self, cells: xr.Dataset, dim: Hashable, places: Integers, stays: bool) -> "Record":
        """Keep some cells along a dimension, which either `stays` or becomes a scalar."""
        axis, keys = cell_keys(cells, dim)
        if axis.role == "places" and axis in self.sets:  # they count from before the last selection
            sets = Sets.none(len(self))
            for name in np.unique(self.sets[axis].ids).tolist():
                before = self.sets[axis].keys_of(name)
                before = before if len(before) == len(keys.values) else keys.values
                sets = sets.filled(self.sets[axis].ids == name, before[places])
            return replace(self, sets={**self.sets, axis: sets})
        keys = keys._replace(values=keys.values[places])
        record = replace(self, sets={**self.sets, axis: self.along(axis).within(keys.values)})
        if stays and axis.role == "cells":
            return record
        return record._leaving(axis, keys)

    def pooled(self, cells: xr.Dataset, dim: Hashable, held: Array | slice) -> "Record":
        """Make points of the cells along a dimension, of which some are `held`."""
        axis, keys = cell_keys(cells, dim)
        record = self._leaving(axis, keys._replace(values=keys.values[held]))
        if str(dim) in self.groups:
            return replace(record, groups=self.groups - {str(dim)})
        is_telling = axis.role == "cells" and _telling(cells[dim].variable) is not None
        new = axis._replace(role="points") if is_telling else UNKNOWN
        return record._with_reduced(lambda axes: {*axes, new} - {_NOTHING})

    def _leaving(self, axis: Axis, keys: Keys) -> "Record":
        """Note the labels of a dimension that the state no longer has."""
        record = self.covering(axis, keys)
        if axis.role == "places":
            return record
        sets = dict(record.sets)
        role = "groups" if axis.name in self.groups else "points"
        sets[axis._replace(role=role)] = sets.pop(axis, Sets.none(len(self)))
        return replace(record, sets=sets, texts={**record.texts, **keys.texts})

    def before(self, newer: "Record") -> "Record":
        """Return the entries of both."""
        axes = dict.fromkeys([*self.sets, *newer.sets])
        return Record(
            np.append(self.calls, newer.calls),
            np.append(self.tags, newer.tags),
            np.append(self.reduced, newer.reduced),
            {axis: self.along(axis).before(newer.along(axis)).thinned() for axis in axes},
            {**self.texts, **newer.texts},
            self.groups | newer.groups,
            self.marks.before(newer.marks),
        )


def _are_one_kind(first: str, second: str) -> bool:
    (kind, _, units), (its_kind, _, its_units) = first.partition(" in "), second.partition(" in ")
    return kind == its_kind == "number" and are_same_units(units or None, its_units or None)


def cell_keys(cells: xr.Dataset, dim: Hashable) -> tuple[Axis, Keys]:
    """Return the axis of a dimension of a state, and a key for each of its steps."""
    if (index := index_of(cells, dim)) is None:
        return Axis("places", str(dim), "number"), keys_of(pd.RangeIndex(cells.sizes[dim]))
    keys = keys_of(index, cells[dim].attrs.get("units"))
    return Axis("cells", str(dim), keys.kind), keys


def _telling(labels: xr.Variable | None) -> Keys | None:
    """Return the keys of a dimension's labels, if those tell its points apart."""
    if labels is None or not labels.size:
        return None
    index = labels.to_index()
    keys = keys_of(index, labels.attrs.get("units"))
    # Times may repeat by accident. Ids that do are those of the sources of a long table.
    is_time = keys.kind.startswith("date") or index.dtype.kind == "f"
    if only_count(keys) or not (is_time or index.is_unique):
        return None
    return keys._replace(values=keys.values[~index.isna()]) if index.nlevels == 1 else keys


def _of_scalar(scalar: xr.Variable) -> Keys:
    if is_lazy(scalar.data):  # its value isn't known, but another graph may well give another
        return keys_of(pd.Index([split_units(scalar)[0].name]))
    value = np.asarray(split_units(scalar)[0]).reshape(1)
    return keys_of(xr.Variable(["x"], value).to_index(), scalar.attrs.get("units"))
