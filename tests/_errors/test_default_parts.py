"""The jackknife with no `blocks`: which parts it takes, and whether its intervals hold."""

from unittest import mock

import dask.array as da
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from samples import most_held, noise, red_noise, series

import xmoments

FOUR = ["mean", "var", "skew", "kurtosis"]


def by_hand(values, weights, parts):
    """Return the error of the mean and its degrees of freedom, as the rules give them."""
    values, weights, parts = np.broadcast_arrays(values, weights, parts)
    used = ~np.isnan(values) & (weights > 0)
    values, weights, parts = values[used], weights[used], parts[used]
    labels = np.unique(parts)
    K = len(labels)
    u = np.array([weights[parts == own].sum() for own in labels]) / weights.sum()
    without = np.array([np.average(values, weights=weights * (parts != own)) for own in labels])
    d = np.sqrt(1 - u) * (without - np.average(without, weights=1 - u))
    rho = np.clip((d[1:] @ d[:-1]) / (d @ d) + 1 / K, 0, 0.9)
    f = min((1 + rho) / (1 - rho), K / 4)
    dof = min(1 / (u @ u) - 1, 2 / ((d**4).sum() / (d @ d) ** 2 - 1 / K))
    return np.sqrt(d @ d * f), max(dof / f**3, min(dof, 4))


def assert_parts(found, values, weights, parts):
    assert_allclose([found.mean_stderr, found.mean_dof], by_hand(values, weights, parts), 1e-8)


def even_runs(values):
    used = ~np.isnan(np.asarray(values))
    return (np.cumsum(used) - 1) * 64 // used.sum()


def test_a_worked_example():
    i = np.arange(60.0)
    x = series(np.exp((np.sin(i * i) + np.sin(i / 9)) / 2))
    found = x.wmoments.jackknife(other=i)
    assert_parts(found, x, 1.0, i)
    t = scipy.stats.t.ppf(0.975, found.corr_dof) * found.corr_stderr / (1 - found["corr"] ** 2)
    assert_allclose(
        np.arctanh([found.corr_low, found.corr_high]),
        np.arctanh(float(found["corr"])) + np.array([-t, t]),
    )
    assert found.kurtosis_high == np.inf


@pytest.mark.parametrize("steps", [20, 64, 65, 700])
@pytest.mark.parametrize("layout", ["rows", "columns", "chunks", "padded", "table"])
def test_short_series_lose_points_and_longer_ones_even_runs(steps, layout):
    gaps, weights = noise(star=3, time=steps)
    values = gaps + 3 * red_noise(3, steps, 0.9)
    x, w = {
        "columns": (values.T.copy(), weights),
        "chunks": (values.chunk(time=17, star=2), weights.chunk(9)),
        "padded": (values.pad(time=(90, 200)), weights.pad(time=(90, 200))),
    }.get(layout, (values, weights))
    if layout == "table":
        stars = series(np.arange(3 * steps) % 3).rename("star")
        table = series(values.values.T.ravel()).chunk(50).wmoments.groupby(stars.chunk(50))
        found = table.jackknife(stats=FOUR, weights=weights.values.T.ravel())
    else:
        found = x.wmoments.jackknife("time", stats=FOUR, weights=w)
    assert_parts(found.isel(star=1), values[1], weights[1], even_runs(values[1]))


def test_very_long_series_lose_runs_of_steps():
    x = red_noise(1, 1280, 0.95)[0].where(np.arange(1280) % 100 > 30)
    with mock.patch("xmoments._errors.parts.MOST_STEPS", 1000):
        found = x.chunk(300).wmoments.jackknife(stats=FOUR)
    assert_parts(found, x, 1.0, np.arange(1280) // 20)


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("lazy", [False, True])
def test_dates_lose_whole_years_and_winters_stay_whole(calendar, lazy):
    time = xr.date_range("2001-01-01", "2012-12-30", calendar=calendar)
    values = red_noise(2, len(time), 0.99).assign_coords(time=time)
    x, year, month = (
        values.chunk(time=500) if lazy else values,
        values.time.dt.year,
        values.time.dt.month,
    )
    assert_parts(x.wmoments.jackknife("time", stats=FOUR).isel(star=0), values[0], 1.0, year)
    winter = x.wmoments.groupby("time.season").jackknife(stats=FOUR).sel(season="DJF", star=0)
    assert_parts(winter, values[0], 1.0 * month.isin([12, 1, 2]), year + (month == 12))
    pooled = x.wmoments.jackknife(stats=FOUR)
    assert_parts(pooled, values, 1.0, year)


def test_each_group_has_its_own_rule():
    time = xr.date_range("2001-01-01", "2017-12-31")
    values = red_noise(1, len(time), 0.99)[0].assign_coords(time=time)
    era = series(np.select([time.year > 2007, np.arange(len(time)) >= 40], [2, 1], 0))
    found = values.wmoments.groupby(era).jackknife(stats=FOUR)
    short, middle, long = (values[era.values == own] for own in range(3))
    assert_parts(found.sel(group=0), short, 1.0, np.arange(40))
    xr.testing.assert_allclose(found.sel(group=1, drop=True), middle.wmoments.jackknife(stats=FOUR))
    assert_parts(found.sel(group=2), long, 1.0, long.time.dt.year)


def with_cycle(stars, time, seed=0):
    cycle = 8 * np.sin(2 * np.pi * (xr.DataArray(time, {"time": time}).dt.dayofyear - 110) / 365.25)
    return red_noise(stars, len(time), 0.6, seed).assign_coords(time=time) + cycle


def test_a_few_years_of_months_lose_their_cycle_as_in_an_analysis_of_variance():
    x = with_cycle(1, xr.date_range("2001", periods=48, freq="MS"))[0]
    table = x.values.reshape(4, 12)
    d = (table - table.mean(0)).ravel() / 48 * (4 / 3) ** 0.5
    rho = max(d[1:] @ d[:-1] / (d @ d) + 1 / 48, 0)
    f, dof = (1 + rho) / (1 - rho), min(36, 2 / ((d**4).sum() / (d @ d) ** 2 - 1 / 48))
    found = x.wmoments.jackknife(stats=["mean"])
    assert_allclose([found.mean_stderr, found.mean_dof], [(d @ d * f) ** 0.5, max(dof / f**3, 4)])


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("years", [2, 7])
def test_the_cycle_of_a_few_whole_years_is_no_scatter(years, calendar):
    time = xr.date_range("2001", f"{2001 + years}", calendar=calendar, inclusive="left")
    x = with_cycle(300, time)
    for cells in x.wmoments, x.wmoments.groupby("time.season"):
        found = cells.jackknife("time", stats=["mean", "var"])
        for name in "mean", "var":
            low, high, true = found[f"{name}_low"], found[f"{name}_high"], found[name].mean("star")
            assert (((low < true) & (true < high)).mean("star") >= 0.9).all()
            assert ((high - low).median("star") < 1.7 * 3.92 * found[name].std("star")).all()


@pytest.mark.parametrize("is_dropped", [False, True])
@pytest.mark.parametrize("days, lost", [(913, slice(0)), (1096, slice(520, 610))])
def test_unequal_cover_of_the_seasons_still_holds_the_whole_years_mean(days, lost, is_dropped):
    x = with_cycle(300, xr.date_range("2001", periods=days))
    x[:, lost] = np.nan
    found = (x.dropna("time") if is_dropped else x).wmoments.jackknife("time", stats=["mean"])
    assert abs(found["mean"]).median() > 0.25
    assert ((found.mean_low < 0) & (found.mean_high > 0)).mean() >= 0.9


@pytest.mark.parametrize("held", [slice(100, 120), slice(300, 700), slice(200, 1400)])
@pytest.mark.parametrize("dim", ["time", ...])
@pytest.mark.parametrize("stats", [FOUR, ["mean", "median"]])
def test_padding_a_few_years_changes_nothing(held, dim, stats):
    x = with_cycle(2, xr.date_range("2001", periods=1800))
    padded = x[:, held].reindex_like(x).chunk(time=400)
    found, expected = (own.wmoments.jackknife(dim, stats=stats) for own in (padded, x[:, held]))
    xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_parts_are_cut_along_the_longest_dimension_and_span_the_others(lazy):
    values = red_noise(3, 128, 0.9)
    found = (values.chunk(2) if lazy else values).wmoments.jackknife(stats=FOUR)
    assert_parts(found, values, 1.0, np.arange(128) // 2)


def test_years_of_a_grid_are_read_once_in_memory_that_does_not_follow_the_points():
    def peak(steps_a_day):
        reads = []
        time = xr.date_range("1991", periods=3650 * steps_a_day, freq=f"{24 // steps_a_day}h")
        data = da.random.default_rng(0).random((len(time), 300), chunks=(365, -1))
        data = data.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0)))
        x = xr.DataArray(data, {"time": time}, ["time", "cell"])
        held = most_held(x.wmoments.jackknife("time", stats=FOUR))
        assert len(reads) == data.npartitions
        return held

    assert peak(12) <= 1.5 * peak(1)


@pytest.mark.parametrize("steps, phi", [(30, 0), (200, 0.8), (1000, 0.95)])
def test_intervals_hold_on_skewed_series_with_memory(steps, phi):
    x = red_noise(1000, steps, phi)
    x = x.copy(data=-scipy.stats.norm.logsf(x))
    found = x.wmoments.jackknife("time", other=x + red_noise(1000, steps, phi, seed=1))
    truth = {"mean": 1, "var": 1, "skew": 2, "kurtosis": 6, "corr": 0.5**0.5, "slope": 0.5}
    for name, value in truth.items():
        inside = (found[f"{name}_low"] < value) & (value < found[f"{name}_high"])
        assert inside.mean() >= 0.9, name
    assert (found.var_low > 0).all()
    assert (found.corr_high <= 1).all()


def test_maps_of_noise_seldom_show_a_discovery():
    x, other = (red_noise(20_000, 120, 0.5, seed) for seed in range(2))
    found = xmoments.compare(x.wmoments.jackknife("time", other=other))
    for name in "mean", "skew", "kurtosis", "corr", "slope":
        maps = xr.DataArray(found[f"{name}_pvalue"].values.reshape(40, 500), dims=["map", "cell"])
        assert (xmoments.adjust_pvalues(maps, "cell") < 0.1).any("cell").sum() <= 10, name


def test_counts_and_extremes_come_without_errors_and_intervals_can_be_left_out():
    values, bars = noise(star=2, time=100)
    stats = ["count", "max", "chi2"]
    found = values.wmoments.jackknife("time", stats=[*stats, "mean"], errors=bars, confidence=None)
    assert list(found) == [*stats, "mean", "mean_stderr", "mean_dof", "dof"]
    xr.testing.assert_allclose(
        found[stats], values.wmoments.describe("time", stats=stats, errors=bars)
    )


def test_a_constant_source_gets_a_true_upper_limit():
    bars = np.exp(red_noise(2000, 300, 0, seed=1) / 2)
    x = bars * red_noise(2000, 300, 0)
    found = x.wmoments.jackknife("time", stats=["var", "kurtosis"], noise=bars)
    assert (found.var_high < 0).mean() <= 0.03
    assert (found.var_low < 0).mean() > 0.9
    assert found["kurtosis"].notnull().mean() < 0.02


def test_a_signal_that_is_lost_in_its_noise_has_no_shape(real):
    stars = real("sdss_rrlyrae")
    is_good = (stars.mag > 0) & (stars.mag < 50) & (stars.mag_err > 0) & (stars.mag_err < 1)
    found = stars.mag.where(is_good).wmoments.kurtosis("epoch", noise=stars.mag_err)
    assert (found.count(), round(float(found.min()), 1)) == (2360, -12.3)


def test_one_noisy_point_has_no_shape():
    values, weights = noise(star=200, time=1)
    assert (
        values.wmoments.kurtosis("time", weights=weights, noise=0.1, unbiased=False).isnull().all()
    )


@pytest.mark.parametrize("times", ["dates", "noleap", "numbers"])
@pytest.mark.parametrize("lazy", [False, True])
def test_steps_in_any_order_are_taken_in_that_of_their_times(times, lazy):
    calendar = "noleap" if times == "noleap" else "standard"
    labels = xr.date_range("2000", periods=300, calendar=calendar)
    x = red_noise(2, 300, 0.9).assign_coords(
        time=np.arange(300) / 7 if times == "numbers" else labels,
        night=("time", np.arange(300) // 150),
        w=("time", 1 + np.arange(300) % 3),
    )
    shuffled = x.isel(time=np.random.default_rng(0).permutation(300))
    for call in (
        lambda m: m.jackknife("time", weights="w"),
        lambda m: m.jackknife("time", within="night"),
        lambda m: m.groupby("night").jackknife(),
        lambda m: m.groupby("night").describe(stats="skew_z"),
    ):
        found = call((shuffled.chunk(time=70) if lazy else shuffled).wmoments)
        xr.testing.assert_allclose(found, call(x.wmoments), rtol=1e-8)


@pytest.mark.parametrize("wet", [0.02, 0.05, 0.1])
@pytest.mark.parametrize("steps", [90, 900])
def test_dry_seasons_of_one_climate_seldom_differ(wet, steps):
    rng = np.random.default_rng(1)
    sides = [
        xr.DataArray(
            (rng.random((1000, n)) < wet) * rng.gamma(0.7, 8, (1000, n))
        ).wmoments.jackknife("dim_1", stats=["mean", "var", "std"])
        for n in (90, steps)
    ]
    found = xmoments.compare(*sides)
    for name in "mean", "var", "std":
        assert (found[f"{name}_pvalue"] < 0.05).mean() <= 0.09, name
    assert (sides[0].mean_high >= wet * 5.6).mean() >= 0.9


def test_a_constant_sample_bounds_nothing_but_differs_from_one_that_lies_far_away():
    x = red_noise(2, 30, 0) * xr.DataArray([0, 0.05], dims="star") + [[0], [0.8]]
    ice_free, icy = (own.wmoments.jackknife(stats=["mean", "std"]) for own in x)
    assert [ice_free.mean_stderr, ice_free.std_low, ice_free.std_high] == [0, 0, np.inf]
    found = xmoments.compare(ice_free, icy)
    assert found.mean_pvalue < 0.02
    assert np.isnan(found.std_pvalue)


def test_twenty_values_find_a_shift_of_three_errors_two_times_in_three():
    found = red_noise(4000, 20, 0).wmoments.jackknife("time", stats=["mean"])
    widths = (found.mean_high - found.mean_low) / (3.92 / 20**0.5)
    assert widths.median() <= 1.25
    assert widths.quantile(0.99) <= 3
    assert (xmoments.compare(found, 3 / 20**0.5).mean_pvalue < 0.05).mean() >= 0.62
