"""Marks of the data that calls were given, and the tests of whether two calls shared points.

A call leaves digests of its first 1, 2, 4, … and all rows, and a sample of its points. Each test
refuses only a match that chance can't explain; docs/rules/states.md gives the reasons.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xmoments._engine.arrays import is_lazy
from xmoments._stats.arithmetic import Array, Integers

#: The kinds of row in a table of marks, whose first columns are the call and the kind. A digest
#: has the call's number of rows and those that it covers. Up to format 2 they were of the bare
#: values; a call notes those too, as aliases.
DIGEST, OLD_DIGEST, ALIAS = 1, 2, 3
#: A point has the hashes of its place and value, and how often it came. A sample is of all the
#: points up to a place and a value, and has the chance of a match in parts of `CERTAIN`. It is
#: placed if coordinates tell the points of a cell apart.
POINT, SAMPLE, PLACED_SAMPLE = 4, 5, 6
CERTAIN = 2**32
#: No hash of a place or a value is greater.
LAST = 2**63 - 1
#: So many different numbers don't agree by chance, in order or at the same coordinates.
VARIED = 5
#: Of older digests and points than the newest so many, only what shows a file again is kept.
_DIGESTS, _POINTS = 4000, 10_000


@dataclass(frozen=True)
class Marks:
    table: Integers = field(default_factory=lambda: np.zeros((0, 5), np.int64))
    #: The tables of lazy calls, which come from the same read as their states.
    pending: tuple[Any, ...] = ()

    @classmethod
    def of(cls, *tables: Any) -> "Marks":
        """Return the marks in these tables, the oldest first. Rows of zeros only fill."""
        known = np.concatenate([cls().table, *(own for own in tables if not is_lazy(own))])
        return cls(_thinned(known[known[:, 1] != 0]), tuple(filter(is_lazy, tables)))

    def __bool__(self) -> bool:
        return bool(len(self.table) or self.pending)

    def before(self, newer: "Marks") -> "Marks":
        return Marks.of(self.table, newer.table, *self.pending, *newer.pending)

    def matching(self, other: "Marks", call: int) -> set[int]:
        """Return the calls that were given points which one of the other's was given too."""
        theirs = other.table[other.table[:, 0] == call]
        if not len(theirs) or not len(self.table):
            return set()
        found = _with_same_beginning(self.table, theirs)
        calls, kinds, places, values, _ = self.table.T
        alike = calls[(kinds == POINT) & np.isin(places ^ values, theirs[:, 2] ^ theirs[:, 3])]
        calls, counts = np.unique(alike, return_counts=True)
        for own in set(calls[counts > 1].tolist()) - found:
            if _overlap(_Sample.of(self.table[self.table[:, 0] == own]), _Sample.of(theirs)):
                found.add(own)
        return found


def _thinned(table: Integers) -> Integers:
    calls, kinds, _, lengths, covered = table.T
    is_digest = kinds < POINT
    is_old = np.where(is_digest, _newer(is_digest) > _DIGESTS, _newer(~is_digest) > _POINTS)
    if not is_old.any():
        return table
    is_long = (2 * covered > lengths) & (kinds != ALIAS)
    is_whole = ~np.isin(calls, calls[is_old & ~is_digest][-1:])  # half a sample would mislead
    return table[np.where(is_digest, ~is_old | is_long, ~is_old & is_whole)]


def _newer(which: Array) -> Integers:
    return np.cumsum(which[::-1])[::-1]


def _with_same_beginning(ours: Integers, theirs: Integers) -> set[int]:
    """Rows of one number must be the same. Otherwise, more than half of the fewer must."""
    found = set()
    alike = ours[(ours[:, 1] < POINT) & np.isin(ours[:, 2], theirs[theirs[:, 1] < POINT, 2])]
    for call, kind, digest, length, covered in alike.tolist():
        for _, its_kind, _, its_length, its_covered in theirs[theirs[:, 2] == digest].tolist():
            shorter = min(length, its_length)
            is_enough = covered == shorter or (2 * covered > shorter and length != its_length)
            are_comparable = OLD_DIGEST in (kind, its_kind) or kind == its_kind == DIGEST
            if covered == its_covered and is_enough and are_comparable:
                found.add(call)
    return found


class _Sample(NamedTuple):
    places: Integers
    values: Integers
    counts: Integers
    limit: tuple[int, int]
    chance: float
    is_placed: bool

    @classmethod
    def of(cls, table: Integers) -> "_Sample":
        _, kind, place, value, chance = table[table[:, 1] > POINT][0].tolist()
        places, values, counts = table[table[:, 1] == POINT, 2:].T
        return cls(places, values, counts, (place, value), chance / CERTAIN, kind == PLACED_SAMPLE)

    def at(self, places: Integers, limit: tuple[int, int]) -> "_Sample":
        kept = np.isin(self.places, places) & up_to(limit, self.places, self.values)
        return _Sample(self.places[kept], self.values[kept], self.counts[kept], *self[3:])

    @property
    def has_ties(self) -> bool:
        return len(np.unique(self.values)) < self.counts.sum()


def up_to(limit: tuple[int, int], places: Integers, values: Integers) -> Array:
    """Tell which points belong in a sample with this limit."""
    return (places < limit[0]) | ((places == limit[0]) & (values <= limit[1]))


def _overlap(first: _Sample, second: _Sample) -> bool:
    """Compare the places that both samples have."""
    from scipy.special import gammainc

    shared, limit = np.intersect1d(first.places, second.places), min(first.limit, second.limit)
    a, b = first.at(shared, limit), second.at(shared, limit)
    at_a, at_b = np.searchsorted(shared, a.places), np.searchsorted(shared, b.places)
    size_a, size_b = (np.bincount(at, minlength=len(shared)) for at in (at_a, at_b))
    _, in_a, in_b = np.intersect1d(a.places ^ a.values, b.places ^ b.values, return_indices=True)
    where = at_a[in_a]

    # Other data at the same places would differ at some of them.
    if len(where) == np.minimum(size_a, size_b).sum():
        agreeing = len(np.unique(a.values[in_a][(size_a == size_b)[where]]))
        alone = len(np.unique(a.values[in_a][(size_a * size_b == 1)[where]]))
        # Between short series, one that begins where the other ends is evidence in itself.
        fewer, more = sorted([len(first.places), len(second.places)])
        is_short = alone < fewer <= 2 * alone and more <= 2 * VARIED
        is_stretch = is_short and not (first.has_ties or second.has_ties)
        needed = 12 if not (a.is_placed and b.is_placed) else 2 if is_stretch else VARIED
        if alone >= needed or agreeing >= 20:
            return True

    # Where a place has several points, rounded values match by chance. How often is shown by the
    # coarseness of their steps, and by the ties on each side.
    is_crowded = size_a + size_b > 2
    matches = (is_crowded[where] & (a.counts[in_a] == 1) & (b.counts[in_b] == 1)).sum()
    if matches < 8:
        return False
    size_a, size_b = size_a[is_crowded], size_b[is_crowded]
    pairs_within = (size_a @ (size_a - 1) + size_b @ (size_b - 1)) / 2
    by_ties = ((a.counts > 1).sum() + (b.counts > 1).sum()) * (size_a @ size_b) / pairs_within
    by_steps = min(a.chance * size_b.sum(), b.chance * size_a.sum())
    return bool(gammainc(matches, 2 * max(by_ties, by_steps)) < 1e-8)  # Poisson's upper tail
