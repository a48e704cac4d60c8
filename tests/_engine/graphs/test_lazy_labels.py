"""Lazy labels give the groups that loaded ones do, and are never all held."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import bytes_held, tiny_tasks
from xarray.groupers import BinGrouper, UniqueGrouper

import xmoments


def table(order):
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(
        {
            "id": rng.integers(0, 25, n) + 2**62,
            "band": rng.choice(np.array(["g", "r", None], object), n),
            "depth": np.where(rng.random(n) < 0.1, np.nan, rng.integers(0, 40, n)),
            "t": pd.Timestamp("2001-03-04T05") + pd.to_timedelta(rng.integers(0, 9000, n), "h"),
            "x": rng.gamma(2, size=n),
        }
    )
    frame.loc[::17, "t"] = pd.NaT
    frame = frame.sort_values(order) if order else frame
    return xr.Dataset(
        {k: ("row", v.to_numpy(object if k == "band" else None)) for k, v in frame.items()}
    )


CALLS = {
    "ids": lambda m: m.groupby("id").describe(),
    "text": lambda m: m.groupby("band").describe(),
    "floats": lambda m: m.groupby("depth").state().describe(),
    "months": lambda m: m.groupby("t.month").describe(),
    "seasons": lambda m: m.groupby("t.season").describe(),
    "product": lambda m: m.groupby(["id", "band"]).describe(),
    "observed": lambda m: m.groupby(["band", "id", "t.year"], observed=True).describe(),
    "edges": lambda m: m.groupby_bins("depth", [5, 10, 20]).describe(),
    "bins": lambda m: m.groupby(depth=BinGrouper(4), band=UniqueGrouper()).describe(),
    "periods": lambda m: m.resample(t="MS").describe(),
    "days": lambda m: m.resample(t="50D", closed="right").describe(),
    "blocks": lambda m: m.jackknife("row", blocks="id"),
    "blocks in groups": lambda m: m.groupby("id").jackknife(blocks=["band", "t.quarter"]),
    "blocks in periods": lambda m: m.resample(t="QS").jackknife(blocks="id"),
    "runs": lambda m: m.groupby("band").jackknife(blocks=4),
    "points": lambda m: m.groupby("band").jackknife(),
}


@pytest.mark.parametrize("order", [None, "id", "depth", "t"])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_lazy_labels_give_the_same_groups(call, order):
    data = table(order).set_coords(["id", "band", "depth", "t"])
    with tiny_tasks():
        found = call(
            data.chunk(row=(70, 0, 100, 130)).assign(x=data.x.variable.chunk(45)).wmoments
        ).compute()
    expected = call(data.wmoments)
    xr.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
    assert [index.dtype for index in found.indexes.values()] == [
        index.dtype for index in expected.indexes.values()
    ]


def test_labels_of_several_dimensions():
    rng = np.random.default_rng(0)
    x, labels = (
        xr.DataArray(a, dims=["a", "b"]) for a in (rng.random((9, 8)), rng.integers(0, 5, (9, 8)))
    )
    found = x.chunk(4).wmoments.groupby(labels.T.chunk(3)).var()
    xr.testing.assert_allclose(found, x.wmoments.groupby(labels.T).var())


@pytest.mark.parametrize("name", ["ids", "observed", "periods", "blocks in groups"])
def test_ten_times_the_rows_need_about_the_same_memory(name):
    def peak(chunks):
        rows = da.arange(20_000 * chunks, chunks=20_000)
        t = np.datetime64("2001", "s") + (rows * 7919 % 30_000_000).astype("m8[s]")
        columns = {"id": rows % 50, "band": rows % 3, "t": t}
        data = xr.Dataset({"x": ("row", rows * 1.0)}, {k: ("row", v) for k, v in columns.items()})
        with bytes_held() as held:  # both while the groups are found, and while they are reduced
            CALLS[name](data.wmoments).compute()
        return max(held)

    assert peak(100) < 1.5 * peak(10)


def test_rows_are_dropped_lazily():
    data = table(None)
    lazy = xmoments.select(data.chunk(50), {"depth": slice(5, 30)}, where="band!=r", rows="row")
    assert lazy.x.chunks
    kept = (data.depth >= 5) & (data.depth <= 30) & (data.band == "g")
    xr.testing.assert_identical(lazy.compute(), data.isel(row=kept))
