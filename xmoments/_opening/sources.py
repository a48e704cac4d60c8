"""`with_source`: lets a state's record know the files and the cuts that it was made from."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._families.arithmetic import Array, Integers
from xmoments._opening.archive import open_archive
from xmoments._opening.cuts import cuts_of
from xmoments._opening.selection import Selections
from xmoments._state.moment_state import MomentState
from xmoments._state.record.keys import digest, keys_of, only_count
from xmoments._state.record.record import UNKNOWN, Call, Record
from xmoments._state.record.rows import Rows, lengths_covered
from xmoments._xarray.arrays import Labelled
from xmoments._xarray.names import split_label
from xmoments._xarray.times import are_dates


def with_source(
    state: MomentState[Labelled],
    data: xr.Dataset,
    sel: Selections = None,
    *,
    where: str | Iterable[str] = (),
) -> MomentState[Labelled]:
    """Return a new state that also knows which rows went into it, as those of the command do.

    Where labels can't show a repeat, as in a table, digests of the values then do: under any name,
    and in a file that has grown. They come from the same read as the state, unless
    :func:`open_archive` has cut the files or made members of them: those are read once more, whole.

    Parameters
    ----------
    state : MomentState
        As ``state`` has just returned it.
    data : Dataset
        As :func:`open_table` or :func:`open_archive` gave it, before any rows were picked.
    sel, where : optional
        What was then given to :func:`select`. States whose cuts can't share a row may merge.

    Examples
    --------
    >>> table = xr.Dataset({"mag": ("row", [17, 18, 19.0])})
    >>> a, b = (xmoments.with_source(table.wmoments.state(), table) for _ in range(2))
    >>> a + b
    Traceback (most recent call last):
    ValueError: both states hold rows of 'the data', which would be counted twice. If it is other data, give each state its own tag= or --tag. To count it twice, merge with allow_repeats=True or --allow-repeats
    """  # noqa: E501
    summary = state._summary
    if not isinstance(call := summary.record, Call):
        raise ValueError("this state has been merged, cut or saved; give it its source before that")
    record, sels = Record.of(_without_counters(call, data)), [sel]
    dims = [dim for dim in call.reduced if dim in data.dims]
    is_unlabelled = UNKNOWN in record.axes_of(int(record.reduced[0]))
    if any(is_unlabelled or _are_consecutive(data.indexes.get(dim)) for dim in dims):
        names = sorted((origin.name for origin in summary.origins), key=str)
        rows = Rows.joined([_rows(own, names, call) for own in _uncut(data, names, call)])
        record, sels = replace(record, rows=rows), [sel, data.encoding.get("sel")]
    cuts = dict(cuts_of(data.variables, sels, [where] if isinstance(where, str) else where))
    if group := data.encoding.get("group"):  # those of one file are other data, as bands are
        cuts["/"] = [[([group, 0], [group, 1])]]
    return state._of(replace(summary, record=record.with_cuts(cuts)))


def _reopened(data: xr.Dataset, path: str) -> xr.Dataset:
    return open_archive(path, group=data.encoding["group"], missing=data.encoding["missing"])


def _without_counters(call: Call, data: xr.Dataset) -> Call:
    """Labels that only count steps say no more once they have been cut."""
    reduced = dict(call.reduced)
    for dim in reduced.keys() & data.indexes.keys() & data.encoding.get("sel", {}).keys():
        if data.indexes[dim].dtype.kind in "iuf":
            uncut = _reopened(data, data.encoding["sources"][0]).indexes.get(dim)
            if uncut is not None and only_count(keys_of(uncut)):
                reduced[dim] = None
    return call._replace(reduced=reduced)


def _are_consecutive(index: pd.Index | None) -> bool:
    """Such labels may go on from another file's, and the two together would only count steps."""
    return index is not None and index.dtype.kind in "iu" and bool((np.diff(index) == 1).all())


def _along(data: xr.Dataset, names: Sequence[Hashable], call: Call) -> Hashable | None:
    """Return the dimension along which a file may grow: its dates, or else one that is reduced."""
    dims = [dim for name in names for dim in data[name].dims]
    dated = (dim for dim in dims if dim in data.indexes and are_dates(data.indexes[dim]))
    return next(itertools.chain(dated, (dim for dim in dims if dim in call.reduced)), None)


def _lengths_of_files(data: xr.Dataset, dim: Hashable) -> list[int]:
    """Return each file's length along a dimension, if they lie end to end on it, all whole."""
    lengths = data.encoding.get("source_sizes", {}).get(dim, [])
    return lengths if sum(lengths) == data.sizes.get(dim) else []


def _uncut(data: xr.Dataset, names: Sequence[Hashable], call: Call) -> list[xr.Dataset]:
    """Return the files with all their values: as one Dataset, if they lie end to end in that."""
    if "sel" not in data.encoding or _lengths_of_files(data, _along(data, names, call)):
        return [data]
    return [_reopened(data, path) for path in data.encoding["sources"]]


def _rows(data: xr.Dataset, names: Sequence[Hashable], call: Call) -> Rows:
    names = [name for name in names if name in data.variables]
    if (dim := _along(data, names, call)) is None or not data.sizes[dim]:
        return Rows()
    lengths = _lengths_of_files(data, dim) or [data.sizes[dim]]
    files = [PurePath(path).name for path in data.encoding.get("sources", ["the data"])]
    owners = np.repeat(np.arange(len(lengths)), [len(lengths_covered(n)) for n in lengths])
    covered = np.concatenate([lengths_covered(length) for length in lengths]).astype(np.int64)
    starts = np.cumsum([0, *lengths[:-1]])
    spans = partial(
        _digests, dim=dim, files=starts, starts=starts[owners], stops=starts[owners] + covered
    )
    digests = sum(
        spans(data.variables[name], str(name)) for name in names if dim in data[name].dims
    )
    # Other sources may have the same values, such as flags. Their first labels tell them apart.
    for label in call.labels:
        name, _ = split_label(label, data.variables)
        if name in data.variables and data.variables[name].dims == (dim,):
            digests = digests + _of_first_labels(data.variables[name], starts[owners])
    table = np.stack([0 * covered + call.id, np.array(lengths)[owners], covered])
    return Rows(table, digests.astype(np.int64), tuple(files[i] for i in owners))  # type: ignore[union-attr]


def _of_first_labels(labels: xr.Variable, rows: Integers) -> Any:
    def keys(values: Array) -> Array:
        return keys_of(pd.Index(values)).values.view(np.uint64)

    first = labels.data[rows]
    return first.map_blocks(keys, dtype=np.uint64) if labels.chunks else keys(np.asarray(first))


def _digests(
    variable: xr.Variable,
    name: str,
    dim: Hashable,
    files: Integers,
    starts: Integers,
    stops: Integers,
) -> Any:
    """Return the sum of the hashes of the rows from each start to its stop."""
    import dask.array as da

    others = sorted((other for other in variable.dims if other != dim), key=str)
    array = da.asarray(variable.transpose(dim, *others).data)
    bounds = np.cumsum([0, *array.chunks[0]])
    edges = np.unique(np.concatenate([bounds, starts, stops]))
    counts = np.diff(np.searchsorted(edges, bounds))
    chunks = [tuple(counts.tolist()), *((1,) * blocks for blocks in array.numblocks[1:])]
    work = partial(_between, edges, files, digest(name) % 2**64)
    sums = array.map_blocks(work, chunks=chunks, meta=np.empty((0,) * array.ndim, np.uint64))
    sums = sums.sum(tuple(range(1, array.ndim))).rechunk(-1)
    spans = partial(_spanned, np.searchsorted(edges, starts), np.searchsorted(edges, stops))
    digests = sums.map_blocks(spans, chunks=(len(starts),), meta=np.empty(0, np.uint64))
    return digests if variable.chunks else digests.compute(scheduler="synchronous")


def _between(
    edges: Integers, files: Integers, salt: int, block: Array, block_info: Any = None
) -> Array:
    """Sum a block's hashes between the edges that lie in it. Rows count from their file's first."""
    from xmoments._kernels.hashing import row_hashes

    (first, stop), *others = block_info[0]["array-location"]
    cuts = edges[np.searchsorted(edges, first) : np.searchsorted(edges, stop)]
    offsets = files[np.searchsorted(files, cuts, "right") - 1]
    rows = np.arange(first, stop) - np.repeat(offsets, np.diff(cuts, append=stop))
    columns = np.array([salt], np.uint64)
    for axis, span in enumerate(others):
        steps = np.arange(*span, dtype=np.uint64) * np.uint64(digest(str(axis)) % 2**64 | 1)
        columns = np.add.outer(columns, steps).ravel()
    hashes = row_hashes(block.reshape(len(rows), len(columns)), rows, columns)
    return np.add.reduceat(hashes, cuts - first).reshape(-1, *[1] * len(others))


def _spanned(starts: Integers, stops: Integers, sums: Array) -> Array:
    before = np.append(np.uint64(0), sums.cumsum())
    return before[stops] - before[starts]
