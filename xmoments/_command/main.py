"""The subcommands and their options, and the one-line report of whatever goes wrong."""

import io
import signal
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

import click

import xmoments
from xmoments._command.job import Job
from xmoments._command.outputs import Outputs
from xmoments._command.running import run
from xmoments._command.scheduling import hide_warnings, scheduled
from xmoments._families.statistics import DEFAULT, NAMED
from xmoments._storage.netcdf import close_readers
from xmoments._xarray.display import literal
from xmoments._xarray.options import WEIGHT_KINDS

_PATH = click.Path(path_type=Path)


class _Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse an option that takes one value and is given two; click would keep the last."""
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for option in given:
            is_single = isinstance(option, click.Option) and not (option.multiple or option.is_flag)
            if is_single and given.count(option) > 1:
                raise click.UsageError(f"{option.opts[0]} is given twice, and takes one value")
        return super().parse_args(ctx, args)


def _output_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        click.option(
            "--stats",
            metavar="A,B",
            help=f"Any of {', '.join(NAMED)}.  [default: {', '.join(DEFAULT)}]",
        ),
        click.option("--biased", is_flag=True, help="Don't correct for sample size."),
        click.option(
            "--min-count", type=click.IntRange(0), metavar="N", help="Fewer points give NaN."
        ),
        click.option(
            "--output", type=_PATH, metavar="FILE", help="Write .nc, .zarr, .parquet or .csv."
        ),
        click.option(
            "--save-state", type=_PATH, metavar="FILE", help="Write a state, to merge later."
        ),
        click.option("--overwrite", is_flag=True, help="Replace outputs that exist."),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(xmoments.__version__, prog_name="xmoments")
def cli() -> None:
    """Weighted mean, variance, skewness and kurtosis of arrays and tables in files, out of core.

    \b
    Examples:
      xmoments describe survey.nc --dim time --var flux --noise flux_err --output features.nc
      xmoments merge 2025.nc 2026.nc --stats mean,kurtosis
    """


@cli.command(cls=_Command)
@click.argument("files", nargs=-1, required=True, type=_PATH, metavar="FILE...")
@click.option("--dim", "dims", multiple=True, metavar="DIM", help="Reduce this.")
@click.option("--var", "variables", multiple=True, metavar="NAME", help="Only this variable.")
@click.option("--weights", multiple=True, metavar="NAME", help="Weigh by this variable.")
@click.option("--cell-weights", multiple=True, metavar="COORD", help="Weigh by its cells' sizes.")
@click.option("--errors", metavar="NAME", help="Weigh by 1 / error^2.")
@click.option("--floor", type=float, metavar="X", help="Add this to the errors in quadrature.")
@click.option("--noise", metavar="NAME", help="Take the scatter of these error bars out.")
@click.option("--other", metavar="NAME", help="A second variable, such as time for a trend.")
@click.option("--weight-kind", type=click.Choice(WEIGHT_KINDS), default=WEIGHT_KINDS[0])
@click.option("--missing", multiple=True, metavar="VALUE", help="A stored value that is missing.")
@click.option(
    "--groupby", multiple=True, metavar="LABELS", help="A variable, or such as time.month."
)
@click.option("--climatology", is_flag=True, help="Write months or seasons along a CF time axis.")
@click.option("--resample", metavar="TIME=FREQ", help="Periods, such as time=YS.")
@click.option("--ragged", metavar="NAME", help="Rows of these sizes; row_size for lists.")
@click.option("--index", metavar="NAME", help="Label the rows by this column.")
@click.option("--nested", metavar="NAME", help="The struct of lists to read.")
@click.option("--jackknife", is_flag=True, help="Add standard errors, leaving out each point.")
@click.option("--blocks", metavar="K|LABELS", help="Leave out K runs, or such as time.year.")
@click.option("--confidence", type=float, metavar="P", help="Add intervals, such as 0.95.")
@click.option("--workers", type=click.IntRange(1), metavar="N", help="Use N local processes.")
@click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask cluster.")
@_output_options
def describe(workers: int | None, scheduler: str | None, **options: Any) -> None:
    """Reduce NetCDF, Zarr, Parquet, CSV or FITS over some dimensions, or by groups.

    Several files are joined by their coordinates, and tables by their rows. Names and --groupby
    may be repeated, and all weights are multiplied. With no output, the first rows are printed.

    \b
    Examples:
      xmoments describe survey.nc --dim epoch --var mag --noise mag_err --missing -99.99
      xmoments describe tas_*.nc --dim lat --dim lon --cell-weights lat --output series.nc
      xmoments describe tas.zarr --dim time --groupby time.month --save-state months.nc
      xmoments describe tas.nc --dim time --other time --stats slope --blocks 10
      xmoments describe detections/ --var mag --groupby oid --groupby band --output stars.parquet
    """
    if not any(options[name] for name in ("dims", "groupby", "resample", "ragged")):
        raise click.UsageError("Missing option '--dim', which only groups can stand in for.")
    job = Job(**{field.name: options.pop(field.name) for field in fields(Job)})
    _close_at_exit(job.files)
    run(job, Outputs(**options), workers, scheduler)


@cli.command(cls=_Command)
@click.argument("states", nargs=-1, required=True, type=_PATH, metavar="STATE...")
@_output_options
def merge(states: tuple[Path, ...], **options: Any) -> None:
    """Merge saved states, without reading their data again.

    \b
    Examples:
      xmoments merge 2025.nc 2026.nc --output both.nc
      xmoments merge total.nc tonight.nc --save-state total.nc --overwrite
    """
    outputs = Outputs(**options)
    outputs.check([])
    seen: dict[Path, Path] = {}
    for path in states:
        if path.resolve() in seen:
            raise ValueError(f"{str(path)!r} is given twice, and would be counted twice")
        seen[path.resolve()] = path
    if outputs.output and outputs.output.resolve() in seen:
        raise ValueError(f"{str(outputs.output)!r} is being read; only --save-state may replace it")
    _close_at_exit(states)
    with outputs.drafted() as drafts, scheduled(None, None):
        drafts.deliver(xmoments.merge(xmoments.open_state(path, chunks="auto") for path in states))


def _close_at_exit(paths: tuple[Path, ...]) -> None:
    click.get_current_context().call_on_close(lambda: close_readers(*map(Path.resolve, paths)))


def _fail(cause: object, status: int) -> NoReturn:
    click.echo(f"xmoments: {literal(cause)}", err=True)
    sys.exit(status)


def main() -> None:
    """Run the command."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # clean up as after Ctrl-C
    hide_warnings()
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
