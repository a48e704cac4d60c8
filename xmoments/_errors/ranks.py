"""The errors of what is made of sorted points, from the one sort of each series."""

from typing import NamedTuple

import numpy as np

from xmoments._engine.sample import Sample
from xmoments._engine.series import Parts
from xmoments._errors.scatter import Shares, Without
from xmoments._stats import intervals, lmoments
from xmoments._stats.arithmetic import Floats
from xmoments._stats.shares import Share
from xmoments._stats.statistics import LMOMENTS, Statistic

#: The confidence of the interval from whose width the standard error is taken.
_USUAL = 0.95


class Bounds(NamedTuple):
    stderr: Floats
    dof: Floats
    low: Floats
    high: Floats


def lmoments_without(
    sample: Sample, parts: Parts | None, shares: Shares
) -> dict[Statistic, Without]:
    """Return λ2, λ3 and λ4 without each part."""
    size = len(shares.own)
    found = sample.of_sorted(lmoments.without_each_part, np.zeros((1, 0)), 3 * size, parts)
    return {
        row: Without(values, whole, shares)
        for row, values, whole in zip(LMOMENTS, np.split(found, 3), sample.lmoments, strict=True)
    }


def bounds_of(sample: Sample, parts: Parts | None, shares: Shares, share: Share) -> Bounds:
    """Take Student's interval for a share on the arcsine scale, and turn its ends into values."""
    found = sample.of_sorted(share.pulls, np.array([[share.level]]), 2 + len(shares.own), parts)
    variance, step, pulls = found[0], found[1], found[2:]
    error, dof = shares.error_of(pulls / shares.rest, np.zeros(1), is_mean=False)
    # No share is surer than that of independent points.
    per_point = np.maximum(error**2 / np.maximum(variance, 1e-12), 1 / sample.size)
    angle = np.arcsin(np.sqrt(share.level))

    def ends(t: Floats) -> Floats:
        reach = np.multiply.outer(t * np.sqrt(per_point), [-0.5, 0.5])
        return sample.of_sorted(share.values_at, np.sin((angle + reach).clip(0, np.pi / 2)) ** 2, 2)

    t = intervals.students_t(dof, _USUAL)
    low, high = ends(t)
    # On a tie, the next sample may well give the next value.
    stderr = np.sqrt(((high - low) / (2 * t)) ** 2 + (step / 2) ** 2)
    if (confidence := sample.request.confidence) not in (None, _USUAL):
        low, high = ends(intervals.students_t(dof, float(confidence or 0)))
    return Bounds(stderr, dof, low, high)
