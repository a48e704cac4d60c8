import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import STATS, assert_cell, assert_reduced, exact
from samples import W, X, budgets, chunked, hard_data, noise, series, tiny_tasks

SIZES = st.dictionaries(
    st.sampled_from("abc"), st.sampled_from([0, 1, 2, 3, 4, 5, 9, 14]), min_size=1
) | st.sampled_from([{"a": 70, "b": 5}, {"a": 5, "b": 70}])


@given(st.data(), SIZES, st.booleans(), budgets())
def test_any_shape_dtype_layout_and_chunking_is_accurate(data, sizes, unbiased, budget):
    values, weights = data.draw(hard_data(sizes))
    dims = data.draw(st.lists(st.sampled_from(list(sizes)), unique=True, min_size=1))
    x, w = data.draw(chunked(values)), data.draw(chunked(weights))
    with budget():
        found = x.wmoments.describe(dims, stats=STATS, weights=w, unbiased=unbiased).compute()
    assert_reduced(found, values, weights, dims, sample=12, unbiased=unbiased)


@given(st.data(), st.integers(0, 30))
def test_frequency_weights_are_accurate(data, size):
    values, _ = data.draw(hard_data({"time": size}))
    counts = data.draw(st.lists(st.sampled_from([0, 1, 2, 7, 1000]), min_size=size, max_size=size))
    found = data.draw(chunked(values)).wmoments.describe(
        stats=STATS, weights=np.array(counts, int), weight_kind="frequency"
    )
    assert_cell(found.compute(), values, counts, frequency=True)


def in_both_layouts(values, weights):
    """Yield the statistics of a series from each kernel."""
    for dims in ["copy", "time"], ["time", "copy"]:
        x, w = (
            xr.DataArray(np.stack([a] * 5, dims.index("copy")), dims=dims)
            for a in (values, weights)
        )
        yield x.wmoments.describe("time", stats=STATS, weights=w).isel(copy=4)


@pytest.mark.parametrize("rare", [2, 15, 17, 100, 5000])
@pytest.mark.parametrize("offset", [0, 1e11])
def test_long_series_of_repeated_values_do_not_drift(rare, offset):
    values = np.where(np.arange(300_000) % rare == 0, 0.7, 0.1) + offset
    weights = np.full(values.size, 0.3)
    for found in in_both_layouts(values, weights):
        assert_cell(found, values, weights)


@pytest.mark.parametrize("first", [1e-12, 1e-60, 1e-300, 5e-324])
def test_outliers_of_no_weight_at_the_start_cost_no_digits(first):
    values, weights = np.r_[[1e9] * 9, X, X], np.r_[[first] * 9, W, W]
    for found in in_both_layouts(values, weights):
        assert_cell(found, values, weights)


@pytest.mark.parametrize("scale", [1e-300, 1e300])
def test_weights_near_the_ends_of_float64_work(scale):
    for found in in_both_layouts(np.tile(X, 4), np.tile(W, 4) * scale):
        assert_cell(found, np.tile(X, 4), np.tile(W, 4) * scale)


@pytest.mark.parametrize("chunk", [None, 1])
def test_a_variance_that_underflows_is_not_taken_for_zero(chunk):
    values = series([0, -1e-200, 1e-200, 0])
    with tiny_tasks():
        found = (values.chunk(chunk) if chunk else values).wmoments.describe().compute()
    assert np.isnan([found["var"], found["std"], found["kurtosis"]]).all()


def test_a_part_that_underflows_does_not_spoil_the_whole():
    tiny, usual = series(X * 1e-200).wmoments.state(), series(X).wmoments.state()
    assert_allclose((tiny + usual).kurtosis(), exact([*X * 1e-200, *X])["kurtosis"], rtol=1e-13)


@pytest.mark.parametrize("dims", [["a"], ["b"], ["c"], ["a", "c"], ["a", "b", "c"]])
def test_tiles_and_threads_leave_results_unchanged(dims, monkeypatch):
    values, weights = noise(a=130, b=21, c=1100)
    mean = values.weighted(weights).mean(dims)
    m2, m4 = (((values - mean) ** r).weighted(weights).mean(dims) for r in (2, 4))
    for threads in "1", "5":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        found = values.wmoments.kurtosis(dims, weights=weights, unbiased=False, fisher=False)
        assert_allclose(found, m4 / m2**2, rtol=1e-11)


def test_large_integer_arrays_are_converted_in_slabs():
    values = xr.DataArray(np.random.default_rng(0).integers(0, 99, (3000, 1000), dtype="i2"))
    assert_allclose(values.wmoments.var("dim_0"), values.var("dim_0", ddof=1), rtol=1e-12)


def test_unaligned_fields_of_a_record_array_are_read_in_place():
    table = np.zeros(50, [("flag", "u1"), ("flux", "f8"), ("weight", "f4")])
    table["flux"], table["weight"] = np.tile(X, 10), np.tile(W, 10)
    before = table.copy()
    found = series(table["flux"]).wmoments.describe(stats=STATS, weights=table["weight"])
    assert_cell(found, table["flux"], table["weight"])
    assert_array_equal(table, before)
