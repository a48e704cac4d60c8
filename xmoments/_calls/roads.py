"""Chooses a call's road: that of states, which merge as the data streams by, or of whole series."""

import contextlib
import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmoments._calls.plan import Plan
from xmoments._cf import times
from xmoments._engine.arrays import Names, elementwise, is_lazy, listed
from xmoments._engine.checks import TooLargeError
from xmoments._engine.derived import from_bases
from xmoments._engine.factors import LazyCodes
from xmoments._groups.groups import Groups, NamedArrays, Unlabelled, dims_of, joint, sizes_of
from xmoments._groups.within import about_group_means, are_thin, require_along
from xmoments._labels import timeline
from xmoments._stats.arithmetic import Array, Floats
from xmoments._stats.request import Request


def results_of(plan: Plan, inputs: NamedArrays, reduced: Names, request: Request) -> xr.Variable:
    """Return what was requested of one variable, with `FIELD` as the first dimension."""
    cells = plan.cells
    if plan.within is not None:
        require_along(plan.within, reduced)
    if request.jackknife or _needs_points(plan, request):
        assert isinstance(cells, Groups)
        return _Call(plan, cells, inputs, reduced, request).results()
    if plan.within is not None and are_thin(plan.within, inputs, reduced):
        assert isinstance(cells, Groups)
        with contextlib.suppress(TooLargeError):
            return _Call(plan, cells, inputs, reduced, request).results()
    bases = request.only(request.bases_of(request.statistics))
    if plan.within is None:
        return from_bases(request, cells.apply(inputs, reduced, bases))
    assert isinstance(cells, Groups)
    return from_bases(request, about_group_means(cells, plan.within, inputs, reduced, bases))


def _needs_points(plan: Plan, request: Request) -> bool:
    is_whole = plan.table or plan.period is not None or plan.options.clip is not None
    return bool(is_whole or request.needs_points)


class _Call:
    """One variable, of which the plan wants more than each cell's state."""

    def __init__(
        self, plan: Plan, cells: Groups, inputs: NamedArrays, reduced: Names, request: Request
    ) -> None:
        self.plan, self.cells, self.inputs = plan, cells, inputs
        self.reduced, self.request, self.sizes = reduced, request, sizes_of(inputs)
        self.runs = plan.blocks if isinstance(plan.blocks, int) else None
        if plan.blocks is None and cells.window == "yearly":
            self.runs = 0  # as `parts.YEARS`
        table = plan.table
        requests = [own.request for own in table.weightings] if table else [request]
        self.cuts_by_time = any(own.jackknife and (own.has_memory or self.runs) for own in requests)
        is_ordered = any(own.is_ordered for own in requests) or bool(table and table.carried)
        self.uses_times = self.cuts_by_time or is_ordered or plan.period is not None
        self.is_pooled = sum(self.sizes[dim] > 1 for dim in reduced) > 1
        self.is_table = len(reduced) == len(self.sizes) == 1
        self.needs_points = _needs_points(plan, request) or plan.within is not None
        self.stamps = self._stamps() if self.uses_times else None

    def _stamps(self) -> xr.DataArray | None:
        plan, dims, reduced = self.plan, tuple(self.sizes), self.reduced
        if plan.period is None:
            return timeline.times_of(plan.obj, dims, reduced, plan.times) if reduced else None
        if not reduced:
            raise ValueError("period needs a dimension to reduce, along which the times run")
        return timeline.times_or_labels(plan.obj, dims, reduced, plan.times)

    def results(self) -> xr.Variable:
        # A dimension of bands pools nothing, since each band is taken by itself.
        bands = self.plan.table and self.plan.table.bands
        own = bands.dims if bands and len(bands.dims) == 1 < len(self.reduced) else ()
        is_pooled = sum(self.sizes[dim] > 1 for dim in self.reduced if dim not in own) > 1
        traits = {
            "pooled": is_pooled,
            "no times": self.stamps is None,
            "rows": self._has_rows(),
        }
        self.plan.check(*filter(traits.__getitem__, traits))
        result = self._jackknife() if self.request.jackknife else self._of_whole_series({})
        if self.uses_times:
            result.attrs = timeline.order_attrs(self.stamps)
            result.encoding = {"time_units": timeline.units_of(self.stamps)}
        return result

    def _has_rows(self) -> bool:
        """Tell whether the points are a table's, which come in no order of their own."""
        if not self.is_table:
            return False
        (dim,) = self.reduced
        is_ordered = dim in self.plan.obj.indexes or str(dim).lower() in timeline.NAMES
        return dim == "row" or (self.cells.exhaustive and not is_ordered)

    def _jackknife(self) -> xr.Variable:
        """Where labels alone give the parts, their states will do."""
        from xmoments._errors import labelled_parts
        from xmoments._errors.parts import BY_USE

        if isinstance(labels := self.plan.blocks, Groups):
            cells = self.cells.with_kept(labels.dims, self.inputs, self.reduced)
            cut = labelled_parts.by_labels(cells, labels, self.reduced)
        elif not (self.cuts_by_time and self.reduced):
            return self._of_whole_series({})
        else:
            dim = self._dim_of_time()
            if self._has_own_times(dim):
                return self._of_whole_series({})
            if self._has_long_labels(dim):
                with contextlib.suppress(TooLargeError):
                    return self._of_whole_series({})
            stamps = self._shared_times(dim)
            cut = labelled_parts.along_steps(
                self.cells, dim, self.sizes[dim], stamps, self.runs, self.is_pooled
            )
        if self.needs_points:
            return self._of_whole_series(cut.as_inputs())
        # Parts that depend on the points used need a state for each step, which pays for fields.
        # And one busy group would give all as many parts as it has.
        states = cut.part.size * math.prod(own.size for own in self.cells.results)
        is_sparse = states > max(2**16, math.prod(self.sizes[dim] for dim in self.reduced))
        if is_sparse or (not self.is_pooled and (cut.rules.data == BY_USE).any()):
            with contextlib.suppress(TooLargeError):
                return self._of_whole_series(cut.as_inputs())
        return labelled_parts.leave_out(self.cells, cut, self.inputs, self.reduced, self.request)

    def _dim_of_time(self) -> Hashable:
        """Return the dimension that parts are cut along."""
        if self.stamps is None and self.runs and len(self.reduced) > 1:
            raise ValueError(
                f"a number of blocks cuts one dimension, but {listed(self.reduced)} are reduced; "
                "give the blocks as labels, or say with times= which one time runs along"
            )
        along = self.reduced if self.stamps is None else self.stamps.dims
        return max((dim for dim in along if dim in self.reduced), key=self.sizes.__getitem__)

    def _has_own_times(self, dim: Hashable) -> bool:
        """Tell whether each cell's points must be sorted by themselves."""
        stamps = self.stamps
        if stamps is None or stamps.size == self.sizes[dim]:
            return False
        if not self.is_pooled:
            return True
        floats = elementwise(_floats, float, timeline.numbers_of(stamps))
        numbers = xr.Variable(stamps.dims, floats)
        return bool((numbers[{dim: slice(1, None)}] < numbers[{dim: slice(-1)}]).any())

    def _has_long_labels(self, dim: Hashable) -> bool:
        """Tell whether the times or the groups are a table's columns, which we shouldn't load."""
        if self.stamps is None:
            return self.is_table and any(
                isinstance(own.codes.data, LazyCodes) for own in self.cells.results
            )
        is_column = self.is_table and self.stamps.name != dim
        return is_column and bool(self.cells.results or self.stamps.chunks)

    def _shared_times(self, dim: Hashable) -> xr.DataArray | None:
        stamps = self.stamps
        if stamps is None or stamps.size != self.sizes[dim]:
            return None
        only = stamps.variable.isel({name: 0 for name in stamps.dims if name != dim})
        return xr.DataArray(only.compute(), name=stamps.name)

    def _of_whole_series(self, parts: NamedArrays) -> xr.Variable:
        from xmoments._calls.whole_series import Job, TableJob
        from xmoments._errors.calendar_parts import days_of
        from xmoments._weights.periodic import periods_of_points

        plan, stamps, more = self.plan, self.stamps, dict(parts)
        needs_days = self.cuts_by_time and not self.runs
        if stamps is not None:
            more["times"] = Unlabelled(stamps.dims, timeline.numbers_of(stamps))
            if stamps.dtype.kind not in "iuf":
                tick = times.tick_of(timeline.bare(stamps).dtype) / times.DAY
                more["tick"] = Unlabelled((), np.array(tick))
            if plan.period is not None:
                dims = tuple(self.sizes)
                more["periods"] = periods_of_points(plan.obj, self.cells, dims, plan.period, stamps)
            if needs_days and (days := days_of(stamps)) is not None:
                more["days"] = Unlabelled(stamps.dims, days)
        if plan.within is not None:
            dims = tuple(dims_of(plan.within.results))
            more["groups"] = Unlabelled(dims, joint(plan.within.results, dims))
        job: Job | TableJob = Job(
            self.request,
            plan.options.clip,
            plan.mix,
            self.runs,
            self.is_pooled and "rules" in parts,
        )
        if table := plan.table:
            more |= {f"carried {i}": array for i, array in enumerate(table.carried)}
            more |= {} if table.bands is None else {"bands": table.bands}
            jobs = tuple(
                (Job(own.request, mix=own.mix, runs=self.runs), own.period is not None)
                for own in table.weightings
            )
            job = TableJob(
                jobs, Job(self.request, plan.options.clip), table.band_count, len(table.carried)
            )
        if not any(is_lazy(array.data) for array in self.inputs.values()):
            more = {name: own._replace(data=np.asanyarray(own.data)) for name, own in more.items()}
        return self.cells.of_whole_cells(job, len(job), {**self.inputs, **more}, self.reduced)


def _floats(numbers: Array) -> Floats:
    return np.where(timeline.are_known(numbers), numbers, np.nan)
