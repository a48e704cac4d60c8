"""Opens one data file, and reads what a job needs of it: in chunks, masked and decoded."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmoments._families.arithmetic import Array
from xmoments._files import decoding
from xmoments._storage.reading import open_raw
from xmoments._xarray.arrays import listed
from xmoments._xarray.attributes import referenced
from xmoments._xarray.encoding import bounds_of

_CHUNK_POINTS = 2**22


@dataclass(frozen=True)
class DataFile:
    """A file's contents, and why some of its times were left as numbers."""

    path: Path
    data: xr.Dataset
    undecoded: dict[Hashable, str]

    def __str__(self) -> str:
        return repr(str(self.path))


@dataclass(frozen=True)
class Needs:
    """The variables that a job reads, by their role."""

    #: Values, weights and error bars.
    numbers: Sequence[Hashable]
    #: What groups are formed from.
    labels: Sequence[Hashable]
    #: Coordinates whose cells are measured.
    measured: Sequence[Hashable]
    reduced: Collection[Hashable]
    sentinels: Sequence[str]
    #: Whether to hand on coordinates along dimensions that nothing else here has.
    strays: bool = False


def open_stored(path: Path) -> xr.Dataset:
    """Open a file with its text and its coordinates recognised, and its numbers as stored."""
    raw = open_raw(path)
    raw = raw.drop_vars([n for n, v in raw.variables.items() if len(set(v.dims)) < v.ndim])
    return xr.decode_cf(raw, mask_and_scale=False, decode_times=False, decode_timedelta=False)


def holds_dates(variable: xr.Variable) -> bool:
    """Tell whether a stored variable would be decoded to dates."""
    zero = np.zeros(1), np.zeros(1, bool)
    return (
        decoding.counts_time(variable.attrs) and decoding.dates(*zero, variable.attrs) is not None
    )


def read_file(path: Path, stored: xr.Dataset, needs: Needs) -> DataFile:
    """Read what is needed, with its coordinates and its grid. Nothing else can stop the job."""
    used = [n for n in (*needs.numbers, *needs.labels, *needs.measured) if n in stored.variables]
    dims = {dim for name in used for dim in stored.variables[name].dims}
    coords = [
        name
        for name, coord in stored.coords.variables.items()
        if set(coord.dims) <= dims and (name in dims or set(coord.dims).isdisjoint(needs.reduced))
    ]
    strays = [
        name
        for name, coord in stored.coords.variables.items()
        if needs.strays
        and name not in (*coords, *used)
        and set(coord.dims).isdisjoint(needs.reduced)
        and coord.dtype.kind in "iufSU"
    ]
    kept = [name for name in coords if name not in needs.reduced]
    bounds = {
        b: n for n in (*kept, *needs.measured) if n in stored for b in bounds_of(stored[n].variable)
    }
    mappings = [m for name in used for m in referenced(stored.variables[name], "grid_mapping")]
    wanted = {*used, *coords, *strays, *bounds, *mappings}
    stored = stored.drop_vars([name for name in stored.variables if name not in wanted])

    chunks, is_zarr = _chunks(stored), path.is_dir()
    variables: dict[Hashable, xr.Variable] = {}
    undecoded = {}
    for name, variable in stored.variables.items():
        variable = variable.to_base_variable()
        if name in bounds and decoding.counts_time(parent := stored[bounds[name]].attrs):
            inherited = {key: parent[key] for key in ("units", "calendar") if key in parent}
            variable.attrs = inherited | variable.attrs
        try:
            if name in mappings and name not in used and not variable.ndim:
                attrs = decoding.decoded_attrs(variable.attrs, keep_limits=False)
                variables[name] = xr.Variable((), np.int32(0), attrs)  # only its attributes count
            else:
                variables[name] = _read(name, variable, needs, chunks, is_zarr)
        except ValueError as error:
            if name in strays:
                continue
            raise ValueError(f"in {str(path)!r}, {error}") from None
        if decoding.counts_time(attrs := variables[name].attrs):
            calendar = attrs.get("calendar", "standard")
            undecoded[name] = f"{listed([attrs['units']])} in the {calendar} calendar"
    data = xr.Dataset(variables, attrs=stored.attrs)
    data = data.set_coords([name for name in stored.coords if name in variables])
    return DataFile(path, data, undecoded)


def _read(
    name: Hashable, stored: xr.Variable, needs: Needs, chunks: dict[Hashable, int], is_zarr: bool
) -> xr.Variable:
    is_index, is_label = stored.dims == (name,), name in needs.labels
    # A coordinate that is only handed on keeps its values, whatever limits it states.
    is_used = is_label or name in needs.numbers
    attrs = decoding.decoded_attrs(stored.attrs, keep_limits=not (is_used or is_index))
    if stored.dtype.kind not in "iuf":
        if stored.dtype.kind != "b":
            values = decoding.text_labels(stored) if is_label else stored.values
            return xr.Variable(stored.dims, values, attrs)
        return xr.Variable(stored.dims, _chunked(stored, chunks), attrs)

    counts_time = decoding.counts_time(attrs)
    sentinels = needs.sentinels if is_used and not is_index and not counts_time else ()
    reader = decoding.reader_for(name, stored, is_zarr, sentinels, limited=is_used)
    if counts_time and holds_dates(stored):
        dates = decoding.dates(*reader.read(stored.values), attrs)
        if dates is not None:
            encoding = {key: attrs.pop(key) for key in ("units", "calendar") if key in attrs}
            encoding["dtype"] = reader.floats if reader.packing else reader.dtype
            return xr.Variable(stored.dims, dates, attrs, encoding)
    if name not in needs.numbers and (is_index or is_label or stored.dtype.kind != "f"):
        labels = reader.labels(stored.values)
        if labels.dtype == object and not is_label and _are_floats(labels):
            labels = labels.astype(float)
        return xr.Variable(stored.dims, labels, attrs)
    lazy = _chunked(stored, chunks)
    meta = np.empty((0,) * stored.ndim, reader.floats)
    return xr.Variable(stored.dims, lazy.map_blocks(reader.numbers, meta=meta), attrs)


def _are_floats(labels: Array) -> bool:
    return all(label is None or abs(label) <= 2**53 for label in labels.flat)


def _chunked(stored: xr.Variable, chunks: dict[Hashable, int]) -> Any:
    return stored.chunk({dim: chunks[dim] for dim in stored.dims}).data


def _chunks(stored: xr.Dataset) -> dict[Hashable, int]:
    """Grow the chunks on disk, along the innermost dimensions first, to a size worth a task."""
    chunks: dict[Hashable, int] = {}
    for variable in sorted(stored.variables.values(), key=lambda variable: -variable.size):
        on_disk = variable.encoding.get("preferred_chunks", {})
        own = {dim: chunks.get(dim, on_disk.get(dim, 1)) for dim in variable.dims}
        for dim in reversed(variable.dims):
            if dim not in chunks:
                times = _CHUNK_POINTS // math.prod(own.values())
                own[dim] = max(1, min(own[dim] * max(1, times), variable.sizes[dim]))
        chunks |= own
    return chunks
