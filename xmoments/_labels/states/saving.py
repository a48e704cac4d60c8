"""States in files, and the guards against damage and against counting data twice."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from xmoments._files.reading import absent_chunks, open_raw
from xmoments._files.writing import previous, replacing, write
from xmoments._labels.arrays import listed
from xmoments._labels.states import stored
from xmoments._labels.states.contents import Contents

#: Set by `save`, which writes every chunk. Other writers may leave out those that hold only fill.
_EVERY_CHUNK = "xmoments_every_chunk"


def save(contents: Contents, path: str | os.PathLike[str]) -> None:
    """Write a state, replacing an old one only once it is whole."""
    target = Path(path).expanduser()
    if any(stored.still_reads(contents, p) for p in (target, previous(target.resolve()))):
        raise ValueError(
            f"this lazy state still reads {str(path)!r}, and would count its new data twice "
            "afterwards; save it elsewhere, or compute() it first"
        )
    if contents.is_lazy and _holds_other_data(target):
        raise ValueError(
            f"{str(path)!r} holds data and not a state, and this lazy state may still read it; "
            "save it elsewhere"
        )
    with replacing(target) as draft:
        write(stored.to_dataset(contents).assign_attrs({_EVERY_CHUNK: 1}), draft)


def _holds_other_data(path: Path) -> bool:
    try:
        with open_raw(path) as dataset:
            return "xmoments_format" not in dataset.attrs
    except (OSError, ValueError):
        return False


def load(path: str | os.PathLike[str], chunks: Any) -> Contents:
    """Read a state, from where a crash may have left it if need be."""
    source = Path(path).expanduser()
    name = repr(str(source))
    if not source.exists() and previous(source.resolve()).is_dir():
        source = previous(source.resolve())
    dataset = open_raw(source)
    try:
        if source.is_dir() and _EVERY_CHUNK in dataset.attrs and (absent := absent_chunks(source)):
            raise ValueError(f"{name} is a state with parts missing: chunks of {listed(absent, 3)}")
        if chunks is not None:
            dataset.close()
            dataset = _all_lazy(open_raw(source, chunks))
        return stored.from_dataset(dataset, name, source.resolve())
    except (RuntimeError, OSError) as error:  # what a reader raises for a chunk it can't decode
        raise ValueError(f"{name} is a damaged state: {error}") from error
    finally:
        dataset.close()


def _all_lazy(dataset: xr.Dataset) -> xr.Dataset:
    """xarray chunks no scalars, which are all that the state of a whole array has."""
    import dask.array as da

    for array in dataset.data_vars.values():
        if not array.ndim and array.dtype.kind == "f":
            array.variable.data = da.from_array(array.values)
    return dataset
