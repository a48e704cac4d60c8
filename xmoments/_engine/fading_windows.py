"""Fading windows along the last axis of arrays in memory."""

import math
from collections.abc import Sequence

import numpy as np

from xmoments._engine.checks import tolerance_of
from xmoments._engine.extents import Decays
from xmoments._engine.moving import Steps
from xmoments._engine.tiles import Tile, even_slices, run_all, tiles
from xmoments._kernels.codegen.lanes import WIDTH
from xmoments._kernels.fade import fade
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.fading import Fading
from xmoments._stats.family import Family
from xmoments._stats.request import Request

#: The points that are checked and scanned together, while they are in cache.
_POINTS = 2**18
#: A lone series is cut into pieces of this length, to fill the lanes.
PIECE = 1000


def windows(
    steps: Steps, decays: Decays, request: Request, before: Floats | None = None, threads: int = 1
) -> Floats:
    """Return what was requested, as (result, *series, step), going on from a summary `before`."""
    out = np.empty((len(request), *steps.shape))
    _scan(steps, decays, request, before, out, threads)
    return out


def total(steps: Steps, decays: Decays) -> Floats:
    """Return the summary of all the steps, as (row, *series); `Fading` says what it holds."""
    return _scan(steps, decays, Request(steps.family), None, None, 1)


def carried(family: Family, before: Floats, total: Floats) -> Floats:
    """Return the summary of two stretches, one after the other."""
    return fade(Fading(family.of_states, (), True), [*total[..., None]], before, 0, None)


def _nothing(scan: Fading, *shape: int) -> Floats:
    return np.multiply.outer([*vars(scan.nothing()).values()], np.ones(shape))


def _scan(
    steps: Steps,
    decays: Decays,
    request: Request,
    before: Floats | None,
    out: Floats | None,
    threads: int,
) -> Floats:
    *series, length = shape = steps.shape
    family, tolerance = steps.family, tolerance_of(steps.inputs.get("weights", np.empty(0)))
    scan = Fading(family, request.estimators.each, steps.states is not None)
    states = _nothing(scan, *series) if before is None else before.copy()

    def work(tile: Tile) -> None:
        cells = (slice(None), *tile[:-1])
        for stretch in even_slices(length, _POINTS // max(1, states[cells][0].size)):
            ready = steps.checked((*tile[:-1], stretch), tolerance)
            if ready.states is None:
                columns = [*(ready.inputs[name] for name in family.inputs), decays.factors[stretch]]
            else:  # a stretch fades up to its last point, and has no tail after it
                columns = [*ready.states, decays.factors[stretch], np.ones(())]
            arrays = np.broadcast_arrays(*columns)
            into = None if out is None else out[(*cells, stretch)]
            states[cells] = _in_pieces(scan, arrays, states[cells], request.min_count, into)

    # Where series lie side by side, a few steps of many keep each cache line in use.
    run_all(work, tiles(shape, range(len(series)), max(512, _POINTS // max(1, length))), threads)
    return states


def _in_pieces(
    scan: Fading, arrays: Sequence[Array], before: Floats, min_count: int, out: Floats | None
) -> Floats:
    """Scan the pieces of a long series side by side: for their totals, then from their starts."""
    *series, length = arrays[0].shape
    if math.prod(series) >= WIDTH or length < WIDTH * PIECE:
        return fade(scan, arrays, before, min_count, out)
    count = length // PIECE

    def pieces(array: Array) -> Array:
        return array[..., : count * PIECE].reshape(*array.shape[:-1], count, PIECE)

    cut, starts = [*map(pieces, arrays)], _nothing(scan, *series, count + 1)
    totals, starts[..., 0] = fade(scan, cut, starts[..., 1:], min_count, None), before
    fade(Fading(scan.family.of_states, (), True), [*totals], before, 0, starts[..., 1:])
    if out is not None:
        fade(scan, cut, starts[..., :-1], min_count, pieces(out))
    rest = [array[..., count * PIECE :] for array in arrays]
    return fade(
        scan, rest, starts[..., -1], min_count, None if out is None else out[..., count * PIECE :]
    )
