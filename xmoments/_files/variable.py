"""A variable as a file or store has it, whatever the format."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from xmoments._stats.arithmetic import Array, Integers

#: For each axis, a slice or some places that don't decrease. Axes are indexed each on its own.
Key: TypeAlias = tuple[slice | Integers, ...]


class Stored(NamedTuple):
    """Has those attributes of an xarray Variable that need no values."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: dict[Any, Any]
    #: The lengths of its chunks, if it has any.
    on_disk: Mapping[Hashable, int]
    #: Takes a key, or an empty one for all the values.
    read: Callable[[Key], Array]
    encoding: Mapping[Any, Any] = {}

    @property
    def ndim(self) -> int:
        return len(self.dims)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Group(NamedTuple):
    """What a file holds at its root, or in one of its groups."""

    variables: dict[Hashable, Stored]
    attrs: dict[Any, Any]
    #: Why some variables have no place in a Dataset.
    left_out: dict[Hashable, str]
