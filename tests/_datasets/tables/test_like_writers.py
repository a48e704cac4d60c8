"""Whatever pandas, pyarrow, Dask or astropy writes, `open_table` reads as that library does."""

import warnings

import columns
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from astropy.table import MaskedColumn, Table
from columns import comparable, gaps, pick
from samples import seeded

import xmoments


def nullable(rng, rows):
    values = pick(rng, columns.integers, columns.booleans, columns.words)(rng, rows)
    return pd.Series(pd.array(values)).mask(gaps(rng, rows)).array


def zoned(rng, rows):
    zone = pick(rng, "Europe/Oslo", "Asia/Kathmandu")
    return pd.DatetimeIndex(columns.dates(rng, rows), tz="UTC").tz_convert(zone)


def categories(rng, rows):
    return pd.Categorical(pick(rng, columns.words, columns.integers)(rng, rows))


PLAIN = [columns.integers, columns.floats, columns.booleans, columns.words]
ALL = [*PLAIN, columns.dates, columns.durations, nullable, zoned, categories]


def frame(rng, kinds):
    rows = int(rng.integers(1, 12))
    named = {name: pick(rng, *kinds)(rng, rows) for name in ["a", "B c", "d.e", "[Fe/H]"]}
    return pd.DataFrame({"id": range(rows)} | named)


def assert_same(paths, expected, rng):
    table = xmoments.open_table(paths, chunks=pick(rng, "auto", None, 2))
    assert set(table.variables) - {"file"} == set(expected)
    order, expected = np.argsort(table.id.values), expected.sort_values("id")
    for name, column in expected.items():
        found = table[name].variable.compute().data
        found = (
            pd.Index(found) if isinstance(found.dtype, pd.DatetimeTZDtype) else np.asarray(found)
        )
        assert comparable(found[order]) == comparable(column), name


@seeded(60)
def test_parquet_equals_pandas_reading(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("table") / "a.parquet"
    written = frame(rng, ALL)
    options = {
        "row_group_size": int(rng.integers(1, 9)),
        "write_statistics": pick(rng, True, False),
        "use_dictionary": pick(rng, True, False),
    }
    # pandas itself rounds long ids with gaps in an index.
    index = pick(rng, [], ["id"], ["id", "a"] if written.a.notna().all() else [])
    (written.set_index(index) if index else written).to_parquet(path, **options)
    assert_same(path, pd.read_parquet(path).reset_index(drop=not index), rng)


@pytest.mark.parametrize("writer", ["pandas", "pyarrow", "dask"])
@seeded(20)
def test_a_partitioned_folder_equals_what_was_written(tmp_path_factory, writer, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("table")
    written = frame(rng, ALL)
    for key in (keys := pick(rng, ["k"], ["k", "m"])):
        labels = pick(
            rng, [True, False], [-1, 20], ["g", "a b"], [0.5, 2.25], ["NA", "ZA"], ["007", "8"]
        )
        written[key] = np.resize(labels, len(written))
    if writer == "pandas":
        written.to_parquet(folder, partition_cols=keys)
    elif writer == "dask":
        dd.from_pandas(written, npartitions=2).to_parquet(folder, partition_on=keys)
    else:
        table = pa.Table.from_pandas(written)
        options = {"partitioning": keys, "partitioning_flavor": "hive"}
        pyarrow.dataset.write_dataset(table, folder, format="parquet", **options)
    assert_same(folder, written, rng)


@seeded(40)
def test_lists_equal_pyarrows_reading(tmp_path_factory, seed):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("table") / "a.parquet"
    sizes = rng.integers(0, 4, rng.integers(1, 7))
    values = pa.Table.from_pandas(
        frame(rng, ALL).sample(sizes.sum(), replace=True, random_state=rng)
    )
    edges, fields = np.cumsum([0, *sizes]), values.select(["a", "B c"]).combine_chunks()
    lists = {
        name: pa.ListArray.from_arrays(edges, pa.array(fields[name].to_pylist(), fields[name].type))
        for name in fields.column_names
    }
    if pick(rng, True, False):
        lists = {"curve": pa.StructArray.from_arrays(lists.values(), list(lists))}
    pq.write_table(pa.table({"id": range(len(sizes))} | lists), path, row_group_size=2)
    table = xmoments.open_table(path, explode=True)
    assert table.id.values.tolist() == np.repeat(range(len(sizes)), sizes).tolist()
    for name, column in fields.to_pandas(integer_object_nulls=True).items():
        found = table[name].variable.compute().data
        found = (
            pd.Index(found) if isinstance(found.dtype, pd.DatetimeTZDtype) else np.asarray(found)
        )
        assert comparable(found) == comparable(column), name


@seeded(60)
def test_text_equals_what_pandas_wrote(tmp_path_factory, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("table")
    written = frame(rng, [*PLAIN, columns.dates, nullable])
    for name in written.select_dtypes("float32"):
        written[name] = written[name].astype(float)
    options = {"sep": pick(rng, ",", "\t", "|"), "na_rep": pick(rng, "", "NaN"), "index": False}
    ending = pick(rng, "csv", "csv", "csv.gz", "csv.bz2", "csv.xz", "csv.zip")
    cut = rng.integers(len(written))
    for i, part in enumerate([written[:cut], written[cut:]] if cut else [written]):
        part.to_csv(folder / f"{i}.{ending}", **options)
    assert_same(folder, written, rng)


@pytest.mark.parametrize("form", ["fits", "ascii.ecsv", "votable", "parquet", "ascii.ipac"])
@seeded(20)
def test_astropys_formats_equal_its_reading(tmp_path_factory, form, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("table")
    rows = int(rng.integers(2, 9))
    table = Table({"id": np.arange(rows)})
    for name in "abc":
        values = pick(rng, *PLAIN)(rng, rows)
        if values.dtype.kind == "U":
            values = rng.choice(["g", "M 31", "x,y"], rows)
        mask = gaps(rng, rows) & (values.dtype.kind != "b")
        unit = pick(rng, None, "mag", "km / s") if values.dtype.kind == "f" else None
        table[name] = MaskedColumn(values, mask=mask, unit=unit, fill_value=pick(rng, None, 101))
    paths = [folder / f"{i}.table" for i in range(2)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            for path, part in zip(paths, [table[:1], table[1:]], strict=True):
                part.write(path, format=form)
            theirs = [Table.read(path, format=form) for path in paths]
        except (ValueError, TypeError, OverflowError):  # the format can't hold it
            return
    found = xmoments.open_table(folder)
    for name, column in theirs[0].columns.items():
        expected = [
            item
            for part in theirs
            for item in comparable(pd.Series(part[name].tolist(), dtype=object))
        ]
        if form == "fits":  # which has no other way to leave text out
            expected = [None if item == "" else item for item in expected]
        assert comparable(found[name].values) == expected, name
        assert found[name].attrs.get("units") == (column.unit and str(column.unit))
