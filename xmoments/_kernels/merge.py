"""The one merge of two states."""

import numpy as np

from xmoments._families.arithmetic import TINY, Floats, State
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import WIDTH, Lanes, Mask, any_lane, lane_numbers, where
from xmoments._kernels.codegen.memory import (
    Source,
    gather_record,
    load_record,
    read,
    scatter_record,
    store_record,
)


@inline
def two_sum(a: Lanes, b: Lanes) -> tuple[Lanes, Lanes]:
    """Return the rounded sum, and exactly what the rounding left out."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def above_zero(m2: Lanes, varies: Mask) -> Lanes:
    """Keep a variance that underflows apart from that of a constant."""
    floor = where(varies, TINY * 1e-14, 0.0)
    return where(floor > m2, floor, m2)


@inline
def merge(A: State, B: State) -> State:
    """Return the state of the points of both."""
    weight = A.weight + B.weight
    divisor = where(weight == 0, 1.0, weight) + weight * 0.0  # NaN if the sum overflows
    a, b = A.weight / divisor, B.weight / divisor
    aa, ab, bb = a * a, a * b, b * b

    # An empty side has no mean to differ from, but a spoilt one spoils even then.
    gap = (B.pivot - A.pivot) + (B.offset - A.offset)
    d = where((A.weight == 0) | (B.weight == 0), gap * 0.0, gap)
    # The heavier side's mean moves less, so its rounding costs less.
    heavier = A.weight >= B.weight
    pivot, offset = two_sum(
        where(heavier, A.pivot, B.pivot), where(heavier, A.offset + b * d, B.offset - a * d)
    )

    abd, dd = ab * d, d * d
    within = a * A.m2 + b * B.m2
    m2 = above_zero(within + abd * d, (A.m2 | B.m2 | d) != 0)
    m3 = a * A.m3 + b * B.m3 + abd * ((a - b) * dd + 3 * (B.m2 - A.m2))
    cross = d * ((aa - ab + bb) * dd + 6 * (b * A.m2 + a * B.m2)) + 4 * (B.m3 - A.m3)
    m4 = a * A.m4 + b * B.m4 + abd * cross

    A2, B2 = aa * A.e2, bb * B.e2
    A3, B3 = aa * a * A.e3, bb * b * B.e3
    e2 = A2 + ab + B2
    e3 = A3 + A2 * b + a * B2 + B3
    e4 = aa * aa * A.e4 + A3 * b + A2 * B2 + a * B3 + bb * bb * B.e4
    p2 = aa * A.p2 + bb * B.p2
    return State(A.points + B.points, weight, p2, e2, e3, e4, pivot, offset, m2, m3, m4)


@inline
def of_point(x: Lanes, w: Lanes, skipna: bool) -> State:
    """Return the state of one point, whose weight is neither negative nor infinite."""
    used = (x == x) & (w > 0)
    one, zero = where(used, 1.0, 0.0), where(used, 0.0, 0.0)
    value = where(used, x, 0.0)
    spoilt = value - value
    if not skipna:
        spoilt = where(used | (w == 0), spoilt, np.nan)
    weight = where(used, w, 0.0)
    return State(one, weight, one, zero, zero, zero, value + spoilt, zero, spoilt, zero, zero)


@inline
def _rising(rows: Floats, row: int) -> bool:
    numbers = Source(rows.ctypes.data, 8, 8)
    return not any_lane(read(numbers, 8 * row, WIDTH) >= read(numbers, 8 * row + 8, WIDTH))


@kernel
def merge_into(
    target: int,
    target_strides: tuple[int, int],
    rows: Floats,
    states: int,
    strides: tuple[int, int, int],
    cells: int,
) -> None:
    """Merge row i of `states` into row `rows[i]` of `target`; both are (field, row, cell)."""
    row = 0
    while row < len(rows):
        # The lanes hold four cells of a row, or four rows of one cell that go to different ones.
        if cells == 1 and row + WIDTH < len(rows) and _rising(rows, row):
            to = read(Source(rows.ctypes.data, 8, 8), 8 * row, WIDTH) * target_strides[1]
            A = gather_record(State, target, target_strides[0], to)
            B = gather_record(State, states, strides[0], (row + lane_numbers()) * strides[1])
            scatter_record(merge(A, B), target, target_strides[0], to)
            row += WIDTH
            continue
        for cell in range(0, cells, WIDTH):
            count = cells - cell
            into = target + int(rows[row]) * target_strides[1] + cell * 8
            start = states + row * strides[1] + cell * strides[2]
            if count >= WIDTH and strides[2] == 8:
                A = load_record(State, into, target_strides[0])
                B = load_record(State, start, strides[0])
            else:
                lanes = where(lane_numbers() < count, lane_numbers(), 0.0)
                A = gather_record(State, into, target_strides[0], lanes * 8)
                B = gather_record(State, start, strides[0], lanes * strides[2])
            store_record(merge(A, B), into, target_strides[0], count)
        row += 1
