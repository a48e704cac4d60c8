"""For work that needs each cell whole: lays cells of about one length out as the rows of arrays."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from xmoments._engine.checks import readable, tolerance_of, without_rounding
from xmoments._engine.factors import Factor, Runs
from xmoments._engine.reduction import Points, every_state
from xmoments._engine.tiles import Tile, run_all, thread_count, tiles
from xmoments._kernels.layout import by_group, firsts_of
from xmoments._kernels.sorting import sorted_rows
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.family import Family

#: The points that are laid out together. With fewer the time goes to Python, with more to memory.
BATCH_POINTS = 2**19
#: The most points of a tile, which may be copied.
_TILE_POINTS = 2**24
#: The longest series of a batch is at most so many times the shortest.
_UNEVEN = 1.25


@dataclass(frozen=True, eq=False)
class Parts:
    """How series are cut up."""

    #: Each step's part or -1, as (series, step); or `Runs` over all the steps, row after row.
    codes: Any
    size: int
    #: For each series, how many of them make a year, if they recur; else zero or less.
    in_a_year: Any = 0

    @functools.cached_property
    def _of_runs(self) -> Integers:
        return np.repeat(
            np.arange(len(self.codes.edges) - 1) % self.size, np.diff(self.codes.edges)
        )

    def by_step(self, series: "Series") -> Integers:
        """Return the codes as an array."""
        return self._of_runs.reshape(series.shape) if isinstance(self.codes, Runs) else self.codes


@dataclass(frozen=True, eq=False)
class Series:
    """Some series, padded to one length with steps whose values are missing."""

    #: Each is (series, step), with length one where it doesn't vary. The values always vary.
    inputs: Mapping[str, Array]
    #: Without the padding.
    lengths: Integers
    #: What has been found from the values alone, and so holds for any weights.
    of_values: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inputs["values"].shape

    def along_steps(self, name: str) -> Array:
        """Return an input with an entry for each step."""
        array = self.inputs[name]
        return np.broadcast_to(array, (len(array), self.shape[1]))

    def with_inputs(self, **inputs: Array) -> "Series":
        of_values = {} if "values" in inputs else self.of_values
        return replace(self, inputs={**self.inputs, **inputs}, of_values=of_values)

    def only(self, wanted: Array) -> "Series":
        """Return the series with no weight but at these steps."""
        if wanted.all():
            return self
        return self.with_inputs(weights=np.where(wanted, self.inputs["weights"], 0))

    def is_inside(self) -> Array:
        """Tell which steps aren't padding."""
        return np.arange(self.shape[1]) < self.lengths[:, None]

    def without(self, *names: str) -> "Series":
        return replace(
            self, inputs={key: own for key, own in self.inputs.items() if key not in names}
        )

    def in_time_order(self) -> "Series":
        """Return each series sorted by its times, if it has any. Ties stay, and NaN comes last."""
        if "times" not in self.inputs or "in order" in self.of_values:
            return self
        series, times = self, self.inputs["times"]
        rises = times[:, 1:] >= times[:, :-1]
        if not (rises.all() or (rises | np.isnan(times[:, 1:])).all()):
            order = sorted_rows(times)[1]
            series = self.with_inputs(
                **{key: taken(own, order) for key, own in self.inputs.items()}
            )
        series.of_values["in order"] = True
        return series

    def by_value(self) -> tuple[Floats, Integers]:
        """Return each series' values sorted, and the steps that they came from."""
        if "sorted" not in self.of_values:
            self.of_values["sorted"] = sorted_rows(self.inputs["values"])
        return self.of_values["sorted"]

    def used(self, family: Family) -> Array:
        """Tell which points count."""
        used = ~np.isnan(self.inputs["values"])
        for name in family.inputs[1:]:
            array = self.inputs[name]
            if name == "weights":
                is_good = array > 0
            else:
                is_good = array < np.inf if name == "errors" else ~np.isnan(array)
            if not is_good.all():
                used &= is_good
        return used

    def states(self, family: Family, parts: Parts | None = None) -> Floats:
        """Return the states, as (field, series), or those of parts, as (field, part, series)."""
        inputs = {name: self.inputs[name] for name in family.inputs}
        if parts is None:
            return every_state(family, Points(inputs, (), (1,)))[:, 0]
        codes, size = parts.codes, parts.size
        if isinstance(codes, Runs):
            inputs = {name: self._flat(array) for name, array in inputs.items()}
        elif len(codes) == 1:
            return every_state(family, Points(inputs, (Factor(codes, size),), (1,)))
        else:
            codes = np.where(codes < 0, -1, codes + size * np.arange(len(codes))[:, None])
        factor = Factor(codes, size * len(self.lengths))
        states = every_state(family, Points(inputs, (factor,), tuple(range(codes.ndim))))
        return states.reshape(len(states), -1, size).transpose(0, 2, 1)

    def _flat(self, array: Array) -> Array:
        return (array if array.size == 1 else np.broadcast_to(array, self.shape)).ravel()


def taken(array: Array, steps: Integers) -> Array:
    """Return these steps of each series. Either array may have one row for all."""
    if array.shape[1] == 1:
        return array
    if len(steps) == 1:
        return _at_places(array, steps[0])
    if len(array) == 1:
        return array[0].take(steps)
    return array.take(steps + array.shape[1] * np.arange(len(array))[:, None])


def _at_places(array: Array, places: Integers) -> Array:
    """Index the second of two axes in the way that is fast for how the array lies."""
    if array.flags.c_contiguous:
        return array.take(places, 1)
    return np.moveaxis(array.T[places], -1, 0)


class Batch(NamedTuple):
    """Some groups of about one length."""

    groups: Integers
    lengths: Integers
    #: Where each begins in the list of the steps by group.
    starts: Integers
    #: That list, unless the steps are in that order already.
    order: Integers | None

    def places(self) -> Integers:
        """Return each group's steps as a row. A short one repeats its last."""
        ranks = np.minimum(np.arange(self.lengths.max()), self.lengths[:, None] - 1)
        places = self.starts[:, None] + ranks
        return places if self.order is None else self.order.take(places)

    def rows_of(self, table: Mapping[str, Array]) -> Series:
        """Return a row for each cell and group, from arrays that are (cell, step)."""
        cells, count, width = len(table["values"]), len(self.groups), int(self.lengths.max())
        first, is_even = int(self.starts[0]), self.lengths.min() == width
        is_one_run = is_even and self.order is None and (np.diff(self.starts) == width).all()
        fewest = min((own.shape[1] for own in table.values() if own.shape[1] > 1), default=np.inf)
        places = None if is_one_run and first + count * width <= fewest else self.places()
        wraps = places is not None and places.max() >= fewest
        inputs = {}
        for name, array in table.items():
            if array.shape[1] == 1:
                rows = array[:, None]
            elif places is None:
                rows = array[:, first : first + count * width].reshape(len(array), count, width)
            else:
                rows = _at_places(array, places % array.shape[1] if wraps else places)
            if name == "values" or rows.shape[:2] != (1, 1):
                rows = np.broadcast_to(rows, (cells, count, rows.shape[2]))
            inputs[name] = rows.reshape(-1, rows.shape[2])
        return Series(inputs, np.tile(self.lengths, cells))


def batches_of(codes: Any, most: int) -> Iterator[Batch]:
    """Deal the groups of some flat codes, or of `Runs`, into batches of about `most` steps."""
    order = None
    if isinstance(codes, Runs):
        groups, lengths = (own[:-1] for own in codes.counted((slice(None),) * codes.ndim))
    else:
        order = by_group(codes)
        owners = codes.take(order)
        firsts = np.flatnonzero(firsts_of(owners))
        groups, lengths = owners[firsts], np.diff(firsts, append=len(order))
        order = None if len(order) == len(codes) and (owners == codes).all() else order
    starts = np.cumsum(lengths) - lengths
    classes = (np.log(np.maximum(lengths, 1)) / math.log(_UNEVEN)).astype(np.int16)
    by_class = by_group(np.where(lengths > 0, classes, -1))
    edges = [*np.flatnonzero(firsts_of(classes[by_class])), len(by_class)]
    for first, stop in itertools.pairwise(edges):
        count = max(1, most // int(lengths[by_class[first:stop]].max()))
        for start in range(first, stop, count):
            own = by_class[start : min(start + count, stop)]
            yield Batch(groups[own], lengths[own], starts[own], order)


def growth_for(points: Points) -> int:
    """Work within groups takes many small steps in Python, and so gets larger batches."""
    return 2 if "groups" in points.inputs else 1


def for_each_series(
    work: Callable[[Series], Floats], rows: int, points: Points, threads: int | None = None
) -> Floats:
    """Return the rows that `work` gives for each cell, as (result, *groups, *cells)."""
    shape, kept, groups = points.shape, points.kept, math.prod(points.groups)
    steps = math.prod(shape[axis] for axis in points.axes)
    codes = _flat_codes(points, steps)
    tolerance = tolerance_of(points.inputs["weights"])
    threads = threads or thread_count(8 * math.prod(shape))

    # A batch of one group is best, since its series may share their weights, times and parts.
    most = BATCH_POINTS * growth_for(points)
    cells = min(most * groups, _TILE_POINTS) // max(1, steps)
    cells = max(1, min(cells, math.ceil(math.prod(points.cells) / threads)))
    batches = list(batches_of(codes, most // cells)) if all(shape) else []
    out = np.empty((rows, groups, *points.cells))
    if sum(len(batch.groups) for batch in batches) < groups:
        out[...] = work(_no_series(points)).reshape(rows, *[1] * (out.ndim - 1))

    def fill(table: Mapping[str, Array], into: Floats, batch: Batch) -> None:
        series = _prepared(batch.rows_of(table), tolerance)
        results = work(series).reshape(rows, *into.shape[2:], len(batch.groups))
        into[:, batch.groups] = np.moveaxis(results, -1, 1)

    def fill_tile(tile: Tile) -> None:
        into = out[(slice(None), slice(None), *(tile[axis] for axis in kept))]
        run_all(functools.partial(fill, as_table(points[tile]), into), batches, inner)

    cuts = tiles(shape, kept, cells) if batches else []
    outer, inner = (threads, 1) if len(cuts) >= threads else (1, threads)
    run_all(fill_tile, cuts, outer)
    return out.reshape(rows, *points.groups, *points.cells)


def _flat_codes(points: Points, steps: int) -> Any:
    if not points.factors:
        return Runs(np.array([0, steps]), (steps,))
    first = points.factors[0].codes
    if len(points.factors) == 1 and isinstance(first, Runs) and first.shape[first.axis] == steps:
        return first
    shape = [n if axis in points.axes else 1 for axis, n in enumerate(points.shape)]
    return np.broadcast_to(points.codes(), shape).ravel()


def as_table(points: Points) -> dict[str, Array]:
    """Return each input as (cell, step), with length one where it doesn't vary.

    The steps of one that only repeats along the first reduced axis, as for windows, come once.
    """
    table, both = {}, (points.kept, sorted(points.axes))
    for name, array in points.inputs.items():
        array = readable(array) if np.ma.isMaskedArray(array) else array
        shape = list(array.shape)
        for axes in both:
            if name == "values" or any(shape[axis] > 1 for axis in axes):
                for axis in axes:
                    shape[axis] = points.shape[axis]
        if math.prod(shape[axis] for axis in both[1][1:]) > 1:
            shape[both[1][0]] = array.shape[both[1][0]]
        array = np.broadcast_to(array, shape).transpose(*both[0], *both[1])
        table[name] = array.reshape(math.prod(shape[axis] for axis in points.kept), -1)
    return table


def _prepared(series: Series, tolerance: Callable[[], float]) -> Series:
    """Make the inputs of kernels readable, the times floats, and the padding missing."""
    inputs = dict(series.inputs)
    for name in inputs.keys() & {"values", "errors", "floor", "noise", "other", "periods"}:
        inputs[name] = readable(inputs[name])
    inputs["weights"] = without_rounding(inputs["weights"], tolerance)
    if "times" in inputs:
        inputs["times"] = floats_from_first(inputs["times"])
    if series.lengths.min() < series.shape[1]:
        is_inside = series.is_inside()
        for name in inputs.keys() & {"values", "times"}:
            inputs[name] = np.where(is_inside, inputs[name], np.nan)
    return Series(inputs, series.lengths)


def floats_from_first(times: Array) -> Floats:
    """Return rows of times as floats or NaN. Ticks, too many for a float, count from the first."""
    if times.dtype.kind == "f":
        return np.where(np.isinf(times), np.nan, times) if np.isinf(times).any() else times
    limits = np.iinfo(np.int64)
    known = times != limits.min
    first = times.min(1, keepdims=True, where=known, initial=limits.max)
    return np.where(known, (times - first).view(np.uint64), np.nan)


def _no_series(points: Points) -> Series:
    inputs = {name: np.ones((1, 1), np.int64) for name in points.inputs}
    return _prepared(Series(inputs, np.zeros(1, np.int64)), lambda: 0.0)
