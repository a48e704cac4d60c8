"""Turns a job into calls of the library."""

import functools
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import xmoments
from xmoments._command.job import AREAS, Job
from xmoments._command.names import label_variable
from xmoments._families.part import Part
from xmoments._families.statistics import STATISTICS
from xmoments._files import climatology
from xmoments._xarray.arrays import is_numeric, listed, variable_named
from xmoments._xarray.attributes import without_dangling
from xmoments._xarray.encoding import forget_storage
from xmoments._xarray.options import Options, statistics_named
from xmoments._xarray.selection import without_flags
from xmoments._xarray.units import differ_by_prefix


class Call:
    """A job's files, grouped and with their inputs, ready for some statistics or the usual ones."""

    def __init__(
        self,
        job: Job,
        stats: tuple[str, ...] | None,
        data: xr.Dataset,
        targets: list[Hashable],
        observed: bool = False,
    ) -> None:
        if job.ragged and job.index:
            data = _with_labelled_rows(data, job.ragged, job.index)
        self._job, self._stats, self._data = job, stats, data
        self._options = self._options_for(targets)
        self._with_stderr = replace(
            self._options, jackknife=job.has_stderr, confidence=job.confidence
        )
        self.stats = statistics_named(stats, self._with_stderr)
        self._with_stderr.require(self.stats)
        values = self._values(targets)
        self._statistics: Any = values.wmoments
        labels = [variable_named(data, given, "labels") for given in job.groupby]
        if labels:
            self._statistics = self._statistics.groupby(labels, observed=observed)
        elif job.ragged:
            self._statistics = self._statistics.ragged(data[job.ragged])
        elif job.resample:
            name, _, period = job.resample.rpartition("=")
            labels = [data[name]]
            self._statistics = values.assign_coords({name: data[name]}).wmoments.resample(
                {name: period}
            )
        self._dims = [*job.dims, *(dim for own in labels for dim in own.dims)]
        shared = [d for own in self._options.inputs.values() for d in own.dims if d in values.dims]
        for name in job.variables:
            if lacking := [dim for dim in self._dims + shared if dim not in values[name].dims]:
                raise ValueError(f"can't reduce {name!r}: it lacks {listed(lacking)}")

    @property
    def has_labelled_rows(self) -> bool:
        """Whether the rows of a ragged array, if it is one, can be told apart in a merge."""
        return not self._job.ragged or self._data[self._job.ragged].dims[0] in self._data.indexes

    def state(self, parts: set[Part]) -> xmoments.MomentState[xr.Dataset]:
        """Return the lazy state, with these parts besides those that the statistics need."""
        state = self._statistics._state(self._dims, parts, self.stats, self._options)
        if not self._job.climatology:
            return state
        # It remembers the years that each month or season spans.
        name, _, part = self._job.calendar_parts[0].rpartition(".")
        dates = self._data[name].copy(deep=False)
        forget_storage(dates.variable)
        edges = climatology.spans(dates, part, state._summary.data[part].values)
        return state._of(state._summary.with_bounds(part, "climatology", edges, dates.encoding))

    def jackknife(self, unbiased: bool, min_count: int | None) -> xr.Dataset:
        """Return the lazy statistics with their standard errors."""
        job, options = self._job, replace(self._with_stderr, unbiased=unbiased, min_count=min_count)
        blocks = (
            variable_named(self._data, job.blocks, "blocks")
            if job.has_labelled_blocks
            else job.runs
        )
        return self._statistics._jackknife(self._dims, blocks, self.stats, options)

    def _options_for(self, targets: list[Hashable]) -> Options:
        job, data = self._job, self._data
        factors = [data[name] for name in (*job.weights, *[AREAS] * job.area_weights)]
        factors += [xmoments.cell_weights(data, name) for name in job.cell_weights]
        if odd := [factor.name for factor in factors if not is_numeric(factor)]:
            raise ValueError(f"weights must be numbers, and {listed(odd)} aren't")
        inputs = {"weights": functools.reduce(_product, factors)} if factors else {}
        inputs |= {role: data[name] for role, name in job.named_inputs.items()}

        # Error bars can weigh any variables, but they describe only one, and in its units.
        describe = job.noise or any(
            STATISTICS[n].assumes == "error weights" for n in self._stats or ()
        )
        units = (
            data[targets[0]].attrs.get("units"),
            job.errors and data[job.errors].attrs.get("units"),
        )
        only_weigh = bool(
            job.errors and not describe and (len(targets) > 1 or differ_by_prefix(*units))
        )
        if only_weigh:  # which rules out chi2 for the state too
            inputs.setdefault("weights", xr.DataArray(1.0))
        return Options(inputs, job.weight_kind, floor=job.floor, only_weigh=only_weigh)

    def _values(self, targets: list[Hashable]) -> xr.Dataset:
        """Leave out weights and labels, and dimensions that only they have."""
        job, data = self._job, self._data
        helpers = [
            AREAS,
            *(label_variable(n, data.variables) for n in job.names if n not in job.resampled),
        ]
        values = data.drop_vars([n for n in data.data_vars if n in helpers and n not in targets])
        held = {*job.dims, *(dim for name in targets for dim in values[name].dims)}
        extra = {dim for name in job.input_names for dim in data[name].dims if dim not in held}
        values = values.drop_dims(extra & set(values.dims)).copy()
        # The library goes by roles that CF gives, but what is asked for by name is reduced.
        others = [name for name in values.variables if name not in targets]
        for name, variable in values.variables.items():
            variable.attrs = without_dangling(variable.attrs, others)
            if name in job.variables:
                variable.attrs = without_flags(variable.attrs)
        return values


def _with_labelled_rows(data: xr.Dataset, sizes: str, index: str) -> xr.Dataset:
    if data[index].dims != data[sizes].dims:
        raise ValueError(f"--index {index!r} must have one label for each row, as {sizes!r} has")
    return data.assign_coords({index: data[index].compute()}).swap_dims(
        {data[sizes].dims[0]: index}
    )


def _product(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    """Multiply weights. Two negative ones must not pass for a good one."""
    size = abs(first.astype(np.float64) * second)
    return size.where(~((first < 0) | (second < 0)), -size)
