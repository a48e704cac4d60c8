"""Takes a job from its files to its outputs, whether they hold arrays or a table."""

from xmoments._command.calling import Call
from xmoments._command.job import Job
from xmoments._command.loading import load
from xmoments._command.outputs import Outputs
from xmoments._command.scheduling import scheduled
from xmoments._storage.reading import require_extra
from xmoments._tables.opening import format_of


def run(job: Job, outputs: Outputs, workers: int | None, scheduler: str | None) -> None:
    """Reduce the files, and deliver what was asked for."""
    outputs.check(job.files)
    if _is_table(job):
        require_extra("tables", f"reading {str(job.files[0])!r}", "pyarrow")
        from xmoments._command.table_job import TableJob

        table = TableJob.open(job, outputs.names)
        if job.groupby and (
            not job.has_stderr or (job.has_labelled_blocks and not job.climatology)
        ):
            with outputs.drafted() as drafts, scheduled(workers, scheduler) as client:
                drafts.deliver(*table.in_batches(outputs, client))
            return
        call = table.call(lazy=True)
    else:
        call = Call(job, outputs.names, *load(job, for_state=bool(outputs.save_state)))
    if outputs.save_state and not call.has_labelled_rows:
        raise ValueError("a state of these rows would merge by position; label them with --index")
    state = call.state(outputs.parts)
    result = call.jackknife(not outputs.biased, outputs.min_count) if job.has_stderr else None
    with outputs.drafted() as drafts, scheduled(workers, scheduler):
        drafts.deliver(state, result)


def _is_table(job: Job) -> bool:
    kinds = {path.exists() and format_of(path) is not None: path for path in job.files}
    if len(kinds) > 1:
        kinds[False].stat()  # if it is missing, say so
        raise ValueError(f"{str(kinds[True])!r} is a table and {str(kinds[False])!r} is none")
    return True in kinds
