"""Finds the columns of plain text in which labels that differ have become one number."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from xmoments._stats.arithmetic import Array


class Spellings(NamedTuple):
    """The numbers that a column of text gave, and hashes of how they were written, each sorted."""

    #: Their bits, so that -0.0, which programs write beside 0.0, is no second spelling.
    numbers: Array
    hashes: Array

    @classmethod
    def of(cls, text: Any, numbers: Any) -> "Spellings":
        from xmoments._kernels.hashing import text_hashes

        is_number = pc.invert(pc.is_null(numbers, nan_is_null=True))
        if not pc.all(is_number, min_count=0).as_py():
            text, numbers = text.filter(is_number), numbers.filter(is_number)
        hashes = [np.empty(0, np.uint64)]
        for chunk in text.chunks:
            _, edges, letters = (np.frombuffer(own or b"", np.uint8) for own in chunk.buffers())
            hashes.append(text_hashes(letters, edges.view(np.int32)[chunk.offset :], len(chunk)))
        return cls(np.sort(numbers.to_numpy().view(np.uint64)), np.sort(np.concatenate(hashes)))


def are_ambiguous(parts: Iterable[Spellings | None]) -> bool:
    """Tell whether any number is spelt in two ways. Arrow takes 5 times as long to count text."""
    known = [part for part in parts if part is not None]
    if not known:
        return False
    numbers, hashes = zip(*known, strict=True)
    return _distinct(hashes) > _distinct(numbers)


def _distinct(parts: Sequence[Array]) -> int:
    keys = np.concatenate(parts)
    keys.sort(kind="stable")  # which only merges the parts
    return len(keys) - int(np.count_nonzero(keys[1:] == keys[:-1]))
