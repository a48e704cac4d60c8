"""Plain text, ids that are text, and a folder of light curves."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv
import scipy.stats
from astropy.io import fits
from astropy.table import Table

import xmoments
from benchmarks.harness import Row, check, race
from xmoments._command.main import cli


def detections(rows: int, sources: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    oid = rng.choice(rng.integers(10**11, size=sources), rows)
    columns = {"mjd": rng.uniform(58e3, 60e3, rows), "mag": rng.normal(18, 1, rows), "err": 0.05}
    return pd.DataFrame({"oid": oid, "band": rng.choice(["g", "r"], rows), **columns}).round(5)


def text(folder: Path) -> Iterator[Row]:
    detections(500_000, 5000).to_csv(path := folder / "t.csv", index=False)
    ours, theirs = (
        partial(xmoments.open_table, path, chunks=None),
        partial(pyarrow.csv.read_csv, path),
    )
    check(ours().mag, theirs()["mag"])
    yield Row("a CSV of 500,000 rows", "pyarrow", *race(ours, theirs, rounds=5), 5)


def by_source(path: Path):
    table = xmoments.open_table(path)
    return table.mag.wmoments.groupby(table.oid).kurtosis().compute()


def ids(folder: Path) -> Iterator[Row]:
    for sources in 5000, 100_000:
        table = detections(5_000_000, sources)
        table.to_parquet(folder / "whole.parquet")
        names = pd.Categorical(table.oid).rename_categories("ZTF{:012}".format)
        table.assign(oid=names.astype(str)).to_parquet(folder / "text.parquet")
        jobs = [partial(by_source, folder / f"{name}.parquet") for name in ("text", "whole")]
        check(*(job() for job in jobs))
        yield Row(
            f"5 million rows by {sources:,} ids of text", "integers", *race(*jobs, rounds=3), 2
        )


def light_curves(folder: Path) -> Iterator[Row]:
    rng = np.random.default_rng(0)
    (folder / "lc").mkdir()
    for star in range(1000):
        columns = {"TIME": np.arange(2000.0), "FLUX": rng.normal(size=2000).astype("f4")}
        columns |= {"FLUX_ERR": np.ones(2000, "f4"), "QUALITY": rng.integers(0, 4, 2000, "i4")}
        Table(columns).write(folder / "lc" / f"{star:04}.fits")
    job = f"describe {folder}/lc --var FLUX --groupby file --where QUALITY&1==0 --stats kurtosis"
    words = [*job.split(), "--overwrite", "--output", str(folder / "out.parquet")]

    def loop(read):
        tables = map(read, sorted((folder / "lc").iterdir()))
        fluxes = (np.asarray(own["FLUX"][own["QUALITY"] & 1 == 0], float) for own in tables)
        return [scipy.stats.kurtosis(flux, bias=False) for flux in fluxes]

    ours = partial(cli, words, standalone_mode=False)
    ours, by_table, by_fits = race(
        ours, partial(loop, Table.read), partial(loop, fits.getdata), rounds=2
    )
    check(pd.read_parquet(folder / "out.parquet").FLUX_kurtosis, loop(fits.getdata))
    work = "the command on 1,000 FITS light curves, start-up aside"
    yield Row(work, "a loop of `Table.read` and scipy", ours, by_table, 1.5)
    yield Row(work, "a loop of `fits.getdata` and scipy", ours, by_fits)


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for job in text, ids, light_curves:
            yield from job(Path(folder))
