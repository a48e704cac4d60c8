"""The statistics of states without each part of their cells, where parts are states or points."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from xmoments._engine.reduction import Points, every_state
from xmoments._engine.tiles import even_slices
from xmoments._errors.scatter import Shares, Without
from xmoments._kernels.all_but_one import MOST_PARTS, all_but_one
from xmoments._kernels.estimate import finished
from xmoments._kernels.merge import merged, pooled
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import Family, family_of
from xmoments._stats.leaving_out import LeavingOut
from xmoments._stats.request import Request
from xmoments._stats.statistics import WEIGHT, Statistic

#: The states that are made together, and finished while they are in cache.
_STATES = 2**15

#: Turns states as (field, part, cell), with each cell's pivot, into rows.
_Finish = Callable[[Floats, Floats], Floats]


def rests_of(
    request: Request,
    rows: Sequence[Statistic],
    arrays: Sequence[Array],
    of_states: bool,
    totals: Floats,
    besides: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the weight that is left without each part, and the rows, as (row, part, cell).

    The arrays are the family's fields or inputs, each as (part, cell). The states `besides` are of
    points that are never left out, and `totals` are those of everything.
    """
    # A missing point that spoils has already done so in the totals.
    family = request.family.of_states if of_states else family_of(frozenset(request.family.parts))
    finish = partial(statistics_of_rest, request, [WEIGHT, *rows])
    found = _without_each(finish, family, arrays, of_states, totals, besides)
    return found[0], found[1:]


def statistics_of_rest(
    request: Request, rows: Sequence[Statistic], states: Floats, pivots: Floats
) -> Floats:
    """Return statistics, of which those that locate count from a pivot. It changes the states."""
    out = np.empty((len(rows), *states.shape[1:]))
    for locates in False, True:
        if places := [i for i, row in enumerate(rows) if _locates(row) == locates]:
            if locates:
                states[request.family.fields.index("pivot")] -= pivots
            own = request.only([rows[i] for i in places], of_rest=True, min_count=0)
            out[places] = finished(own, states)
    return out


def by_row(
    request: Request, rows: Sequence[Statistic], values: Floats, totals: Floats, shares: Shares
) -> dict[Statistic, Without]:
    """Put what `statistics_of_rest` has given with the same of the whole cells."""
    pivots = totals[request.family.fields.index("pivot")]
    wholes = statistics_of_rest(request, rows, totals.copy(), pivots)
    return {
        row: Without(own, whole, shares, pivots if _locates(row) else 0.0)
        for row, own, whole in zip(rows, values, wholes, strict=True)
    }


def _locates(row: Statistic) -> bool:
    return row.order == 1


def _without_each(
    finish: _Finish,
    family: Family,
    arrays: Sequence[Array],
    of_states: bool,
    totals: Floats,
    besides: Floats | None,
) -> Floats:
    parts, cells = arrays[0].shape
    if parts > MOST_PARTS:
        return _by_pieces(finish, family, arrays, of_states, totals, besides)
    pivots, out = totals[family.fields.index("pivot")], np.empty(0)
    if besides is not None:
        totals = _pooled(family, arrays, of_states)
    for cut in even_slices(cells, _STATES // parts):
        states = _all_but_one(
            family, [array[:, cut] for array in arrays], of_states, totals[:, cut]
        )
        if besides is not None:
            states = merged(family, states, np.broadcast_to(besides[:, None, cut], states.shape))
        found = finish(states, pivots[cut])
        if not cut.start:
            out = np.empty((len(found), parts, cells))
        out[..., cut] = found
    return out


def _all_but_one(
    family: Family, arrays: Sequence[Array], of_states: bool, totals: Floats
) -> Floats:
    states, in_doubt = all_but_one(LeavingOut(family, of_states), arrays, totals)
    if not in_doubt.any():
        return states
    # Without a spike, the mean lies too far from the pivot for sums. Merges have no such trouble.
    inputs = {name: own[:, in_doubt] for name, own in zip(family.inputs, arrays, strict=True)}
    each = every_state(family, Points(inputs, (), ()))[:, 0]
    states = states.copy()
    states[..., in_doubt] = _all_but_one(family.of_states, [*each], True, totals[:, in_doubt])
    return states


def _by_pieces(
    finish: _Finish,
    family: Family,
    arrays: Sequence[Array],
    of_states: bool,
    totals: Floats,
    besides: Floats | None,
) -> Floats:
    """Take each piece of a long cell for a cell, beside which all the other pieces stay."""
    parts, cells = arrays[0].shape
    count = math.ceil(parts / MOST_PARTS)
    length = math.ceil(parts / count)

    def in_pieces(array: Array) -> Array:
        padded = np.zeros((cells, count * length), array.dtype)
        padded[:, :parts] = array.T
        return padded.reshape(-1, length).T

    pieces = list(map(in_pieces, arrays))
    each = _pooled(family, pieces, of_states).reshape(-1, cells, count).transpose(0, 2, 1)
    others = _without_each(
        lambda states, _: states, family.of_states, [*each], True, totals, besides
    )
    others = others.transpose(0, 2, 1).reshape(len(others), -1)
    found = _without_each(finish, family, pieces, of_states, totals.repeat(count, 1), others)
    return (
        found.reshape(-1, length, cells, count)
        .transpose(0, 3, 1, 2)
        .reshape(len(found), -1, cells)[:, :parts]
    )


def _pooled(family: Family, arrays: Sequence[Array], of_states: bool) -> Floats:
    if of_states:
        return pooled(family, np.array(arrays), [1])
    return every_state(family, Points(dict(zip(family.inputs, arrays, strict=True)), (), (0,)))[
        :, 0
    ]
