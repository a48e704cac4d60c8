"""Takes the marks of the data that a call is given, tile by tile or block by block."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xmoments._engine.arrays import is_lazy
from xmoments._engine.checks import readable
from xmoments._engine.tiles import Tile, part, run_all, thread_count, tiles
from xmoments._kernels import hashing
from xmoments._kernels.layout import outermost_first
from xmoments._state.record import marks, sampling
from xmoments._state.record.keys import digest, keys_of
from xmoments._stats.arithmetic import Array, Integers

#: The points in a tile. It must stay in cache if each point's label or value is hashed.
_TILE, _SMALL_TILE = 2**23, 2**18
#: Few values that change so often don't agree by chance either.
_CHANGES = 64


@dataclass(frozen=True, eq=False)
class Label:
    """How an array says where points lie. Its name is part of that, unless it holds dates."""

    name: str
    #: If it holds codes, the key of each, and last that of none.
    keys: Integers | None = None
    #: Whether the digests of format 2 held its first key.
    is_in_alias: bool = False

    @functools.cached_property
    def _hashes(self) -> Array:
        return hashing.scrambled(np.asarray(self.keys), digest(self.name))

    def hashed(self, labels: Array) -> Array:
        if self.keys is None:
            return hashing.scrambled(_keys(labels), digest(self.name))
        return self._hashes.take(labels, mode="wrap")

    def in_alias(self, labels: Array) -> int:
        first = _keys(labels.flat[:1]) if self.keys is None else self.keys[labels.flat[:1]]
        return int(first[0]) if self.is_in_alias and first.dtype.kind == "i" else 0


class Marking(NamedTuple):
    """What a call's arrays are: first the values, then its other inputs, and then the labels."""

    call: int
    #: Rows lie along the first axis.
    shape: tuple[int, ...]
    names: tuple[str, ...]
    roles: tuple[str, ...]
    labels: tuple[Label, ...]
    is_placed: bool

    @property
    def covered(self) -> list[int]:
        """How many of the first rows each digest covers."""
        return sorted({2**power for power in range(self.shape[0].bit_length())} | {self.shape[0]})

    @property
    def shape_of_table(self) -> tuple[int, int]:
        return 3 * len(self.covered) + min(sampling.SIZE, math.prod(self.shape)) + 1, 5


class _Seen(NamedTuple):
    """What some of the points give. It doesn't matter how they were cut."""

    #: Between the rows of `covered`: hashes of the points that are used, and of all the values.
    sums: Array
    #: The hash of the first point's place, and the keys of it that are in aliases.
    first: Array
    #: For each variable, its first different values with their rows, and the rows of its changes.
    values: list[dict[float, int]]
    changes: list[list[int]]
    sample: sampling.Points


def marks_of(marking: Marking, arrays: Sequence[Any]) -> Any:
    """Return a table of marks, lazy if an array is. They all have the axes of the values."""
    if any(map(is_lazy, arrays)):
        from xmoments._engine.graphs.states import folded

        return folded(marking, arrays, _of_block, _joined, _table, marking.shape_of_table)
    whole = tuple(slice(0, length) for length in marking.shape)
    return _table(marking, _of_block(marking, whole, *arrays, threads=thread_count(arrays[0].size)))


def _of_block(marking: Marking, block: Tile, *arrays: Any, threads: int = 1) -> _Seen:
    def work(most: int, tile: Tile) -> _Seen:
        origin = [outer.start + (own.start or 0) for outer, own in zip(block, tile, strict=True)]
        parts = [part(own, tile) if isinstance(own, np.ndarray) else own[tile] for own in arrays]
        return _of_tile(marking, origin, parts, most, len(cuts))

    values, labels = arrays[0], arrays[len(marking.names) + len(marking.roles) :]
    has_few_labels = labels and all(math.prod(own.shape) < values.size for own in labels)
    size = min(_TILE if has_few_labels else _SMALL_TILE, -(-values.size // threads))
    cuts = tiles(values.shape, outermost_first(values, range(values.ndim)), size)
    # Aim at twice the sample, and at several places. Where most are empty, it takes another go.
    counts = (
        math.prod(array.shape) if label.keys is None else len(label.keys)
        for label, array in zip(marking.labels, labels, strict=True)
    )
    share = max(2 * sampling.SIZE / values.size, 4 / math.prod(counts))
    while True:
        most = min(int(share * 2**63), marks.LAST)
        seen = _joined(*run_all(functools.partial(work, most), cuts, threads))
        is_short = seen.sample.limit == (most, marks.LAST) and len(seen.sample.places) < 64
        if share >= 1 or not is_short or not any(seen.values):
            return seen
        share *= 32


def _of_tile(
    marking: Marking, origin: list[int], arrays: list[Array], most: int, count: int
) -> _Seen:
    rest = iter(arrays)
    given = [readable(next(rest)) for _ in marking.names]
    masks = [_used(role, readable(next(rest))) for role in marking.roles]
    labels = list(zip(marking.labels, rest, strict=True))
    masks += [codes >= 0 for label, codes in labels if label.keys is not None and codes.min() < 0]
    places, first = [label.hashed(array) for label, array in labels], [0, 0]
    if not any(origin):
        first[0] = sum(int(own.flat[0]) for own in places)
        first[1] = sum(label.in_alias(array) for label, array in labels)
    values = given
    for mask in (mask for mask in masks if mask is not None):
        values = [np.where(mask, own, np.nan) for own in values]

    sums = [_sums(marking, origin, values)]
    sums.append(
        _sums(marking, origin, given) if values is not given and len(origin) == 1 else sums[0]
    )
    varieties, changes = zip(*(_variety(own, origin[0]) for own in values), strict=True)
    order = outermost_first(values[0], range(len(origin)))
    places, values = ([own.transpose(order) for own in arrays] for arrays in (places, values))
    firsts = np.array([own % 2**64 for own in first], np.uint64)
    return _Seen(
        np.array(sums),
        firsts,
        [*varieties],
        [*changes],
        sampling.drawn(places, values, most, count),
    )


def _used(role: str, array: Array) -> Array | None:
    """Tell which points an input leaves in, unless it is all."""
    if role == "weights":
        return None if array.min() > 0 else array > 0
    return None if array.max() < np.inf else array < np.inf


def _keys(labels: Array) -> Array:
    labels = np.asarray(labels)
    if labels.dtype.kind in "Mm":
        return labels.astype(f"{labels.dtype.kind}8[us]").view(np.int64)
    if labels.dtype.kind in "biuf":
        return readable(labels) if labels.dtype.kind == "f" else labels.astype(np.int64, copy=False)
    codes, distinct = pd.factorize(labels.ravel().astype(object))
    return np.append(keys_of(pd.Index(distinct)).values, 0)[codes].reshape(labels.shape)


def _sums(marking: Marking, origin: list[int], variables: list[Array]) -> Array:
    """Return the sums of hashes between the rows of `covered`."""
    edges = np.clip(np.array([0, *marking.covered]) - origin[0], 0, len(variables[0]))
    total = np.zeros(len(edges) - 1, np.uint64)
    for name, values in zip(marking.names, variables, strict=True):
        if values.ndim == 1:
            total += hashing.row_sums(values, edges, origin[0], digest(name))
            continue
        # Each value counts times an odd key for its step along each axis. That is far cheaper
        # than a hash of each, since all but the innermost axis deal only with sums.
        keys = [
            hashing.step_keys(start, length, digest(f"{name} {axis}"))
            for axis, (start, length) in enumerate(zip(origin, values.shape, strict=True))
        ]
        *outer, inner = order = outermost_first(values, range(values.ndim))
        cuts = np.array([0, values.shape[inner]]) if inner else edges
        sums = hashing.line_sums(values.transpose(order), cuts, keys[inner])
        for position, axis in reversed(list(enumerate(outer))):
            if axis:
                sums = np.moveaxis(sums, position, -1) @ keys[axis]
        if inner:  # the rows are still apart
            sums = np.diff(np.append(np.uint64(0), np.cumsum(sums[:, 0] * keys[0]))[edges])
        total += sums
    return total


def _variety(values: Array, first_row: int) -> tuple[dict[float, int], list[int]]:
    order = outermost_first(values, range(values.ndim))
    in_memory = values.transpose(order)
    places = np.unravel_index(hashing.changes(in_memory, _CHANGES + 1), in_memory.shape)
    rows = (places[order.index(0)] + first_row).tolist()
    return _earliest(zip(in_memory[places].tolist(), rows, strict=True)), sorted(rows[1:])


def _earliest(found: Any) -> dict[float, int]:
    rows: dict[float, int] = {}
    for value, row in sorted(found, key=lambda pair: pair[1]):
        if len(rows) < marks.VARIED:
            rows.setdefault(value, row)
    return rows


def _joined(*each: _Seen) -> _Seen:
    sums, firsts, values, changes, samples = zip(*each, strict=True)
    return _Seen(
        np.sum(sums, axis=0),
        np.sum(firsts, axis=0),
        [_earliest(pair for own in of for pair in own.items()) for of in zip(*values, strict=True)],
        [sorted(itertools.chain(*of))[:_CHANGES] for of in zip(*changes, strict=True)],
        sampling.joined(samples),
    )


def _table(marking: Marking, seen: _Seen) -> Integers:
    """Return the marks, filled up to a length that doesn't depend on the data."""
    # Rows that are nearly all alike, as those of dry days, get no digest. For an alias, whose
    # match the release that saved it refused in any case, three different values will do.
    varied = [max(own.values()) for own in seen.values if len(own) == marks.VARIED]
    varied += [own[-1] for own in seen.changes if len(own) == _CHANGES]
    used, given = seen.sums.cumsum(axis=1)
    digests = [(marks.DIGEST, used + seen.first[0], varied)]
    if len(marking.shape) == 1:
        varied = varied + [[*own.values()][2] for own in seen.values if len(own) > 2]
        digests += [(marks.ALIAS, given, varied), (marks.ALIAS, given + seen.first[1], varied)]
    rows = []
    for kind, sums, from_rows in digests:
        for total, covered in zip(sums.view(np.int64).tolist(), marking.covered, strict=True):
            if covered > min(from_rows, default=covered):
                rows.append((kind, total, marking.shape[0], covered))
    found = np.vstack(
        [np.array(rows, np.int64).reshape(-1, 4), sampling.rows(seen.sample, marking.is_placed)]
    )
    table = np.zeros(marking.shape_of_table, np.int64)
    table[:, 0], table[: len(found), 1:] = marking.call, found
    return table
