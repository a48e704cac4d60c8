"""Draws the points whose places, and then values, have the least hashes.

Any two calls draw alike, so where they were given the same points their samples show it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from xmoments._kernels.hashing import scrambled
from xmoments._kernels.layout import firsts_of
from xmoments._state.record.keys import digest
from xmoments._state.record.marks import CERTAIN, LAST, PLACED_SAMPLE, POINT, SAMPLE, up_to
from xmoments._stats.arithmetic import Array, Floats, Integers

SIZE = 1024


class Points(NamedTuple):
    """The points up to a limit. Once `joined`, they are different ones, in order."""

    places: Integers
    values: Integers
    counts: Integers
    #: As (variable, point).
    numbers: Floats
    limit: tuple[int, int]


def drawn(labels: list[Array], variables: list[Array], most: int, tiles: int) -> Points:
    """Draw from arrays of values, given the hashes of labels that broadcast against them.

    It takes the places up to `most`, but only some of the points of one that is crowded. Without
    labels, so many `tiles` share that one place.
    """
    places, steps = _places_up_to(most, labels)
    # Each row has the points of one place.
    numbers = [np.moveaxis(own, list(steps), range(len(steps))) for own in variables]
    numbers = [
        own[tuple(steps.values())].reshape(len(places), -1) for own in numbers if len(places)
    ]
    if not numbers:
        return Points(places, places, places, np.empty((len(variables), 0)), (most, LAST))
    values = functools.reduce(np.add, map(scrambled, numbers, _salts(len(numbers))))
    limit, least = (most, LAST), places.min()
    if (crowd := int(np.count_nonzero(places == least)) * values.shape[1]) > 4 * SIZE:
        limit = int(least), 2 * SIZE * LAST // (crowd * (1 if labels else tiles))
    rows, columns = np.divmod(
        np.flatnonzero(values <= np.uint64(2 * limit[1] + 1)), values.shape[1]
    )
    found = np.array([own[rows, columns] for own in numbers], float)
    counts = (~np.isnan(found).all(0)).astype(np.int64)
    return Points(places[rows], _halved(values[rows, columns]), counts, found, limit)


def _salts(count: int) -> list[int]:
    return [digest(f"variable {number}") for number in range(count)]


def _halved(hashes: Any) -> Integers:
    """Return hashes as int64 in the same order."""
    return (hashes >> np.uint64(1)).view(np.int64)


def _places_up_to(most: int, labels: list[Array]) -> tuple[Integers, dict[int, Array]]:
    """Return those places, each the sum of its labels, and their steps along the labelled axes."""
    if not labels:
        return np.zeros(1, np.int64), {}
    top = np.uint64(2 * most + 1)
    of_rows = [own for own in labels if own.size == len(own) > 1]
    others = [own for own in labels if len(own) == 1]
    if len(of_rows) + len(others) < len(labels) or not (of_rows and others) or most > LAST // 8:
        sums = functools.reduce(np.add, labels)
        shape, found = sums.shape, np.flatnonzero(sums <= top)
        places = sums.reshape(-1)[found]
    else:  # for each row, the others that bring it round to a small sum are a run of their order
        first, second = (functools.reduce(np.add, own) for own in (of_rows, others))
        shape, first, second = (len(first), *second.shape[1:]), first.ravel(), second.ravel()
        order = np.argsort(second)
        starts = np.searchsorted(second, -first, sorter=order)
        stops = np.searchsorted(second, top - first, "right", order)
        counts = stops - starts + len(order) * (top - first < -first)
        rows = np.repeat(np.arange(len(first)), counts)
        columns = order[
            (np.arange(len(rows)) + (starts - counts.cumsum() + counts)[rows]) % len(order)
        ]
        found, places = rows * len(second) + columns, first[rows] + second[columns]
    steps = enumerate(np.unravel_index(found, shape))
    labelled = {axis: own for axis, own in steps if shape[axis] > 1}
    return _halved(places), labelled


def joined(samples: Sequence[Points]) -> Points:
    *arrays, limits = zip(*samples, strict=True)
    places, values, counts, numbers = (np.concatenate(own, axis=-1) for own in arrays)
    limit = min(limits)
    kept = np.flatnonzero(up_to(limit, places, values) & (counts > 0))
    order = kept[np.lexsort((values[kept], places[kept]))]
    starts = np.flatnonzero(firsts_of(places[order] ^ values[order]))
    counts, first = np.add.reduceat(counts[order], starts)[:SIZE], order[starts[:SIZE]]
    if len(starts) > SIZE:
        limit = int(places[first[-1]]), int(values[first[-1]])
    return Points(places[first], values[first], counts, numbers[:, first], limit)


def rows(sample: Points, is_placed: bool) -> Integers:
    """Return the sample as rows of a table of marks, without the call."""
    # A zero is as good as a tie, however few there are.
    counts = sample.counts + (sample.numbers == 0).all(0)
    points = np.column_stack([np.full(len(counts), POINT), sample.places, sample.values, counts])
    is_one_place = len(counts) and sample.places[0] == sample.limit[0]
    share = sample.limit[1] / LAST if is_one_place else 1.0
    chance = min(_chance(sample.places, own, share) for own in sample.numbers)
    kind = PLACED_SAMPLE if is_placed else SAMPLE
    return np.vstack([points, [kind, *sample.limit, int(chance * CERTAIN)]])


def _chance(places: Integers, numbers: Floats, share: float) -> float:
    """Bound the chance that another value for a place is one of those that it has.

    That is the step to which values are rounded, over the gaps between them. `share` of them
    were drawn.
    """
    is_finite = np.isfinite(numbers)
    places, numbers = places[is_finite], numbers[is_finite]
    order = np.lexsort((numbers, places))
    gaps = np.diff(numbers[order])[np.diff(places[order]) == 0]
    if len(gaps := gaps[gaps > 0]) < 4:
        return 1.0
    # Euclid's method finds the step in any unit, as far as the noise of float32 lets it.
    step = gaps.min()
    noise = error = max(2**-22 * abs(numbers).max(), 3e-4 * step)
    while step > error:
        multiples = np.rint(gaps / step)
        rests, errors = abs(gaps - multiples * step), noise + multiples * error
        if not len(left := np.flatnonzero(rests > errors)):
            break
        least = left[rests[left].argmin()]
        step, error = rests[least], errors[least]
    is_rounded = np.count_nonzero(gaps < 1.01 * step) > 2
    return float(np.minimum(step / gaps / (share if is_rounded else 1), 1).mean())
