"""The one choice of a jackknife's parts, for cells whose steps are listed in order of time."""

from typing import Any, NamedTuple

import numpy as np

from xmoments._engine.factors import Runs
from xmoments._engine.series import Parts, Series
from xmoments._errors.calendar_parts import (
    MANY_YEARS,
    NO_DAY,
    RUNS,
    spans,
    stretches_of,
    whole_years,
)
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.family import Family

#: A cell with more steps is cut by steps, whatever is missing, so that no task must hold it whole.
MOST_STEPS = 100_000
#: The rules of a cell whose parts are final, and of one whose parts depend on which of its steps
#: are used. A positive rule is final too, and tells how many parts make each year.
FINAL, BY_USE = 0, -1
#: In the place of a number of blocks: whole years, wherever there are two.
YEARS = 0


class Cut(NamedTuple):
    """What the steps alone say of the parts."""

    #: Each step's part or, under the rule `BY_USE`, its rank in its cell.
    codes: Array
    #: Each cell's.
    rules: Array


def parts_of(lengths: Integers, days: Array | None, blocks: int | None) -> Cut:
    """Cut cells whose steps lie end to end: into so many blocks, or else as we think best."""
    ends = np.cumsum(lengths)
    starts = ends - lengths
    ranks = np.arange(lengths.sum()) - np.repeat(starts, lengths)
    if blocks:
        return Cut(_runs_of(ranks, lengths, blocks), np.full(len(lengths), FINAL))
    codes, rules = ranks, np.where(lengths > MOST_STEPS, FINAL, BY_USE)
    if (rules == FINAL).any():
        codes = np.where(np.repeat(rules == FINAL, lengths), _runs_of(ranks, lengths, RUNS), ranks)
    if days is not None and len(days):
        held = np.flatnonzero(lengths)
        first, last = days[starts[held]], np.maximum.reduceat(days, starts[held])
        is_long = (rules[held] == FINAL) & spans(first, last, 2)
        is_long |= (blocks == YEARS) & spans(first, last, 1)
        for cell in held[is_long | spans(first, last, MANY_YEARS) & (lengths[held] > RUNS)]:
            steps = slice(starts[cell], ends[cell])
            if (years := whole_years(days[steps], blocks == YEARS)) is not None:
                codes[steps], rules[cell] = years, FINAL
            elif rules[cell] == FINAL and (cut := stretches_of(days[steps])):
                codes[steps], rules[cell] = cut
    return Cut(codes, rules)


def _runs_of(ranks: Integers, lengths: Integers, count: int) -> Integers:
    """Cut each cell as `np.array_split` does: the first runs are one longer."""
    short, longer = (np.repeat(numbers, lengths) for numbers in np.divmod(lengths, count))
    return np.maximum(ranks // (short + 1), (ranks - longer) // np.maximum(short, 1))


def edges_of_runs(length: int, count: int) -> Integers:
    """Do the same for one cell, which may be too long for a code for each step."""
    runs = np.arange(max(1, min(count, length)) + 1)
    return runs * (length // runs[-1]) + np.minimum(runs, length % runs[-1])


def with_cut(series: Series, blocks: int | None) -> Series:
    """Give series that are sorted by time the inputs `parts` and `rules`, unless runs will do."""
    (count, length), lengths = series.shape, series.lengths
    days = series.along_steps("days") if "days" in series.inputs else None
    fewest = 1 if blocks == YEARS else MANY_YEARS if length <= MOST_STEPS else 2
    if days is not None and not spans(days[:, 0], days.max(1), fewest).any():
        days = None
    if not blocks and days is None and length <= MOST_STEPS:
        return series
    if lengths.min() == length and (days is None or (days == days[0]).all()):
        count, lengths = 1, lengths[:1]
    is_inside = np.arange(length) < lengths[:, None]
    if days is not None:
        days = np.broadcast_to(days[:count], is_inside.shape)[is_inside]
    cut, codes = parts_of(lengths, days, blocks), np.zeros((count, length), np.int64)
    codes[is_inside] = cut.codes
    return series.with_inputs(parts=codes, rules=cut.rules[:, None])


def parts_in(series: Series, family: Family, counts: Floats, is_pooled: bool) -> Parts | None:
    """Return the parts of series with so many points used, or None if each point is one.

    If they are pooled, several points share a step, which stays whole.
    """
    default = FINAL if "parts" in series.inputs else BY_USE
    rules = series.inputs.get("rules", np.full((1, 1), default))[:, 0]
    if not (rules == BY_USE).any():
        codes = series.along_steps("parts")
        return Parts(codes, max(1, int(codes.max()) + 1), rules)
    days, length = series.along_steps("days") if "days" in series.inputs else None, series.shape[1]
    is_plain = (rules == BY_USE).all() and not is_pooled
    is_full = ((counts == 0) | (counts == length)).all()
    if is_plain and (days is None or not spans(days[:, 0], days.max(1), 2).any()):
        if length <= RUNS:
            return None
        if is_full:
            return Parts(np.arange(length)[None] * RUNS // length, RUNS)
        return _even_runs(series.used(family))
    if is_plain:
        is_shared = is_full and days is not None and len(days) == 1
        used = np.ones((1, length), bool) if is_shared else series.used(family)
        codes, in_a_year = by_use(used, days)
        return Parts(codes, int(codes.max()) + 1, in_a_year)

    # Sum up the points of each step.
    given = series.along_steps("parts")
    ranks = np.broadcast_to(np.maximum(given, 0), series.shape)
    rows, steps = np.arange(len(ranks))[:, None], int(ranks.max()) + 1
    held = np.bincount(
        (rows * steps + ranks).ravel(), series.used(family).ravel(), rows.size * steps
    )
    days_of_steps = None
    if days is not None:
        days_of_steps = np.full((len(rows), steps), NO_DAY)
        days_of_steps[rows, ranks] = days
    codes, in_a_year = by_use(held.reshape(-1, steps), days_of_steps, rules)
    codes = codes[rows, ranks]
    return Parts(codes, int(codes.max()) + 1, in_a_year)


def by_use(counts: Array, days: Array | None, rules: Any = BY_USE) -> tuple[Integers, Integers]:
    """Return each step's part and each cell's final rule, given the points used as (cell, step).

    Only the dates from a cell's first point to its last count, so that padding changes nothing.
    """
    is_held, steps = counts > 0, counts.shape[1]
    is_open = np.broadcast_to(rules == BY_USE, len(counts))
    rules = np.where(is_open, FINAL, rules)
    totals = counts.sum(1, keepdims=True)
    by_points = (counts.cumsum(1) - counts) * RUNS // np.maximum(totals, 1)
    runs = np.where(is_held.sum(1, keepdims=True) <= RUNS, is_held.cumsum(1) - 1, by_points)
    codes = np.where(is_open[:, None], runs.clip(0, RUNS - 1), np.arange(steps)).astype(np.int64)
    if days is None:
        return codes, rules
    days, cells = np.broadcast_to(days, counts.shape), np.arange(len(counts))
    first, stop = is_held.argmax(1), steps - is_held[:, ::-1].argmax(1)
    last = np.where(is_held, days, NO_DAY).max(1)
    for cell in cells[is_open & spans(days[cells, first], last, 2)]:
        if cut := stretches_of(days[cell, first[cell] : stop[cell]]):
            parts, rules[cell] = cut
            codes[cell, first[cell] : stop[cell]], codes[cell, stop[cell] :] = parts, parts[-1]
    return codes, rules


def _even_runs(used: Array) -> Parts:
    """Cut each row into runs with equal numbers of the points used. The last may be empty."""
    bounds = np.arange(len(used) + 1) * used.shape[1]
    # Mostly few points are unused, and those alone are looked up.
    unused = np.flatnonzero(~used)
    before = bounds - np.searchsorted(unused, bounds)
    counts = np.diff(before)[:, None]
    # Of n points used, the r-th is in run r K // n. Those that aren't used go with the one before.
    ranks = -(-np.arange(RUNS) * counts // np.clip(counts, 1, RUNS))
    starts = before[:-1, None] + ranks
    starts += np.searchsorted(unused - np.arange(len(unused)), starts, "right")
    starts = np.where(ranks < counts, starts, bounds[1:, None])
    starts[:, 0] = bounds[:-1]
    return Parts(Runs(np.append(starts, used.size), (used.size,)), RUNS)
