"""Labels that differ only by rounding are the same, for weights and for merging alike."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import W, X, series

LAT = np.array([10.1, 20.1, 30.7, 41.3, 52.9])
MJD = np.array([55000.0001, 55000.0002])
DATES = xr.date_range("2000", periods=5)


def state(values, labels):
    """Return a state that holds all these values at each label."""
    data = xr.DataArray(np.outer(values, np.ones(len(labels))), dims=["time", "lat"])
    if isinstance(labels, pd.MultiIndex):
        data = data.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, "lat"))
    else:
        data = data.assign_coords(lat=labels)
    return data.wmoments.state("time")


def stacked(lat):
    return pd.MultiIndex.from_arrays([lat, list("abcde")], names=["y", "x"])


SAME = {
    "1e-14": (LAT, LAT + 1e-14),
    "float32": (LAT, LAT.astype("f4")),
    "through float32": (LAT, LAT.astype("f4").astype("f8")),
    "about zero": (np.arange(-2.0, 3), np.arange(-2.0, 3) + 1e-15),
    "integers": (np.arange(5), np.arange(5) + 1e-15),
    "large integers": (np.arange(5) * 1024 + 2**62, np.arange(5) * 1024 + 2.0**62),
    "two forms of date": (DATES, xr.date_range("2000", periods=5, use_cftime=True)),
    "levels": (stacked(LAT), stacked(LAT + 1e-14)),
    "bins": tuple(pd.IntervalIndex.from_breaks([0, *edges]) for edges in (LAT, LAT + 1e-14)),
}


@pytest.mark.parametrize("first, second", SAME.values(), ids=SAME)
@pytest.mark.parametrize("order", [[0, 1, 2, 3, 4], [3, 0, 4, 1, 2]])
def test_labels_that_differ_by_rounding_are_the_same(first, second, order):
    for a, b in (first, second), (second, first):
        total = state(X[:2], a) + state(X[2:], b[order])
        assert_allclose(total.var(), [36.5] * 5)
        values, weights = (state([1], own).mean().copy(data=v) for own, v in ((a, X), (b, W)))
        assert values.wmoments.mean(weights=weights[order]) == 4.5


@pytest.mark.parametrize(
    "first, second",
    [
        (MJD, MJD + 0.0002),
        ([55000.0], [55000.0001]),
        (LAT, LAT + 0.01),
        ([2.0**53, 2.0**53 + 2], [2.0**53 + 4, 2.0**53 + 6]),
        (np.float32([2**24]), [2.0**24 + 1]),
        ([2**62 + 1, 2**62 + 2], [2.0**62]),
    ],
)
def test_other_labels_stay_apart(first, second):
    for a, b in (first, second), (second, first):
        counts = (state(X[:2], a) + state(X[2:], b)).count()
        assert sorted(counts.values) == [2] * len(a) + [3] * len(b)
        with pytest.raises(ValueError, match="'time'"):
            series(X[: len(a)], time=a).wmoments.mean(weights=series(W[: len(b)], time=b))


def test_a_long_chain_of_merges_keeps_one_grid():
    narrow = LAT.astype("f4")
    total = sum(state([1], labels) for labels in (narrow[:3], LAT[2:], LAT, narrow, LAT + 1e-14))
    assert total.count().values.tolist() == [4, 4, 5, 4, 4]


@pytest.mark.parametrize(
    "first, second, cause",
    [
        (LAT / 7, np.round(LAT / 7, 4), "two precisions"),
        (LAT / 7, np.round(LAT / 7, 4).astype("f4"), "two precisions"),
        (np.round(LAT / 7, 6), np.round(LAT[:3] / 7, 4), "two precisions"),
        (MJD, np.float32([55000]), "float32"),
        ([1e-20, 2e-20, 0.5], [3e-20, 0.5], "within rounding"),
        ([2**62 + 1], [0.5], "digits"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(first, second, cause):
    for a, b in (first, second), (second, first):
        with pytest.raises(ValueError, match=f"'lat'.*{cause}"):
            state(X[:2], a) + state(X[2:], b)
