"""The errors of quantiles, spreads and L-moments, and of users' own statistics."""

from unittest import mock

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from oracle import jackknifed, over_all_sets
from samples import noise, red_noise, series

import xmoments
from xmoments._engine import series as engine

RANKS = ["q10", "median", "iqr", "mad", "lscale", "lskew", "lkurtosis"]


def variation(mean, std):
    return std / mean


def mixed(mean, lscale, lskew, count, sum):
    return np.log(mean + lscale * lskew) + sum / count**2


@pytest.mark.parametrize("blocks", [None, 3])
@pytest.mark.parametrize("hard", ["plain", "spike", "heavy", "offset", "ties"])
def test_lmoments_are_left_out_exactly(blocks, hard):
    rng = np.random.default_rng(0)
    values, weights = rng.gamma(2, size=9), rng.uniform(0.5, 2, 9)
    values[4] += 1e12 * (hard == "spike")
    weights[4] *= 1e12 if hard == "heavy" else 1
    values = {"offset": values + 1e12, "ties": values.round()}.get(hard, values)

    def statistics(keep):
        l2, l3, l4 = (over_all_sets(values[keep], weights[keep], r) for r in (2, 3, 4))
        return {"lscale": l2, "lskew": l3 / l2, "lkurtosis": l4 / l2}

    found = series(values).wmoments.jackknife(
        stats=RANKS[4:], weights=weights, blocks=blocks, independent=True
    )
    parts = np.arange(9) // (3 if blocks else 1)
    for name, expected in jackknifed(statistics, parts, weights).items():
        assert_allclose(found[name], expected, rtol=1e-8, err_msg=name)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("function", [variation, mixed])
@pytest.mark.parametrize("options", [{}, {"unbiased": False}, {"period": 0.7}])
@pytest.mark.parametrize("blocks", [None, 7])
def test_a_function_has_the_errors_of_leaving_each_part_out_by_hand(
    function, blocks, options, lazy
):
    values, weights = noise(time=21)
    values = values.fillna(1).assign_coords(time=np.random.default_rng(0).random(21).cumsum())
    options = {"stats": [function], "weights": weights, **options}

    def statistics(keep):
        return {function.__name__: float(values.where(keep).wmoments.describe(**options)[name])}

    name, x = function.__name__, values.chunk(5) if lazy else values
    found = x.wmoments.jackknife(blocks=blocks, independent=True, **options).compute()
    parts = np.arange(21) // 3 if blocks else np.arange(21) % (20 if "period" in options else 21)
    expected = jackknifed(statistics, parts, np.ones(21) if "period" in options else weights.values)
    if "period" in options:
        plain = values.wmoments.describe(**options, unbiased=False)[name]
        correction = (found[name] - plain) / (1 + np.exp(-(21 - 25) / 6))
        expected[f"{name}_stderr"] = np.hypot(expected[f"{name}_stderr"], correction)
    assert_allclose(found[f"{name}_stderr"], expected[f"{name}_stderr"], rtol=1e-8)
    t = scipy.stats.t.ppf(0.975, found[f"{name}_dof"])
    assert_allclose(found[f"{name}_high"], expected[name] + t * expected[f"{name}_stderr"])


def test_a_function_that_is_a_statistic_has_its_errors_on_every_road():
    def scatter(var):
        return var

    x = red_noise(2, 1461, 0.7).assign_coords(time=xr.date_range("2000", periods=1461))
    options = {"stats": [scatter, "var"]}
    for found in (
        x.wmoments.jackknife("time", **options),
        x.chunk(time=200).wmoments.groupby("time.season").jackknife(within="time.month", **options),
        x.wmoments.groupby("time.year").state().jackknife("year", **options),
        x.wmoments.jackknife("time", weights=x * 0 + 2, weight_kind="frequency", **options),
    ):
        assert_allclose(found.scatter_stderr, found.var_stderr, rtol=1e-7)


def test_functions_without_errors_and_mistakes(client):
    def reach(max, median):
        return max - median

    def log_corr(mean):
        return mean + 5

    x = noise(star=2, time=30)[0]
    found = x.chunk(9).wmoments.jackknife("time", stats=[reach, log_corr]).compute(scheduler=client)
    assert "reach_stderr" not in found
    assert_allclose(found.reach, x.max("time") - x.median("time"))
    t = (found.log_corr - 6) / found.log_corr_stderr
    expected = 2 * scipy.stats.t.sf(abs(t), found.log_corr_dof)
    assert_allclose(xmoments.compare(found, 6).log_corr_pvalue, expected)

    def odd(mean, years=100):
        return mean * years

    def pooled(mean):
        return mean.sum()

    for function, message in {
        (lambda mean: mean): "needs a name",
        odd: "'years' of odd is no statistic",
        pooled: "each entry alone",
    }.items():
        with pytest.raises(ValueError, match=message):
            x.wmoments.describe("time", stats=[function])


def test_counts_give_the_errors_of_the_repeated_values():
    values, seen = noise(time=30)[0].fillna(1), np.arange(30) % 4
    found = values.wmoments.jackknife(stats=RANKS, weights=seen, weight_kind="frequency")
    repeated = series(np.repeat(values.values, seen))
    xr.testing.assert_allclose(found, repeated.wmoments.jackknife(stats=RANKS, independent=True))


def test_the_median_of_independent_points_has_the_interval_of_the_sign_test():
    x = series(np.random.default_rng(0).permutation(1001))
    found = x.wmoments.jackknife(stats=["median", "q99.9"], independent=True)
    ends = scipy.stats.binom.ppf([0.025, 0.975], 1001, 0.5) - 0.5
    assert_allclose([found.median_low, found.median_high], ends, atol=1)
    assert found["q99.9_high"] == np.inf
    assert 990 < found["q99.9_low"] < 999


@pytest.mark.parametrize("steps, phi", [(40, 0), (400, 0.8)])
def test_intervals_hold_on_skewed_series_with_memory_gaps_and_weights(steps, phi):
    x = red_noise(1000, steps, phi)
    x = x.copy(data=-scipy.stats.norm.logsf(x)).where(red_noise(1000, steps, 0, 1) < 1.3)
    found = x.wmoments.jackknife(
        "time", stats=RANKS, weights=np.exp(red_noise(1000, steps, 0, 2) / 2)
    )
    truth = [-np.log(0.9), np.log(2), np.log(3), np.arcsinh(0.5), 0.5, 1 / 3, 1 / 6]
    for name, value in zip(RANKS, truth, strict=True):
        inside = (found[f"{name}_low"] <= value) & (value <= found[f"{name}_high"])
        assert 0.9 <= inside.mean() < 0.999, name
        pvalues = xmoments.compare(found, value)[f"{name}_pvalue"]
        np.testing.assert_array_equal(pvalues >= 0.05, inside)


@pytest.mark.parametrize("spread", [0.7, 3])
def test_ties_give_no_false_alarms(spread):
    sides = (
        (red_noise(1000, steps, 0.3, steps) * spread + 0.45).round().wmoments
        for steps in (100, 1000)
    )
    found = xmoments.compare(*(side.jackknife("time", stats=RANKS) for side in sides))
    for name in RANKS:
        assert (found[f"{name}_pvalue"] < 0.05).mean() <= 0.09, name


@pytest.mark.parametrize("years", [3, 9])
def test_groups_chunks_and_padding_change_nothing(years, run):
    time = xr.date_range("2000", periods=365 * years)
    x = noise(star=2, time=len(time))[0].assign_coords(time=time)
    found = x.chunk(time=400).wmoments.groupby("time.season").jackknife(stats=RANKS)
    alone = x.sel(time=x.time.dt.season == "JJA").wmoments.jackknife("time", stats=RANKS)
    xr.testing.assert_allclose(found.sel(season="JJA", drop=True), alone)
    x.to_netcdf("in.nc")
    run("describe in.nc --groupby time.season --jackknife --stats median,lskew --output out.nc")
    assert_allclose(xr.load_dataset("out.nc").v_median_high, found.median_high)


def test_all_of_them_come_from_one_sort():
    with mock.patch.object(engine, "sorted_rows", wraps=engine.sorted_rows) as sort:
        noise(star=3, time=200)[0].wmoments.jackknife("time", stats=RANKS)
    assert sort.call_count == 1
