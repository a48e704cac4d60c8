"""Blocks that aren't what they were declared, and graphs and calls that must stay small."""

import dask.array as da
import numpy as np
import pytest
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from samples import peak_of

import xmoments
from xmoments._engine.graphs.shuffle import take

STEPS = np.arange(200)
GOOD = xr.DataArray(np.ones(200), {"t": STEPS}, "t")
ROUTES = {
    "plain": lambda x, w: x.wmoments.var(weights=w),
    "points": lambda x, w: x.wmoments.mean([], weights=w),
    "groups": lambda x, w: x.wmoments.groupby(GOOD.t % 7).var(weights=w),
    "blocks": lambda x, w: x.wmoments.coarsen(t=50).var(weights=w),
    "rolling": lambda x, w: x.wmoments.rolling(t=5).var(weights=w),
    "cumulative": lambda x, w: x.wmoments.cumulative("t").var(weights=w),
    "other chunks": lambda x, w: (x if x.chunks else x.chunk(30)).wmoments.var(weights=w),
    "gaps": lambda x, w: xmoments.gap_weights(x, "t", mix=(1, 1), mix_with=w),
    "gaps by label": lambda x, w: xmoments.gap_weights(x, "t", mix=(1, 1), mix_with=w, by=x.t % 3),
}
BLOCKS = {
    "short": (
        lambda b: np.ones(b.size // 2),
        r"shape \((200|100),\), but is float64 of shape \((100|50),\)",
    ),
    "long": (lambda b: np.ones(300), r"but is float64 of shape \(300,\)"),
    "one": (lambda b: np.ones(1), r"but is float64 of shape \(1,\)"),
    "complex": (lambda b: b + 1j, "declared as float64.*but is complex128"),
}


def lying(function, chunks=200):
    return GOOD.copy(data=da.ones(200, chunks=chunks).map_blocks(function, meta=np.empty(0)))


@pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)
@pytest.mark.parametrize("function, message", BLOCKS.values(), ids=BLOCKS)
@pytest.mark.parametrize("chunks", [200, 100])
def test_a_block_that_is_not_as_declared_is_refused(route, function, message, chunks):
    bad = lying(function, chunks)
    for pair in (bad, GOOD), (GOOD, bad), (GOOD, bad.assign_coords(t=STEPS[::-1])):
        with pytest.raises(ValueError, match=message):
            route(*pair).compute(scheduler="sync")


@pytest.mark.parametrize("function, message", BLOCKS.values(), ids=BLOCKS)
def test_so_are_those_of_labels_error_bars_and_stored_states(function, message):
    bad = lying(function)
    stored = GOOD.wmoments.state([]).to_dataset().assign(data_m2=bad)
    for call in (
        lambda: GOOD.wmoments.groupby(bad).mean(),
        lambda: xmoments.error_weights(bad),
        lambda: xmoments.gap_weights(GOOD, "t", times=bad),
        lambda: xmoments.MomentState.from_dataset(stored),
    ):
        with pytest.raises(ValueError, match=message):
            call().compute()


def test_real_numbers_of_another_dtype_are_read_as_they_are():
    assert lying(lambda b: np.full(b.size, 3, "f4"), 70).wmoments.mean() == 3


def test_sparse_arrays_are_named():
    dense = da.ones(200, chunks=50)
    hidden = dense.map_blocks(sparse.COO, meta=np.empty(0))
    for data in dense.map_blocks(sparse.COO), hidden, sparse.COO(np.ones(200)):
        for pair in (GOOD.copy(data=data), GOOD), (GOOD, GOOD.copy(data=data)):
            with pytest.raises(TypeError, match="sparse.COO"):
                ROUTES["plain"](*pair).compute()


@given(st.integers(0, 2**32), st.integers(1, 400), st.integers(1, 30), st.integers(0, 1))
def test_a_shuffle_in_stages_equals_indexing(seed, length, chunk, axis):
    rng = np.random.default_rng(seed)
    data = rng.random((length, 3) if axis == 0 else (3, length))
    places = rng.integers(0, length, rng.integers(0, 2 * length))
    found = take(da.from_array(data, (chunk, 2) if axis == 0 else (2, chunk)), axis, places)
    assert_array_equal(found.compute(scheduler="sync"), data.take(places, axis))


def by_shuffled_ids(x, order):
    return xmoments.gap_weights(x, "t", by=x.copy(data=order // 10))


def with_shuffled_weights(x, order):
    return x.wmoments.var(weights=x.assign_coords(t=order))


def merged_with_shuffled_labels(x, order):
    return (x.wmoments.state([]) + x.assign_coords(t=order).wmoments.state([])).mean()


@pytest.mark.parametrize(
    "job", [by_shuffled_ids, with_shuffled_weights, merged_with_shuffled_labels]
)
def test_tasks_do_not_grow_as_the_square_of_the_chunks(job):
    def tasks(chunks):
        rng, length = np.random.default_rng(0), 500 * chunks
        x, order = (
            xr.DataArray(rng.random(length), {"t": np.arange(length)}),
            rng.permutation(length),
        )
        lazy = job(x.chunk(500), order)
        assert_allclose(lazy, job(x, order))
        return len(lazy.__dask_graph__())

    assert tasks(100) <= 25 * tasks(10)


LONG = xr.DataArray(da.zeros(10**8, chunks=10**7), dims="t")
WIDE = xr.DataArray(da.zeros((10**4, 10**4), chunks=(1000, -1)), dims=["t", "x"])
ALONG = xr.DataArray(np.arange(1.0, 10**4 + 1), dims="t")
CALLS = {
    "coarsen": lambda: LONG.wmoments.coarsen(t=1000).var(),
    "ragged": lambda: LONG.wmoments.ragged(xr.DataArray(np.full(1000, 10**5), dims="row")).var(),
    "broadcast weights": lambda: WIDE.wmoments.var("t", weights=ALONG.broadcast_like(WIDE)),
    "broadcast labels": lambda: WIDE.wmoments.groupby((ALONG % 3).broadcast_like(WIDE)).var(),
    "padding": lambda: GOOD[:10].wmoments.coarsen(t=10**8, boundary="pad").var(),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_call_takes_little_memory(call):
    peak = peak_of(call)
    assert peak < 50e6


@pytest.mark.parametrize("lazy", [False, True])
def test_broadcast_weights_and_labels_give_the_numbers_of_copies(lazy):
    x = xr.DataArray(np.random.default_rng(0).random((6, 4)), {"x": range(4)}, ["t", "x"])
    x, view = x.chunk(3) if lazy else x, ALONG[:6].broadcast_like(x)
    for job in (
        lambda given: x.wmoments.describe("x", weights=given),
        lambda given: x.wmoments.rolling(x=2).describe(weights=given),
        lambda given: x.wmoments.groupby(given).describe(),
    ):
        xr.testing.assert_allclose(job(view), job(view.copy(data=view.values.copy())))
    with pytest.raises(ValueError, match="'x'"):
        x.wmoments.mean(weights=view.assign_coords(x=range(1, 5)))
