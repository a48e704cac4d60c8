"""The kernel for moving windows, which adds and never subtracts.

Successive windows that all hold one step form a batch. Each of them is a suffix of the steps
before that one, joined to a prefix of the rest. Both scans are shared by the batch, so a window
costs the same however long it is. The lanes hold four batches. They are scanned with sums about
one pivot, and again with merges if a window's sums can't be trusted.
"""

from typing import NamedTuple

from xmoments._families.arithmetic import FIELDS, TINY, Floats, Integers, State
from xmoments._families.moments import (
    NONE,
    PITCH,
    SUMS_BYTES,
    Sums,
    add,
    combine,
    frame_at,
    frame_for,
    no_sums,
    of_state,
    to_state,
    usable_weight,
)
from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    lane_numbers,
    largest,
    spread,
    where,
)
from xmoments._kernels.codegen.memory import (
    Source,
    first_lane,
    gather_record,
    load_record,
    moved,
    read,
    store_record,
    zeros,
)
from xmoments._kernels.merge import merge, of_point

#: The most windows in a batch, and the most steps by which their starts or ends may differ.
#: It bounds the scratch space and the drift of rounding errors along a scan.
BATCH = 120

# The scratch space holds lists whose entries are records of lanes. An entry of a scan is a
# state, or sums followed by the sum of their squared weights. Then come the points of both scans,
# the bounds of the windows, and the frame.
_ENTRY, _PAIR, _LONGEST = FIELDS * PITCH, 2 * PITCH, 2 * BATCH + 1
_PREFIXES = _LONGEST * _ENTRY
_BEHIND = 2 * _PREFIXES
_AHEAD = _BEHIND + _LONGEST * _PAIR
_BOUNDS = _AHEAD + _LONGEST * _PAIR
_FRAME = _BOUNDS + BATCH * _PAIR
SCRATCH_BYTES = _FRAME + _PAIR


class _One(NamedTuple):
    value: Lanes


class _Pair(NamedTuple):
    first: Lanes
    second: Lanes


class _Job(NamedTuple):
    """Each lane's batch."""

    #: Byte offsets of the series in x and of the core.
    x: Lanes
    core: Lanes
    windows: Lanes
    #: The suffix scan goes back from before `split`, and the prefix scan on from `resume`.
    split: Lanes
    back: Lanes
    resume: Lanes
    forth: Lanes


JOB_SHAPE = (len(_Job._fields), WIDTH)


class Work(NamedTuple):
    """The addresses that all jobs share, and the bytes between the fields of states."""

    x: Source
    w: Source
    #: Not zero if x holds the states of the steps, in place of values.
    x_pitch: int
    #: Zero, or as (field, batch, series) the state of the steps that a batch's windows all hold.
    cores: int
    cores_pitch: int
    scratch: int
    #: The states, in the order in which the lanes make them.
    out: int
    out_pitch: int
    skipna: bool


@kernel
def cut_batches(lo: Floats, hi: Floats, starts: Integers) -> int:
    """Write where each batch of the windows `lo[i]:hi[i]` starts, and return their number."""
    count = first = 0
    while first < len(lo):
        starts[count] = first
        count += 1
        most_lo, most_hi = min(hi[first], lo[first] + BATCH), hi[first] + BATCH
        inside, beyond = first, min(first + BATCH, len(lo))
        while beyond - inside > 1:
            middle = (inside + beyond) // 2
            if lo[middle] < most_lo and hi[middle] < most_hi:
                inside = middle
            else:
                beyond = middle
        first = beyond
    starts[count] = len(lo)
    return count


@inline
def _stage(a: Source, b: Source, start: int, way: int, count: int, into: int) -> None:
    """Copy numbers from two arrays to one lane of a list of pairs."""
    for i in range(count):
        step = start + way * i
        first = read(Source(a.address, a.itemsize, 0), step * a.step, 1)
        second = read(Source(b.address, b.itemsize, 0), step * b.step, 1)
        store_record(_Pair(first, second), into + i * _PAIR, PITCH, 1)


@inline
def _parts(work: Work, job: _Job, i: int) -> tuple[Lanes, Lanes]:
    """Return where in the scans the two parts of a batch's window i lie.

    A lane whose batch is shorter repeats its last window.
    """
    inside = job.windows > i
    lo, hi = load_record(_Pair, work.scratch + _BOUNDS + i * _PAIR, PITCH)
    suffix, prefix = where(inside, job.split - lo, 0.0), where(inside, hi - job.resume, job.forth)
    return suffix * _ENTRY, prefix * _ENTRY + _PREFIXES


@inline
def _entry(work: Work, at: Lanes) -> tuple[Sums, Lanes]:
    if any_lane(largest(at) != at):
        at = at + lane_numbers() * 8
        squares = gather_record(_One, work.scratch + SUMS_BYTES, PITCH, at)
        return gather_record(Sums, work.scratch, PITCH, at), squares.value
    start = work.scratch + first_lane(at)
    return load_record(Sums, start, PITCH), load_record(_One, start + SUMS_BYTES, PITCH).value


@inline
def _scan(work: Work, points: int, count: Lanes, sums: Sums, squares: Lanes, into: int) -> None:
    """Keep the sums after each point. What a lane adds beyond its count is never used."""
    points, into, frame = work.scratch + points, work.scratch + into, work.scratch + _FRAME
    steps = first_lane(largest(count))
    store_record(sums, into, PITCH, WIDTH)
    for i in range(steps):
        value, weight = load_record(_Pair, points + i * _PAIR, PITCH)
        if work.skipna:
            sums = add(sums, value, weight, frame_at(frame), True)
        else:
            sums = add(sums, value, weight, frame_at(frame), False)
        store_record(sums, into + (i + 1) * _ENTRY, PITCH, WIDTH)
    for i in range(steps + 1 if work.cores else 0):
        store_record(_One(squares), into + i * _ENTRY + SUMS_BYTES, PITCH, WIDTH)
        value, weight = load_record(_Pair, points + i * _PAIR, PITCH)
        scaled = usable_weight(value, weight) * frame_at(frame).scale
        squares = squares + scaled * scaled


@inline
def _by_sums(work: Work, job: _Job, core: State, out: int) -> bool:
    """Write the windows' states, or stop and return False at one that can't be trusted."""
    pivot, top = core.pivot, core.weight
    for i in range(first_lane(largest(job.forth))):
        if not any_lane(top == 0):
            break
        value, weight = load_record(_Pair, work.scratch + _AHEAD + i * _PAIR, PITCH)
        pivot = where(top == 0, value, pivot)
        top = where(top == 0, usable_weight(value, weight), top)
    frame = frame_for(pivot, top)
    store_record(frame, work.scratch + _FRAME, PITCH, WIDTH)

    weight = core.weight * frame.scale
    _scan(work, _BEHIND, job.back, of_state(core, frame), core.p2 * weight * weight, 0)
    _scan(work, _AHEAD, job.forth, no_sums(), spread(0.0), _PREFIXES)

    for i in range(first_lane(largest(job.windows))):
        suffix, prefix = _parts(work, job, i)
        (A, AA), (B, BB) = _entry(work, suffix), _entry(work, prefix)
        sums = combine(A, B)
        s, doubt = to_state(sums, frame_at(work.scratch + _FRAME))
        # The pivot may lie outside the window, and be what has overflowed or underflowed.
        if any_lane(doubt | (s.m4 * 0 != 0) | ((s.m2 < TINY) & (s.m2 != 0))):
            return False
        # With a core there may be so many points that 1 - 2 e2 would cancel.
        p2 = where(sums.tally > NONE, (AA + BB) / (sums.e1 * sums.e1), 0.0) if work.cores else s.p2
        s = State(s.points, s.weight, p2, s.e2, s.e3, s.e4, s.pivot, s.offset, s.m2, s.m3, s.m4)
        store_record(s, out + i * PITCH, work.out_pitch, WIDTH)
    return True


@inline
def _step(work: Work, job: _Job, points: int, i: int, step: Lanes) -> State:
    if work.x_pitch:
        return gather_record(State, work.x.address, work.x_pitch, job.x + step * work.x.step)
    value, weight = load_record(_Pair, work.scratch + points + i * _PAIR, PITCH)
    return of_point(value, weight, work.skipna)


@inline
def _by_merges(work: Work, job: _Job, core: State, out: int) -> None:
    suffix, prefix = core, zeros(State)
    for i in range(first_lane(largest(where(job.back > job.forth, job.back, job.forth))) + 1):
        store_record(suffix, work.scratch + i * _ENTRY, PITCH, WIDTH)
        store_record(prefix, work.scratch + i * _ENTRY + _PREFIXES, PITCH, WIDTH)
        behind, ahead = (
            where(job.back > i, job.split - 1 - i, 0.0),
            where(job.forth > i, job.resume + i, 0.0),
        )
        suffix = merge(suffix, _step(work, job, _BEHIND, i, behind))
        prefix = merge(prefix, _step(work, job, _AHEAD, i, ahead))
    for i in range(first_lane(largest(job.windows))):
        left, right = _parts(work, job, i)
        A = gather_record(State, work.scratch, PITCH, left + lane_numbers() * 8)
        B = gather_record(State, work.scratch, PITCH, right + lane_numbers() * 8)
        store_record(merge(A, B), out + i * PITCH, work.out_pitch, WIDTH)


@kernel
def window_states(
    work: Work,
    series: Integers,
    lo: Floats,
    hi: Floats,
    batches: Integers,
    jobs: Floats,
    places: Integers,
) -> None:
    """Write the states of the windows `batches[0]:batches[-1]` of each series.

    `series` holds byte offsets in x and w, and `jobs` is scratch space. `places`, as (series,
    window), is told where each state went.
    """
    total, used = (len(batches) - 1) * len(series), 0
    for first in range(0, total, WIDTH):
        for lane in range(WIDTH):
            index = min(first + lane, total - 1)
            batch, cell = divmod(index, len(series))
            begin, end = batches[batch], batches[batch + 1]
            split = int(lo[end - 1])
            resume = int(hi[begin]) if work.cores else split
            back, forth = split - int(lo[begin]), int(hi[end - 1]) - resume
            own_places = places[cell, begin - batches[0] : end - batches[0]]
            for i in range(end - begin):
                own_places[i] = used + i * WIDTH + lane
            fields = series[cell, 0], 8 * index, end - begin, split, back, resume, forth
            for field in range(len(fields)):
                jobs[field, lane] = fields[field]

            own = work.scratch + 8 * lane
            bounds = Source(lo.ctypes.data, 8, 8), Source(hi.ctypes.data, 8, 8)
            _stage(bounds[0], bounds[1], begin, 1, end - begin, own + _BOUNDS)
            if not work.x_pitch:
                x, w = moved(work.x, series[cell, 0]), moved(work.w, series[cell, 1])
                _stage(x, w, split - 1, -1, back, own + _BEHIND)
                _stage(x, w, resume, 1, forth, own + _AHEAD)

        job = load_record(_Job, jobs.ctypes.data, PITCH)
        core = zeros(State)
        if work.cores:
            core = gather_record(State, work.cores, work.cores_pitch, job.core)
        if work.x_pitch or not _by_sums(work, job, core, work.out + 8 * used):
            _by_merges(work, job, core, work.out + 8 * used)
        used += WIDTH * first_lane(largest(job.windows))
