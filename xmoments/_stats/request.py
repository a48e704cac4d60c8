"""What is to be made of points, as tasks and kernels get it."""

import functools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xmoments._stats import formulas
from xmoments._stats.arithmetic import Floats, Pivots, Results, State, Sums, is_finite, where
from xmoments._stats.error_bars import NOISE, stands_out
from xmoments._stats.family import Family
from xmoments._stats.statistics import COUNT, MEAN, ROWS, SIZE, VAR, WEIGHT, Statistic

#: These only describe rows, which the jackknife computes.
_DOF = replace(COUNT, name="dof", title="degrees of freedom")
TAILS = {
    "tails": replace(_DOF, title="weight of the tails"),
    "independent_size": replace(_DOF, title="number of independent points"),
    "noise_level": replace(VAR, title="variance of the noise", cell_method=None),
    "tail_moment": ROWS["moment4"],
}


@dataclass(frozen=True)
class Estimator:
    """One statistic of a state, with the choices that decide its formula."""

    family: Family
    row: Statistic
    corrected: bool
    frequency: bool

    def value(self, state: State, min_count: float) -> float:
        """Return the statistic, or NaN where it doesn't exist."""
        value, row = self.by_formula(state), self.row
        if row.power is None:
            return value
        valid = state.count >= min_count
        if NOISE in self.family.parts and row.order > 1 and row.power == 0:
            valid &= stands_out(replace(self, row=VAR).by_formula(state), state)
        return where(valid, value, math.nan)

    def by_formula(self, state: State) -> float:
        """Return it for part of a cell, which needn't meet the rules that the whole has met."""
        row = self.row
        formula = row.unbiased if self.corrected and row.unbiased else row.of_state
        assert formula is not None
        s = formulas.as_frequencies(state) if self.frequency else state
        seen = self.family.corrected(s)
        value = formula(seen)
        if not row.order:
            return value
        valid = formulas.exists(s, row.order, self.corrected)
        if NOISE in self.family.parts and row.order > 1 and row.power in (0, 1):
            valid &= (seen.m2 > 0) & (s.count > 1)
        return where(valid & (is_finite(value) if row.finite else True), value, math.nan)


@dataclass(frozen=True)
class Estimators:
    """The statistics of a request, as a kernel sees them."""

    family: Family
    each: tuple[Estimator, ...]

    @property
    def layout(self) -> Any:
        return self.family.layout | {Results: tuple(map(str, range(len(self.each))))}

    def no_state(self) -> State:
        return self.family.no_state()

    def of_state(self, state: State, min_count: float) -> Results:
        """Return the statistics."""
        values = [estimator.value(state, min_count) for estimator in self.each]
        return Results({str(i): value for i, value in enumerate(values)})

    def of_sums(self, sums: Sums, pivots: Pivots, min_count: float) -> tuple[Results, bool]:
        """Return the statistics, and whether the points must be summed with care."""
        state, doubt = self.family.to_state(sums, pivots)
        return self.of_state(state, min_count), doubt | self.family.out_of_range(state)


@dataclass(frozen=True)
class Request:
    """These statistics of a family's points, or without any the states themselves."""

    family: Family
    statistics: tuple[Statistic, ...] = ()
    unbiased: bool = True
    frequency: bool = False
    min_count: int = 0
    #: That of quantiles.
    method: str = "linear"
    #: Whether neighbours may be alike. A jackknife's parts are then our choice, and follow each
    #: other. Otherwise they are independent.
    has_memory: bool = False
    #: Whether each statistic comes with a standard error, and perhaps with an interval.
    jackknife: bool = False
    confidence: float | None = None

    def __len__(self) -> int:
        """Return the length of the result's first axis."""
        return len(self.rows or self.family.fields)

    def __getstate__(self) -> dict[str, Any]:
        """The cached `rows` aren't in the table, and so can't be pickled."""
        return {name: value for name, value in vars(self).items() if name != "rows"}

    def only(self, rows: Iterable[Statistic], **changes: Any) -> "Request":
        """Return the request for other statistics of the same points, without errors."""
        return replace(self, statistics=tuple(rows), jackknife=False, **changes)

    @functools.cached_property
    def rows(self) -> dict[str, Statistic]:
        """What the result's first axis holds, by name, unless that is a state."""
        rows = {}
        for row in self.statistics:
            name = row.name
            if name in rows or (self.jackknife and name in ("dof", *TAILS)):
                raise ValueError(f"the name {name!r} is taken; rename the function")
            rows[name] = row
            if not (self.jackknife and row.scale):
                continue
            title = f"standard error of the {row.title}"
            rows[f"{name}_stderr"] = replace(row, order=2, title=title, cell_method=None)
            rows[f"{name}_dof"] = replace(_DOF, title=f"degrees of freedom of the {row.title}")
            for side in ("low", "high") if self.confidence else ():
                title = f"{side} end of the {self.confidence} interval of the {row.title}"
                rows[f"{name}_{side}"] = replace(row, title=title, cell_method=None)
        if self.jackknife:
            rows["dof"] = _DOF
        if self.jackknife and has_tails(self.statistics):
            is_needed = {
                "noise_level": NOISE in self.family.parts,
                "tail_moment": "cumulant4" in rows,
            }
            rows |= {name: row for name, row in TAILS.items() if is_needed.get(name, True)}
        return rows

    def bases_of(self, rows: Iterable[Statistic]) -> tuple[Statistic, ...]:
        """Return the distinct statistics that these are made from, of states or of points."""
        bases: list[Statistic] = []
        for row in rows:
            bases += [row] if self._is_base(row) else self.bases_of(row.ingredients)
        return tuple(dict.fromkeys(bases))

    def _is_base(self, row: Statistic) -> bool:
        return not row.of_statistics or (self.has_memory and row.of_points is not None)

    def made_from(self, bases: Mapping[Statistic, Floats], row: Statistic) -> Floats:
        """Return a statistic, given the arrays of its bases."""
        if self._is_base(row):
            return bases[row]
        assert row.of_statistics is not None
        with np.errstate(all="ignore"):
            return row.of_statistics(*(self.made_from(bases, own) for own in row.ingredients))

    @property
    def needs_points(self) -> bool:
        return any(row.of_points for row in self.bases_of(self.statistics))

    @property
    def is_ordered(self) -> bool:
        """Whether some statistic depends on the order of the points."""
        return any(row.is_ordered for row in self.bases_of(self.statistics))

    @property
    def estimators(self) -> Estimators:
        return Estimators(self.family, tuple(map(self._estimator, self.statistics)))

    def _estimator(self, row: Statistic) -> Estimator:
        row = WEIGHT if self.frequency and row.original is SIZE else row.original
        corrected = self.unbiased and row.unbiased is not None
        return Estimator(self.family.of_states, row, corrected, corrected and self.frequency)


def reads_tails(rows: tuple[Statistic, ...], has_memory: bool) -> bool:
    """Tell whether a jackknife needs the kurtosis: for intervals, or to judge the mean's error."""
    return any(row.original is MEAN and has_memory for row in rows) or has_tails(rows)


def has_tails(rows: Iterable[Statistic]) -> bool:
    """Tell whether the interval of one of these statistics depends on the kurtosis."""
    return any(row.scale and row.scale.stretch for row in rows)
