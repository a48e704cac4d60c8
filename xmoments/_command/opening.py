"""Opens a job's files, with what it borrows from those of `--with`."""

import sys
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import click
import xarray as xr

import xmoments
from xmoments._command.job import Job, stem
from xmoments._datasets.tables.finding import format_of
from xmoments._datasets.tables.opening import is_table
from xmoments._engine.arrays import listed
from xmoments._files.locations import for_each
from xmoments._labels.timeline import time_columns
from xmoments._weights.areas import own_areas_in, stored_areas

#: The name under which a job's data holds `--area-weights`.
AREAS = "the cell areas"


class Opened(NamedTuple):
    data: xr.Dataset
    #: What `--sel` has still to do.
    sel: dict[str, list[slice]]
    #: The dimension or the row sizes whose rows are dropped, where other points are masked.
    rows: str | None
    is_table: bool
    #: The columns that the tables of `--with` lend, labelled by source.
    of_sources: Mapping[Any, xr.DataArray] = {}


def open_files(job: Job, needs_times: bool) -> Opened:
    """Of a table only the columns that are named are read, and its times if they are needed."""
    kinds = dict(zip(for_each(is_table, job.files), map(str, job.files), strict=True))
    if len(kinds) > 1:
        raise ValueError(f"{kinds[True]!r} is a table and {kinds[False]!r} is none")
    tables = list(filter(is_table, job.companions))
    of_sources = _of_sources(job, tables)
    # What is lent is no concern of the job's own files.
    job = replace(
        job,
        companions=tuple(path for path in job.companions if path not in tables),
        keep=tuple(name for name in job.keep if name not in of_sources),
        period=None if job.period in of_sources else job.period,
    )
    opened = _table(job, needs_times) if True in kinds else _archive(job)
    return opened._replace(of_sources=of_sources)


def _of_sources(job: Job, paths: list[Any]) -> dict[Any, xr.DataArray]:
    """Read the columns of `--period` and `--keep` that tables with a row for each source have."""
    keys = [*job.groupby, *filter(None, [job.index])]
    found: dict[Any, xr.DataArray] = {}
    for path in paths:
        table = xmoments.open_table(path, labels=keys, missing=job.missing)
        key = next((name for name in keys if name in table.variables), None)
        if key is None:
            raise ValueError(
                f"--with {str(path)!r} is a table, so it needs the column of --groupby or --index "
                f"to match its rows by; it has {listed(table.variables)}"
            )
        names = [
            name for name in (job.period, *job.keep) if name in table.variables and name != key
        ]
        if not names:
            raise ValueError(
                f"the job uses nothing from --with {str(path)!r}; name one of its columns, "
                f"{listed(table.variables)}, in --period or --keep"
            )
        table = table.reset_coords()[[key, *names]].compute().set_coords(key).swap_dims(row=key)
        found |= {name: table[name] for name in names}
    return found


def _table(job: Job, needs_times: bool) -> Opened:
    for_arrays = {
        "--with of such a file": job.companions,
        "--concat-dim": job.concat_dim,
        "--group": job.group,
        "--area-weights": job.area_weights,
        "--cell-weights": job.cell_weights,
    }
    for option in filter(for_arrays.get, for_arrays):
        raise ValueError(f"{option} is for NetCDF and Zarr, and this is a table")
    names = [name for name in job.names if name != job.ragged]
    if job.compared and job.variables:
        known = xmoments.open_table(job.files[0], nested=job.nested).variables
        names += [name for name in job.compared if name in known]
    if job.ragged:  # what describes each row goes with its results
        described = xmoments.open_table(job.files, nested=job.nested).coords
        names += [str(name) for name in described if name != "file"]
    elif job.variables and needs_times:
        first = xmoments.open_table(job.files[0], nested=job.nested, explode=bool(job.labels))
        names += map(str, time_columns(first.coords.variables))
    data = _columns(job, job.variables or [...], names)
    lists = data.encoding["lists"]
    plain = [name for name in job.variables if name not in lists]
    if job.labels and plain and lists and set(lists) <= set(job.variables) - set(job.names):
        # Rows that were made of the lists' entries would repeat these. They get rows of their own.
        parts = [data.drop_vars(set(plain) - set(names)), _columns(job, plain, names)]
        data = xr.concat(parts, "row", data_vars="all", coords="all")
    if job.ragged and (job.ragged != "row_size" or "sample" not in data.dims):
        raise ValueError("--ragged row_size needs a table of lists; for any other, use --groupby")
    if not job.variables and lists:
        data = data.set_coords([name for name in data.data_vars if name not in lists])
    return Opened(data, job.selections, "row_size" if "sample" in data.dims else "row", True)


def _columns(job: Job, variables: Sequence[Any], names: list[str]) -> xr.Dataset:
    data = xmoments.open_table(
        job.files,
        columns=[name for name in (*variables, *names) if name != "row_size"],
        labels=[*job.groupby, *job.within, *filter(None, [job.index, job.blocks, job.bands])],
        nested=job.nested,
        explode=bool(job.labels),
        missing=job.missing,
        chunks=None if format_of(job.files[0]) == "text" else "auto",  # which is read whole anyway
    )
    return data.drop_vars("file") if "file" in data.coords and "file" not in names else data


def _archive(job: Job) -> Opened:
    if job.nested or (job.index and not job.ragged):
        raise ValueError("--nested is for tables, and --index for tables or with --ragged")
    if job.ragged and (job.files[1:] or job.concat_dim):
        raise ValueError("--ragged takes one file of arrays; save a state of each, and merge those")
    first = xmoments.open_archive(job.files[0], group=job.group, chunks=None)
    # Axes are cut before the files are compared. A scalar that is reduced becomes one.
    axes = [name for name, array in first.variables.items() if array.dims in ((), (name,))]
    axes = [] if job.ragged else axes
    early = {dim: [slice(None)] for dim in job.dims if dim in axes and dim not in first.dims}
    axes.append(job.concat_dim)  # which the library refuses to select by
    early |= {label: spans for label, spans in job.selections.items() if stem(label, axes) in axes}
    late = {label: spans for label, spans in job.selections.items() if label not in early}

    # A coordinate is read as data, with its limits and sentinels, only if it is named.
    names = [name for name in job.helpers if name in first.variables]
    variables = None
    if job.variables or not first.coords.keys().isdisjoint(names):
        others = {
            stem(label, first.variables) for label in (*job.names, *job.compared)
        } & first.data_vars.keys()
        variables = [*(job.variables or first.data_vars), *names, *sorted(others)]
    hidden = len(job.files) < 2 or not sys.stderr.isatty()
    bar = click.progressbar(
        job.files, label="Opening files", show_pos=True, file=sys.stderr, hidden=hidden
    )
    with bar as paths:
        options = {"concat_dim": job.concat_dim, "group": job.group, "missing": job.missing}
        data = xmoments.open_archive(paths, variables=variables, sel=early, **options)  # type: ignore[arg-type]
    return Opened(_with_borrowed(job, data, first), late, job.ragged, False)


def _with_borrowed(job: Job, data: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Add, as coordinates, the cell areas and the variables that only `--with` has."""
    lenders = {path: xmoments.open_archive(path, missing=job.missing) for path in job.companions}
    borrowed: dict[Hashable, xr.DataArray] = {}
    unused = set(lenders)
    for label in (*job.names, *job.compared):
        owners = [
            path for path, lender in lenders.items() if stem(label, lender.variables) in lender
        ]
        name = stem(label, lenders[owners[0]].variables) if owners else label
        if owners and name in first.data_vars:
            raise ValueError(
                f"both {str(job.files[0])!r} and {str(owners[0])!r} have a variable {name!r}, so "
                "it isn't clear which is meant; rename one, or leave out --with"
            )
        if owners and name not in first.variables:
            borrowed[name] = xmoments.open_archive(owners, variables=name, missing=job.missing)[
                name
            ]
            unused -= set(owners)
    if job.area_weights:
        borrowed[AREAS] = _areas(job, data, first, lenders, unused)
    for path in sorted(unused, key=str):
        raise ValueError(
            f"the job uses nothing from --with {str(path)!r}; name one of its variables, "
            f"{list(lenders[path].data_vars)}, in an option such as --weights or --where"
        )
    return xmoments.assign_matched(data, borrowed).set_coords(list(borrowed))


def _areas(
    job: Job, data: xr.Dataset, first: xr.Dataset, lenders: dict[Any, xr.Dataset], unused: set[Any]
) -> xr.DataArray:
    """Take them from a lender's variable, else from the data, else from a lender's grid."""
    measures = " ".join(
        str(array.attrs.get("cell_measures", "")) for array in data.values()
    ).split()
    areas = {
        name: path
        for path, lender in lenders.items()
        for name, array in lender.data_vars.items()
        if name in measures
        or (
            not measures
            and (array.attrs.get("standard_name") == "cell_area" or "areacell" in str(name))
        )
    }
    if len(areas) == 1:
        ((name, path),) = areas.items()
        weights = xmoments.assign_matched(data, {AREAS: lenders[path][name]})[AREAS]
        weights = stored_areas(weights, data.variables)
        unused.discard(path)
    else:
        try:
            weights = xmoments.area_weights(data.drop_vars(data.data_vars.keys() & job.helpers))
        except ValueError as error:
            if not unused:
                hint = own_areas_in(first.variables)
                raise ValueError(str(error).removesuffix(hint) + hint) from None
            weights = xmoments.area_weights(lenders[unused.pop()])
    twice = [f"--weights {name}" for name in job.weights if name in (*measures, *areas)]
    twice += [
        f"--cell-weights {name}"
        for name in job.cell_weights
        if name in weights.coords and weights[name].ndim
    ]
    if twice:
        raise ValueError(f"--area-weights and {twice[0]} would weigh by area twice; give one")
    return weights
