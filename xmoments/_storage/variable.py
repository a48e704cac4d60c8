"""A variable as a file or store has it, whatever the format."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from xmoments._families.arithmetic import Array


class Stored(NamedTuple):
    """Has those attributes of an xarray Variable that need no values."""

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: dict[Any, Any]
    #: The lengths of its chunks, if it has any.
    on_disk: Mapping[Hashable, int]
    #: Takes a stretch of each axis, or none for all of it.
    read: Callable[[tuple[slice, ...]], Array]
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
