"""Ranges of labels, and comparisons. Their texts are taken apart by patterns, never run as code."""

import datetime
import math
import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xmoments._labels.comparison import nearest_label
from xmoments._stats.arithmetic import Array

_SIGNS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
_WHERE = re.compile(r"([^<>=!]+)(==|!=|<=|>=|<|>)([^<>=!]+|\s*(?:'[^']*'|\"[^\"]*\")\s*)")
_BITS = re.compile(r"\s*(.+?)\s*&\s*(\d+|0x[\da-fA-F]+|0b[01]+)\s*")
_DATE = re.compile(
    r"(-?\d{1,5})(?:-(\d\d?)(?:-(\d\d?)(?:[T ](\d\d?)(?::(\d\d)(?::(\d\d)(?:\.(\d{1,6}))?)?)?)?)?)?"
)
_DATE_FIELDS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_DATE_LIMITS = (range(1, 13), range(1, 32), range(24), range(60), range(60), range(10**6))


@dataclass(frozen=True)
class Condition:
    """A comparison of one variable with one value."""

    name: str
    sign: str
    value: str
    #: Only these bits of the variable are compared.
    bits: int | None = None

    @classmethod
    def parse(cls, text: str) -> "Condition":
        parts = _WHERE.fullmatch(text)
        if not parts or not all(part.strip() for part in parts.groups()):
            raise ValueError(
                "a condition is one comparison, such as 'flag==0', with one of "
                f"{' '.join(_SIGNS)}; got {text!r}"
            )
        if masked := _BITS.fullmatch(parts[1]):
            bits = int(masked[2], 10 if masked[2].isdigit() else 0)
            return cls(masked[1], parts[2], _unquoted(parts[3]), bits)
        return cls(parts[1].strip(), parts[2], _unquoted(parts[3]))

    def __str__(self) -> str:
        bits = "" if self.bits is None else f"&{self.bits}"
        return f"{self.name}{bits}{self.sign}{self.value}"

    def in_zone(self, zone: Any) -> "Condition":
        """Return it for dates that are read by the clock of this zone."""
        return replace(self, value=_by_clock(self.value, zone))

    def holds(self, values: Array) -> Array:
        """Tell where it is true, which it never is of a missing value."""
        known = ~pd.isna(values)
        out = np.zeros(values.shape, bool)
        values, is_ordered = values[known], self.sign not in ("==", "!=")
        values = values if self.bits is None else self._bits_of(values)
        keys, value = _comparable(values, self.value, self, is_ordered)
        # Text such as 2026-01 is in the order of what it means.
        if is_ordered and len(keys) and isinstance(value, str | bytes) and not value[:1].isdigit():
            raise ValueError(f"{self} puts text in order; compare text with == or !=")
        out[known] = _SIGNS[self.sign](keys, value)
        return out

    @property
    def may_name(self) -> bool:
        """Whether its value spells no number and no date, and so may be the name of a variable."""
        try:
            float(self.value)
        except ValueError:
            return self.bits is None and not _DATE.fullmatch(self.value)
        return False

    def between(self, left: Any, right: Any) -> Any:
        """Tell where it holds between two of xarray's variables."""
        return _SIGNS[self.sign](left, right) & left.notnull() & right.notnull()

    def _bits_of(self, values: Array) -> Array:
        """Flags may be floats, since some are missing."""
        is_whole = values.dtype.kind in "biu" or not values.size
        if not is_whole and values.dtype.kind in "fO" and not isinstance(values[0], str | bytes):
            is_whole = bool((values % 1 == 0).all())
        if not is_whole or not 0 <= (self.bits or 0) < 2**64:
            raise ValueError(f"{self} tests bits, so it needs whole numbers of up to 64 bits")
        values = values.astype(np.int64) if values.dtype.kind == "f" else values
        return values.astype(np.uint64) & np.uint64(self.bits or 0)


@dataclass(frozen=True)
class Range:
    """Labels between two ends, which may be the same or open."""

    name: str
    first: str | None
    last: str | None

    @classmethod
    def of(cls, name: object, wanted: Any) -> "Range":
        """Return the range that a slice, or a single label, stands for."""
        if not isinstance(wanted, slice):
            return cls(str(name), _as_text(wanted), _as_text(wanted))
        if wanted.step is not None:
            raise ValueError(f"a selection of {name!r} takes no step; use isel on the result")
        ends = [None if end is None else _as_text(end) for end in (wanted.start, wanted.stop)]
        return cls(str(name), *ends)

    def in_zone(self, zone: Any) -> "Range":
        """Return it for dates that are read by the clock of this zone."""
        return Range(self.name, *(end and _by_clock(end, zone) for end in (self.first, self.last)))

    @property
    def is_one(self) -> bool:
        """Whether it is a single label."""
        return self.first is not None and self.first == self.last

    def __str__(self) -> str:
        if self.is_one:
            return f"{self.name}={self.first}"
        return f"{self.name}={self.first or ''}..{self.last or ''}"

    def holds(self, labels: Array, turn: float | None) -> Array:
        """Tell which labels lie within it.

        Angles repeat after a `turn`. One of infinity means labels that start again, as months do.
        """
        if self.first is None and self.last is None:
            return np.ones(labels.shape, bool)
        known, out = ~pd.isna(labels), np.zeros(labels.shape, bool)
        if known.any():
            out[known] = self._holds_known(labels[known], turn)
        return out

    def _holds_known(self, labels: Array, turn: float | None) -> Array:
        if self.first is None or self.last is None:
            keys, end = _comparable(labels, self.first or self.last or "", self, True)
            sign = operator.le if self.first is None else operator.ge
            return sign(keys, nearest_label(keys, end))
        low_keys, low = _comparable(labels, self.first, self, not self.is_one)
        high_keys, high = _comparable(labels, self.last, self, not self.is_one)
        is_reversed = _is_later(low, high)
        if turn and math.isfinite(turn) and low_keys.dtype.kind in "iuf":
            if is_reversed:
                high += turn * math.ceil((low - high) / turn)
            inside = np.zeros(len(labels), bool)
            nearest = round((float(np.median(low_keys)) - (low + high) / 2) / turn)
            for shift in (turn * (nearest + i) for i in range(-2, 3)):
                inside |= _between(low_keys, low + shift, high_keys, high + shift)
            return inside
        if not is_reversed:
            return _between(low_keys, low, high_keys, high)
        if turn:
            return (low_keys >= low) | (high_keys <= high)
        return _between(high_keys, high, low_keys, low)


def _as_text(label: Any) -> str:
    """Spell a label as the command takes it, so that both mean the same by it."""
    label = getattr(label, "values", label)
    label = label[()] if isinstance(label, np.ndarray) else label
    if isinstance(label, np.datetime64):
        is_finer = np.datetime_data(label.dtype)[0] in ("ns", "ps", "fs", "as")
        return str(label.astype("M8[us]") if is_finer else label)
    if isinstance(label, datetime.datetime):
        stamp = pd.Timestamp(label)
        if stamp.tz:
            return stamp.tz_convert(None).isoformat(timespec="microseconds") + "Z"
        return stamp.isoformat(timespec="microseconds")
    if isinstance(label, cftime.datetime):
        return label.isoformat(timespec="microseconds")
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(label))
    return label.decode() if isinstance(label, bytes) else str(label)


def _by_clock(text: str, zone: Any) -> str:
    if zone is None or not text.endswith("Z"):
        return text
    return pd.Timestamp(text).tz_convert(zone).tz_localize(None).isoformat()


def in_any(ranges: Sequence[Range], labels: Array, turn: float | None) -> Array:
    """Tell which labels lie in one of the ranges of a coordinate."""
    times = np.zeros(labels.shape, np.int32)
    singles = [span for span in ranges if span.is_one] if len(ranges) > 16 and not turn else []
    for span in [span for span in ranges if not span.is_one] if singles else ranges:
        times += span.holds(labels, turn)
    if singles and (known := ~pd.isna(labels)).any():
        times[known] += _among(singles, labels[known])
    if times.max(initial=0) > 1:  # as for `time=1991..` and `time=..2020`, meant as both
        raise ValueError(
            f"{' and '.join(map(str, ranges))} overlap, but those of one coordinate add up; "
            "give one range"
        )
    return times > 0


def _among(singles: Sequence[Range], labels: Array) -> Array:
    """Look a long list up at once. Texts of one form are compared with the labels in one way."""
    forms: dict[object, list[Range]] = {}
    for span in singles:
        text = span.first or ""
        is_word = not re.fullmatch(r"[-+.:\d eETZ]*", text)
        form = text.endswith(" ") if is_word else re.sub(r"(?<=\d)\d+|[1-9]\d*", "1", text)
        forms.setdefault(form, []).append(span)
    codes, distinct = pd.factorize(labels)
    is_in, distinct = np.zeros(len(distinct), bool), np.asarray(distinct)
    for spans in forms.values():
        keys, _ = _comparable(distinct, spans[0].first or "", spans[0], False)
        wanted = [_comparable(distinct[:1], own.first or "", own, False)[1] for own in spans]
        if keys.dtype.kind == "f":
            exact = set(keys.tolist())
            wanted = [own if own in exact else nearest_label(keys, own) for own in wanted]
        chosen = set(wanted)
        is_in |= np.array(
            [key in chosen for key in (keys if keys.dtype.kind == "m" else keys.tolist())]
        )
    return is_in[codes]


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


def _comparable(values: Array, text: str, option: object, is_ordered: bool) -> tuple[Array, Any]:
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
            what = "labels that are all numbers or all dates, or else text"
            if meant := values.size and _as_meant(values, text, is_ordered):
                return meant
            values = values if text.endswith(" ") else _unpadded(values)
            return values, text.encode() if isinstance(sample, bytes) else text
        what = "a number"
        number = number_of(text)
    except ValueError:
        raise ValueError(f"{option} needs {what}, not {text!r}") from None
    if kind == "f" and isinstance(number, int) and float(number) != number:
        raise ValueError(f"{option} has more digits than the floats that it is compared with")
    return values.astype(np.int8) if kind == "b" else values, number


def _unpadded(texts: Array) -> Array:
    """Fields of a fixed width are padded with spaces."""
    if texts.dtype.kind != "O":
        return np.strings.rstrip(texts)
    codes, distinct = pd.factorize(texts)
    words = [word.rstrip() if isinstance(word, str | bytes) else word for word in distinct]
    return np.array(words, object)[codes]


def _as_meant(values: Array, text: str, is_ordered: bool) -> tuple[Array, Any] | None:
    """Compare text such as 01 or 2026-01-05 as numbers or dates, if that is what is asked for.

    To equal `7`, a label may have leading zeros. `007` and `1.10` equal only themselves.
    """
    if not re.fullmatch(r"[-+.]?\d[-+.:\d eET]*Z?", text):
        return None
    codes, distinct = pd.factorize(values)
    labels = pd.Series(np.asarray(distinct).astype(str))
    if _DATE.fullmatch(text.removesuffix("Z")) and labels.str.match(r"\d{4}-\d\d-\d\d").all():
        dates = pd.to_datetime(labels, format="ISO8601", utc=True).dt.tz_convert(None)
        keys, date = _dates(dates.to_numpy(), text)
        return keys[codes], date
    if is_ordered and not re.match(r"\d+-", text):
        return np.array([number_of(label) for label in labels], object)[codes], number_of(text)
    if not is_ordered and re.fullmatch(r"0|[1-9]\d*", text):
        return labels.str.replace(r"^0+(?=\d+$)", "", regex=True).to_numpy(object)[codes], text
    return None


def number_of(text: str) -> int | float:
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


def _date_fields(text: str) -> list[int]:
    if not (parts := _DATE.fullmatch(text.removesuffix("Z"))):
        raise ValueError
    *digits, fraction = parts.groups()
    fields = [int(part) for part in digits if part]
    if fraction:
        fields.append(int(fraction.ljust(6, "0")))
    if not all(field in valid for field, valid in zip(fields[1:], _DATE_LIMITS, strict=False)):
        raise ValueError
    return fields


def _dates(values: Array, text: str) -> tuple[Array, Any]:
    """Cut dates to the precision of the text, so that a year or a day holds all of itself."""
    fields = _date_fields(text)
    dates = pd.DatetimeIndex(values) if values.dtype.kind == "M" else None
    keys, end = np.zeros(len(values), np.int64), 0
    for name, field, valid in zip(_DATE_FIELDS, fields, (range(1), *_DATE_LIMITS), strict=False):
        numbers = [getattr(v, name) for v in values] if dates is None else getattr(dates, name)
        keys, end = keys * valid.stop + np.asarray(numbers, np.int64), end * valid.stop + field
    date = _Date(end)
    date.fields = tuple(fields)
    return keys, date
