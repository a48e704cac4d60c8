"""What parts and formulas may use besides + - * / **, comparisons, & and |.

They are written for floats, and run on floats. The compiler runs them on stand-ins that record
each operation, so they choose with `where`, never with an `if` on a number.
"""

import math
from collections.abc import Mapping
from functools import singledispatch
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

#: Below this, products have lost digits to underflow and are not to be trusted.
TINY = 1e-290
#: From here on floats are 1 apart, so counting from here needs no constant in a register.
ZERO_TALLY = 2.0**52


class Record:
    """Numbers by name, as `record.m2` or `record["m2"]`."""

    def __init__(self, numbers: Mapping[str, float]) -> None:
        vars(self).update(numbers)

    def __getattr__(self, name: str) -> float:
        raise AttributeError(f"no {name!r} among {', '.join(vars(self))}")

    def __getitem__(self, name: str) -> float:
        return getattr(self, name)

    def replace(self, **changes: float) -> Self:
        return type(self)(vars(self) | changes)

    def under(self, prefix: str) -> Self:
        """Return the record in which the names with this prefix go without it."""
        renamed = {k.removeprefix(prefix): v for k, v in vars(self).items() if k.startswith(prefix)}
        return self.replace(**renamed)


class Inputs(Record):
    """One point as it was given: its entry of `values`, of `weights`, and so on."""


class Sums(Record):
    """Running sums over points, about pivots. They are cheap to add a point to."""


class Pivots(Record):
    """What sums take from each centred input, and the power of two, `scale`, on their weights."""


class Results(Record):
    """What a kernel writes for one cell."""


class State(Record):
    """The summary of a cell's points. Its fields are all zero if there are none."""


@singledispatch
def where(condition: bool, yes: float, no: float) -> float:
    return yes if condition else no


@singledispatch
def sqrt(x: float) -> float:
    return math.sqrt(x) if x >= 0 else math.nan


@singledispatch
def counted(condition: bool, tally: float) -> float:
    """Add one to a tally that began as `ZERO_TALLY`, if the condition holds."""
    return tally + condition


@singledispatch
def nan_if(condition: bool, x: float) -> float:
    """Return NaN if the condition holds, more cheaply than `where` does."""
    return math.nan if condition else x


@singledispatch
def either(a: float, b: float) -> float:
    """Return something that is zero only if both are, however small they may be."""
    return a or b


@singledispatch
def nan_if_both(a: float, b: float) -> float:
    """Return something that is NaN only if both are."""
    return b if math.isnan(a) else a


@singledispatch
def rough_inverse(x: float) -> float:
    """Return the power of two that brings a positive number between 1 and 2."""
    return 2.0 ** (1 - math.frexp(x)[1])


# The formulas of the statistics also run on arrays, where that saves compiling them.
where.register(np.ndarray, np.where)  # type: ignore[arg-type]
sqrt.register(np.ndarray | np.float64, np.sqrt)


def is_not(condition: bool) -> bool:
    return condition ^ True


def is_nan(x: float) -> bool:
    return x != x


def is_number(x: float) -> bool:
    return x == x


def is_finite(x: float) -> bool:
    return x * 0 == 0


def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return the rounded sum, and exactly what the rounding left out."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)
