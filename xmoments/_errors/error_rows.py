"""Puts together what a jackknife returns: statistics, their errors, and their intervals."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xmoments._kernels.estimate import finished
from xmoments._stats import intervals
from xmoments._stats.arithmetic import Floats, State
from xmoments._stats.error_bars import NOISE, noise_level, scatter_of_variance
from xmoments._stats.intervals import Estimate, Tails
from xmoments._stats.leaving_out import dof_of_scatter
from xmoments._stats.statistics import STATISTICS, Request

_Finish = Callable[[Request], Floats]


def scatter_of(without: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Do what the jackknife's kernel does, for estimates as (part, statistic, series).

    Return their standard errors and degrees of freedom, and those of the parts.
    """
    is_part = shares > 0
    parts, rest = is_part.sum(0), np.where(is_part, 1 - shares, 0)[:, None]
    without = np.where(is_part[:, None], without, 0)
    gaps = np.sqrt(rest) * (without - (rest * without).sum(0) / rest.sum(0))
    variance = np.where(parts > 1, (gaps**2).sum(0), np.nan)
    of_parts = np.where(parts > 0, np.maximum(1 / (shares**2).sum(0) - 1, 1), np.nan)
    dof: Any = dof_of_scatter(of_parts, ((gaps**2 / variance) ** 2).sum(0), parts)  # type: ignore[arg-type]
    return np.sqrt(variance), np.maximum(dof, 1), of_parts


def error_rows(
    request: Request,
    scatter: Floats,
    totals: Floats,
    of_cells: _Finish | None = None,
    stderr_of_rest: Floats | None = None,
) -> Floats:
    """Return the request's rows, as (row, *cells), from the states of whole cells.

    `scatter` has an estimate, a standard error and a dof for each of `request.left_out`, and then
    the dof of the parts. `of_cells` gives other statistics, if the totals don't. If the statistics
    are of what is left of the points, `stderr_of_rest` is the standard error of the mean of that.
    """
    of_cells = of_cells or partial(finished, states=totals)
    rows = {"dof": scatter[-1]}
    estimates = {
        name: Estimate(*scatter[3 * i : 3 * i + 3]) for i, name in enumerate(request.left_out)
    }
    plain = replace(request, jackknife=False)
    if others := tuple(name for name in request.statistics or () if not STATISTICS[name].scale):
        rows |= zip(others, of_cells(replace(plain, statistics=others)), strict=True)
    state = request.family.state_of(totals)
    tails = Tails()
    if request.has_tails:
        stderr = estimates["mean"].stderr if stderr_of_rest is None else stderr_of_rest
        tails = _tails(plain, of_cells, state, stderr)
    rows |= tails._asdict()

    for name in request.statistics or ():
        if scale := STATISTICS[name].scale:
            estimate = _estimate(request, name, estimates, state)._replace(tails=tails)
            rows |= {
                name: estimate.value,
                f"{name}_stderr": estimate.stderr,
                f"{name}_dof": estimate.dof,
            }
            if request.confidence is not None:
                t = intervals.students_t(estimate.dof, request.confidence)
                rows[f"{name}_low"], rows[f"{name}_high"] = intervals.ends(scale, estimate, t)
    return np.stack([rows[name] for name in request.rows])


def _tails(plain: Request, of_cells: _Finish, state: State, stderr_of_mean: Floats) -> Tails:
    names = "kurtosis", "effective_size", "var"
    kurtosis, size, variance = of_cells(replace(plain, statistics=names, unbiased=True))
    with np.errstate(all="ignore"):
        noise = noise_level(state) if NOISE in plain.family.parts else 0.0
        tails = intervals.tails_of(kurtosis, size, variance + noise, stderr_of_mean)
        return tails._replace(noise_level=noise, tail_moment=tails.tails * variance * variance)


def _estimate(
    request: Request, name: str, estimates: dict[str, Estimate], state: State
) -> Estimate:
    """Where the parts are our choice, the spread gets one error, and noise sets a floor to it."""
    is_spread = name == "std" or STATISTICS[name] is STATISTICS["var"]
    if not (request.chooses_parts and is_spread):
        return estimates[name]
    variance, stderr, dof, _ = estimates["var" if name == "std" else name]
    with np.errstate(all="ignore"):
        if NOISE in request.family.parts:
            stderr = np.maximum(stderr, scatter_of_variance(state, np.maximum(variance, 0)))
        if name != "std":
            return Estimate(variance, stderr, dof)
        std = np.sqrt(variance)
        if NOISE in request.family.parts:
            std = np.where(variance > 0, std, np.nan)
        return Estimate(std, np.where(stderr == 0, 0 * std, stderr / (2 * std)), dof + 0 * std)
