"""States in files, and the guards against damage and against losing an update."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmoments._calls.summary import Summary
from xmoments._engine.arrays import listed
from xmoments._files.interrupts import uninterrupted
from xmoments._files.locations import location_of, on_disk
from xmoments._files.locking import turn_at
from xmoments._files.ranges import content
from xmoments._files.reading import absent_chunks, open_raw
from xmoments._files.remote import Location, Url
from xmoments._files.stamps import Stamp, stamp_of
from xmoments._files.writing import previous, replacing, uploading, write
from xmoments._state import stored
from xmoments._state.checksums import require_sound_scalars, with_checksums
from xmoments._state.record.record import Record
from xmoments._state.repeats import total_count
from xmoments._stats.refusals import reason_against
from xmoments._stats.statistics import NAMED, parts_for

#: Set by `save`, which writes every chunk. Other writers may leave out those that hold only fill.
_EVERY_CHUNK = "xmoments_every_chunk"
_ATTEMPTS = 100
_OTHER_DATA = (
    "{} holds a state that this one doesn't descend from, so saving would lose it; use add_to to "
    "add to it, or pass overwrite=True to replace it"
)


def save(summary: Summary, path: Location, overwrite: bool) -> Summary:
    """Write a state, replacing an old one only once it is whole. Return it as it is then."""
    if isinstance(path, Url):  # by the same rules, on a copy of what is there
        with uploading(path, (), overwrite=True) as draft, _named(path, draft):
            if not overwrite and path.exists():
                draft.write_bytes(content(path))
            save(summary, draft, overwrite)
        return summary
    spelt = path.expanduser()
    name, target = repr(str(path)), spelt.resolve()
    places = {target, previous(target)}
    if summary.is_lazy and summary.reads & places:
        raise ValueError(
            f"this lazy state still reads {name}, and would count its new data twice afterwards; "
            "use add_to, save it elsewhere, or compute() it first"
        )
    ours = {stamp for stamp in summary.opened if stamp.path in places}
    with replacing(spelt) as draft:
        now, copied = _whereabouts(target), None
        if now and not overwrite and not _is_empty(now.path):
            saved = _replaceable(summary, spelt, now, ours)
            copied = None if now in ours else saved
        written = _write(summary, draft, target)
        # A record doesn't list what the first release had put in, but the counts show it.
        if copied and total_count(load(draft, "auto")) < total_count(copied):
            raise ValueError(_OTHER_DATA.format(name))
    return replace(summary, opened=summary.opened - ours | {written})


@contextlib.contextmanager
def _named(url: Url, copy: Path) -> Iterator[None]:
    """Let errors speak of the URL, and not of its copy."""
    try:
        yield
    except ValueError as error:
        raise ValueError(str(error).replace(repr(str(copy)), repr(url))) from None


def _replaceable(summary: Summary, path: Path, now: Stamp, ours: set[Stamp]) -> Summary:
    """Return the state at a path, unless it holds something that this one lacks."""
    name = repr(str(path))
    if ours - {now}:
        raise ValueError(
            f"{name} has changed since this state was opened from there, and saving would lose "
            "that change; add the new data with add_to"
        )
    if _holds_other_data(now.path):
        raise ValueError(
            f"{name} exists and is no state, so saving would lose it; save elsewhere, or pass "
            "overwrite=True"
        )
    saved = load(path, "auto")
    calls = Record.of(saved.record).calls
    if not ours and not (len(calls) and np.isin(calls, Record.of(summary.record).calls).all()):
        raise ValueError(_OTHER_DATA.format(name))
    require_nothing_lost(saved, summary, path, ", or pass overwrite=True")
    return saved


def update(path: str | os.PathLike[str], change: Callable[[Summary | None], Summary]) -> Summary:
    """Replace the state at a path, if there is one, while all others who would do so wait."""
    spelt = location_of(path).expanduser()
    if isinstance(spelt, Url):
        raise ValueError(
            f"add_to can't lock {spelt!r}, so an update might be lost; add to a file on disk and "
            "save that there, or save each state under its own name and merge them"
        )
    target = spelt.resolve()
    with replacing(spelt) as draft:
        now = _whereabouts(target)
        total = change(load(spelt, None) if now and not _is_empty(now.path) else None)
        written = _write(total, draft, target)
    others = {stamp for stamp in total.opened if stamp.path not in (target, previous(target))}
    return replace(total, opened=frozenset(others | {written}))


def statistics_of(summary: Summary) -> tuple[str, ...]:
    """Return the names of the statistics that a state can give."""
    traits, parts = summary.options.traits - {"memory"} | {"state"}, set(summary.family.parts)
    allowed = (row for row in NAMED.values() if not reason_against(row, traits))
    return tuple(row.name for row in allowed if parts_for([row]) <= parts)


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
    dataset = stored.to_dataset(summary).assign_attrs({_EVERY_CHUNK: 1})
    write(with_checksums(dataset, draft.suffix), draft)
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
        return True


def load(path: Location, chunks: Any) -> Summary:
    """Read one whole state, although another process may be replacing it."""
    if isinstance(path, Url):
        with on_disk(path) as copy, _named(path, copy):
            return load(copy, None)
    spelt = path.expanduser()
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
        require_sound_scalars(dataset)
        if chunks is not None:
            # Dask can't size chunks of text, which are labels and are needed anyway.
            texts = [key for key, own in dataset.variables.items() if own.dtype == object]
            with open_raw(source, chunks, texts) as chunked:
                lengths = {key: own.chunks for key, own in chunked.data_vars.variables.items()}
            dataset = _lazy(dataset, lengths, name, stamp)
        return stored.from_dataset(dataset, name, stamp)
    except (RuntimeError, OSError, ValueError) as error:  # as for a chunk that can't be decoded
        if str(error).startswith(name):
            raise
        raise ValueError(f"{name} is a damaged state: {error}") from error
    finally:
        dataset.close()


def _lazy(
    dataset: xr.Dataset, chunks: dict[Any, Any], name: str, stamp: Stamp | None
) -> xr.Dataset:
    """Chunk the numbers, scalars too, and name the file if reading one of their blocks fails."""
    import dask.array as da

    for key, variable in dataset.data_vars.variables.items():
        if key not in chunks or not variable.size:
            variable.load()
            continue
        variable.data = da.from_array(
            variable.copy(deep=False) if variable.ndim else variable.values,
            chunks[key] or (),
            name=f"wmoments-stored-{da.core.tokenize(stamp, key, chunks[key])}",
            asarray=False,
            getitem=partial(_block, name),
            meta=np.empty((0,) * variable.ndim, variable.dtype),
        )
    return dataset


def _block(name: str, variable: xr.Variable, key: Any, *_: Any, **__: Any) -> Any:
    try:
        return np.asarray(variable[key])
    except (RuntimeError, OSError, ValueError) as error:
        raise ValueError(f"{name} is a damaged state, or has been replaced: {error}") from error
