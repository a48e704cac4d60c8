"""Gives files a dimension that they lack: that of an ensemble's members, or of their one time."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xmoments._cf.attributes import referenced
from xmoments._datasets.archives.data_file import DataFile
from xmoments._datasets.archives.fitting import alike, with_labels_alike
from xmoments._datasets.archives.lazy_arrays import with_values
from xmoments._files.dates import counts_time
from xmoments._groups.links import links_in

#: The end of a name such as `tas_r1i1p1f1_185001-189912.nc`.
_PERIOD = re.compile(r"\d{4}[\d_T-]*(?=\D*$)")


def as_step(file: DataFile, name: Hashable, more: Sequence[Hashable] = ()) -> DataFile:
    """Make a scalar coordinate a dimension of the data, with one step."""
    label = file.variables[name]
    bounds = [other for other in referenced(label, "bounds") if other in file.variables]
    names = [other for other in file.measured if other != name]
    return file.with_step(name, label, [*dict.fromkeys([*names, *bounds, *more])])


def as_steps_in_time(files: Sequence[DataFile]) -> Sequence[DataFile]:
    """Give snapshots and forecasts, whose date is a scalar, a dimension to be joined along."""
    first = files[0]
    dated = [name for name in first.coords if counts_time(first.variables[name].encoding)]
    if any(name in first.indexes for name in dated):
        return files
    for name in sorted(dated, key=lambda name: (name != "time", str(name))):
        dates = [file.variables.get(name) for file in files]
        labels = {str(date.values) for date in dates if date is not None and not date.ndim}
        if len(labels) > 1 and all(date is not None and not date.ndim for date in dates):
            others = [own for own in dated if own != name and all(own in f.coords for f in files)]
            return [as_step(file, name, others) for file in files]
    return files


def by_own_times(files: Sequence[DataFile]) -> tuple[Sequence[DataFile], Hashable | None]:
    """Label a dimension by the dates along it, if it has no labels of use. Returns which."""
    first = files[0]
    dated = [name for name, own in first.variables.items() if counts_time(own.encoding)]
    for name in sorted(dated, key=lambda name: name not in first.coords):
        dim, *others = first.variables[name].dims or [name]
        if others or dim == name or links_in(first.variables):
            continue
        labels = [file.indexes[dim] for file in files if dim in file.indexes]
        all_labels = labels[0].append(labels[1:]) if labels else ()
        if not all(name in file.variables for file in files) or len(all_labels) == 1:
            continue
        if len(set(all_labels)) > 1 or not (labels or files[1:]):
            continue
        dates = [with_values(file.variables[name], file.variables[name].values) for file in files]
        if all((own.values[1:] > own.values[:-1]).all() for own in dates):
            pairs = zip(files, dates, strict=True)
            return [replace(f.assign({dim: own}), coords=f.coords | {dim}) for f, own in pairs], dim
    return files, None


def as_members(files: Sequence[DataFile], dim: Hashable) -> list[DataFile]:
    """Label each file along a new dimension: by its own scalar of that name, or else by its name.

    Where members are cut into periods, the files whose names differ only in those are one member.
    """
    first = files[0]
    if dim in first.sizes or (dim in first.variables and dim not in first.coords):
        raise ValueError(f"an ensemble needs a new dimension, but {first} has a {dim!r} already")
    dims = {axis for name in first.measured for axis in first.variables[name].dims}
    first, *others = files = with_labels_alike(files, dims)
    names = _distinct_names(files)
    if _are_told_apart(files, dim, dims):
        return [as_step(file, dim) for file in files]
    if not all(alike(first, other, axis) for other in others for axis in dims):
        members: dict[str, str] = {}
        for file, name in sorted(zip(files, names, strict=True), key=lambda pair: pair[1]):
            members.setdefault(_PERIOD.sub("", str(file.path)), name)
        names = [members[_PERIOD.sub("", str(file.path))] for file in files]
    return [
        file.with_step(dim, xr.Variable((), np.array(name, object)), file.measured)
        for file, name in zip(files, names, strict=True)
    ]


def _are_told_apart(files: Sequence[DataFile], name: Hashable, dims: set[Hashable]) -> bool:
    """Tell whether a scalar differs between the files, except those that cover other periods."""
    members: dict[Hashable, list[DataFile]] = {}
    for file in files:
        label = file.variables.get(name)
        if label is None or label.ndim or label.isnull():
            return False
        periods = members.setdefault(label.values.item(), [])
        if any(all(alike(file, other, dim) for dim in dims) for other in periods):
            return False
        periods.append(file)
    return len(members) > 1 or len(files) == 1


def _distinct_names(files: Sequence[DataFile]) -> list[str]:
    """Return the names, with as many of their folders as tell them apart."""
    paths = [file.path.resolve() for file in files]
    if len(set(paths)) < len(paths):
        twice = next(file for file, path in zip(files, paths, strict=True) if paths.count(path) > 1)
        raise ValueError(f"{twice} is given twice, and would be counted twice")
    for depth in range(1, max(len(file.path.parts) for file in files) + 1):
        names = ["/".join(file.path.parts[-depth:]) for file in files]
        if len(set(names)) == len(names):
            return names
    return [f"{name} ({number + 1})" for number, name in enumerate(names)]
