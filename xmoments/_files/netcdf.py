"""Reads a NetCDF file's variables as they are stored, at a fraction of the cost of a Dataset."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from xmoments._engine.checks import TooLargeError
from xmoments._files import chunks, hdf5
from xmoments._files.classic import Layout
from xmoments._files.netcdf_lock import LOCK, alone
from xmoments._files.ranges import content
from xmoments._files.remote import Location
from xmoments._files.requests import ChangedError
from xmoments._files.stamps import version_of
from xmoments._files.variable import Group, Key, Stored
from xmoments._stats.arithmetic import Array

#: Without chunks, reading across a gap of fewer values costs less than another call.
_SHORT_GAP = 2**14
#: A variable may have so many values, or else so many for each byte of its file.
MOST_VALUES, _DENSEST = 10**10, 10**4


class NetcdfFile:
    """Once it is closed, each read opens it anew, so that no process is left holding it.

    netCDF4 takes only names. For a URL it is given the header of NetCDF 3, whose `layout` then
    leads to the values, and h5netcdf stands in for it with NetCDF 4.
    """

    def __init__(self, path: Location, layout: Layout | None) -> None:
        self._path, self._is_native = path.absolute(), hdf5.is_native(path.absolute())
        self.version = version_of(self._path)
        self._is_hdf5, self._layout = layout is None, None if self._is_native else layout
        self._root: Any = None
        if self._is_native:
            self._root = alone(lambda: _opened(self._path))
        elif layout:  # the library reads on, beyond the header's end
            header = content(path, layout.header_bytes) + bytes(2**20)
            self._root = alone(lambda: _opened("header", memory=header))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_root": None}

    def close(self) -> None:
        root, self._root = self._root, None
        if root is not None:
            alone(lambda: _close(root))

    def _with_root(self, step: Callable[[Any], Any]) -> Any:
        return self._by_h5netcdf(step) if self._root is None else alone(lambda: step(self._root))

    def _by_h5netcdf(self, step: Callable[[Any], Any]) -> Any:
        def of_stream(stream: Any) -> Any:
            with _h5netcdf()(stream, "r", phony_dims="sort") as root:
                return step(root)

        return hdf5.with_file(self._path, of_stream)

    def groups(self) -> list[str]:
        def names(root: Any) -> list[str]:
            groups = [("", root)]
            for place, group in groups:
                groups += [(f"{place}/{name}", own) for name, own in group.groups.items()]
            return [place for place, group in groups[1:] if len(group.variables)]

        return list(self._with_root(names))

    def group(self, place: PurePosixPath) -> Group:
        contents: Group = self._with_root(functools.partial(self._contents, place.parts[1:]))
        return contents

    def _contents(self, place: tuple[str, ...], root: Any) -> Group:
        group = _within(root, place)
        variables: dict[Hashable, Stored] = {}
        left_out: dict[Hashable, str] = {}
        for name, variable in group.variables.items():
            dims, kind = variable.dimensions, type(variable.datatype).__name__
            if kind == "CompoundType":
                left_out[name] = "holds records of several fields"
            elif kind == "VLType" and variable.dtype is not str:
                left_out[name] = "holds arrays of varying length"
            elif name in group.dimensions and not dims:
                left_out[name] = "is a scalar that is named like a dimension"
            elif self.version and math.prod(variable.shape) > max(
                MOST_VALUES, _DENSEST * self.version.size
            ):
                raise TooLargeError(
                    f"{str(self._path)!r} has {self.version.size:,} bytes, but declares "
                    f"{math.prod(variable.shape):,} values of {name!r}; were they never written?"
                )
            else:
                on_disk = dict(zip(dims, _chunk_of(variable), strict=False))
                shape, dtype = tuple(map(int, variable.shape)), np.dtype(variable.dtype)
                read = functools.partial(self._read, place, name, shape)
                variables[name] = Stored(dims, shape, dtype, _attrs(variable), on_disk, read)
        return Group(variables, _attrs(group), left_out)

    def _read(self, place: tuple[str, ...], name: str, shape: tuple[int, ...], key: Key) -> Array:
        def step(root: Any) -> Array:
            return _values(_within(root, place).variables[name], key)

        if self._is_native and self._root is not None:
            with LOCK, _unless_filtered():
                return step(self._root)
        self._require_unchanged()
        values = self._directly("/".join(["", *place, name]), shape, key)
        if values is None:
            values = self._by_library(step)
        self._require_unchanged()  # it may have been replaced meanwhile
        return values

    def _require_unchanged(self) -> None:
        if version_of(self._path) != self.version:
            raise ChangedError(
                f"{str(self._path)!r} has changed or gone since it was opened; open it again"
            )

    def _directly(self, name: str, shape: tuple[int, ...], key: Key) -> Array | None:
        if self._layout:
            if (places := self._layout.places.get(name[1:])) is None:
                return np.empty(shape)
            values = chunks.read(self._path, places, key)
            if values is None:
                raise ValueError(f"a step of {name[1:]!r} is too large to fetch; download it")
            return values if shape else values.reshape(())
        places = hdf5.places_of(self.version, name) if self._is_hdf5 else None
        # A variable may have fewer records than its dimension.
        if places is None or places.shape != shape:
            return None
        if self._is_native and chunks.is_narrow(places, key):
            return None
        return chunks.read(self._path, places, key)

    def _by_library(self, step: Callable[[Any], Array]) -> Array:
        if self._is_native:
            with LOCK, _unless_filtered():
                root = _opened(self._path)
                try:
                    return step(root)
                finally:
                    _close(root)
        return np.asarray(self._by_h5netcdf(step))


@contextlib.contextmanager
def _unless_filtered() -> Iterator[None]:
    """Go on if netCDF4 lacks a filter, since h5py has LZF."""
    try:
        yield
    except RuntimeError as error:
        if "filter" not in str(error).lower():
            raise


def _opened(path: Any, **options: Any) -> Any:
    import netCDF4

    return netCDF4.Dataset(path, **options)


@functools.cache
def _h5netcdf() -> Any:
    import netCDF4  # noqa: F401, I001
    import h5netcdf.legacyapi

    class Root(h5netcdf.legacyapi.Dataset):
        def __del__(self) -> None:
            """Its own prints an error if the opening has failed."""

    return Root


def _attrs(holder: Any) -> dict[str, Any]:
    """h5netcdf leaves a single letter as bytes, and takes UTF-8 for ASCII."""
    attrs = {name: holder.getncattr(name) for name in holder.ncattrs()}
    for name, value in attrs.items():
        if isinstance(value, str) and not value.isascii():
            value = value.encode(errors="surrogateescape")
        if isinstance(value, bytes) and name != "_FillValue":
            attrs[name] = value.decode(errors="replace")
    return attrs


def _chunk_of(variable: Any) -> Sequence[int]:
    chunk = variable.chunking()
    return chunk if isinstance(chunk, list | tuple) else ()


def _close(root: Any) -> None:
    root.close()
    root.variables.clear()  # or they and the file would keep each other for the collector
    root.dimensions.clear()


def _within(group: Any, place: tuple[str, ...]) -> Any:
    for name in place:
        group = group.groups[name]
    return group


def _values(variable: Any, key: Key) -> Array:
    if hasattr(variable, "set_auto_chartostring"):  # h5netcdf decodes nothing
        variable.set_auto_maskandscale(False)
        variable.set_auto_chartostring(False)
    return _in_runs(variable, key)


def _in_runs(variable: Any, key: Sequence[Any]) -> Array:
    """Read places that lie close in one call. netCDF4 would make one for each."""
    for axis, places in enumerate(key):
        if isinstance(places, slice):
            continue
        chunk = _chunk_of(variable)
        inner = int(np.prod(variable.shape[axis + 1 :]))
        widest_gap = chunk[axis] if chunk else 1 + _SHORT_GAP // inner
        parts = []
        for run in np.split(places, np.flatnonzero(np.diff(places) > widest_gap) + 1):
            span = slice(int(run[0]), int(run[-1]) + 1)
            values = _in_runs(variable, (*key[:axis], span, *key[axis + 1 :]))
            parts.append(values.take(run - run[0], axis))
        return np.concatenate(parts, axis)
    return np.asarray(variable[tuple(key) or ...], variable.dtype)
