"""Writes a result as a table: one row for each cell, with its labels first."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._labels.display import literal
from xmoments._stats.arithmetic import Array

OF_ASTROPY = (".fits", ".vot", ".ecsv")
SUFFIXES = (".csv", ".parquet", *OF_ASTROPY)
#: Where a cell would begin with a formula, also in a spreadsheet that splits lines at semicolons.
_FORMULA = re.compile(r'(?:^|(?<=;))(?=[\s"]*[=+\-@＝＋－＠])')
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_NUMBER = re.compile(r"-\d+\.?\d*")


def write_table(result: xr.Dataset, path: Path) -> None:
    """Write the format that the name ends in."""
    result = result.compute()
    sizes = {dim: n for own in result.data_vars.variables.values() for dim, n in own.sizes.items()}
    labels: list[Any] = []
    for dim in sizes:
        index = result.indexes.get(dim)
        if isinstance(index, pd.MultiIndex):
            labels += index.names
            result = result.reset_index(dim)
        else:
            labels.append(dim)
    labels += [
        name
        for name, coord in result.coords.items()
        if name not in labels and coord.ndim and set(coord.dims) <= sizes.keys()
    ]
    variables = {str(name): result[name].variable for name in labels}
    variables |= {str(name): own for name, own in result.data_vars.variables.items()}
    columns = {name: _Column.of(own) for name, own in variables.items()}
    attrs = {name: own.attrs for name, own in variables.items()}
    count = math.prod(sizes.values())
    if path.suffix == ".parquet":
        units = {name: own.get("units") for name, own in attrs.items()}
        _parquet(columns, units, _pieces(sizes, 2**20), path)
        return
    if path.suffix in OF_ASTROPY:
        from xmoments._datasets.saving import astronomy

        (cells,) = _pieces(sizes, count + 1)
        astronomy.write(
            {name: own.values[own.places(cells)] for name, own in columns.items()}, attrs, path
        )
        return
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_field, columns))
        for cells in _pieces(sizes, 2**16):
            texts = (_fields(own.values[own.places(cells)]) for own in columns.values())
            writer.writerows(zip(*texts, strict=True))


class _Cells(NamedTuple):
    """Some rows of the table."""

    length: int
    #: Their places along each dimension.
    along: dict[Any, Array]


def _pieces(sizes: dict[Any, int], most: int) -> Iterator[_Cells]:
    count = math.prod(sizes.values())
    for start in range(0, max(count, 1), most):
        rows = np.arange(start, min(start + most, count))
        places = (
            np.unravel_index(rows, [*sizes.values()]) if sizes and count else [rows] * len(sizes)
        )
        yield _Cells(len(rows), dict(zip(sizes, places, strict=True)))


class _Column(NamedTuple):
    """A variable, flat, and not yet repeated along the dimensions that it lacks."""

    values: Any
    sizes: Mapping[Any, int]

    @classmethod
    def of(cls, variable: xr.Variable) -> "_Column":
        if isinstance(variable.dtype, pd.DatetimeTZDtype):
            return cls(pd.DatetimeIndex(np.ravel(variable.data)), variable.sizes)
        return cls(_plain(np.asarray(variable.data).ravel()), variable.sizes)

    def places(self, cells: _Cells) -> Array:
        places = np.zeros(cells.length, np.intp)
        for dim, size in self.sizes.items():
            places = places * size + cells.along[dim]
        return places


def _plain(values: Array) -> Array:
    """Turn bins, cftime's dates and their like into text. Whole numbers keep every digit."""
    if values.dtype.kind == "T":
        values = values.astype(object)
    if values.dtype.kind != "O" or pd.api.types.infer_dtype(values) in (
        "string",
        "integer",
        "bytes",
        "empty",
    ):
        return values
    return np.where(pd.isna(values), None, values.astype(str).astype(object))  # type: ignore[call-overload]


def _fields(values: Array) -> list[Any]:
    if values.dtype.kind == "m":  # NumPy would cut the name of the unit short
        items = [str(duration) for duration in pd.TimedeltaIndex(values)]
    elif values.dtype.kind == "M" or values.dtype == np.float32:
        items = values.astype(str).tolist()
    else:
        items = values.tolist()
    items = list(map(_field, items)) if values.dtype.kind in "OSU" else items
    return [None if missing else item for item, missing in zip(items, pd.isna(values), strict=True)]


def _field(item: Any) -> Any:
    """Escape control characters, and put an apostrophe before what would be run as a formula."""
    item = item.decode(errors="backslashreplace") if isinstance(item, bytes) else item
    if not isinstance(item, str) or _NUMBER.fullmatch(item):
        return item
    return _FORMULA.sub("'", _CONTROL.sub(lambda char: literal(char[0]), item))


def _parquet(
    columns: dict[str, _Column], units: dict[str, Any], pieces: Iterable[_Cells], path: Path
) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    arrays = []
    for values, _ in columns.values():
        try:
            arrays.append(pa.array(values, from_pandas=values.dtype == object))
        except OverflowError:
            arrays.append(pa.array(values, pa.uint64()))
    fields = [
        pa.field(n, a.type, metadata={"unit": str(units[n])} if units[n] else None)
        for n, a in zip(columns, arrays, strict=True)
    ]
    with pq.ParquetWriter(path, schema := pa.schema(fields)) as writer:
        for cells in pieces:
            pairs = zip(arrays, columns.values(), strict=True)
            taken = [array.take(column.places(cells)) for array, column in pairs]
            writer.write_table(pa.table(taken, schema=schema))
