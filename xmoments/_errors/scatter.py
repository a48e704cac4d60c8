"""From a statistic without each part of a cell to its standard error.

docs/rules/uncertainty.md has the formulas.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xmoments._kernels.spread import spread_of
from xmoments._stats.arithmetic import Array, Floats


class Shares:
    """What each part of some cells has of their weight. Its arrays are (part, cell)."""

    def __init__(
        self,
        own: Floats,
        rest: Floats,
        *,
        are_points: bool = False,
        in_order: bool = False,
    ) -> None:
        #: `rest` is 1 - `own`, but found without subtracting.
        self.own, self.rest = own, rest
        self.are_points = are_points
        #: Whether the parts follow each other, and so may be like their neighbours.
        self.in_order = in_order

    @cached_property
    def count(self) -> Any:
        if self.own.size and self.own.min() > 0:
            return np.full(self.own.shape[1], len(self.own))
        return np.count_nonzero(self.own > 0, axis=0)

    @cached_property
    def dof(self) -> Floats:
        """That of the parts."""
        # Rounding must not keep equal parts from their whole number.
        effective = 1 / np.einsum("kc,kc->c", self.own, self.own)
        effective = np.where(effective < self.count * (1 - 1e-12), effective, self.count)
        return np.where(self.count > 0, np.maximum(effective - 1, 1), np.nan)

    @cached_property
    def _roots(self) -> Floats:
        roots = np.sqrt(self.rest)
        return roots if (self.count == len(roots)).all() else np.where(self.own > 0, roots, 0)

    def error_of(self, values: Floats, whole: Floats, is_mean: bool) -> tuple[Floats, Floats]:
        """Return the standard error and its degrees of freedom."""
        stderr, lagged, spikiness = spread_of(values, self._roots, self.rest)
        dof = self.dof
        if self.in_order or not (is_mean and self.are_points):  # which keeps Student's own interval
            dof = _dof_of_scatter(dof, spikiness, self.count)
        if self.in_order:
            stderr, dof = _widened(stderr, dof, lagged, self.count)
        return np.where(self.count > 1, stderr, np.nan), np.maximum(dof, 1)


class Seasons(Shares):
    """Parts in order, which for some cells are the same stretches of each of a few years."""

    def __init__(self, own: Floats, rest: Floats, counts: Floats, in_a_year: Array) -> None:
        super().__init__(own, rest, in_order=True)
        self.counts, self.in_a_year = counts, np.broadcast_to(in_a_year, own.shape[1:])

    def error_of(self, values: Floats, whole: Floats, is_mean: bool) -> tuple[Floats, Floats]:
        stderr, dof = super().error_of(values, whole, is_mean)
        pulls = np.where(self.own > 0, self.rest * (whole - values), 0)
        for stretches in np.unique(self.in_a_year[self.in_a_year > 0]):
            cells = np.flatnonzero(self.in_a_year == stretches)
            arrays = (_by_year(own[:, cells], stretches) for own in (pulls, self.own, self.counts))
            error, freedom, is_seen_again = _without_cycle(*arrays)
            stderr[cells[is_seen_again]] = error[is_seen_again]
            dof[cells[is_seen_again]] = freedom[is_seen_again]
        return stderr, dof


def _by_year(array: Floats, stretches: int) -> Floats:
    padded = np.pad(array, [(0, -len(array) % stretches), (0, 0)])
    return padded.reshape(-1, stretches, array.shape[1])


def _without_cycle(pulls: Floats, own: Floats, counts: Floats) -> tuple[Floats, Floats, Array]:
    """Return the error and its freedom, and whether most of the weight recurs in another year.

    The arrays are (year, stretch, cell). What a stretch pulls in every year is no scatter. But if
    it has more or less than its even share of the weight, that pull shifts the estimate.
    """
    cover = own.sum(0)
    per_cover = 1 / np.where(cover > 0, cover, 1)
    level, of_others = pulls.sum(0) * per_cover, 1 - own * per_cover
    # A stretch that only one year has shows no scatter. It is taken to be like the rest.
    shows = (own > 0) & (of_others > 1e-12)
    left = ((pulls - own * level) / np.sqrt(of_others)).reshape(-1, own.shape[2])
    root, lagged, spikiness = spread_of(left, *[shows.reshape(left.shape)] * 2)
    parts, shown = shows.sum((0, 1)), (own * shows).sum((0, 1))
    dof = _dof_of_scatter(parts - shows.any(0).sum(0), spikiness, parts)
    stderr, dof = _widened(root / np.sqrt(shown), dof, lagged, parts)
    fullest = counts.max(0)
    is_full = counts >= fullest - fullest.sum(0) / 366  # a leap day is no unequal cover
    even = (counts * is_full).sum(0) / is_full.sum(0)
    shift = ((cover - even / even.sum(0)) * level).sum(0)
    return np.hypot(stderr, shift), np.maximum(dof, 1), shown > 0.5


class Observations(Shares):
    """Points with frequency weights, of which one observation goes at a time."""

    def __init__(self, weights: Floats, total: Floats) -> None:
        # A weight that rounding hides would bring in nothing but that rounding, magnified.
        is_seen = (weights >= 1) | (weights > 1e-15 * total)
        self.total, self.removed = total, np.minimum(weights, 1)
        super().__init__(is_seen * weights / total, 1 - self.removed / total, are_points=True)

    @cached_property
    def dof(self) -> Floats:
        return np.where(self.total >= 1, self.total - 1, np.nan)

    def error_of(self, values: Floats, whole: Floats, is_mean: bool) -> tuple[Floats, Floats]:
        pulls = (values - whole) * ((self.total - self.removed) / self.removed)
        each = np.broadcast_to(1 / self.total, pulls.shape)
        root, _, spikiness = spread_of(pulls, np.sqrt(self.own), each)
        dof = self.dof if is_mean else _dof_of_scatter(self.dof, spikiness, self.total)
        stderr = np.where(self.total > 1 + 1e-9, root / np.sqrt(self.dof), np.nan)
        return stderr, np.maximum(dof, 1)


class Without(NamedTuple):
    """A statistic of some cells without each of their parts."""

    #: As (part, cell), and with all the parts.
    values: Floats
    whole: Floats
    shares: Shares
    #: What has been taken from both. A mean's digits would otherwise hide its scatter.
    origin: Any = 0.0


def _dof_of_scatter(dof: Floats, spikiness: Floats, parts: Floats) -> Floats:
    """Lessen the degrees of freedom if a few parts make most of the scatter, as Satterthwaite did.

    `spikiness` is the sum of the squares of their shares of it.
    """
    excess = spikiness - 1 / parts
    return np.where(excess * dof > 2, 2 / excess, dof)


def _widened(stderr: Floats, dof: Floats, r: Floats, parts: Floats) -> tuple[Floats, Floats]:
    """Allow for the correlation r between neighbouring parts.

    The widening is an estimate too, and the less sure the larger it is, so it costs freedom.
    """
    rho = np.fmin(np.fmax(r + 1 / parts, 0), 0.9) * (parts >= 8)  # few parts bias r by -1 / K
    factor = np.minimum((1 + rho) / (1 - rho), np.maximum(parts / 4, 1))
    return stderr * np.sqrt(factor), np.maximum(dof / (factor * factor**2), np.minimum(dof, 4))
