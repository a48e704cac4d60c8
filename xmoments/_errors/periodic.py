"""The jackknife of series with phase weights, which are made anew without each part."""

import numpy as np

from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts
from xmoments._errors.error_rows import error_rows, left_out
from xmoments._errors.leaving_out import by_row
from xmoments._errors.scatter import Shares
from xmoments._stats.arithmetic import Floats
from xmoments._stats.leaving_out import estimates_from
from xmoments._stats.request import Request
from xmoments._weights.periodic import Folded

#: The parts of a series, which are woven into each other, since a run would leave a hole in it.
_WOVEN = 20


def leave_out(request: Request, folded: Folded, parts: Parts | None) -> Floats:
    """Return the rows, as (result, series). The series have been sorted by time."""
    if parts is None:
        parts = Parts((np.cumsum(folded.used, 1) - folded.used) % _WOVEN, _WOVEN)
    sample, rows = Sample(request, folded.weighed()), left_out(request)
    count, pivots = sample.state.count, sample.state.pivot
    rests = (folded.weighed(parts.codes != part) for part in range(parts.size))
    states = np.stack([series.states(request.family) for series in rests], 1)
    left = request.family.state_of(states)
    with np.errstate(all="ignore"):
        rest = left.count / count
        values = np.array(estimates_from(pivots, request.only(rows).estimators.each, left))
    without = by_row(request, rows, values, sample.states, Shares(1 - rest, rest))
    # Phase weights make a sample more even than a random one, which the correction for sample size
    # assumes. What that correction changes is then an error too.
    mix = folded.mix
    h = 1 / (1 + np.exp(-(count - mix[0]) / mix[1])) if mix else np.ones(1)
    return error_rows(request, sample.statistics, sample.states, without, correction=h)
