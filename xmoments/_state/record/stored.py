"""A record as JSON. Its marks are stored apart, since they may still be lazy."""

import base64
import json
import zlib
from typing import Any

import numpy as np

from xmoments._state.record.marks import OLD_DIGEST, Marks
from xmoments._state.record.record import Axis, Record
from xmoments._state.record.sets import Sets
from xmoments._stats.arithmetic import Integers

_COLUMNS = "calls", "tags", "reduced"


def record_to_json(record: Record) -> dict[str, Any]:
    sets = {axis: own.thinned() for axis, own in record.sets.items()}
    return {name: _packed(getattr(record, name)) for name in _COLUMNS} | {
        "sets": [[*axis, _packed(own.ids), _packed(own.runs)] for axis, own in sets.items()],
        "texts": list(record.texts.items()),
        "groups": sorted(record.groups),
    }


def record_from_json(stored: dict[str, Any], marks: Integers) -> Record:
    calls, tags, reduced = (_unpacked(stored[name]) for name in _COLUMNS)
    sets = {
        Axis(*axis): Sets(_unpacked(ids), _unpacked(runs).reshape(4, -1))
        for *axis, ids, runs in stored["sets"]
    }
    texts, groups = dict(stored["texts"]), frozenset(stored["groups"])
    table = _of_old_digests(stored, marks) if "spans" in stored else marks.reshape(-1, 5)
    return Record(calls, tags, reduced, sets, texts, groups, Marks.of(table))


def _of_old_digests(stored: dict[str, Any], digests: Integers) -> Integers:
    """Up to format 2, digests were of whole files. They say nothing of a call that had cut them."""
    texts, cuts = dict(stored["texts"]), _unpacked(stored["cuts"]).tolist()
    is_cut = [bool(json.loads(texts.get(key, "{}")).keys() - {"/"}) for key in cuts]
    calls, lengths, covered = _unpacked(stored["spans"]).reshape(3, len(digests))
    table = np.column_stack([calls, np.full(len(calls), OLD_DIGEST), digests, lengths, covered])
    return table[~np.isin(calls, _unpacked(stored["calls"])[is_cut])]


def _packed(numbers: Integers) -> str:
    """Deflate the differences of neighbours, which are mostly small or equal."""
    steps = np.diff(numbers.ravel(), prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode()


def _unpacked(text: str) -> Integers:
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").cumsum()
    except zlib.error as error:
        raise ValueError(f"its record can't be read ({error})") from None
