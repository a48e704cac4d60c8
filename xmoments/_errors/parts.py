"""The one choice of a jackknife's parts, for cells whose steps are listed in order of time."""

from typing import NamedTuple

import numpy as np

from xmoments._engine.factors import Runs
from xmoments._engine.series import Parts, Series
from xmoments._errors.calendar_parts import RUNS, by_dates, spans_years
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.family import Family

#: A cell with more steps is cut by steps, whatever is missing, so that no task must hold it whole.
MOST_STEPS = 100_000
#: The rules of a cell whose parts are final, and of one whose steps must still be put into runs
#: with equal numbers of the points used.
FINAL, IN_RUNS = 0, -1


class Cut(NamedTuple):
    """What the steps alone say of the parts."""

    #: Each step's part or, under the rule `IN_RUNS`, its rank in its cell.
    codes: Array
    #: Each cell's.
    rules: Array


def parts_of(lengths: Integers, days: Array | None, blocks: int | None) -> Cut:
    """Cut cells whose steps lie end to end: into so many blocks, or else as we think best."""
    ends = np.cumsum(lengths)
    starts = ends - lengths
    ranks = np.arange(lengths.sum()) - np.repeat(starts, lengths)
    if blocks is not None:
        return Cut(_runs_of(ranks, lengths, blocks), np.full(len(lengths), FINAL))
    codes, rules = ranks, np.where(lengths > MOST_STEPS, FINAL, IN_RUNS)
    if (rules == FINAL).any():
        codes = np.where(np.repeat(rules == FINAL, lengths), _runs_of(ranks, lengths, RUNS), ranks)
    if days is not None and len(days):
        held = np.flatnonzero(lengths)
        may_have = spans_years(days[starts[held]], np.maximum.reduceat(days, starts[held]))
        for cell in held[may_have]:
            if cut := by_dates(days[starts[cell] : ends[cell]]):
                codes[starts[cell] : ends[cell]], rules[cell] = cut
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
    if days is not None and not spans_years(days[:, 0], days.max(1)).any():
        days = None
    if blocks is None and days is None and length <= MOST_STEPS:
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
    rules = series.inputs.get(
        "rules", np.full((1, 1), FINAL if "parts" in series.inputs else IN_RUNS)
    )
    in_runs, length = rules[:, :1] == IN_RUNS, series.shape[1]
    if in_runs.all() and not is_pooled:
        if length <= RUNS:
            return None
        if ((counts == 0) | (counts == length)).all():
            return Parts(np.arange(length)[None] * RUNS // length, RUNS)
        return _even_runs(series.used(family))
    codes = series.along_steps("parts")
    if in_runs.any():
        ranks = np.broadcast_to(np.maximum(codes, 0), series.shape)
        rows, steps = np.arange(len(ranks))[:, None], int(ranks.max()) + 1
        used = np.bincount(
            (rows * steps + ranks).ravel(), series.used(family).ravel(), len(ranks) * steps
        )
        codes = np.where(in_runs, runs_of_whole_steps(used.reshape(-1, steps))[rows, ranks], codes)
    return Parts(codes, max(1, int(codes.max()) + 1))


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


def runs_of_whole_steps(counts: Array) -> Integers:
    """Return each step's run, given the points used as (cell, step)."""
    is_held, totals = counts > 0, counts.sum(1, keepdims=True)
    by_points = (counts.cumsum(1) - counts) * RUNS // np.maximum(totals, 1)
    runs = np.where(is_held.sum(1, keepdims=True) <= RUNS, is_held.cumsum(1) - 1, by_points)
    return runs.clip(0, RUNS - 1).astype(np.int64)
