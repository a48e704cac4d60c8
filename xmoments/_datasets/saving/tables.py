"""Writes a result as a table: one row for each cell, with its labels first."""

import csv
import re
from pathlib import Path
from typing import Any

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
    sizes = {dim: result.sizes[dim] for array in result.data_vars.values() for dim in array.dims}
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
    columns: dict[str, Any] = {}
    attrs = {}
    for name in [*labels, *result.data_vars]:
        variable = result[name].variable
        if isinstance(variable.dtype, pd.DatetimeTZDtype):
            places = xr.Variable(variable.dims, np.arange(variable.size).reshape(variable.shape))
            dates = pd.DatetimeIndex(np.ravel(variable.data))
            columns[str(name)] = dates[places.set_dims(sizes).values.ravel()]
        else:
            variable = xr.Variable(variable.dims, np.asarray(variable.data), fastpath=True)
            columns[str(name)] = _plain(variable.set_dims(sizes).values.ravel())
        attrs[str(name)] = result[name].attrs
    if path.suffix == ".parquet":
        _parquet(columns, {name: own.get("units") for name, own in attrs.items()}, path)
        return
    if path.suffix in OF_ASTROPY:
        from xmoments._datasets.saving import astronomy

        astronomy.write(columns, attrs, path)
        return
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(map(_field, columns))
        for start in range(0, max(map(len, columns.values())), 2**16):
            texts = (_fields(column[start : start + 2**16]) for column in columns.values())
            writer.writerows(zip(*texts, strict=True))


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


def _parquet(columns: dict[str, Array], units: dict[str, Any], path: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    arrays = []
    for values in columns.values():
        try:
            arrays.append(pa.array(values, from_pandas=values.dtype == object))
        except OverflowError:
            arrays.append(pa.array(values, pa.uint64()))
    fields = [
        pa.field(n, a.type, metadata={"unit": str(units[n])} if units[n] else None)
        for n, a in zip(columns, arrays, strict=True)
    ]
    pq.write_table(pa.table(arrays, schema=pa.schema(fields)), path)
