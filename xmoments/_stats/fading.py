"""The arithmetic of a fading window. Only the weight fades: the other fields are shares of it."""

from dataclasses import dataclass
from typing import Any

from xmoments._stats.arithmetic import TINY, Results, State, where
from xmoments._stats.family import Family
from xmoments._stats.leaving_out import Running, Step
from xmoments._stats.request import Estimator


@dataclass(frozen=True)
class Fading:
    """A fading window, as its kernel sees it.

    A stretch of steps is summed up by its state at its last point, and by how much weights fade
    from its start to that point (`lead`) and from there to its end (`tail`). A gap thus acts only
    when the next point arrives, and however long it is, the estimates stand meanwhile.
    """

    family: Family
    #: Without any, its results are those summaries.
    estimators: tuple[Estimator, ...]
    #: Whether its steps are stretches. Otherwise they are points, each with a lead.
    of_states: bool

    @property
    def layout(self) -> Any:
        running = (*self.family.fields, "lead", "tail")
        steps = running if self.of_states else (*self.family.inputs, "lead")
        results = tuple(map(str, range(len(self.estimators)))) or running
        return {Running: running, Step: steps, Results: results}

    def nothing(self) -> Running:
        return Running(vars(self.family.no_state()) | {"lead": 1.0, "tail": 1.0})

    def advanced(self, old: Running, step: Step) -> Running:
        """Return the summary one step later."""
        family: Any = self.family
        new = step if self.of_states else family.of_point(step).replace(tail=1.0)
        gap = old.tail * step.lead
        fades, tail = where(new.count > 0, gap, 1.0), where(new.count > 0, new.tail, gap * new.tail)
        state = family.merge(old.replace(weight=old.weight * fades), new)
        return Running(vars(state) | {"lead": _flushed(old.lead * fades), "tail": _flushed(tail)})

    def results(self, s: Running, min_count: float) -> Results:
        if not self.estimators:
            return Results(vars(s))
        # In a long constant stretch, what came before fades below any float.
        faded = {name: _flushed(s[name]) for name in ("m2", "other_m2") if name in vars(s)}
        state = State(vars(s) | faded | {"weight": s.weight * s.tail})
        return Results(
            {
                str(i): estimator.value(state, min_count)
                for i, estimator in enumerate(self.estimators)
            }
        )


def _flushed(x: float) -> float:
    return where(x < TINY, 0.0, x)
