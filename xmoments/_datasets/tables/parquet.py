"""Parquet files, by row group."""

import functools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from xmoments._datasets.tables.pieces import ROWS, Piece, Place, Span, TableFile
from xmoments._files.ranges import Extent, opened
from xmoments._files.remote import Location, Url
from xmoments._files.requests import ReplyError
from xmoments._files.stamps import Version, version_of

#: Spark's dates may lie in the year 9999, which nanoseconds can't reach.
_OPTIONS = {
    "coerce_int96_timestamp_unit": "us",
    "pre_buffer": False,
    "arrow_extensions_enabled": True,
}
#: Those of astropy's formats, by the key of their metadata.
_ASTROPYS = {b"table_meta_yaml": "parquet", b"IVOA.VOTable-Parquet.content": "parquet.votable"}


def open_parquet(path: Location) -> TableFile | str:
    """Read a file's footer. For one that astropy must read, return its name for the format."""
    try:
        footer = _footer(version_of(path.resolve()))
        with _file(path.resolve(), footer) as file:
            metadata, schema = file.metadata, file.schema_arrow
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, PermissionError | ReplyError):
            raise
        raise ValueError(
            f"{str(path)!r} is cut off, damaged, or no Parquet file ({error})"
        ) from None
    if kind := next((_ASTROPYS[key] for key in metadata.metadata or () if key in _ASTROPYS), None):
        return kind
    for name in (name for name, count in Counter(schema.names).items() if count > 1):
        raise ValueError(f"{str(path)!r} has two columns named {name!r}")

    places = [_place(metadata.schema.column(i).path, schema) for i in range(metadata.num_columns)]
    integers = [
        i
        for i in range(len(places))
        if metadata.schema.column(i).physical_type in ("INT32", "INT64", "BOOLEAN")
    ]
    spans = {places[i]: Span(0, 0) for i in integers}
    runs: list[list[int]] = []
    room = 0
    for number in range(metadata.num_row_groups):
        group = metadata.row_group(number)
        size = max((group.column(i).num_values for i in range(len(places))), default=0)
        if size > room or not runs:
            runs.append([])
            room = ROWS
        runs[-1].append(number)
        room -= size
        for i in integers:
            if (span := spans.pop(places[i], None)) and (own := _span(group.column(i))):
                spans[places[i]] = Span(span.nulls + own.nulls, max(span.largest, own.largest))
    schema, left_out, ranges = _as_pandas_has_it(schema, metadata.num_rows)
    pieces, done = [], 0
    for run in runs:
        rows = sum(metadata.row_group(number).num_rows for number in run)
        index = {name: whole[done : done + rows] for name, whole in ranges.items()}
        kept = footer if isinstance(path, Url) else None  # which would cost a request each time
        read = functools.partial(_read, path.resolve(), kept, schema, run, index)
        pieces.append(Piece(path, rows, read))
        done += rows
    return TableFile(path, schema, pieces, spans, left_out)


def _as_pandas_has_it(schema: Any, rows: int) -> tuple[Any, dict[str, str], dict[str, range]]:
    """Leave out what is stored as other numbers than it means, and add an index that is a range."""
    said, left_out = schema.pandas_metadata or {}, {}
    for field in schema:
        extension = (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
        if (name := getattr(field.type, "extension_name", extension)).startswith("pandas."):
            left_out[field.name] = f"it holds the type {name}; convert it to dates or numbers"
    indexes = [own for own in said.get("index_columns", ()) if isinstance(own, dict)]
    ranges = {
        own["name"]: range(own["start"], own["stop"], own["step"])
        for own in indexes
        if isinstance(own["name"], str) and own["name"] not in schema.names
    }
    # The note outlives a cut of the table, or rows that are added, and is then passed over.
    ranges = {name: labels for name, labels in ranges.items() if len(labels) == rows}
    fields = [field for field in schema if field.name not in left_out]
    return pa.schema([*fields, *((name, pa.int64()) for name in ranges)]), left_out, ranges


def _place(dotted: str, schema: Any) -> Place:
    if dotted in schema.names:
        return (dotted,)
    name = max((own for own in schema.names if dotted.startswith(own + ".")), key=len, default="")
    inner = dotted[len(name) + 1 :].split(".")
    return (name, *(word for word in inner if word not in ("list", "element", "item")))


def _span(column: Any) -> Span | None:
    found = column.statistics
    if found is None or not found.has_null_count:
        return None
    if not found.has_min_max:
        return None if found.num_values else Span(found.null_count, 0)
    ends = found.min, found.max
    return Span(found.null_count, max(map(abs, ends))) if isinstance(ends[0], int) else None


def _source(path: Location, extents: Iterable[Extent] = ()) -> Any:
    """Arrow reads a file on disk without the GIL."""
    return opened(path, extents) if isinstance(path, Url) else path


def _file(path: Location, footer: Any, extents: Iterable[Extent] = (), **options: Any) -> Any:
    return pq.ParquetFile(_source(path, extents), metadata=footer, **_OPTIONS, **options)


@functools.lru_cache(64)
def _footer(version: Version | None) -> Any:
    if version is None:
        raise FileNotFoundError("it has gone")
    return pq.read_metadata(_source(version.path))


def _extents(footer: Any, groups: list[int], names: list[str]) -> Iterator[Extent]:
    inside = tuple(f"{name}." for name in names)
    paths = [footer.schema.column(i).path for i in range(footer.num_columns)]
    for i in (i for i, path in enumerate(paths) if path in names or path.startswith(inside)):
        for column in (footer.row_group(group).column(i) for group in groups):
            start = column.dictionary_page_offset or column.data_page_offset
            yield start, column.total_compressed_size


def _read(
    path: Location,
    footer: Any,
    schema: Any,
    groups: list[int],
    ranges: dict[str, range],
    places: Sequence[Place],
) -> Any:
    kinds = {place: schema.field(place[0]).type for place in places if place[0] not in ranges}
    # One field of a struct can be read alone, but not one of a list of structs.
    names = [".".join(p) if pa.types.is_struct(kind) else p[0] for p, kind in kinds.items()]
    texts = [p[0] for p, kind in kinds.items() if kind in (pa.string(), pa.large_string())]
    # Arrow can't join the row groups of lists that hold categories.
    is_nested = any(map(pa.types.is_nested, kinds.values()))
    batches, names = [[own] for own in groups] if is_nested else [groups], [*dict.fromkeys(names)]
    footer = footer or _footer(version_of(path))
    with _file(path, footer, _extents(footer, groups, names), read_dictionary=texts) as file:
        tables = [file.read_row_groups(own, names, use_threads=False) for own in batches]
    table = pa.concat_tables(tables) if tables[1:] else tables[0]
    for name, own in ranges.items():
        table = table.append_column(name, pa.array(np.arange(own.start, own.stop, own.step)))
    return table
