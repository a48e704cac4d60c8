"""The estimators of Rimoldini (2013) for one state, in a form that can't cancel.

The paper's denominators are multiples of e2, e3 and e4. These functions run compiled, where a
division by zero gives inf or NaN, and where those that divide by m2 share its inverse.
"""

from xmoments._stats.arithmetic import TINY, State, sqrt, where

#: Adding this rounds a smaller number of either sign to a whole one.
_TO_WHOLE = 1.5 * 2**52


def effective_size(s: State) -> float:
    # Rounding must not keep equal weights from their exact bound, nor carry any past it.
    return where(1 / s.p2 < s.count * (1 - 1e-14), 1 / s.p2, s.count)


def weighted_sum(s: State) -> float:
    """Return Σ w x. The mean is rounded, but a count of wet days must still be a whole number."""
    mean = s.pivot + s.offset
    total = s.weight * mean
    whole = (total + _TO_WHOLE) - _TO_WHOLE
    doubt = 4e-15 * s.weight * sqrt(mean * mean + s.m2)
    is_known = (s.m2 >= TINY) & (doubt < 0.1)
    is_whole = is_known & (total - whole < doubt) & (whole - total < doubt)
    return where(is_whole, whole, total)


def M2(s: State) -> float:
    return s.m2 / (2 * s.e2)


def M3(s: State) -> float:
    return s.m3 / (6 * s.e3)


def g1(s: State) -> float:
    return s.m3 * (1 / s.m2) * sqrt(1 / s.m2)


def G1(s: State) -> float:
    return s.m3 * (1 / s.m2) * sqrt(2 * s.e2 * (1 / s.m2)) * s.e2 / (3 * s.e3)


def _square(s: State) -> float:
    """Return m2², which with noise needs a correction of its own."""
    return s.m2 * s.m2 + s.square_excess if hasattr(s, "square_excess") else s.m2 * s.m2


def square_ratio(s: State) -> float:
    """Return that over the plain square of m2."""
    return 1 + s.square_excess / (s.m2 * s.m2) if hasattr(s, "square_excess") else 1.0


def M4(s: State) -> float:
    return K4(s) / 2 + (s.m4 + 3 * _square(s)) / (4 * s.e2)


def k4(s: State) -> float:
    return s.m4 - 3 * _square(s)


def K4(s: State) -> float:
    return _fourth(s, s.m4, _square(s)) / (4 * s.e2)


def _fourth(s: State, m4: float, m2_squared: float) -> float:
    """Return 4 e2 K4. It is linear in m4 and m2², so both may come divided by m2²."""
    return ((s.e2 * s.e2 - s.e3) * (m4 + 3 * m2_squared) - s.e2 * m2_squared) / s.e4


def b2(s: State) -> float:
    """Return m4 / m2²."""
    return s.m4 * (1 / s.m2) * (1 / s.m2)


def g2(s: State) -> float:
    return b2(s) - 3 * square_ratio(s)


def pearson(s: State) -> float:
    """Return g2 + 3."""
    return b2(s) - 3 * (square_ratio(s) - 1)


def B2(s: State) -> float:
    """Return M4 / M2²."""
    return G2(s) / 2 + (b2(s) + 3 * square_ratio(s)) * s.e2


def G2(s: State) -> float:
    return _fourth(s, b2(s), square_ratio(s)) * s.e2


def as_frequencies(s: State) -> State:
    """Put in the e_k of V1 points of equal weight, C(V1, k) / V1^k."""
    e2 = _ratio(s.weight, 1)
    e3 = e2 * _ratio(s.weight, 2)
    return s.replace(e2=e2, e3=e3, e4=e3 * _ratio(s.weight, 3))


def _ratio(n: float, k: int) -> float:
    return where(n > k + 1e-9, (n - k) / n / (k + 1), 0.0)


def exists(s: State, order: int, corrected: bool) -> bool:
    """Tell whether there are points enough for this order, and a spread that hasn't underflowed."""
    if order == 1:
        return s.count > 0
    # e_k is exactly zero with fewer than k points.
    enough = s[f"e{order}"] >= TINY if corrected else s.count > 0
    return enough & ((s.m2 >= TINY ** (2 / order)) | (s.m2 == 0))
