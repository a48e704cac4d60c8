"""The first table of a FITS file, with its nulls, scaling and units applied."""

import contextlib
import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.io import fits

from xmoments._tables.pieces import Piece, Place, TableFile

_ROWS = 2**20


@contextlib.contextmanager
def _first_table(path: Path) -> Iterator[Any]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy")
        try:
            with fits.open(path) as file:
                table = next(
                    (h for h in file if isinstance(h, fits.BinTableHDU | fits.TableHDU)), None
                )
                if table is None:
                    raise ValueError("it has no table")
                stream, info = table.fileinfo()["file"], table.fileinfo()
                stream.seek(info["datLoc"] + table.size - 1)
                if table.size and not stream.read(1):
                    raise ValueError("its table ends early")
                yield table
        except (FileNotFoundError, PermissionError):
            raise
        except (OSError, EOFError, ValueError, TypeError, fits.VerifyError) as error:
            raise ValueError(
                f"{str(path)!r} is cut off, damaged, or no FITS table ({error})"
            ) from None


def open_fits(path: Path) -> TableFile:
    """Read a file's header, and its first row for the types."""
    with _first_table(path) as table:
        rows, units = table.header["NAXIS2"], {c.name: c.unit for c in table.columns}
    first = _read(path, slice(1), [(name,) for name in units])
    fields = [
        f.with_metadata({"unit": units[f.name]}) if units[f.name] else f for f in first.schema
    ]
    spans = [slice(start, min(start + _ROWS, rows)) for start in range(0, rows, _ROWS)]
    pieces = [
        Piece(path, s.stop - s.start, functools.partial(_read, path.resolve(), s)) for s in spans
    ]
    return TableFile(path, pa.schema(fields), pieces)


def _read(path: Path, rows: slice, places: Sequence[Place]) -> Any:
    with _first_table(path) as table:
        data = table.data[rows]
        return pa.table({name: _column(data, table.columns[name]) for name, *_ in places})


def _column(data: Any, column: Any) -> Any:
    values, stored = data[column.name], np.asarray(data)[column.name]
    lengths = None
    if values.dtype == object:  # arrays of varying length
        if "A" in str(column.format):
            return pa.array(["".join(row) or None for row in values], pa.string())
        lengths = [len(row) for row in values]
        values = stored = np.concatenate([*values, np.empty(0, column.format.recformat.dtype)])
    elif values.ndim > 1:
        lengths = [int(np.prod(values.shape[1:]))] * len(values)
    values, stored = np.array(values).ravel(), stored.ravel()

    missing = np.zeros(values.shape, bool)
    if values.dtype.kind in "SU":
        values = np.strings.rstrip(values.astype(str))
        missing = values == ""
    elif values.dtype.kind == "b" and stored.dtype.kind == "i":
        missing = stored == 0
    if stored.dtype.kind == "S":  # a table in ASCII
        missing = np.isin(np.strings.strip(stored), [b"", str(column.null or "").strip().encode()])
    elif stored.dtype.kind in "iu" and column.null not in (None, ""):
        missing = stored == int(column.null)
    if values.dtype.kind == "c":
        return pa.array(
            [[[]]] * len(data), pa.list_(pa.list_(pa.null()))
        )  # left out, like any nest
    array = pa.array(values.astype(values.dtype.newbyteorder("=")), mask=missing)
    if lengths is None:
        return array
    return pa.LargeListArray.from_arrays(np.cumsum([0, *lengths], dtype=np.int64), array)
