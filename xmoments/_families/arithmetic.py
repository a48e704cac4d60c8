"""The summary of a set of weighted points from which every statistic follows."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]

#: Below this, products have lost digits to underflow and are not to be trusted.
TINY = 1e-290


class State(NamedTuple):
    """One cell's summary; each field is a number, or an array of them for many cells.

    An array of states has these fields along its first axis. An empty state is all zeros.
    A spoilt one has NaN for its mean and moments, and still counts its points and weights.
    """

    #: Points used.
    points: Any
    #: V1, the sum of the weights.
    weight: Any
    #: V2 / V1². It equals 1 - 2 e2, which cancels for many points.
    p2: Any
    #: Elementary symmetric polynomials of the weights over V1. The paper's denominators are
    #: multiples of these, and as sums of positive terms they cannot cancel.
    e2: Any
    e3: Any
    e4: Any
    #: The mean is pivot + offset: two floats, so that a large mean costs no digits.
    pivot: Any
    offset: Any
    #: Central moments. m2 is zero only if all values are equal, however small the spread.
    m2: Any
    m3: Any
    m4: Any


FIELDS = len(State._fields)
