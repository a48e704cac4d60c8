"""Opens a NetCDF file or Zarr store as it is stored, or says what is wrong with it."""

import contextlib
import errno
import importlib.util
import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, Protocol

import xarray as xr

from xmoments._engine.checks import TooLargeError
from xmoments._files import classic
from xmoments._files.netcdf import NetcdfFile
from xmoments._files.netcdf_datasets import open_netcdf
from xmoments._files.ranges import content
from xmoments._files.remote import Location, Url
from xmoments._files.requests import ChangedError, ReplyError
from xmoments._files.secrets import without_secrets
from xmoments._files.stamps import version_of
from xmoments._files.variable import Group
from xmoments._files.zipped import ZARR_MARKS

UNREADABLE = "is cut off, damaged, or neither NetCDF nor Zarr"
_RAW: dict[str, Any] = {"decode_cf": False, "cache": False}
_KERCHUNK = "a set of kerchunk's references", 'xr.open_dataset(path, engine="kerchunk")'
#: How the formats begin that we leave to xarray. A bulletin's heading may come before GRIB.
_OTHERS = {
    rb"(?s).{0,200}GRIB...[\x01\x02]": (
        "GRIB",
        'xr.open_dataset(path, engine="cfgrib", chunks={})',
    ),
    rb'(?s)\s*\{.*"(refs|templates|\.zgroup|\.zattrs)"': _KERCHUNK,
}
_LACKS_FILTER = r"(?i)required filter|undefined filter|can't (open directory|find plugin)|codec not"


def require_extra(name: str, purpose: str, module: str | None = None) -> None:
    """Raise ImportError unless an extra's module, by default of the same name, is installed."""
    if importlib.util.find_spec(module or name) is None:
        raise ImportError(
            f"{purpose} needs the extra '{name}': in a clone of xmoments, run "
            f'pip install ".[{name}]"'
        )


def is_zarr(path: Location) -> bool:
    """Tell whether this is a folder that holds a Zarr group. A server may show only its files."""
    if path.suffix != ".zarr" and _is_file(path):
        return False
    return any(_is_file(path / mark) for mark in ZARR_MARKS)


def _is_file(path: Location) -> bool:
    try:
        return path.is_file()
    except ReplyError as error:
        if error.status != 403:  # as for any name that is lacking, where files aren't listed
            raise
        return False


@contextlib.contextmanager
def reporting(path: Location, trouble: str = "is cut off or damaged") -> Iterator[None]:
    """Name the file in what its readers and their codecs raise."""
    try:
        yield
    except (PermissionError, MemoryError, ImportError, ReplyError, ChangedError, TooLargeError):
        raise
    except Exception as error:
        cause = str(getattr(error, "strerror", None) or error)
        if re.search(_LACKS_FILTER, cause):
            trouble = "needs a filter that isn't installed; at a URL, download it first"
        if isinstance(path, Url):
            said = without_secrets(cause, [path.text], path.options)
            raise ValueError(f"{path!r} {trouble} ({said})") from None
        raise ValueError(f"{str(path)!r} {trouble} ({cause})") from error


def _refusal(path: Location, what: str, call: str) -> ValueError:
    return ValueError(f"{str(path)!r} is {what}; open it with {call}, on which .wmoments works")


def _looked_at(path: Location) -> tuple[str, classic.Layout | None]:
    """Return `zarr`, `zip` or `netcdf`, and the layout of NetCDF 3. Refuse the rest by name."""
    name = repr(str(path))
    if str(path).startswith("reference://"):
        raise _refusal(path, *_KERCHUNK)
    if is_zarr(path):
        require_extra("zarr", f"reading {name}")
        return "zarr", None
    if version_of(path) is None:
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_dir():
        if (path / "snapshots").is_dir():
            raise _refusal(path, "an Icechunk repository", "xr.open_zarr(session.store)")
        raise ValueError(f"{name} is a folder, but no Zarr store")
    start = content(path, 2**10)
    for pattern, words in _OTHERS.items():
        if not start.startswith((b"\x89HDF", *classic.SIGNATURES)) and re.match(pattern, start):
            raise _refusal(path, *words)
    if start.startswith(b"PK\x03\x04"):
        require_extra("zarr", f"reading {name}")
        return "zip", None
    return "netcdf", classic.layout_of(path) if start.startswith(classic.SIGNATURES) else None


def open_raw(path: Path, chunks: Any = None, without: list[Any] | None = None) -> xr.Dataset:
    """Open a dataset with nothing decoded, and nothing read but its indexes."""
    options: dict[str, Any] = _RAW | {"chunks": chunks, "drop_variables": without}
    kind, _ = _looked_at(path)
    with reporting(path, UNREADABLE):
        if kind == "netcdf":
            return open_netcdf(path.resolve(), options)
        from xmoments._files.zarr_stores import open_group

        return xr.open_dataset(open_group(path, None, kind == "zip"), engine="store", **options)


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
    kind, layout = _looked_at(path)
    with reporting(path, UNREADABLE):
        if kind == "netcdf":
            return NetcdfFile(path, layout)
        from xmoments._files.zarr_stores import ZarrStore

        return ZarrStore(path, kind == "zip")


def absent_chunks(path: Path) -> list[str]:
    """Return the arrays of a Zarr store that have fewer chunks on disk than they should."""
    import zarr

    arrays = zarr.open_group(path, mode="r", use_consolidated=False).arrays()
    return [name for name, a in arrays if a.size and a.nchunks_initialized < a.nchunks]
