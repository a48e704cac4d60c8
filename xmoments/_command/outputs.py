"""Writes or prints what a job produces. Either every output appears, whole, or none does."""

import contextlib
import datetime
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import xarray as xr

import xmoments
from xmoments._command.names import require_known
from xmoments._command.printing import table
from xmoments._families.moments import SHAPE
from xmoments._families.part import Part
from xmoments._families.statistics import NAMED
from xmoments._files.cf_output import cf_dataset
from xmoments._state.saving import write_state
from xmoments._storage.reading import require_extra
from xmoments._storage.remote import without_secrets
from xmoments._storage.writing import previous, replacing, require_replaceable, write
from xmoments._tables.export import SUFFIXES, write_table
from xmoments._xarray.display import literal
from xmoments._xarray.options import statistics_named


@dataclass(frozen=True)
class Outputs:
    """The options that both subcommands share."""

    stats: str | None
    biased: bool
    min_count: int | None
    output: Path | None
    save_state: Path | None
    overwrite: bool

    @property
    def names(self) -> tuple[str, ...] | None:
        """The statistics that were asked for."""
        return (
            None
            if self.stats is None
            else tuple(dict.fromkeys(map(str.strip, self.stats.split(","))))
        )

    @property
    def parts(self) -> set[Part]:
        """What must be summed whatever the statistics: a saved state serves every moment."""
        return {SHAPE} if self.save_state else set()

    def check(self, reading: Sequence[Path]) -> None:
        """Refuse, before any work, what can't be written. `reading` are the data files."""
        for name in self.names or ():
            require_known(name, NAMED, "statistic")
        paths = [path for path in (self.output, self.save_state) if path]
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("--output and --save-state name the same file")
        for path in paths:
            shown = repr(str(path))
            if any(_overlap(p, source) for p in (path, previous(path)) for source in reading):
                raise ValueError(f"{shown} is being read, and can't be an output too")
            require_replaceable(path, SUFFIXES if path is self.output else ())
            if path.suffix == ".parquet":
                require_extra("tables", f"writing {shown}", "pyarrow")
            if (path.exists() or previous(path).is_dir()) and not self.overwrite:
                raise ValueError(f"{shown} exists; add --overwrite to replace it")

    @contextlib.contextmanager
    def drafted(self) -> Iterator["Outputs"]:
        """Yield these outputs with drafts for their paths, which move into place at the end.

        Other jobs with one of these outputs wait until then, so a state may be read and added to.
        """
        with contextlib.ExitStack() as stack:
            # One order for all, so that two jobs can't wait for each other.
            paths = sorted(filter(None, [self.output, self.save_state]), key=Path.resolve)
            drafts: dict[Any, Any] = {
                path: stack.enter_context(replacing(path, SUFFIXES)) for path in paths
            }
            self.check([])  # another job may have written one meanwhile
            yield replace(
                self, output=drafts.get(self.output), save_state=drafts.get(self.save_state)
            )

    def deliver(self, state: xmoments.MomentState[Any], result: xr.Dataset | None = None) -> None:
        """Write or print what was asked for: the result if there is one, else the state's."""
        stats = statistics_named(self.names, state._summary.options)
        if self.save_state:
            write_state(state._summary, self.save_state)
            if not self.output and result is None:
                return
            state = xmoments.open_state(self.save_state, chunks="auto")
        summary = state._summary
        if result is None:
            result = state.describe(stats=stats, unbiased=not self.biased, min_count=self.min_count)
        # The library may have saved the state of a DataArray, whose statistics bear no prefix.
        variables = [
            "data" if origin.name is None else str(origin.name) for origin in summary.origins
        ]
        if not summary.is_dataset:
            result = result.rename_vars({name: f"{variables[0]}_{name}" for name in stats})
        if self.output and self.output.suffix in SUFFIXES:
            write_table(result.drop_vars(summary.remembered, errors="ignore"), self.output)
        elif self.output:
            write(_with_history(cf_dataset(result, summary)), self.output)
        else:
            click.echo(table(result.drop_vars(summary.remembered, errors="ignore"), variables))


def _overlap(output: Path, source: Path) -> bool:
    if output.exists() and source.exists() and output.samefile(source):
        return True
    if source.is_file() and not output.is_dir():
        return False
    a, b = output.resolve(), source.resolve()
    return a.is_relative_to(b) or b.is_relative_to(a)


def _with_history(result: xr.Dataset) -> xr.Dataset:
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
    words = sys.argv[1:] if len(sys.argv) < 60 else [*sys.argv[1:20], "...", *sys.argv[-30:]]
    lines = [
        result.attrs.get("history"),
        f"{now}: xmoments {literal(shlex.join(map(without_secrets, words)))}",
    ]
    return result.assign_attrs(history="\n".join(str(line) for line in lines if line))
