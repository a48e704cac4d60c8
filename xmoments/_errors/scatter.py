"""From a statistic without each part of a cell to its standard error.

docs/rules/uncertainty.md has the formulas.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xmoments._kernels.spread import spread_of
from xmoments._stats.arithmetic import Floats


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
        return np.sqrt(self.rest, out=np.zeros_like(self.rest), where=self.own > 0)

    def error_of(self, values: Floats, whole: Floats, is_mean: bool) -> tuple[Floats, Floats]:
        """Return the standard error and its degrees of freedom."""
        stderr, lagged, spikiness = spread_of(values, self._roots, self.rest)
        dof = self.dof
        if self.in_order or not (is_mean and self.are_points):  # which keeps Student's own interval
            dof = _dof_of_scatter(dof, spikiness, self.count)
        if self.in_order:
            widening, dof = _widened(lagged, dof, self.count)
            stderr = stderr * np.sqrt(widening)
        return np.where(self.count > 1, stderr, np.nan), np.maximum(dof, 1)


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


def _widened(r: Floats, dof: Floats, parts: Floats) -> tuple[Floats, Floats]:
    rho = (parts * r + 1) / (parts - 4)
    rho = np.where((parts >= 8) & (rho > 0), np.minimum(rho, 0.9), 0.0)
    f = np.where(rho > 0, np.minimum((1 + rho) / (1 - rho), parts / 2 - 2), 1.0)
    fewer = 64 / np.minimum(parts, 64)
    doubt = np.minimum(f * f * fewer * np.sqrt(fewer), 4)
    return f, np.maximum(dof / doubt, np.minimum(dof, 4)) / f
