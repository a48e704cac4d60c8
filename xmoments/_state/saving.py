"""States in files, and the guards against damage and against losing an update."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xmoments._families.statistics import NAMED, parts_for
from xmoments._state import stored
from xmoments._storage.interrupts import uninterrupted
from xmoments._storage.locking import turn_at
from xmoments._storage.reading import absent_chunks, open_raw
from xmoments._storage.stamps import Stamp, stamp_of
from xmoments._storage.writing import previous, replacing, write
from xmoments._xarray.arrays import listed
from xmoments._xarray.summary import Summary

#: Set by `save`, which writes every chunk. Other writers may leave out those that hold only fill.
_EVERY_CHUNK = "xmoments_every_chunk"
_ATTEMPTS = 100


def save(summary: Summary, path: str | os.PathLike[str], overwrite: bool) -> Summary:
    """Write a state, replacing an old one only once it is whole. Return it as it is then."""
    spelt = Path(path).expanduser()
    name, target = repr(str(path)), spelt.resolve()
    places = {target, previous(target)}
    if summary.is_lazy and summary.reads & places:
        raise ValueError(
            f"this lazy state still reads {name}, and would count its new data twice afterwards; "
            "use add_to, save it elsewhere, or compute() it first"
        )
    ours = {stamp for stamp in summary.opened if stamp.path in places}
    with replacing(spelt) as draft:
        if (now := _whereabouts(target)) and ours - {now}:
            raise ValueError(
                f"{name} has changed since this state was opened from there, and saving would lose "
                "that change; add the new data with add_to"
            )
        if now and not overwrite and _holds_other_data(now.path):
            raise ValueError(
                f"{name} exists and is no state, so saving would lose it; save elsewhere, or pass "
                "overwrite=True"
            )
        if now and ours and not overwrite:
            require_nothing_lost(load(spelt, {}), summary, path, ", or pass overwrite=True")
        written = _write(summary, draft, target)
    return replace(summary, opened=summary.opened - ours | {written}) if ours else summary


def update(path: str | os.PathLike[str], change: Callable[[Summary | None], Summary]) -> Summary:
    """Replace the state at a path, if there is one, while all others who would do so wait."""
    spelt = Path(path).expanduser()
    target = spelt.resolve()
    with replacing(spelt) as draft:
        now = _whereabouts(target)
        total = change(load(spelt, None) if now and not _is_empty(now.path) else None)
        written = _write(total, draft, target)
    others = {stamp for stamp in total.opened if stamp.path not in (target, previous(target))}
    return replace(total, opened=frozenset(others | {written}))


def statistics_of(summary: Summary) -> tuple[str, ...]:
    """Return the names of the statistics that a state can give."""
    options, parts = summary.options, set(summary.family.parts)
    merged = (name for name, row in NAMED.items() if not row.is_of_ranks)
    return tuple(name for name in merged if options.allows(name) and parts_for([name]) <= parts)


def require_nothing_lost(
    saved: Summary, total: Summary, path: str | os.PathLike[str], other_way: str = ""
) -> None:
    kept = statistics_of(total)
    if lost := [name for name in statistics_of(saved) if name not in kept]:
        raise ValueError(
            f"{str(path)!r} has {listed(lost)}, which the new data's state lacks, so saving would "
            f"drop those for ever; make it with the same stats and errors{other_way}"
        )


def _write(summary: Summary, draft: Path, target: Path) -> Stamp:
    """Return the stamp that the draft will have in its place."""
    write(stored.to_dataset(summary).assign_attrs({_EVERY_CHUNK: 1}), draft)
    stamp = stamp_of(draft)
    assert stamp is not None
    return stamp._replace(path=target)


def _is_empty(path: Path) -> bool:
    return not any(path.iterdir()) if path.is_dir() else not path.stat().st_size


def _holds_other_data(path: Path) -> bool:
    try:
        with open_raw(path) as dataset:
            return "xmoments_format" not in dataset.attrs
    except (OSError, ValueError):
        return not _is_empty(path)


def load(path: str | os.PathLike[str], chunks: Any) -> Summary:
    """Read one whole state, although another process may be replacing it."""
    spelt = Path(path).expanduser()
    name, target = repr(str(spelt)), spelt.resolve()
    for attempt in range(_ATTEMPTS):
        # Readers don't write, and don't wait, unless a writer has got in their way.
        with turn_at(target, patience=2) if attempt else contextlib.nullcontext():
            before = _whereabouts(target)
            try:
                summary = uninterrupted(
                    _read, before.path if before else spelt, name, chunks, before
                )
            except Exception:
                if _whereabouts(target) == before:
                    raise
                continue
            if _whereabouts(target) == before:
                return summary
    raise ValueError(f"{name} was replaced again and again while it was being read")


def _whereabouts(target: Path) -> Stamp | None:
    """Find a state, also in mid-swap or where a crash has left it."""
    waiting = previous(target)
    places = [target, waiting, target] if target.suffix != ".nc" else [target]
    return next(filter(None, map(stamp_of, places)), None)


def _read(source: Path, name: str, chunks: Any, stamp: Stamp | None) -> Summary:
    dataset = open_raw(source)
    try:
        if source.is_dir() and _EVERY_CHUNK in dataset.attrs and (absent := absent_chunks(source)):
            raise ValueError(f"{name} is a state with parts missing: chunks of {listed(absent, 3)}")
        if chunks is not None:
            # Dask can't size chunks of text, which are labels and are needed anyway.
            texts = {k: v.load() for k, v in dataset.variables.items() if v.dtype == object}
            dataset.close()
            dataset = _all_lazy(open_raw(source, chunks, list(texts)))
            dataset.update(texts)
        return stored.from_dataset(dataset, name, stamp)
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
