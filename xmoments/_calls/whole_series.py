"""The second road: everything that a call makes of whole series, in the order in which it does.

What else it needs comes as inputs beside the values: `times`, and their `days` if they are dates;
`periods`; the `groups` of `within`; and the `parts` and `rules` that labels have decided.
"""

from dataclasses import dataclass

import numpy as np

from xmoments._engine.reduction import Points
from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts, Series, for_each_series
from xmoments._errors import jackknife, periodic
from xmoments._errors.parts import parts_in, with_cut
from xmoments._errors.within import InGroups
from xmoments._stats.arithmetic import Floats
from xmoments._stats.request import Request
from xmoments._weights.gap_schemes import Mix
from xmoments._weights.periodic import Folded


@dataclass(frozen=True)
class Job:
    """What a task needs to know of a plan."""

    request: Request
    #: The number of runs that the user has asked for.
    runs: int | None
    #: Whether several points share each step.
    is_pooled: bool
    mix: Mix

    def __call__(self, points: Points, threads: int | None = None) -> Floats:
        """Return the request's rows, as (result, *groups, *cells)."""
        return for_each_series(self._of_series, len(self.request), points, threads)

    def _of_series(self, series: Series) -> Floats:
        request = self.request
        if not request.family.skipna:
            series = series.only(series.is_inside())
        if "times" in series.inputs and (request.jackknife or request.is_ordered):
            series = series.sorted_by("times")
        if request.jackknife:
            return self._jackknife(series)
        if "periods" in series.inputs:
            series = Folded(series, request.family, self.mix).weighed()
        return np.array(Sample(request, series).statistics(request.statistics))

    def _jackknife(self, series: Series) -> Floats:
        request = self.request
        if "parts" in series.inputs:
            series = series.only(series.inputs["parts"] >= 0)
        elif request.has_memory or self.runs:
            series = with_cut(series, self.runs)
        if "periods" in series.inputs:
            folded = Folded(series, request.family, self.mix)
            return periodic.leave_out(request, folded, self._parts(Sample(request, series)))
        sample = Sample(request, series)
        if "groups" in series.inputs:
            return InGroups(sample).jackknife(self._parts(sample))
        return jackknife.of_series(sample, self._parts(sample))

    def _parts(self, sample: Sample) -> Parts | None:
        if not (self.request.has_memory or "parts" in sample.series.inputs):
            return None
        return parts_in(sample.series, self.request.family, sample.state.count, self.is_pooled)
