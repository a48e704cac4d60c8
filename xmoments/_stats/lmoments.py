"""The L-moments of one sorted series, as plain loops that get compiled.

They are sums over the gaps between neighbours, so that no mean costs digits. e_k sums the products
of the weights over the sets of k points. g_jk sums each gap times the weights of the sets with j
points below it and k above.
"""

import math
from typing import TypeAlias

from xmoments._stats.arithmetic import Floats
from xmoments._stats.ranks import DISTINCT, REPEATS, Sorted

#: e_0 to e_4 of some points.
Sets: TypeAlias = tuple[float, float, float, float, float]
Three: TypeAlias = tuple[float, float, float]


def _sets_of(weight: float, kind: int) -> Sets:
    """Return the ways to take 0 to 4 of a set's points from one point of the series."""
    less = weight if kind == DISTINCT else 1.0 if kind == REPEATS else 0.0
    two = weight * (weight - less) * 0.5
    three = two * (weight - 2 * less) * (1 / 3)
    return 1.0, weight, two, three, three * (weight - 3 * less) * 0.25


def _joined(a: Sets, b: Sets) -> Sets:
    """Return the sets of the points of both: the product of two series of powers."""
    return (
        a[0] * b[0],
        a[1] * b[0] + a[0] * b[1],
        a[2] * b[0] + a[1] * b[1] + a[0] * b[2],
        a[3] * b[0] + a[2] * b[1] + a[1] * b[2] + a[0] * b[3],
        a[4] * b[0] + a[3] * b[1] + a[2] * b[2] + a[1] * b[3] + a[0] * b[4],
    )


def _means(sums: Three, sets: Sets, kind: int) -> Three:
    """Return λ2, λ3 and λ4, each NaN unless it is finite and there are points enough."""
    return (
        _mean(sums[0], sets, 2, kind),
        _mean(sums[1], sets, 3, kind),
        _mean(sums[2], sets, 4, kind),
    )


def _mean(total: float, sets: Sets, order: int, kind: int) -> float:
    value = total / (order * sets[order])
    is_enough = kind != REPEATS or sets[1] > order - 1 + 1e-9
    return value if is_enough and math.isfinite(value) else math.nan


def _of_points(x: Floats, weights: Floats, kind: int) -> Three:
    e = 1.0, 0.0, 0.0, 0.0, 0.0
    g10 = g11 = g12 = g13 = g20 = g21 = g22 = g30 = g31 = 0.0
    for i in range(len(x)):
        gap, a = x[i] - x[max(i - 1, 0)], _sets_of(weights[i], kind)
        g10, g20, g30 = g10 + gap * e[1], g20 + gap * e[2], g30 + gap * e[3]
        g13 += a[1] * g12 + a[2] * g11 + a[3] * g10
        g12, g22 = g12 + a[1] * g11 + a[2] * g10, g22 + a[1] * g21 + a[2] * g20
        g11, g21, g31 = g11 + a[1] * g10, g21 + a[1] * g20, g31 + a[1] * g30
        e = _joined(e, a)
    return _means((g11, g21 - g12, g31 - 2 * g22 + g13), e, kind)


def lmoments(s: Sorted, _: Floats, out: Floats) -> None:
    """Write λ2, λ3 and λ4."""
    out[0], out[1], out[2] = _of_points(s.values, s.weights, s.kind)
