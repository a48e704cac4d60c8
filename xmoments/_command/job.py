"""Turns the options of `xmoments describe` into calls of the library."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xmoments
from xmoments._command.names import require_known
from xmoments._families.part import Part
from xmoments._files import climatology
from xmoments._files.combining import combine, with_steps
from xmoments._files.data_file import DataFile, Needs, holds_dates, open_stored, read_file
from xmoments._weights.cells import axis_of
from xmoments._xarray.arrays import is_numeric, listed, variable_named
from xmoments._xarray.attributes import referenced, without_dangling
from xmoments._xarray.encoding import forget_storage
from xmoments._xarray.selection import select, without_flags

_DATE_PARTS = "year season quarter month day dayofyear dayofweek hour minute second date"
_SOME_DATE = xr.DataArray(np.zeros(1, "M8[s]"))


@dataclass(frozen=True)
class Job:
    """What to reduce, and how."""

    files: tuple[Path, ...]
    dims: tuple[str, ...]
    variables: tuple[str, ...]
    weights: tuple[str, ...]
    cell_weights: tuple[str, ...]
    errors: str | None
    floor: float | None
    weight_kind: str
    missing: tuple[str, ...]
    groupby: tuple[str, ...]
    climatology: bool
    resample: str | None

    def __post_init__(self) -> None:
        if self.groupby and self.resample:
            raise ValueError("give --groupby or --resample, not both")
        parts = [name.rpartition(".")[2] for name in self.groupby if "." in name]
        if self.climatology and sum(part in climatology.MONTHS for part in parts) != 1:
            raise ValueError("--climatology needs --groupby time.month or --groupby time.season")
        if self.floor is not None and self.errors is None:
            raise ValueError("--floor applies to error bars, so it needs --errors")
        if self.resample is not None and not all(self.resample.rpartition("=")):
            raise ValueError(f"--resample takes the form time=YS, not {self.resample!r}")
        for text in self.missing:
            try:
                float(text)
            except ValueError:
                raise ValueError(f"--missing takes a number, not {text!r}") from None

    def state(self, parts: set[Part]) -> xmoments.MomentState[xr.Dataset]:
        """Return the lazy state of the files, with these parts."""
        stored = open_stored(self.files[0])
        needs = self._needs(stored)
        self._require_reducible(stored, needs)
        sources = [read_file(self.files[0], stored, needs)]
        for path in self.files[1:]:
            stored = open_stored(path)
            own = replace(needs, numbers=[*self._targets(stored, needs), *self._weight_names])
            sources.append(read_file(path, stored, own))
        for source in sources:
            self._require_dates(source, needs)
        bounds = [
            b for n in needs.measured for b in referenced(sources[0].data[n].variable, "bounds")
        ]
        needed = [*needs.numbers, *needs.labels, *needs.measured, *bounds]
        data = combine([with_steps(source, self.dims) for source in sources], needed, needs.reduced)

        weights, values = self._weights(data), self._values(data, needs)
        statistics: Any = values.wmoments
        if self.groupby:
            statistics = statistics.groupby(
                [variable_named(data, n, "labels") for n in self.groupby]
            )
        elif self.resample:
            statistics = statistics.resample({needs.labels[0]: self.resample.rpartition("=")[2]})
        dims = [*self.dims, *(dim for name in needs.labels for dim in data[name].dims)]
        shared = [dim for dim in values.dims if weights is not None and dim in weights.dims]
        for name in self.variables:
            if lacking := [dim for dim in dims + shared if dim not in values[name].dims]:
                raise ValueError(f"can't reduce {name!r}: it lacks {listed(lacking)}")
        state = statistics._state(
            dims, parts, {"weights": weights, "weight_kind": self.weight_kind}
        )
        return self._with_spans(state, data) if self.climatology else state

    @property
    def _weight_names(self) -> list[str]:
        return [*self.weights, *filter(None, [self.errors])]

    def _needs(self, stored: xr.Dataset) -> Needs:
        """Check every name, and return what the job reads."""
        scalars = [name for name, variable in stored.variables.items() if not variable.ndim]
        for dim in self.dims:
            if dim not in scalars:
                require_known(dim, stored.dims, "dimension")
        for name in self.variables:
            require_known(name, stored.data_vars, "data variable")
        labels = [n if n in stored.variables else n.rpartition(".")[0] or n for n in self.groupby]
        labels += [self.resample.rpartition("=")[0]] if self.resample else []
        for name in [*self._weight_names, *self.cell_weights, *labels]:
            require_known(name, stored.variables, "variable")
        reduced = [*self.dims, *(dim for name in labels for dim in stored[name].dims)]
        # Whether latitudes lie on a grid shows in the longitudes beside them.
        beside = [
            other
            for name in self.cell_weights
            for other, variable in stored.variables.items()
            if variable.dims == stored[name].dims and axis_of(other, variable) == "longitude"
        ]
        needs = Needs(
            self._weight_names, labels, [*self.cell_weights, *beside], reduced, self.missing
        )
        return replace(needs, numbers=[*self._targets(stored, needs), *needs.numbers])

    def _targets(self, stored: xr.Dataset, needs: Needs) -> list[Hashable]:
        """Return the variables to reduce."""
        if self.variables:
            return list(self.variables)
        dates = [name for name, variable in stored.variables.items() if holds_dates(variable)]
        dims = tuple(dim for dim in dict.fromkeys(needs.reduced) if dim in stored.dims)
        used = [*self._weight_names, *needs.labels, *needs.measured, *self.dims, *dates]
        return select(stored, dims, dims, used)[0]

    def _require_reducible(self, stored: xr.Dataset, needs: Needs) -> None:
        """The library leaves out what it can't reduce; one that was asked for is a mistake."""
        for name in self.variables:
            dims = [dim for dim in needs.reduced if dim in stored.dims]
            if lacking := [dim for dim in dims if dim not in stored[name].dims]:
                raise ValueError(f"can't reduce {name!r}: it lacks {listed(lacking)}")
            if not is_numeric(stored[name]) or holds_dates(stored[name].variable):
                raise ValueError(f"can't reduce {name!r}: it is not numeric")

    def _require_dates(self, source: DataFile, needs: Needs) -> None:
        pairs = zip(self.groupby, needs.labels, strict=False)
        parts = {given: name for given, name in pairs if given != name}
        for name in [*self.cell_weights, *(needs.labels if self.resample else parts.values())]:
            if name in source.undecoded:
                raise ValueError(
                    f"this job needs the dates in {name!r}, but {source} has them as "
                    f"{source.undecoded[name]}, which can't be decoded"
                )
        for given, name in parts.items():
            if name in source.data.variables and "units" not in source.data[name].encoding:
                raise ValueError(f"{given!r} needs dates, but {name!r} holds numbers or text")
            if not hasattr(_SOME_DATE.dt, part := given.rpartition(".")[2]):
                require_known(part, _DATE_PARTS.split(), "part of a date")

    def _with_spans(self, state: Any, data: xr.Dataset) -> xmoments.MomentState[xr.Dataset]:
        """Have the state remember the years that each month or season spans."""
        name, _, part = next(
            split
            for given in self.groupby
            if (split := given.rpartition("."))[0] and split[2] in climatology.MONTHS
        )
        summary, dates = state._summary, data[name].variable.copy(deep=False)
        forget_storage(dates)
        edges = climatology.spans(data[name], part, summary.data[part].values)
        summary = summary.with_bounds(part, "climatology", edges, dates.encoding)
        return state._of(summary)

    def _weights(self, data: xr.Dataset) -> xr.DataArray | None:
        factors = [data[name] for name in self.weights]
        factors += [xmoments.cell_weights(data, name) for name in self.cell_weights]
        if self.errors:
            factors.append(xmoments.error_weights(data[self.errors], floor=self.floor or 0.0))
        if odd := [factor.name for factor in factors if not is_numeric(factor)]:
            raise ValueError(f"weights must be numbers, and {listed(odd)} aren't")
        return functools.reduce(_product, factors) if factors else None

    def _values(self, data: xr.Dataset, needs: Needs) -> xr.Dataset:
        """Leave out weights and labels, and dimensions that only they have."""
        data = data.set_coords(needs.labels) if self.resample else data
        helpers = [*self._weight_names, *needs.labels, *needs.measured]
        values = data.drop_vars(
            [n for n in data.data_vars if n in helpers and n not in self.variables]
        )
        targets = [name for name in values.data_vars if name in needs.numbers]
        held = {dim for name in targets for dim in values[name].dims}
        extra = {dim for name in self._weight_names for dim in data[name].dims} - {
            *held,
            *self.dims,
        }
        values = values.drop_dims([dim for dim in extra if dim in values.dims]).copy()
        # The library goes by roles that CF gives, but what is asked for by name is reduced.
        others = [name for name in values.variables if name not in targets]
        for name, variable in values.variables.items():
            variable.attrs = without_dangling(variable.attrs, others)
            if name in self.variables:
                variable.attrs = without_flags(variable.attrs)
        return values


def _product(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    """Multiply weights. Two negative ones must not pass for a good one."""
    size = abs(first.astype(np.float64) * second)
    return size.where(~((first < 0) | (second < 0)), -size)
