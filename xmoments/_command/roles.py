"""Checks the names that a job on arrays was given, and tells what each variable is for."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmoments._command.companions import Companions
from xmoments._command.job import Job
from xmoments._command.names import label_variable, require_known
from xmoments._files.data_file import DataFile
from xmoments._files.needs import Needs, holds_dates
from xmoments._weights.cells import axis_of
from xmoments._xarray.arrays import is_numeric, listed
from xmoments._xarray.selection import select

_DATE_PARTS = "year season quarter month day dayofyear dayofweek hour minute second date"


def needs_of(job: Job, stored: DataFile, lending: Companions) -> Needs:
    """Check every name, and return what the job reads besides its values."""
    if job.nested or (job.index and not job.ragged):
        raise ValueError("--nested is for tables, and --index for tables or with --ragged")
    if job.ragged and (job.files[1:] or job.concat_dim):
        raise ValueError("--ragged takes one file of arrays; save a state of each, and merge those")
    own, known = stored.variables, lending.variables
    dims = [*stored.sizes, *filter(None, [job.concat_dim])]
    for dim in job.dims:
        if dim not in own or own[dim].ndim:
            require_known(dim, dims, "dimension")
    for name in job.variables:
        require_known(name, stored.data_vars, "data variable")
    for name in [*job.cell_weights, *job.resampled]:
        require_known(name, own, "variable")
    if job.concat_dim in job.tested:
        raise ValueError(f"{job.concat_dim!r} can't be selected by; give only the files you want")

    # The members of an ensemble, and the steps of a bare dimension, can be blocks.
    bare = [dim for dim in dims if dim not in known or dim == job.concat_dim]
    labels = [label_variable(n, known) for n in job.groupby if n != job.concat_dim] + job.resampled
    blocks = [label_variable(n, known) for n in job.labels[len(job.groupby) :] if n not in bare]
    rows = list(filter(None, [job.ragged, job.index]))
    if unlabelled := [name for name in job.tested if name in bare]:
        raise ValueError(f"can't select by {unlabelled[0]!r}: that dimension has no coordinate")
    tested = [label_variable(given, known) for given in job.tested]
    names = [*job.input_names, *labels, *blocks, *rows, *tested]
    for name in names:
        require_known(name, known, "variable")
    lending.find(names)

    reduced = [*job.dims, *(dim for name in labels for dim in known[name].dims)]
    if job.ragged:
        reduced += known[job.ragged].attrs.get("sample_dimension", "").split()
    # Whether latitudes lie on a grid shows in the longitudes beside them.
    beside = [
        other
        for name in job.cell_weights
        for other, variable in own.items()
        if variable.dims == own[name].dims and axis_of(other, variable) == "longitude"
    ]
    measured = [*job.cell_weights, *beside]
    return Needs(job.input_names, [*labels, *rows, *blocks], measured, tested, reduced, job.missing)


def targets_of(job: Job, stored: DataFile, needs: Needs) -> list[Hashable]:
    """Return the variables of a file that are reduced."""
    held = stored.variables
    dims = tuple(dim for dim in dict.fromkeys(needs.reduced) if dim in stored.sizes)
    # The library leaves out what it can't reduce; one that was asked for is a mistake.
    for name in filter(held.__contains__, job.variables):
        if lacking := [dim for dim in dims if dim not in held[name].dims]:
            raise ValueError(f"can't reduce {name!r} in {stored}: it lacks {listed(lacking)}")
        if not is_numeric(held[name]) or holds_dates(held[name]):
            raise ValueError(f"can't reduce {name!r} in {stored}: it is not numeric")
    if job.variables:
        return list(job.variables)
    dates = [name for name in stored.data_vars if holds_dates(held[name])]
    used = [*needs.numbers, *needs.labels, *needs.measured, *job.dims, *dates]
    return select(held, stored.data_vars, dims, dims, used)[0]


def area_variables(job: Job, lending: Companions, targets: list[Any]) -> tuple[Hashable, ...]:
    """Name what `--area-weights` reads, unless another option weighs by the same."""
    if not job.area_weights:
        return ()
    sources = lending.find_areas(targets)
    twice = [f"--weights {name}" for name in job.weights if sources == (name,)]
    twice += [
        f"--cell-weights {name}"
        for name in job.cell_weights
        if axis_of(name, lending.variables[name]) in ("latitude", "longitude")
    ]
    if twice:
        raise ValueError(f"--area-weights and {twice[0]} would weigh by area twice; give one")
    return sources


def require_dates(job: Job, file: DataFile) -> None:
    """Raise unless the file has dates wherever the job needs them."""
    parts = {given: label_variable(given, file.variables) for given in (*job.labels, *job.tested)}
    parts = {
        given: name for given, name in parts.items() if given != name and name in file.variables
    }
    for name in [*job.cell_weights, *job.resampled, *parts.values(), *job.selected]:
        if name in file.undecoded:
            raise ValueError(
                f"this job needs the dates in {name!r}, but {file} has them as "
                f"{file.undecoded[name]}, which can't be decoded"
            )
    for given, name in parts.items():
        if "units" not in file.variables[name].encoding:
            raise ValueError(f"{given!r} needs dates, but {name!r} holds numbers or text")
        part, known = given.rpartition(".")[2], _DATE_PARTS.split()
        if part not in known and not hasattr(xr.DataArray(np.zeros(1, "M8[s]")).dt, part):
            require_known(part, known, "part of a date")
