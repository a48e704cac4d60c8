"""A part is a few fields of a state, with the rules to sum and to merge them."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from xmoments._stats.arithmetic import Floats, Inputs, Record, State, Sums

Numbers: TypeAlias = Mapping[str, float]


class Point(NamedTuple):
    """One point on its way into the sums. All parts agree on whether it is used."""

    given: Inputs
    used: bool
    #: Whether it makes its cell NaN, as a missing one does with `skipna=False`.
    spoils: bool
    #: Whether it has an input that is an error, such as a negative weight.
    refused: bool
    #: Its weight, scaled. Like `deviation`, it is zero unless the point is used.
    w: float
    #: Each input, less its pivot if it has one.
    deviation: Record


class Centring(NamedTuple):
    """How a cell's sums relate to its state."""

    has_points: bool
    #: The power of two that multiplied the weights, and the sum of those, and its inverse or 0.
    scale: float
    total: float
    per_total: float
    #: For each centred input, its pivot, and how far its mean lies from that.
    pivot: Record
    shift: Record


class Shares(NamedTuple):
    """How two states relate, which are being merged."""

    #: The first's and the second's share of their weight.
    a: float
    b: float
    #: For each centred input, the second's mean less the first's.
    gap: Record


class Part:
    """The base of all parts. A method may read any part's numbers, and returns its own."""

    #: Names it in saved states and in caches.
    name: str
    #: The fields of the state, and the running sums with their values for no points.
    fields: tuple[str, ...] = ()
    sums: Numbers = {}
    #: Those of the sums that the weights alone decide. Cells with the same weights share them.
    of_weights: tuple[str, ...] = ()
    #: What its names begin with, outside its own methods.
    prefix = ""
    #: The inputs that it reads besides values and weights, and the one whose mean it holds.
    inputs: tuple[str, ...] = ()
    centres: str | None = None
    #: Those of its inputs that only change the weight.
    weighs: tuple[str, ...] = ()

    def weigh(self, inputs: Inputs, weight: float) -> float:
        """Return a point's weight, given what it would be without this part."""
        return weight

    def refuses(self, inputs: Inputs) -> bool:
        """Tell whether a point has an input that is an error. `without_bad_points` says which."""
        return False

    def add(self, s: Sums, point: Point) -> Numbers:
        """Return the sums with one more point."""
        return {}

    def combine(self, a: Sums, b: Sums) -> Numbers:
        """Return the sums over the points of both, which have the same pivots."""
        return {name: a[name] + b[name] for name in self.sums}

    def to_state(self, s: Sums, c: Centring) -> Numbers:
        """Return the fields."""
        return {}

    def to_sums(self, s: State, c: Centring) -> Numbers:
        """Undo `to_state`."""
        return {}

    def merge(self, A: State, B: State, shares: Shares) -> Numbers:
        """Return the fields for the points of both."""
        return {}

    def correct(self, s: State) -> Numbers:
        """Return what the formulas of statistics should see in the place of some fields."""
        return {}

    def to_stored(self, fields: Floats) -> Floats:
        """Return an array of the fields without NaN, which in a file means damage."""
        return np.where(np.isnan(fields), np.inf, fields)

    def from_stored(self, fields: Floats) -> Floats:
        """Undo `to_stored`."""
        return np.where(np.isinf(fields), np.nan, fields)
