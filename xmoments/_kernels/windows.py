"""The kernel for moving windows, which merges and never subtracts.

Successive windows that all reach over one point form a batch. Each of them is a suffix of the
steps before that point, merged with a prefix of the steps after it. Both scans are shared by the
batch, so a window costs three merges however long it is. The lanes hold four batches.
"""

from typing import NamedTuple

from xmoments._algebra.state import FIELDS, Floats, Integers, State
from xmoments._kernels.compiler import inline, kernel
from xmoments._kernels.lanes import WIDTH, Lanes, Mask, spread, where
from xmoments._kernels.memory import (
    Source,
    gather,
    gather_record,
    load_record,
    read_whole,
    store_record,
    zeros,
)
from xmoments._kernels.merge import merge, of_point
from xmoments._kernels.sums import PITCH

#: The most windows in a batch, and the most steps by which their starts or ends may differ.
#: It bounds the scratch space and the drift of rounding errors along a scan.
BATCH = 256

_STATE_BYTES = FIELDS * PITCH
_SCAN_BYTES = (2 * BATCH + 1) * _STATE_BYTES


class Job(NamedTuple):
    """Where each lane's scans start, as byte offsets, and how many steps they take."""

    x: Lanes
    w: Lanes
    back: Lanes
    skip: Lanes
    forth: Lanes
    core: Lanes


SCRATCH_BYTES = 2 * _SCAN_BYTES
JOB_SHAPE = (len(Job._fields), WIDTH)


@kernel
def cut_batches(lo: Integers, hi: Integers, starts: Integers) -> int:
    """Write where each batch of the windows `lo[i]:hi[i]` starts, and return their number."""
    count = first = 0
    starts[0] = 0
    for i in range(1, len(lo)):
        if lo[i] > hi[first] or max(i - first, lo[i] - lo[first], hi[i] - hi[first]) >= BATCH:
            count += 1
            starts[count] = first = i
    starts[count + 1] = len(lo)
    return count + 1


@inline
def _step(
    x: Source, w: Source, pitch: int, job: Job, step: Lanes, inside: Mask, skipna: bool
) -> State:
    """Return the state of a step. A lane whose scan is over gets one that is never used."""
    at_x = where(inside, job.x + step * x.step, 0.0)
    if pitch:
        return gather_record(State, x.address, pitch, at_x)
    return of_point(gather(x, at_x), gather(w, where(inside, job.w + step * w.step, 0.0)), skipna)


@kernel
def window_states(
    x: Source,
    w: Source,
    pitch: int,
    series: Integers,
    lo: Integers,
    hi: Integers,
    batches: Integers,
    cores: int,
    cores_pitch: int,
    skipna: bool,
    jobs: Floats,
    scratch: int,
    out: int,
) -> None:
    """Write the states of some batches of windows, as (field, series, window), to `out`.

    `series` holds byte offsets in x and w. If `pitch` is not zero, x holds states whose fields
    are that far apart. `cores`, as (field, batch, series), is the state of the steps that a
    batch's windows all hold; without it the prefix scan goes through those.
    """
    windows = batches[-1] - batches[0]
    total = (len(batches) - 1) * len(series)
    suffixes, prefixes = scratch, scratch + _SCAN_BYTES
    for first in range(0, total, WIDTH):
        steps = 0
        for lane in range(WIDTH):
            index = min(first + lane, total - 1)
            batch, cell = divmod(index, len(series))
            begin, last = batches[batch], batches[batch + 1] - 1
            split = lo[last]
            resume = hi[begin] if cores else split
            jobs[0, lane] = series[cell, 0] + split * x.step
            jobs[1, lane] = series[cell, 1] + split * w.step
            jobs[2, lane] = split - lo[begin]
            jobs[3, lane] = resume - split
            jobs[4, lane] = hi[last] - resume
            jobs[5, lane] = 8 * index
            steps = max(steps, split - lo[begin], hi[last] - resume)
        job = load_record(Job, jobs.ctypes.data, PITCH)

        prefix = zeros(State)
        suffix = gather_record(State, cores, cores_pitch, job.core) if cores else prefix
        for i in range(steps + 1):
            store_record(suffix, suffixes + i * _STATE_BYTES, PITCH, WIDTH)
            store_record(prefix, prefixes + i * _STATE_BYTES, PITCH, WIDTH)
            if i < steps:
                suffix = merge(
                    suffix, _step(x, w, pitch, job, spread(-1 - i), job.back > i, skipna)
                )
                prefix = merge(prefix, _step(x, w, pitch, job, job.skip + i, job.forth > i, skipna))

        for lane in range(min(WIDTH, total - first)):
            batch, cell = divmod(first + lane, len(series))
            begin, end = batches[batch], batches[batch + 1]
            split = lo[end - 1]
            resume = hi[begin] if cores else split
            for i in range(begin, end, WIDTH):
                left = read_whole(lo.ctypes.data + 8 * i, end - i)
                right = read_whole(hi.ctypes.data + 8 * i, end - i)
                A = gather_record(State, suffixes + 8 * lane, PITCH, (split - left) * _STATE_BYTES)
                B = gather_record(
                    State, prefixes + 8 * lane, PITCH, (right - resume) * _STATE_BYTES
                )
                into = out + 8 * (cell * windows + i - batches[0])
                store_record(merge(A, B), into, 8 * windows * len(series), end - i)
