"""Opens a NetCDF file or Zarr store as it is stored, or says what is wrong with it."""

import contextlib
import errno
import importlib.util
import os
from collections.abc import Hashable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from xmoments._families.arithmetic import Array
from xmoments._storage import classic
from xmoments._storage.netcdf import NetcdfFile, open_netcdf
from xmoments._storage.remote import Location, Url, without_secrets
from xmoments._storage.variable import Stored

UNREADABLE = "is cut off, damaged, or neither NetCDF nor Zarr"
_RAW: dict[str, Any] = {"decode_cf": False, "cache": False}
_ZARR_MARKS = ("zarr.json", ".zgroup")


def require_extra(name: str, purpose: str, module: str | None = None) -> None:
    """Raise ImportError unless an extra's module, by default of the same name, is installed."""
    if importlib.util.find_spec(module or name) is None:
        raise ImportError(
            f"{purpose} needs the extra '{name}': in a clone of xmoments, run "
            f'pip install ".[{name}]"'
        )


def is_zarr(path: Path) -> bool:
    """Tell whether this is a folder that holds a Zarr group."""
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def is_store(path: Location) -> bool:
    """Tell whether arrays here are read as Zarr."""
    return isinstance(path, Url) or path.is_dir()


@contextlib.contextmanager
def reporting(path: Location, trouble: str = "is cut off or damaged") -> Iterator[None]:
    """Name the file in what its readers and their codecs raise."""
    try:
        yield
    except (PermissionError, MemoryError, ImportError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        if isinstance(path, Url):
            if str(path) in str(cause) and isinstance(error, OSError):
                raise
            said = without_secrets(str(cause), [path.text])
            raise ValueError(f"{str(path)!r} {trouble} ({said})") from None
        raise ValueError(f"{str(path)!r} {trouble} ({cause})") from error


def _opening(path: Location) -> contextlib.AbstractContextManager[None]:
    name = repr(str(path))
    if isinstance(path, Url):
        require_extra("zarr", f"reading {name}")
    elif not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    elif path.is_dir():
        if not is_zarr(path):
            raise ValueError(f"{name} is a folder, but no Zarr store")
        require_extra("zarr", f"reading {name}")
    else:
        with path.open("rb") as file:
            signature = file.read(4)
        if signature in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            classic.require_whole(path)
    return reporting(path, UNREADABLE)


def open_raw(path: Path, chunks: Any = None) -> xr.Dataset:
    """Open a dataset with nothing decoded, and nothing read but its indexes."""
    with _opening(path):
        if path.is_dir():
            return _open_zarr(path, None, chunks)
        return open_netcdf(path.resolve(), _RAW | {"chunks": chunks})


def _zarr_store(path: Location) -> Any:
    if isinstance(path, Path):
        return path.resolve()
    from xmoments._storage.remote_store import RemoteStore

    return RemoteStore(path)


def _open_zarr(path: Location, group: str | None, chunks: Any = None) -> xr.Dataset:
    # The summary of a store's metadata may be stale, but a server need not list its files.
    options: dict[str, Any] = {"consolidated": None if isinstance(path, Url) else False, **_RAW}
    return xr.open_dataset(_zarr_store(path), engine="zarr", group=group, chunks=chunks, **options)


class _ZarrStore:
    """Does for a store what `NetcdfFile` does for a file."""

    def __init__(self, path: Location) -> None:
        self._path = path

    def close(self) -> None:
        """Nothing is held open."""

    def groups(self) -> list[str]:
        import zarr

        consolidated = None if isinstance(self._path, Url) else False
        root = zarr.open_group(_zarr_store(self._path), mode="r", use_consolidated=consolidated)
        arrays = (name for name, own in root.members(max_depth=None) if isinstance(own, zarr.Array))
        return sorted({"/" + name.rpartition("/")[0] for name in arrays} - {"/"})

    def group(self, place: PurePosixPath) -> tuple[dict[Hashable, Stored], dict[Any, Any]]:
        data, variables = _open_zarr(self._path, str(place)[1:] or None), {}
        for name, own in data.variables.items():
            on_disk, read = own.encoding.get("preferred_chunks", {}), partial(_part, own)
            variables[name] = Stored(own.dims, own.shape, own.dtype, own.attrs, on_disk, read)
        return variables, data.attrs


def _part(variable: xr.Variable, spans: tuple[slice, ...]) -> Array:
    return np.asarray(variable[spans].values, variable.dtype)


def open_file(path: Location) -> NetcdfFile | _ZarrStore:
    """Open a file or store for the variables of its groups."""
    with _opening(path):
        return NetcdfFile(path) if isinstance(path, Path) and path.is_file() else _ZarrStore(path)


def absent_chunks(path: Path) -> list[str]:
    """Return the arrays of a Zarr store that have fewer chunks on disk than they should."""
    import zarr

    arrays = zarr.open_group(path, mode="r", use_consolidated=False).arrays()
    return [name for name, a in arrays if a.size and a.nchunks_initialized < a.nchunks]
