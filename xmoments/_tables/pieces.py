"""What each format gives: a file as stretches of rows that can be read on their own, with Arrow."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmoments._families.arithmetic import Array
from xmoments._storage.decoding import held_sentinels
from xmoments._storage.remote import Location, ReplyError

#: A column's name, and then its field if it is a struct or a list of them.
Place = tuple[str, ...]


class Piece(NamedTuple):
    """A stretch of a file's rows."""

    path: Location
    rows: int
    #: Takes places, and returns an Arrow table that has at least those.
    read: Callable[[Sequence[Place]], Any]
    #: Columns that come from the names of folders.
    constants: Mapping[str, Any] = {}

    def columns(self, places: Sequence[Place]) -> list[tuple[Any, Array | None]]:
        """Return each place's values and, if they are in lists, the lengths of those."""
        stored = [place for place in places if place[0] not in self.constants]
        try:
            table = self.read(stored) if stored else None
        except ReplyError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{str(self.path)!r} is cut off or damaged ({error})") from error
        return [
            (pa.repeat(self.constants[place[0]], self.rows), None)
            if place[0] in self.constants
            else _flat(table[place[0]], place[1:])  # type: ignore[index]
            for place in places
        ]


class Span(NamedTuple):
    """What decides the dtype of a column of integers or booleans."""

    #: Parquet counts each empty or null list as a null too.
    nulls: int
    largest: int


class TableFile(NamedTuple):
    """One file."""

    path: Location
    schema: Any
    pieces: list[Piece]
    #: What its metadata says of some columns. The others must be read to find out.
    spans: Mapping[Place, Span] = {}


def is_list(kind: Any) -> bool:
    types = pa.types
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _flat(array: Any, fields: Place) -> tuple[Any, Array | None]:
    lengths = None
    while is_list(array.type) or fields:
        if is_list(array.type):
            lengths = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
            array = pc.list_flatten(array)
        else:
            array, fields = pc.struct_field(array, [fields[0]]), fields[1:]
    return array, lengths


def leaves(schema: Any) -> dict[Place, tuple[Any, bool, str | None]]:
    """Return each column's type of values, whether they are in lists, and its unit."""
    found = {}

    def visit(field: Any, place: Place, in_list: bool, unit: str | None) -> None:
        metadata, kind = field.metadata or {}, field.type
        unit = metadata.get(b"unit", metadata.get(b"units", b"")).decode(errors="replace") or unit
        if is_list(kind) and not in_list:
            visit(kind.value_field, place, True, unit)
        elif pa.types.is_struct(kind) and len(place) == 1:
            for own in kind:
                visit(own, (*place, own.name), in_list, None)
        elif not pa.types.is_nested(kind):  # lists of lists, and maps, have no place in a Dataset
            found[place] = kind.value_type if pa.types.is_dictionary(kind) else kind, in_list, unit

    for field in schema:
        visit(field, (field.name,), False, None)
    return found


def without_sentinels(array: Any, sentinels: Sequence[str]) -> Any:
    """Return numbers with nulls in the place of these values."""
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if not sentinels or not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return array
    array = array.cast(pa.float32() if kind == pa.float16() else kind)
    held = held_sentinels(sentinels, np.dtype(kind.to_pandas_dtype()))
    return pc.if_else(pc.is_in(array, pa.array([n.item() for n in held], array.type)), None, array)


def to_numpy(array: Any, dtype: np.dtype[Any]) -> Array:
    """Return values in this dtype, with NaN, NaT or None for a null."""
    if pa.types.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if pa.types.is_null(array.type):
        return np.full(len(array), None).astype(dtype)
    if pa.types.is_decimal(array.type):
        numbers = [
            x if x is None else int(x) if dtype.kind != "f" else float(x) for x in array.to_pylist()
        ]
        return np.array(numbers, dtype)
    if array.null_count and dtype.kind in "biu":
        raise ValueError("a column has nulls, although its file's statistics say that it has none")
    if dtype.kind == "O" and pa.types.is_integer(array.type):
        return np.array(array.to_pylist(), object)
    if pa.types.is_string(array.type) or pa.types.is_large_string(array.type):
        # Ids repeat, so their rows share one Python string.
        coded = pc.dictionary_encode(array)
        coded = coded.combine_chunks() if isinstance(coded, pa.ChunkedArray) else coded
        words = np.append(coded.dictionary.to_numpy(zero_copy_only=False), [None])  # type: ignore[arg-type]
        return words[coded.indices.fill_null(-1).to_numpy()]
    if dtype.kind == "f" and not pa.types.is_floating(array.type):
        array = array.cast(pa.float64())
    return np.asarray(array.to_numpy(zero_copy_only=False)).astype(dtype, copy=False)
