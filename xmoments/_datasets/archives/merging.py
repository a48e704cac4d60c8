"""Merges files that hold different variables on one grid, as CMIP and Copernicus deliver them."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xmoments._cf.encoding import bounds_of
from xmoments._datasets.archives.data_file import DataFile
from xmoments._datasets.archives.fitting import alike, with_labels_alike
from xmoments._datasets.archives.joining import common_attrs, static
from xmoments._datasets.archives.lazy_arrays import refused, with_values
from xmoments._engine.arrays import listed


def by_variable(files: Sequence[DataFile]) -> list[list[DataFile]]:
    """Sort files into sets that share none of their main variables. A mask may be in any."""
    sets: list[tuple[set[Hashable], list[int]]] = []
    for number, file in enumerate(files):
        names: set[Hashable] = set(file.mains or [None])
        first, *others = [own for own in sets if own[0] & names] or [(set(), [])]
        if not first[1]:
            sets.append(first)
        for other in [(names, [number]), *others]:
            first[0].update(other[0])
            first[1].extend(other[1])
        sets = [own for own in sets if not any(own is other for other in others)]
    return [[files[number] for number in sorted(numbers)] for _, numbers in sets]


def merged(parts: Sequence[DataFile], members: Hashable | None) -> DataFile:
    """Return joined files as one. A variable that lacks some of another's steps is refused."""
    if len(parts) == 1:
        return parts[0]
    parts = _with_scalars_as_attrs([_with_neutral_names(part, members) for part in parts])
    dims = list(dict.fromkeys(dim for part in parts for dim in part.sizes))
    for dim in dims:
        places = [i for i, part in enumerate(parts) if dim in part.sizes]
        having = with_labels_alike([parts[i] for i in places], [dim])
        longest = max(having, key=lambda part: part.sizes[dim])
        for i, part in zip(places, having, strict=True):
            parts[i] = part if alike(part, longest, dim) else _lacking(part, longest, dim)

    variables: dict[Hashable, xr.Variable] = {}
    bounds = {name for part in parts for own in part.variables.values() for name in bounds_of(own)}
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        having = [part for part in parts if name in part.variables]
        is_settled = len(having) == 1 or name in bounds or name in dims
        if (found := having[0].variables[name] if is_settled else static(having, name)) is not None:
            variables[name] = found
    return replace(
        parts[0],
        variables=variables,
        coords=frozenset(name for part in parts for name in part.coords if name in variables),
        attrs=common_attrs([part.attrs for part in parts]),
        chunks={dim: lengths for part in parts[::-1] for dim, lengths in part.chunks.items()},
    )


def _with_neutral_names(part: DataFile, members: Hashable | None) -> DataFile:
    """Make `tas_r1.nc` and `pr_r1.nc` one member, `*_r1.nc`."""
    if members is None or part.variables[members].dtype != object:
        return part
    words = "|".join(re.escape(str(name)) for name in part.measured)
    labels = part.variables[members]
    names = [re.sub(rf"(?<![^\W_])({words})(?![^\W_])", "*", str(own)) for own in labels.values]
    return part.assign({members: with_values(labels, np.array(names, object))})


def _with_scalars_as_attrs(parts: list[DataFile]) -> list[DataFile]:
    """A height of 2 m must not come to describe the wind, or the rain."""
    scalars = {name for part in parts for name in part.coords if not part.variables[name].ndim}
    for name in sorted(scalars, key=str):
        labels = [part.variables.get(name) for part in parts]
        is_mapping = any(own is not None and "grid_mapping_name" in own.attrs for own in labels)
        if is_mapping or all(own is not None and own.equals(labels[0]) for own in labels):
            continue
        for i, (part, label) in enumerate(zip(parts, labels, strict=True)):
            if label is not None and not label.ndim:
                value = label.values.item() if label.dtype.kind in "iuf" else str(label.values)
                described = {own: part.variables[own].copy(deep=False) for own in part.measured}
                for variable in described.values():
                    variable.attrs[name] = value
                parts[i] = part.assign(described).without([name, *bounds_of(label)])
    return parts


def _lacking(part: DataFile, longest: DataFile, dim: Hashable) -> DataFile:
    ours, theirs = part.indexes.get(dim), longest.indexes.get(dim)
    if ours is None or theirs is None or len(ours) == len(theirs) or not ours.isin(theirs).all():
        raise ValueError(
            f"{listed(part.measured)} in {part} and {listed(longest.measured)} in {longest} differ "
            f"along {dim!r}; open them apart, with variables= or --var"
        )
    gone = theirs[~theirs.isin(ours)]
    faulty = {
        name: refused(
            part.variables[name],
            {dim: len(theirs)},
            f"{name!r} lacks {len(gone):,} steps of {dim!r}, from {gone[0]} to {gone[-1]}, which "
            f"{listed(longest.measured)} has. Is a file missing? If not, open it alone, with "
            "variables= or --var, or cut all to what they share, with sel= or --sel",
        )
        for name in part.measured
        if dim in part.variables[name].dims
    }
    rest = part.without([name for name, own in part.variables.items() if dim in own.dims])
    return replace(rest.assign(faulty), chunks=part.chunks | {dim: longest.chunks[dim]})
