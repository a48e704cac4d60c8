"""Opens one data file: in chunks, masked, and with whatever times can be decoded."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from xmoments._command.masking import invalid
from xmoments._files.reading import open_raw

_CHUNK_POINTS = 2**22
# Microseconds reach far beyond the year 2262, where nanoseconds end.
_DATES = xr.coders.CFDatetimeCoder(time_unit="us")


@dataclass(frozen=True)
class Source:
    """A file's contents, and why some of its times were left as numbers."""

    path: Path
    data: xr.Dataset
    undecoded: dict[Hashable, str]

    def __str__(self) -> str:
        return repr(str(self.path))


def open_source(
    path: Path, sentinels: Sequence[str], used: Collection[str | None], labels: str | None
) -> Source:
    """Open a file, masking its data variables and the coordinates `used` as weights or `labels`."""
    raw = open_raw(path)
    raw = raw.chunk(_chunks(raw))
    undecoded = {n: why for n, variable in raw.variables.items() if (why := _undecodable(variable))}
    data = _decoded(raw, undecoded)
    for name, stored in raw.variables.items():
        if name not in data.variables or name in data.indexes or data[name].dtype.kind not in "iuf":
            continue
        bad = invalid(stored, sentinels) if name in data.data_vars or name in used else None
        # Masking makes floats, which would round 64-bit ids.
        if bad is not None and (name != labels or bad.any()):
            variable = data.variables[name]
            data[name] = variable.copy(data=variable.where(~bad).data)
    return Source(path, data, undecoded)


def _chunks(raw: xr.Dataset) -> dict[Hashable, int]:
    """Grow the chunks on disk, along the innermost dimensions first, to a size worth a task."""
    chunks: dict[Hashable, int] = {}
    for variable in sorted(raw.variables.values(), key=lambda variable: -variable.size):
        on_disk = variable.encoding.get("preferred_chunks", {})
        own = {dim: chunks.get(dim, on_disk.get(dim, 1)) for dim in variable.dims}
        for dim in reversed(variable.dims):
            if dim not in chunks:
                times = _CHUNK_POINTS // math.prod(own.values())
                own[dim] = max(1, min(own[dim] * max(1, times), variable.sizes[dim]))
        chunks |= own
    return chunks


def _undecodable(variable: xr.Variable) -> str | None:
    units = variable.attrs.get("units")
    if not isinstance(units, str) or "since" not in units:
        return None
    try:
        xr.decode_cf(xr.Dataset({"times": variable.to_base_variable()}), decode_times=_DATES)
    except (ValueError, TypeError, OverflowError):
        return f"{units!r} in the {variable.attrs.get('calendar', 'standard')} calendar"
    return None


def _decoded(raw: xr.Dataset, undecoded: Collection[Hashable]) -> xr.Dataset:
    raw = raw.copy()
    units = {name: raw.variables[name].attrs.pop("units") for name in undecoded}
    data = xr.decode_cf(raw, decode_times=_DATES, decode_timedelta=False)
    for name, text in units.items():
        data.variables[name].attrs["units"] = text
    return data
