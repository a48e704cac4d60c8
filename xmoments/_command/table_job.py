"""Runs a job on a table. Groups are reduced a batch of rows at a time, so memory follows them."""

import collections
import contextlib
import os
from collections.abc import Hashable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

import xmoments
from xmoments._command.calling import Call
from xmoments._command.job import Job
from xmoments._command.names import label_variable, require_known
from xmoments._command.outputs import Outputs
from xmoments._command.picking import Selection, all_of, mask_of, restricted
from xmoments._command.scheduling import progress
from xmoments._families.part import Part
from xmoments._files.decoding import reader_for
from xmoments._numpy.tiles import cores
from xmoments._state.block_states import over_last_level
from xmoments._storage.fingerprint import fingerprint
from xmoments._tables.opening import table_files
from xmoments._tables.table import Table, column_names, table_of
from xmoments._xarray.arrays import listed

#: Each batch costs a merge of its groups, and each thread holds one.
BATCH_ROWS = 3 * 2**20


@dataclass(frozen=True)
class TableJob:
    """A job with the columns that it uses, and the names of those to reduce."""

    job: Job
    stats: tuple[str, ...] | None
    table: Table
    targets: list[Hashable]

    @classmethod
    def open(cls, job: Job, stats: tuple[str, ...] | None) -> "TableJob":
        table, targets = _columns(job)
        return cls(job, stats, _selected_pieces(job, table) if job.sel else table, targets)

    def fingerprints(self) -> list[bytes]:
        """Return that of each file with rows. Folders may give equal files other labels."""
        labels = {piece.path: piece.constants for piece in self.table.pieces if piece.rows}
        with progress(list(labels), "Tagging files") as paths:
            return [
                fingerprint(path) + "".join(f"/{k}={v}" for k, v in labels[path].items()).encode()
                for path in paths
            ]

    def call(self, lazy: bool) -> Call:
        """Return the call for the whole table."""
        job, data = self.job, self.table.dataset(lazy)
        for name in self.targets:
            if data[name].dtype.kind not in "biuf":
                raise ValueError(f"can't reduce {name!r}: it is not numeric")
        for dim in job.dims:
            require_known(dim, data.dims, "dimension")
        if job.missing:
            data = _without_sentinels(data, job, self.targets)
        # A group with no row left doesn't occur.
        rows = "row" if job.groupby or job.resample else None
        masks = mask_of(job, data, Selection(job), job.selected)
        data, targets = restricted(job, data, self.targets, masks, rows)
        return Call(job, self.stats, data, targets, observed=not job.climatology)

    def in_batches(
        self, outputs: Outputs, client: Any
    ) -> tuple[xmoments.MomentState[xr.Dataset], xr.Dataset | None]:
        """Return the groups' state, and their jackknife if it is asked for, by labelled blocks."""
        job = self.job
        if not job.has_stderr:
            return self._state_in_batches(outputs.parts, client), None
        stats = replace(self, table=next(self.table.batches(0))).call(lazy=False).stats
        apart = replace(job, groupby=job.labels, blocks=None, jackknife=False, confidence=None)
        state = replace(self, job=apart, stats=stats)._state_in_batches(set(), client)
        result = over_last_level(
            state._summary,
            stats,
            confidence=job.confidence,
            unbiased=not outputs.biased,
            min_count=outputs.min_count,
        )
        if outputs.save_state:  # which has the rows that are in no block too
            state = self._state_in_batches(outputs.parts, client)
        return state, result

    def _state_in_batches(self, parts: set[Part], client: Any) -> xmoments.MomentState[xr.Dataset]:
        """Return the groups' state, in memory. Batches go to the cluster, or else to threads."""
        batches = [replace(self, table=own) for own in self.table.batches(BATCH_ROWS)]
        width = sum(client.nthreads().values()) if client else cores()
        waiting: collections.deque[Any] = collections.deque()
        merged: list[Any] = []

        def collect() -> None:
            # Merging states of like size keeps the work linear when each batch has new groups.
            state = waiting.popleft().result()
            while merged and _size(merged[-1]) <= 2 * _size(state):
                state = merged.pop() + state
            merged.append(state)
            bar.update(1)

        with contextlib.ExitStack() as stack:
            bar, pool = (
                stack.enter_context(progress(batches, "Reducing")),
                ThreadPoolExecutor(width),
            )
            if len(batches) > 1:  # each batch then has one thread
                stack.callback(_set_threads, _set_threads("1"))
            stack.callback(pool.shutdown, cancel_futures=True)
            for batch in batches:
                waiting.append((client or pool).submit(_state, batch, parts))
                if len(waiting) > width:
                    collect()
            while waiting:
                collect()
        return xmoments.merge(merged)


def _columns(job: Job) -> tuple[Table, list[Hashable]]:
    if job.cell_weights or job.area_weights:
        option = "--cell-weights" if job.cell_weights else "--area-weights"
        raise ValueError(f"the rows of a table have no cells for {option}; use --weights")
    for_arrays = {"--with": job.companions, "--concat-dim": job.concat_dim, "--group": job.group}
    if misplaced := [option for option, given in for_arrays.items() if given]:
        raise ValueError(f"{misplaced[0]} is for NetCDF and Zarr, and this is a table")
    if job.ragged not in (None, "row_size"):
        raise ValueError(f"the lists of a table are cut by --ragged row_size, not {job.ragged!r}")
    given = [
        *job.variables,
        *job.input_names,
        *job.labels,
        *job.resampled,
        *filter(None, [job.index]),
    ]
    stems = {own for name in (*given, *job.tested) for own in (name, name.rpartition(".")[0])}
    files = table_files(job.files, stems if job.variables else None)
    known = column_names(files[0], job.nested)
    used, tested = ([label_variable(name, known) for name in own] for own in (given, job.tested))
    for name in (*used, *tested):
        require_known(name, known, "column")
    explode = bool(job.groupby or job.resample)
    lists = [name for name in known if known[name]]
    if job.ragged and not lists:
        raise ValueError("--ragged needs a table of lists, and this one has none; use --groupby")
    targets = list(job.variables) or [n for n in lists or known if n not in used]
    # What describes each row of lists goes with its results. Otherwise no row is kept.
    beside = [name for name in known if name not in lists] if job.ragged else []
    if not job.ragged and job.index and used.count(job.index) == 1:
        used.remove(job.index)
    used += tested
    table = table_of(files, [*targets, *used, *beside], job.nested, explode)
    if not job.variables:
        targets = [name for name in targets if table.columns[name].dtype.kind in "biuf"]
        if not targets:
            raise ValueError(f"no column of numbers is left to reduce among {listed(known)}")
    if job.ragged and (flat := [name for name in targets if name not in lists]):
        raise ValueError(f"can't reduce {flat[0]!r} by --ragged: it holds no lists")
    return table.only([*targets, *used, *beside]), list(targets)


def _selected_pieces(job: Job, table: Table) -> Table:
    """Leave out the row groups that hold nothing selected, so that their values aren't read."""
    selection, kept = Selection(job), []
    tested = table.only([label_variable(name, table.columns) for name in job.selected])
    with progress(range(len(table.pieces)), "Selecting rows") as pieces:
        for i in pieces:
            data = tested.part([i]).dataset(lazy=False)
            masks = mask_of(replace(job, where=()), data, selection, job.selected)
            dims = {mask.dims for mask in masks}
            if all(all_of([mask for mask in masks if mask.dims == own]).any() for own in dims):
                kept.append(i)
    if not kept:
        raise selection.nothing()
    # A row of lists keeps its result when none of its entries is selected.
    return table if job.ragged else table.part(kept)


def _without_sentinels(data: xr.Dataset, job: Job, targets: list[Hashable]) -> xr.Dataset:
    for name, own in list(data.variables.items()):
        if own.dtype.kind not in "iuf":
            continue
        reader = reader_for(name, own, True, job.missing)
        is_input = name in (*targets, *job.input_names)
        if name in job.labels or (name in job.tested and not is_input and own.dtype.kind != "f"):
            data[name] = xr.Variable(own.dims, reader.labels(own.values), own.attrs)
        elif is_input or name in job.tested:
            data[name] = xr.apply_ufunc(
                reader.numbers,
                own,
                dask="parallelized",
                output_dtypes=[reader.floats],
                keep_attrs=True,
            )
    return data


def _state(batch: TableJob, parts: set[Part]) -> Any:
    return batch.call(lazy=False).state(parts)


def _size(state: Any) -> int:
    return int(state._summary.variables()[0].size)


def _set_threads(setting: str | None) -> str | None:
    old = os.environ.pop("OMP_NUM_THREADS", None)
    os.environ.update({} if setting is None else {"OMP_NUM_THREADS": setting})
    return old
