"""The input of a reduction."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xmoments._blocks.inputs import Array
from xmoments._blocks.tiles import Tile, part


class Factor(NamedTuple):
    """One way to group points: a code for each, below `size`, or -1 for no group.

    The codes have an axis for each of the data's, of length one where they don't vary.
    """

    codes: Array
    size: int


@dataclass(frozen=True)
class Points:
    """Values, weights and group codes with the same axes, of length one where broadcast.

    The chunks layer puts Dask arrays in the place of values and weights.
    """

    values: Array
    weights: Array
    factors: tuple[Factor, ...]
    axes: tuple[int, ...]
    skipna: bool

    @property
    def shape(self) -> tuple[int, ...]:
        codes = (factor.codes.shape for factor in self.factors)
        return np.broadcast_shapes(self.values.shape, self.weights.shape, *codes)

    @property
    def kept(self) -> list[int]:
        return [axis for axis in range(self.values.ndim) if axis not in self.axes]

    @property
    def cells(self) -> tuple[int, ...]:
        shape = self.shape
        return tuple(shape[axis] for axis in self.kept)

    @property
    def groups(self) -> tuple[int, ...]:
        return tuple(factor.size for factor in self.factors)

    def __getitem__(self, tile: Tile) -> "Points":
        return replace(
            self,
            values=part(self.values, tile),
            weights=part(self.weights, tile),
            factors=tuple(Factor(part(codes, tile), size) for codes, size in self.factors),
        )

    def codes(self) -> Array:
        """Return codes for the combinations of all factors, in C order."""
        codes = (
            self.factors[0].codes if self.factors else np.zeros((1,) * self.values.ndim, np.int8)
        )
        for factor in self.factors[1:]:
            joint = codes.astype(np.int64) * factor.size + factor.codes
            codes = np.where((codes < 0) | (factor.codes < 0), -1, joint)
        return codes
