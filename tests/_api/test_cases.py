"""Small inputs with known answers, each in memory and chunked down to single points."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import W, X, series, tiny_tasks

import xmoments

COLUMNS = ("mean", "m2", "g1", "g2", "K2", "K3", "K4", "G1", "G2")
PLAIN = [6, 29.2, 1.019088187, -0.443704260, 36.5, 335, 2964.5, 1.519166974, 2.225182961]
BIASED = [4.5, 22.75, 1.603530212, 1.351769110]
RELIABILITY = [*BIASED, 30.33333333, 436.7058824, 10485.33333, 2.614019575, 11.39572515]
FREQUENCY = [*BIASED, 26, 265.1428571, 2865.371429, 1.999953554, 4.238715131]
SHAPE = [2, 3, 7, 8]
NAN = np.nan


@pytest.fixture(params=["in memory", "single points", "gathered"])
def make(request):
    if request.param == "single points":
        with tiny_tasks():
            yield lambda values, **coords: series(values, **coords).chunk(1)
    else:
        lazy = request.param == "gathered"
        yield lambda values, **c: series(values, **c).chunk(1) if lazy else series(values, **c)


def row(source, **options):
    biased = source.describe(stats=["mean", "var", "skew", "kurtosis"], unbiased=False, **options)
    names = ["cumulant2", "cumulant3", "cumulant4", "skew", "kurtosis"]
    both = biased, source.describe(stats=names, **options)
    return np.array([array.values.ravel()[-1] for ds in both for array in ds.compute().values()])


@pytest.mark.parametrize(
    "values, weights, kind, expected",
    [
        (X, None, "reliability", PLAIN),
        (X, W, "reliability", RELIABILITY),
        (X, W, "frequency", FREQUENCY),
        ([1, 1, 1, 2, 4, 4, 7, 16], None, "reliability", FREQUENCY),
        ([*X, NAN], [*W, 50], "reliability", RELIABILITY),
        ([*X, 900], [*W, NAN], "reliability", RELIABILITY),
        ([*X, 900], np.ma.masked_equal([*W, 9], 9), "reliability", RELIABILITY),
        ([*X, NAN, NAN], [*W, -4, np.inf], "reliability", RELIABILITY),
        ([*X, np.inf], [*W, 0], "reliability", RELIABILITY),
        (X, W / 8, "reliability", RELIABILITY),
        (X, W * 1e100, "reliability", RELIABILITY),
        (X, W * 1e-100, "reliability", RELIABILITY),
        ([*X, 900], [True] * 5 + [False], "reliability", PLAIN),
        (X, W.astype("m8[D]"), "frequency", FREQUENCY),
        (X, W.astype("m8[D]").astype(object), "frequency", FREQUENCY),
        (X.astype(">i4"), W.astype("f2"), "reliability", RELIABILITY),
    ],
)
def test_the_worked_example(make, values, weights, kind, expected):
    assert_allclose(row(make(values).wmoments, weights=weights, weight_kind=kind), expected, 2e-9)


def test_a_large_offset_changes_only_the_mean(make):
    assert_allclose(row(make(X + 1e12).wmoments, weights=W), [1e12 + 4.5, *RELIABILITY[1:]], 2e-9)


@pytest.mark.parametrize("scale", [1e-30, 1e42])
def test_the_shape_does_not_depend_on_the_scale(make, scale):
    assert_allclose(
        row(make(X * scale).wmoments, weights=W)[SHAPE], np.take(RELIABILITY, SHAPE), 2e-9
    )


@pytest.mark.parametrize("scale", [1e-320, 1e-160, 1e-100, 1e-80, 1e-77, 1e77, 1e100, 1e200])
def test_beyond_the_range_the_shape_is_right_or_nan(make, scale):
    found = row(make(X * scale).wmoments)
    assert not np.isinf(found).any()
    assert (np.isnan(found[SHAPE]) | np.isclose(found[SHAPE], np.take(PLAIN, SHAPE), 2e-9)).all()
    assert_allclose(found[0], 6 * scale, 1e-3 if scale < 1e-300 else 1e-14)


def test_a_constant_has_no_spread_and_no_shape(make):
    found = row(make([0.1] * 7).wmoments, weights=[0.3, 7, 1e-5, 2, 1, 1, 9])
    np.testing.assert_array_equal(found, [0.1, 0, NAN, NAN, 0, 0, 0, NAN, NAN])


def test_dominant_weights(make):
    assert_allclose(make(X).wmoments.kurtosis(weights=[1e6, 1, 1, 1, 1]), 3080919.17, 2e-9)
    assert_allclose(make([3, 8]).wmoments.var(weights=[1, 1e-17]), 12.5, 1e-14)


def test_a_zero_error_bar_needs_a_floor(make):
    errors = make([1, 1, 0, 1, 1])
    with pytest.raises(ValueError, match="zero.*floor"):
        make(X).wmoments.mean(weights=xmoments.error_weights(errors)).compute()
    found = make(X).wmoments.mean(weights=xmoments.error_weights(errors, floor=0.1))
    assert_allclose(found, np.average(X, weights=1 / (errors**2 + 0.01)))


@pytest.mark.parametrize("statistic", ["count", "kurtosis"])
def test_a_negative_weight_is_refused(make, statistic):
    with pytest.raises(ValueError, match=r"negative weight, -2.*clip\(min=0\)"):
        getattr(make(X).wmoments, statistic)(weights=[3, 1, -2, 1, 1]).compute()


@pytest.mark.parametrize("scale", [1, 31])
@pytest.mark.parametrize("lazy_weights", [False, True])
def test_the_poles_in_float32_count_as_zero(make, scale, lazy_weights):
    weights = series(np.cos(np.deg2rad(np.float32([-90, -45, 0, 45, 90]))) * scale)
    assert weights[0] < 0
    weights = weights.chunk() if lazy_weights else weights
    found = make([NAN, 2, 4, 7, 1e30]).wmoments.describe(weights=weights, skipna=False)
    assert found["count"] == 3
    assert_allclose(found["mean"], np.average([2, 4, 7], weights=weights[1:4].astype(float)))


@pytest.mark.parametrize("values", [[NAN] * 5, []])
def test_no_points_give_nan_and_zero(make, values):
    assert np.isnan(row(make(values).wmoments)).all()
    found = make(values).wmoments.describe(stats=["count", "sum_of_weights", "effective_size"])
    assert found.to_dataarray().values.tolist() == [0, 0, 0]


def test_too_few_points(make):
    found = dict(zip(COLUMNS, row(make([1, 2, 4]).wmoments), strict=True))
    assert_allclose([found["G1"], found["G2"], found["g2"]], [0.9352195296, NAN, -1.5], 2e-9)


def test_min_count_counts_points_and_spares_order_zero(make):
    options = {"weights": W, "weight_kind": "frequency"}
    assert_allclose(row(make(X).wmoments, min_count=5, **options), FREQUENCY, 2e-9)
    assert np.isnan(row(make(X).wmoments, min_count=6, **options)).all()
    assert make(X).wmoments.sum_of_weights(min_count=6, **options) == 8


@pytest.mark.parametrize("value, weight", [(NAN, 2), (3, NAN), (NAN, NAN), (NAN, -1)])
def test_without_skipna_a_missing_point_spoils_its_cell(make, value, weight):
    source, options = make([value, *X]).wmoments, {"weights": [weight, *W], "skipna": False}
    assert np.isnan(row(source, **options)).all()
    assert (source.count(**options), source.sum_of_weights(**options)) == (5, 8)
    assert_allclose(row(source, weights=[0, *W], skipna=False), RELIABILITY, 2e-9)


@pytest.mark.parametrize("dims", [["star", "time"], ["time", "star"]])
@pytest.mark.parametrize("place", [0, 9, 19])
@pytest.mark.parametrize("bad", [np.inf, -np.inf])
def test_an_infinite_value_spoils_only_its_cell(dims, place, bad):
    values = np.tile(X, (6, 4))
    values[2, place] = bad
    data = xr.DataArray(values, dims=["star", "time"]).transpose(*dims)
    found = data.copy(data=np.ascontiguousarray(data)).wmoments.describe("time", unbiased=False)
    assert (found["count"] == 20).all()
    assert_allclose(found["mean"], [6, 6, NAN, 6, 6, 6])
    assert_allclose(found["var"], [29.2, 29.2, NAN, 29.2, 29.2, 29.2])


def test_masked_chunks_are_missing():
    values = da.from_array(np.ma.masked_equal([1, 2, 900, 4, 7, 16], 900), 2, asarray=False)
    assert_allclose(row(xr.DataArray(values).wmoments), PLAIN, 2e-9)


def test_a_gap_in_a_window(make):
    windows = make([1, 2, NAN, 4, 7, 16]).wmoments.rolling(time=6, min_periods=5)
    assert_allclose(row(windows), PLAIN, 2e-9)


def test_options_reach_groups_windows_and_states(make):
    data = make(X).wmoments
    for source in data.groupby(series([0] * 5)), data.coarsen(time=5), data.cumulative("time"):
        assert_allclose(row(source, weights=W, weight_kind="frequency"), FREQUENCY, 2e-9)
    assert_allclose(row(data.state(weights=W)), RELIABILITY, 2e-9)


def test_merging_with_nothing(make):
    cuts = slice(2), slice(0), slice(2, None)
    first, nothing, rest = (make(X[cut]).wmoments.state(weights=W[cut]) for cut in cuts)
    assert_allclose(row(first + nothing + rest), RELIABILITY, 2e-9)


@pytest.mark.parametrize("values", [X + 1j, X.astype(str), X.astype("M8[D]")])
def test_values_must_be_real(make, values):
    with pytest.raises(TypeError, match="real numbers"):
        make(values).wmoments.mean()


def test_float32_labels_match_float64_ones(make):
    labels = np.arange(1, 6) / 10
    weights = series(W, time=labels.astype("f4"))
    for given in weights, weights[::-1]:
        assert_allclose(row(make(X, time=labels).wmoments, weights=given), RELIABILITY, 2e-9)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
def test_close_times_are_not_taken_for_equal(make, dtype):
    weights = series([1, 2], time=np.array([55000.0003, 55000.0004], dtype))
    with pytest.raises(ValueError, match="'time'.*55000"):
        make([1, 2], time=[55000.0001, 55000.0002]).wmoments.mean(weights=weights)


def test_a_misnamed_dimension_names_both_sides(make):
    with pytest.raises(ValueError, match="'lat'.*'latitude'"):
        make(X).rename(time="latitude").wmoments.mean(weights=xr.DataArray(W, dims="lat"))
