"""Joins files by their coordinates, and refuses those that don't fit together.

xarray's `combine_by_coords` would let repeated labels, other units and other grids through.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.as_read import FAULT
from xmoments._cf.attributes import agreed, gathered_axes, standard_name_of
from xmoments._cf.encoding import bounds_of
from xmoments._datasets.archives.data_file import DataFile
from xmoments._datasets.archives.fitting import alike, misfits, with_labels_alike
from xmoments._datasets.archives.lazy_arrays import (
    agreed_on,
    end_to_end,
    is_unread,
    refused,
    values_along,
)
from xmoments._labels.comparison import ROUNDING, agree

Dims = frozenset[Hashable]


def joined(files: Sequence[DataFile]) -> DataFile:
    """Return the files as one. A variable in which they don't fit is an error to use."""
    if len(files) == 1:
        return files[0]
    examples: dict[Hashable, xr.Variable] = {}
    for file in reversed(files):
        examples |= {name: file.variables[name] for name in file.variables.keys() - file.coords}
    causes = misfits(files)
    fitting = [file.without(causes) for file in files]
    if causes and not fitting[0].measured:
        raise ValueError(next(iter(causes.values())))

    whole, failures = _as_far_as_they_fit(fitting)
    for name in examples.keys() - whole.variables.keys():
        if failure := failures.get(frozenset(examples[name].dims)):
            causes.setdefault(name, f"{failure}; try it alone, with variables= or --var")
    faulty = {name: refused(examples[name], whole.sizes, causes[name]) for name in causes}
    return whole.assign(faulty)


def _as_far_as_they_fit(files: Sequence[DataFile]) -> tuple[DataFile, dict[Dims, str]]:
    """Join all the variables, or else the largest that go together. Returns why the rest don't."""
    first = files[0]
    variables = [first.variables[name] for name in first.measured or first.variables]
    variables.sort(key=lambda variable: -variable.size)
    kinds = list(dict.fromkeys(frozenset(variable.dims) for variable in variables))
    try:
        return _along(files, frozenset().union(*kinds)), {}
    except ValueError as error:
        cause = error
    whole, taken, failures = None, Dims(), {}
    for dims in kinds * 2:  # a static variable has its place only once another has been joined
        try:
            whole, taken = _along(files, taken | dims), taken | dims
        except ValueError as error:
            failures[dims] = str(error)
    if whole is None:
        raise cause
    return whole, failures


def _along(files: Sequence[DataFile], dims: Dims) -> DataFile:
    """Join the variables that lie along these dimensions, with what is the same in all files."""
    # Gathered points are numbered along axes that must be the same too.
    grid = gathered_axes(files[0].variables, dims)
    files = with_labels_alike(files, dims.union(grid))
    first, *others = files
    for axis, other in itertools.product(grid, others):
        if not alike(first, other, axis):
            raise ValueError(f"{first} and {other} differ in {axis!r}, an axis of compress")
    differing = [dim for dim in first.sizes if not all(alike(first, f, dim) for f in others)]
    if strays := set(differing) - dims:
        files = [file.without(_lying_on(file, strays)) for file in files]
    differing = [dim for dim in differing if dim in dims]
    whole = _as_grid(files, differing, dims)
    for dim in differing:
        whole = _sorted(whole, dim)
    return whole


def _lying_on(file: DataFile, dims: set[Hashable]) -> list[Hashable]:
    return [name for name, variable in file.variables.items() if dims & set(variable.dims)]


def _as_grid(files: Sequence[DataFile], differing: list[Hashable], used: Dims) -> DataFile:
    """Join along the first of the differing dimensions, after the others."""
    if not differing:
        if len(files) > 1:
            starts = [f"{dim!r} from {i[0]}" for dim, i in files[0].indexes.items() if len(i)]
            raise ValueError(
                f"{files[0]} and {files[1]} share all their labels ({', '.join(starts) or 'none'}),"
                " so they would be counted twice or can't be put in order. If they are the members "
                "of an ensemble, add concat_dim= or --concat-dim"
            )
        return files[0]
    dim, *rest = differing
    slabs: dict[Any, list[DataFile]] = {}
    for file in files:
        if (index := file.indexes.get(dim)) is None:
            other = next((other for other in files if not alike(file, other, dim)), files[-1])
            raise ValueError(f"{file} and {other} differ along {dim!r}, which has no coordinate")
        slabs.setdefault(_key_of(index), []).append(file)
    parts = [_as_grid(slab, rest, used) for slab in slabs.values()]
    parts = [part for part in parts if part.sizes[dim]] or parts[:1]
    for part, kept in itertools.product(parts[1:], sorted(used - {dim}, key=str)):
        if not alike(parts[0], part, kept):
            raise ValueError(
                f"{parts[0]} and {part} differ along both {dim!r} and {kept!r}; if they have a "
                "stretch in common, cut them to it with sel= or --sel"
            )
    _require_distinct(parts, dim)
    return _concatenated(parts, dim, used)


def _key_of(index: pd.Index) -> Hashable:
    return (str(index.dtype), index.values.tobytes()) if index.dtype.kind == "M" else tuple(index)


def _require_distinct(parts: list[DataFile], dim: Hashable) -> None:
    indexes = [part.indexes[dim] for part in parts]
    owners = np.repeat(np.arange(len(parts)), [len(index) for index in indexes])
    labels = indexes[0].append(indexes[1:])
    if labels.dtype == object and labels.is_monotonic_increasing and labels.is_unique:
        return  # without hashing cftime's dates, which is slow
    owners, labels = owners[~labels.isna()], labels[~labels.isna()]
    order = np.argsort(labels.factorize()[0] if labels.dtype == object else labels, kind="stable")
    owners, values = owners[order], np.asarray(labels)[order]
    close, across = values[1:] == values[:-1], owners[1:] != owners[:-1]
    if values.dtype.kind == "f" and values.size:
        rounded = np.diff(values) <= ROUNDING * abs(values).max()
        if len({index.dtype for index in indexes}) > 1:
            rounded |= np.diff(values.astype(np.float32)) == 0
        rounded &= (values[1:] % 1 != 0) | (values[:-1] % 1 != 0)
        # Labels that lie as close within one file are meant to differ.
        close |= rounded & ~(rounded & ~close & ~across).any()
    if (shared := np.flatnonzero(close & across)).size:
        a, b = sorted(owners[shared[0] :][:2])
        raise ValueError(
            f"{parts[a]} and {parts[b]} share the {dim!r} label {labels[order[shared[0]]]}; "
            "leave it out with sel= or --sel, or leave out a file"
        )


def _concatenated(parts: list[DataFile], dim: Hashable, used: Dims) -> DataFile:
    if len(parts) == 1:
        return parts[0]
    first, variables = parts[0], {}
    bounds = {name for variable in first.variables.values() for name in bounds_of(variable)}
    in_order = _in_order(parts, dim)
    for name, variable in first.variables.items():
        pieces = [part.variables[name] for part in in_order if name in part.variables]
        if faulty := [piece for piece in pieces if FAULT in piece.encoding]:
            sizes = {dim: sum(part.sizes[dim] for part in parts)}
            variables[name] = refused(variable, sizes, faulty[0].encoding[FAULT])
        elif dim in variable.dims:
            # A coordinate that only some files have describes no result.
            shape = {**variable.sizes, dim: None}
            if sum({**piece.sizes, dim: None} == shape for piece in pieces) == len(parts):
                variables[name] = end_to_end(pieces, dim, common_attrs([p.attrs for p in pieces]))
        elif name in bounds or name in first.sizes or not used.issuperset(variable.dims):
            variables[name] = variable
        elif (repeated := static(parts, name)) is not None:
            variables[name] = repeated
    chunks = first.chunks | {dim: tuple(n for part in in_order for n in part.chunks[dim])}
    return replace(
        first,
        variables=variables,
        coords=first.coords.intersection(variables),
        attrs=common_attrs([part.attrs for part in parts]),
        chunks=chunks,
    )


def common_attrs(each: list[dict[Any, Any]]) -> dict[Any, Any]:
    """Return the attributes that no two files disagree on."""
    attrs, gone = each[0], set()
    for more in each[1:]:
        both = agreed(attrs, more)
        gone |= attrs.keys() - both.keys()
        attrs = {key: value for key, value in both.items() if key not in gone}
    return attrs


def static(parts: list[DataFile], name: Hashable) -> xr.Variable | None:
    """Return a variable that every file repeats, or None for a coordinate that varies."""
    first, *others = parts
    variable = first.variables[name]
    if name not in first.coords:
        causes = [f"{first} and {part} differ in the static variable {name!r}" for part in others]
        if is_unread(variable):
            return agreed_on([part.variables[name] for part in parts], causes)
        odd = _first_to_differ(parts, name)
        return variable if odd is None else refused(variable, {}, causes[others.index(odd)])
    odd = _first_to_differ(parts, name)
    if odd is not None and name in odd.variables and _places_cells(first, name):
        raise ValueError(f"{first} and {odd} differ in the coordinate {name!r} of their cells")
    return variable if odd is None else None


def _first_to_differ(parts: list[DataFile], name: Hashable) -> DataFile | None:
    dims = parts[0].variables[name].dims
    values = values_along(parts[0].variables[name], dims)
    for part in parts[1:]:
        theirs = part.variables.get(name)
        if theirs is None or set(theirs.dims) != set(dims):
            return part
        if not agree(values, values_along(theirs, dims)):
            return part
    return None


def _places_cells(file: DataFile, name: Hashable) -> bool:
    """Tell whether a coordinate is all that says which cell is which."""
    variable = file.variables[name]
    is_position = standard_name_of(name, variable.attrs) in ("latitude", "longitude")
    is_id = variable.dtype.kind in "OSUT" or "cf_role" in variable.attrs or name in ("lat", "lon")
    unlabelled = any(dim not in file.coords for dim in variable.dims)
    return variable.ndim > 0 and (is_position or (is_id and unlabelled))


def _in_order(parts: list[DataFile], dim: Hashable) -> list[DataFile]:
    indexes = [part.indexes[dim] for part in parts]
    indexes = [index.dropna() if index.hasnans else index for index in indexes]
    falling = any(len(i) > 1 for i in indexes) and all(i.is_monotonic_decreasing for i in indexes)
    firsts = [[index[0]] if len(index) else [] for index in indexes]
    return [parts[i] for i in sorted(range(len(parts)), key=firsts.__getitem__, reverse=falling)]


def _sorted(file: DataFile, dim: Hashable) -> DataFile:
    """Sort the labels of files that interleave."""
    index = file.indexes[dim]
    if index.is_monotonic_increasing or index.is_monotonic_decreasing or index.hasnans:
        return file
    order = np.argsort(index, kind="stable")
    return file.isel(dim, order[::-1] if index[0] > index[-1] else order)
