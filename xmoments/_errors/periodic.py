"""The jackknife of series with phase weights, which are made anew without each part."""

from dataclasses import replace

import numpy as np

from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts
from xmoments._errors.error_rows import error_rows, left_out
from xmoments._errors.jackknife import without_parts
from xmoments._errors.leaving_out import by_row
from xmoments._errors.ranks import Bounds, bounds_of
from xmoments._errors.scatter import Shares, Without
from xmoments._stats.arithmetic import Floats
from xmoments._stats.leaving_out import estimates_from
from xmoments._stats.request import Request
from xmoments._stats.shares import Share
from xmoments._stats.statistics import LMOMENTS, MEAN
from xmoments._weights.periodic import Folded

#: The parts of a series, which are woven into each other, since a run would leave a hole in it.
_WOVEN = 20


def leave_out(request: Request, folded: Folded, parts: Parts | None) -> Floats:
    """Return the rows, as (result, series). The series have been sorted by time."""
    if parts is None:
        parts = Parts((np.cumsum(folded.used, 1) - folded.used) % _WOVEN, _WOVEN)
    sample, rows = Sample(request, folded.weighed()), left_out(request)
    of_state, unlimited = [row for row in rows if row.of_state], replace(request, min_count=0)
    states, lmoments = [], []
    for part in range(parts.size):
        rest = Sample(unlimited, folded.weighed(parts.codes != part))
        states.append(rest.states)
        lmoments += [rest.lmoments] if len(of_state) < len(rows) else []
    left, count = request.family.state_of(np.stack(states, 1)), sample.state.count
    with np.errstate(all="ignore"):
        shares = Shares(1 - left.count / count, left.count / count)
        values = estimates_from(sample.state.pivot, request.only(of_state).estimators.each, left)
    without = by_row(request, of_state, np.array(values), sample.states, shares)
    for i, row in enumerate(LMOMENTS if lmoments else ()):
        without[row] = Without(np.array(lmoments)[:, i], sample.lmoments[i], shares)

    def bounds(share: Share) -> Bounds:
        """A share is never taken to be surer than independent points, so its weights may stay."""
        return bounds_of(sample, parts, without_parts(sample, [MEAN], parts)[MEAN].shares, share)

    # Phase weights make a sample more even than a random one, which the correction for sample size
    # assumes. What that correction changes is then an error too.
    mix = folded.mix
    h = 1 / (1 + np.exp(-(count - mix[0]) / mix[1])) if mix else np.ones(1)
    return error_rows(
        request, sample.statistics, sample.states, without, bounds=bounds, correction=h
    )
