"""CSV and its kin. A file is read whole, since any one value may decide a column's type."""

import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import chardet
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from xmoments._datasets.tables.compression import DAMAGE, content_of
from xmoments._datasets.tables.dialect import (
    NUMBER,
    Dialect,
    Row,
    lines_of,
    quoted_columns,
    records_of,
    sniff,
)
from xmoments._datasets.tables.pieces import TableFile, held, meant_by
from xmoments._datasets.tables.text_columns import TextColumn, decimal_marks
from xmoments._files.remote import Location

_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe|gesamt|mean|average)( ?:)?")


def open_text(
    path: Location,
    wanted: Collection[str] | None,
    ids: Collection[str],
    keeps_na: Mapping[str, bool],
) -> TableFile:
    """Read a file. Columns that are `ids`, or whose lower-case name isn't `wanted`, stay text.

    `keeps_na` says of some columns whether NA is a label there.
    """
    try:
        return _file(path, _text_of(path), wanted, ids, keeps_na)
    except DAMAGE as error:
        raise ValueError(f"can't read {str(path)!r}: it is cut off or damaged ({error})") from None
    except ValueError as error:
        raise ValueError(f"can't read {str(path)!r}: {error}") from None


def _text_of(path: Location) -> str:
    content = content_of(path)
    found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS)
    if found["encoding"] is None:
        raise ValueError("it is no text in UTF-8, UTF-16 or Windows-1252")
    return content.decode(found["encoding"]).rstrip("\x1a")


def _file(
    path: Location,
    text: str,
    wanted: Collection[str] | None,
    ids: Collection[str],
    keeps_na: Mapping[str, bool],
) -> TableFile:
    separator, names, header, _ = dialect = sniff(lines_of(text))
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise ValueError(f"line {header} names the column {repeated[0]!r} twice")
    fields, quoted = _fields(text, dialect), quoted_columns(lines_of(text), dialect)

    def line_of(row: int) -> int:
        return next(itertools.islice(_rows(text, dialect), row, None))[0]

    if (total := _total_in(fields)) is not None:
        raise ValueError(
            f"line {line_of(total[0])} starts with {total[1]!r}, like a summary of the others; "
            "delete it, or if it is data, don't leave it last"
        )
    marks, ids = functools.cache(lambda: decimal_marks(fields.columns)), meant_by(ids, names)
    keeps_na = {own: keeps for name, keeps in keeps_na.items() for own in meant_by([name], names)}
    columns = [
        TextColumn(
            name or f"column_{i + 1}",
            own,
            i in quoted or name in ids,
            text,
            separator,
            marks,
            line_of,
            keeps_na.get(name),
        )
        for i, (name, own) in enumerate(zip(names, fields.columns, strict=True))
        if name or own.null_count < len(own)
    ]
    arrays = {column.name: column.given for column in columns}
    columns = [column for column in columns if wanted is None or column.name.lower() in wanted]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        typed = pool.map(TextColumn.typed, columns)
        arrays.update(zip((column.name for column in columns), typed, strict=True))
    (first, *others) = arrays.values()
    if (
        not others
        and first.type == pa.string()
        and pc.any(pc.match_substring_regex(first, r"[\s<{]")).as_py()
    ):
        raise ValueError("it is no table: found no header with one name for each field of a line")
    table, numbers = pa.table(arrays), (pa.int64(), pa.uint64(), pa.float64())
    return TableFile(
        path,
        table.schema,
        held(path, table),
        ids=[column.name for column in columns if column.holds_ids],
        spellings={c.name: c.spellings for c in columns if arrays[c.name].type in numbers},
        keeps_na={c.name: c.keeps_na for c in columns if c.keeps_na is not None},
    )


def _rows(text: str, dialect: Dialect) -> Iterator[Row]:
    """Yield the rows below the header, each with as many fields as that has."""
    separator, names, header, above = dialect
    width, lines = len(names), itertools.islice(lines_of(text), above, None)
    for number, fields in records_of(lines, separator, width):
        if any(fields[width:]) or any(names[len(fields) :]):
            raise ValueError(
                f"line {number} has {len(fields)} fields, but the header on line {header} "
                f"has {width}"
            )
        yield number, (fields + [""] * width)[:width]


def _fields(text: str, dialect: Dialect) -> Any:
    """Return the fields as a table of text. Lines that aren't plain CSV are first made so."""
    separator, names, _, above = dialect
    body = text[sum(len(line) for _, line in itertools.islice(lines_of(text), above)) :]
    has_comments = "#" in body and re.search(r"(^|[\r\n])\s*#(?!N/A)", body)
    has_odd_quotes = '"' in body and (body.count('"') % 2 or ' "' in body)
    if separator not in " \0" and not (has_comments or has_odd_quotes or "\0" in body):
        try:
            return _cut(body, separator, len(names))
        except pa.ArrowInvalid:
            pass  # some line has another number of fields
    plain = io.StringIO()
    csv.writer(plain).writerows(fields for _, fields in _rows(text, dialect))
    return _cut(plain.getvalue(), ",", len(names))


def _cut(body: str, separator: str, width: int) -> Any:
    names = list(map(str, range(width)))
    table = pyarrow.csv.read_csv(
        pa.BufferReader((body or "\n").encode()),
        pyarrow.csv.ReadOptions(column_names=names, block_size=2**22),
        pyarrow.csv.ParseOptions(delimiter=separator, newlines_in_values='"' in body),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()),
            null_values=[""],
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    if " " in body or (separator != "\t" and "\t" in body):
        trimmed = map(pc.utf8_trim_whitespace, table.columns)
        table = pa.table([pc.if_else(pc.equal(own, ""), None, own) for own in trimmed], names)
    if all(own.null_count for own in table.columns):  # rows of nothing but separators
        table = table.filter(functools.reduce(pc.or_, map(pc.is_valid, table.columns)))
    return table


def _total_in(fields: Any) -> tuple[int, str] | None:
    """A spreadsheet's last row of numbers may sum up the others, and would pass for one of them."""
    for row in range(len(fields) - 1, max(1, len(fields) - 20), -1):
        filled = [(own, own[row].as_py()) for own in fields.columns if own[row].is_valid]
        column, first = filled[0]
        if _TOTAL.fullmatch(first) and not pc.any(pc.equal(column[:row], first)).as_py():
            return row, first
        if any(NUMBER.fullmatch(field) for _, field in filled):
            break
    return None
