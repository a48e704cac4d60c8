"""The estimators of Rimoldini (2013) for one state, in a form that can't cancel.

The paper's denominators are multiples of e2, e3 and e4. These functions run compiled, where a
division by zero gives inf or NaN.
"""

import math

from xmoments._families.arithmetic import TINY, State


def count(s: State) -> float:
    return s.points


def V1(s: State) -> float:
    return s.weight


def effective_size(s: State) -> float:
    # Rounding must not keep equal weights from their exact bound, nor carry any past it.
    return 1 / s.p2 if 1 / s.p2 < s.points * (1 - 1e-14) else s.points


def mean(s: State) -> float:
    return s.pivot + s.offset


def m2(s: State) -> float:
    return s.m2


def M2(s: State) -> float:
    return s.m2 / (2 * s.e2)


def root_m2(s: State) -> float:
    return math.sqrt(s.m2)


def root_M2(s: State) -> float:
    return math.sqrt(M2(s))


def one(s: State) -> float:
    return s.m2 / s.m2


def m3(s: State) -> float:
    return s.m3


def M3(s: State) -> float:
    return s.m3 / (6 * s.e3)


def g1(s: State) -> float:
    return s.m3 / s.m2 / root_m2(s)


def G1(s: State) -> float:
    return g1(s) * math.sqrt(2 * s.e2) * s.e2 / (3 * s.e3)


def m4(s: State) -> float:
    return s.m4


def M4(s: State) -> float:
    return K4(s) / 2 + (s.m4 + 3 * s.m2 * s.m2) / (4 * s.e2)


def k4(s: State) -> float:
    return s.m4 - 3 * s.m2 * s.m2


def K4(s: State) -> float:
    return _fourth(s, s.m4, s.m2 * s.m2) / (4 * s.e2)


def _fourth(s: State, m4: float, m2_squared: float) -> float:
    """Return 4 e2 K4. It is linear in m4 and m2², so both may come divided by m2²."""
    return ((s.e2 * s.e2 - s.e3) * (m4 + 3 * m2_squared) - s.e2 * m2_squared) / s.e4


def b2(s: State) -> float:
    """Return m4 / m2²."""
    return s.m4 / (s.m2 * s.m2)


def B2(s: State) -> float:
    """Return M4 / M2²."""
    return G2(s) / 2 + (b2(s) + 3) * s.e2


def g2(s: State) -> float:
    return b2(s) - 3


def G2(s: State) -> float:
    return _fourth(s, b2(s), 1.0) * s.e2


def G2_plus_3(s: State) -> float:
    return G2(s) + 3


def as_frequencies(s: State) -> State:
    """Put in the e_k of V1 points of equal weight, C(V1, k) / V1^k."""
    e2 = _ratio(s.weight, 1)
    e3 = e2 * _ratio(s.weight, 2)
    e4 = e3 * _ratio(s.weight, 3)
    return State(s.points, s.weight, s.p2, e2, e3, e4, s.pivot, s.offset, s.m2, s.m3, s.m4)


def _ratio(n: float, k: int) -> float:
    return (n - k) / n / (k + 1) if n > k + 1e-9 else 0.0


def exists(s: State, order: int, corrected: bool) -> bool:
    """Tell whether there are points enough for this order, and a spread that hasn't underflowed."""
    if order == 1:
        return s.points > 0
    # e_k is exactly zero with fewer than k points.
    e = s.e2 if order == 2 else s.e3 if order == 3 else s.e4
    enough = e >= TINY if corrected else s.points > 0
    return enough & ((s.m2 >= TINY ** (2 / order)) | (s.m2 == 0))
