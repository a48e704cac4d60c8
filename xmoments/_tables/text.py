"""CSV and its kin. A file is read whole, since any one value may decide a column's type."""

import functools
import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmoments._families.arithmetic import Array
from xmoments._tables.dialect import lines_of, records_of, sniff
from xmoments._tables.pieces import Piece, Place, TableFile

_ROWS = 2**16
_NULLS = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "null", "NULL", "NaN", "nan", "NaT"]
#: These are missing among numbers and dates, and text elsewhere.
_DASHES = ["-", "--", "—", "–", "None", "none", "na", "NAN", "-nan", "Null"]
_NUMBER = r"[-+]?((\d+\{0}?\d*|\{0}\d+)([eEdD][-+]?\d+)?|(?i:inf|infinity))"
_THOUSANDS = r"[-+]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"
_GROUPED = r"[-+]?[1-9]\d{0,2}([,.' \x{a0}\x{202f}]\d{3})+([.,]\d+)?"
_TOTAL = r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average)( ?:)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_CLOCK = r"([ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST, _YEAR_LAST = r"\d{4}[-/]\d\d?[-/]\d\d?" + _CLOCK, r"\d\d?[-/.]\d\d?[-/.]\d{4}" + _CLOCK
_WORDED = rf"(\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )\d{{4}}" + _CLOCK


def open_text(path: Path, wanted: Collection[str] | None) -> TableFile:
    """Read a file. Columns that aren't `wanted` stay text, so they can't be at fault."""
    try:
        try:
            columns, lines = _fields(path, fallback=False)
        except UnicodeDecodeError:
            columns, lines = _fields(path, fallback=True)
        _require_no_total(columns, lines)
        marks = _decimal_marks(columns.values())
        for name in [name for name in columns if wanted is None or name in wanted]:
            columns[name] = _Column(name, columns[name], lines).typed(marks)
    except ValueError as error:
        raise ValueError(f"can't read {str(path)!r}: {error}") from None
    table = pa.table(columns)
    parts = [table.slice(start, 16 * _ROWS) for start in range(0, len(table), 16 * _ROWS)]
    return TableFile(
        path, table.schema, [Piece(path, len(p), functools.partial(_whole, p)) for p in parts]
    )


def _whole(table: Any, places: Sequence[Place]) -> Any:
    return table


def _fields(path: Path, fallback: bool) -> tuple[dict[str, Any], Array]:
    """Return each column as text, and the line of each row."""
    separator, names, header = sniff(lines_of(path, fallback))
    width, body = len(names), itertools.islice(lines_of(path, fallback), header, None)
    records, chunks, lines = records_of(body, separator, width), [[] for _ in names], []  # type: ignore[var-annotated]
    while batch := list(itertools.islice(records, _ROWS)):
        for number, fields in batch:
            if any(fields[width:]) or (len(fields) < width and any(names[len(fields) :])):
                raise ValueError(
                    f"line {number} has {len(fields)} fields, but the header on line {header} "
                    f"has {width}"
                )
            fields += [""] * (width - len(fields))
        for own, values in zip(
            chunks, zip(*(fields for _, fields in batch), strict=False), strict=False
        ):
            own.append(pa.array(values, pa.large_string()))
        lines.append(np.array([number for number, _ in batch]))
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"line {header} names the column {repeated[0]!r} twice")
    columns = {}
    for i, (name, own) in enumerate(zip(names, chunks, strict=True)):
        text = _without(pa.chunked_array(own, pa.large_string()).combine_chunks(), _NULLS)
        if name or text.null_count < len(text):
            columns[name or f"column_{i + 1}"] = text
    return columns, np.concatenate([*lines, np.empty(0, int)])


def _without(text: Any, words: list[str]) -> Any:
    return pc.if_else(pc.is_in(text, pa.array(words, text.type)), None, text)


def _matches(text: Any, pattern: str) -> Array:
    return (
        pc.match_substring_regex(text, f"^({pattern})$")
        .fill_null(False)
        .to_numpy(zero_copy_only=False)
    )


def _require_no_total(columns: dict[str, Any], lines: Array) -> None:
    """A spreadsheet's last row may sum up the others, and would pass for one of them."""
    first = next((text for text in columns.values() if len(text) > 2 and text[-1].is_valid), None)
    if (
        first is not None
        and _matches(first[-1:], _TOTAL)[0]
        and not pc.is_in(first[-1], first[:-1]).as_py()
    ):
        raise ValueError(
            f"line {lines[-1]} starts with {first[-1].as_py()!r}, like a summary of the others; "
            "delete it, or if it is data, don't leave it last"
        )


def _decimal_marks(columns: Any) -> set[str]:
    """Return the marks that some number in the file has, where it can't part thousands."""
    return {
        mark
        for text, mark in itertools.product(columns, ".,")
        if (numbers := _matches(text, _NUMBER.format(mark))).sum() * 2 > len(text) - text.null_count
        and (
            numbers & _matches(text, rf".*\{mark}.*") & ~_matches(text, _THOUSANDS.format(mark))
        ).any()
    }


class _Column:
    """A column of text, on its way to being numbers or dates if that is what it holds."""

    def __init__(self, name: str, text: Any, lines: Array) -> None:
        self._name, self._given, self._lines = name, text, lines
        self._text = pc.replace_substring(_without(text, _DASHES), "−", "-")
        self._present = self._text.is_valid().to_numpy(zero_copy_only=False)

    def _refuse(self, where: Array, fault: str) -> None:
        if where.any():
            i = int(where.argmax())
            value = self._given[i].as_py()[:60]
            raise ValueError(f"line {self._lines[i]}, column {self._name!r}: {value!r} {fault}")

    def typed(self, marks: set[str]) -> Any:
        """Return numbers or dates if at least half of the values are, and else the text."""
        present, text = self._present, self._text
        if not present.any():
            return pa.nulls(len(text)) if self._given.null_count == len(text) else self._given
        whole, point, comma = (_matches(text, p) for p in (r"[-+]?\d+", *map(_NUMBER.format, ".,")))
        if (whole == present).all() or not ((point | comma) & ~whole).any():
            if _matches(text, r"0\d+").any():  # ids such as 007
                return self._given
            if (whole == present).all():
                return self._integers()
        numeric = point | comma | _matches(text, _GROUPED)
        if 2 * numeric.sum() >= present.sum():
            self._refuse(present & ~numeric, "is no number, though others in that column are")
            self._refuse(
                present & ~point & ~comma, "has a mark between its thousands; save it without"
            )
            return self._floats(whole, point, comma, marks)
        if (_matches(text, _WORDED) == present).all():
            return self._parsed(text, "mixed")
        first, last = _matches(text, _YEAR_FIRST), _matches(text, _YEAR_LAST)
        if 2 * (first | last).sum() >= present.sum():
            self._refuse(
                present & ~(first if first.sum() >= last.sum() else last),
                "is no date like the others in that column",
            )
            return self._dates(year_first=bool(first.any()))
        return self._given

    def _integers(self) -> Any:
        for kind in pa.int64(), pa.uint64():
            try:
                return pc.utf8_ltrim(self._text, "+").cast(kind)
            except pa.ArrowInvalid:
                continue
        return self._text  # too long for any integer, so they are ids

    def _floats(self, whole: Array, point: Array, comma: Array, marks: set[str]) -> Any:
        text, mark = self._text, "," if (comma & ~point).sum() > (point & ~comma).sum() else "."
        self._refuse(
            self._present & ~(comma if mark == "," else point),
            "has another decimal mark than the others in that column",
        )
        thousands = _matches(text, _THOUSANDS.format(mark))
        in_doubt = mark not in marks and (mark == "," or "," in marks)
        if in_doubt and ((thousands | whole) == self._present).all():
            self._refuse(
                thousands,
                "may have a decimal mark or one between its thousands; save it with a "
                "decimal point, and with no mark for thousands",
            )
        numbers = pc.replace_substring_regex(
            pc.replace_substring(text, ",", "."), "[dD]", "e"
        ).cast(pa.float64())
        large = abs(numbers.to_numpy(zero_copy_only=False)) >= 2**53
        if (whole & large).any():
            self._refuse(
                self._present & ~whole,
                "is no whole number, so the long ids beside it would lose digits",
            )
        return numbers

    def _dates(self, year_first: bool) -> Any:
        text = self._text
        if not year_first:
            parts = r"^(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
            a, b = (
                pc.replace_substring_regex(text, parts + ".*", rf"\{i}")
                .cast(pa.int64())
                .fill_null(0)
                .to_numpy()
                for i in (1, 2)
            )
            day_first = (a > 12).any() or _matches(text, r"\d+\..*").any()
            if not day_first and not (b > 12).any():
                self._refuse(
                    a != b, "may have its day or its month first; write dates as 2026-12-31"
                )
            text = pc.replace_substring_regex(
                text, parts, r"\3-\2-\1" if day_first else r"\3-\1-\2"
            )
        return self._parsed(text, "ISO8601")

    def _parsed(self, text: Any, form: str) -> Any:
        strings = pd.Series(text.to_pylist(), dtype=object)
        dates = pd.to_datetime(strings, format=form, errors="coerce", utc=True)
        if (rest := dates.isna() & strings.str.contains(r"[AaPp][Mm]|UTC", na=False)).any():
            dates = dates.where(
                ~rest, pd.to_datetime(strings[rest], format="mixed", errors="coerce", utc=True)
            )
        self._refuse(self._present & dates.isna().to_numpy(), "is no date")
        return pa.array(dates.dt.tz_convert(None))
