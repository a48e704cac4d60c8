"""For work that needs each cell whole: lays some cells' points end to end, as in a sorted table."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from xmoments._engine.checks import readable, tolerance_of, without_rounding
from xmoments._engine.factors import Factor, Runs
from xmoments._engine.reduction import Points, every_state
from xmoments._engine.tiles import Tile, run_all, thread_count, tiles
from xmoments._kernels.layout import by_group, firsts_of
from xmoments._stats.arithmetic import Array, Floats, Integers
from xmoments._stats.family import Family
from xmoments._stats.statistics import Request

#: The points that are laid out together. With fewer, the time goes to Python.
_POINTS = 2**20
#: And the cells, each of which may get many states.
_CELLS = 1024


class Series(NamedTuple):
    """Several series, none of them empty."""

    #: Flat. One that is the same for all points has length one.
    inputs: Mapping[str, Array]
    #: Series i is the points `bounds[i]:bounds[i + 1]`.
    bounds: Integers

    def column(self, name: str) -> Array:
        """Return an input with an entry for each point."""
        return np.broadcast_to(self.inputs[name], self.bounds[-1])

    def sorted_by(self, keys: Array) -> "Series":
        """Return each series in the order of these keys. Ties stay as they are."""
        if np.isin(np.flatnonzero(keys[1:] < keys[:-1]) + 1, self.bounds).all():
            return self
        order, lengths = np.arange(len(keys)), np.diff(self.bounds)
        for length in np.unique(lengths[lengths > 1]):  # as the rows of one array
            starts = self.bounds[:-1][lengths == length, None]
            places = starts + np.arange(length)
            order[places] = starts + np.argsort(keys[places], axis=1, kind="stable")
        inputs = {name: own[order] if len(own) > 1 else own for name, own in self.inputs.items()}
        return Series(inputs, self.bounds)

    def used(self, family: Family) -> Array:
        """Tell which points count."""
        used = np.ones(self.bounds[-1], bool)
        for name in family.inputs:
            array = readable(self.inputs[name])
            if name == "weights":
                used &= array > 0
            else:
                used &= array < np.inf if name == "errors" else ~np.isnan(array)
        return used

    def states(self, family: Family, edges: Integers) -> Floats:
        """Return the states between these edges, as (field, stretch)."""
        inputs = {name: self.inputs[name] for name in family.inputs}
        factor = Factor(Runs(edges, (int(self.bounds[-1]),)), len(edges) - 1)
        return every_state(family, Points(inputs, (factor,), (0,)))


def for_each_series(
    work: Callable[[Series], Floats],
    request: Request,
    points: Points,
    empty: Floats,
    threads: int | None = None,
) -> Floats:
    """Return what `work` gives for each cell, or else `empty`, as (result, *groups, *cells)."""
    shape, kept = points.shape, points.kept
    out = np.empty((len(request), math.prod(points.groups), *points.cells))
    out[...] = empty.reshape(-1, *[1] * (out.ndim - 1))
    steps = [shape[axis] if axis in points.axes else 1 for axis in range(len(shape))]
    codes = np.broadcast_to(points.codes(), steps).ravel()
    order = by_group(codes)
    starts = np.append(np.flatnonzero(firsts_of(codes[order])), len(order))
    # A batch is the groups that begin within one stretch of the sorted steps.
    batches = np.append(np.flatnonzero(firsts_of(starts[:-1] // _POINTS)), len(starts) - 1)
    tolerance = tolerance_of(points.inputs["weights"])

    def fill(unit: tuple[Tile, tuple[int, int]]) -> None:
        tile, (first, stop) = unit
        in_tile, rows = points[tile], order[starts[first] : starts[stop]]
        cells = math.prod(in_tile.cells)
        inputs = {name: _flat(array, in_tile, rows) for name, array in in_tile.inputs.items()}
        inputs["weights"] = without_rounding(inputs["weights"], tolerance)
        within = starts[first:stop] - starts[first]
        bounds = np.append(np.add.outer(np.arange(cells) * len(rows), within), cells * len(rows))
        results = work(Series(inputs, bounds)).reshape(len(out), *in_tile.cells, stop - first)
        into = out[(slice(None), slice(None), *(tile[axis] for axis in kept))]
        into[:, codes[order[starts[first:stop]]]] = np.moveaxis(results, -1, 1)

    if out.size and len(order):
        cuts = tiles(shape, kept, max(1, min(_POINTS // len(codes), _CELLS)))
        units = list(itertools.product(cuts, itertools.pairwise(batches.tolist())))
        run_all(fill, units, threads or thread_count(8 * math.prod(shape)))
    return out.reshape(len(request), *points.groups, *points.cells)


def _flat(array: Array, points: Points, rows: Integers) -> Array:
    if np.ma.isMaskedArray(array):
        array = readable(array)
    if array.size == 1 < math.prod(points.shape) and array is not points.inputs["values"]:
        return array.reshape(1)
    by_cell = np.broadcast_to(array, points.shape).transpose(*points.kept, *sorted(points.axes))
    by_cell = by_cell.reshape(math.prod(points.cells), -1)
    is_run = rows[-1] - rows[0] == len(rows) - 1 and (np.diff(rows) == 1).all()
    return (by_cell[:, rows[0] : rows[-1] + 1] if is_run else by_cell.take(rows, 1)).ravel()
