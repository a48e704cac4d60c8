"""A record as JSON. The digests of rows are stored apart, since they may still be lazy."""

import base64
import itertools
import zlib
from typing import Any

import numpy as np

from xmoments._families.arithmetic import Integers
from xmoments._state.record.record import Axis, Record
from xmoments._state.record.rows import Rows
from xmoments._state.record.sets import Sets

_COLUMNS = "calls", "tags", "reduced", "cuts"


def record_to_json(record: Record) -> dict[str, Any]:
    sets = {axis: own.thinned() for axis, own in record.sets.items()}
    names = itertools.groupby(record.rows.names)
    return {name: _packed(getattr(record, name)) for name in _COLUMNS} | {
        "sets": [[*axis, _packed(own.ids), _packed(own.runs)] for axis, own in sets.items()],
        "texts": list(record.texts.items()),
        "groups": sorted(record.groups),
        "spans": _packed(record.rows.spans),
        "names": [[name, len(list(repeats))] for name, repeats in names],
    }


def record_from_json(stored: dict[str, Any], digests: Integers) -> Record:
    calls, tags, reduced, cuts = (_unpacked(stored[name]) for name in _COLUMNS)
    sets = {
        Axis(*axis): Sets(_unpacked(ids), _unpacked(runs).reshape(4, -1))
        for *axis, ids, runs in stored["sets"]
    }
    names = tuple(name for name, repeats in stored["names"] for _ in range(repeats))
    rows = Rows(
        _unpacked(stored["spans"]).reshape(3, len(names)), digests.reshape(len(names)), names
    )
    texts, groups = dict(stored["texts"]), frozenset(stored["groups"])
    return Record(calls, tags, reduced, cuts, sets, texts, groups, rows)


def _packed(numbers: Integers) -> str:
    """Deflate the differences of neighbours, which are mostly small or equal."""
    steps = np.diff(numbers.ravel(), prepend=0).astype("<i8")
    return base64.b64encode(zlib.compress(steps.tobytes(), 1)).decode()


def _unpacked(text: str) -> Integers:
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<i8").cumsum()
    except zlib.error as error:
        raise ValueError(f"its record can't be read ({error})") from None
