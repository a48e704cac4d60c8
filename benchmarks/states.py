"""What the record of a state costs: when it is made, and after ten years of nightly merges."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import xmoments
from benchmarks import tables
from benchmarks.harness import Row, race
from xmoments._command.main import cli

NIGHTS, STARS = 3650, 1000


def hourly(night: int) -> xmoments.MomentState:
    time = np.datetime64("2020", "s") + (24 * night + np.arange(24)).astype("m8[h]")
    return xr.DataArray(np.ones((STARS, 24)), {"star": range(STARS), "time": time}).wmoments.state(
        "time"
    )


def uneven(night: int) -> xmoments.MomentState:
    """Other times and other stars each night."""
    rng = np.random.default_rng(night)
    stars = np.sort(rng.choice(STARS, STARS // 2, replace=False))
    labels = {"star": stars, "time": 60_000 + night + np.sort(rng.random(50))}
    return xr.DataArray(np.ones((len(stars), 50)), labels).wmoments.state("time")


def table(night: int) -> xmoments.MomentState:
    rng = np.random.default_rng(night)
    rows = xr.Dataset({"mag": ("row", rng.random(5000))}, {"oid": ("row", np.arange(5000) % STARS)})
    rows.encoding["sources"] = [f"detections_{night}.parquet"]
    return xmoments.with_source(rows.wmoments.groupby("oid").state(), rows)


def adding(new: xmoments.MomentState, saved: xmoments.MomentState, path: Path) -> float:
    saved.save(path)
    return race(partial(new.add_to, path), rounds=1)[0]


def nightly(folder: Path) -> Iterator[Row]:
    for night in hourly, uneven, table:
        first, total, last = night(0), sum(map(night, range(NIGHTS))), night(NIGHTS)
        work = f"after {NIGHTS:,} nights, {night.__name__}"
        merges = race(*(partial(xmoments.merge, [own, last]) for own in (total, first)), rounds=30)
        yield Row(f"{work}: a merge", "the first", *merges, 2)
        pairs = [[adding(last, own, folder / "s.nc") for own in (total, first)] for _ in range(5)]
        yield Row(f"{work}: `add_to`", "the first", *np.min(pairs, 0), 2)
        record = total.to_dataset()
        size = len(record.attrs["xmoments_state"]) + 8 * record.sizes.get("xmoments_digest", 0)
        yield Row(f"{work}: the record", "1 MB", size / 1e6, 1, 1, unit="MB")


def command(folder: Path) -> Iterator[Row]:
    tables.write(folder / "table", 10_000_000, by_source=False)
    values = np.random.default_rng(0).random((4000, 25_000), "f4")
    xr.DataArray(values, dims=["time", "x"], name="mag").to_netcdf(folder / "array.nc")
    for name, options in {"table": "--groupby oid", "array.nc": "--dim time"}.items():
        words = f"describe {folder / name} --var mag {options} --overwrite --save-state"
        arguments = [*words.split(), str(folder / "s.nc")]
        job = partial(cli, arguments, standalone_mode=False)

        def without_digests(job=job):
            with mock.patch("xmoments.with_source", lambda state, *_, **__: state):
                job()

        times = race(job, without_digests, rounds=4)
        yield Row(
            f"the command's state of `{name}`, start-up aside", "without digests", *times, 1.25
        )
        firsts = "pass", "xmoments.with_source = lambda state, *_, **__: state"
        times = race(*(partial(whole_command, arguments, first) for first in firsts), rounds=4)
        yield Row("the same with start-up", "without digests", *times, 1.25)


def whole_command(arguments: list[str], first: str) -> None:
    code = f"import xmoments; {first}; from xmoments._command.main import main; main()"
    subprocess.run([sys.executable, "-c", code, *arguments], check=True)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from nightly(Path(folder))
        yield from command(Path(folder))
