"""Writes a dataset beside its place, and moves it there only once it is whole."""

import errno
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import xarray as xr

from xmoments._files.interrupts import uninterrupted
from xmoments._files.locking import hidden_name, turn_at
from xmoments._files.netcdf_datasets import chosen_scheduler, close_readers, write_netcdf
from xmoments._files.reading import absent_chunks, is_zarr, require_extra
from xmoments._files.remote import Url
from xmoments._files.stamps import stamp_of

EXISTS = "{} exists; to replace it, add overwrite=True or --overwrite"
#: The library writes these itself. Servers that convert NetCDF 4 to 3 leave them in.
_RESERVED = "_NCProperties", "_IsNetcdf4", "_SuperblockVersion", "_Format", "_nc3_strict"
_NO_ROOM = {
    errno.ENOSPC: "The disk is full",
    errno.EDQUOT: "The disk quota is full",
    errno.EFBIG: "The file is larger than the disk or its limits allow",
}


def previous(path: Path) -> Path:
    """Return where an old Zarr store waits while the new one is moved in."""
    return path.with_name(path.name + ".previous")


def require_replaceable(path: Path, others: tuple[str, ...] = (), shown: object = None) -> None:
    """Raise unless a dataset, or a file with one of the `others` suffixes, may be written here."""
    name = repr(str(shown or path))
    if path.suffix not in (suffixes := (".nc", ".zarr", *others)):
        raise ValueError(f"{name} must end in {', '.join(suffixes[:-1])} or {suffixes[-1]}")
    if not path.resolve().parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "No such folder to write to", str(path.parent))
    if path.suffix != ".zarr":
        if path.is_dir():
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
        return
    require_extra("zarr", f"writing {name}")
    for old in path, previous(path.resolve()):
        if old.exists() and not is_zarr(old) and (old.is_file() or any(old.iterdir())):
            raise FileExistsError(errno.EEXIST, "Won't replace what is no Zarr store", str(old))


@contextmanager
def replacing(path: Path, others: tuple[str, ...] = ()) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` if the block ends without an error.

    Whoever else replaces that path waits meanwhile, so the block may read it and add to it.
    """
    require_replaceable(path, others)
    target = path.resolve()
    with turn_at(target) as alone:
        if alone:
            _remove_old_drafts(target)
        before = stamp_of(target)
        folders: list[Path] = []
        try:
            uninterrupted(lambda: folders.append(_draft_folder(path)))
            draft = folders[0] / f"draft{path.suffix}"
            yield draft
            _flush(draft)
            if stamp_of(target) != before:  # by a program that takes no turns
                raise ValueError(
                    f"another job has replaced {str(target)!r} meanwhile, so nothing was written; "
                    "run this one again"
                )
            uninterrupted(_move_in, draft, target)
        except (OSError, RuntimeError) as error:
            if (code := _lack_of_room(error, folders)) is None:
                raise
            raise OSError(code, f"{_NO_ROOM[code]}, so nothing was written", str(path)) from error
        finally:
            for folder in folders:
                uninterrupted(_discard, folder)


@contextmanager
def uploading(url: Url, others: tuple[str, ...], overwrite: bool) -> Iterator[Path]:
    """Yield a path to write to, which is uploaded if the block ends without an error."""
    if url.suffix == ".zarr":
        raise ValueError(
            f"{url!r} would be many files, of which some might not arrive; save a .nc file there, "
            "or a store on disk to copy"
        )
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, url.name)
        require_replaceable(draft, others, url)
        if not overwrite and url.exists():
            raise FileExistsError(EXISTS.format(repr(url)))
        yield draft
        close_readers(draft.resolve())
        url.upload(draft)


def _discard(folder: Path) -> None:
    # netCDF can't close a file on a full disk, and an open one would keep its space.
    with suppress(OSError):
        os.truncate(folder / "draft.nc", 0)
    shutil.rmtree(folder, ignore_errors=True)


def _draft_folder(path: Path) -> Path:
    target = path.resolve()
    try:
        return Path(tempfile.mkdtemp(".partial", f"{hidden_name(target)}.", target.parent))
    except OSError as error:
        raise OSError(error.errno, f"Can't write there ({error.strerror})", str(path)) from None


def _remove_old_drafts(target: Path) -> None:
    """Remove what a killed process has left."""
    pattern = re.compile(re.escape(hidden_name(target)) + r"\.\w+\.partial")
    for entry in target.parent.glob(".*.partial"):
        if pattern.fullmatch(entry.name):
            shutil.rmtree(entry, ignore_errors=True)


def _lack_of_room(error: Exception, folders: list[Path]) -> int | None:
    """Return the error number if that is the cause. netCDF hides it, so write a little more."""
    if not isinstance(error, OSError) or error.errno not in _NO_ROOM:
        try:
            for folder in folders:
                with (folder / "draft.nc").open("ab") as stream:
                    stream.write(bytes(2**20))
                    stream.flush()
                    os.fsync(stream.fileno())
        except OSError as cause:
            error = cause
    return error.errno if isinstance(error, OSError) and error.errno in _NO_ROOM else None


def _move_in(draft: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, draft)
    if draft.is_dir():
        _swap_folders(draft, target)
    else:
        close_readers(draft, target)
        os.replace(draft, target)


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
    # Zarr would take either for a folder, and the variable couldn't be found again.
    separators = "/" if path.suffix == ".nc" else "/\\"
    for name in map(str, [*dataset.variables, *dataset.dims]):
        if set(separators) & set(name) or name in ("", ".", "..", "zarr.json"):
            raise ValueError(
                f"a {path.suffix} file can't hold the name {name!r}; rename it, or save the "
                "result as .parquet or .csv"
            )
    if path.suffix == ".nc":
        # Older HDF5 crashes if the disk fills while it writes arrays that have checksums.
        checked = (own for own in dataset.variables.values() if own.encoding.get("fletcher32"))
        if sum(own.nbytes for own in checked) > shutil.disk_usage(path.parent).free:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        dataset = dataset.copy()
        dataset.attrs = {key: own for key, own in dataset.attrs.items() if key not in _RESERVED}
        write_netcdf(dataset, path, _compute)
        return
    with warnings.catch_warnings():
        # Zarr 3 warns of what its specification leaves open, and xarray reads them all.
        warnings.filterwarnings("ignore", ".*(Consolidated metadata|Zarr (V|format )3 spec)")
        # Zarr writes from a thread of its own, which would go on after an interrupt.
        job = uninterrupted(
            lambda: dataset.to_zarr(path, mode="w-", compute=False, write_empty_chunks=True)
        )
    if any(variable.chunks is not None for variable in dataset.variables.values()):
        _compute(job)
        if chosen_scheduler() is not None and absent_chunks(path):
            raise ValueError(
                "what the workers wrote can't be seen here, so nothing was saved; save to a folder "
                "that they share with this machine, or compute() the result first"
            )


def _compute(job: Any) -> None:
    import dask.system
    import dask.threaded

    if chosen_scheduler() is not None:
        dask.compute(job)
        return
    # After an error Dask leaves its threads running, and they would write on after the clean-up.
    pool = ThreadPoolExecutor(dask.config.get("num_workers", dask.system.CPU_COUNT))
    try:
        dask.compute(job, scheduler=dask.threaded.get, pool=pool)
    finally:
        uninterrupted(pool.shutdown)
