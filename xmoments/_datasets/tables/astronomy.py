"""The formats that astropy reads, with the masks, units and times that it finds in them."""

import contextlib
import functools
import io
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.io import fits
from astropy.io.ascii.ecsv import EcsvOutputter
from astropy.table import Table, represent_mixins_as_columns
from astropy.time import TIME_SCALES, Time, TimeDelta

from xmoments._datasets.tables.compression import content_of, is_compressed
from xmoments._datasets.tables.pieces import ROWS, Piece, Place, TableFile, held
from xmoments._files.locations import on_disk
from xmoments._files.ranges import opened
from xmoments._files.remote import Location
from xmoments._files.requests import ChangedError, ReplyError

_TIME_COLUMN = re.compile(r"(?i)t|t?start|t?stop|.*jd.*|(.*_|bary)?time(_.*)?")
#: The keywords that say what times mean, with their defaults. Some come in two parts, as MJDREFI
#: and MJDREFF.
_OF_TIMES = {
    "MJDREF": 0,
    "BJDREF": 0,
    "JDREF": 0,
    "DATEREF": "",
    "TIMEZERO": 0,
    "TIMEOFFS": 0,
    "TIMEUNIT": "S",
    "TIMESYS": "UTC",
    "TIMEREF": "LOCAL",
    "TREFPOS": "TOPOCENTER",
}
#: Gaia's files spell the second.
_NULLS = [("", "0"), ("null", "0")]


class _AsSpelt(EcsvOutputter):
    """Reads lists of flags in quotes, as Gaia writes them. astropy takes any word for true."""

    def __call__(self, columns: Any, meta: Any) -> Any:
        for column in (column for column in columns if column.subtype == "bool"):
            column.str_vals = [row.replace('"', "").lower() for row in column.str_vals]
        return super().__call__(columns, meta)


def open_astropy(path: Location, kind: str, wanted: Collection[str], keep: Any) -> TableFile:
    """Read a table. `keep` takes it, and returns it with the columns to hold in memory, or None."""
    with _reading(path):
        table, left_out, rows, keywords = _table(path, kind, slice(0, ROWS), wanted)
    if rows == len(table) and (kept := keep(table)) is not None:
        pieces = held(path, kept)
    else:
        step = ROWS if kind == "fits" else max(rows, 1)
        spans = [slice(start, min(start + step, rows)) for start in range(0, rows, step)]
        read = functools.partial(_read, path.resolve(), kind)
        pieces = [Piece(path, s.stop - s.start, functools.partial(read, s)) for s in spans]
    return TableFile(path, table.schema, pieces, left_out=left_out).with_constants(keywords)


def _read(path: Location, kind: str, rows: slice, places: Sequence[Place]) -> Any:
    with _reading(path):
        return _table(path, kind, rows, ())[0]


@contextlib.contextmanager
def _reading(path: Location) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="astropy|erfa")
        try:
            yield
        except (FileNotFoundError, PermissionError, ReplyError, ChangedError, MemoryError):
            raise
        except Exception as error:  # astropy's readers raise any kind
            raise ValueError(
                f"{str(path)!r} is cut off, damaged, or no table that astropy reads ({error})"
            ) from None


def _table(path: Location, kind: str, rows: slice, wanted: Collection[str]) -> tuple[Any, ...]:
    """Return a table of Arrow, what it leaves out, the file's length, and the wanted keywords."""
    if kind != "fits":
        with on_disk(path, *["ReadMe"] * (kind == "ReadMe")) as local:
            options: dict[str, dict[str, Any]] = {
                "ReadMe": {"format": "ascii.cds", "readme": str(local.with_name("ReadMe"))},
                "ascii.ecsv": {"format": kind, "outputter_cls": _AsSpelt, "fill_values": _NULLS},
                "votable": {"format": kind, "use_names_over_ids": True},
            }
            table = Table.read(local, **options.get(kind, {"format": kind}))
        return *_as_arrow(table, {}, {}), len(table), {}
    with _open_fits(path) as file:
        hdu = next((h for h in file if isinstance(h, fits.BinTableHDU | fits.TableHDU)), None)
        if hdu is None:
            raise ValueError("it has no table")
        stream, length = hdu.fileinfo()["file"], hdu.header["NAXIS2"]
        stream.seek(hdu.fileinfo()["datLoc"] + hdu.size - 1)
        if hdu.size and not stream.read(1):
            raise ValueError("its table ends early")
        headers = hdu.header, file[0].header
        part = hdu if length <= ROWS else _some_rows(hdu, rows)
        table, left_out = _of_fits(part, _time_keywords(headers))
        names = [name for name in wanted if name not in (*table.schema.names, *left_out)]
        keywords = {name: _keyword(headers, name) for name in names if name.isupper()}
        return table, left_out, length, {k: v for k, v in keywords.items() if v is not None}


def _open_fits(path: Location) -> Any:
    source: Any = path
    if not isinstance(path, Path):
        source = io.BytesIO(content_of(path)) if is_compressed(path) else opened(path)
    is_mapped = isinstance(path, Path) and path.stat().st_size > 2**24
    return fits.open(source, memmap=None if is_mapped else False, character_as_bytes=True)


def _some_rows(hdu: Any, rows: slice) -> Any:
    """Read only their bytes, unless the table has a heap, as for arrays of varying length."""
    header, info = hdu.header.copy(), hdu.fileinfo()
    if header["PCOUNT"]:
        return type(hdu)(hdu.data[rows], header)
    header["NAXIS2"] = rows.stop - rows.start
    info["file"].seek(info["datLoc"] + rows.start * header["NAXIS1"])
    data = info["file"].read(header["NAXIS2"] * header["NAXIS1"])
    whole = header.tostring().encode("ascii") + data + bytes(-len(data) % 2880)
    return type(hdu).fromstring(whole, character_as_bytes=True, uint=True)


def _keyword(headers: Sequence[Any], name: str) -> Any:
    values = (header.get(name) for header in headers)
    return next((value for value in values if isinstance(value, str | int | float)), None)


def _time_keywords(headers: Sequence[Any]) -> dict[str, Any]:
    found = {}
    for name in _OF_TIMES:
        whole, fraction = (_keyword(headers, name[:7] + part) for part in "IF")
        is_split = isinstance(whole, int | float)
        found[name] = whole + (fraction or 0) if is_split else _keyword(headers, name)
    return found


def _time_origin(keywords: dict[str, Any], column: Any) -> str:
    """Say what a column of times counts from, and how. Its own keywords override the header's."""
    is_scale = str(column.coord_type).lower() in TIME_SCALES
    own = {
        "TIMESYS": column.coord_type if is_scale else None,
        "TIMEUNIT": column.coord_unit,
        "TREFPOS": column.time_ref_pos,
    }
    keywords = keywords | {name: value for name, value in own.items() if value}
    if column.unit:  # which is compared anyway
        del keywords["TIMEUNIT"]
    said = {
        name: value.strip().upper() if isinstance(value, str) else float(value)
        for name, value in keywords.items()
        if value is not None
    }
    return " and ".join(f"{name} = {said[name]}" for name in said if said[name] != _OF_TIMES[name])


def _of_fits(hdu: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, str]]:
    """Where astropy passes over a null or a scale of FITS, mask the value or refuse the column."""
    stored, nulls, left_out, origins = np.asarray(hdu.data), {}, {}, {}
    for column in hdu.columns if isinstance(hdu, fits.TableHDU) else ():
        spellings = [b"", str(column.null or "").strip().encode()]
        nulls[column.name] = np.isin(np.strings.strip(stored[column.name]), spellings)
        hdu.data.field(column.name)  # which needs the null that a Table would fail on
        column.null = None
    table = Table.read(hdu, format="fits", unit_parse_strict="silent", mask_invalid=False)
    for column in (column for column in hdu.columns if column.name in table.columns):
        name, values = column.name, stored[column.name]
        if _TIME_COLUMN.fullmatch(name) or str(column.coord_type).lower() in (*TIME_SCALES, "time"):
            origins[name] = _time_origin(keywords, column)
        is_scaled = column.bscale not in (None, "", 1) or column.bzero not in (None, "", 0)
        if column.format.lstrip("0123456789")[:1] in "PQ" and isinstance(hdu, fits.BinTableHDU):
            if is_scaled or column.null is not None:
                left_out[name] = "its arrays vary in length, and have a scale or a null"
        elif str(column.coord_type).lower() in TIME_SCALES and values.shape[1:] == (2,):
            table[name] = Table.read(hdu, format="fits", astropy_native=True)[name]
        elif values.dtype.kind in "iu" and (column.null is not None or "L" in column.format):
            nulls[name] = values == (column.null or 0)
        if values.dtype.kind == "S" and getattr(table[name], "dtype", values.dtype).kind in "SU":
            table[name] = np.ma.array(
                np.strings.rstrip(np.asarray(table[name])), mask=np.ma.getmask(table[name])
            )
            nulls[name] = nulls.get(name, False) | (
                np.strings.str_len(np.asarray(table[name])) == 0
            )
    table.remove_columns(left_out)
    arrow, others = _as_arrow(table, nulls, origins)
    return arrow, left_out | others


def _as_arrow(
    table: Any, nulls: dict[str, Any], origins: dict[str, str]
) -> tuple[Any, dict[str, str]]:
    columns = dict(table.columns)
    for name, column in table.columns.items():
        if not isinstance(column, np.ndarray | Time | TimeDelta):  # such as sky coordinates
            columns |= represent_mixins_as_columns(table[[name]]).columns
    fields, arrays, left_out = [], [], {}
    for name, column in columns.items():
        try:
            arrays.append(_array(column, nulls.get(name, False)))
        except (pa.ArrowException, TypeError, OverflowError):
            what = getattr(column, "dtype", type(column).__name__)
            left_out[name] = f"it holds {what}, which are neither real numbers, dates nor text"
            continue
        origin = f"the scale {column.scale}" if isinstance(column, Time) else origins.get(name, "")
        metadata = {"unit": str(getattr(column, "unit", None) or ""), "origin": origin}
        fields.append(pa.field(name, arrays[-1].type, metadata=metadata))
    return pa.table(arrays, schema=pa.schema(fields)), left_out


def _array(column: Any, nulls: Any) -> Any:
    """Return a column's values, with a list for each row if it has several."""
    mask = getattr(column, "mask", False)
    column = getattr(column, "unmasked", column)
    values = _dates(column) if isinstance(column, Time | TimeDelta) else np.asarray(column)
    if not isinstance(column, np.ndarray | Time | TimeDelta) or values.dtype.kind in "cV":
        raise TypeError
    mask, lengths = np.broadcast_to(mask | nulls, values.shape), None
    if (
        values.dtype == object
        and len(values)
        and all(isinstance(row, np.ndarray) for row in values)
    ):
        if values[0].dtype.kind in "SU" and values[0].dtype.itemsize in (1, 4):  # text, in FITS
            return pa.array(["".join(row.astype(str)) or None for row in values], pa.string())
        rows = [row.ravel()[: 0 if gone else None] for row, gone in zip(values, mask, strict=True)]
        lengths, joined = list(map(len, rows)), np.ma.concatenate(rows)
        values, mask = joined.data, np.ma.getmaskarray(joined)
    elif values.ndim > 1:
        lengths = [int(np.prod(values.shape[1:]))] * len(values)
    values = np.strings.decode(values, errors="replace") if values.dtype.kind == "S" else values
    flat = np.array(values, values.dtype.newbyteorder("=")).ravel()
    array = pa.array(flat, mask=mask.ravel() if mask.any() else None)
    if pa.types.is_nested(array.type):
        raise TypeError
    if lengths is None:
        return array
    return pa.LargeListArray.from_arrays(np.cumsum([0, *lengths], dtype=np.int64), array)


def _dates(times: Any) -> Any:
    """Return dates in their own time scale, or durations, to the microsecond."""
    if isinstance(times, TimeDelta):
        return np.round(times.sec * 1e6).astype("m8[us]")
    t = times.ymdhms
    months = ((t["year"] - 1970) * 12 + t["month"] - 1).astype("M8[M]")
    minutes = ((t["day"] - 1) * 24 + t["hour"]) * 60 + t["minute"]
    return months + np.round((minutes * 60.0 + t["second"]) * 1e6).astype("m8[us]")
