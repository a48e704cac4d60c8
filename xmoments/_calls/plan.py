"""A call's arguments as one record, which is checked against the rows of the table in one place."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from xmoments._calls.options import Keywords, Options, checked, statistics_named
from xmoments._engine.arrays import Dims, Either, Names
from xmoments._groups.groups import Groups
from xmoments._groups.windows import Windows
from xmoments._groups.within import groups_within
from xmoments._labels.inputs import name_of
from xmoments._labels.names import variable_named
from xmoments._stats import refusals
from xmoments._stats.error_bars import ERRORS, NOISE
from xmoments._stats.family import Family, family_of
from xmoments._stats.moments import SHAPE
from xmoments._stats.pairs import PAIR
from xmoments._stats.request import has_tails
from xmoments._stats.statistics import Statistic, parts_for
from xmoments._weights.gap_schemes import USUAL_MIX, Mix, checked_mix, require_no_phase_weights

#: The inputs that can be passed, each with the parts of a state that reading it takes.
_INPUTS = {"weights": (), "errors": (ERRORS,), "noise": (NOISE,), "other": PAIR}


@dataclass(frozen=True)
class Plan:
    """What to make of which points."""

    obj: Either
    cells: Groups | Windows
    dim: Dims
    options: Options
    statistics: tuple[Statistic, ...]
    #: Whether to make a state that can give those.
    makes_state: bool = False
    #: The groups inside each cell, each of which has its own mean.
    within: Groups | None = None
    #: The user's parts: a number of runs, or the groups that their labels form.
    blocks: int | Groups | None = None
    #: These are as they were passed.
    times: Any = None
    period: Any = None
    mix: Mix = None

    @property
    def _labels(self) -> list[Groups]:
        return [own for own in (self.within, self.blocks) if isinstance(own, Groups)]

    @property
    def used(self) -> list[Hashable]:
        """The variables that serve to reduce others."""
        given = *self.options.inputs.values(), self.times, self.period
        of_labels = [name for labels in (self.cells, *self._labels) for name in labels.used]
        return [*of_labels, *self.cells.coords, *(name_of(own, self.obj) for own in given)]

    @property
    def needs(self) -> Names:
        """The dimensions that a variable must have, besides those that are reduced."""
        return tuple(dim for labels in self._labels for dim in labels.dims)

    @property
    def family(self) -> Family:
        parts = parts_for(self.statistics).union(*(_INPUTS[role] for role in self.options.inputs))
        needs_tails = self.options.has_memory or has_tails(self.statistics)
        if self.makes_state or (self.options.jackknife and needs_tails):
            parts.add(SHAPE)
        return family_of(frozenset(parts), self.options.skipna)

    def check(self, *more: str) -> None:
        """Raise ValueError unless everything goes together. The data may show `more` traits."""
        traits = {*self.options.traits, *more}
        if isinstance(self.cells, Windows):
            traits |= self.cells.traits
        if self.makes_state:  # whether neighbours are alike is for its statistics to say
            traits = traits - {"memory"} | {"state", "new state"}
        traits.update(name for name in ("within", "period") if getattr(self, name) is not None)
        refusals.check(self.statistics, traits)


def plan_of(
    obj: Either,
    cells: Groups | Windows,
    dim: Dims,
    stats: Any,
    keywords: Mapping[str, Any],
    allowed: type = Keywords,
    **more: Any,
) -> Plan:
    """Return the checked plan of a call. `more` are the keywords that only its method has."""
    # A state is told why it takes neither of these, and not merely that it doesn't.
    is_explained = "period" in keywords or "within" in keywords
    given = checked(keywords, Keywords if is_explained else allowed) | more
    within, blocks = given.pop("within", None), given.pop("blocks", None)
    times, period = given.pop("times", None), given.pop("period", None)
    mix, makes_state = given.pop("mix", USUAL_MIX), given.pop("makes_state", False)
    arrays = {role: given.pop(role, None) for role in _INPUTS}
    options = Options({role: own for role, own in arrays.items() if own is not None}, **given)

    if period is None and mix is not USUAL_MIX:
        raise ValueError("mix is for phase weights, so it needs period=")
    if isinstance(times, str):
        variable_named(obj, times, "times")
    if options.jackknife:
        require_no_phase_weights(obj, arrays["weights"])
        if blocks is not None or period is not None:  # whose parts are woven into each other
            options = replace(options, independent=True)
    if blocks is not None:
        from xmoments._errors.labelled_parts import blocks_from

        blocks = blocks_from(obj, blocks)
    plan = Plan(
        obj,
        cells,
        dim,
        options,
        statistics_named(stats, options, within),
        makes_state,
        None if within is None else groups_within(obj, within),
        blocks,
        times,
        period,
        None if period is None else checked_mix(mix),
    )
    plan.check()
    return plan
