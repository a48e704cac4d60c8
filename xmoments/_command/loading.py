"""Checks the names that a job was given against its files, and reads what they stand for."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from xmoments._command.job import Job
from xmoments._command.names import require_known
from xmoments._files.combining import combine, with_steps
from xmoments._files.data_file import DataFile, Needs, holds_dates, open_stored, read_file
from xmoments._weights.cells import axis_of
from xmoments._xarray.arrays import is_numeric, listed
from xmoments._xarray.attributes import referenced
from xmoments._xarray.selection import select

_DATE_PARTS = "year season quarter month day dayofyear dayofweek hour minute second date"
_SOME_DATE = xr.DataArray(np.zeros(1, "M8[s]"))


def load(job: Job, for_state: bool) -> tuple[xr.Dataset, list[Hashable]]:
    """Return the files as one lazy Dataset, and the names of the variables to reduce."""
    stored = open_stored(job.files[0])
    if job.nested or (job.index and not job.ragged):
        raise ValueError("--nested is for tables, and --index for tables or with --ragged")
    if job.ragged and len(job.files) > 1:
        raise ValueError("--ragged takes one file of arrays; save a state of each, and merge those")
    # Coordinates that no result lies along would only keep files and states from joining.
    strays = not (job.variables or job.files[1:] or for_state)
    needs = replace(_needs(job, stored), strays=strays)
    targets = _targets(job, stored, needs)
    _require_reducible(job, stored, needs)
    files = []
    for number, path in enumerate(job.files):
        stored = open_stored(path) if number else stored
        numbers = [*_targets(job, stored, needs), *needs.numbers]
        files.append(read_file(path, stored, replace(needs, numbers=numbers)))
        _require_dates(job, files[-1])
    bounds = [b for n in needs.measured for b in referenced(files[0].data[n].variable, "bounds")]
    needed = [*targets, *needs.numbers, *needs.labels, *needs.measured, *bounds]
    return combine([with_steps(file, job.dims) for file in files], needed, needs.reduced), targets


def label_variable(given: str, data: xr.Dataset) -> str:
    """Return the variable that labels such as `time.month` come from."""
    return (
        given
        if given in data.variables or given in data.dims
        else given.rpartition(".")[0] or given
    )


def _needs(job: Job, stored: xr.Dataset) -> Needs:
    """Check every name, and return what the job reads besides its values."""
    scalars = [name for name, variable in stored.variables.items() if not variable.ndim]
    for dim in job.dims:
        if dim not in scalars:
            require_known(dim, stored.dims, "dimension")
    for name in job.variables:
        require_known(name, stored.data_vars, "data variable")
    labels = [label_variable(given, stored) for given in job.groupby]
    labels += job.resampled
    for name in [*job.input_names, *job.cell_weights, *labels]:
        require_known(name, stored.variables, "variable")
    reduced = [*job.dims, *(dim for name in labels for dim in stored[name].dims)]
    for name in filter(None, [job.ragged, job.index]):
        require_known(name, stored.variables, "variable")
        labels.append(name)
    if job.ragged:
        reduced += stored[job.ragged].attrs.get("sample_dimension", "").split()
    for given in job.labels[len(job.groupby) :]:
        if given not in stored.dims or given in stored.variables:
            labels.append(label_variable(given, stored))
            require_known(labels[-1], stored.variables, "variable")
    # Whether latitudes lie on a grid shows in the longitudes beside them.
    beside = [
        other
        for name in job.cell_weights
        for other, variable in stored.variables.items()
        if variable.dims == stored[name].dims and axis_of(other, variable) == "longitude"
    ]
    return Needs(job.input_names, labels, [*job.cell_weights, *beside], reduced, job.missing)


def _targets(job: Job, stored: xr.Dataset, needs: Needs) -> list[Hashable]:
    if job.variables:
        return list(job.variables)
    dates = [name for name, variable in stored.variables.items() if holds_dates(variable)]
    dims = tuple(dim for dim in dict.fromkeys(needs.reduced) if dim in stored.dims)
    return select(
        stored, dims, dims, [*needs.numbers, *needs.labels, *needs.measured, *job.dims, *dates]
    )[0]


def _require_reducible(job: Job, stored: xr.Dataset, needs: Needs) -> None:
    """The library leaves out what it can't reduce; one that was asked for is a mistake."""
    dims = [dim for dim in needs.reduced if dim in stored.dims]
    for name in job.variables:
        if lacking := [dim for dim in dims if dim not in stored[name].dims]:
            raise ValueError(f"can't reduce {name!r}: it lacks {listed(lacking)}")
        if not is_numeric(stored[name]) or holds_dates(stored[name].variable):
            raise ValueError(f"can't reduce {name!r}: it is not numeric")


def _require_dates(job: Job, file: DataFile) -> None:
    parts = {given: label_variable(given, file.data) for given in job.labels}
    parts = {given: name for given, name in parts.items() if given != name}
    for name in [*job.cell_weights, *job.resampled, *parts.values()]:
        if name in file.undecoded:
            raise ValueError(
                f"this job needs the dates in {name!r}, but {file} has them as "
                f"{file.undecoded[name]}, which can't be decoded"
            )
    for given, name in parts.items():
        if name in file.data.variables and "units" not in file.data[name].encoding:
            raise ValueError(f"{given!r} needs dates, but {name!r} holds numbers or text")
        if not hasattr(_SOME_DATE.dt, part := given.rpartition(".")[2]):
            require_known(part, _DATE_PARTS.split(), "part of a date")
