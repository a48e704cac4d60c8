"""The options of the subcommands, by topic, as `--help` shows them."""

import contextlib
import json
import re
from collections.abc import Iterable, Sequence
from typing import Any

import click

from xmoments import STATISTICS

STORAGE = "--storage-option"


def _one(flag: str, metavar: str, text: str, **more: Any) -> click.Option:
    return click.Option(flag.split(), metavar=metavar, help=text, **more)


def _many(flag: str, metavar: str, text: str, **more: Any) -> click.Option:
    return _one(flag, f"{metavar}...", text, multiple=True, **more)


def _flag(flag: str, text: str) -> click.Option:
    return click.Option([flag], is_flag=True, help=text)


OUTPUT = {
    "Results": [
        _one("--stats", "A,B", f"Any of {', '.join(STATISTICS)}, q97.5, beyond2std."),
        _flag("--biased", "Don't correct for sample size."),
        _flag("--independent", "For errors and tests: neighbours aren't alike."),
        _one("--min-count", "N", "Fewer points give NaN.", type=click.IntRange(0)),
        _one("--output", "FILE", "Write .nc, .zarr, .parquet, .csv, .fits, .vot or .ecsv."),
        _one("--save-state", "FILE", "Write a state, to merge later."),
        _flag("--overwrite", "Replace outputs that exist."),
    ],
    "URLs": [_many(f"{STORAGE} storage", "KEY=VALUE", "For fsspec, such as anon=true.")],
}
MERGE = {
    "Merging": [
        _flag("--allow-repeats", "Count data that two states share twice."),
        _many("--within", "DIM", "Pool along this dimension, about each cell's own mean."),
    ],
    **OUTPUT,
}
DESCRIBE = {
    "What to reduce": [
        _many("--dim dims", "DIM", "Reduce this dimension."),
        _many("--var variables", "NAME", "Only this variable."),
        _many("--sel", "COORD=FROM..TO", "Only these labels, or one: time=1991..2020, lev=500."),
        _many("--where", "'NAME<VALUE'", "Only points for which this holds."),
        _many("--missing", "VALUE", "A stored value that is missing."),
        _one("--clip", "SIGMAS", "First leave out each cell's outliers.", type=float),
        _one("--method", "NAME", "That of quantiles, such as hazen.  [default: linear]"),
        _one("--other", "NAME", "A second variable, such as time for a trend."),
    ],
    "Files": [
        _many("--with companions", "FILE", "Take weights, masks, labels or periods from here too."),
        _one("--concat-dim", "NAME", "The files are an ensemble's members, along this."),
        _one("--group", "PATH", "Read this group of a NetCDF 4 file or Zarr store."),
        _one("--nested", "NAME", "The struct of lists to read from a table."),
    ],
    "Weights and error bars": [
        _many("--weights", "NAME", "Weigh by this variable."),
        _flag("--area-weights", "Weigh by the areas of the cells, on any grid."),
        _many("--cell-weights", "COORD", "Weigh by the sizes of its cells."),
        _one("--errors", "NAME", "Weigh by 1 / error^2."),
        _one("--floor", "X", "Add this to the errors in quadrature.", type=float),
        _one("--noise", "NAME", "Take the scatter of these error bars out."),
        _one("--period", "NAME", "Weigh by phase: a variable, a number, or such as 365.25D."),
        _one("--times", "NAME", "The times, if no coordinate plainly is."),
        _one(
            "--weight-kind",
            "KIND",
            "reliability (the default), or frequency for counts.",
            default="reliability",
        ),
    ],
    "Groups": [
        _many("--groupby", "LABELS", "A variable, or such as time.month."),
        _many("--bins", "NAME=EDGES", "Bins, such as depth=0,50,200 or depth=0..200/50."),
        _one("--window", "N", "Pool so many labels, or days for --exceeds.", type=int),
        _flag("--climatology", "Write months, seasons or days along a CF time axis."),
        _one("--resample", "TIME=FREQ", "Periods, such as time=YS or mjd=1."),
        _one("--offset", "X", "Where they begin, such as 0.5 or 12h."),
        _one("--ragged", "NAME", "Rows of these sizes; row_size for a table of lists."),
        _one("--index", "NAME", "Label the rows by this column."),
    ],
    "Anomalies and extremes": [
        _many("--within", "LABELS", "About each such group's mean, as time.dayofyear."),
        _flag("--anomalies", "First take a smooth yearly cycle out."),
        _one("--trend", "N", "And a polynomial of this degree.", type=click.IntRange(0)),
        _one(
            "--harmonics", "N", "Of that cycle: 3 by default, 0 for none.", type=click.IntRange(0)
        ),
        _flag("--standardize", "And divide by the spread at each time of year."),
        _one("--exceeds", "Q", "First mark what passes its day's quantile, as 0.9.", type=float),
        _one("--base", "FROM..TO", "The period that makes the cycle or those quantiles."),
    ],
    "Standard errors": [
        _flag("--jackknife", "Add standard errors and intervals."),
        _one("--blocks", "K|LABELS", "Your own parts: K runs, or such as time.year."),
        _one("--confidence", "P", "That of the intervals.  [default: 0.95]", type=float),
    ],
    **OUTPUT,
    "Merging": [_many("--tag tags", "TEXT", "States with other tags are taken for other data.")],
    "Where to compute": [
        _one("--workers", "N", "Use N local processes.", type=click.IntRange(1)),
        _one("--scheduler", "ADDRESS", "Use a running Dask cluster."),
    ],
}

_OF_FEATURES = """--dim --var --sel --where --missing --clip --with --group --nested --errors
--floor --period --times --groupby --bins --resample --offset --ragged --index --min-count --output
--overwrite --storage-option --workers --scheduler"""
FEATURES = {
    "The table": [
        _one("--stats", "A,B", "Those of describe, or with weighted_, intrinsic_ or phase_."),
        _one("--bands", "NAME", "Give each feature for each of these labels."),
        _many("--keep", "NAME", "Carry this column along."),
        _flag("--stderr", "Add standard errors."),
    ],
    **{
        topic: shared
        for topic, options in DESCRIBE.items()
        if (shared := [option for option in options if option.opts[0] in _OF_FEATURES.split()])
    },
}


def storage_options(pairs: Iterable[str]) -> dict[str, Any]:
    """A value is JSON if it is a boolean, a list or a mapping, or a number that is no secret."""
    options = {}
    for key, is_split, text in (pair.partition("=") for pair in pairs):
        if not (key and is_split):
            raise click.UsageError(f"{STORAGE} takes KEY=VALUE, such as anon=true")
        options[key] = text
        if not (text[:1].isdigit() and re.search("key|secret|token|user|pass", key)):
            with contextlib.suppress(ValueError):
                options[key] = json.loads(
                    text.lower() if text.lower() in ("true", "false") else text
                )
    return options


def public_words(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return a command's words without the storage options, and the values of those."""
    public, values = [], []
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith(STORAGE) or before == STORAGE:
            values.append(word.removeprefix(f"{STORAGE}=").partition("=")[2])
        else:
            public.append(word)
    return public, [value for value in values if value.lower() not in ("true", "false")]


class Subcommand(click.Command):
    """Has its options in topics, and ends its help with examples."""

    def __init__(
        self, topics: dict[str, list[click.Option]], examples: str, **settings: Any
    ) -> None:
        super().__init__(**settings)
        self.topics, self.examples = topics, examples
        self.params += [option for options in topics.values() for option in options]

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse an option that takes one value and is given two; click would keep the last."""
        seen = self.make_parser(ctx).parse_args(list(args))[2]
        for option in seen:
            is_single = isinstance(option, click.Option) and not (option.multiple or option.is_flag)
            if is_single and seen.count(option) > 1:
                raise click.UsageError(f"{option.opts[0]} is given twice, and takes one value")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for topic, options in self.topics.items():
            with formatter.section(topic):
                formatter.write_dl(
                    [(f"{o.opts[0]} {o.metavar or ''}", str(o.help)) for o in options]
                )

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for line in self.examples.strip().splitlines():
                formatter.write(f"  xmoments {self.name} {line.strip()}\n")
