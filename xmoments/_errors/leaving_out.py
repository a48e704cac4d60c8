"""The statistics of states without each part of their cells, where parts are states or points."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xmoments._engine.reduction import Points, every_state
from xmoments._errors.scatter import Shares, Without
from xmoments._kernels.all_but_one import MOST_PARTS, all_but_one
from xmoments._kernels.merge import pooled
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import Family, family_of
from xmoments._stats.leaving_out import LeavingOut, estimates_from, locates
from xmoments._stats.request import Request
from xmoments._stats.statistics import WEIGHT, Statistic


def rests_of(
    request: Request,
    rows: Sequence[Statistic],
    arrays: Sequence[Array],
    of_states: bool,
    totals: Floats,
    more: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Return the weight that is left without each part, and the rows, as (row, part, cell).

    The arrays are the family's fields or inputs, each as (part, cell). The states `more` are of
    points that are never left out, and `totals` are those of everything.
    """
    # A missing point that spoils has already done so in the totals.
    family = request.family.of_states if of_states else family_of(frozenset(request.family.parts))
    scan = LeavingOut(family, of_states, request.only([WEIGHT, *rows]).estimators.each)
    found = _without_each(scan, arrays, totals, more)
    return found[0], found[1:]


def by_row(
    request: Request, rows: Sequence[Statistic], values: Floats, totals: Floats, shares: Shares
) -> dict[Statistic, Without]:
    """Put the statistics without each part with those of the whole cells."""
    state = request.family.state_of(totals)
    with np.errstate(all="ignore"):
        wholes = estimates_from(state.pivot, request.only(rows).estimators.each, state)
    return {
        row: Without(own, whole, shares, state.pivot if locates(row) else 0.0)
        for row, own, whole in zip(rows, values, wholes, strict=True)
    }


def _without_each(
    scan: LeavingOut, arrays: Sequence[Array], totals: Floats, more: Floats | None
) -> Floats:
    if len(arrays[0]) > MOST_PARTS:
        return _by_pieces(scan, arrays, totals, more)
    family, origins = scan.family, totals[scan.family.fields.index("pivot")]
    if more is None:
        more = totals
    else:
        scan, totals = replace(scan, has_more=True), _pooled(family, arrays, scan.of_states)
    found, in_doubt = all_but_one(scan, arrays, totals, more, origins)
    if in_doubt.any():
        # Without a spike, the mean lies too far from the pivot for sums. Merges don't mind.
        inputs = {name: own[:, in_doubt] for name, own in zip(family.inputs, arrays, strict=True)}
        each = every_state(family, Points(inputs, (), ()))[:, 0]
        scan = replace(scan, family=family.of_states, of_states=True)
        of_cells = (array[..., in_doubt] for array in (totals, more, origins))
        found[..., in_doubt] = all_but_one(scan, [*each], *of_cells)[0]
    return found


def _by_pieces(
    scan: LeavingOut, arrays: Sequence[Array], totals: Floats, more: Floats | None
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
    each = _pooled(scan.family, pieces, scan.of_states).reshape(-1, cells, count)
    others = _without_each(LeavingOut(scan.family.of_states, True), [*each.mT], totals, more)
    found = _without_each(scan, pieces, totals.repeat(count, 1), others.mT.reshape(len(each), -1))
    by_piece = found.reshape(-1, length, cells, count).transpose(0, 3, 1, 2)
    return by_piece.reshape(len(found), -1, cells)[:, :parts]


def _pooled(family: Family, arrays: Sequence[Array], of_states: bool) -> Floats:
    if of_states:
        return pooled(family, np.array(arrays), [1])
    return every_state(family, Points(dict(zip(family.inputs, arrays, strict=True)), (), (0,)))[
        :, 0
    ]
