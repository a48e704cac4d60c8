"""What each format gives: a file as stretches of rows that can be read on their own, with Arrow."""

import functools
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xmoments._datasets.tables.spellings import Spellings
from xmoments._files.decoding import held_sentinels
from xmoments._files.remote import Location
from xmoments._files.requests import ReplyError
from xmoments._files.stamps import Version, version_of
from xmoments._stats.arithmetic import Array

#: A column's name, and then its field if it is a struct or a list of them.
Place = tuple[str, ...]
#: The values of a column that are read together.
ROWS = 2**20


class Piece(NamedTuple):
    """A stretch of a file's rows."""

    path: Location
    rows: int
    #: Takes places, and returns an Arrow table that has at least those.
    read: Callable[[Sequence[Place]], Any]
    #: Columns with one value: from the name of the file or of its folders, or from its header.
    constants: Mapping[str, Any] = {}
    #: That of the file when it was opened.
    version: Version | None = None
    is_in_memory: bool = False

    def columns(self, places: Sequence[Place]) -> list[tuple[Any, Array | None]]:
        """Return each place's values and, if they are in lists, the lengths of those."""
        stored = [place for place in places if place[0] not in self.constants]
        self._require_unchanged()
        try:
            table = self.read(stored) if stored else None
        except ReplyError:
            raise
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"{str(self.path)!r} is cut off or damaged ({error})") from error
        finally:
            self._require_unchanged()
        if table is not None and len(table) != self.rows:
            raise ValueError(f"{str(self.path)!r} has {len(table)} rows in place of {self.rows}")
        return [
            (pa.repeat(self.constants[place[0]], self.rows), None)
            if place[0] in self.constants
            else _flat(table[place[0]], place[1:])  # type: ignore[index]
            for place in places
        ]

    def _require_unchanged(self) -> None:
        """A file that is gone is no fault in itself, since its rows may be in memory."""
        if self.version is not None and version_of(self.version.path) not in (self.version, None):
            raise ValueError(f"{str(self.path)!r} has changed since it was opened; open it again")


def held(path: Location, table: Any) -> list[Piece]:
    """Return the pieces of a table that is in memory."""
    parts = (table.slice(start, ROWS) for start in range(0, len(table), ROWS))
    return [
        Piece(path, len(part), functools.partial(_whole, part), is_in_memory=True) for part in parts
    ]


def _whole(table: Any, places: Sequence[Place]) -> Any:
    return table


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
    #: The columns that no Dataset can hold, each with the reason.
    left_out: Mapping[str, str] = {}
    #: Of plain text: the columns that are text although they look like numbers,
    ids: Sequence[str] = ()
    #: and the columns of numbers, with their spellings if they could have several.
    spellings: Mapping[str, Spellings | None] = {}
    #: The columns of plain text that hold a bare NA, and whether it was taken for a label.
    keeps_na: Mapping[str, bool] = {}

    def with_constants(self, values: Mapping[str, Any]) -> "TableFile":
        """Add columns with one value, unless it has such a column."""
        new = {
            k: v if isinstance(v, pa.Scalar) else pa.scalar(v)
            for k, v in values.items()
            if k not in self.schema.names
        }
        fields = [*self.schema, *(pa.field(name, value.type) for name, value in new.items())]
        pieces = [piece._replace(constants={**piece.constants, **new}) for piece in self.pieces]
        return self._replace(schema=pa.schema(fields), pieces=pieces) if new else self

    def named_like(self, other: "TableFile") -> "TableFile":
        """Give columns the letter case that they have in another file."""
        ours, theirs = set(self.schema.names), set(other.schema.names)
        spelt = {name.lower(): name for name in theirs - ours}
        new = {name: spelt[name.lower()] for name in ours - theirs if name.lower() in spelt}
        if not new or len(spelt) < len(theirs - ours) or len(set(new.values())) < len(new):
            return self

        def renamed(mapping: Mapping[str, Any]) -> dict[str, Any]:
            return {new.get(name, name): value for name, value in mapping.items()}

        fields = renamed({field.name: field for field in self.schema})
        pieces = [
            piece._replace(
                read=functools.partial(_renamed, piece.read, new),
                constants=renamed(piece.constants),
            )
            for piece in self.pieces
        ]
        return self._replace(
            schema=pa.schema(field.with_name(name) for name, field in fields.items()),
            pieces=pieces,
            spans={
                (new.get(name, name), *rest): span for (name, *rest), span in self.spans.items()
            },
            ids=[new.get(name, name) for name in self.ids],
            spellings=renamed(self.spellings),
            keeps_na=renamed(self.keeps_na),
        )


def meant_by(wanted: Collection[str], names: Collection[str]) -> set[str]:
    """Return the names that are wanted. One that isn't there stands for any other letter case."""
    absent = {name.lower() for name in wanted if name not in names}
    return {name for name in names if name in wanted or name.lower() in absent}


def _renamed(read: Callable[..., Any], new: Mapping[str, str], places: Sequence[Place]) -> Any:
    old = {name: former for former, name in new.items()}
    table = read([(old.get(place[0], place[0]), *place[1:]) for place in places])
    return table.rename_columns([new.get(name, name) for name in table.column_names])


def is_list(kind: Any) -> bool:
    types = pa.types
    return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))


def _is_wrapped(kind: Any) -> bool:
    """Tell whether a type, such as JSON or a tensor, means no more than the one it is stored as."""
    return isinstance(kind, pa.BaseExtensionType) and kind != pa.uuid()


def _flat(array: Any, fields: Place) -> tuple[Any, Array | None]:
    lengths = None
    while is_list(array.type) or fields or _is_wrapped(array.type):
        if _is_wrapped(array.type):
            array = array.cast(array.type.storage_type)
        elif is_list(array.type):
            lengths = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
            array = pc.list_flatten(array)
        else:
            array, fields = pc.struct_field(array, [fields[0]]), fields[1:]
    return array, lengths


class Leaf(NamedTuple):
    """What a file says of a column's values."""

    kind: Any
    in_list: bool
    unit: str | None
    #: What its times count from.
    origin: str | None


def leaves(schema: Any) -> dict[Place, Leaf]:
    found = {}

    def visit(field: Any, place: Place, in_list: bool, unit: str | None) -> None:
        said = {k: v.decode(errors="replace") for k, v in (field.metadata or {}).items()}
        kind, unit = field.type, said.get(b"unit") or said.get(b"units") or unit
        kind = kind.storage_type if _is_wrapped(kind) else kind
        if is_list(kind) and not in_list:
            visit(kind.value_field, place, True, unit)
        elif pa.types.is_struct(kind) and len(place) == 1:
            for own in kind:
                visit(own, (*place, own.name), in_list, None)
        elif not pa.types.is_nested(kind):  # lists of lists, and maps, have no place in a Dataset
            kind = kind.value_type if pa.types.is_dictionary(kind) else kind
            found[place] = Leaf(kind, in_list, unit, said.get(b"origin") or None)

    for field in schema:
        visit(field, (field.name,), False, None)
    return found


def without_sentinels(array: Any, sentinels: Sequence[str]) -> Any:
    """Return numbers with nulls in the place of these values."""
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    if sentinels and pa.types.is_decimal(kind):
        wanted = set(map(Decimal, sentinels))
        held = [number for number in pc.unique(array.cast(kind)).to_pylist() if number in wanted]
        return pc.if_else(pc.is_in(array.cast(kind), pa.array(held, kind)), None, array.cast(kind))
    if not sentinels or not (pa.types.is_integer(kind) or pa.types.is_floating(kind)):
        return array
    array = array.cast(pa.float32() if kind == pa.float16() else kind)
    held = held_sentinels(sentinels, np.dtype(kind.to_pandas_dtype()))
    return pc.if_else(pc.is_in(array, pa.array([n.item() for n in held], array.type)), None, array)


def to_codes(array: Any, first: int) -> tuple[Array, Any]:
    """Return text as its words, and for each row a code from `first` on, or -1 for a null."""
    holds_uuids = array.type == pa.uuid()
    if not pa.types.is_dictionary(array.type):
        array = pc.dictionary_encode(
            array.cast(pa.binary(16) if holds_uuids else pa.large_string())
        )
    array = array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array
    codes = pc.add(array.indices.cast(pa.int32()), pa.scalar(first, pa.int32()))
    words = array.dictionary
    if holds_uuids:
        words = pa.array([str(uuid.UUID(bytes=word)) for word in words.to_pylist()], pa.string())
    return codes.fill_null(-1).to_numpy(), words.cast(pa.large_string())


def to_numpy(array: Any, dtype: np.dtype[Any]) -> Array:
    """Return values in this dtype, with NaN, NaT or None for a null."""
    kind = array.type.value_type if pa.types.is_dictionary(array.type) else array.type
    array = array.cast(kind)
    if dtype.kind in "Mm" and not pa.types.is_null(kind):
        try:  # NumPy would wrap around
            array = array.cast(pa.from_numpy_dtype(dtype))
        except pa.ArrowInvalid as error:
            raise ValueError(f"not all the times of a column fit {dtype}: {error}") from None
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
    if dtype.kind == "f" and not pa.types.is_floating(array.type):
        array = array.cast(pa.float64())
    return np.asarray(array.to_numpy(zero_copy_only=False)).astype(dtype, copy=False)
