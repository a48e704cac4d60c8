import numpy as np
import pytest
import scipy.signal
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from samples import X, red_noise, series

TESTS = ["skew_z", "kurtosis_z", "normality_pvalue"]


@pytest.mark.filterwarnings("ignore:.*kurtosistest")
@pytest.mark.parametrize("n", [8, 9, 20, 300, 50_000])
def test_the_tests_of_normality_are_scipys(n):
    values = xr.DataArray(np.random.default_rng(n).gamma(9, size=(5, n)), dims=["star", "time"])
    stats = scipy.stats
    expected = [
        stats.skewtest(values, 1)[0],
        stats.kurtosistest(values, 1)[0],
        stats.normaltest(values, 1)[1],
    ]
    window = values.wmoments.rolling(time=n).describe(stats=TESTS, independent=True).isel(time=-1)
    for found in (
        values.chunk(2**14).wmoments.describe("time", stats=TESTS, independent=True),
        values.wmoments.state("time").describe(stats=TESTS, independent=True),
        window,
    ):
        assert_allclose(found.to_dataarray(), expected, rtol=1e-7, atol=1e-300)


@pytest.mark.parametrize(
    "weights, valid",
    [
        ([1] * 7, False),
        ([1] * 8, True),
        ([1.2] + [1] * 9, True),
        ([5] + [1] * 19, False),
        ([5] + [1] * 29, True),
    ],
)
def test_they_need_enough_points_of_like_weight(weights, valid):
    found = series(np.arange(len(weights)) ** 2).wmoments.describe(
        stats=TESTS, weights=weights, independent=True
    )
    assert np.isfinite(found.to_dataarray()).values.tolist() == [valid] * 3


def test_frequency_weights_count_as_repeats():
    found = series(X).wmoments.describe(stats=TESTS, weights=[9] * 5, weight_kind="frequency")
    xr.testing.assert_allclose(
        found, series(np.repeat(X, 9)).wmoments.describe(stats=TESTS, independent=True)
    )


def test_very_flat_data_is_far_from_normal():
    found = series([0, 1] * 100).wmoments.describe(stats=TESTS, independent=True)
    assert_allclose(found.to_dataarray(), [0, -np.inf, 0], atol=1e-12)


@pytest.mark.parametrize("role", ["errors", "noise"])
def test_they_are_refused_with_error_bars(role):
    with pytest.raises(ValueError, match=r"\(x - mean\) / errors"):
        series(X).wmoments.describe(stats=TESTS, **{role: 1})
    with pytest.raises(ValueError, match="one distribution"):
        series(X).wmoments.state(**{role: 1}).describe(stats="skew_z")


@pytest.mark.parametrize("phi", [0, 0.8])
def test_gaussian_series_are_seldom_rejected_however_alike_their_neighbours(phi):
    found = red_noise(2000, 400, phi).wmoments.describe("time", stats=TESTS)
    assert 0.02 < (found.normality_pvalue < 0.05).mean() < 0.08
    skewed = np.exp(red_noise(200, 400, phi) / 2).wmoments.describe("time", stats=TESTS)
    assert (skewed.normality_pvalue < 0.05).mean() > 0.9


@pytest.mark.parametrize("labels", [np.arange(300) // 100, np.arange(300) % 3])
@pytest.mark.parametrize("lazy", [False, True])
def test_each_group_is_tested_as_a_series_of_its_own(labels, lazy):
    x = red_noise(4, 300, 0.8)
    groups = (x.chunk(time=70) if lazy else x).wmoments.groupby(series(labels))
    alone = x.isel(time=labels == 1).wmoments.describe("time", stats=TESTS)
    xr.testing.assert_allclose(groups.describe(stats=TESTS).sel(group=1, drop=True), alone)


def test_points_without_one_order_must_be_called_independent():
    x = red_noise(4, 30, 0)
    for source in x.wmoments, x.wmoments.rolling(time=20), x.wmoments.state("time"):
        with pytest.raises(ValueError, match="independent=True"):
            source.describe(stats=TESTS)


@pytest.mark.parametrize("a, b", [(1, -0.95), (1.4, -0.98), (0.05, 0.93)])
def test_memory_that_oscillates_raises_no_false_alarm(a, b):
    x = scipy.signal.lfilter([1], [1, -a, -b], red_noise(1500, 1500, 0))[:, 1000:]
    found = xr.DataArray(x).wmoments.describe("dim_1", stats=TESTS)
    assert 0.005 < (found.normality_pvalue < 0.05).mean() < 0.1
