"""Ids that lie in every way, few and many, against NumPy's sort and pandas."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from xmoments._kernels import numbering
from xmoments._kernels.layout import by_group

LOW, HIGH = np.iinfo(np.int64).min, np.iinfo(np.int64).max
IDS = {
    "even": lambda rng, n: rng.integers(LOW, HIGH, n),
    "with the ends and zero": lambda rng, n: np.r_[LOW, HIGH, 0, rng.integers(-(2**40), 2**40, n)],
    "a cluster and a sentinel": lambda rng, n: np.r_[-1, 2**62 + np.arange(n)],
    "fields of bits": lambda rng, n: (rng.integers(0, 9, n) << 56) + rng.integers(0, 2**20, n),
    "mostly one": lambda rng, n: np.r_[np.full(9 * n, 2**50), rng.integers(0, HIGH, n)],
    "in the high bits": lambda rng, n: np.arange(n) << 40,
}


@pytest.mark.parametrize("many", [1, 2**18], ids=["parted", "whole"])
@pytest.mark.parametrize("count", [1, 700, 60_000])
@pytest.mark.parametrize("kind", IDS)
def test_keys_are_numbered_in_their_order(kind, count, many):
    rng = np.random.default_rng(0)
    keys = rng.permutation(np.resize(IDS[kind](rng, count), 150_000 + 10 * count))
    with mock.patch.multiple("xmoments._kernels.partition", _MANY_KEYS=many, _PART_KEYS=100):
        found = numbering.number(keys)
    for ours, expected in zip(found, np.unique(keys, return_inverse=True), strict=True):
        assert_array_equal(ours, expected)


@pytest.mark.parametrize("dtype, weighted", [("f8", True), ("f4", False)])
def test_a_catalogue_too_large_for_the_cache_equals_pandas(dtype, weighted):
    rng = np.random.default_rng(0)
    ids = rng.integers(0, HIGH, 500_000)[rng.integers(0, 500_000, 1_500_000)]
    ids[::500] = ids[0]  # too many points for one slot
    table = pd.DataFrame({"id": ids, "x": rng.standard_t(2, len(ids)).astype(dtype) + 1000})
    table["w"] = rng.uniform(0.1, 2, len(ids)) if weighted else 1.0
    rows = xr.Dataset({name: ("row", column.values) for name, column in table.items()})
    found = rows.x.wmoments.groupby(rows.id).describe(
        stats=["count", "mean", "var"], weights=rows.w if weighted else None, unbiased=False
    )

    total = table.w.groupby(ids).transform("sum")
    mean = (table.w * table.x / total).groupby(ids).transform("sum")
    assert_array_equal(found.id, np.unique(ids))
    assert_array_equal(found["count"], table.groupby("id").size())
    assert_allclose(found["mean"], mean.groupby(ids).first(), rtol=1e-6 if dtype == "f4" else 1e-13)
    variance = (table.w * (table.x - mean) ** 2 / total).groupby(ids).sum()
    assert_allclose(found["var"], variance, rtol=1e-6 if dtype == "f4" else 1e-9, atol=1e-15)


@pytest.mark.parametrize("size", [3, 2**16, 2**20, 2**40])
def test_by_group_is_a_stable_sort(size):
    codes = np.random.default_rng(0).integers(-1, size, 3000).repeat(3)[::-1]
    assert by_group(codes).tolist() == sorted(np.flatnonzero(codes >= 0), key=codes.__getitem__)
