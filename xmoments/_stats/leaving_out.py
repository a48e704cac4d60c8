"""The arithmetic of the jackknife: each statistic's scatter as a cell's parts are left out in turn.

What is left is a prefix of the parts joined to a suffix, so nothing is ever subtracted.
"""

import math
from dataclasses import dataclass
from typing import Any

from xmoments._stats.arithmetic import (
    TINY,
    Pivots,
    Record,
    Results,
    State,
    is_number,
    rough_inverse,
    sqrt,
    where,
)
from xmoments._stats.family import Family
from xmoments._stats.statistics import STATISTICS, Estimator

#: The most parts into which we cut a cell, unless they are years.
PARTS = 64


class Step(Record):
    """What a scan takes in: a point or a state."""


class Running(Record):
    """What a scan holds: sums or a state."""


class Scatter(Record):
    """Running sums of the estimates that each lack one part, taken from that of the whole."""


def _least(a: float, b: float) -> float:
    return where(a < b, a, b)


def dof_of_scatter(dof: float, spikiness: float, parts: float) -> float:
    """Lessen the degrees of freedom if a few parts make most of the scatter, as Satterthwaite did.

    `spikiness` is the sum of the squares of their shares of it.
    """
    excess = spikiness - 1 / parts
    return where(excess * dof > 2, 2 / excess, dof)


def widening_for(r: float, parts: float) -> float:
    """Return the factor on a variance for the correlation r that is left between neighbours."""
    rho = (parts * r + 1) / (parts - 4)  # less the bias that r has with few parts
    rho = where((parts >= 8) & (rho > 0), _least(rho, 0.9), 0.0)
    # Among few parts, a large r is mostly chance.
    return where(rho > 0, _least((1 + rho) / (1 - rho), parts / 2 - 2), 1.0)


def dof_left(dof: float, widening: float, parts: float) -> float:
    """Return the degrees of freedom that are left once the error has been widened.

    The widening is an estimate too, and the less sure the larger it is and the fewer the parts.
    Among the many cells of a map, some will have got it far too small.
    """
    fewer = PARTS / _least(parts, PARTS)
    doubt = _least(widening * widening * fewer * sqrt(fewer), 4.0)
    return where(dof / doubt > 4, dof / doubt, _least(dof, 4.0)) / widening


@dataclass(frozen=True)
class LeavingOut:
    """A jackknife, as its kernel sees it."""

    family: Family
    estimators: tuple[Estimator, ...]
    #: Whether the parts are states. Otherwise they are points, or with frequency weights the
    #: observations that those stand for.
    of_states: bool
    frequency: bool
    #: Sums about the cell's mean are fast. Merges serve where those can't be trusted.
    by_sums: bool
    #: Whether the parts follow each other, and so may be like their neighbours.
    in_order: bool

    @property
    def layout(self) -> Any:
        family, each = self.family, range(len(self.estimators))
        shared = ["parts", "share", "p2", "doubt", "unit", "power0"]
        of_each = ["whole", "mean", "squares", "power1_", "power2_", "power3_", "power4_"]
        if self.in_order:
            shared += ["last", "lag0"]
            of_each += ["last_", "lag1_", "lag2_"]
        results = [f"{name}{i}" for i in each for name in ("estimate", "stderr", "dof")]
        return family.layout | {
            Step: family.fields if self.of_states else family.inputs,
            Running: tuple(vars(self.nothing())),
            Scatter: (*shared, *(f"{name}{i}" for i in each for name in of_each)),
            Results: (*results, "dof", "doubt"),
        }

    def no_step(self) -> Step:
        return Step(dict.fromkeys(self.layout[Step], 0.0))

    def no_state(self) -> State:
        return self.family.no_state()

    def nothing(self) -> Running:
        return Running(vars(self.family.no_sums() if self.by_sums else self.family.no_state()))

    def pivots_for(self, total: State) -> Pivots:
        """Return the cell's own pivots, with a scale that suits a small share of its weight too."""
        pivots = self.family.pivots_of(total)
        return pivots.replace(scale=pivots.scale * 2.0**60)

    def added(self, running: Running, step: Step, pivots: Pivots) -> Running:
        family: Any = self.family
        if self.by_sums:
            return family.add_checked(running, step, pivots)
        return family.merge(running, step if self.of_states else family.of_point(step))

    def joined(self, a: Running, b: Running) -> Running:
        family: Any = self.family
        return family.combine(a, b) if self.by_sums else family.merge(a, b)

    def _estimates(self, state: Any, total: State, unit: float) -> list[float]:
        """Return each statistic in units near the spread, so that its square stays in range.

        Means are taken from the cell's own, whose digits would otherwise hide their scatter.
        """
        near = state.replace(pivot=state.pivot - total.pivot)
        powers = (STATISTICS[estimator.name].power or 0 for estimator in self.estimators)
        return [
            e.of_part(near) * unit**power for e, power in zip(self.estimators, powers, strict=True)
        ]

    def no_scatter(self, total: State) -> Scatter:
        unit = where(total.m2 > TINY, rough_inverse(sqrt(total.m2)), 1.0)
        whole = {f"whole{i}": value for i, value in enumerate(self._estimates(total, total, unit))}
        return Scatter(dict.fromkeys(self.layout[Scatter], 0.0) | whole | {"unit": unit})

    def tallied(
        self, s: Scatter, rest: Running, step: Step, total: State, pivots: Pivots
    ) -> Scatter:
        """Add the estimates from all but one part to their running weighted variance."""
        family: Any = self.family
        w = step.weight if self.of_states else family.usable_weight(step)
        per_total = 1 / total.weight
        counts, gain = w > 0, 1.0
        if self.frequency:  # one observation goes, and the others stay
            h = where(w < 1, w, 1.0)
            rest = self.added(rest, step.replace(weights=step.weights * ((w - h) / w)), pivots)
            # A weight that rounding hides would bring in nothing but that rounding, magnified.
            counts, gain = (w > 0) & ((w >= 1) | (w * per_total > 1e-15)), (total.weight - h) / h
        state, doubt = family.to_state(rest, pivots) if self.by_sums else (rest, False)
        if self.by_sums:
            doubt |= is_number(total.m2) & family.out_of_range(state)

        share = where(counts, (w if self.frequency else state.weight) * per_total, 0.0)
        portion = where(share > 0, share / (s.share + share), 0.0)
        changes = {
            "share": s.share + share,
            "doubt": where(counts & doubt, 1.0, s.doubt),
        }
        if self.of_states:  # for points, the cell's state has both
            changes |= {
                "parts": s.parts + where(counts, 1.0, 0.0),
                "p2": s.p2 + (w * per_total) ** 2,
            }
        # A part's scatter is root times its distance from the mean, which is known only at the end.
        root, of_fourth = sqrt(share), share * (per_total if self.frequency else share)
        changes["power0"] = s.power0 + of_fourth
        if self.in_order:
            changes |= {"last": where(counts, root, s.last), "lag0": s.lag0 + root * s.last}
        for i, estimate in enumerate(self._estimates(state, total, s.unit)):
            x = where(counts, (estimate - s[f"whole{i}"]) * gain, 0.0)
            gap = where(counts, x - s[f"mean{i}"], 0.0)
            changes[f"mean{i}"] = s[f"mean{i}"] + gap * portion
            changes[f"squares{i}"] = s[f"squares{i}"] + gap * gap * (s.share * portion)
            for k in range(1, 5):
                changes[f"power{k}_{i}"] = s[f"power{k}_{i}"] + of_fourth * x**k
            if self.in_order:
                this, last = root * x, s[f"last_{i}"]
                changes[f"last_{i}"] = where(counts, this, last)
                changes[f"lag1_{i}"] = s[f"lag1_{i}"] + this * s.last + root * last
                changes[f"lag2_{i}"] = s[f"lag2_{i}"] + this * last
        return s.replace(**changes)

    def _widening(self, s: Scatter, i: int) -> float:
        if not self.in_order:
            return 1.0
        mean = s[f"mean{i}"]
        r = (s[f"lag2_{i}"] - mean * (s[f"lag1_{i}"] - mean * s.lag0)) / s[f"squares{i}"]
        return widening_for(r, s.parts)

    def _dof_of(self, s: Scatter, i: int, dof: float, total: State) -> float:
        if STATISTICS[self.estimators[i].name].cell_method == "mean" and not (
            self.of_states or self.in_order
        ):
            return dof  # which keeps Student's own interval
        mean, fourth = s[f"mean{i}"], s.power0
        for k in range(1, 5):
            fourth = math.comb(4, k) * s[f"power{k}_{i}"] - mean * fourth
        parts = total.weight if self.frequency else s.parts
        return dof_of_scatter(dof, fourth / s[f"squares{i}"] ** 2, parts)

    def results(self, s: Scatter, total: State, min_count: float) -> Results:
        s = s if self.of_states else s.replace(parts=total.count, p2=total.p2)
        if self.frequency:
            enough, dof, divisor = total.weight > 1 + 1e-9, total.weight - 1, total.weight - 1
        else:
            # Rounding must not keep equal parts from their whole number.
            effective = where(1 / s.p2 < s.parts * (1 - 1e-12), 1 / s.p2, s.parts)
            enough, dof, divisor = s.parts > 1, where(effective > 2, effective - 1, 1.0), 1.0
        numbers = {"dof": where((s.parts > 0) & (dof >= 0), dof, math.nan), "doubt": s.doubt}
        for i, estimator in enumerate(self.estimators):
            estimate = numbers[f"estimate{i}"] = estimator.value(total, min_count)
            power = STATISTICS[estimator.name].power or 0
            widening, has_error = self._widening(s, i), enough & is_number(estimate)
            stderr = sqrt(s[f"squares{i}"] * widening / divisor) / s.unit**power
            numbers[f"stderr{i}"] = where(has_error, stderr, math.nan)
            lessened = self._dof_of(s, i, dof, total)
            lessened = dof_left(lessened, widening, s.parts) if self.in_order else lessened
            lessened = where(lessened > 1, lessened, 1.0)
            numbers[f"dof{i}"] = where(has_error & is_number(stderr), lessened, math.nan)
        return Results(numbers)
