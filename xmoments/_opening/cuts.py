"""Puts selections and conditions into the one form that a state's record compares."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xmoments._opening.conditions import Condition, Range, date_span, number_of
from xmoments._opening.selection import Selections, Wanted, part_of, turn_of
from xmoments._state.record.overlap import Cuts
from xmoments._xarray import times
from xmoments._xarray.names import split_label

_Variables = Mapping[Any, xr.Variable]


def cuts_of(variables: _Variables, sels: Iterable[Selections], where: Iterable[str]) -> Cuts:
    cuts: dict[str, list[list[Any]]] = {}
    for wanted in (own for sel in sels for own in Wanted.each_in(sel)):
        kind, turn = _kind(variables, wanted.label), turn_of(wanted.label, variables)
        intervals = [own for span in wanted.ranges for own in _of_range(span, kind, turn)]
        cuts.setdefault(str(wanted.label), []).append(intervals)
    for condition in map(Condition.parse, where):
        start, stop = _ends(condition.value, _kind(variables, condition.name))
        passing: dict[str, list[Any]] = {
            "==": [(start, stop)],
            "!=": [(None, start), (stop, None)],
            "<": [(None, start)],
            "<=": [(None, stop)],
            ">": [(stop, None)],
            ">=": [(start, None)],
        }
        cuts.setdefault(condition.subject, []).append(passing[condition.sign])
    return cuts


def _kind(variables: _Variables, label: Any) -> str:
    """Return NumPy's letter for the kind of a label's values, with "U" for all text."""
    name, part = split_label(label, variables)
    variable = variables[name]
    if part is None and variable.dtype.kind != "O":
        return "U" if variable.dtype.kind in "ST" else variable.dtype.kind
    first = part_of(variable[(slice(100),) * variable.ndim].values.ravel(), part)
    if first.dtype.kind != "O":
        return first.dtype.kind
    kind = pd.api.types.infer_dtype(first, skipna=True)
    return "M" if times.calendar_of(first) else "i" if kind == "integer" else "U"


def _ends(text: str, kind: str) -> tuple[list[Any], list[Any]]:
    """Return where the values that equal a text begin, and where they stop."""
    if kind == "U" and re.fullmatch(r"\d{4}-[-:\d T.]+|[-+]?\d+(\.\d*)?", text):
        kind = "M" if "-" in text[1:] else "f"  # as such text is compared
    if kind == "M":
        start, stop = date_span(text)
        return [start, 0], [stop, 0]
    value: Any = (
        text if kind == "U" else pd.Timedelta(text).value if kind == "m" else number_of(text)
    )
    if kind in "biu" and math.isfinite(value):
        return [math.ceil(value), 0], [math.floor(value) + 1, 0]
    return [value, 0], [value, 1]


def _of_range(span: Range, kind: str, turn: float | None) -> list[tuple[Any, Any]]:
    first, last = (None if end is None else _ends(end, kind) for end in (span.first, span.last))
    if first is None or last is None:
        return [(first and first[0], last and last[1])]
    start, stop = first[0], last[1]
    if turn and math.isfinite(turn) and kind in "iuf":  # angles, which mean the same a turn later
        stop = [stop[0] + turn * max(0, math.ceil((start[0] - stop[0]) / turn)), stop[1]]
        shifts = (turn * (i - start[0] // turn) for i in range(-2, 2))
        return [([start[0] + by, start[1]], [stop[0] + by, stop[1]]) for by in shifts]
    if start < stop:
        return [(start, stop)]
    return [(start, None), (None, stop)] if turn else [(last[0], first[1])]
