"""Puts together what a jackknife returns: statistics, their errors, and their intervals."""

from dataclasses import replace

import numpy as np

from xmoments._families import intervals
from xmoments._families.arithmetic import Floats, State
from xmoments._families.error_bars import NOISE, noise_level, scatter_of_variance
from xmoments._families.intervals import Estimate, Tails
from xmoments._families.statistics import STATISTICS, Request
from xmoments._kernels.estimate import finished


def error_rows(request: Request, scatter: Floats, totals: Floats) -> Floats:
    """Return the request's rows, as (row, *cells), from the states of whole cells.

    `scatter` has an estimate, a standard error and a dof for each of `request.left_out`, and then
    the dof of the parts.
    """
    rows = {"dof": scatter[-1]}
    estimates = {
        name: Estimate(*scatter[3 * i : 3 * i + 3]) for i, name in enumerate(request.left_out)
    }
    plain = replace(request, jackknife=False)
    if others := tuple(name for name in request.statistics or () if not STATISTICS[name].scale):
        rows |= zip(others, finished(replace(plain, statistics=others), totals), strict=True)
    state = State(dict(zip(request.family.fields, totals, strict=True)))
    tails = _tails(plain, totals, state, estimates["mean"].stderr) if request.has_tails else Tails()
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


def _tails(plain: Request, totals: Floats, state: State, stderr_of_mean: Floats) -> Tails:
    names = "kurtosis", "effective_size", "var"
    kurtosis, size, variance = finished(replace(plain, statistics=names, unbiased=True), totals)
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
