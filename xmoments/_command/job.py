"""Turns the options of `xmoments describe` into calls of the library."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xmoments
from xmoments._command.combining import combine, with_steps
from xmoments._command.names import require_known
from xmoments._command.source import Source, open_source
from xmoments._labels.arrays import is_numeric, listed
from xmoments._labels.attributes import referenced
from xmoments._labels.selection import auxiliaries

_DATE_PARTS = "year season quarter month day dayofyear dayofweek hour minute second date"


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
    groupby: str | None
    resample: str | None

    def __post_init__(self) -> None:
        if self.groupby and self.resample:
            raise ValueError("give --groupby or --resample, not both")
        if self.floor is not None and self.errors is None:
            raise ValueError("--floor applies to error bars, so it needs --errors")
        if self.resample is not None and not all(self.resample.rpartition("=")):
            raise ValueError(f"--resample takes the form time=YS, not {self.resample!r}")
        for text in self.missing:
            try:
                float(text)
            except ValueError:
                raise ValueError(f"--missing takes a number, not {text!r}") from None

    def state(self) -> xmoments.MomentState[xr.Dataset]:
        """Return the lazy state of the files."""
        used = [*self.weights, self.errors, self.groupby]
        opened = (open_source(path, self.missing, used, self.groupby) for path in self.files)
        sources = [with_steps(source, self.dims) for source in opened]
        helpers = self._helpers(sources[0])
        if self.variables:
            wanted = [*self.variables, *helpers]
            sources = [replace(source, data=_only(source.data, wanted)) for source in sources]
        first = sources[0].data
        targets = [name for name in first.data_vars if set(self.dims) <= set(first[name].dims)]
        data = combine(sources, [*helpers, *targets])

        weights = self._weights(data)
        group = self._group_variable(data)
        values = self._values(data, helpers, group)
        statistics: Any = values.wmoments
        if self.groupby:
            statistics = statistics.groupby(data[self.groupby])
        elif self.resample:
            statistics = statistics.resample({group: self.resample.rpartition("=")[2]})
        dims = [*self.dims, *(data[group].dims if group else ())]
        shared = [dim for dim in values.dims if weights is not None and dim in weights.dims]
        self._require_reducible(values, dims + shared)
        return statistics.state(dims, weights=weights, weight_kind=self.weight_kind)

    def _group_variable(self, data: xr.Dataset) -> str | None:
        if self.resample:
            return self.resample.rpartition("=")[0]
        if self.groupby and self.groupby not in data.variables:
            return self.groupby.rpartition(".")[0] or self.groupby
        return self.groupby

    def _helpers(self, source: Source) -> list[str]:
        """Check every name, and return the variables that weights and groups come from."""
        data, group = source.data, self._group_variable(source.data)
        for dim in self.dims:
            require_known(dim, data.dims, "dimension")
        for name in self.variables:
            require_known(name, data.data_vars, "data variable")
        names = [*self.weights, *self.cell_weights, *filter(None, [self.errors, group])]
        for name in names:
            require_known(name, data.variables, "variable")
        dated = [*self.cell_weights, *([group] if group != self.groupby else [])]
        for name in filter(None, dated):
            if name in source.undecoded:
                raise ValueError(
                    f"this job needs the dates in {name!r}, but {source} has them as "
                    f"{source.undecoded[name]}, which can't be decoded"
                )
        if self.groupby and group != self.groupby:
            if not hasattr(data[group], "dt"):
                raise ValueError(
                    f"{self.groupby!r} needs dates, but {group!r} holds numbers or text"
                )
            if not hasattr(data[group].dt, part := self.groupby.rpartition(".")[2]):
                require_known(part, _DATE_PARTS.split(), "part of a date")
        bounds = [
            b for name in self.cell_weights for b in referenced(data[name].variable, "bounds")
        ]
        return names + bounds

    def _weights(self, data: xr.Dataset) -> xr.DataArray | None:
        factors = [data[name] for name in self.weights]
        factors += [xmoments.cell_weights(data, name) for name in self.cell_weights]
        if self.errors:
            factors.append(xmoments.error_weights(data[self.errors], floor=self.floor or 0.0))
        if odd := [factor.name for factor in factors if not is_numeric(factor)]:
            raise ValueError(f"weights must be numbers, and {listed(odd)} aren't")
        return functools.reduce(_product, factors) if factors else None

    def _values(self, data: xr.Dataset, helpers: list[str], group: str | None) -> xr.Dataset:
        """Leave out weights and labels, and dimensions that only they have."""
        data = data.set_coords(group) if self.resample else data
        unwanted = [name for name in helpers if name in data.data_vars]
        values = data.drop_vars([name for name in unwanted if name not in self.variables])
        held = {dim for variable in values.data_vars.values() for dim in variable.dims}
        return values.drop_dims([dim for dim in values.dims if dim not in {*held, *self.dims}])

    def _require_reducible(self, values: xr.Dataset, dims: list[Hashable]) -> None:
        """The library leaves out what it can't reduce; one that was asked for is a mistake."""
        roles = auxiliaries(values)
        for name in self.variables:
            lacking = [dim for dim in dims if dim not in values[name].dims]
            if name in roles or lacking or not is_numeric(values[name]):
                reason = (
                    f"lacks {listed(lacking)}" if lacking else roles.get(name, "is not numeric")
                )
                raise ValueError(f"can't reduce {name!r}: it {reason}")


def _only(data: xr.Dataset, names: list[str]) -> xr.Dataset:
    return data.drop_vars([name for name in data.data_vars if name not in names])


def _product(first: xr.DataArray, second: xr.DataArray) -> xr.DataArray:
    """Multiply weights. Two negative ones must not pass for a good one."""
    size = abs(first.astype(np.float64) * second)
    return size.where(~((first < 0) | (second < 0)), -size)
