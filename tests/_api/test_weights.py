import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import W, X, noise, series

import xmoments

DATA = series(X, time=[10, 20, 30, 40, 50])


@pytest.mark.parametrize(
    "weights",
    [
        list(W),
        tuple(W),
        da.from_array(W, 2),
        series(W),
        series(W).variable,
        series(W[::-1], time=[50.0, 40, 30, 20, 10]),
        series([9, *W], time=[0, 10, 20, 30, 40, 50]).chunk(2),
        pd.Series(W[::-1], pd.Index([50, 40, 30, 20, 10], name="time")),
        "w",
    ],
)
def test_weights_come_in_many_forms(weights):
    assert DATA.assign_coords(w=("time", W)).wmoments.mean("time", weights=weights) == 4.5


def test_identical_indexes_match_by_position_even_with_duplicates():
    labels = [1, 1, 2, np.nan, 1]
    assert series(X, time=labels).wmoments.mean(weights=series(W, time=labels)) == 4.5


@pytest.mark.parametrize(
    "weights, message",
    [
        (series(W[:4], time=[10, 20, 30, 40]), "'time'.*lack.*50"),
        (series(W, time=[10, 20, 30, 40, 40]), "'time'.*repeat 40"),
        (series(W, time=["10", "20", "30", "40", "50"]), "'time'.*lack"),
        (series(W, time=pd.interval_range(5, 55, 5)), "'time'.*lack"),
        (series(W[:4]), "'time'.*length 4, not 5"),
        (series(W[:1]), "'time'.*length 1, not 5"),
        (W[:4], r"shape \(4,\)"),
        ("wt", "'wt'.*'time'"),
    ],
)
def test_weights_that_do_not_cover_the_data_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        DATA.wmoments.mean(weights=weights)


def test_dates_of_another_calendar_do_not_match():
    a, b = (xr.date_range("2000", periods=5, calendar=c) for c in ("noleap", "360_day"))
    with pytest.raises(ValueError, match="'time'"):
        series(X, time=a).wmoments.mean(weights=series(W, time=b))


@pytest.mark.parametrize("weights", [W + 0j, W.astype(str), xr.Dataset({"w": series(W)})])
def test_weights_must_be_real(weights):
    with pytest.raises(TypeError, match="weights must be"):
        DATA.wmoments.mean(weights=weights)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_dimension_of_the_weights_alone_comes_last(lazy):
    values, _ = noise(lat=6, time=3, lon=8)
    masks = (noise(1, region=2, lon=8, lat=6)[1] > 1).assign_coords(region=["n", "s"], level=3)
    masks = masks.assign_coords(code=("region", [7, 8]), lat=range(6))
    found = values.wmoments.mean(["lat", "lon"], weights=masks.chunk(1) if lazy else masks)
    expected = values.weighted(masks).mean(["lat", "lon"]).drop_vars("level")
    assert found.dims == ("time", "region")
    xr.testing.assert_allclose(found, expected)


def test_a_plain_array_may_have_the_whole_shape():
    values, weights = noise(a=4, b=4)
    for obj in values, values.to_dataset():
        found = obj.wmoments.mean("a", weights=weights.values)
        assert_allclose(found if obj is values else found.v, values.weighted(weights).mean("a"))


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda m: m.mean("tme"), ValueError, "'tme'.*'time'"),
        (lambda m: m.describe(stats=["mode"]), ValueError, "'mode'; did you mean"),
        (lambda m: m.describe(stats=[]), ValueError, "'kurtosis'"),
        (lambda m: m.mean(weight_kind="counts"), ValueError, "'reliability', 'frequency'"),
        (lambda m: m.moment(1), ValueError, "2, 3, 4"),
        (lambda m: m.moment(2.5), ValueError, "2, 3, 4"),
        (lambda m: m.cumulant(5), ValueError, "1, 2, 3, 4"),
        (lambda m: m.mean(min_count=-1), ValueError, "min_count"),
        (lambda m: m.var(ddof=1), TypeError, "'ddof'.*'unbiased'"),
        (lambda m: m.var(unbiased="no"), TypeError, "True or False"),
        (lambda m: m.state(unbiased=True), TypeError, "'unbiased'"),
        (lambda m: m.mean("time", W), TypeError, "positional"),
        (lambda m: xmoments.WeightedMoments(X), TypeError, "DataArray or a Dataset"),
    ],
)
def test_bad_arguments_say_what_is_valid(call, error, message):
    with pytest.raises(error, match=message):
        call(DATA.wmoments)


def test_chunks_of_unknown_size_are_refused():
    lazy = da.from_array(X, 2)
    unknown = xr.DataArray(lazy[lazy > 1], dims="time")
    for values, weights in (unknown, None), (DATA, unknown), (DATA, unknown.data):
        with pytest.raises(ValueError, match="compute_chunk_sizes"):
            values.wmoments.mean(weights=weights)


def test_nullable_pandas_numbers_work():
    table = pd.DataFrame({"v": [*X, None], "w": [*W, 1]}, dtype="Int64").to_xarray()
    assert table.wmoments.mean(weights="w").v == 4.5
