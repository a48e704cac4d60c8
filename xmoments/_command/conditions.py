"""The texts of `--sel` and `--where`. They are taken apart by patterns, and never run as code."""

import math
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xmoments._families.arithmetic import Array
from xmoments._xarray.comparison import nearest_label

_SIGNS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_WHERE = re.compile(r"([^<>=!]+)(==|!=|<=|>=|<|>)([^<>=!]+|\s*(?:'[^']*'|\"[^\"]*\")\s*)")
_DATE = re.compile(
    r"(-?\d{1,5})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d{1,6}))?)?)?)?)?)?"
)
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_DATE_LIMITS = (range(1, 13), range(1, 32), range(24), range(60), range(60), range(10**6))


@dataclass(frozen=True)
class Condition:
    """`--where`: a comparison of one variable with one value."""

    name: str
    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        found = _WHERE.fullmatch(text)
        if not found or not all(part.strip() for part in found.groups()):
            raise ValueError(
                f"--where takes one comparison, such as 'flag==0', with one of {' '.join(_SIGNS)}; "
                f"got {text!r}"
            )
        return cls(found[1].strip(), found[2], _unquoted(found[3]))

    def __str__(self) -> str:
        return f"--where {self.name}{self.sign}{self.value}"

    def holds(self, values: Array) -> Array:
        """Tell where it is true, which it never is of a missing value."""
        known = ~pd.isna(values)
        out = np.zeros(values.shape, bool)
        out[known] = _SIGNS[self.sign](*_comparable(values[known], self.value, self))
        return out


@dataclass(frozen=True)
class Range:
    """`--sel`: labels between two ends, which may be the same or open."""

    name: str
    first: str | None
    last: str | None

    @classmethod
    def parse(cls, text: str) -> "Range":
        name, _, value = (part.strip() for part in text.partition("="))
        ends = [_unquoted(end) if end.strip() else None for end in value.split("..")]
        if not name or not value or len(ends) > 2 or "..." in value or value.startswith("="):
            raise ValueError(f"--sel takes COORD=VALUE or COORD=FROM..TO, not {text!r}")
        return cls(name, ends[0], ends[-1])

    def __str__(self) -> str:
        ends = [self.first] if self.first == self.last else [self.first, self.last]
        return f"--sel {self.name}={'..'.join(end or '' for end in ends)}"

    def holds(self, labels: Array, turn: float | None) -> Array:
        """Tell which labels lie within it.

        Angles repeat after a `turn`. One of infinity means labels that start again, as months do.
        """
        known, out = ~pd.isna(labels), np.zeros(labels.shape, bool)
        if not known.any():
            return out
        ends = [_comparable(labels[known], end, self) for end in (self.first, self.last) if end]
        if len(ends) < 2:
            sign = operator.ge if self.first else operator.le
            out[known] = sign(ends[0][0], nearest_label(*ends[0])) if ends else True
            return out
        (low_keys, low), (high_keys, high) = ends
        is_reversed = _is_later(low, high)
        if turn and math.isfinite(turn) and low_keys.dtype.kind in "iuf":
            high += turn * math.ceil((low - high) / turn) * is_reversed
            inside = np.zeros(len(low_keys), bool)
            nearest = round((float(np.median(low_keys)) - (low + high) / 2) / turn)
            for shift in (turn * (nearest + i) for i in range(-2, 3)):
                inside |= _between(low_keys, low + shift, high_keys, high + shift)
        elif is_reversed and turn:
            inside = (low_keys >= low) | (high_keys <= high)
        else:
            inside = _between(*ends[is_reversed], *ends[not is_reversed])
        out[known] = inside
        return out


def in_any(ranges: Sequence[Range], labels: Array, turn: float | None) -> Array:
    """Tell which labels lie in one of the ranges of a coordinate."""
    times = sum(own.holds(labels, turn).astype(np.uint8) for own in dict.fromkeys(ranges))
    if np.max(times, initial=0) > 1:  # as for `time=1991..` and `time=..2020`, meant as both
        raise ValueError(
            f"{' and '.join(map(str, ranges))} overlap, but those of one coordinate add up; "
            "give one range"
        )
    return np.asarray(times, bool)


def _between(low_keys: Array, low: Any, high_keys: Array, high: Any) -> Array:
    return (low_keys >= nearest_label(low_keys, low)) & (
        high_keys <= nearest_label(high_keys, high)
    )


def _is_later(first: Any, last: Any) -> bool:
    """Compare dates at the precision of the coarser, so that 2020-06..2020 runs forwards."""
    if isinstance(first, _Date):
        return first.fields[: len(last.fields)] > last.fields[: len(first.fields)]
    return bool(first > last)


def _unquoted(text: str) -> str:
    text = text.strip()
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _comparable(values: Array, text: str, option: object) -> tuple[Array, Any]:
    """Return values that aren't missing and the one that a text means, in one form."""
    kind, sample = values.dtype.kind, values.flat[0] if values.size else ""
    try:
        if kind == "M" or isinstance(sample, cftime.datetime):
            what = "a date such as 1991, 1991-06 or 1991-06-15T12:00"
            return _dates(values, text)
        if kind == "m":
            what = "a duration such as 6h"
            return values, pd.Timedelta(text if re.search("[a-zA-Z:]", text) else "?").asm8
        if kind in "SUTO" and isinstance(sample, str | bytes):
            return values, text.encode() if isinstance(sample, bytes) else text
        what = "a number"
        number = _number(text)
    except ValueError:
        raise ValueError(f"{option} needs {what}, not {text!r}") from None
    if kind == "f" and isinstance(number, int) and float(number) != number:
        raise ValueError(f"{option} has more digits than the floats that it is compared with")
    return values.astype(np.int8) if kind == "b" else values, number


def _number(text: str) -> int | float:
    if text.lower() in ("true", "false"):
        return int(text.lower() == "true")
    if re.fullmatch(r"[+-]?\d{1,30}", text):
        return int(text)
    if math.isnan(number := float(text)):
        raise ValueError
    return number


class _Date(int):
    """The digits of a date, as far as they were given."""

    fields: tuple[int, ...]


def _dates(values: Array, text: str) -> tuple[Array, Any]:
    """Cut dates to the precision of the text, so that a year or a day holds all of itself."""
    if not (found := _DATE.fullmatch(text.removesuffix("Z"))):
        raise ValueError
    fields = [int(part.ljust(6 * (i == 6), "0")) for i, part in enumerate(found.groups()) if part]
    if not all(field in own for field, own in zip(fields[1:], _DATE_LIMITS, strict=False)):
        raise ValueError
    dates = pd.DatetimeIndex(values) if values.dtype.kind == "M" else None
    keys, end = np.zeros(len(values), np.int64), 0
    for name, field, limit in zip(_DATE_FIELDS, fields, (range(1), *_DATE_LIMITS), strict=False):
        own = [getattr(v, name) for v in values] if dates is None else getattr(dates, name)
        keys, end = keys * limit.stop + np.asarray(own, np.int64), end * limit.stop + field
    date = _Date(end)
    date.fields = tuple(fields)
    return keys, date
