"""Puts each cell's points in order of time, for what allows for neighbours that are alike.

In any other order the neighbours would seem independent, and errors would come out too small.
"""

import contextlib
import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from xmoments._cf.times import local_times
from xmoments._engine.arrays import Either, Names, elementwise, is_lazy
from xmoments._engine.checks import TooLargeError
from xmoments._engine.factors import LazyCodes, Runs
from xmoments._groups.groups import (
    GroupDim,
    Groups,
    NamedArrays,
    Unlabelled,
    sizes_of,
)
from xmoments._labels import timeline
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.statistics import Request

_ROW = "__xmoments_row__"


@dataclass(frozen=True)
class Ordered(Groups):
    """Cells whose steps are handed over in order."""

    #: Those of the steps along one dimension, in memory. Missing ones come last.
    times: xr.Variable | None = None

    def on(self, cells: Groups, times: xr.Variable | None = None) -> Self:
        """Return the same work for other cells."""
        return replace(self, **cells.fields(), times=times)

    def require(self, reduced: Names) -> None:
        """Raise if the work can't be done over these dimensions, whatever the times."""


@dataclass(frozen=True)
class InTimeOrder(Groups):
    """Cells that find their times, and hand their points in that order to `inner`."""

    inner: Ordered = field(default_factory=Ordered)
    obj: Any = None
    #: The keyword `times`.
    given: Any = None

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""
        self.inner.require(reduced)
        dims, stamps = inputs["values"].dims, None
        if reduced:
            stamps = timeline.times_of(self.obj, dims, reduced, self.given)
        result = self._by_times(stamps, inputs, reduced, request)
        result.attrs = timeline.order_attrs(stamps)
        return result

    def _by_times(
        self, stamps: xr.DataArray | None, inputs: NamedArrays, reduced: Names, request: Request
    ) -> xr.Variable:
        """Sort the steps of a dimension if all series share them, or else each series by itself."""
        sizes = sizes_of(inputs)
        is_table = len(reduced) == len(sizes) == 1
        if stamps is None:
            has_lazy_codes = any(isinstance(own.codes.data, LazyCodes) for own in self.results)
            if is_table and has_lazy_codes and request.jackknife:
                with contextlib.suppress(TooLargeError):
                    return self._each_series(None, inputs, reduced, request)
            return self.inner.on(self).apply(inputs, reduced, request)

        dim = max((dim for dim in stamps.dims if dim in reduced), key=sizes.__getitem__)
        if stamps.size > sizes[dim]:
            is_pooled = math.prod(sizes[name] for name in reduced) > sizes[dim]
            if is_pooled and _rise_along(stamps, dim):
                steps = xr.Variable([dim], np.arange(sizes[dim]))
                return self.inner.on(self, steps).apply(inputs, reduced, request)
            return self._each_series(stamps, inputs, reduced, request)
        if is_table and stamps.name != dim and (self.results or stamps.chunks):
            with contextlib.suppress(TooLargeError):
                return self._each_series(stamps, inputs, reduced, request)
        only = stamps.isel({name: 0 for name in stamps.dims if name != dim}).variable.compute()
        return self._shared_steps(xr.DataArray(only, name=stamps.name), inputs, reduced, request)

    def _shared_steps(
        self, stamps: xr.DataArray, inputs: NamedArrays, reduced: Names, request: Request
    ) -> xr.Variable:
        (dim,), cells = stamps.dims, Groups(**self.fields())
        keys = timeline.sort_keys(times := timeline.bare(stamps))
        if stamps.dtype.kind == "M":  # years begin by the local clock
            times = local_times(stamps.variable)
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            cells, times = cells.taken(dim, order), times[order]
            inputs = {name: array.taken(dim, order) for name, array in inputs.items()}
        inner = self.inner.on(cells, xr.Variable([dim], times, stamps.attrs))
        return inner.apply(inputs, reduced, request)

    def _each_series(
        self, stamps: xr.DataArray | None, inputs: NamedArrays, reduced: Names, request: Request
    ) -> xr.Variable:
        if stamps is not None:
            times = timeline.bare(stamps)
            if is_lazy(times) and not any(is_lazy(array.data) for array in inputs.values()):
                times = times.compute()
            inputs = {**inputs, "times": Unlabelled(stamps.dims, times)}
        attrs = {} if stamps is None else stamps.attrs
        work = partial(_of_points, self.inner.on(Groups()), attrs, bool(self.results))
        return self.of_whole_cells(work, inputs, reduced, request)


def in_time_order(obj: Either, groups: Ordered, times: Any) -> Groups:
    """Return the same cells, whose points go by these times, or else by their own."""
    return InTimeOrder(**groups.fields(), inner=groups, obj=obj, given=times)


def _rise_along(stamps: xr.DataArray, dim: Hashable) -> bool:
    numbers = xr.Variable(stamps.dims, elementwise(_floats, float, timeline.numbers_of(stamps)))
    return not (numbers[{dim: slice(1, None)}] < numbers[{dim: slice(-1)}]).any()


def _floats(numbers: Array) -> Floats:
    return np.where(timeline.are_known(numbers), numbers, np.nan)


def _of_points(
    inner: Ordered,
    attrs: dict[Any, Any],
    is_grouped: bool,
    request: Request,
    points: Any,
    threads: int | None = None,
) -> Floats:
    """Do the work on a few series at a time, laid end to end as the groups of a sorted table."""
    from xmoments._engine.ranks import of_no_series
    from xmoments._engine.series import Series, for_each_series
    from xmoments._errors.jackknife import of_no_points

    def of_table(series: Series) -> Floats:
        times, count = None, len(series.bounds) - 1
        if "times" in series.inputs:
            series = series.sorted_by(timeline.sort_keys(series.inputs["times"]))
            times = xr.Variable([_ROW], series.column("times"), attrs)
        codes = Unlabelled((_ROW,), Runs(series.bounds, (int(series.bounds[-1]),)))
        cells = Groups((_ROW,), (GroupDim("series", codes, count),))
        columns = {
            name: Unlabelled((_ROW,), own) if len(own) > 1 else Unlabelled((), own.reshape(()))
            for name, own in series.inputs.items()
            if name != "times"
        }
        columns["values"] = Unlabelled((_ROW,), series.inputs["values"])
        table = inner.on(cells if is_grouped or count > 1 else Groups(), times)
        return table.apply(columns, (_ROW,), request).values.reshape(len(request), count)

    empty = of_no_points(request) if request.jackknife else of_no_series(request)
    return for_each_series(of_table, request, points, empty, threads)
