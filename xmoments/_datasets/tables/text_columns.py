"""Makes numbers, dates or booleans of a column of text, and refuses what is in doubt."""

import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from xmoments._datasets.tables.spellings import Spellings, are_ambiguous
from xmoments._stats.arithmetic import Array

#: The first values of a column, which show what to try.
_SAMPLE = 2000
_NULLS = ["", "NA", "N/A", "n/a", "#N/A", "<NA>", "null", "NULL", "NaN", "nan", "NaT"]
#: These are missing among numbers and dates, and text elsewhere.
_DASHES = ["-", "--", "—", "–", "None", "none", "na", "NAN", "-nan", "Null"]
_NUMBER = r"[-+]?((\d+\{0}?\d*|\{0}\d+)([eEdD][-+]?\d+)?|(?i:inf|infinity))"
_THOUSANDS = r"[-+]?[1-9]\d{{0,2}}(\{0}\d{{3}})+"
_GROUPED = r"[-+]?[1-9]\d{0,2}([,.' \x{a0}\x{202f}]\d{3})+([.,]\d+)?"
_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}"
_CLOCK = r"([ T]\d{1,2}:\d\d.*)?"
_YEAR_FIRST, _YEAR_LAST = r"\d{4}[-/]\d\d?[-/]\d\d?" + _CLOCK, r"\d\d?[-/.]\d\d?[-/.]\d{4}" + _CLOCK
_WORDED = rf"(\d\d?[- ]{_MONTH}[- ]|{_MONTH} \d\d?,? )\d{{4}}" + _CLOCK
_OFFSET = r"\d:\d\d[\d:.]* ?([-+]\d\d(?::?\d\d)?)$"
_TYPED = re.compile(rf"[-+−.,]?\d|(?i:true|false|[-+]?inf)|{_MONTH} ")
#: How programs write each type.
_PLAIN = {
    pa.int64(): re.compile(r"-?\d+"),
    pa.float64(): re.compile(r"-?\d+(\.\d*)?([eE][-+]?\d+)?"),
    pa.timestamp("us"): re.compile(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?"),
}


def _without(text: Any, words: list[str]) -> Any:
    return pc.if_else(pc.is_in(text, pa.array(words, text.type)), None, text)


def _matches(text: Any, pattern: str) -> Array:
    return (
        pc.match_substring_regex(text, f"^({pattern})$")
        .fill_null(False)
        .to_numpy(zero_copy_only=False)
    )


def are_codes(text: Any) -> bool:
    """Tell whether all the words are two capitals, among which NA is Namibia."""
    return bool(_matches(pc.unique(text).drop_null(), "[A-Z]{2}").all())


def typed_names(names: list[str | None]) -> Any:
    """Return the values in the names of folders, typed as a column of them would be."""
    text = pa.chunked_array([pa.array(names, pa.string())])
    column = TextColumn("", text, False, "", ",", lambda: {"."}, lambda row: row)
    try:
        typed = column.typed()
    except ValueError:
        return text
    is_text = typed.type in (pa.string(), pa.null()) or are_ambiguous([column.spellings])
    return text if is_text else typed


def decimal_marks(columns: Any) -> set[str]:
    """Return the marks that some number in the file has, where it can't part thousands."""
    return {
        mark
        for text, mark in itertools.product((own.drop_null()[:_SAMPLE] for own in columns), ".,")
        if (numbers := _matches(text, _NUMBER.format(mark))).sum() * 2 > len(text) - text.null_count
        and (
            numbers & _matches(text, rf".*\{mark}.*") & ~_matches(text, _THOUSANDS.format(mark))
        ).any()
    }


@dataclass
class TextColumn:
    """A column of text, on its way to being numbers or dates if that is what it holds."""

    name: str
    given: Any
    is_declared_text: bool
    #: The whole file, its separator, and the decimal marks that it is known to use.
    content: str
    separator: str
    marks: Callable[[], set[str]]
    line_of: Callable[[int], int]
    #: Whether a bare NA is a label. `typed` decides that if it meets one, unless other files have.
    keeps_na: bool | None = None
    #: What `typed` has found: that the column holds ids, which may look like numbers elsewhere,
    holds_ids: bool = False
    #: and how its numbers were spelt, unless they are integers that can have but one spelling.
    spellings: Spellings | None = None

    def typed(self) -> Any:
        """Return the column as numbers, dates, booleans or text."""
        first = self.given.drop_null()[:_SAMPLE].to_pylist()
        is_date = bool(first) and re.fullmatch(f"{_YEAR_FIRST}|{_YEAR_LAST}|{_WORDED}", first[0])
        may_be_typed = any(map(_TYPED.match, first)) or set(first) <= {*_NULLS, *_DASHES}
        if self.keeps_na or not may_be_typed or (self.is_declared_text and not is_date):
            return self._as_text()
        is_plain = (typed := self._cast(first)) is not None
        typed = typed if is_plain else self._typed_with_care()
        if pa.types.is_floating(typed.type) or (pa.types.is_integer(typed.type) and not is_plain):
            text = self.given if is_plain else pc.replace_substring(self._text, ",", ".")
            spellings = Spellings.of(text, typed)
            if first and self._holds_quoted_ids(first[0]) and are_ambiguous([spellings]):
                return self._as_ids()
            self.spellings = spellings
        return typed

    def _holds_quoted_ids(self, first: str) -> bool:
        """Where every field is quoted, measurements are told by their seldom repeating."""
        if self.separator in first or '"' not in self.content or f'"{first}"' not in self.content:
            return False
        return bool(pc.count_distinct(self.given).as_py() <= max(10, len(self.given) // 2))

    def _as_ids(self) -> Any:
        self.holds_ids = True
        return self._as_text()

    def _as_text(self) -> Any:
        """A word for nothing is a label if it is in quotes, or is NA among codes such as ZA."""
        held = pc.unique(self.given.filter(pc.is_in(self.given, pa.array(_NULLS)))).to_pylist()
        words = [word for word in held if f'"{word}"' not in self.content]
        if "NA" in words and self.keeps_na is None:
            self.keeps_na = are_codes(self.given) and pc.count_distinct(self.given).as_py() > 1
        if "NA" in words and self.keeps_na:
            words.remove("NA")
        return _without(self.given, words) if words else self.given

    def _cast(self, first: list[str]) -> Any:
        """Let Arrow convert a column that is spelt as programs write it, or else return None."""
        known = [value for value in first if value not in _NULLS]
        kind = next((k for k, plain in _PLAIN.items() if all(map(plain.fullmatch, known))), None)
        if kind is None or not known:
            return None
        may_be_thousands = all(re.fullmatch(r"-?\d+(\.\d{3})?", value) for value in known)
        is_float = kind == pa.float64()
        if is_float and may_be_thousands and (self.separator != "," or "," in self.marks()):
            return None
        text = self.given if len(known) == len(first) else _without(self.given, _NULLS)
        try:
            typed = text.cast(kind)
        except pa.ArrowInvalid:
            return None
        if kind == pa.int64():  # ids such as 007, and hexadecimal
            low = text.filter(pc.less(text, "1"))  # which spares most rows the pattern
            return None if _matches(low, "-0.*|0.+").any() else typed
        is_huge = is_float and not (pc.max(pc.abs(typed)).as_py() or 0) < 2**53
        return None if is_huge else typed

    def _refuse(self, where: Array, fault: str) -> None:
        if where.any():
            i = int(where.argmax())
            value = self.given[i].as_py()[:60]
            raise ValueError(f"line {self.line_of(i)}, column {self.name!r}: {value!r} {fault}")

    def _typed_with_care(self) -> Any:
        """Return numbers or dates if at least half of the values are, and else the text."""
        text = self._text = pc.replace_substring(_without(self.given, _NULLS + _DASHES), "−", "-")
        present = self._present = text.is_valid().to_numpy()
        if not present.any():
            words = self._as_text()
            is_empty = _without(words, _NULLS).null_count == len(text)
            if is_empty and pc.any(pc.equal(self.given, "NA")).as_py():
                self.keeps_na = False
            return pa.nulls(len(text)) if is_empty else words
        if (_matches(text, "(?i:true|false)") == present).all():
            return pc.equal(pc.utf8_lower(text), "true")
        whole, point, comma = (_matches(text, p) for p in (r"[-+]?\d+", *map(_NUMBER.format, ".,")))
        if (whole == present).all() or not ((point | comma) & ~whole).any():
            if _matches(text, r"0\d+").any():  # ids such as 007
                return self._as_ids()
            if (whole == present).all():
                return self._integers()
        numeric = point | comma | _matches(text, _GROUPED)
        if 2 * numeric.sum() >= present.sum():
            self._refuse(present & ~numeric, "is no number, though others in that column are")
            self._refuse(
                present & ~point & ~comma, "has a mark between its thousands; save it without"
            )
            return self._floats(whole, point, comma)
        if (_matches(text, _WORDED) == present).all():
            return self._parsed(text, "mixed")
        first, last = _matches(text, _YEAR_FIRST), _matches(text, _YEAR_LAST)
        if 2 * (first | last).sum() >= present.sum():
            self._refuse(
                present & ~(first if first.sum() >= last.sum() else last),
                "is no date like the others in that column",
            )
            return self._dates(year_first=bool(first.any()))
        return self._as_text()

    def _integers(self) -> Any:
        for kind in pa.int64(), pa.uint64():
            try:
                return pc.utf8_ltrim(self._text, "+").cast(kind)
            except pa.ArrowInvalid:
                continue
        return self._as_ids()  # too long for any integer

    def _floats(self, whole: Array, point: Array, comma: Array) -> Any:
        text, mark = self._text, "," if (comma & ~point).sum() > (point & ~comma).sum() else "."
        self._refuse(
            self._present & ~(comma if mark == "," else point),
            "has another decimal mark than the others in that column",
        )
        thousands = _matches(text, _THOUSANDS.format(mark))
        # Where a semicolon parts the fields, a point may well part the thousands.
        is_european = self.separator == ";" or (self.separator == "\t" and whole.any())
        in_doubt = mark not in self.marks() and (mark == "," or "," in self.marks() or is_european)
        if in_doubt and ((thousands | whole) == self._present).all():
            self._refuse(
                thousands,
                "may have a decimal mark or one between its thousands; save it with commas "
                "between the fields, a decimal point, and no mark for thousands",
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
        offsets = strings.dropna().str.extract(_OFFSET)[0].unique()
        has_one_zone = len(offsets) == 1 and isinstance(offsets[0], str)
        zone = pd.Timestamp(f"2000-01-01T00:00{offsets[0]}").tz if has_one_zone else None
        return pa.array(dates.dt.tz_convert(zone))
