"""Opens a NetCDF file or Zarr store as it is stored, or says what is wrong with it."""

import errno
import importlib.util
import os
from pathlib import Path
from typing import Any

import xarray as xr

from xmoments._storage import classic
from xmoments._storage.netcdf import open_netcdf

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


def open_raw(path: Path, chunks: Any = None) -> xr.Dataset:
    """Open a dataset with nothing decoded, and nothing read but its indexes."""
    name = repr(str(path))
    if not path.exists():
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path))
    if path.is_dir():
        if not is_zarr(path):
            raise ValueError(f"{name} is a folder, but no Zarr store")
        require_extra("zarr", f"reading {name}")
    else:
        with path.open("rb") as file:
            signature = file.read(4)
        if signature in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            classic.require_whole(path)
    options: dict[str, Any] = {"decode_cf": False, "cache": False, "chunks": chunks}
    try:
        if path.is_dir():
            return xr.open_dataset(path.resolve(), engine="zarr", consolidated=False, **options)
        return open_netcdf(path.resolve(), options)
    except PermissionError:
        raise
    except (OSError, RuntimeError, KeyError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(
            f"{name} is cut off, damaged, or neither NetCDF nor Zarr ({cause})"
        ) from error


def absent_chunks(path: Path) -> list[str]:
    """Return the arrays of a Zarr store that have fewer chunks on disk than they should."""
    import zarr

    arrays = zarr.open_group(path, mode="r", use_consolidated=False).arrays()
    return [name for name, a in arrays if a.size and a.nchunks_initialized < a.nchunks]
