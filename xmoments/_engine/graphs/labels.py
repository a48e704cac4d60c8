"""Numbers lazy labels without holding them: one pass finds them, and each task numbers its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.task_spec import DataNode, Task, TaskRef

from xmoments._engine.factors import LazyCodes, concatenated
from xmoments._engine.graphs.gather import declared, new_array
from xmoments._stats.arithmetic import Array

#: The findings that one task joins.
_BRANCHES = 4
#: In a long block only so many-th labels are counted. It is a prime, as labels often take turns.
_STRIDE = 31


class Survey(NamedTuple):
    """What some blocks of labels hold, missing ones aside."""

    #: The distinct labels, or only the first and the last.
    labels: Array
    #: For each block, its first and last label, or none.
    ends: list[Array]
    #: About how often each of the distinct labels comes.
    counts: Array | None = None


def spelt_out(coded: da.Array) -> da.Array:
    """Return the text that blocks of `Coded` stand for. As labels, it is read in that form."""
    name, blocks = f"{coded.name}-text", range(coded.npartitions)
    tasks = (Task((name, i), np.asarray, TaskRef((coded.name, i))) for i in blocks)
    return new_array(name, tasks, coded.chunks, coded, dtype=object)


def _blocks_of(array: da.Array) -> da.Array:
    coded = array.name.removesuffix("-text")
    if coded != array.name and coded in array.dask.layers:
        return da.Array(array.dask, coded, array.chunks, meta=array._meta)
    return declared(array)


def survey(array: da.Array, numbered: Callable[[Array], tuple[Array | None, Array]]) -> Survey:
    """Read the labels once, on whichever scheduler is active.

    `numbered` gives a block's codes, unless only the ends are wanted, and its distinct labels.
    """

    def of_block(block: Array, counts: Array | None = None) -> Survey:
        codes, labels = numbered(block)
        if codes is None:
            return Survey(_ends(labels), [_ends(labels)])
        codes = codes.reshape(-1)
        stride = _STRIDE if counts is None and len(codes) > 1000 * _STRIDE else 1
        counts = stride * np.bincount(codes[::stride] + 1, counts, len(labels) + 1)[1:]
        return Survey(labels, [_ends(labels)], counts)

    def of_several(*parts: Survey) -> Survey:
        counts = [part.counts for part in parts if part.counts is not None]
        labels = concatenated([part.labels for part in parts])
        whole = of_block(labels, np.concatenate(counts) if counts else None)
        return whole._replace(ends=[ends for part in parts for ends in part.ends])

    level = [dask.delayed(of_block)(block) for block in _blocks_of(array).to_delayed().flat]
    while len(level) > 1:
        starts = range(0, len(level), _BRANCHES)
        level = [dask.delayed(of_several)(*level[i : i + _BRANCHES]) for i in starts]
    whole: Survey = level[0].compute()
    return whole


def _ends(labels: Array) -> Array:
    return labels[[labels.argmin(), labels.argmax()]] if len(labels) else labels


def codes_of(
    array: da.Array, seen: Survey, number: Callable[[Array, Array], Array], size: int
) -> LazyCodes:
    """Return the codes that `number(block, found.labels)` gives, which must rise with the label."""
    lowest, highest = np.full(len(seen.ends), size), np.full(len(seen.ends), -1)
    if held := [i for i, ends in enumerate(seen.ends) if len(ends)]:
        codes = number(concatenated(seen.ends), seen.labels).reshape(-1, 2)
        # A label beyond all bins has no code, and so says nothing of the others.
        lowest[held] = np.maximum(codes[:, 0], 0)
        highest[held] = np.where(codes[:, 1] < 0, size - 1, codes[:, 1])
    blocks = mapped(array, number, seen.labels)
    lowest, highest = lowest.reshape(array.numblocks), highest.reshape(array.numblocks)
    return LazyCodes(blocks, lowest, highest, seen.counts)


def mapped(
    array: da.Array, number: Callable[[Array, Array], Array], table: Array, dtype: Any = np.int32
) -> da.Array:
    """Return `number(block, table)` for each block. The table travels once to each worker."""
    array = _blocks_of(array)
    name = "wmoments-codes-" + tokenize(array, number, table)
    shared = DataNode(f"{name}-table", table)
    tasks: list[Any] = [shared]
    for index in np.ndindex(*array.numblocks):
        block = TaskRef((array.name, *index))
        tasks.append(Task((name, *index), _numbered, number, dtype, block, shared.ref()))
    return new_array(name, tasks, array.chunks, array, dtype=dtype)


def _numbered(
    number: Callable[[Array, Array], Array], dtype: Any, block: Array, table: Array
) -> Array:
    return number(block, table).astype(dtype, copy=False).reshape(block.shape)
