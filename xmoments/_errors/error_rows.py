"""Puts together what a jackknife returns: statistics, their errors, and their intervals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from xmoments._errors.scatter import Without
from xmoments._stats import intervals
from xmoments._stats.arithmetic import Floats, State
from xmoments._stats.error_bars import NOISE, noise_level, scatter_of_variance
from xmoments._stats.intervals import Estimate, Tails
from xmoments._stats.request import Request, has_tails
from xmoments._stats.statistics import KURTOSIS, MEAN, SIZE, STD, VAR, Statistic

#: Gives statistics of the whole cells, for rows and changes to the request.
Statistics = Callable[..., Sequence[Floats] | Floats]


def left_out(request: Request) -> list[Statistic]:
    """Return the statistics that a jackknife must compute without each part."""
    rows = [_stand_in(request, row) for row in request.statistics if row.scale]
    return list(dict.fromkeys(row.original for row in request.bases_of([MEAN, *rows])))


def _stand_in(request: Request, row: Statistic) -> Statistic:
    """Where the parts are our choice, the error of the root follows from that of the variance."""
    return VAR if request.has_memory and row.original is STD else row.original


def error_rows(
    request: Request,
    statistics: Statistics,
    totals: Floats,
    without: Mapping[Statistic, Without],
    of_distances: Without | None = None,
    correction: Floats | None = None,
) -> Floats:
    """Return the request's rows, as (row, cell).

    If the statistics are of distances from groups' means, `of_distances` is the mean of those. The
    share `correction` of what correcting for sample size changes counts as an error too.
    """
    state = request.family.state_of(totals)
    stand_ins = [_stand_in(request, row) for row in request.statistics if row.scale]
    bases = request.bases_of([*request.statistics, *stand_ins])
    values = dict(zip(bases, statistics(bases), strict=True))
    with np.errstate(all="ignore"):
        rows = {row.name: request.made_from(values, row) for row in request.statistics}
        rows["dof"] = without[MEAN].shares.dof
        errors = {row: _error_of(row, without[row]) for row in {MEAN, *stand_ins}}
        if correction is not None:
            both = (statistics(errors, unbiased=unbiased) for unbiased in (True, False))
            for row, corrected, plain in zip(list(errors), *both, strict=True):
                errors[row] = (
                    np.hypot(errors[row][0], correction * (corrected - plain)),
                    errors[row][1],
                )

        tails = Tails()
        if has_tails(request.statistics):
            of_mean = errors[MEAN] if of_distances is None else _error_of(MEAN, of_distances)
            tails = _tails(request, statistics, state, of_mean[0])
        rows |= tails._asdict()

        for row in request.statistics:
            if row.scale is None:
                continue
            stand_in, value = _stand_in(request, row), rows[row.name]
            stderr, dof = errors[stand_in]
            if request.has_memory and stand_in is VAR:
                stderr = _of_spread(request, row, request.made_from(values, VAR), stderr, state)
            stderr = np.where(np.isnan(value), np.nan, stderr)
            dof = np.where(np.isnan(stderr), np.nan, dof)
            rows |= {f"{row.name}_stderr": stderr, f"{row.name}_dof": dof}
            if request.confidence is not None:
                t = intervals.students_t(dof, request.confidence)
                ends = intervals.ends(row.scale, Estimate(value, stderr, dof, tails), t)
                rows[f"{row.name}_low"], rows[f"{row.name}_high"] = ends
    return np.stack([rows[name] for name in request.rows])


def _error_of(row: Statistic, without: Without) -> tuple[Floats, Floats]:
    return without.shares.error_of(without.values, without.whole, is_mean=row is MEAN)


def _tails(request: Request, statistics: Statistics, state: State, stderr_of_mean: Floats) -> Tails:
    kurtosis, size, variance = statistics([KURTOSIS, SIZE, VAR], unbiased=True)
    noise: Any = noise_level(state) if NOISE in request.family.parts else 0.0
    tails = intervals.tails_of(kurtosis, size, variance + noise, stderr_of_mean)
    return tails._replace(noise_level=noise, tail_moment=tails.tails * variance * variance)


def _of_spread(
    request: Request, row: Statistic, variance: Floats, stderr: Floats, state: State
) -> Floats:
    """Return the error of the variance or its root, given the former's. Noise sets a floor."""
    if NOISE in request.family.parts:
        stderr = np.maximum(stderr, scatter_of_variance(state, np.maximum(variance, 0)))
    if row.original is VAR:
        return stderr
    return np.where(stderr == 0, 0, stderr / (2 * np.sqrt(variance)))
