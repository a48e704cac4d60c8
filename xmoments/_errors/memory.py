"""Tests of normality for series in which neighbours are alike, and so count for less."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xmoments._calls.options import Options
from xmoments._engine.arrays import FIELD, Names, elementwise, listed, taken
from xmoments._engine.checks import readable
from xmoments._errors.blocks import dims_of, joint
from xmoments._groups.groups import Groups, NamedArrays, Unlabelled
from xmoments._groups.time_order import Ordered
from xmoments._kernels.layout import by_group
from xmoments._labels.timeline import are_known, floats_or_ticks
from xmoments._stats import significance
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.family import family_of
from xmoments._stats.statistics import NORMALITY, Request

_OF_SERIES = "skew", "kurtosis", "var", "effective_size", "count", "sum_of_weights"


@dataclass(frozen=True)
class WithMemory(Ordered):
    """Groups that also sum the squared differences of points one and two steps apart."""

    def require(self, reduced: Names) -> None:
        if len(reduced) != 1:
            Options().require_no_memory(NORMALITY, f"cells along {listed(reduced)}")

    def apply(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Return what was requested, with `FIELD` as the first dimension."""
        from xmoments._engine.graphs.states import by_cell

        has_time = None if self.times is None else are_known(floats_or_ticks(self.times.values))
        lacks_times = has_time is not None and not has_time.all()
        if request.has_ranks or (lacks_times and set(request.statistics or ()) - set(NORMALITY)):
            return self._apart(inputs, reduced, request)
        if lacks_times:
            weights = xr.Variable(*inputs["weights"]).where(xr.Variable(reduced, has_time), 0)
            inputs = {**inputs, "weights": Unlabelled(weights.dims, weights.data)}
        states = super().apply(inputs, reduced, Request(request.family))
        squares = Request(family_of(frozenset()), ("mean", "sum_of_weights"))
        lagged = [
            Groups.apply(self, self._pairs(inputs, reduced[0], lag), reduced, squares)
            for lag in (1, 2)
        ]
        arrays = [variable.transpose(*states.dims).data for variable in (states, *lagged)]
        return xr.Variable(states.dims, by_cell(partial(_finished, request), len(request), *arrays))

    def _apart(self, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
        """Make the tests, and the other statistics, each by their own road."""
        names = request.statistics or ()
        tests = tuple(name for name in names if name in NORMALITY)
        others = tuple(name for name in names if name not in NORMALITY)
        first = self.apply(inputs, reduced, replace(request, statistics=tests))
        second = super().apply(inputs, reduced, replace(request, statistics=others))
        return xr.Variable.concat([first, second], FIELD)[
            [(tests + others).index(n) for n in names]
        ]

    def _pairs(self, inputs: NamedArrays, dim: Hashable, lag: int) -> NamedArrays:
        """Pair each point with the one so many steps before it in its group."""
        x, w, *others = (
            xr.Variable(dims, elementwise(_floats, float, data))
            for name, (dims, data) in inputs.items()
            if name in ("values", "weights", "other")
        )
        for other in others:  # a point needs both
            x = x.where(other.notnull())
        before, has_one = self._steps_before(dim, x.sizes[dim], lag)

        def earlier(variable: xr.Variable) -> xr.Variable:
            if dim not in variable.dims:
                return variable
            return variable.shift({dim: lag}) if before is None else taken(variable, dim, before)

        with np.errstate(all="ignore"):
            squares, weights = (x - earlier(x)) ** 2, (w * earlier(w)).clip(min=0) * has_one
        return {
            "values": Unlabelled(squares.dims, squares.data),
            "weights": Unlabelled(weights.dims, weights.data),
        }

    def _steps_before(self, dim: Hashable, length: int, lag: int) -> tuple[Array | None, Any]:
        """Return where each step's partner lies, or None if just before it, and who has one."""
        if not self.results:
            return None, 1.0
        dims = list(dict.fromkeys([dim, *dims_of(self.results)]))
        codes = np.asarray(joint(self.results, dims))
        if len(dims) > 1:  # seasons that overlap
            return None, 1.0
        is_beside = np.zeros(length, bool)
        is_beside[lag:] = codes[lag:] == codes[:-lag]
        # Mostly a group's steps come in runs. If they don't, groups are woven into each other.
        if 2 * np.count_nonzero(codes[1:] == codes[:-1]) >= length:
            return None, xr.Variable([dim], is_beside)
        order, before = by_group(codes), np.arange(length)
        same = codes[order[lag:]] == codes[order[:-lag]]
        before[order[lag:][same]] = order[:-lag][same]
        return before, xr.Variable([dim], before != np.arange(length))


def _floats(array: Array) -> Floats:
    return readable(array).astype(float, copy=False)


def _finished(request: Request, states: Floats, near: Floats, far: Floats) -> Floats:
    from xmoments._kernels.estimate import finished

    out = finished(request, states)
    biased = finished(replace(request, statistics=_OF_SERIES, unbiased=False), states)
    with np.errstate(all="ignore"):
        tests = significance.with_memory(*biased, near, far)
    for row, name in enumerate(request.statistics or ()):
        if name in NORMALITY:
            out[row] = tests[NORMALITY.index(name)]
    return out
