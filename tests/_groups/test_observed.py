"""`observed=True` keeps the combinations of labels that occur."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from xarray.groupers import BinGrouper, UniqueGrouper

import xmoments


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "oid": rng.integers(0, 60, 200) + 2**62,
            "band": rng.choice(["g", "r", "i", None], 200),
            "night": rng.choice([1.0, 2, np.nan], 200),
            "x": rng.normal(size=200),
        }
    ).rename_axis("row")


def dataset(frame):
    return xr.Dataset({name: ("row", own.to_numpy()) for name, own in frame.items()})


@pytest.mark.parametrize("keys", [["oid", "band"], ["band", "night", "oid"]])
@pytest.mark.parametrize("chunks", [None, 37])
def test_as_pandas(keys, chunks, table):
    ds = dataset(table).chunk(chunks) if chunks else dataset(table)
    found = ds.wmoments.groupby(keys, observed=True).var().x
    assert found.dims == ("group",)
    expected = table.groupby(keys).x.var()
    assert found.indexes["group"].tolist() == expected.index.tolist()
    np.testing.assert_allclose(found.to_dataframe().x, expected, rtol=1e-12)


def test_saved_states_merge_by_label(table, tmp_path):
    for i, part in enumerate([table[:50], table[50:]]):
        dataset(part)[["x", "oid", "band"]].wmoments.groupby(
            ["oid", "band"], observed=True
        ).state().save(tmp_path / f"{i}.nc")
    found = xmoments.merge(xmoments.open_state(tmp_path / f"{i}.nc") for i in range(2)).mean().x
    expected = table.groupby(["oid", "band"]).x.mean()
    assert found.indexes["group"].tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_the_limit_counts_only_what_occurs():
    ids = xr.DataArray(np.arange(50_000), dims="row")
    labels = [ids.rename(name) for name in "abcde"]
    assert (ids.wmoments.groupby(labels, observed=True).mean().values == ids.values).all()


def test_labels_on_different_dimensions_and_bins():
    x = xr.DataArray(np.arange(12.0).reshape(4, 3), dims=["t", "cell"])
    x = x.assign_coords(year=("t", [1, 1, 2, 2]), depth=("cell", [1.0, 2, 50]))
    groupers = {"year": UniqueGrouper(), "depth": BinGrouper([0, 10, 20, 99])}
    assert x.wmoments.groupby(**groupers, observed=True).mean().values.tolist() == [2, 3.5, 8, 9.5]


def test_one_array_of_labels_is_as_ever(table):
    ds = dataset(table)
    xr.testing.assert_identical(
        *(ds.x.wmoments.groupby(ds.oid, observed=o).mean() for o in (True, False))
    )


def test_labels_may_be_named_observed_or_group():
    x = xr.DataArray([1.0, 3], {"observed": ("t", [0, 0]), "group": ("t", [5, 5])}, "t")
    assert x.wmoments.groupby(observed=UniqueGrouper()).mean().values.tolist() == [2]
    assert x.wmoments.groupby(
        ["group", "observed"], observed=True
    ).mean().group.values.tolist() == [5]


def test_no_point_has_every_label():
    x = xr.DataArray([1.0, 3], {"a": ("t", [0, np.nan]), "b": ("t", [np.nan, 5])}, "t")
    assert x.wmoments.groupby(["a", "b"], observed=True).mean().sizes == {"group": 0}


@pytest.mark.parametrize("shuffled_from", [None, 2000])
def test_many_sparse_ids_in_runs(shuffled_from):
    rng = np.random.default_rng(0)
    ids = np.repeat(rng.choice(rng.integers(2**62, size=6000), 9000), 8)
    rng.shuffle(ids[shuffled_from or len(ids) :])
    table = pd.DataFrame({"oid": ids, "x": rng.random(len(ids))})
    found = dataset(table).wmoments.groupby("oid").mean().x.to_series()
    pd.testing.assert_series_equal(found, table.groupby("oid").x.mean(), rtol=1e-12)


def test_text_ids_whose_equal_strings_are_partly_the_same_objects():
    rng = np.random.default_rng(0)
    ids = rng.choice(np.array([None, *(f"s{i % 50}" for i in range(150))], object), 70_000)
    x = rng.random(len(ids))
    found = xr.DataArray(x, {"oid": ("row", ids)}, "row").wmoments.groupby("oid").mean()
    expected = pd.Series(x).groupby(ids).mean()
    assert found.oid.values.tolist() == expected.index.tolist()
    np.testing.assert_allclose(found, expected, rtol=1e-12)
