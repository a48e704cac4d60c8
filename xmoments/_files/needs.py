"""Takes from a stored file what a job needs: labels decoded, and numbers ready to be masked."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._families.arithmetic import Array
from xmoments._files import decoding
from xmoments._files.data_file import DataFile
from xmoments._files.unread import CHUNK_POINTS, Held, Region, Unread
from xmoments._storage.reading import is_store, reporting
from xmoments._storage.remote import Location
from xmoments._storage.variable import Stored
from xmoments._xarray.arrays import listed
from xmoments._xarray.attributes import referenced
from xmoments._xarray.encoding import bounds_of


@dataclass(frozen=True)
class Needs:
    """The variables that a job reads, by their role."""

    #: Values, weights and error bars.
    numbers: Sequence[Hashable]
    #: What groups are formed from.
    labels: Sequence[Hashable]
    #: Coordinates whose cells are measured.
    measured: Sequence[Hashable]
    #: What `--sel` and `--where` look at.
    tested: Sequence[Hashable]
    reduced: Collection[Hashable]
    sentinels: Sequence[str]
    #: Whether to hand on coordinates along dimensions that nothing else here has.
    strays: bool = False

    @property
    def names(self) -> list[Hashable]:
        return [*self.numbers, *self.labels, *self.measured, *self.tested]


def holds_dates(variable: Stored) -> bool:
    """Tell whether a stored variable would be decoded to dates."""
    zero = np.zeros(1), np.zeros(1, bool)
    return (
        decoding.counts_time(variable.attrs) and decoding.dates(*zero, variable.attrs) is not None
    )


def read_file(stored: DataFile, needs: Needs) -> DataFile:
    """Read what is needed, with its coordinates and its grid. Nothing else can stop the job."""
    held = stored.variables
    used = [name for name in needs.names if name in held]
    dims = {dim for name in used for dim in held[name].dims}
    free = [name for name in stored.coords if set(held[name].dims).isdisjoint(needs.reduced)]
    coords = [n for n in stored.coords if set(held[n].dims) <= dims and (n in dims or n in free)]
    strays = [
        name
        for name in free
        if needs.strays and name not in (*coords, *used) and held[name].dtype.kind in "iufSU"
    ]
    kept = [name for name in coords if name not in needs.reduced]
    bounds = {b: n for n in (*kept, *needs.measured) if n in held for b in bounds_of(held[n])}
    mappings = [m for name in used for m in referenced(held[name], "grid_mapping")]
    wanted = {*used, *coords, *strays, *bounds, *mappings}
    # A row of 64-bit ids keeps its digits as labels. Other data that is tested may be large.
    tested = [name for name in needs.tested if name in held and name not in stored.coords]
    ids = [name for name in tested if held[name].ndim == 1 and held[name].dtype.str[1:] in "i8 u8"]
    numbers = [name for name in tested if name not in (*ids, *needs.labels)]
    needs = replace(needs, numbers=[*needs.numbers, *numbers], labels=[*needs.labels, *ids])

    chunks = _chunks(variable for name, variable in held.items() if name in wanted)
    read = partial(_read, stored.path, is_store(stored.path), needs, chunks)
    variables: dict[Hashable, Held] = {}
    undecoded = {}
    for name, variable in ((name, held[name]) for name in held if name in wanted):
        if name in bounds and decoding.counts_time(parent := held[bounds[name]].attrs):
            inherited = {key: parent[key] for key in ("units", "calendar") if key in parent}
            variable = variable._replace(attrs=inherited | variable.attrs)
        try:
            if name in mappings and name not in used and not variable.ndim:
                attrs = decoding.decoded_attrs(variable.attrs, keep_limits=False)
                variables[name] = xr.Variable((), np.int32(0), attrs)  # only its attributes count
            else:
                variables[name] = read(name, variable)
        except ValueError as error:
            if name in strays:
                continue
            raise ValueError(f"in {stored}, {error}") from None
        if decoding.counts_time(attrs := variables[name].attrs):
            calendar = attrs.get("calendar", "standard")
            undecoded[name] = f"{listed([attrs['units']])} in the {calendar} calendar"
    coordinates = stored.coords.intersection(variables)
    return DataFile(stored.path, variables, coordinates, stored.attrs, undecoded)


def _read(
    path: Location,
    is_zarr: bool,
    needs: Needs,
    chunks: dict[Hashable, tuple[int, ...]],
    name: Hashable,
    stored: Stored,
) -> Held:
    is_index, is_label = stored.dims == (name,), name in needs.labels
    # A coordinate that is only handed on keeps its values, whatever limits it states.
    is_used = is_label or name in needs.numbers
    attrs = decoding.decoded_attrs(stored.attrs, keep_limits=not (is_used or is_index))

    def numbers(decode: Any, dtype: Any) -> Held:
        read = partial(_values, path, stored, decode)
        if is_index:
            return xr.Variable(stored.dims, read({}), attrs)
        own = {dim: chunks[dim] for dim in stored.dims}
        return Unread(own, dtype, attrs, read, stored.on_disk)

    if stored.dtype.kind == "b":
        return numbers(np.asarray, stored.dtype)
    whole = partial(_values, path, stored, np.asarray, {})
    if stored.dtype.kind not in "iuf":
        text = decoding.text_labels(whole(), stored.attrs) if is_label else whole()
        return xr.Variable(stored.dims, text, attrs)

    counts_time = decoding.counts_time(attrs)
    sentinels = needs.sentinels if is_used and not is_index and not counts_time else ()
    reader = decoding.reader_for(name, stored, is_zarr, sentinels, limited=is_used)
    if counts_time and (is_index or holds_dates(stored)):
        dates = decoding.dates(*reader.read(whole()), attrs)
        if dates is not None:
            encoding = {key: attrs.pop(key) for key in ("units", "calendar") if key in attrs}
            encoding["dtype"] = reader.floats if reader.packing else reader.dtype
            return xr.Variable(stored.dims, dates, attrs, encoding, fastpath=True)
    if name not in needs.numbers and (is_index or is_label or stored.dtype.kind != "f"):
        labels = reader.labels(whole())
        if labels.dtype == object and not is_label and _are_floats(labels):
            labels = labels.astype(float)
        return xr.Variable(stored.dims, labels, attrs, fastpath=True)
    return numbers(reader.numbers, reader.floats)


def _values(
    path: Location, stored: Stored, decode: Callable[[Array], Array], region: Region
) -> Array:
    with reporting(path):
        return decode(stored.read(tuple(region[dim] for dim in stored.dims) if region else ()))


def _are_floats(labels: Array) -> bool:
    return all(label is None or abs(label) <= 2**53 for label in labels.flat)


def _chunks(variables: Iterable[Stored]) -> dict[Hashable, tuple[int, ...]]:
    """Grow the chunks on disk, along the innermost dimensions first, to a size worth a task."""
    lengths: dict[Hashable, int] = {}
    sizes: dict[Hashable, int] = {}
    for variable in sorted(variables, key=lambda variable: -variable.size):
        own = {dim: lengths.get(dim, variable.on_disk.get(dim, 1)) for dim in variable.dims}
        sizes |= variable.sizes
        for dim in reversed(variable.dims):
            if dim not in lengths:
                times = CHUNK_POINTS // math.prod(own.values())
                own[dim] = max(1, min(own[dim] * max(1, times), sizes[dim]))
        lengths |= own
    return {
        dim: tuple(min(n, sizes[dim] - start) for start in range(0, sizes[dim], n)) or (0,)
        for dim, n in lengths.items()
    }
