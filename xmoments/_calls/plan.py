"""A call's arguments as one record, which is checked against the rows of the table in one place."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from xmoments._calls.options import Keywords, Options, checked, statistics_named
from xmoments._engine.arrays import Dims, Either, Names, listed
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._groups.windows import Windows
from xmoments._groups.within import groups_within
from xmoments._labels.inputs import factors_of, names_in, resolved
from xmoments._labels.names import dims_named, variable_named
from xmoments._stats import refusals
from xmoments._stats.error_bars import ERRORS, NOISE
from xmoments._stats.family import Family, family_of
from xmoments._stats.moments import SHAPE
from xmoments._stats.pairs import PAIR
from xmoments._stats.request import Request, reads_tails
from xmoments._stats.statistics import Statistic, parts_for
from xmoments._weights.gap_schemes import USUAL_MIX, Mix, checked_mix, require_no_phase_weights

#: The inputs that can be passed, each with the parts of a state that reading it takes.
_INPUTS = {"weights": (), "errors": (ERRORS,), "noise": (NOISE,), "other": PAIR}


class Table(NamedTuple):
    """What a table of features holds for each cell."""

    #: For each band, the statistics of these plans, which differ only in how they weigh the points.
    weightings: tuple["Plan", ...]
    bands: Unlabelled | None
    band_count: int
    #: And then the entries of these in its earliest row.
    carried: list[Unlabelled]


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
    table: Table | None = None

    @property
    def _labels(self) -> list[Groups]:
        return [own for own in (self.within, self.blocks) if isinstance(own, Groups)]

    @property
    def used(self) -> list[Hashable]:
        """The variables that serve to reduce others."""
        given = *self.options.inputs.values(), self.times, self.period
        of_labels = [name for labels in (self.cells, *self._labels) for name in labels.used]
        return [
            *of_labels,
            *self.cells.coords,
            *(name for own in given for name in names_in(own, self.obj)),
        ]

    @property
    def needs(self) -> Names:
        """The dimensions that a variable must have, besides those that are reduced."""
        return tuple(dim for labels in self._labels for dim in labels.dims)

    @property
    def family(self) -> Family:
        parts = parts_for(self.statistics).union(*(_INPUTS[role] for role in self.options.inputs))
        needs_tails = reads_tails(self.statistics, self.options.has_memory)
        if self.makes_state or (self.options.jackknife and needs_tails):
            parts.add(SHAPE)
        return family_of(frozenset(parts), self.options.skipna)

    @property
    def request(self) -> Request:
        return self.options.request(self.family, () if self.makes_state else self.statistics)

    def dims_to_reduce(self) -> tuple[Names, Names]:
        """Return the dimensions to reduce, and those of them that a variable must have."""
        obj, cells, dim, inputs = self.obj, self.cells, self.dim, self.options.inputs
        if dim is None and not cells.dims and "other" in inputs:
            other = resolved("other", inputs["other"], obj, tuple(obj.dims))
            if not (shared := tuple(name for name in obj.dims if name in other.dims)):
                raise ValueError(f"other shares no dimension with the data, on {listed(obj.dims)}")
            return shared, shared
        if dim is ... or (dim is None and not cells.dims):
            return tuple(obj.dims), cells.dims
        named = cells.dims if dim is None else dims_named(obj, dim)
        if cells.exhaustive and (left_out := [d for d in cells.dims if d not in named]):
            raise ValueError(
                f"dim must include {listed(left_out)}, along which the groups are formed; "
                f"got {listed(named)}"
            )
        dims = tuple(dict.fromkeys(cells.dims + named))
        return dims, dims

    def check(self, *more: str) -> None:
        """Raise ValueError unless everything goes together. The data may show `more` traits."""
        traits = {*self.options.traits, *more}
        if isinstance(self.cells, Windows):
            traits |= self.cells.traits
        elif self.cells.window:
            traits.add("neighbours")
        if self.makes_state:  # whether neighbours are alike is for its statistics to say
            traits = traits - {"memory"} | {"state", "new state"}
        traits.update(name for name in ("within", "period") if getattr(self, name) is not None)
        refusals.check(self.statistics, traits)
        for weighting in self.table.weightings if self.table else ():
            weighting.check(*more)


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
    # A state is told why it takes none of these, and not merely that it doesn't.
    is_explained = not {"period", "within", "clip"}.isdisjoint(keywords)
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
        for factor in factors_of(arrays["weights"]):
            require_no_phase_weights(obj, factor)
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
