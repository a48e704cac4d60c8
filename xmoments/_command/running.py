"""Takes a job from its files to its outputs, whether they hold arrays or a table."""

import contextlib
from pathlib import Path

from xmoments._command.calling import Call
from xmoments._command.job import Job
from xmoments._command.loading import load
from xmoments._command.outputs import Outputs
from xmoments._command.scheduling import progress, scheduled
from xmoments._command.tagging import of_arrays, tags_of
from xmoments._files.stash import temporary_stash
from xmoments._numpy.garbage import without_collection
from xmoments._storage.reading import require_extra
from xmoments._storage.remote import Location
from xmoments._tables.opening import format_of

#: Fewer files stay open, or are soon opened again.
_MANY_FILES = 16


def run(job: Job, outputs: Outputs, workers: int | None, scheduler: str | None) -> None:
    """Reduce the files, and deliver what was asked for."""
    outputs.check([path for path in (*job.files, *job.companions) if isinstance(path, Path)])
    if tables := [path for path in job.companions if _is_table(path)]:
        raise ValueError(f"--with takes NetCDF or Zarr, and {str(tables[0])!r} is a table")
    fingerprints = []
    with contextlib.ExitStack() as stack:
        if _reads_tables(job):
            require_extra("tables", f"reading {str(job.files[0])!r}", "pyarrow")
            from xmoments._command.table_job import TableJob

            table = TableJob.open(job, outputs.names)
            fingerprints = table.fingerprints() if outputs.save_state else []
            if job.groupby and (
                not job.has_stderr or (job.has_labelled_blocks and not job.climatology)
            ):
                with outputs.drafted() as drafts, scheduled(workers, scheduler) as client:
                    state, result = table.in_batches(outputs, client)
                    drafts.deliver(state._tagged(tags_of(job, fingerprints)), result)
                return
            call = table.call(lazy=True)
        else:
            stashes = len(job.files) > _MANY_FILES and not scheduler  # which may be elsewhere
            stash = stack.enter_context(temporary_stash()) if stashes else None
            with without_collection():
                data, targets, files = load(job, bool(outputs.save_state), stash)
                call = Call(job, outputs.names, data, targets)
            with progress(files if outputs.save_state else [], "Tagging files") as each:
                fingerprints = [of_arrays(file, targets) for file in each]
        if outputs.save_state and not call.has_labelled_rows:
            raise ValueError(
                "a state of these rows would merge by position; label them with --index"
            )
        state = call.state(outputs.parts)._tagged(tags_of(job, fingerprints))
        result = call.jackknife(not outputs.biased, outputs.min_count) if job.has_stderr else None
        with outputs.drafted() as drafts, scheduled(workers, scheduler):
            drafts.deliver(state, result)


def _is_table(path: Location) -> bool:
    return not (isinstance(path, Path) and not path.exists()) and format_of(path) is not None


def _reads_tables(job: Job) -> bool:
    kinds = {_is_table(path): path for path in job.files}
    if len(kinds) > 1:
        if isinstance(odd := kinds[False], Path):
            odd.stat()  # if it is missing, say so
        raise ValueError(f"{str(kinds[True])!r} is a table and {str(kinds[False])!r} is none")
    return True in kinds
