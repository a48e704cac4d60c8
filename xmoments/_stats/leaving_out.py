"""What is left of a cell without each of its parts: a prefix of them joined to a suffix.

Nothing is ever subtracted.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from xmoments._stats.arithmetic import Pivots, Record, Results, State, is_number
from xmoments._stats.family import Family
from xmoments._stats.request import Estimator
from xmoments._stats.statistics import Statistic


class Step(Record):
    """What a scan takes in: a point or a state."""


class Running(Record):
    """What a scan holds: sums or a state."""


@dataclass(frozen=True)
class LeavingOut:
    """A jackknife, as its kernel sees it."""

    family: Family
    #: Whether the parts are states, which are merged. Points are summed about the cell's mean.
    of_states: bool
    #: Without any, its results are the states that are left.
    estimators: tuple[Estimator, ...] = ()
    #: Whether each cell has more points besides its parts, which are never left out.
    has_more: bool = False

    @property
    def layout(self) -> Any:
        steps = self.family.fields if self.of_states else self.family.inputs
        results = tuple(map(str, range(len(self.estimators)))) or self.family.fields
        running = tuple(vars(self.nothing()))
        return self.family.layout | {Step: steps, Running: running, Results: results}

    def no_state(self) -> State:
        return self.family.no_state()

    def nothing(self) -> Running:
        return Running(vars(self.family.no_state() if self.of_states else self.family.no_sums()))

    def pivots_for(self, total: State) -> Pivots:
        """Return the cell's own pivots, with a scale that suits a small share of its weight too."""
        pivots = self.family.pivots_of(total)
        return pivots.replace(scale=pivots.scale * 2.0**60)

    def added(self, running: Running, step: Step, pivots: Pivots) -> Running:
        family: Any = self.family
        if self.of_states:
            return family.merge(running, step)
        return family.add_checked(running, step, pivots)

    def joined(self, a: Running, b: Running, total: State, pivots: Pivots) -> tuple[State, bool]:
        """Return the state of the parts of both, and whether sums may have cost it digits."""
        family: Any = self.family
        if self.of_states:
            return family.merge(a, b), False
        state, doubt = family.to_state(family.combine(a, b), pivots)
        return state, doubt | (is_number(total.m2) & family.out_of_range(state))

    def results(self, rest: State, more: State, origin: float) -> Results:
        rest = self.family.merge(rest, more) if self.has_more else rest
        values = estimates_from(origin, self.estimators, rest) or [
            rest[name] for name in self.family.fields
        ]
        return Results(dict(zip(self.layout[Results], values, strict=True)))


def locates(row: Statistic) -> bool:
    """Tell whether a statistic moves with the values, as the mean does."""
    return row.order == 1 and not row.of_other


def estimates_from(origin: Any, estimators: Sequence[Estimator], rest: State) -> list[Any]:
    """Return the statistics of what is left of a cell. Those that locate count from the origin."""
    near = rest.replace(pivot=rest.pivot - origin)
    return [own.by_formula(near if locates(own.row) else rest) for own in estimators]
