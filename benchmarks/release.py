"""Beside release 0.1.0, which is taken from the history: arithmetic alone, and whole commands."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import xarray as xr

from benchmarks import against, compressed
from benchmarks.harness import Row, check, race

RELEASE = "d71c148"
IN_CACHE = {"long rows in cache": 1.25, "long rows in cache, gaps": 1}


def commands(old: str, folder: Path) -> Iterator[Row]:
    outputs = str(folder / "ours.nc"), str(folder / "theirs.nc")
    for i, (name, form) in enumerate(compressed.FORMS.items()):
        paths = compressed.write(folder / str(i), compressed.YEARS, form)
        ours, theirs = (compressed.command_line(paths, output) for output in outputs)
        run = partial(subprocess.run, check=True)
        times = race(partial(run, ours), partial(run, theirs, cwd=old), rounds=2)
        check(*(xr.load_dataset(output).tas_std for output in outputs), 1e-6)
        shutil.rmtree(folder / str(i))
        yield Row(
            f"the command on {compressed.YEARS} years, {name}", "0.1.0", *times, 2, faster=True
        )


def rows() -> Iterator[Row]:
    with against.checked_out(RELEASE) as old, tempfile.TemporaryDirectory() as folder:
        for name, now, then in against.compared(old, IN_CACHE):
            yield Row(name, "0.1.0", now, then, IN_CACHE[name], faster=True)
        yield from commands(old, Path(folder))
