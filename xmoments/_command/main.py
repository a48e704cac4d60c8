"""The subcommands, and the one-line report of whatever goes wrong."""

import atexit
import gc
import io
import itertools
import signal
import sys
from dataclasses import fields
from typing import Any, NoReturn

import click

import xmoments
from xmoments._command import describing, usage
from xmoments._command.job import Job
from xmoments._command.opening import open_files
from xmoments._command.outputs import Outputs
from xmoments._command.scheduling import hide_warnings, scheduled
from xmoments._datasets.saving.saving import printable
from xmoments._files.locations import location_of, locations
from xmoments._files.remote import Url

_DESCRIBE = """
survey.nc --dim epoch --var mag --noise mag_err --where 'mag_err<1'
tas_*.nc --dim lat --dim lon --area-weights --sel lon=-30..30 --output box.nc
tas_*.nc --dim time --sel time=1991..2020 --groupby time.month --save-state months.nc
tas.nc --dim lat --dim lon --area-weights --with sftlf.nc --where 'sftlf>50'
r1.nc r2.nc r3.nc --concat-dim member --dim member --stats mean,std --output spread.nc
's3://bucket/tas_*.nc' --storage-option anon=true --dim time --other time --jackknife
detections/ --var mag --groupby oid --groupby band --output stars.parquet
"""
_FEATURES = """
ztf/ --var mag --errors magerr --groupby oid --bands band --keep ra --keep dec --output t.fits
lc.parquet --var mag --ragged row_size --index id --with periods.csv --period period
stars/ --var flux --groupby file --stats median,mad,eta --stderr
"""
_MERGE = """
2025.nc 2026.nc --output both.nc
total.nc tonight.nc --save-state total.nc --overwrite
"""


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(xmoments.__version__, prog_name="xmoments")
def cli() -> None:
    """Weighted mean, variance, skewness and kurtosis of arrays and tables in files, out of core.

    \b
    Examples:
      xmoments describe survey.nc --dim time --var flux --noise flux_err --output features.nc
      xmoments merge 2025.nc 2026.nc --stats mean,kurtosis
    """


@cli.command(cls=usage.Subcommand, topics=usage.DESCRIBE, examples=_DESCRIBE)
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
def describe(workers: int | None, scheduler: str | None, **options: Any) -> None:
    """Reduce NetCDF, Zarr, Parquet, CSV or FITS over some dimensions, or by groups.

    Several files are joined by their coordinates, and tables by their rows. A FILE may be a URL,
    or a pattern of them. Options marked ... may be repeated, and all weights are
    multiplied. With no output, the first rows are printed.
    """
    job = _job_from(options)
    with Outputs(**options).drafted([*job.files, *job.companions]) as outputs:
        is_ordered = job.has_stderr or job.period or job.fits or job.exceeds or outputs.is_ordered
        opened = open_files(job, needs_times=bool(is_ordered or outputs.save_state))
        with scheduled(workers, scheduler):
            describing.describe(job, opened, outputs)


@cli.command(cls=usage.Subcommand, topics=usage.FEATURES, examples=_FEATURES)
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
def features(workers: int | None, scheduler: str | None, **options: Any) -> None:
    """Make a catalogue's table of features, with a row for each source, from one read.

    Options marked ... may be repeated. With no output, the first rows are printed.
    """
    job = _job_from(options)
    if len(job.variables) != 1:
        raise click.UsageError("features describes one variable; name it with one --var")
    with Outputs(**options).drafted([*job.files, *job.companions]) as outputs:
        opened = open_files(job, needs_times=True)
        with scheduled(workers, scheduler):
            describing.features(job, opened, outputs)


def _locate(options: dict[str, Any]) -> None:
    """Give each URL among the options its storage options. The shell has expanded only paths."""
    storage = usage.storage_options(options.pop("storage"))
    for name in options.keys() & {"files", "companions", "states"}:
        given = [location_of(own, storage) for own in options[name]]
        each = (locations(own, None) if isinstance(own, Url) else [own] for own in given)
        options[name] = tuple(itertools.chain.from_iterable(each))
    for name in filter(options.get, ["output", "save_state"]):
        options[name] = location_of(options[name], storage)


def _job_from(options: dict[str, Any]) -> Job:
    """Take a job's options out of those given."""
    if not any(options[name] for name in ("dims", "groupby", "bins", "resample", "ragged")):
        raise click.UsageError("Missing option '--dim', which only groups can stand in for.")
    _locate(options)
    return Job(**{own.name: options.pop(own.name) for own in fields(Job) if own.name in options})


@cli.command(cls=usage.Subcommand, topics=usage.MERGE, examples=_MERGE)
@click.argument("states", nargs=-1, required=True, metavar="STATE...")
def merge(allow_repeats: bool, within: tuple[str, ...], **options: Any) -> None:
    """Merge saved states, without reading their data again.

    States that were made from the same data are refused, so a job may safely be run twice.
    """
    _locate(options)
    states = options.pop("states")
    files = [path.resolve() for path in states]
    for path, file in zip(states, files, strict=True):
        if files.count(file) > 1 and not allow_repeats:
            raise ValueError(f"{str(path)!r} is given twice, and would be counted twice")
    with Outputs(**options).drafted([], states) as outputs, scheduled():
        opened = [xmoments.open_state(path, chunks="auto") for path in states]
        total = xmoments.merge(opened, allow_repeats=allow_repeats)
        for path, state in zip(states, opened, strict=True):
            lost = [name for name in state.stats if name not in total.stats]
            if lost and options["save_state"] and options["save_state"].resolve() == path.resolve():
                raise ValueError(
                    f"{str(path)!r} has {', '.join(lost)}, which another state lacks, so saving "
                    "over it would drop those for ever; make all with the same --stats and --errors"
                )
        outputs.deliver_state(total, within)


def _fail(cause: object, status: int) -> NoReturn:
    click.echo(f"xmoments: {printable(cause, *usage.public_words(sys.argv[1:]))}", err=True)
    sys.exit(status)


def main() -> None:
    """Run the command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    hide_warnings()
    atexit.register(gc.freeze)  # or Python spends half a second on garbage that is about to go
    if isinstance(sys.stdout, io.TextIOWrapper):  # a console may lack a label's characters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        cli(prog_name="xmoments", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", 130)
    except OSError as error:
        _fail(f"{error.strerror}: {error.filename!r}" if error.filename else error, 1)
    except (ValueError, TypeError, ImportError) as error:
        _fail(error, 1)
    except Exception as error:
        _fail(f"{type(error).__name__}: {error}", 1)
