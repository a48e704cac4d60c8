"""Columns, folders and faults of Parquet and FITS files."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits

import xmoments
from xmoments._datasets.tables import parquet


@pytest.fixture
def save(tmp_path):
    def saved(name, columns, schema=None, **options):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        pq.write_table(pa.table(columns, schema), tmp_path / name, **options)
        return tmp_path / name

    return saved


def test_a_folder_is_searched_and_its_names_are_columns(save, tmp_path):
    save("band=g/id=007/a.parquet", {"x": [1.0]})
    save("band=r%2Fi/id=8/deeper/b.parquet", {"x": [2.0, 3]})
    for name in "_meta.parquet", ".a.parquet", "data_thumbnail.parquet", "_temporary/c.parquet":
        save(name, {"x": [9.0]})
    found = xmoments.open_table(tmp_path).to_dataframe().to_dict("list")
    assert found.pop("file") == ["a.parquet", "b.parquet", "b.parquet"]
    assert found == {"x": [1, 2, 3], "band": ["g", "r/i", "r/i"], "id": ["007", "8", "8"]}


def test_parquet_is_lazy_by_row_group_and_reads_only_what_is_used(save, monkeypatch):
    path, read, asked = (
        save("a.parquet", {"x": [1.0, 2, 6], "y": [1, 2, 3]}, row_group_size=2),
        parquet._read,
        [],
    )
    monkeypatch.setattr(parquet, "ROWS", 1)
    monkeypatch.setattr(parquet, "_read", lambda *args: asked.extend(args[-1]) or read(*args))
    ds = xmoments.open_table(path)
    assert (ds.x.chunks, asked) == (((2, 1),), [])
    assert ds.x.wmoments.mean().compute() == 3
    assert set(asked) == {("x",)}
    assert xmoments.open_table(path, chunks=None).x.chunks is None
    assert xmoments.open_table(path, columns=["x"], index="y").x.sel(row=3) == 6


@pytest.mark.parametrize("statistics", [True, False])
def test_nulls_make_floats_only_where_that_is_exact(statistics, save):
    columns = {"a": [1, 2], "b": [2**53, None], "c": [2**53 + 1, None], "d": [True, None]}
    ds = xmoments.open_table(save("a.parquet", columns, write_statistics=statistics)).compute()
    assert [own.dtype.kind for own in ds.values()] == list("ifOf")
    assert ds.c.values.tolist() == columns["c"]
    np.testing.assert_array_equal(ds.d, [1, np.nan])


def test_structs_of_lists(save):
    lc, forced = [{"mag": [1.0, 3], "ra": [5.0, 7]}, None], [{"flux": [1.0]}, {"flux": [2.0]}]
    path = save("a.parquet", {"ra": [10.0, 20], "lc": lc, "forced": forced})
    with pytest.raises(ValueError, match="'lc'.*'forced'"):
        xmoments.open_table(path)
    ds = xmoments.open_table(path, nested="lc")
    assert (set(ds), set(ds.coords)) == ({"mag", "lc_ra"}, {"ra", "row_size"})
    found = ds.wmoments.ragged("row_size").mean().compute()
    np.testing.assert_array_equal([found.mag, found.ra], [[2, np.nan], [10, 20]])
    assert xmoments.open_table(path, nested="lc", explode=True).ra.values.tolist() == [10, 10]


def test_lists_of_other_lengths_are_refused(save):
    path = save("a.parquet", {"x": [[1.0], [2.0, 3]], "y": [[1.0, 2], [3.0]]})
    with pytest.raises(ValueError, match="'y' have other lengths"):
        xmoments.open_table(path).compute()


def test_files_that_differ_are_refused(save):
    def in_unit(unit):
        return pa.schema([pa.field("x", pa.float64(), metadata={"unit": unit})])

    first = save("a.parquet", {"x": [1.0]}, in_unit("Jy"))
    for other in ({"y": [1.0]}, None), ({"x": ["1"]}, None), ({"x": [1.0]}, in_unit("mJy")):
        with pytest.raises(ValueError, match="a.parquet' and .*b.parquet' differ"):
            xmoments.open_table([first, save("b.parquet", *other)])


def test_an_empty_table(save):
    ds = xmoments.open_table(save("a.parquet", {"x": pa.array([], pa.float64())}))
    assert ds.x.wmoments.count().compute() == 0


@pytest.fixture
def fits_file(tmp_path):
    columns = [
        fits.Column("n", "J", null=-1, array=[1, -1, 3]),
        fits.Column("id", "K", null=0, array=[2**62 + 1, 0, 5]),
        fits.Column("flux", "I", unit="Jy", null=-1, array=[2, 4, -1]),
        fits.Column("name", "5A", array=["007", "", "b "]),
        fits.Column("lc", "PD()", array=[np.array([1.0, 2]), np.array([]), np.array([3.0])]),
    ]
    table = fits.BinTableHDU.from_columns(columns)
    table.writeto(tmp_path / "a.fits")
    with fits.open(tmp_path / "a.fits", "update") as file:
        file[1].header.update(TSCAL3=0.5, TZERO3=10)
    return tmp_path / "a.fits"


def test_fits_nulls_scaling_units_and_arrays(fits_file):
    ds = xmoments.open_table(fits_file).compute()
    np.testing.assert_array_equal([ds.n, ds.flux], [[1, np.nan, 3], [11, 12, np.nan]])
    assert (ds.flux.units, ds.id.values.tolist()) == ("Jy", [2**62 + 1, None, 5])
    assert pd.Series(ds.name).dropna().to_dict() == {0: "007", 2: "b"}
    np.testing.assert_array_equal(ds.lc.wmoments.ragged(ds.row_size).mean(), [1.5, np.nan, 3])


def test_a_cut_off_file_is_refused(fits_file, save):
    for path, size in (fits_file, 2 * 2880 + 40), (save("a.parquet", {"x": [1.0] * 99}), -20):
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(ValueError, match=f"{path.name}' is cut off"):
            xmoments.open_table(path)


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_text_groups_alike_from_any_files_chunks_and_graph(suffix, tmp_path):
    ids = [["b", None, "a", "b"], [None] * 4, ["c", "a", "a", None]]
    frames = [pd.DataFrame({"id": own, "x": np.arange(4.0) + i}) for i, own in enumerate(ids)]
    frames[2]["id"] = pd.Categorical(ids[2], ["unused", "c", "a"])
    for i, frame in enumerate(frames):
        getattr(frame, f"to_{suffix}")(tmp_path / f"{i}.{suffix}", index=False)
    table = xmoments.open_table(tmp_path)
    for own in table, table.persist(), table.chunk(5), table.compute():
        found = own.x.wmoments.groupby(own.id).mean()
        assert found.to_series().to_dict() == {"a": 3.0, "b": 1.5, "c": 2.0}


@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
def test_lazy_ids_of_text_group_as_in_pandas(tmp_path, kind):
    rng = np.random.default_rng(0)
    words = ["a", "B", "é", "", "\U0001f31f", "\uff21", *map(str, range(40))]
    parts = [rng.choice(words, 200).tolist(), [None] * 3, [], ["z", None, "a"]]
    for i, ids in enumerate(parts):
        columns = {"id": pa.array(ids, kind), "x": rng.random(len(ids))}
        pq.write_table(pa.table(columns), tmp_path / f"{i}.parquet")
    table = xmoments.open_table(tmp_path)
    found = table.x.wmoments.groupby(table.id).mean().to_series()
    expected = pd.read_parquet(tmp_path).groupby("id").x.mean()
    pd.testing.assert_series_equal(found, expected)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "fits"])
@pytest.mark.parametrize("columns", [None, ["id", "Mag"]])
def test_files_may_differ_in_the_letter_case_of_their_columns(tmp_path, suffix, columns):
    for i, names in enumerate([["id", "Mag"], ["ID", "mag"]]):
        frame, path = pd.DataFrame([[i, 17.5 + i]], columns=names), tmp_path / f"{i}.{suffix}"
        if suffix == "fits":
            fits.BinTableHDU(frame.to_records(index=False)).writeto(path)
        else:
            getattr(frame, f"to_{suffix}")(path, index=False)
    table = xmoments.open_table(tmp_path, columns=columns)
    assert (table.id.values.tolist(), table.Mag.values.tolist()) == ([0, 1], [17.5, 18.5])


def test_columns_that_only_their_case_tells_apart_are_not_mixed_up(save, tmp_path):
    save("a.parquet", {"Gmag": [1.0], "gmag": [2.0]})
    save("b.parquet", {"gmag": [4.0], "Gmag": [3.0]})
    assert xmoments.open_table(tmp_path).Gmag.values.tolist() == [1, 3]
    save("b.parquet", {"GMAG": [3.0]})
    with pytest.raises(ValueError, match="differ in their columns"):
        xmoments.open_table(tmp_path, columns=["Gmag"])
