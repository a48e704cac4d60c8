"""What a data file holds. It is far cheaper to make than a Dataset, and thousands may be made."""

import functools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmoments._families.arithmetic import Integers
from xmoments._files.unread import lazily
from xmoments._storage.remote import Location


@dataclass(frozen=True, eq=False)
class DataFile:
    """One file, or several that have been joined and go by the first one's name."""

    path: Location
    #: Each is a Variable, or `Unread`.
    variables: dict[Hashable, Any]
    coords: frozenset[Hashable]
    attrs: dict[Any, Any]
    #: Why some times were left as numbers.
    undecoded: dict[Hashable, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return repr(str(self.path))

    @functools.cached_property
    def sizes(self) -> dict[Hashable, int]:
        return {dim: n for variable in self.variables.values() for dim, n in variable.sizes.items()}

    @property
    def data_vars(self) -> list[Hashable]:
        return [name for name in self.variables if name not in self.coords]

    @functools.cached_property
    def indexes(self) -> dict[Hashable, pd.Index]:
        """The labels of each dimension that has any."""
        return {name: _index(own) for name, own in self.variables.items() if own.dims == (name,)}

    def assign(self, variables: Mapping[Hashable, Any]) -> "DataFile":
        return replace(self, variables=self.variables | dict(variables))

    def isel(self, places: Mapping[Hashable, Integers]) -> "DataFile":
        """Return these places, which increase, along some dimensions."""
        return self.assign(
            {
                name: variable.isel(own)
                for name, variable in self.variables.items()
                if (own := {dim: places[dim] for dim in variable.dims if dim in places})
            }
        )

    def dataset(self) -> xr.Dataset:
        """Return the contents, lazy where they are unread."""
        data = xr.Dataset(lazily(self.variables), attrs=self.attrs)
        return data.set_coords([name for name in self.variables if name in self.coords])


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
