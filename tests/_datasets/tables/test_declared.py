"""What a table or its folder declares is applied, or refused by name."""

import decimal
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits, votable
from astropy.table import Table
from numpy.testing import assert_array_equal

import xmoments
from xmoments import open_table


def means_by(table, name):
    return table.x.wmoments.groupby(table[name]).mean().to_series().to_dict()


@pytest.mark.parametrize("chunks", ["auto", None, 10])
@pytest.mark.parametrize("name", ["a.parquet", "a.csv"])
def test_days_are_those_of_a_declared_zone(tmp_path, run, name, chunks):
    hours = pd.date_range("2026-01-01", periods=48, freq="h", tz="Australia/Brisbane")
    frame = pd.DataFrame({"time": hours, "x": np.arange(48.0)})
    (frame.to_csv if name == "a.csv" else frame.to_parquet)(tmp_path / name, index=False)
    table = open_table(tmp_path / name, chunks=chunks).set_coords("time")
    days = table.x.wmoments.resample(time="1D").mean()
    assert days.to_series().to_dict() == frame.resample("1D", on="time").x.mean().to_dict()
    assert_array_equal(table.x.wmoments.groupby("time.day").count(), [24, 24])
    assert xmoments.select(table, {"time": "2026-01-02"}, rows="row").x.min() == 24
    assert xmoments.select(table, {"time": slice(hours[3], None)}, rows="row").x.min() == 3
    assert xmoments.select(table, where="time>=2026-01-01T00:00Z", rows="row").x.min() == 10
    run(f"describe {name} --resample time=1D --stats count --output days.csv")
    assert (tmp_path / "days.csv").read_text().split("\n")[1] == "2026-01-01 00:00:00+10:00,24"


def test_files_in_different_zones_are_refused(tmp_path):
    for i, zone in enumerate(["Europe/Oslo", "Asia/Tokyo"]):
        hours = pd.date_range("2026", periods=2, tz=zone)
        pd.DataFrame({"time": hours, "x": 1.0}).to_parquet(tmp_path / f"{i}.parquet")
    assert open_table(tmp_path).x.sum() == 4
    with pytest.raises(ValueError, match="times in Europe/Oslo and times in Asia/Tokyo"):
        open_table(tmp_path).time.compute()


@pytest.mark.parametrize("shape", ["[null]", "[2]"])
@pytest.mark.parametrize("flags", ['[""False"",""True""]', "[false,true]", '[""false"",""TRUE""]'])
def test_flags_spelt_as_text_are_as_spelt(tmp_path, shape, flags):
    (path := tmp_path / "a.ecsv").write_text(
        "# %ECSV 1.0\n# ---\n# datatype:\n"
        f"# - {{name: rejected, datatype: string, subtype: 'bool{shape}'}}\n"
        f'rejected\n"{flags}"\n'
    )
    assert_array_equal(open_table(path).rejected, [False, True])


@pytest.mark.parametrize(
    "files, expected",
    [
        ([["NA"], ["ZA", "US"]], {"NA": 1, "ZA": 1, "US": 1}),
        ([["ZA", "US"], ["NA", "NA"]], {"NA": 1, "ZA": 1, "US": 1}),
        ([["NA"], ["Oslo"]], {"Oslo": 1}),
        ([["NA", "ZA"], ["Oslo", "NA"]], {"Oslo": 1, "ZA": 1}),
        ([["NA"], ["7"]], {7: 1}),
    ],
)
def test_na_means_in_a_folder_what_it_would_in_one_file(tmp_path, files, expected):
    for i, labels in enumerate(files):
        (tmp_path / f"{i}.csv").write_text("\n".join(["country,x", *(f"{c},1" for c in labels)]))
    assert means_by(open_table(tmp_path), "country") == expected


@pytest.mark.parametrize(
    "name", ["2024.csv.bz2", "2024.csv.xz", "2024.csv.zip", "SHA1.csv", "licences.csv"]
)
def test_no_table_of_a_folder_is_left_out(tmp_path, name):
    pd.DataFrame({"x": [1.0], "y": 0}).to_csv(tmp_path / "2025.csv", index=False)
    pd.DataFrame({"x": [2.0], "y": 0}).to_csv(tmp_path / name, index=False)
    for note in "README.txt", "sha256sums.txt", "LICENSE", "2025.csv.md5", "2025.xlsx", "plot.png":
        (tmp_path / note).write_text("no table")
    assert open_table(tmp_path).x.sum() == 3


@pytest.mark.parametrize(
    "name, cause",
    [
        ("2024.csv.zst", "can't be read"),
        ("2024.tar.gz", "can't be read"),
        ("2024.zip", "can't be read"),
        ("2024.xlsx", "can't be read"),
        ("2025.csv.gz", "count twice"),
    ],
)
def test_a_folder_that_would_lose_or_repeat_rows_is_refused(tmp_path, name, cause):
    (tmp_path / "2025.csv").write_text("x,y\n1,2\n")
    (tmp_path / name).write_bytes(b"\x28\xb5")
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        open_table(tmp_path)


@pytest.mark.parametrize(
    "names, condition, kind",
    [
        (["true", "false"], "ok==True", "b"),
        (["0.5", "1e-3"], "ok>0.1", "f"),
        (["2026-01-05", "2025-12-31"], "ok>=2026", "M"),
        (["1.1", "1.10"], "ok==1.1", "O"),
        (["01", "02"], "ok==1", "O"),
        (["NA", "Oslo"], "ok==NA", "O"),
    ],
)
def test_values_in_folder_names_are_typed_as_columns_are(tmp_path, names, condition, kind):
    for x, name in enumerate(names, 1):
        (tmp_path / f"ok={name}").mkdir()
        pq.write_table(pa.table({"x": [x]}), tmp_path / f"ok={name}" / "a.parquet")
    table = open_table(tmp_path)
    assert table.ok.dtype.kind == kind
    assert_array_equal(xmoments.select(table, where=condition, rows="row").x, [1])


@pytest.mark.parametrize("change", [lambda t: t.slice(2), lambda t: pa.concat_tables([t, t])])
def test_a_note_of_an_index_that_no_longer_fits_is_passed_over(tmp_path, change):
    frame = pd.DataFrame({"x": np.arange(5.0)}, pd.RangeIndex(100, 105, name="id"))
    pq.write_table(change(pa.Table.from_pandas(frame)), path := tmp_path / "a.parquet")
    expected, found = pd.read_parquet(path), open_table(path)
    assert (expected.index.name, list(found)) == (None, ["x"])
    assert_array_equal(found.x, expected.x)


def test_the_columns_of_a_votable_go_by_their_names(tmp_path):
    for i, order in enumerate([["mag", "err"], ["err", "mag"]]):
        text = tmp_path / f"{i}.vot"
        votable.from_table(Table({"mag": [17.0 + i], "err": [0.5]})[order]).to_xml(str(text))
        for place, name in enumerate(order):
            text.write_text(text.read_text().replace(f'ID="{name}"', f'ID="col_{place}"'))
    assert_array_equal(open_table(tmp_path).mag, [17, 18])


@pytest.mark.parametrize("kind", [pa.decimal128(6, 0), pa.decimal128(8, 2), pa.decimal256(40, 1)])
def test_missing_holds_for_decimals(tmp_path, kind):
    values = pa.array(map(decimal.Decimal, [1, 3, -999]), kind)
    pq.write_table(pa.table({"x": values}), path := tmp_path / "a.parquet")
    assert open_table(path, missing=[-999, 1e20]).x.wmoments.mean().compute() == 2


@pytest.mark.parametrize(
    "keyword, usual, other",
    [
        ("DATEREF", "", "2010-01-01"),
        ("TIMEOFFS", 0, 100.0),
        ("TIMEUNIT", "s", "d"),
        ("TIMESYS", "utc", "TDB"),
        ("TREFPOS", "TOPOCENTER", "BARYCENTER"),
        ("TCTYP1", "UTC", "TAI"),
    ],
)
def test_fits_times_on_other_scales_are_refused(tmp_path, keyword, usual, other):
    paths = [tmp_path / f"{i}.fits" for i in range(3)]
    for path, value in zip(paths, [None, usual, other], strict=True):
        Table({"TIME": [1.0], "x": [2.0]}).write(path)
        if value is not None:
            fits.setval(path, keyword, value=value, ext=1)
    assert open_table(paths[:2]).TIME.sum() == 2
    assert open_table(paths).x.sum() == 6
    with pytest.raises(ValueError, match=str(other).upper()):
        open_table(paths).TIME.compute()


@pytest.mark.parametrize("ids", [[1, 1, 2], ["a", "a", "b"]])
def test_a_plain_column_beside_a_vector_counts_as_when_alone(tmp_path, run, ids):
    columns = {"id": ids, "size": [1, 2, 4], "flux": [[1.0] * 5, [], [2.0, 4]], "w": [1, 2, 3]}
    pq.write_table(pa.table(columns), tmp_path / "a.parquet")
    line = "describe a.parquet --groupby id --weights w --stats count,mean"
    alone = [run(f"{line} --var {name}").out for name in ("flux", "size")]
    assert run(f"{line} --var size --var flux").out == "\n".join(alone)


@pytest.mark.parametrize("has_schema", [True, False])
def test_uuids_are_their_usual_text(tmp_path, has_schema):
    ids = [uuid.UUID(int=n * 2**100 + 10) for n in (1, 2, 1)]
    column = pa.array([*(own.bytes for own in ids), None], pa.uuid())
    table = pa.table({"id": column, "x": [1.0, 2, 3, 4]})
    pq.write_table(table, path := tmp_path / "a.parquet", store_schema=has_schema)
    assert means_by(open_table(path), "id") == {str(ids[0]): 2, str(ids[1]): 2}
