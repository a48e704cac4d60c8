"""Finds points that two records have in common, and says which they are."""

import json
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xmoments._families.arithmetic import Array, Integers
from xmoments._state.record.keys import shown
from xmoments._state.record.record import Axis, Record

#: For each column that is cut, the conditions on it. Each is a list of intervals, from a start
#: to a stop. An end is a value with 0 for just before it or 1 for just after, or None.
Cuts: TypeAlias = Mapping[str, list[list[Any]]]


class Overlap(NamedTuple):
    what: str
    #: Whether no tag could say that it is other data.
    is_certain: bool


def overlap(first: Record, second: Record, cells: Mapping[Axis, Integers]) -> Overlap | None:
    """Return what both hold in these cells, which are given by their sorted keys."""
    many, few = (first, second) if len(first) >= len(second) else (second, first)
    files = many.rows.shared(few.rows)
    for entry in range(len(few)):
        call = int(few.calls[entry])
        names = {theirs: name for (theirs, ours), name in files.items() if ours == call}
        is_same = many.calls == call
        are_told_apart = (many.tags != 0) & (few.tags[entry] != 0) & (many.tags != few.tags[entry])
        is_alike = _are_labelled_alike(many, few, entry) | np.isin(many.calls, list(names))
        suspects = is_same | (is_alike & ~are_told_apart)
        for axis in dict.fromkeys([*few.sets, *cells]):
            if suspects.any():
                meets = _meeting(many, few, entry, axis, cells.get(axis))
                suspects &= meets | (~is_same if axis.role == "places" else False)
        for other in np.flatnonzero(suspects):
            if is_same[other]:
                return Overlap("the result of one and the same call", True)
            if _can_share(_cuts(many, other), _cuts(few, entry)):
                name = names.get(int(many.calls[other]))
                what = f"rows of {name!r}" if name else _common(many, other, few, entry)
                return Overlap(what, False)
    return None


def _are_labelled_alike(many: Record, few: Record, entry: int) -> Array:
    """Tell which entries have, like this one, labels along all that either has reduced."""
    alike = np.zeros(len(many), bool)
    for key in np.unique(many.reduced).tolist():
        axes = {*many.axes_of(key), *few.axes_of(int(few.reduced[entry]))}
        if all(few.along(axis).ids[entry] for axis in axes):
            have = [many.along(axis).ids != 0 for axis in axes]
            alike |= np.logical_and.reduce([many.reduced == key, *have])
    return alike


def _meeting(many: Record, few: Record, entry: int, axis: Axis, among: Integers | None) -> Any:
    """Tell which entries share a label with this one along an axis, or can't be said not to."""
    keys = among
    if name := few.along(axis).ids[entry]:
        keys = few.sets[axis].keys_of(name)
        keys = keys if among is None else np.intersect1d(keys, among)
    if keys is None:
        return np.ones(len(many), bool)
    return many.along(axis).meeting(keys) & bool(len(keys))


def _cuts(record: Record, entry: Any) -> Cuts:
    return json.loads(record.texts[int(record.cuts[entry])]) if record.cuts[entry] else {}


def _can_share(first: Cuts, second: Cuts) -> bool:
    """Tell whether some row might pass both cuts."""
    for name in first.keys() & second.keys():
        left = [(None, None)]
        try:
            for intervals in first[name] + second[name]:
                left = list(_intersections(left, intervals))
        except TypeError:  # the column is text in one file, and numbers in the other
            continue
        if not left:
            return False
    return True


def _intersections(first: list[Any], second: list[Any]) -> Iterator[tuple[Any, Any]]:
    for a in first:
        for b in second:
            start = max(filter(None, (a[0], b[0])), default=None)
            stop = min(filter(None, (a[1], b[1])), default=None)
            if start is None or stop is None or start < stop:
                yield start, stop


def _common(many: Record, other: Any, few: Record, entry: int) -> str:
    """Name the labels that two entries share."""
    texts, phrases = {**many.texts, **few.texts}, []
    axes = {*many.axes_of(int(many.reduced[other])), *few.axes_of(int(few.reduced[entry]))}
    for axis in sorted(axes or (axis for axis in few.sets if axis.kind.startswith("date"))):
        ours, theirs = few.along(axis), many.along(axis)
        keys = np.intersect1d(ours.keys_of(ours.ids[entry]), theirs.keys_of(theirs.ids[other]))
        labels = [shown(key, axis.kind, texts) for key in keys[:3].tolist()]
        if len(keys) > 3:
            labels = [f"{labels[0]} to {shown(int(keys[-1]), axis.kind, texts)}"]
        phrases += [f"{axis.name} {', '.join(labels)}"] if labels else []
    return f"the points at {' and '.join(phrases) or 'the same dates'}"
