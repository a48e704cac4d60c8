"""Finds out how long a NetCDF 3 file should be. netCDF4 reads what is cut off as zeros."""

import math
from pathlib import Path
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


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

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()  # the name
            self.skip_values(_TYPE_BYTES[self.number(4)])


def _padded(size: int) -> int:
    return size + -size % 4


def _needed_bytes(header: _Header) -> int | None:
    """Return the length that the header promises, or None for a stream, which promises none."""
    records, lengths = header.count(), []
    if records == 2 ** (8 * header.count_bytes) - 1:
        return None
    for _ in header.entries():
        header.skip_values()
        lengths.append(header.count())
    header.skip_attributes()

    ends, slabs = [0], []
    for _ in header.entries():
        header.skip_values()
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = _TYPE_BYTES[header.number(4)] * math.prod(filter(None, shape))
        header.count()  # the same size, which overflows for large variables
        begin = header.number(header.offset_bytes)
        if shape[:1] == [0]:
            slabs.append((begin, size))
        else:
            ends.append(begin + size)
    if records:
        # A lone record variable isn't padded.
        record = slabs[0][1] if len(slabs) == 1 else sum(_padded(size) for _, size in slabs)
        ends += [begin + (records - 1) * record + size for begin, size in slabs]
    return max(ends)


def require_whole(path: Path) -> None:
    """Raise ValueError if a NetCDF 3 file is shorter than its header says."""
    try:
        with path.open("rb") as file:
            needed = _needed_bytes(_Header(file))
    except (EOFError, LookupError, OverflowError, OSError):
        raise ValueError(f"{str(path)!r} is cut off or damaged in its header") from None
    if needed is None:  # netCDF4 would take the mark for four billion records
        raise ValueError(
            f"{str(path)!r} was written as a stream, and its header lacks the number of records; "
            "have its source write an ordinary NetCDF file"
        )
    if (size := path.stat().st_size) < needed:
        raise ValueError(f"{str(path)!r} is cut off: it has {size:,} of {needed:,} bytes")
