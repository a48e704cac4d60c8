"""A set of keys for each entry of a record, held as runs with even steps."""

from typing import NamedTuple

import numpy as np

from xmoments._kernels.layout import firsts_of
from xmoments._state.record.keys import digest
from xmoments._stats.arithmetic import Array, Integers

#: The newest sets are kept whole up to so many runs, and the older ones share as many again.
_RUNS = 8000
#: The most runs of any one set, and the fewest to which an old one is thinned.
_MOST, _FEWEST = 20_000, 3


class Sets(NamedTuple):
    """Equal sets are held once. Thinning only drops keys, so it never makes two sets meet."""

    #: For each entry, the digest of its set, or 0 if it has none.
    ids: Integers
    #: Four rows: the set of each run, its first key, its step and its length. The oldest are first.
    runs: Integers

    @classmethod
    def none(cls, entries: int) -> "Sets":
        return cls(np.zeros(entries, np.int64), np.zeros((4, 0), np.int64))

    def filled(self, which: Array, keys: Integers) -> "Sets":
        """Give these entries the set of these keys."""
        keys = keys if (keys[1:] > keys[:-1]).all() else np.unique(keys)
        name, steps = digest(keys.tobytes()), np.diff(keys)
        steps = np.append(steps, steps[-1:] if len(steps) else np.zeros(len(keys), np.int64))
        starts = np.flatnonzero(firsts_of(steps))
        lengths = np.diff(starts, append=len(keys))
        runs = np.stack([0 * starts + name, keys[starts], steps[starts] * (lengths > 1), lengths])
        others = self.runs[:, self.runs[0] != name]
        return Sets(np.where(which, name, self.ids), np.hstack([others, runs]))

    def keys_of(self, name: int) -> Integers:
        """Return the keys of one set, sorted."""
        return _expanded(self.runs[:, self.runs[0] == name])[1]

    def meeting(self, keys: Integers) -> Array:
        """Tell which entries have one of these sorted keys, or have no set."""
        _, first, step, length = self.runs
        last = first + step * (length - 1)
        near = np.searchsorted(keys, first) < np.searchsorted(keys, last, "right")
        names, held = _expanded(self.runs[:, near])
        return np.isin(self.ids, np.unique(np.append(names[np.isin(held, keys)], 0)))

    def within(self, keys: Integers) -> "Sets":
        """Keep only these keys of each set."""
        sets = Sets.none(len(self.ids))
        for name in np.unique(self.ids[self.ids != 0]):
            sets = sets.filled(self.ids == name, np.intersect1d(self.keys_of(name), keys))
        return sets

    def before(self, newer: "Sets") -> "Sets":
        """Return the entries of both."""
        older = self.runs[:, ~np.isin(self.runs[0], np.unique(newer.runs[0]))]
        return Sets(np.append(self.ids, newer.ids), np.hstack([older, newer.runs]))

    def thinned(self) -> "Sets":
        """Bound the size: of sets that are old or huge, keep the ends and evenly spaced runs."""
        count = self.runs.shape[1]
        if count <= _RUNS:
            return self
        starts = np.flatnonzero(firsts_of(self.runs[0]))
        sizes = np.diff(starts, append=count)
        is_old = count - starts - sizes >= _RUNS
        most = np.where(is_old, max(_FEWEST, _RUNS // max(1, is_old.sum())), _MOST)
        if (sizes <= most).all():
            return self
        ranks = np.arange(count) - np.repeat(starts, sizes)
        strides = np.repeat(-(-(sizes - 1) // (most - 1)), sizes).clip(min=1)
        kept = (ranks % strides == 0) | (ranks == np.repeat(sizes - 1, sizes))
        return Sets(self.ids, self.runs[:, kept])


def _expanded(runs: Integers) -> tuple[Integers, Integers]:
    """Return the set and the key of every member of these runs."""
    names, first, step = np.repeat(runs[:3], runs[3], axis=1)
    ranks = np.arange(len(names)) - np.repeat(np.cumsum(runs[3]) - runs[3], runs[3])
    return names, first + step * ranks
