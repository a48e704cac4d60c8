"""Applies `--sel` and `--where`: axes are cut before anything is read, and the rest is masked."""

import functools
import math
import operator
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._command.conditions import in_any
from xmoments._command.job import Job
from xmoments._command.names import label_variable
from xmoments._families.arithmetic import Array
from xmoments._files.data_file import DataFile
from xmoments._weights.cells import axis_of, degrees_in
from xmoments._xarray.arrays import listed, taken, variable_named
from xmoments._xarray.groupings.consecutive import cut_by
from xmoments._xarray.times import date_part


class Selection:
    """Tests labels against `--sel`, a file or some rows at a time, and notes what it has seen."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._ends: dict[str, list[Any]] = {}
        self._met: set[str] = set()

    def holds(self, given: str, name: str, variable: Any) -> Array:
        """Tell which labels are selected. `given` names the variable, or a part of its dates."""
        labels, turn = np.asarray(variable.values), None
        if given != name:
            part = given.rpartition(".")[2]
            try:
                labels = date_part(xr.DataArray(labels), part).values
            except AttributeError:
                raise ValueError(f"{given!r} needs dates in {name!r}, and a part of them") from None
            turn = None if part in ("year", "date") or labels.dtype.kind == "U" else math.inf
        elif axis_of(name, variable) in ("longitude", "ra", "rlon"):
            turn = 360 / degrees_in(variable)
        found = in_any([own for own in self._job.ranges if own.name == given], labels, turn)
        if found.any():
            self._met.add(given)
        elif given not in self._met and (known := np.sort(labels[~pd.isna(labels)])).size:
            self._ends.setdefault(given, []).extend(known[[0, -1]])
        return found

    def on_axes(self, file: DataFile) -> DataFile | None:
        """Return what is selected along a file's axes, or None if that is nothing."""
        kept: dict[Hashable, Array] = {}
        for given in self._job.selected:
            name = label_variable(given, file.variables)
            if is_axis(self._job, name, file):
                kept[name] = self.holds(given, name, file.variables[name]) & kept.get(name, True)
        if not all(own.any() for own in kept.values()):
            return None
        return file.isel({dim: np.flatnonzero(own) for dim, own in kept.items() if not own.all()})

    def nothing(self) -> ValueError:
        """Return the error for a selection of no points."""
        unmet = [given for given in self._ends if given not in self._met]
        options = " ".join(str(own) for own in self._job.ranges if own.name in unmet or not unmet)
        ends = ((own, min(self._ends[own]), max(self._ends[own])) for own in unmet)
        spans = [f"{own} runs from {_shown(low)} to {_shown(high)}" for own, low, high in ends]
        return ValueError(f"{options} selects nothing: {', '.join(spans) or 'no point meets all'}")


def _shown(label: Any) -> str:
    return str(pd.Timestamp(label) if isinstance(label, np.datetime64) else label)


def is_axis(job: Job, name: Hashable, file: DataFile) -> bool:
    """Tell whether a coordinate can be cut. Cutting a ragged array takes its row sizes."""
    return name in file.indexes and not job.ragged


def mask_of(
    job: Job, data: xr.Dataset, selection: Selection, names: list[str]
) -> list[xr.Variable]:
    """Return where these of `--sel` hold, and all of `--where`, which stays lazy."""
    masks = []
    for given in names:
        own = data.variables[name := label_variable(given, data.variables)]
        masks.append(xr.Variable(own.dims, selection.holds(given, name, own)))
    for condition in job.conditions:
        own = variable_named(data, condition.name, "a condition").variable.to_base_variable()
        condition.holds(np.empty(0, own.dtype))  # a value of the wrong kind is refused now
        masks.append(
            xr.apply_ufunc(condition.holds, own, dask="parallelized", output_dtypes=[bool])
        )
    return masks


def restricted(
    job: Job, data: xr.Dataset, targets: list[Hashable], masks: list[xr.Variable], rows: Any = None
) -> tuple[xr.Dataset, list[Hashable]]:
    """Return the data with the values missing where a mask is false, and what is left to reduce.

    The dimension `rows`, and the rows of a ragged array, lose those steps instead.
    """
    if job.ragged:
        (samples, sizes), rows = cut_by(data[targets], data[job.ragged]), data[job.ragged].dims[0]
    if along := [mask for mask in masks if mask.dims == (rows,)]:
        kept = all_of(along).values
        places = {rows: np.flatnonzero(kept)}
        if job.ragged:
            places[samples] = np.flatnonzero(np.repeat(kept, sizes))
        masks = [_at(mask, places) for mask in masks if mask.dims != (rows,)]
        cut = {name: _at(variable, places) for name, variable in data.variables.items()}
        data = xr.Dataset(cut, attrs=data.attrs).set_coords(list(data.coords))
    if not masks:
        return data, targets
    mask = all_of(masks)
    unfit = [name for name in targets if not set(mask.dims) <= set(data[name].dims)]
    if unfit and (job.variables or unfit == targets):
        lacking = [dim for dim in mask.dims if dim not in data[unfit[0]].dims]
        raise ValueError(
            f"can't apply --sel or --where to {unfit[0]!r}: it lacks {listed(lacking)}"
        )
    targets = [name for name in targets if name not in unfit]
    masked = {name: _masked(data.variables[name], mask) for name in targets}
    return data.drop_vars([n for n in unfit if n not in job.names]).assign(masked), targets


def all_of(masks: list[xr.Variable]) -> xr.Variable:
    """Return where every mask is true."""
    return functools.reduce(operator.and_, masks)


def _at(variable: xr.Variable, places: dict[Hashable, Array]) -> xr.Variable:
    for dim in places.keys() & set(variable.dims):
        variable = taken(variable, dim, places[dim])
    return variable


def _masked(values: xr.Variable, mask: xr.Variable) -> xr.Variable:
    # xarray would turn small integers into float32, and booleans into objects.
    floats = values.data if values.dtype.kind == "f" else values.data.astype(float)
    return xr.Variable(values.dims, values.copy(data=floats).where(mask).data, values.attrs)
