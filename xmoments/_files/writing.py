"""Writes a dataset beside its place, and moves it there only once it is whole."""

import errno
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from xmoments._files.reading import is_zarr, require_extra


def previous(path: Path) -> Path:
    """Return where an old Zarr store waits while the new one is moved in."""
    return path.with_name(path.name + ".previous")


def require_replaceable(path: Path) -> None:
    """Raise unless a dataset may be written here."""
    name = repr(str(path))
    if path.suffix not in (".nc", ".zarr"):
        raise ValueError(f"{name} must end in .nc or .zarr")
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder to write to", str(path.parent))
    if path.suffix == ".nc":
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
        return
    require_extra("zarr", f"writing {name}")
    for old in path, previous(path.resolve()):
        if old.exists() and not is_zarr(old) and (old.is_file() or any(old.iterdir())):
            raise FileExistsError(errno.EEXIST, "Won't replace what is no Zarr store", str(old))


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends without an error."""
    require_replaceable(path)
    target = path.resolve()
    try:
        folder = Path(tempfile.mkdtemp(".partial", f".{target.name[:64]}.", target.parent))
    except OSError as error:
        raise OSError(error.errno, f"Can't write there ({error.strerror})", str(path)) from None
    try:
        draft = folder / f"draft{path.suffix}"
        yield draft
        _flush(draft)
        if target.exists():
            shutil.copymode(target, draft)
        if draft.is_dir():
            _swap_folders(draft, target)
        else:
            os.replace(draft, target)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _flush(draft: Path) -> None:
    """Get the bytes onto the disk before the rename, which might otherwise arrive first."""
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def _swap_folders(draft: Path, target: Path) -> None:
    """Swap by renames alone, so that at every moment `target` or `previous` is whole."""
    waiting = previous(target)
    try:
        if target.exists():
            if waiting.exists():
                os.replace(waiting, draft.with_name("stale"))
            os.replace(target, waiting)
        os.replace(draft, target)
    except BaseException:
        if waiting.exists() and not target.exists():
            os.replace(waiting, target)
        raise
    if waiting.exists():
        os.replace(waiting, draft.with_name("old"))


def write(dataset: xr.Dataset, path: Path) -> None:
    """Write a new file or store, in the format that its name ends in."""
    import dask.base
    import dask.system

    job: Any
    if path.suffix == ".nc":
        job = dataset.to_netcdf(path, engine="netcdf4", compute=False)
    else:
        with warnings.catch_warnings():
            # Zarr 3 warns of what its specification leaves open, and xarray reads them all.
            warnings.filterwarnings("ignore", ".*(Consolidated metadata|Zarr (V|format )3 spec)")
            job = dataset.to_zarr(path, mode="w-", compute=False, write_empty_chunks=True)
    if dask.base.get_scheduler() is not None:
        job.compute()
        return
    # After an error Dask leaves its threads running, and they would write on after the clean-up.
    with ThreadPoolExecutor(dask.config.get("num_workers", dask.system.CPU_COUNT)) as pool:
        job.compute(pool=pool)
