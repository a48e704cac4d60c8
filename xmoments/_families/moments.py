"""Running sums about a pivot: the cheap way from points to a state, and the test of it.

Power sums are as good as central ones if the pivot lies near the mean and the weights are
scaled to about 1. A kernel guesses both from its first points, sums, and sums again with
`better_frame` in the rare case that the guess proves bad.
"""

from typing import NamedTuple

import numpy as np

from xmoments._families.arithmetic import State
from xmoments._kernels.codegen.compiler import inline
from xmoments._kernels.codegen.lanes import (
    WIDTH,
    Lanes,
    Mask,
    nan_where,
    next_float,
    rough_inverse,
    spread,
    where,
)
from xmoments._kernels.codegen.memory import load_record
from xmoments._kernels.merge import above_zero, two_sum

#: Each attempt gains 16 digits of the mean. Weights within float64's range can't need more.
ATTEMPTS = 12

#: From here on floats are 1 apart, so counting needs no constant in a register.
NONE = 2.0**52

#: Bytes between the fields of a record in a kernel's scratch space.
PITCH = 8 * WIDTH


class Frame(NamedTuple):
    """What is taken from each value, and the power of two that multiplies each weight."""

    pivot: Lanes
    scale: Lanes


class Sums(NamedTuple):
    """Sums over points, of scaled weights w and of d = value - pivot."""

    #: `NONE` plus the number of points.
    tally: Lanes
    #: Elementary symmetric polynomials of w. e1 is NaN after a negative weight.
    e1: Lanes
    e2: Lanes
    e3: Lanes
    e4: Lanes
    #: The sums of w d^k.
    d1: Lanes
    d2: Lanes
    d3: Lanes
    d4: Lanes
    #: Not zero if any d wasn't, even where its square underflows.
    varies: Lanes


SUMS_BYTES = len(Sums._fields) * PITCH
FRAME_BYTES = len(Frame._fields) * PITCH


@inline
def no_sums() -> Sums:
    """Return the sums over no points."""
    o = spread(0.0)
    return Sums(spread(NONE), o, o, o, o, o, o, o, o, o)


@inline
def frame_at(address: int) -> Frame:
    """Load a frame. Inner loops do so at each step, to leave the registers to the sums."""
    return load_record(Frame, address, PITCH)


@inline
def usable_weight(x: Lanes, w: Lanes) -> Lanes:
    """Return the weight of a point that counts, and zero for any other."""
    return where((x == x) & (w > 0), w, 0.0)


@inline
def _scale_for(weight: Lanes) -> Lanes:
    """Return a scale that brings a weight near 1, and can't overflow a much larger one."""
    return rough_inverse(where(weight > 1e150, 1e150, where(weight > 1e-150, weight, 1e-150)))


@inline
def frame_for(value: Lanes, weight: Lanes) -> Frame:
    """Return the frame that one point suggests."""
    return Frame(where(value * 0 == 0, value, 0.0), _scale_for(weight))


@inline
def add(s: Sums, x: Lanes, weight: Lanes, frame: Frame, skipna: bool) -> Sums:
    """Add one point to each lane."""
    # The pivot is finite, so d is NaN where x is. LLVM would test a float32 x in narrow lanes.
    d = x - frame.pivot
    used = (d == d) & (weight > 0)
    w, d = where(used, weight * frame.scale, 0.0), where(used, d, 0.0)
    d1 = s.d1 + w * d
    if not skipna:
        d1 = where(used | (weight == 0), d1, np.nan)
    dd = d * d
    wdd = w * dd
    return Sums(
        next_float(s.tally, used),
        s.e1 + (w | nan_where(weight < 0)),
        s.e2 + w * s.e1,
        s.e3 + w * s.e2,
        s.e4 + w * s.e3,
        d1,
        s.d2 + wdd,
        s.d3 + wdd * d,
        s.d4 + wdd * dd,
        s.varies | d,
    )


@inline
def combine(a: Sums, b: Sums) -> Sums:
    """Return the sums over the points of both, which share a frame."""
    return Sums(
        a.tally - NONE + b.tally,
        a.e1 + b.e1,
        a.e2 + a.e1 * b.e1 + b.e2,
        a.e3 + a.e2 * b.e1 + a.e1 * b.e2 + b.e3,
        a.e4 + a.e3 * b.e1 + a.e2 * b.e2 + a.e1 * b.e3 + b.e4,
        a.d1 + b.d1,
        a.d2 + b.d2,
        a.d3 + b.d3,
        a.d4 + b.d4,
        a.varies | b.varies,
    )


@inline
def to_state(s: Sums, frame: Frame) -> tuple[State, Mask]:
    """Return the state, and the lanes where a bad frame may have cost it digits."""
    some = s.tally > NONE
    r = where(some, 1 / s.e1, 0.0)
    rr = r * r
    shift, r2, r3, r4 = s.d1 * r, s.d2 * r, s.d3 * r, s.d4 * r
    pivot, offset = two_sum(where(some, frame.pivot, 0.0), shift)
    square = shift * shift
    m2 = r2 - square
    m3 = r3 - shift * (3 * r2 - 2 * square)
    m4 = r4 - shift * (4 * r3 - shift * (6 * r2 - 3 * square))
    e4 = s.e4 * rr * rr

    # The pivot may lie 4 standard deviations off if weights are even (24 e4 near 1), and 2 if a
    # few dominate, because the corrections then magnify errors. The float nearest to the
    # mean is never further than 1, so the attempts end.
    far = square > (4 + 12 * 24 * e4) * m2
    doubt = some & (far | (s.e1 > 1e30) | (s.e1 < 0.25))

    state = State(
        s.tally - NONE,
        s.e1 / frame.scale,
        (s.e1 * s.e1 - 2 * s.e2) * rr,
        s.e2 * rr,
        s.e3 * rr * r,
        e4,
        pivot + offset * 0.0,
        offset,
        above_zero(m2, s.varies != 0),
        m3,
        m4,
    )
    return state, doubt


@inline
def of_state(s: State, frame: Frame) -> Sums:
    """Return the sums of a state's points, in a frame that has the state's own pivot."""
    w, o = s.weight * frame.scale, s.offset
    ww, oo = w * w, o * o
    return Sums(
        NONE + s.points,
        w,
        s.e2 * ww,
        s.e3 * ww * w,
        s.e4 * ww * ww,
        w * o,
        w * (s.m2 + oo),
        w * (s.m3 + o * (3 * s.m2 + oo)),
        w * (s.m4 + o * (4 * s.m3 + o * (6 * s.m2 + oo))),
        s.m2,
    )


@inline
def better_frame(frame: Frame, s: Sums, state: State) -> Frame:
    """Return the frame that the last attempt's mean and weight suggest."""
    scale = frame.scale * where(s.tally > NONE, _scale_for(s.e1), 1.0)
    pivot = where(state.pivot == state.pivot, state.pivot, frame.pivot)
    return Frame(pivot, where(scale > 2.0**1000, 2.0**1000, scale))
