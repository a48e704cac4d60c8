"""What the record of a state costs: when it is made, and after ten years of nightly merges."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xmoments
from benchmarks import against, reductions, tables
from benchmarks.harness import Row, race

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
    return rows.wmoments.groupby("oid").state()


def adding(new: xmoments.MomentState, saved: xmoments.MomentState, path: Path) -> float:
    saved.save(path, overwrite=True)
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
        size = len(record.attrs["xmoments_state"]) + 40 * record.sizes.get("xmoments_mark", 0)
        yield Row(f"{work}: the record", "1 MB", size / 1e6, 1, 1, unit="MB")


def layouts(folder: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield cells of data without an index, and the keywords to reduce them by."""
    curves, weights = reductions.survey({"star": 20_000, "time": 1000})
    yield (
        "20,000 weighted series of 1,000 points",
        curves.wmoments,
        {"dim": "time", "weights": weights},
    )
    yield (
        "500,000 series of 20",
        reductions.survey({"star": 500_000, "time": 20})[0].wmoments,
        {"dim": "time"},
    )
    grid = reductions.survey({"time": 600, "cell": 40_000})[0].astype("f4")
    yield "a float32 grid", grid.wmoments, {"dim": "time"}
    yield "all of that grid as one cell", grid.wmoments, {}
    rows, weights = reductions.survey({"time": 5_000_000})
    yield "one weighted series of 5 million", rows.wmoments, {"weights": weights}
    ids = rows.copy(data=np.random.default_rng(0).integers(50_000, size=rows.size)).rename("oid")
    yield "a shuffled table", rows.wmoments.groupby(ids), {"weights": weights}
    yield "a sorted table", rows.wmoments.groupby(ids.sortby(ids)), {"weights": weights}
    grid.to_dataset(name="x").to_netcdf(folder / "grid.nc")
    yield (
        "that grid from a file",
        xmoments.open_archive(folder / "grid.nc").wmoments,
        {"dim": "time"},
    )
    tables.write(folder / "table", 10_000_000, by_source=False)
    detections = xmoments.open_table(folder / "table", columns=["oid", "mag"])
    yield "a table from Parquet", detections.wmoments.groupby("oid"), {}


def making(folder: Path) -> Iterator[Row]:
    for name, cells, options in layouts(folder):
        jobs = (partial(computed, method, options) for method in (cells.state, cells.describe))
        yield Row(f"a state without an index: {name}", "`describe`", *race(*jobs), 2)
    with against.checked_out("f8ff1e0") as other:
        for name, now, then in against.compared(other, ["a state", "a state of 100 points"]):
            yield Row(f"{name}, with dates", "release 0.2.0", now, then, 1.15)


def computed(method: Any, options: dict[str, Any]) -> None:
    method(**options).compute()


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        yield from making(Path(folder))
        yield from nightly(Path(folder))
