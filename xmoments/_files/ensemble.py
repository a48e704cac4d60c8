"""Makes files with the same labels the members of an ensemble, along a new dimension."""

import re
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xmoments._files.combining import alike
from xmoments._files.data_file import DataFile
from xmoments._files.harmonising import harmonised
from xmoments._files.unread import with_dim

#: The end of a name such as `tas_r1i1p1f1_185001-189912.nc`.
_PERIOD = re.compile(r"\d{4}[\d_T-]*(?=\D*$)")


def as_members(
    files: Sequence[DataFile], dim: str, needed: Sequence[Hashable], varying: Collection[Hashable]
) -> list[DataFile]:
    """Label each file by its name, and give that dimension to the variables `varying`.

    Where members are cut into periods, the files whose names differ only in those are one member.
    """
    first, *others = files = harmonised(files, needed)
    if dim in first.sizes or (dim in first.variables and dim not in first.coords):
        raise ValueError(f"--concat-dim makes a new dimension, but {first} has a {dim!r} already")
    names = _distinct_names(files)
    if not all(alike(first, other, own) for other in others for own in first.sizes):
        members: dict[str, str] = {}
        for file, name in sorted(zip(files, names, strict=True), key=lambda pair: pair[1]):
            members.setdefault(_PERIOD.sub("", str(file.path)), name)
        names = [members[_PERIOD.sub("", str(file.path))] for file in files]
    out = []
    for file, name in zip(files, names, strict=True):
        own = {n: with_dim(file.variables[n], dim) for n in file.data_vars if n in varying}
        own[dim] = xr.Variable([dim], np.array([name], object))
        out.append(replace(file.assign(own), coords=file.coords | {dim}))
    return out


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
