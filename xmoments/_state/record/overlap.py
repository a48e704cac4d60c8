"""Finds points that two records have in common, and says which they are."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xmoments._state.record.keys import shown
from xmoments._state.record.record import Axis, Record
from xmoments._stats.arithmetic import Array, Integers


class Overlap(NamedTuple):
    what: str
    #: Whether no tag could say that it is other data.
    is_certain: bool


def overlap(first: Record, second: Record, cells: Mapping[Axis, Integers]) -> Overlap | None:
    """Return what both hold in these cells, which are given by their sorted keys.

    Marks that are still lazy are taken to match.
    """
    many, few = (first, second) if len(first) >= len(second) else (second, first)
    may_match = bool(many.marks and few.marks and (many.marks.pending or few.marks.pending))
    for entry, call in enumerate(few.calls.tolist()):
        is_same, is_labelled_alike = many.calls == call, _are_labelled_alike(many, few, entry)
        is_marked_alike = may_match | np.isin(
            many.calls, list(many.marks.matching(few.marks, call))
        )
        are_told_apart = (many.tags != 0) & (few.tags[entry] != 0) & (many.tags != few.tags[entry])
        suspects = is_same | ((is_labelled_alike | is_marked_alike) & ~are_told_apart)
        for axis in dict.fromkeys([*few.sets, *cells]):
            if suspects.any():
                meets = _meeting(many, few, entry, axis, cells.get(axis))
                suspects &= meets | (~is_same if axis.role == "places" else False)
        if (suspects & is_same).any():
            return Overlap("the result of one and the same call", True)
        if (labelled := np.flatnonzero(suspects & is_labelled_alike)).size:
            return Overlap(_common(many, labelled[0], few, entry), False)
        if suspects.any():
            return Overlap("rows with the same values", False)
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
