"""The kernel for moving windows, which adds and never subtracts.

Successive windows that all hold one step form a batch. Each of them is a suffix of the steps
before that one, joined to a prefix of the rest. Both scans are shared by the batch, so a window
costs the same however long it is. The lanes hold four batches. They are scanned with sums about
one pivot, and again with merges if a window's sums can't be trusted.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from xmoments._kernels.codegen.compiler import inline, kernel
from xmoments._kernels.codegen.lanes import (
    PITCH,
    WIDTH,
    Lanes,
    any_lane,
    first_lane,
    lane_numbers,
    largest,
    spread,
    where,
)
from xmoments._kernels.codegen.memory import (
    gather_record,
    load_record,
    read_point,
    shifted,
    store_record,
)
from xmoments._stats.arithmetic import Floats, Integers, Pivots, Sums
from xmoments._stats.family import Family

#: The most windows in a batch, and the most steps by which their starts or ends may differ.
#: It bounds the scratch space and the drift of rounding errors along a scan.
BATCH = 120
_LONGEST = 2 * BATCH + 1


class _Job(NamedTuple):
    """Each lane's batch."""

    #: Byte offsets of the series in the first input, and of the core.
    series: Lanes
    core: Lanes
    windows: Lanes
    #: The suffix scan goes back from before `split`, and the prefix scan on from `resume`.
    split: Lanes
    back: Lanes
    resume: Lanes
    forth: Lanes


class _Room(NamedTuple):
    """Where the scratch space, which begins with the suffixes, holds its other lists of records."""

    #: The bytes of an entry in a scan, which is sums or a state.
    entry: int
    prefixes: int
    #: The points of the two scans.
    behind: int
    ahead: int
    bounds: int
    pivots: int
    job: int
    size: int


def room_for(family: Family) -> _Room:
    """Lay out the scratch space."""
    entry, point = (
        PITCH * max(len(family.layout[Sums]), len(family.fields)),
        PITCH * len(family.inputs),
    )
    sizes = [_LONGEST * entry] * 2 + [_LONGEST * point] * 2
    sizes += [2 * PITCH * BATCH, PITCH * len(family.layout[Pivots]), PITCH * len(_Job._fields)]
    return _Room(entry, *(sum(sizes[: i + 1]) for i in range(len(sizes))))


class Work(NamedTuple):
    """The addresses that all jobs share, and the bytes between the fields of states."""

    #: The inputs, or with a `pitch` one array that holds the states of the steps.
    arrays: Any
    pitch: int
    #: Zero, or as (field, batch, series) the state of the steps that a batch's windows all hold.
    cores: int
    cores_pitch: int
    scratch: int
    #: The states, in the order in which the lanes make them.
    out: int
    out_pitch: int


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
def _stage(arrays: Any, start: int, way: int, count: int, into: int) -> None:
    """Copy points to one lane of a list."""
    for i in range(count):
        store_record(read_point(arrays, start + way * i), into + i * PITCH * len(arrays), PITCH, 1)


@inline
def _staged(like: Any, points: int, i: int) -> Any:
    return load_record(like, points + i * PITCH * len(like), PITCH)


@inline
def _halves(like: Any, room: _Room, scratch: int, job: _Job, i: int) -> tuple[Any, Any]:
    """Return the suffix and the prefix of window i. A lane with fewer windows repeats its last."""
    inside = job.windows > i
    lo, hi = _staged((job.split, job.split), scratch + room.bounds, i)
    suffix, prefix = where(inside, job.split - lo, 0.0), where(inside, hi - job.resume, job.forth)
    return _entry(like, scratch, suffix * room.entry), _entry(
        like, scratch + room.prefixes, prefix * room.entry
    )


@inline
def _entry(like: Any, scan: int, at: Lanes) -> Any:
    if any_lane(largest(at) != at):
        return gather_record(like, scan, PITCH, at + lane_numbers() * 8)
    return load_record(like, scan + first_lane(at), PITCH)


@inline
def _scan(
    family: Any, room: _Room, pivots: int, points: int, count: Lanes, sums: Any, into: int
) -> None:
    """Keep the sums after each point. What a lane adds beyond its count is never used."""
    store_record(sums, into, PITCH, WIDTH)
    for i in range(first_lane(largest(count))):
        point = _staged(family.no_point(), points, i)
        sums = family.add(sums, point, load_record(family.no_pivots(), pivots, PITCH))
        store_record(sums, into + (i + 1) * room.entry, PITCH, WIDTH)


@inline
def _by_sums(family: Any, room: _Room, work: Work, job: _Job, core: Any, out: int) -> bool:
    """Write the windows' states, or stop and return False at one that can't be trusted."""
    scratch, at, pivots = work.scratch, work.scratch + room.pivots, family.pivots_of(core)
    lacking = family.is_empty(family.to_sums(core, pivots))
    for i in range(first_lane(largest(job.forth))):
        if not any_lane(lacking):
            break
        point = _staged(family.no_point(), scratch + room.ahead, i)
        pivots = where(lacking & (job.forth > i), family.pivots_at(point), pivots)
        lacking = lacking & (family.usable_weight(point) == 0)
    store_record(pivots, at, PITCH, WIDTH)

    _scan(family, room, at, scratch + room.behind, job.back, family.to_sums(core, pivots), scratch)
    _scan(
        family, room, at, scratch + room.ahead, job.forth, family.no_sums(), scratch + room.prefixes
    )
    for i in range(first_lane(largest(job.windows))):
        suffix, prefix = _halves(family.no_sums(), room, scratch, job, i)
        state, doubt = family.to_state(
            family.combine(suffix, prefix), load_record(pivots, at, PITCH)
        )
        if any_lane(doubt | family.out_of_range(state)):
            return False
        store_record(state, out + i * PITCH, work.out_pitch, WIDTH)
    return True


@inline
def _step(family: Any, work: Work, job: _Job, points: int, i: int, step: Lanes) -> Any:
    if work.pitch:
        start, _, stride = work.arrays[0]
        return gather_record(family.no_state(), start, work.pitch, job.series + step * stride)
    return family.of_point(_staged(family.no_point(), work.scratch + points, i))


@inline
def _by_merges(family: Any, room: _Room, work: Work, job: _Job, core: Any, out: int) -> None:
    suffix, prefix = core, family.no_state()
    for i in range(first_lane(largest(where(job.back > job.forth, job.back, job.forth))) + 1):
        store_record(suffix, work.scratch + i * room.entry, PITCH, WIDTH)
        store_record(prefix, work.scratch + i * room.entry + room.prefixes, PITCH, WIDTH)
        behind = where(job.back > i, job.split - 1 - i, 0.0)
        ahead = where(job.forth > i, job.resume + i, 0.0)
        suffix = family.merge(suffix, _step(family, work, job, room.behind, i, behind))
        prefix = family.merge(prefix, _step(family, work, job, room.ahead, i, ahead))
    for i in range(first_lane(largest(job.windows))):
        suffix, prefix = _halves(core, room, work.scratch, job, i)
        store_record(family.merge(suffix, prefix), out + i * PITCH, work.out_pitch, WIDTH)


@functools.cache
def kernel_for(family: Any, of_points: bool) -> Callable[..., None]:
    """Return the kernel for steps that are points, or else states."""
    room = room_for(family)

    def window_states(
        work: Work, series: Integers, lo: Floats, hi: Floats, batches: Integers, places: Integers
    ) -> None:
        """Write the states of the windows `batches[0]:batches[-1]` of each series.

        `series` holds offsets in each input. `places`, as (series, window), is told where each
        state went.
        """
        total, used, o = (len(batches) - 1) * len(series), 0, spread(0.0)
        bounds = (lo.ctypes.data, 8, 8), (hi.ctypes.data, 8, 8)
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

                own = work.scratch + 8 * lane
                fields = series[cell, 0], 8 * index, end - begin, split, back, resume, forth
                for i in range(len(fields)):
                    store_record((spread(fields[i]),), own + room.job + i * PITCH, 0, 1)
                _stage(bounds, begin, 1, end - begin, own + room.bounds)
                if of_points:
                    arrays = shifted(work.arrays, series[cell].ctypes.data)
                    _stage(arrays, split - 1, -1, back, own + room.behind)
                    _stage(arrays, resume, 1, forth, own + room.ahead)

            job = load_record(_Job(o, o, o, o, o, o, o), work.scratch + room.job, PITCH)
            core, out = family.no_state(), work.out + 8 * used
            if work.cores:
                core = gather_record(core, work.cores, work.cores_pitch, job.core)
            if not (of_points and _by_sums(family, room, work, job, core, out)):
                _by_merges(family, room, work, job, core, out)
            used += WIDTH * first_lane(largest(job.windows))

    return kernel(window_states, (family, of_points))
