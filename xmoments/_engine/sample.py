"""Whole series under one weighting: what a statistic `of_points` is given.

Whatever several statistics need is found once: the states, the sort, the points that are used.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from xmoments._engine.series import Parts, Series, taken
from xmoments._kernels.each_series import Lined, lined_up, of_curves, of_sorted
from xmoments._kernels.estimate import finished
from xmoments._stats import lmoments, ranks
from xmoments._stats.arithmetic import Array, Floats, Inputs
from xmoments._stats.ordered import Curve
from xmoments._stats.request import Request
from xmoments._stats.statistics import SIZE, VAR, Statistic


class Sample:
    """Every array that it returns has an entry for each series, along its last axis."""

    def __init__(self, request: Request, series: Series) -> None:
        self.request, self.series = request, series
        #: Summing the points also checks them.
        self.states = series.states(request.family)
        self.state: Any = request.family.state_of(self.states)
        self._found: dict[Any, Any] = {}

    def statistics(self, rows: Iterable[Statistic], **changes: Any) -> list[Floats]:
        """Return any statistics. `changes` are to the request."""
        rows = list(rows)
        bases, found = self.request.bases_of(rows), {}
        if of_state := [row for row in bases if row.of_state]:
            request = self.request.only(of_state, **changes)
            found = dict(zip(of_state, finished(request, self.states), strict=True))
        sample = self
        if changes and len(of_state) < len(bases):
            sample = Sample(replace(self.request, **changes), self.series)
        with np.errstate(all="ignore"):
            found |= {row: row.of_points(sample) for row in bases if row.of_points}
        return [self.request.made_from(found, row) for row in rows]

    def once(self, function: Callable[..., Any], *args: Any) -> Any:
        """Return `function(self, *args)`, which several statistics share."""
        if function not in self._found:
            self._found[function] = function(self, *args)
        return self._found[function]

    @cached_property
    def is_valid(self) -> Array:
        """Whether a series may have statistics. An infinite value spoils its state, but not it."""
        is_valid = self.state.count >= self.request.min_count
        if not self.request.family.skipna:
            given = self.series.inputs["weights"]
            is_missing = (self.weights == 0) & (self._given_weights != 0) & (given != 0)
            is_valid &= ~is_missing.any(1)
        return is_valid

    @cached_property
    def _given_weights(self) -> Array:
        family = self.request.family
        arrays: dict[str, Any] = {name: self.series.inputs[name] for name in family.inputs}
        if "errors" in arrays:
            arrays["errors"] = arrays["errors"].astype(float, copy=False)
        with np.errstate(all="ignore"):
            return np.asarray(family.weight_of(Inputs(arrays)), float)

    @cached_property
    def weights(self) -> Floats:
        """Each step's weight, as (series, step), and zero unless it is used. It may be one row."""
        length = self.series.shape[1]
        weights = np.broadcast_to(self._given_weights, (len(self._given_weights), length))
        if (self.state.count == length).all():
            return weights
        return np.where(self.series.used(self.request.family), weights, 0)

    @cached_property
    def deviations(self) -> Floats:
        """Each value less its series' mean, as (series, step)."""
        deviations = self.series.inputs["values"] - self.state.pivot[:, None]
        deviations -= self.state.offset[:, None]
        return deviations

    @cached_property
    def timed(self) -> "Sample":
        """The sample without the points that have no time."""
        times = self.series.inputs.get("times")
        if times is None or not np.isnan(times[:, -1]).any():  # those come last
            return self
        lacks_time = np.isnan(times)
        if not (lacks_time & (self.weights > 0)).any():
            return self
        return Sample(self.request, self.series.only(~lacks_time))

    # By value.

    @cached_property
    def size(self) -> Floats:
        """The number of equal points that a series stands for, or NaN if it has no ranks."""
        (size,) = self.statistics([SIZE])
        return np.where(self.is_valid, np.maximum(size, 1), np.nan)

    @property
    def kind(self) -> int:
        if not self.request.unbiased:
            return ranks.CONTINUUM
        return ranks.REPEATS if self.request.frequency else ranks.DISTINCT

    @cached_property
    def sorted(self) -> Lined:
        series, request = self.series, self.request
        are_equal = self._given_weights.size == 1 and request.family.inputs[2:] == ()
        if are_equal and not (
            request.frequency or request.jackknife or "sorted" in series.of_values
        ):
            # No point's step is needed, and float32 sorts as it is.
            values = np.array(series.inputs["values"], order="C")
            values.sort()
            counts = self.state.count.astype(np.int64)
            ones, steps = np.ones((1, series.shape[1])), np.empty((1, 0), np.int64)
            return Lined(values.astype(float, copy=False), ones, ones.cumsum(1), steps, counts)
        return lined_up(*series.by_value(), self.weights, keeps_scale=request.frequency)

    def of_sorted(
        self, function: Callable[..., None], given: Floats, count: int, parts: Parts | None = None
    ) -> Floats:
        """Return what a function of `Sorted` writes. Without parts, each point is one."""
        codes = (
            np.arange(self.series.shape[1])[None] if parts is None else parts.by_step(self.series)
        )
        settings = (
            self.kind,
            self.request.frequency and parts is None,
            *ranks.METHODS[self.request.method],
        )
        return of_sorted(function, self.sorted, self.size, codes, settings, given, count)

    def by_value(self, function: Callable[..., None], given: float = 0.0) -> Floats:
        """Return what a function of `_stats.ranks` gives."""
        (found,) = self.of_sorted(function, np.array([[given]]), 1)
        if not self.request.frequency:
            return found
        # Several values whose counts add up to no more than one have no order to interpolate in.
        return np.where((self.state.weight <= 1 + 1e-9) & (self.state.count > 1), np.nan, found)

    @cached_property
    def lmoments(self) -> Floats:
        """λ2, λ3 and λ4."""
        return self.of_sorted(lmoments.lmoments, np.zeros((1, 0)), 3)

    def clipped(self, sigmas: float) -> Series:
        """Return the series without their outliers, whatever those weigh."""
        series, everything = self.series, np.ones(len(self.series.lengths))
        lined, settings = lined_up(*series.by_value(), self.weights, False), (0, False, 1.0, 1.0)
        given = np.array([[sigmas]], float)
        limits = of_sorted(
            ranks.clipping_limits, lined, everything, lined.steps, settings, given, 2
        )
        values = series.inputs["values"]
        return series.only(~((values < limits[0, :, None]) | (values > limits[1, :, None])))

    # By step.

    @cached_property
    def _in_steps(self) -> Lined | None:
        """The points that are used, in their own order, unless all are."""
        if (self.state.count == self.series.shape[1]).all():
            return None
        steps = np.arange(self.series.shape[1])[None]
        return lined_up(self.series.inputs["values"], steps, self.weights, keeps_scale=False)

    def _column(self, name: str) -> Array:
        """Return the values, or another array of `ordered.Curve`."""
        series, lined = self.series, self._in_steps
        if name == "values":
            return series.inputs[name] if lined is None else lined.values
        if name == "weights":
            return self.weights / self.weights[:, :1] if lined is None else lined.weights
        if name == "errors":
            column, floor = series.along_steps(name), series.inputs["floor"]
            column = np.sqrt(np.square(column, dtype=float) + floor) if floor.any() else column
        elif "times" in series.inputs:
            column = series.along_steps(name)
            column = column * series.inputs["tick"] if "tick" in series.inputs else column
        else:
            column = np.arange(series.shape[1])[None]
        return column if lined is None else taken(column, lined.steps)

    def in_any_order(self, function: Callable[..., float], given: float = 0.0) -> Floats:
        """Return what a function of `_stats.ordered` gives. Only what it names is made ready."""
        named, nothing = function.__code__.co_names, np.empty((1, 0))
        columns = [self._column("values")]
        columns += [self._column(name) if name in named else nothing for name in Curve._fields[1:4]]
        (variance,) = self.statistics([VAR], unbiased=True)
        moments = np.array([self.state.pivot, self.state.offset, variance])
        return of_curves(function, columns, self.state.count * self.is_valid, moments, given)

    def in_time(self, function: Callable[..., float], given: float = 0.0) -> Floats:
        """Do so for the points that have a time. The series must have been sorted by it."""
        return self.timed.in_any_order(function, given)
