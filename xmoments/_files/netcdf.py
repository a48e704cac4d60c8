"""Reads a NetCDF file's variables as they are stored, at a fraction of the cost of a Dataset."""

import functools
from collections.abc import Hashable, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from xmoments._files import hdf5
from xmoments._files.netcdf_lock import LOCK, alone
from xmoments._files.stamps import ChangedError, stamp_of
from xmoments._files.variable import Group, Key, Stored
from xmoments._stats.arithmetic import Array

#: Without chunks, reading across a gap of fewer values costs less than another call.
_SHORT_GAP = 2**14


class NetcdfFile:
    """Once it is closed, each read opens it anew, so that no process is left holding it."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self.version = stamp_of(self._path)
        self._root: Any = alone(lambda: _opened(self._path))
        self._is_hdf5 = self._root.disk_format == "HDF5"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_root": None}

    def close(self) -> None:
        root, self._root = self._root, None
        alone(lambda: _close(root))

    def groups(self) -> list[str]:
        groups = list(self._root.groups.values())
        for group in groups:
            groups += group.groups.values()
        return [group.path for group in groups if group.variables]

    def group(self, place: PurePosixPath) -> Group:
        contents: Group = alone(lambda: self._contents(place.parts[1:]))
        return contents

    def _contents(self, place: tuple[str, ...]) -> Group:
        import netCDF4

        group = _within(self._root, place)
        variables: dict[Hashable, Stored] = {}
        left_out: dict[Hashable, str] = {}
        for name, variable in group.variables.items():
            dims, is_text = variable.dimensions, variable.dtype is str
            if isinstance(variable.datatype, netCDF4.CompoundType):
                left_out[name] = "holds records of several fields"
            elif isinstance(variable.datatype, netCDF4.VLType) and not is_text:
                left_out[name] = "holds arrays of varying length"
            elif name in group.dimensions and not dims:
                left_out[name] = "is a scalar that is named like a dimension"
            else:
                chunks = variable.chunking()
                on_disk = dict(zip(dims, chunks, strict=True)) if isinstance(chunks, list) else {}
                shape, dtype, attrs = variable.shape, np.dtype(variable.dtype), variable.__dict__
                read = functools.partial(self._read, place, name, shape)
                variables[name] = Stored(dims, shape, dtype, attrs, on_disk, read)
        return Group(variables, group.__dict__, left_out)

    def _read(self, place: tuple[str, ...], name: str, shape: tuple[int, ...], key: Key) -> Array:
        if self._root is not None:
            with LOCK:
                return _values(_within(self._root, place).variables[name], key)
        self._require_unchanged()
        values = self._directly("/".join(["", *place, name]), shape, key) if self._is_hdf5 else None
        if values is None:
            values = self._by_library(place, name, key)
        self._require_unchanged()  # it may have been replaced meanwhile
        return values

    def _require_unchanged(self) -> None:
        if stamp_of(self._path) != self.version:
            raise ChangedError(
                f"{str(self._path)!r} has changed or gone since it was opened; open it again"
            )

    def _directly(self, name: str, shape: tuple[int, ...], key: Key) -> Array | None:
        places = hdf5.places_of(self.version, name)
        # A variable may have fewer records than its dimension.
        if places is None or places.shape != shape:
            return None
        with self._path.open("rb", buffering=0) as file:
            return hdf5.read(file, places, key)

    def _by_library(self, place: tuple[str, ...], name: str, key: Key) -> Array:
        with LOCK:
            root = _opened(self._path)
            try:
                return _values(_within(root, place).variables[name], key)
            finally:
                _close(root)


def _opened(path: Path) -> Any:
    import netCDF4

    return netCDF4.Dataset(path)


def _close(root: Any) -> None:
    root.close()
    root.variables.clear()  # or they and the file would keep each other for the collector
    root.dimensions.clear()


def _within(group: Any, place: tuple[str, ...]) -> Any:
    for name in place:
        group = group.groups[name]
    return group


def _values(variable: Any, key: Key) -> Array:
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return _in_runs(variable, key)


def _in_runs(variable: Any, key: Sequence[Any]) -> Array:
    """Read places that lie close in one call. netCDF4 would make one for each."""
    for axis, places in enumerate(key):
        if isinstance(places, slice):
            continue
        chunks = variable.chunking()
        inner = int(np.prod(variable.shape[axis + 1 :]))
        widest_gap = chunks[axis] if isinstance(chunks, list) else 1 + _SHORT_GAP // inner
        parts = []
        for run in np.split(places, np.flatnonzero(np.diff(places) > widest_gap) + 1):
            span = slice(int(run[0]), int(run[-1]) + 1)
            values = _in_runs(variable, (*key[:axis], span, *key[axis + 1 :]))
            parts.append(values.take(run - run[0], axis))
        return np.concatenate(parts, axis)
    return np.asarray(variable[tuple(key) or ...], variable.dtype)
