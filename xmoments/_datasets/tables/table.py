"""Files that together are one table: their columns, with one dtype for each, as a Dataset."""

import functools
import math
import uuid
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from xmoments._datasets.tables.pieces import (
    ROWS,
    Leaf,
    Piece,
    Place,
    Span,
    TableFile,
    leaves,
    to_codes,
    to_numpy,
    without_sentinels,
)
from xmoments._engine.arrays import listed
from xmoments._engine.factors import Coded
from xmoments._labels.names import split_label, suggestion
from xmoments._stats.arithmetic import Array

#: pandas and Dask store an index without a name too, but it is no data.
_UNNAMED = "__index_level_", "__null_dask_index__"


class Column(NamedTuple):
    place: Place
    dtype: np.dtype[Any]
    is_text: bool
    in_list: bool
    unit: str | None
    sentinels: Sequence[str]
    #: Why it can't be used.
    fault: str | None
    #: That of its dates, unless it is UTC.
    zone: str | None


class Choices(NamedTuple):
    """The arguments of `open_table` that decide the columns."""

    named: Sequence[str]
    takes_all: bool
    nested: str | None
    explode: bool
    sentinels: Sequence[str]
    labels: str | None


@dataclass(frozen=True)
class Table:
    """The columns that were asked for, and the stretches of rows that hold them."""

    columns: dict[str, Column]
    pieces: list[Piece]
    #: For each piece, the length of each row's lists, if there are any.
    sizes: list[Array] | None
    #: Whether each entry of the lists is a row.
    exploded: bool

    def _length(self, i: int, column: Column | None = None) -> int:
        if self.sizes is not None and (self.exploded or column is None or column.in_list):
            return int(self.sizes[i].sum())
        return self.pieces[i].rows

    def part(self, kept: Sequence[int]) -> "Table":
        """Return the table with only these of its pieces."""
        sizes = self.sizes and [self.sizes[i] for i in kept]
        return replace(self, pieces=[self.pieces[i] for i in kept], sizes=sizes)

    def read(self, *names: str) -> list[Array | Coded]:
        """Return some columns in memory."""
        columns = [self.columns[name] for name in names]
        for column in (column for column in columns if column.fault):
            raise ValueError(column.fault)
        steps = range(len(self.pieces))
        ends = [np.cumsum([0, *(self._length(i, column) for i in steps)]) for column in columns]
        dtypes = [np.int32 if column.is_text else column.dtype for column in columns]
        out = [np.empty(own[-1], dtype) for own, dtype in zip(ends, dtypes, strict=True)]
        words: list[list[Any]] = [[] for _ in columns]
        counts = [0] * len(columns)
        for i, piece in enumerate(self.pieces):
            for j, (values, lengths) in enumerate(piece.columns([c.place for c in columns])):
                if columns[j].is_text:
                    own, more = to_codes(values, counts[j])
                    words[j].append(more)
                    counts[j] += len(more)
                else:
                    own = to_numpy(
                        without_sentinels(values, columns[j].sentinels), columns[j].dtype
                    )
                if self.sizes and lengths is None and self.exploded:
                    own = np.repeat(own, self.sizes[i])
                if self.sizes and not (lengths is None or np.array_equal(lengths, self.sizes[i])):
                    raise ValueError(
                        f"in {str(piece.path)!r}, the lists of {names[j]!r} have other lengths "
                        "than those beside them; choose columns whose lists go together"
                    )
                out[j][ends[j][i] : ends[j][i + 1]] = own
        each = zip(out, words, columns, strict=True)
        return [Coded(own, _joined(text)) if c.is_text else own for own, text, c in each]

    def dataset(self, lazy: bool) -> xr.Dataset:
        """Return a variable for each column, along `row`, or for lists along `sample`."""
        names = list(self.columns)
        arrays = map(self._lazy, names) if lazy else map(np.asarray, self.read(*names))
        variables = {}
        for (name, column), array in zip(self.columns.items(), arrays, strict=True):
            if column.zone:  # Dask's arrays can't hold one
                utc = pd.DatetimeIndex(np.asarray(array), tz="UTC")
                zone = pa.timestamp("s", column.zone).to_pandas_dtype().tz
                variables[name] = xr.Variable([self._dim_of(column)], utc.tz_convert(zone))
                continue
            attrs = {"units": column.unit} if column.unit else {}
            variables[name] = xr.Variable([self._dim_of(column)], array, attrs, fastpath=True)
        if self.sizes is None or self.exploded:
            return xr.Dataset(variables)
        if "row_size" in variables:
            raise ValueError(
                "the column 'row_size' clashes with the lists' lengths; omit it with columns="
            )
        sizes = np.concatenate([*self.sizes, np.empty(0, np.int64)])
        variables["row_size"] = xr.Variable(["row"], sizes, {"sample_dimension": "sample"})
        return xr.Dataset(variables).set_coords(
            [n for n, v in variables.items() if v.dims == ("row",)]
        )

    def _dim_of(self, column: Column) -> str:
        return "sample" if column.in_list and not self.exploded else "row"

    def _lazy(self, name: str) -> Any:
        import dask.array as da
        from dask.task_spec import Task

        from xmoments._engine.graphs.labels import spelt_out

        column, key = self.columns[name], f"wmoments-column-{name}-{self._token}"
        parts = [self.part(run) for run in self._runs] or [self]
        tasks = {(key, i): Task((key, i), _one_column, part, name) for i, part in enumerate(parts)}
        chunks = tuple(sum(self._length(i, column) for i in run) for run in self._runs) or (0,)
        array = da.Array(tasks, key, (chunks,), meta=np.empty(0, column.dtype))
        return spelt_out(array) if column.is_text else array

    @functools.cached_property
    def _runs(self) -> list[list[int]]:
        """The pieces of each chunk. Small ones that are in memory go together."""
        runs: list[list[int]] = []
        room = 0
        for i, piece in enumerate(self.pieces):
            if self._length(i) > room or not runs or not piece.is_in_memory:
                runs.append([])
                room = ROWS // 2
            runs[-1].append(i)
            room -= self._length(i)
        return runs

    @functools.cached_property
    def _token(self) -> str:
        return uuid.uuid4().hex


def _joined(words: list[Any]) -> Any:
    return pd.arrays.ArrowExtensionArray(pa.chunked_array(words, pa.large_string()))


def _one_column(table: Table, name: str) -> Array | Coded:
    return table.read(name)[0]


def table_of(files: Sequence[TableFile], choices: Choices) -> Table:
    """Return the table that these files make up, unless their columns differ."""
    each = [leaves(file.schema) for file in files]
    reasons = {
        field.name: f"it holds {field.type}, which no array can"
        for field in files[0].schema
        if all(place[0] != field.name for place in each[0])
    } | dict(files[0].left_out)
    for name in (name for name in choices.named if name in reasons):
        raise ValueError(
            f"can't read the column {name!r} of {str(files[0].path)!r}: {reasons[name]}"
        )
    names = _chosen(each[0], choices)
    for file, own in zip(files[1:], each[1:], strict=True):
        odd = [p for p in own.keys() ^ each[0].keys() if choices.takes_all or p in names.values()]
        if odd:
            raise ValueError(
                f"{str(files[0].path)!r} and {str(file.path)!r} differ in their columns: "
                f"{listed(sorted(map('.'.join, odd)))}"
            )
    pieces = [piece for file in files for piece in file.pieces]
    lists = [place for place in names.values() if each[0][place].in_list]
    columns, sizes = {}, None
    for place in names.values():
        if fault := _difference(place, files, map(_described, (own[place] for own in each))):
            raise ValueError(fault)
    if lists:
        sizes = [np.asarray(piece.columns(lists[:1])[0][1]) for piece in pieces]
    empty = sum(int((own == 0).sum()) for own in sizes or ())
    for name, place in names.items():
        _, in_list, unit, _ = each[0][place]
        kinds = [own[place].kind for own in each]
        fault = _difference(place, files, (f"times from {own[place].origin or 0}" for own in each))
        zones = [_zone_of(kind) for kind in kinds]
        if any("/" in zone for zone in zones if zone):  # mere offsets change with summer time
            fault = fault or _difference(
                place, files, (zone and f"times in {zone}" for zone in zones)
            )
        if fault and name in choices.named:
            raise ValueError(fault)
        is_label = name == choices.labels or (bool(lists) and not in_list and not choices.explode)
        sentinels = () if is_label else choices.sentinels
        span = functools.partial(_span, files, place, empty if in_list else 0, sentinels)
        is_text = "text" in map(_kind, set(kinds))
        zone, *others = set(filter(None, zones)) or [None]
        zone = None if others or fault or zone == "UTC" else zone
        dtype = _dtype(kinds, span)
        columns[name] = Column(place, dtype, is_text, in_list, unit, sentinels, fault, zone)
    return Table(columns, pieces, sizes, choices.explode)


def _chosen(found: dict[Place, Leaf], choices: Choices) -> dict[str, Place]:
    """Name the places that are read. Only one struct of lists, or else the bare lists, can be."""
    structs = list(dict.fromkeys(p[0] for p, leaf in found.items() if leaf.in_list and p[1:]))
    nested = choices.nested
    if nested is not None and nested not in structs:
        raise ValueError(f"found no struct of lists {nested!r}; there are {listed(structs)}")
    plain = {place[0]: place for place in found if not place[1:]}
    known = {name for place in found for name in (*place, "_".join(place))}
    wanted = [str(split_label(label, known)[0]) for label in choices.named]
    if nested is None and (choices.takes_all or not plain.keys() >= set(wanted)):
        asked = [name for name in structs if name in wanted] or structs
        if len(asked) > 1:
            raise ValueError(f"pick one of the structs {listed(asked)} with nested= or --nested")
        nested = next(iter(asked), None)
    names = {}
    for place, (_, in_list, *_) in found.items():
        if not in_list or (place[0] == nested if nested else not place[1:]):
            is_free = not place[1:] or (in_list and place[-1] not in plain)
            names[place[-1] if is_free else "_".join(place)] = place
    for name in (name for name in wanted if name not in names):
        alike = [own for own in names if own.lower() == name.lower() and own not in wanted]
        if len(alike) == 1:  # the file has it in another letter case
            names = {name if own == alike[0] else own: place for own, place in names.items()}
    if unknown := [
        name for name in wanted if name not in names and all(p[0] != name for p in names.values())
    ]:
        raise ValueError(f"found no column {unknown[0]!r}; {suggestion(unknown[0], names)}")
    return {
        name: place
        for name, place in names.items()
        if name in wanted
        or (place[1:] and place[0] in wanted)
        or (choices.takes_all and not name.startswith(_UNNAMED))
    }


def _kind(kind: Any) -> str | None:
    types = pa.types
    tests = {
        "numbers": types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind),
        "text": kind in (pa.string(), pa.large_string(), pa.string_view(), pa.uuid()),
        "dates": types.is_timestamp(kind) or types.is_date(kind),
        "durations": types.is_duration(kind),
    }
    return None if types.is_null(kind) else next((name for name in tests if tests[name]), str(kind))


def _zone_of(kind: Any) -> str | None:
    if _kind(kind) != "dates":
        return None
    zone = getattr(kind, "tz", None)
    return "UTC" if zone in (None, "Etc/UTC", "+00:00", "Z", "GMT") else zone


def _described(leaf: Leaf) -> str | None:
    kind = _kind(leaf.kind)
    return kind and "lists of " * leaf.in_list + kind + f" in {leaf.unit!r}" * bool(leaf.unit)


def _difference(
    place: Place, files: Sequence[TableFile], texts: Iterable[str | None]
) -> str | None:
    """Name two files that describe a column differently."""
    paths = {text: file.path for file, text in zip(files, texts, strict=True) if text}
    if len(paths) < 2:
        return None
    first, second, *_ = paths
    return (
        f"{str(paths[first])!r} and {str(paths[second])!r} differ in the column "
        f"{'.'.join(place)!r}: {first} and {second}"
    )


def _is_whole(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or (pa.types.is_decimal(kind) and not kind.scale))


def _span(
    files: Sequence[TableFile], place: Place, empty_lists: int, sentinels: Sequence[str]
) -> Span:
    """Return a column's nulls and its largest whole number, from metadata where that tells."""
    spans = [file.spans.get(place) for file in files]
    if all(spans) and not sentinels:
        known = [span for span in spans if span]
        return Span(
            max(0, sum(s.nulls for s in known) - empty_lists), max(s.largest for s in known)
        )
    nulls = largest = 0
    for piece in (piece for file in files for piece in file.pieces):
        values = piece.columns([place])[0][0]
        values = (
            values.cast(values.type.value_type) if pa.types.is_dictionary(values.type) else values
        )
        values = without_sentinels(values, sentinels)
        nulls += values.null_count
        if _is_whole(values.type):
            largest = max(
                largest, *(abs(int(end or 0)) for end in pc.min_max(values).as_py().values())
            )
    return Span(nulls, largest)


def _dtype(kinds: list[Any], span: Any) -> np.dtype[Any]:
    """Return the dtype that holds a column of all the files, its nulls too, without loss."""
    known = [kind for kind in set(kinds) if _kind(kind)]
    name = _kind(known[0]) if known else "numbers"
    if name in ("dates", "durations"):
        return np.result_type(
            *(f"{'M' if name == 'dates' else 'm'}8[{getattr(kind, 'unit', 's')}]" for kind in known)
        )
    if name not in ("numbers", "bool"):
        return np.dtype(object)
    stand_ins = [
        (pa.float64() if k.scale else pa.int64()) if pa.types.is_decimal(k) else k for k in known
    ]
    dtypes = [np.dtype(kind.to_pandas_dtype()) for kind in stand_ins]
    common = np.result_type(*dtypes) if known else np.dtype(float)
    if all(dtype.kind == "f" for dtype in dtypes):
        return np.promote_types(common, np.float32)
    nulls, largest = span()
    if common.kind != "f" and not nulls and (largest < 2**63 or common.kind == "u"):
        return common
    return np.dtype(float if math.isfinite(largest) and largest <= 2**53 else object)
