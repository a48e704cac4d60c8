"""Digests of the rows of files, by which points without labels are known again.

Each file has a digest of all its rows, and of its first 1, 2, 4, … Files of one length then compare
exactly, and one that has grown is known by its beginning.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from xmoments._families.arithmetic import Integers

#: Of more digests than the newest so many, only those are kept that show a file to have grown.
_KEPT = 4000


@dataclass(frozen=True)
class Rows:
    #: Three rows: each digest's call, the length of its file, and how much of that it covers.
    spans: Integers = field(default_factory=lambda: np.zeros((3, 0), np.int64))
    #: Lazy as long as the state is, so that both come from one read.
    digests: Any = field(default_factory=lambda: np.zeros(0, np.int64))
    #: The name of each digest's file, or None once it is old.
    names: tuple[str | None, ...] = ()

    @classmethod
    def joined(cls, each: Sequence["Rows"]) -> "Rows":
        """Return the digests of several files of one call, still lazy."""
        each = [rows for rows in each if rows.names]
        if len(each) < 2:
            return each[0] if each else cls()
        return cls(
            np.hstack([rows.spans for rows in each]),
            np.concatenate([rows.digests for rows in each]),
            tuple(name for rows in each for name in rows.names),
        )

    def computed(self) -> "Rows":
        return replace(self, digests=np.asarray(self.digests))

    def before(self, newer: "Rows") -> "Rows":
        if not (self.names and newer.names):
            return self if self.names else newer
        spans, old = np.hstack([self.spans, newer.spans]), max(0, len(self.names) - _KEPT)
        kept = (np.arange(spans.shape[1]) >= old) | (2 * spans[2] > spans[1])
        digests = np.append(self.computed().digests, newer.computed().digests)
        names = (None,) * int(kept[:old].sum()) + self.names[old:] + newer.names
        return Rows(spans[:, kept], digests[kept], names)

    def shared(self, other: "Rows") -> Mapping[tuple[int, int], str]:
        """Return the pairs of calls that have read the same rows, with the name of the file."""
        if not (self.names and other.names):
            return {}
        pairs = self._frame().merge(other._frame(), on=["digest", "covered"])
        shorter = np.minimum(pairs.length_x, pairs.length_y)
        is_longest = (2 * pairs.covered > shorter) & (pairs.length_x != pairs.length_y)
        pairs = pairs[(pairs.covered == shorter) | is_longest]
        names = pairs.name_y.fillna(pairs.name_x).fillna("a file")
        return dict(zip(zip(pairs.call_x, pairs.call_y, strict=True), names, strict=True))

    def _frame(self) -> pd.DataFrame:
        columns = dict(zip(("call", "length", "covered"), self.spans, strict=True))
        names = pd.Series(self.names, dtype=object)
        return pd.DataFrame(columns | {"digest": self.computed().digests, "name": names})


def lengths_covered(length: int) -> list[int]:
    """Return how many of a file's first rows each of its digests covers."""
    return sorted({2**power for power in range(length.bit_length())} | {length} - {0})
