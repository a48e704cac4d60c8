"""The second road: everything that a call makes of whole series, in the order in which it does.

What else it needs comes as inputs beside the values: `times`, and for dates their `tick` in days
and their `days`; `periods`; the `groups` of `within`; the `parts` and `rules` that labels have
decided; and a table's `bands` and carried columns.
"""

from dataclasses import dataclass

import numpy as np

from xmoments._engine.factors import Factor
from xmoments._engine.reduction import Points
from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts, Series, for_each_series, taken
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
    clip: float | None = None
    mix: Mix = None
    #: The number of runs that the user has asked for.
    runs: int | None = None
    #: Whether several points share each step.
    is_pooled: bool = False

    def __len__(self) -> int:
        return len(self.request)

    def __call__(self, points: Points, threads: int | None = None) -> Floats:
        """Return the request's rows, as (result, *groups, *cells)."""
        return for_each_series(self.of_series, len(self), points, threads)

    def ready(self, series: Series) -> Series:
        """Return the series in order if that matters, and without the points that don't count."""
        request = self.request
        if not request.family.skipna:
            series = series.only(series.is_inside())
        if request.jackknife or request.is_ordered:
            series = series.in_time_order()
        return series if self.clip is None else Sample(request, series).clipped(self.clip)

    def of_series(self, series: Series) -> Floats:
        request, series = self.request, self.ready(series)
        if request.jackknife:
            return self._jackknife(series)
        if "periods" in series.inputs:
            series = Folded(series, request.family, self.mix).weighed()
        sample = Sample(request, series)
        source = InGroups(sample) if "groups" in series.inputs else sample
        return np.array(source.statistics(request.statistics))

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


@dataclass(frozen=True)
class TableJob:
    """Several jobs on the same points, for each band."""

    #: Each with whether it weighs by phase.
    jobs: tuple[tuple[Job, bool], ...]
    #: What picks the points for them all.
    picker: Job
    bands: int
    carried: int

    @property
    def _rows_of_band(self) -> int:
        return sum(len(job) for job, _ in self.jobs)

    def __len__(self) -> int:
        return self.bands * self._rows_of_band + 1 + self.carried

    def __call__(self, points: Points, threads: int | None = None) -> Floats:
        """Return the rows of each band, whether a cell has any step, and its first carried bits."""
        return for_each_series(self._of_sources, len(self), points, threads)

    def _of_sources(self, series: Series) -> Floats:
        names = [f"carried {i}" for i in range(self.carried)]
        first = np.zeros((1, 1), np.intp)
        if names and "times" in series.inputs:
            first = np.nan_to_num(series.inputs["times"], nan=np.inf).argmin(1)[:, None]
        rows = [series.lengths > 0]
        for name in names:
            bits = taken(series.inputs[name], first)[:, 0].astype(np.int64)
            rows.append(np.broadcast_to(bits.view(np.float64), series.lengths.shape))
        series = series.without(*names)
        found = self._of_bands(series) if "bands" in series.inputs else self._of_band(series)
        return np.vstack([found, *rows])

    def _of_bands(self, series: Series) -> Floats:
        """Take each band of each series for a group of a small table."""
        bands, count = series.inputs["bands"], len(series.lengths)
        is_in = series.is_inside() & (bands >= 0)
        codes = np.where(is_in, bands + self.bands * np.arange(count)[:, None], -1).astype(np.int32)
        points = Points(
            series.without("bands").inputs, (Factor(codes, count * self.bands),), (0, 1)
        )
        found = for_each_series(self._of_band, self._rows_of_band, points, threads=1)
        return found.reshape(-1, count, self.bands).transpose(2, 0, 1).reshape(-1, count)

    def _of_band(self, series: Series) -> Floats:
        if "errors" in series.inputs:
            values, errors = series.inputs["values"], series.inputs["errors"]
            if not errors.max() < np.inf:
                values = np.where(errors < np.inf, values, np.nan)
            series = series.with_inputs(values=values, noise=errors)
        if any(job.request.jackknife or job.request.is_ordered for job, _ in self.jobs):
            series = series.in_time_order()
        series = self.picker.ready(series)
        unfolded = series.without("periods")
        return np.vstack([job.of_series(series if folds else unfolded) for job, folds in self.jobs])
