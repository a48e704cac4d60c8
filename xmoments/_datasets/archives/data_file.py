"""What a data file holds. It is far cheaper to make than a Dataset, and thousands may be made."""

import functools
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._cf.roles import FLAGS, auxiliaries
from xmoments._datasets.archives.lazy_arrays import with_dim
from xmoments._files.remote import Location
from xmoments._stats.arithmetic import Integers


@dataclass(frozen=True, eq=False)
class DataFile:
    """One file, or several that have been joined and go by the first one's name."""

    path: Location
    variables: dict[Hashable, xr.Variable]
    coords: frozenset[Hashable]
    attrs: dict[Any, Any]
    #: For each dimension, the lengths that are worth reading at once.
    chunks: dict[Hashable, tuple[int, ...]]
    #: Equal only for the same contents.
    version: object
    #: The data variables with the most dimensions, whether or not they were asked for.
    mains: frozenset[Hashable]

    def __str__(self) -> str:
        return repr(str(self.path))

    @functools.cached_property
    def sizes(self) -> dict[Hashable, int]:
        sizes: dict[Hashable, int] = {}
        for variable in self.variables.values():
            sizes.update(zip(variable.dims, variable.shape, strict=True))
        return sizes

    @functools.cached_property
    def measured(self) -> list[Hashable]:
        """The data variables, without those that only describe the grid."""
        return measured_in(self.variables, self.coords)

    @functools.cached_property
    def indexes(self) -> dict[Hashable, pd.Index]:
        """The labels of each dimension that has any."""
        variables = self.variables.items()
        return {name: _index(labels) for name, labels in variables if labels.dims == (name,)}

    def assign(self, variables: Mapping[Hashable, xr.Variable]) -> "DataFile":
        return replace(self, variables=self.variables | dict(variables))

    def without(self, names: Collection[Hashable]) -> "DataFile":
        if not names:
            return self
        kept = {name: variable for name, variable in self.variables.items() if name not in names}
        return replace(self, variables=kept, coords=self.coords.intersection(kept))

    def isel(self, dim: Hashable, places: Integers) -> "DataFile":
        """Return these places along a dimension."""
        is_run = (np.diff(places) == 1).all()
        key = {dim: slice(places[0], places[-1] + 1) if is_run else places}
        cut = {name: v.isel(key) for name, v in self.variables.items() if dim in v.dims}
        counts = np.diff(np.searchsorted(np.sort(places), np.cumsum([0, *self.chunks[dim]])))
        chunks = self.chunks | {dim: tuple(counts[counts > 0].tolist())}
        return replace(self.assign(cut), chunks=chunks)

    def with_step(
        self, dim: Hashable, label: xr.Variable, names: Collection[Hashable]
    ) -> "DataFile":
        """Give these variables a new dimension, whose one label is this scalar."""
        stepped = {name: with_dim(self.variables[name], dim) for name in names}
        stepped[dim] = with_dim(label, dim)
        chunks = self.chunks | {dim: (1,)}
        return replace(self.assign(stepped), coords=self.coords | {dim}, chunks=chunks)


def measured_in(variables: Mapping[Hashable, Any], coords: Collection[Hashable]) -> list[Hashable]:
    """Return the data variables that aren't bounds, grid mappings or cell measures."""
    roles = auxiliaries(variables)
    return [name for name in variables if name not in coords and roles.get(name, FLAGS) == FLAGS]


def _index(labels: xr.Variable) -> pd.Index:
    values = labels.values
    if values.dtype.kind not in "iufM":
        return labels.to_index()
    is_short = values.size <= 2**16
    return _shared(values.tobytes(), values.dtype) if is_short else pd.Index(values, copy=False)


@functools.lru_cache(8)
def _shared(content: bytes, dtype: np.dtype[Any]) -> pd.Index:
    """Files on one grid get one index, which is then compared at no cost."""
    return pd.Index(np.frombuffer(content, dtype))
