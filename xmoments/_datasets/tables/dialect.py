"""Finds out from its first lines how a table of text was saved: its separator and its header."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

#: The most characters in one of those lines, and the most columns.
LONGEST_LINE, MOST_COLUMNS = 1_000_000, 10_000
#: The lines that decide the separator and the header.
_SAMPLE = 200
#: In order of preference. A space stands for any run of them.
_SEPARATORS = ";\t,| "
NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?")

#: A line's number and its text; a record's first line and its fields.
Line = tuple[int, str]
Row = tuple[int, list[str]]


class Dialect(NamedTuple):
    """How to cut a file into named fields."""

    separator: str
    names: list[str]
    #: The header's last line.
    header: int
    #: The last line above the rows: that one, or one of dashes, where units would stand.
    above: int


def lines_of(text: str) -> Iterator[Line]:
    for number, line in enumerate(re.finditer(r"[^\r\n]*(\r\n?|\n)|[^\r\n]+", text), 1):
        if len(line[0]) > LONGEST_LINE:
            raise ValueError(f"line {number} is longer than {LONGEST_LINE:,} characters")
        if "\0" in line[0]:
            raise ValueError(f"line {number} holds a zero byte, so this is no text")
        yield number, line[0]


def quoted_columns(lines: Iterable[Line], dialect: Dialect) -> set[int]:
    """Return the columns whose quotes declare them text: without need, and beside bare numbers."""
    separator, opening = dialect.separator, rf'(^|{re.escape(dialect.separator)})( *)"(?!")'
    sample = itertools.islice(lines, dialect.above, dialect.above + _SAMPLE)
    marked = [(number, re.sub(opening, '\\1\\2"\1', line)) for number, line in sample]
    fields = [pair for _, row in records_of(marked, separator) for pair in enumerate(row)]
    bare = {i for i, field in fields if NUMBER.fullmatch(field)}
    quoted = {i for i, field in fields if field[:1] == "\1" and separator not in field}
    return quoted - bare if bare else set()


def records_of(lines: Iterable[Line], separator: str, width: int | None = None) -> Iterator[Row]:
    """Yield the rows that aren't empty or comments. Given the `width`, refuse what is in doubt."""
    first: list[int] = []

    def texts() -> Iterator[str]:
        for number, text in lines:
            if not first and text.lstrip().startswith("#") and not text.startswith("#N/A"):
                looks_like_row = separator != " " and text.count(separator) + 1 == width != 1
                if looks_like_row and not re.match(r"\s*#+\s", text):
                    raise ValueError(
                        f"line {number} starts with #, and may be a row or a comment; put its "
                        "first field in quotes, or a space after the #"
                    )
                continue
            first.append(number)
            yield text.strip().replace("\t", " ") + "\n" if separator == " " else text

    try:
        for fields in csv.reader(
            texts(), delimiter=separator, skipinitialspace=True, strict=width is not None
        ):
            number, fields = first[0], [field.strip() for field in fields]
            first.clear()
            if any(fields):
                yield number, fields
    except csv.Error as error:
        if width is not None:
            raise ValueError(
                f"line {first[0]} has a quote out of place or too long a field ({error})"
            ) from None


def sniff(lines: Iterable[Line]) -> Dialect:
    """Return the dialect that makes a table of the most of a file's first lines."""
    head, sample, size = iter(lines), list[Line](), 0
    for line in itertools.islice(head, 50 * _SAMPLE):
        sample.append(line)
        size += bool(line[1].strip()) * (not line[1].startswith("#")) * (1 + len(line[1]) // 10_000)
        if size >= _SAMPLE:
            break
    separators = _SEPARATORS
    if sample and (hint := re.fullmatch(r'"?sep=(.)"?\s*', sample[0][1])):  # Excel's
        separators, sample = hint[1], sample[1:]
    found = [own for separator in separators if (own := _candidate(sample, separator))]
    rows = list(records_of(sample, "\0"))
    if not rows:
        raise ValueError("it is empty")
    best = max(found, key=lambda own: own[0], default=None)
    # One column has no separator, though its name may have a space and its numbers a comma.
    is_poor, (number, (first,)) = best is None or best[0] <= len(rows) // 2, rows[0]
    if (
        is_poor
        and not set(first) & set(_SEPARATORS[:-1])
        and not NUMBER.fullmatch(first.split()[0])
    ):
        return Dialect("\0", [first], number, number + _is_rule(rows, number + 1))
    if best is None:
        raise ValueError(
            f"found no header: a line of names, before the numbers, near line {rows[0][0]}"
        )
    if len(best[1].names) > MOST_COLUMNS:
        raise ValueError(f"line {best[1].header} has more than {MOST_COLUMNS:,} columns")
    return best[1]


def _candidate(sample: list[Line], separator: str) -> tuple[int, Dialect] | None:
    """Return how many lines fit a table with this separator, and its dialect, or None."""
    records = list(records_of(sample, separator))
    if not records:
        return None
    widths = Counter(len(fields) for _, fields in reversed(records))
    width = widths.most_common(1)[0][0]
    filled = max(sum(map(bool, fields)) for _, fields in records if len(fields) == width)
    if width < 2:
        return None
    # Titles have fewer fields. The header may lack its first name, as pandas leaves it out.
    place, (number, names) = next(
        (i, (number, fields))
        for i, (number, fields) in enumerate(records)
        if len(fields) <= width + 1 and sum(map(bool, fields)) + (not fields[0]) >= filled
    )
    if any(NUMBER.fullmatch(name) for name in names):
        comments = [
            (n, text.strip().lstrip("#"))
            for n, text in sample
            if n < number and text.lstrip().startswith("#")
        ]
        last = [own for own in records_of(comments, separator) if len(own[1]) == width][-1:]
        if place or not last or any(NUMBER.fullmatch(name) for name in last[0][1]):
            return None
        ((number, names),) = last  # astronomers put the header in a comment
    fitting = 1 + sum(n > number and len(fields) == width for n, fields in records)
    header = number + sum(name.count("\n") for name in names)
    return fitting, Dialect(separator, names, header, header + _is_rule(records, header + 1))


def _is_rule(rows: list[Row], number: int) -> bool:
    return any(n == number and not "".join(fields).strip("- ") for n, fields in rows)
