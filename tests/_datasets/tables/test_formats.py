"""What a file declares comes back: its types, masks, units and times."""

import os
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time

import xmoments

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")

#: The name of a file, and how astropy writes and reads it.
FORMATS = {
    "t.fits": ("fits", {}),
    "masks.fits": ("fits", {"serialize_method": {MaskedColumn: "data_mask"}}),
    "t.fits.gz": ("fits", {}),
    "t.ecsv": ("ascii.ecsv", {}),
    "masks.ecsv": ("ascii.ecsv", {"serialize_method": {MaskedColumn: "data_mask"}}),
    "t.parquet": ("parquet", {}),
    "t.xml": ("votable", {}),
    "t.tbl": ("ascii.ipac", {}),
    "t.txt": ("ascii.mrt", {}),
}


def random_table(rng, kind, rows=7):
    def masked(values, **options):
        return MaskedColumn(values, mask=np.arange(rows) % 3 == rng.integers(3), **options)

    columns = {
        "flux": masked(rng.normal(size=rows).round(6), unit="mJy"),
        "single": Column(
            rng.integers(99, size=rows).astype("f8" if "mrt" in kind else "f4") / 4, unit=u.km / u.s
        ),
        "n": masked(rng.integers(-99, 99, rows)),
        "gaia": rng.integers(2**62, 2**63, rows),
        "id": masked(rng.choice(["1.1", "1.10", "12E3", "12D3", "007", "NA"], rows)),
    }
    if kind not in ("ascii.ipac", "ascii.mrt"):
        columns["flag"] = masked(rng.random(rows) < 0.5)
        columns["byte"] = rng.integers(256, size=rows).astype("u1")
        columns["huge"] = masked(rng.integers(2**62, 2**63, rows))
    if kind in ("fits", "ascii.ecsv", "parquet"):
        columns["unsigned"] = rng.integers(2**63, 2**64, rows, np.uint64)
        columns["g - r (mag)"] = rng.normal(size=rows)
        columns["seen"] = Time(np.datetime64("2026", "s") + rng.integers(10**7, size=rows))
        columns["seen"].format = "isot"
    return Table({name: columns[name] for name in rng.permutation(list(columns))})


def as_list(values):
    return [None if value is np.ma.masked or pd.isna(value) else value for value in values]


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("seed", range(3))
def test_what_astropy_writes_comes_back_as_astropy_reads_it(name, seed, tmp_path, monkeypatch):
    (kind, options), path = FORMATS[name], tmp_path / name
    random_table(np.random.default_rng(seed), kind).write(path, format=kind, **options)
    expected = Table.read(path, format=kind, **({"astropy_native": True} if kind == "fits" else {}))
    if seed == 2:  # as for a file too large to hold
        monkeypatch.setattr("xmoments._datasets.tables.opening._HELD_BYTES", 0)
        monkeypatch.setattr("xmoments._datasets.tables.astronomy.ROWS", 3)
    found = xmoments.open_table(path).compute()
    assert list(found.variables) == expected.colnames
    for own, column in expected.columns.items():
        values = column.datetime64.astype("M8[us]") if isinstance(column, Time) else column
        assert as_list(found[own].values) == as_list(values), own
        unit = getattr(column, "unit", None)
        assert found[own].attrs.get("units") == (str(unit) if unit else None)


@pytest.mark.parametrize("suffix", [".parquet", ".csv"])
@pytest.mark.parametrize("seed", range(3))
def test_what_pandas_writes_comes_back(suffix, seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / f"t{suffix}"
    days = pd.Timestamp("2026") + pd.to_timedelta(rng.integers(10**7, size=6), "s")
    frame = pd.DataFrame(
        {
            "x": rng.normal(size=6),
            "n": pd.array([*rng.integers(99, size=5), None], "Int64"),
            "unsigned": rng.integers(2**63, 2**64, 6, np.uint64),
            "flag": rng.random(6) < 0.5,
            "maybe": pd.array([True, None, False] * 2, "boolean"),
            "id, or so": ["007", "1", "08"] * 2,
            "band": pd.Categorical(["g", None, "r"] * 2),
            "day": days,
            "zoned": days.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        },
        pd.RangeIndex(10, 22, 2, name="oid"),
    )
    if suffix == ".parquet":
        frame["span"] = days - days[0]
    (frame.to_parquet if suffix == ".parquet" else frame.to_csv)(path)
    expected = frame.reset_index()
    found = xmoments.open_table(path).compute()
    assert set(found.variables) == set(expected)
    for name in expected:
        assert as_list(pd.Series(found[name].values)) == as_list(expected[name]), name


def test_what_no_array_can_hold_is_left_out_and_refused_by_name(tmp_path):
    Table({"x": [1.0], "z": [1j]}).write(tmp_path / "t.fits")
    months = pd.period_range("2026", periods=1, freq="M")
    pd.DataFrame({"x": [1.0], "z": months}).to_parquet(tmp_path / "period.parquet")
    pq.write_table(pa.table({"x": [1.0], "z": [[[1.0]]]}), tmp_path / "nest.parquet")
    lists = fits.Column("z", "PJ()", array=[np.array([1, 2])])
    table = fits.BinTableHDU.from_columns([fits.Column("x", "D", array=[1.0]), lists])
    table.writeto(tmp_path / "scaled.fits")
    fits.setval(tmp_path / "scaled.fits", "TSCAL2", value=0.5, ext=1)
    for path in tmp_path.iterdir():
        assert list(xmoments.open_table(path)) == ["x"]
        with pytest.raises(ValueError, match="column 'z' of .*: it"):
            xmoments.open_table(path, columns=["z"])


@pytest.mark.parametrize("suffix", [".ecsv", ".parquet", ".fits"])
def test_files_in_other_units_are_not_pooled(suffix, tmp_path):
    for unit in "Jy", "mJy":
        Table({"flux": [1.0] * u.Unit(unit)}).write(tmp_path / f"{unit}{suffix}")
    with pytest.raises(ValueError, match="differ in the column 'flux'.*Jy"):
        xmoments.open_table(tmp_path)


def test_late_dates_and_repeated_names_in_parquet(tmp_path):
    late = pa.table({"t": np.array(["9999-12-31"], "M8[us]")})
    pq.write_table(late, tmp_path / "spark", use_deprecated_int96_timestamps=True)
    assert xmoments.open_table(tmp_path / "spark").t.values[0] == np.datetime64("9999-12-31")
    pq.write_table(late, tmp_path / "us")
    pq.write_table(pa.table({"t": np.array(["2026"], "M8[ns]")}), tmp_path / "ns")
    with pytest.raises(ValueError, match="not all the times"):
        xmoments.open_table([tmp_path / "us", tmp_path / "ns"]).compute()
    pq.write_table(pa.table([[1], [2]], ["x", "x"]), tmp_path / "twice")
    with pytest.raises(ValueError, match="two columns named 'x'"):
        xmoments.open_table(tmp_path / "twice")


@pytest.mark.parametrize("name", ["t.fits", "t.ecsv", "t.parquet", "t.csv", "pandas.parquet"])
def test_a_file_that_changes_after_it_was_opened_is_an_error(name, tmp_path):
    def write(rows):
        table, path = Table({"x": np.arange(float(rows))}), tmp_path / name
        table.to_pandas().to_parquet(path) if "pandas" in name else table.write(
            path, overwrite=True
        )
        os.utime(path, (rows, rows))

    write(9)
    opened = xmoments.open_table(tmp_path / name)
    write(5)
    with pytest.raises(ValueError, match="has changed since"):
        opened.x.wmoments.mean().compute()


def light_curve(path, star, flux, reference=2457000):
    table = Table({"TIME": np.arange(len(flux)) + 0.5, "FLUX": flux, "QUALITY": [0, 16, 1, 0]})
    hdu, primary = fits.table_to_hdu(table), fits.PrimaryHDU()
    hdu.header.update(BJDREFI=reference, BJDREFF=0.0)
    primary.header.update(OBJECT=star, QUARTER=len(path))
    Path(path).parent.mkdir(exist_ok=True)
    fits.HDUList([primary, hdu]).writeto(path)


def test_a_folder_of_light_curves_gives_a_row_for_each(run):
    light_curve("lc/a.fits", "KIC 1", [1.0, 2, 99, 3])
    light_curve("lc/bb.fits", "KIC 2", [4.0, 5, 99, 6], reference=2454833)
    Path("lc/README.txt").write_text("Two stars")
    job = "describe lc --stats mean --where QUALITY&175==0 --overwrite --output out.csv"
    for options, (label, first) in {
        "--var FLUX --groupby file": ("file", "a.fits"),
        "--var FLUX --groupby OBJECT": ("OBJECT", "KIC 1"),
        "--var FLUX --groupby QUARTER": ("QUARTER", 9),
    }.items():
        run(f"{job} {options}")
        found = pd.read_csv("out.csv")
        assert (found[label][0], found.FLUX_mean.tolist()) == (first, [2, 5])
    assert "BJDREF = 2454833" in run(f"{job} --var FLUX --dim row --other TIME", status=1).err
    opened = xmoments.open_table("lc")
    assert opened.FLUX.wmoments.groupby("file").max().values.tolist() == [99, 99]
    with pytest.raises(ValueError, match="differ in the column 'TIME'"):
        opened.TIME.compute()


def test_a_hats_collection_gives_its_primary_table_once(tmp_path):
    for name, kind in {"stars": "object", "stars_5arcs": "margin"}.items():
        (pixel := tmp_path / name / "dataset/Norder=0/Dir=0").mkdir(parents=True)
        pq.write_table(pa.table({"mag": [17.0, 18]}), pixel / "Npix=4.parquet")
        pq.write_table(pa.table({"n": [2]}), tmp_path / name / "per_partition_statistics.parquet")
        (tmp_path / name / "partition_info.csv").write_text("Norder,Npix\n0,4\n")
        (tmp_path / name / "hats.properties").write_text(f"#HATS\ndataproduct_type={kind}\n")
    without = xmoments.open_table(tmp_path)
    (tmp_path / "collection.properties").write_text("hats_primary_table_url=stars\n")
    for found in without, xmoments.open_table(tmp_path), xmoments.open_table(tmp_path / "stars"):
        assert found.mag.values.tolist() == [17, 18]


@pytest.mark.parametrize(
    "extra, cause",
    {
        "_delta_log/0.json": "transaction log",
        "metadata/v1.metadata.json": "transaction log",
        "b.csv": "several formats",
    }.items(),
)
def test_folders_whose_files_are_not_the_table_are_refused(extra, cause, tmp_path):
    pq.write_table(pa.table({"x": [1.0]}), tmp_path / "a.parquet")
    (tmp_path / extra).parent.mkdir(exist_ok=True)
    (tmp_path / extra).write_text("x\n2\n")
    with pytest.raises(ValueError, match=cause):
        xmoments.open_table(tmp_path)


@pytest.mark.parametrize(
    "option, count",
    {
        "--where month<=3": 3,
        "--sel month=1..3": 3,
        "--where month==3": 1,
        "--sel month=03": 1,
        "--where night>=2026-11": 2,
        "--sel night=2026-02..2026-03": 2,
        "--where bad==0": 8,
        "--where bad!=true": 8,
        "--where band<r": "text in order",
        "--where band<3": "all numbers",
        "--where x&1==0": "whole numbers",
    }.items(),
)
@pytest.mark.parametrize("source", ["t.csv", "folder"])
def test_numbers_dates_and_flags_compare_as_what_they_are(run, source, option, count):
    months = [f"{month:02}" for month in range(1, 13)]
    frame = pd.DataFrame({"month": months, "x": 0.5, "bad": [True, False, False] * 4, "band": "g"})
    frame["night"] = "2026-" + frame.month + "-05"
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("folder", partition_cols=["month", "night"], index=False)
    job = f"describe {source} --var x --dim row --stats count --output out.nc {option}"
    if isinstance(count, str):
        assert count in run(job, status=1).err
    else:
        run(job)
        assert xr.load_dataset("out.nc").x_count == count


def test_text_stays_text_wherever_a_spreadsheet_splits_it(tmp_path):
    labels = ["a;=1+1;", "\x1b[2J", "a\n=1", "-1"]
    xmoments.save(xr.DataArray([1, 2, 3, 4], {"id": labels}, name="x"), tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text().splitlines()
    assert lines == ["id,x", "a;'=1+1;,1", r"\x1b[2J,2", r"a\n=1,3", "-1,4"]
