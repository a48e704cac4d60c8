"""Parquet files, by row group."""

import functools
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from xmoments._storage.remote import Location, RemoteFile, ReplyError, Url
from xmoments._tables.pieces import Piece, Place, Span, TableFile

#: Small row groups are read together, up to this many values of a column.
_VALUES = 2**20


def open_parquet(path: Location) -> TableFile:
    """Read a file's footer."""
    stamp = path.resolve(), _version(path)
    try:
        # A server's file may change and keep its size, so each opening reads its footer.
        metadata = pq.read_metadata(_source(*stamp)) if isinstance(path, Url) else _metadata(*stamp)
        schema = metadata.schema.to_arrow_schema()
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, PermissionError | ReplyError):
            raise
        raise ValueError(
            f"{str(path)!r} is cut off, damaged, or no Parquet file ({error})"
        ) from None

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
            room = _VALUES
        runs[-1].append(number)
        room -= size
        for i in integers:
            if (span := spans.pop(places[i], None)) and (own := _span(group.column(i))):
                spans[places[i]] = Span(span.nulls + own.nulls, max(span.largest, own.largest))
    footer = metadata if isinstance(path, Url) else None
    rows = (sum(metadata.row_group(number).num_rows for number in run) for run in runs)
    pieces = [
        Piece(path, n, functools.partial(_read, stamp, footer, run))
        for n, run in zip(rows, runs, strict=True)
    ]
    return TableFile(path, schema, pieces, spans)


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


def _version(path: Location) -> int:
    return path.size() if isinstance(path, Url) else path.stat().st_mtime_ns


def _source(path: Location, version: int) -> Any:
    return RemoteFile(path, version) if isinstance(path, Url) else path


@functools.lru_cache(64)
def _metadata(path: Location, modified: int) -> Any:
    return pq.read_metadata(path)


def _read(
    stamp: tuple[Location, int], footer: Any, groups: list[int], places: Sequence[Place]
) -> Any:
    if _version(stamp[0]) != stamp[1]:
        raise ValueError(f"{str(stamp[0])!r} has changed since it was opened; open it again")
    metadata = footer or _metadata(*stamp)
    with pq.ParquetFile(_source(*stamp), metadata=metadata, pre_buffer=False) as file:
        # One field of a struct can be read alone, but not one of a list of structs.
        schema = file.schema_arrow
        names = [
            ".".join(p) if pa.types.is_struct(schema.field(p[0]).type) else p[0] for p in places
        ]
        return file.read_row_groups(groups, list(dict.fromkeys(names)), use_threads=False)
