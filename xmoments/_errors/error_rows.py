"""Puts together what a jackknife returns: statistics, their errors, and their intervals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from xmoments._errors import thin
from xmoments._errors.ranks import Bounds
from xmoments._errors.scatter import Without
from xmoments._stats import intervals
from xmoments._stats.arithmetic import Floats, State
from xmoments._stats.error_bars import NOISE, noise_level, scatter_of_variance
from xmoments._stats.intervals import Estimate, Scale, Tails
from xmoments._stats.request import Request, reads_tails
from xmoments._stats.shares import Share
from xmoments._stats.statistics import KURTOSIS, MEAN, SIZE, STD, VAR, Statistic

#: Gives statistics of the whole cells, for rows and changes to the request.
Statistics = Callable[..., Sequence[Floats] | Floats]


def left_out(request: Request) -> list[Statistic]:
    """Return the statistics that a jackknife must compute without each part."""
    return list(dict.fromkeys(row.original for row in request.bases_of(_with_errors(request))))


def _with_errors(request: Request) -> list[Statistic]:
    """Return those whose scatter it needs."""
    rows = [_stand_in(request, row) for row in request.statistics if row.scale and not row.share]
    return list(dict.fromkeys([MEAN, *rows]))


def _stand_in(request: Request, row: Statistic) -> Statistic:
    """Where the parts are our choice, the error of the root follows from that of the variance."""
    return VAR if request.has_memory and row.original is STD else row.original


def error_rows(
    request: Request,
    statistics: Statistics,
    totals: Floats,
    without: Mapping[Statistic, Without],
    *,
    bounds: Callable[[Share], Bounds] | None = None,
    of_distances: Without | None = None,
    correction: Floats | None = None,
) -> Floats:
    """Return the request's rows, as (row, cell).

    If the statistics are of distances from groups' means, `of_distances` is the mean of those. The
    share `correction` of what correcting for sample size changes counts as an error too.
    """
    state = request.family.state_of(totals)
    bases = request.bases_of([*request.statistics, *_with_errors(request)])
    values = dict(zip(bases, statistics(bases), strict=True))
    with np.errstate(all="ignore"):
        errors = {row: _error_of(request, row, without) for row in _with_errors(request)}
        if correction is not None:
            for row, change in _corrections(statistics, list(errors)).items():
                errors[row] = np.hypot(errors[row][0], correction * change), errors[row][1]
        tails = Tails()
        if reads_tails(request.statistics, request.has_memory):
            of_mean = (
                errors[MEAN]
                if of_distances is None
                else _error_of(request, MEAN, {MEAN: of_distances})
            )
            tails = _tails(request, statistics, state, of_mean[0])
            if request.has_memory:
                errors |= thin.doubted(
                    request, errors, statistics([VAR])[0], tails, of_distances is None
                )

        rows = {"dof": without[MEAN].shares.dof, **tails._asdict()}
        for row in request.statistics:
            value = rows[row.name] = request.made_from(values, row)
            if row.share and bounds:
                found = bounds(row.share)
            elif row.scale:
                stderr, dof = errors[_stand_in(request, row)]
                if request.has_memory and _stand_in(request, row) is VAR:
                    stderr = _of_spread(request, row, values[VAR], stderr, state)
                found = _on_scale(
                    row.scale, Estimate(value, stderr, dof, tails), request.confidence
                )
            else:
                continue
            is_unknown = np.isnan(value) | np.isnan(found.stderr)
            found = found._replace(
                low=np.minimum(found.low, value), high=np.maximum(found.high, value)
            )
            for suffix, array in found._asdict().items():
                rows[f"{row.name}_{suffix}"] = np.where(is_unknown, np.nan, array)
    return np.stack([rows[name] for name in request.rows])


def _error_of(
    request: Request, row: Statistic, without: Mapping[Statistic, Without]
) -> tuple[Floats, Floats]:
    if row in without:
        values, whole, shares, _ = without[row]
        return shares.error_of(values, whole, is_mean=row is MEAN)
    bases = {base: without[base.original] for base in request.bases_of([row])}
    values = request.made_from({base: own.values + own.origin for base, own in bases.items()}, row)
    whole = request.made_from({base: own.whole + own.origin for base, own in bases.items()}, row)
    return without[MEAN].shares.error_of(values, whole, is_mean=False)


def _corrections(statistics: Statistics, rows: list[Statistic]) -> dict[Statistic, Floats]:
    changes = np.subtract(statistics(rows, unbiased=True), statistics(rows, unbiased=False))
    return dict(zip(rows, changes, strict=True))


def _on_scale(scale: Scale, estimate: Estimate, confidence: float | None) -> Bounds:
    ends = estimate.value, estimate.value
    if confidence is not None:
        ends = intervals.ends(scale, estimate, intervals.students_t(estimate.dof, confidence))
    return Bounds(estimate.stderr, estimate.dof, *ends)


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
