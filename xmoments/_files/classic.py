"""Reads where the values of a NetCDF 3 file lie. netCDF4 reads what is cut off as zeros."""

import math
from typing import BinaryIO, NamedTuple

import numpy as np

from xmoments._files.chunks import Places, in_rows
from xmoments._files.ranges import opened
from xmoments._files.remote import Location
from xmoments._files.requests import ReplyError

SIGNATURES = b"CDF\x01", b"CDF\x02", b"CDF\x05"
_CODES = "i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"
_DTYPES = {number: np.dtype(f">{code}") for number, code in enumerate(_CODES, 1)}


class Layout(NamedTuple):
    header_bytes: int
    needed_bytes: int
    #: Those of each variable that has any values. A scalar has one row.
    places: dict[str, Places]


class _Header:
    """Reads the header of the classic, 64-bit offset or 64-bit data format."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self.number(4) & 0xFF
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int) -> int:
        raw = self._file.read(size)
        if len(raw) < size:
            raise EOFError
        return int.from_bytes(raw, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def entries(self) -> range:
        self.number(4)  # the list's tag
        return range(self.count())

    def skip_values(self, size: int = 1) -> None:
        self._file.seek(_padded(size * self.count()), 1)

    def name(self) -> str:
        length = self.count()
        return self._file.read(min(_padded(length), 2**16))[:length].decode(errors="replace")

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()  # the name
            self.skip_values(_DTYPES[self.number(4)].itemsize)


def _padded(size: int) -> int:
    return size + -size % 4


def _layout(file: BinaryIO) -> Layout | None:
    """Return None for a stream, which promises no length."""
    header = _Header(file)
    records, lengths = header.count(), []
    if records == 2 ** (8 * header.count_bytes) - 1:
        return None
    for _ in header.entries():
        header.skip_values()
        lengths.append(header.count())
    header.skip_attributes()

    variables = {}
    for _ in header.entries():
        name, shape = header.name(), [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        dtype = _DTYPES[header.number(4)]
        header.count()  # its size, which overflows for large variables
        variables[name] = dtype, shape or [1], header.number(header.offset_bytes)
    slabs = [own.itemsize * math.prod(n[1:]) for own, n, _ in variables.values() if not n[0]]
    record = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))  # a lone one isn't padded

    places, ends = {}, [0]
    for name, (dtype, (rows, *rest), begin) in variables.items():
        if rows or records:
            own = places[name] = in_rows(
                dtype, (rows or records, *rest), begin, 0 if rows else record
            )
            ends.append(begin + (own.shape[0] - 1) * own.stride + dtype.itemsize * math.prod(rest))
    return Layout(file.tell(), max(ends), places)


def layout_of(path: Location) -> Layout:
    """Raise ValueError if a NetCDF 3 file is shorter than its header says."""
    with opened(path) as file:
        try:
            layout = _layout(file)
        except ReplyError:
            raise
        except (EOFError, LookupError, ArithmeticError, OSError):
            raise ValueError(f"{str(path)!r} is cut off or damaged in its header") from None
        size = file.seek(0, 2)
    if layout is None:  # netCDF4 would take the mark for four billion records
        raise ValueError(
            f"{str(path)!r} was written as a stream, and its header lacks the number of records; "
            "have its source write an ordinary NetCDF file"
        )
    if size < layout.needed_bytes:
        raise ValueError(
            f"{str(path)!r} is cut off: it has {size:,} of {layout.needed_bytes:,} bytes"
        )
    return layout
