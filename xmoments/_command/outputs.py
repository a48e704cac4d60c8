"""Writes or prints what a job produces. Either every output appears, whole, or none does."""

import contextlib
import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import xarray as xr

import xmoments
from xmoments._cf.encoding import MEANINGS
from xmoments._command.printing import table
from xmoments._command.usage import public_words
from xmoments._datasets.saving.saving import printable, replacing
from xmoments._files.remote import Location, Url
from xmoments._stats.statistics import NAMED


@dataclass(frozen=True)
class Outputs:
    """The options that the subcommands share."""

    stats: str | None
    min_count: int | None
    output: Any
    overwrite: bool
    biased: bool = False
    independent: bool = False
    save_state: Any = None

    @property
    def names(self) -> list[str] | None:
        """The statistics that were asked for."""
        return None if self.stats is None else [name.strip() for name in self.stats.split(",")]

    @property
    def is_ordered(self) -> bool:
        """Whether a statistic depends on the order of the points."""
        return any(name in NAMED and NAMED[name].is_ordered for name in self.names or ())

    @property
    def estimating(self) -> dict[str, Any]:
        """The keywords that turn sums into statistics."""
        return {
            "unbiased": not self.biased,
            "min_count": self.min_count,
            "independent": self.independent,
        }

    @contextlib.contextmanager
    def drafted(
        self, data: Sequence[Location], states: Sequence[Location] = ()
    ) -> Iterator["Outputs"]:
        """Yield these outputs with drafts for their paths. Only a state may replace a state."""
        paths = [path for path in (self.output, self.save_state) if path]
        if len({path.resolve() for path in paths}) < len(paths):
            raise ValueError("--output and --save-state name the same file")
        if self.save_state and self.save_state.suffix not in (".nc", ".zarr"):
            raise ValueError(f"{str(self.save_state)!r} must end in .nc or .zarr")
        if isinstance(self.save_state, Url) and self.save_state in states:
            raise ValueError(
                f"{self.save_state!r} can't be locked, so an update might be lost; save the total "
                "under another name"
            )
        drafts: dict[Any, Path] = {}
        with contextlib.ExitStack() as stack:
            for path in sorted(
                paths, key=lambda path: str(path.resolve())
            ):  # so that no two jobs wait for each other
                reading = [*data, *states] if path == self.output else data
                guard = replacing(path, overwrite=self.overwrite, reading=reading)
                drafts[path] = stack.enter_context(guard)
            yield replace(
                self, output=drafts.get(self.output), save_state=drafts.get(self.save_state)
            )

    def deliver_state(self, state: xmoments.MomentState[Any], within: Sequence[str] = ()) -> None:
        """Save a state if that was asked for, and else or besides deliver its statistics."""
        if within and self.save_state and not self.output:
            raise ValueError("--within changes the statistics and not the state; add --output")
        if self.save_state:
            state.save(self.save_state)
            if not self.output:
                return
            state = xmoments.open_state(self.save_state, chunks="auto")
        result = state.describe(stats=self.names, within=list(within) or None, **self.estimating)
        if self.output and isinstance(state.count(), xr.DataArray):  # whose results bear no prefix
            meanings = result.encoding[MEANINGS].values()
            result = result.rename_vars(
                {stat: f"{name or 'data'}_{stat}" for name, stat in meanings}
            )
        self.deliver(result, like=state)

    def deliver(self, result: xr.Dataset, **options: Any) -> None:
        """Write or print a result."""
        if not self.output:
            click.echo(table(result))
            return
        words, _ = public_words(sys.argv[1:])
        words = words if len(words) < 59 else [*words[:19], "...", *words[-30:]]
        history = shlex.join(["xmoments", *map(printable, words)])
        xmoments.save(result, self.output, history=history, **options)
