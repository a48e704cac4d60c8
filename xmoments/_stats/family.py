"""A family is the parts that one call sums. Kernels know its methods, and none of its parts.

Sums about a pivot are as good as central ones if the pivot lies near the mean and the weights are
scaled to about 1. A kernel guesses both from its first points, sums, and sums again about
`better_pivots` in the rare case that `to_state` doubts the guess.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any

from xmoments._stats.arithmetic import (
    TINY,
    ZERO_TALLY,
    Inputs,
    Pivots,
    Record,
    State,
    Sums,
    is_finite,
    is_nan,
    is_not,
    is_number,
    nan_if_both,
    rough_inverse,
    where,
)
from xmoments._stats.error_bars import ERRORS, NOISE, NOISE_SHAPE
from xmoments._stats.extremes import EXTREMES
from xmoments._stats.moments import SHAPE, SPREAD, SQUARES, WEIGHTS
from xmoments._stats.pairs import PAIR
from xmoments._stats.part import Centring, Numbers, Part, Point, Shares

#: Every part, in the order of their fields. Each family has the first two.
PARTS = {
    part.name: part
    for part in (WEIGHTS, SPREAD, SHAPE, NOISE, NOISE_SHAPE, *PAIR, EXTREMES, ERRORS, SQUARES)
}

#: Each attempt gains 16 digits of the mean. Weights within float64's range can't need more.
ATTEMPTS = 12


@functools.cache
def family_of(parts: frozenset[Part], skipna: bool = True) -> "Family":
    """Return the smallest family that has these parts."""
    wanted = {WEIGHTS, SPREAD, *parts}
    wanted |= {NOISE_SHAPE} if wanted >= {NOISE, SHAPE} else set()
    names = [name for name, part in PARTS.items() if part in wanted]
    return _named("-".join(names if skipna else [*names, "strict"]))


@functools.cache
def _named(name: str) -> "Family":
    return Family(name)


class Unmasked(Record):
    """The sums that values decide, over points that were all taken to be used, and `gaps`.

    `gaps` is NaN if every value was missing.
    """


class Family:
    """Parts that share one choice of points, one scale of the weights, and the pivots."""

    def __init__(self, name: str) -> None:
        self.name, self.skipna = name, not name.endswith("-strict")
        self.parts = parts = [PARTS[word] for word in name.removesuffix("-strict").split("-")]
        self.inputs = tuple(
            dict.fromkeys(["values", "weights", *(n for p in parts for n in p.inputs)])
        )
        self.fields = tuple(part.prefix + field for part in parts for field in part.fields)
        self._sums = {part.prefix + k: start for part in parts for k, start in part.sums.items()}
        #: The prefix of the mean of each input that has one.
        self._centred = {part.centres: part.prefix for part in parts if part.centres}
        shared = {part.prefix + name for part in parts for name in part.of_weights}
        self._unshared = {name: start for name, start in self._sums.items() if name not in shared}
        #: The names in each kind of record, in the order in which kernels hold them.
        self.layout = {
            Inputs: self.inputs,
            Sums: tuple(self._sums),
            Unmasked: (*self._unshared, "gaps"),
            Pivots: ("scale", *self._centred),
            State: self.fields,
        }
        #: The family with the same states, less whatever only concerns points.
        stored = "-".join(part.name for part in parts if part.fields)
        self.of_states: Family = self if stored == name else _named(stored)

    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)  # numba's cache, Dask's tokens and workers all pickle it

    def __repr__(self) -> str:
        return self.name

    def _each(self, method: Callable[..., Numbers], *args: Any) -> dict[str, float]:
        """Collect what each part returns from its own version of a method of `Part`."""
        numbers: dict[str, float] = {}
        for part in self.parts:
            views = (arg.under(part.prefix) if isinstance(arg, Record) else arg for arg in args)
            numbers |= {
                part.prefix + k: v for k, v in getattr(part, method.__name__)(*views).items()
            }
        return numbers

    def no_point(self) -> Inputs:
        return Inputs(dict.fromkeys(self.inputs, 0.0))

    def no_sums(self) -> Sums:
        return Sums(self._sums)

    def no_pivots(self) -> Pivots:
        return Pivots({"scale": 1.0} | dict.fromkeys(self._centred, 0.0))

    def state_of(self, fields: Iterable[Any]) -> State:
        """Return the state whose fields, numbers or arrays, come in this family's order."""
        return State(dict(zip(self.fields, fields, strict=True)))

    def no_state(self) -> State:
        return State(dict.fromkeys(self.fields, 0.0))

    def is_empty(self, sums: Sums) -> bool:
        return sums.tally == ZERO_TALLY

    def has_refused(self, sums: Sums) -> bool:
        return is_nan(sums.e1)

    def only_if(self, condition: bool, inputs: Inputs) -> Inputs:
        """Return the point, left out unless the condition holds."""
        return inputs.replace(weights=where(condition, inputs.weights, 0.0))

    def weight_of(self, inputs: Inputs) -> float:
        return functools.reduce(lambda w, part: part.weigh(inputs, w), self.parts, inputs.weights)

    def _point(self, inputs: Inputs, pivots: Pivots) -> Point:
        weight, refused, weighing = self.weight_of(inputs), inputs.weights < 0, {"weights"}
        for part in self.parts:
            refused |= part.refuses(inputs)
            weighing.update(part.weighs)
        # A pivot is finite, so d is NaN where its input is. LLVM tests float32 in narrow lanes.
        d = {name: inputs[name] for name in self.inputs if name not in weighing}
        d |= {name: inputs[name] - pivots[name] for name in self._centred}
        used = functools.reduce(operator.and_, map(is_number, d.values()), weight > 0)
        spoils = False
        if not self.skipna:
            spoils = is_not(used) & (weight != 0) & (inputs.weights != 0)
        deviation = Record({name: where(used, x, 0.0) for name, x in d.items()})
        return Point(
            inputs, used, spoils, refused, where(used, weight * pivots.scale, 0.0), deviation
        )

    def usable_weight(self, inputs: Inputs) -> float:
        """Return the weight of a point that is used, and zero for any other."""
        return self._point(inputs, self.no_pivots()).w

    def pivots_at(self, inputs: Inputs) -> Pivots:
        """Return the pivots that one point suggests."""
        return _pivots(self.usable_weight(inputs), {name: inputs[name] for name in self._centred})

    def pivots_of(self, state: State) -> Pivots:
        """Return a state's own pivots."""
        return _pivots(state.weight, {n: state[p + "pivot"] for n, p in self._centred.items()})

    def better_pivots(self, old: Pivots, sums: Sums, state: State) -> Pivots:
        """Return the pivots that the last attempt's means and weight suggest."""
        scale = old.scale * where(sums.tally > ZERO_TALLY, _scale_for(sums.e1), 1.0)
        means = {name: state[prefix + "pivot"] for name, prefix in self._centred.items()}
        centres = {name: where(is_number(mean), mean, old[name]) for name, mean in means.items()}
        return Pivots({"scale": where(scale > 2.0**1000, 2.0**1000, scale)} | centres)

    def add(self, sums: Sums, inputs: Inputs, pivots: Pivots) -> Sums:
        """Add a point. One that is refused makes the cell's weight NaN."""
        return Sums(self._each(Part.add, sums, self._point(inputs, pivots)))

    def add_checked(self, sums: Sums, inputs: Inputs, pivots: Pivots) -> Sums:
        """Add a point of a cell that has been summed before, and so has no bad one that is used."""
        return Sums(self._each(Part.add, sums, self._point(inputs, pivots)._replace(refused=False)))

    def add_as_used(self, sums: Sums, inputs: Inputs, pivots: Pivots) -> Sums:
        """Add a point without masks. The sums are right unless `needed_masks` then says so."""
        point = self._used_point(inputs, pivots)._replace(used=pivots.scale > 0)  # in every lane
        return Sums(self._each(Part.add, sums, point))

    def lighter(self, weight: float, inputs: Inputs) -> float:
        return where(weight < inputs.weights, weight, inputs.weights)

    def needed_masks(self, sums: Sums, least_weight: float) -> bool:
        return is_not(least_weight > 0) | is_nan(sums.d1)

    def _used_point(self, inputs: Inputs, pivots: Pivots) -> Point:
        d = Record(vars(inputs) | {name: inputs[name] - pivots[name] for name in self._centred})
        return Point(inputs, True, False, False, self.weight_of(inputs) * pivots.scale, d)

    # Cells that differ only in their values, as on a grid, share the sums of their weights. That
    # spares them masks too, for as long as each has all of its values or none.

    def no_unmasked(self) -> Unmasked:
        return Unmasked(self._unshared | {"gaps": math.nan})

    def without_value(self, inputs: Inputs) -> Inputs:
        """Return what a point has in common with those of the other cells."""
        return inputs.replace(values=0.0)

    def with_scale(self, pivots: Pivots, shared: Pivots) -> Pivots:
        return pivots.replace(scale=shared.scale)

    def add_unmasked(self, unmasked: Unmasked, inputs: Inputs, pivots: Pivots) -> Unmasked:
        """Add a point that is used unless its value is missing."""
        point = self._used_point(inputs, pivots)
        sums = self._each(Part.add, self.no_sums().replace(**vars(unmasked)), point)
        return Unmasked(sums | {"gaps": nan_if_both(point.deviation.values, unmasked.gaps)})

    def is_mixed(self, unmasked: Unmasked) -> bool:
        """Tell whether these sums need masks after all."""
        lacks_some, has_some = is_nan(unmasked.d1), is_number(unmasked.gaps)
        return lacks_some & (has_some | (not self.skipna))

    def with_shared(self, unmasked: Unmasked, shared: Sums) -> Sums:
        """Return the whole sums of a cell that isn't mixed."""
        sums = shared.replace(**vars(unmasked))
        has_all = is_number(unmasked.d1)
        return Sums({name: where(has_all, sums[name], none) for name, none in self._sums.items()})

    def combine(self, a: Sums, b: Sums) -> Sums:
        """Return the sums over the points of both, which have the same pivots."""
        return Sums(self._each(Part.combine, a, b))

    def _centring(self, sums: Sums, pivots: Pivots, per_total: float) -> Centring:
        shift = {name: sums[prefix + "d1"] * per_total for name, prefix in self._centred.items()}
        return Centring(
            sums.tally > ZERO_TALLY, pivots.scale, sums.e1, per_total, pivots, Record(shift)
        )

    def to_state(self, sums: Sums, pivots: Pivots) -> tuple[State, bool]:
        """Return the state, and whether bad pivots may have cost it digits."""
        c = self._centring(sums, pivots, where(sums.tally > ZERO_TALLY, 1 / sums.e1, 0.0))
        state = State(self._each(Part.to_state, sums, c))
        # A pivot may lie 4 standard deviations off if weights are even, and 2 if a few dominate,
        # because the corrections then magnify errors. The float nearest to the mean is never
        # further than 1, so the attempts end.
        limit = where(state.p2 < 1 / 6, 16 - 72 * state.p2, 4.0)
        doubt = (sums.e1 > 1e30) | (sums.e1 < 0.25)
        for name, prefix in self._centred.items():
            doubt |= c.shift[name] ** 2 > limit * state[prefix + "m2"]
        return state, c.has_points & doubt

    def out_of_range(self, state: State) -> bool:
        """Tell whether a moment has overflowed or underflowed, as a far pivot can cause."""
        is_out = False
        for prefix in self._centred.values():
            m2 = state[prefix + "m2"]
            is_normal = (m2 >= TINY) | (m2 == 0)  # as formulas test it, so that LLVM does it once
            is_out |= (getattr(state, prefix + "m4", m2) * 0 != 0) | is_not(is_normal)
        return is_out

    def to_sums(self, state: State, pivots: Pivots) -> Sums:
        """Return the sums of a state's points, about its own pivots and with any scale."""
        total = state.weight * pivots.scale
        shift = Record({name: state[prefix + "offset"] for name, prefix in self._centred.items()})
        c = Centring(state.count > 0, pivots.scale, total, 1 / total, pivots, shift)
        return Sums(self._each(Part.to_sums, state, c))

    def of_point(self, inputs: Inputs) -> State:
        """Return the state of one point that isn't refused: it is summed about itself."""
        pivots = self.pivots_at(inputs).replace(scale=1.0)
        point = self._point(inputs, pivots)
        sums = Sums(
            self._each(Part.add, self.no_sums(), point._replace(w=where(point.used, 1.0, 0.0)))
        )
        state = self._each(Part.to_state, sums, self._centring(sums, pivots, 1.0))
        return State(state).replace(weight=point.w)

    def merge(self, A: State, B: State) -> State:
        """Return the state of the points of both."""
        weight = A.weight + B.weight
        divisor = where(weight == 0, 1.0, weight) + weight * 0.0  # NaN if the sum overflows
        gaps = {}
        for name, prefix in self._centred.items():
            first, second = A.under(prefix), B.under(prefix)
            gap = (second.pivot - first.pivot) + (second.offset - first.offset)
            # An empty side has no mean to differ from, but a spoilt one spoils even then.
            gaps[name] = where((A.weight == 0) | (B.weight == 0), gap * 0.0, gap)
        shares = Shares(A.weight / divisor, B.weight / divisor, Record(gaps))
        return State(self._each(Part.merge, A, B, shares))

    def corrected(self, state: State) -> State:
        """Return the state as formulas should see it."""
        for part in self.parts:
            state = state.replace(**part.correct(state))
        return state


def _pivots(weight: float, centres: Numbers) -> Pivots:
    finite = {name: where(is_finite(x), x, 0.0) for name, x in centres.items()}
    return Pivots({"scale": _scale_for(weight)} | finite)


def _scale_for(weight: float) -> float:
    """Return a scale that brings a weight near 1, and can't overflow a much larger one."""
    return rough_inverse(where(weight > 1e150, 1e150, where(weight > 1e-150, weight, 1e-150)))
