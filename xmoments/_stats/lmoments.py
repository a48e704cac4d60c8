"""The L-moments of one sorted series, as plain loops that get compiled.

They are sums over the gaps between neighbours, so that no mean costs digits. e_k sums the products
of the weights over the sets of k points. g_jk sums each gap times the weights of the sets with j
points below it and k above.
"""

import math
from typing import TypeAlias

from xmoments._stats.arithmetic import Floats
from xmoments._stats.ranks import DISTINCT, REPEATS, Sorted, part_of, removed

#: e_0 to e_4 of some points.
Sets: TypeAlias = tuple[float, float, float, float, float]
Three: TypeAlias = tuple[float, float, float]


_NONE = 1.0, 0.0, 0.0, 0.0, 0.0
#: What is left of a sum after a subtraction must be at least this share of it.
_TRUSTED = 1e-3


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
    e = _NONE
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


def _inverse(a: Sets) -> Sets:
    """Return what takes a point out again when it is joined."""
    two = a[1] * a[1] - a[2]
    three = a[2] * a[1] - a[1] * two - a[3]
    return 1.0, -a[1], two, three, a[3] * a[1] - a[2] * two - a[1] * three - a[4]


def _loaded(row: Floats, at: int) -> Sets:
    return 1.0, row[at], row[at + 1], row[at + 2], row[at + 3]


def _store(sets: Sets, row: Floats, at: int) -> None:
    row[at], row[at + 1], row[at + 2], row[at + 3] = sets[1:]


def _plus(sums: Sets, factor: float, e: Sets) -> Sets:
    a, b, c, d, _ = sums
    return a + factor * e[0], b + factor * e[1], c + factor * e[2], d + factor * e[3], 0.0


def _sums_without(g: tuple[Sets, Sets, Sets, Sets], below: Sets, above: Sets) -> Three:
    """Return the sums of λ2 to λ4 from g[k][j], with points taken out on each side of the gaps."""
    g0, g1, g2 = _joined(g[0], below), _joined(g[1], below), _joined(g[2], below)
    g11, g21, g31 = g1[1] + g0[1] * above[1], g1[2] + g0[2] * above[1], g1[3] + g0[3] * above[1]
    g12 = g2[1] + g1[1] * above[1] + g0[1] * above[2]
    g22 = g2[2] + g1[2] * above[1] + g0[2] * above[2]
    g13 = _joined(g[3], below)[1] + g2[1] * above[1] + g1[1] * above[2] + g0[1] * above[3]
    return g11, g21 - g12, g31 - 2 * g22 + g13


def without_each_part(s: Sorted, _: Floats, out: Floats) -> None:
    """Write λ2 without each part, then λ3, then λ4, from two passes over the points.

    Between two of a part's points, the same ones must be taken out on each side of every gap. So
    each part needs the running sums over the gaps only where it has a point. A part's row of
    scratch space holds what takes out its points below, then those above.
    """
    n, count, rows = len(s.values), len(out) // 3, s.room_of_parts
    for part in range(count):
        _store(_NONE, rows[part], 0)
        _store(_NONE, rows[part], 4)
        out[part] = out[count + part] = out[2 * count + part] = 0.0
    above = _NONE
    for i in range(n - 1, -1, -1):
        above = _joined(above, _sets_of(s.weights[i], s.kind))
        s.room[0, i], s.room[1, i], s.room[2, i] = above[1:4]
        row = rows[part_of(s, i)]
        _store(_joined(_loaded(row, 4), _inverse(_sets_of(removed(s, i), s.kind))), row, 4)

    below, zeros = _NONE, (0.0, 0.0, 0.0, 0.0, 0.0)
    g = zeros, zeros, zeros, zeros
    for i in range(n):
        gap = s.values[i] - s.values[max(i - 1, 0)]
        g = (
            _plus(g[0], gap, below),
            _plus(g[1], gap * s.room[0, i], below),
            _plus(g[2], gap * s.room[1, i], below),
            _plus(g[3], gap * s.room[2, i], below),
        )
        below = _joined(below, _sets_of(s.weights[i], s.kind))
        part, gone = part_of(s, i), _sets_of(removed(s, i), s.kind)
        under, over = _loaded(rows[part], 0), _loaded(rows[part], 4)
        before = _sums_without(g, under, over)
        under, over = _joined(under, _inverse(gone)), _joined(over, gone)
        after = _sums_without(g, under, over)
        _store(under, rows[part], 0)
        _store(over, rows[part], 4)
        for r in range(3):
            out[r * count + part] += before[r] - after[r]

    for part in range(count):
        under = _loaded(rows[part], 0)
        last, sets = _sums_without(g, under, _NONE), _joined(below, under)
        sums = last[0] + out[part], last[1] + out[count + part], last[2] + out[2 * count + part]
        found = _means(sums, sets, s.kind)
        # A dominant weight or a wild value leaves too few digits. Few parts can have one.
        size = below[4] + abs(under[4]) + abs(under[2] * below[2])
        if under[1] and (sums[0] < _TRUSTED * g[1][1] or not sets[4] > _TRUSTED * size):
            found = _without(s, part)
        out[part], out[count + part], out[2 * count + part] = found


def _without(s: Sorted, part: int) -> Three:
    weights = s.room[3]
    for i in range(len(s.values)):
        weights[i] = s.weights[i] - (removed(s, i) if part_of(s, i) == part else 0.0)
    return _of_points(s.values, weights, s.kind)
