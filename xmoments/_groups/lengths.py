"""Periods of a coordinate of numbers, such as nights of MJD."""

import math
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from xmoments._stats.arithmetic import Floats


@dataclass(frozen=True)
class Lengths:
    """Cuts numbers at the offset plus each whole multiple of a length."""

    length: Any
    offset: Any

    def __post_init__(self) -> None:
        if not 0 < self.length < math.inf:
            raise ValueError(f"the period must be positive and finite, not {self.length!r}")
        if not (isinstance(self.offset, Real) and math.isfinite(self.offset)):
            raise TypeError(f"the period is a number, so offset must be one, not {self.offset!r}")

    def steps_to(self, number: float) -> int:
        return math.floor((number - self.offset) / self.length)

    def edges(self, low: float, high: float) -> Floats:
        """Return those from below `low` to above `high`, as the decimals that they stand for."""
        steps = np.arange(self.steps_to(low) - 1, self.steps_to(high) + 3)
        edges = self.offset + steps * float(self.length)
        spelt = (Decimal(repr(float(own))) for own in (self.length, self.offset))
        digits = max(-int(own.as_tuple().exponent) for own in spelt)
        return edges.round(digits) if digits <= 9 else edges
