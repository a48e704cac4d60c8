"""Statistics with `period=`: phase weights are made for each cell, and anew for each part."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._cf.times import without_time_zone
from xmoments._engine.arrays import Either, Names, listed, split_units
from xmoments._engine.ranks import of_no_series, of_series
from xmoments._engine.reduction import Points
from xmoments._engine.series import Series, for_each_series
from xmoments._errors.blocks import InBlocks, runs_of
from xmoments._errors.error_rows import error_rows, scatter_of
from xmoments._errors.jackknife import of_no_points
from xmoments._groups.groups import Groups, NamedArrays, Unlabelled
from xmoments._kernels.estimate import finished
from xmoments._labels import timeline
from xmoments._labels.inputs import matched
from xmoments._labels.names import variable_named
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.statistics import Request
from xmoments._weights.gap_schemes import Mix, checked_mix, periods_for
from xmoments._weights.gap_series import Samples, Scheme, weigh_table

#: The parts of a series, which are woven into each other, since a run would leave a hole in it.
_PARTS = 20


@dataclass(frozen=True)
class Periodic(Groups):
    """Groups of which each cell is one series of a periodic signal."""

    obj: Any = None
    period: Any = None
    times: Any = None
    mix: Mix = None
    #: The user's parts, for a jackknife.
    blocks: InBlocks | None = None

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""
        if not reduced:
            raise ValueError("period needs a dimension to reduce, along which the times run")
        stamps = timeline.times_or_labels(self.obj, inputs["values"].dims, reduced, self.times)
        stamps = without_time_zone(stamps)
        periods = periods_for(self.obj, self._for_each_point(self.period), stamps)
        more = {
            "times": Unlabelled(stamps.dims, timeline.numbers_of(stamps)),
            "periods": Unlabelled(periods.dims, split_units(periods)[0]),
        }
        if extra := [dim for dim in periods.dims if dim not in inputs["values"].dims]:
            raise ValueError(
                f"the periods lie on {listed(extra)}, but the data on "
                f"{listed(inputs['values'].dims)}"
            )
        runs = None
        if self.blocks is not None and isinstance(self.blocks.blocks, int):
            runs = self.blocks.blocks
        elif self.blocks is not None:
            more["parts"] = self.blocks.codes_of_parts(inputs, reduced)
        work = partial(_reduce, self.mix, runs)
        result = self.of_whole_cells(work, {**inputs, **more}, reduced, request)
        result.attrs = timeline.order_attrs(stamps)
        return result

    def _for_each_point(self, period: Any) -> Any:
        """Give each point its group's period, if there is one for each group."""
        if isinstance(period, str) and period in _names_in(self.obj):
            period = variable_named(self.obj, period, "the period")
        if not isinstance(period, xr.DataArray):
            return period
        for result in self.results:
            codes = np.asarray(result.factor(list(result.codes.dims)).whole().codes)
            # The groups that occur have one dimension, whose levels are the sets of labels.
            names = [name for name, labels in self.coords.items() if labels.dims == (result.name,)]
            for name in {result.name, *names}.intersection(period.dims).difference(self.dims):
                labels = {name: np.asarray(self.coords[name])} if name in self.coords else None
                groups = xr.DataArray(np.empty(result.size), labels, [name])
                period = matched(period, groups, "periods").compute()
                places = xr.Variable(result.codes.dims, codes.clip(min=0))
                period = xr.DataArray(period.variable.isel({name: places}))
        return period


def _names_in(obj: Either) -> list[Hashable]:
    return list(obj.variables if isinstance(obj, xr.Dataset) else obj.coords)


def periodic(obj: Either, groups: Groups, period: Any, times: Any, mix: Any) -> Groups:
    """Return the groups, which may have been cut into blocks, with phase weights in each cell."""
    names = tuple(name for name in (period, times) if isinstance(name, str))
    blocks = groups if isinstance(groups, InBlocks) else None
    return Periodic(
        **groups.fields(names),
        obj=obj,
        period=period,
        times=times,
        mix=checked_mix(mix),
        blocks=blocks,
    )


def _reduce(
    mix: Mix, runs: int | None, request: Request, points: Points, threads: int | None = None
) -> Floats:
    work = partial(_estimate, mix, request)
    if request.jackknife:
        work = partial(_leave_out, mix, runs, request)
    empty = of_no_points(request) if request.jackknife else of_no_series(request)
    return for_each_series(work, request, points, empty, threads)


def _estimate(mix: Mix, request: Request, series: Series) -> Floats:
    return of_series(request, _weighed(mix, series, series.used(request.family), True))


def _states(mix: Mix, request: Request, series: Series, used: Array, kept: Array | bool) -> Floats:
    return _weighed(mix, series, used, kept).states(request.family, series.bounds)


def _weighed(mix: Mix, series: Series, used: Array, kept: Array | bool) -> Series:
    """Return the points that are kept, with the phase weights that those have."""
    inputs = series.inputs
    samples = Samples(
        np.where(used & kept, 0.0, np.nan), inputs["times"], inputs["periods"], np.ones(1)
    )
    phases = weigh_table(samples, series.bounds[:-1], Scheme(True, False, mix))
    # A point that isn't used stays as it is: it may yet spoil its cell, or be refused.
    with np.errstate(invalid="ignore"):
        weights = np.where(kept, inputs["weights"] * np.where(used, phases, 1), 0)
    return Series({**inputs, "weights": weights}, series.bounds)


def _leave_out(mix: Mix, runs: int | None, request: Request, series: Series) -> Floats:
    """The parts are so many `runs` in time, or those that the points come with, or else woven."""
    series = series.sorted_by(timeline.sort_keys(series.inputs["times"]))
    used, starts, lengths = series.used(request.family), series.bounds[:-1], np.diff(series.bounds)
    if runs is not None:
        parts = runs_of(lengths, runs)
    elif "parts" in series.inputs:
        parts = series.inputs["parts"]
    else:
        counts = used & timeline.are_known(series.inputs["times"])
        before: Array = np.cumsum(counts) - counts
        parts = (before - np.repeat(before[starts], lengths)) % _PARTS
    parts = np.broadcast_to(parts, used.shape)
    totals = _states(mix, request, series, used, parts >= 0)
    count = totals[request.family.fields.index("count")]

    estimators = [request.estimator(name) for name in request.left_out]
    shares, without = [], []
    with np.errstate(all="ignore"):
        for part in range(max(1, int(parts.max()) + 1)):
            fields = _states(mix, request, series, used, (parts >= 0) & (parts != part))
            # Means are taken from the cell's own, whose digits would otherwise hide their scatter.
            rest = request.family.state_of(fields)
            rest = rest.replace(pivot=rest.pivot - totals[request.family.fields.index("pivot")])
            shares.append(1 - rest.count / count)
            without.append([estimator.of_part(rest) for estimator in estimators])
        stderr, dof, dof_of_parts = scatter_of(np.array(without), np.array(shares))

        # Phase weights make a sample more even than a random one, which the correction for sample
        # size assumes. What that correction changes is then an error too.
        plain = replace(request, jackknife=False, statistics=request.left_out)
        corrected, uncorrected = (
            finished(replace(plain, unbiased=u), totals) for u in (True, False)
        )
        h = 1 / (1 + np.exp(-(count - mix[0]) / mix[1])) if mix else 1.0
        stderr = np.hypot(stderr, h * (corrected - uncorrected))
    rows = np.stack([corrected if request.unbiased else uncorrected, stderr, dof + 0 * stderr], 1)
    return error_rows(request, np.vstack([*rows, dof_of_parts]), totals)
