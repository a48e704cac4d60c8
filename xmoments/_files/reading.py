"""Opens a NetCDF file or Zarr store as it is stored, or says what is wrong with it."""

import contextlib
import errno
import importlib.util
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, Protocol

import xarray as xr

from xmoments._files import classic
from xmoments._files.netcdf import NetcdfFile
from xmoments._files.netcdf_datasets import open_netcdf
from xmoments._files.remote import Location, ReplyError, Url, without_secrets
from xmoments._files.stamps import ChangedError
from xmoments._files.variable import Group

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
    except (PermissionError, MemoryError, ImportError, ReplyError, ChangedError):
        raise
    except Exception as error:
        cause = getattr(error, "strerror", None) or error
        if isinstance(path, Url):
            said = without_secrets(str(cause), [path.text])
            raise ValueError(f"{str(path)!r} {trouble} ({said})") from None
        raise ValueError(f"{str(path)!r} {trouble} ({cause})") from error


def _opening(path: Location) -> contextlib.AbstractContextManager[None]:
    name = repr(str(path))
    if isinstance(path, Url):
        if path.name.lower().endswith((".nc", ".nc4")):
            raise ValueError(f"only Zarr and Parquet are read from a URL; download {name} first")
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


def open_raw(path: Path, chunks: Any = None, without: list[Any] | None = None) -> xr.Dataset:
    """Open a dataset with nothing decoded, and nothing read but its indexes."""
    options: dict[str, Any] = _RAW | {"chunks": chunks, "drop_variables": without}
    with _opening(path):
        if not path.is_dir():
            return open_netcdf(path.resolve(), options)
        from xmoments._files.zarr_stores import open_group

        return xr.open_dataset(open_group(path, None), engine="store", **options)


class Container(Protocol):
    """A NetCDF file or a Zarr store. Its variables can be read after it is closed."""

    #: Equal only for the same contents.
    @property
    def version(self) -> object: ...

    def close(self) -> None: ...

    def groups(self) -> list[str]:
        """Return the groups that hold variables, at any depth."""

    def group(self, place: PurePosixPath) -> Group: ...


def open_file(path: Location) -> Container:
    """Open a file or store for the variables of its groups."""
    with _opening(path):
        if isinstance(path, Path) and path.is_file():
            return NetcdfFile(path)
        from xmoments._files.zarr_stores import ZarrStore

        return ZarrStore(path)


def absent_chunks(path: Path) -> list[str]:
    """Return the arrays of a Zarr store that have fewer chunks on disk than they should."""
    import zarr

    arrays = zarr.open_group(path, mode="r", use_consolidated=False).arrays()
    return [name for name, a in arrays if a.size and a.nchunks_initialized < a.nchunks]
