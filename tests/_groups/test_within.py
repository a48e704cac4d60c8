import itertools

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import W, X, noise, peak_of, red_noise, series

import xmoments

SIX = ["var", "moment3", "moment4", "cumulant4", "skew", "kurtosis"]
FOUR = ["mean", "var", "skew", "kurtosis"]


@pytest.mark.parametrize(
    "weights, expected",
    [
        (None, [27.5, 197.5, 2391.2, 779.975, 1.369518992, 1.031371901]),
        (
            [*W, 1, 1, 2, 2, 4],
            [26.06406406, 169.2998366, 3337.444233, 2283.747196, 1.272311162, 3.361737187],
        ),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_known_values_from_data_and_from_a_state(weights, expected, lazy):
    x = series(np.array([*X, 103, 101, 108, 102, 111]) + 1e12, quarter=("time", [0] * 5 + [1] * 5))
    x = x.chunk(3) if lazy else x
    state = x.wmoments.groupby("quarter").state(weights=weights)
    for found in (
        x.wmoments.describe(stats=SIX, weights=weights, within="quarter"),
        state.describe(stats=SIX, within="quarter"),
    ):
        assert_allclose(found.to_dataarray(), expected, rtol=1e-9)


@pytest.mark.parametrize("has_noise", [False, True])
def test_it_is_unbiased_over_all_outcomes_of_groups_of_different_spread(has_noise):
    weights, scales = np.array([3, 1, 2, 1, 1, 2, 2, 5.0]), np.repeat([1.0, 3], 4)
    picks = np.array(list(itertools.product([0, 1], repeat=8)))
    values, chances = (
        (picks - 0.25) * scales + np.repeat([5, -40], 4),
        np.where(picks, 0.25, 0.75).prod(1),
    )
    options = {}
    if has_noise:  # on four of the points, by three values that have a Gaussian's moments
        nodes = np.array(list(itertools.product([-1, 0, 1], repeat=4)))
        bars, shifts = np.array([0.5, 1, 0, 0, 0, 2, 0.7, 0]), np.zeros((81, 8))
        shifts[:, bars > 0] = nodes * 3**0.5 * bars[bars > 0]
        values = (values[:, None] + shifts).reshape(-1, 8)
        chances = np.outer(chances, np.where(nodes, 1 / 6, 2 / 3).prod(1)).ravel()
        options = {"noise": series(bars)}
    x = xr.DataArray(values, dims=["outcome", "time"])
    found = x.wmoments.describe(
        "time", stats=SIX[:4], weights=series(weights), within=series(scales), **options
    )
    m2, m3, m4 = (
        np.average(scales**r, weights=weights) * (0.25 * 0.75**r + 0.75 * (-0.25) ** r)
        for r in (2, 3, 4)
    )
    assert_allclose(found.to_dataarray().values @ chances, [m2, m3, m4, m4 - 3 * m2**2], rtol=1e-9)


@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("kind", ["weights", "noise", "other", "frequency"])
def test_one_group_gives_the_plain_result(kind, unbiased):
    values, w = noise(star=3, time=40)
    options = {"weights": w, "weight_kind": "frequency"} if kind == "frequency" else {kind: w / 9}
    stats = [*SIX, "count", "mean", "max", "std", *["cov", "corr", "slope"] * (kind == "other")]
    options |= {"unbiased": unbiased, "stats": stats}
    found = values.wmoments.describe("time", within=series(np.zeros(40)), **options)
    xr.testing.assert_allclose(found, values.wmoments.describe("time", **options), rtol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
def test_biased_it_gives_the_moments_of_the_data_less_its_groups_means(lazy):
    values, other = (
        own.assign_coords(time=xr.date_range("2000", periods=800))
        for own in noise(star=3, time=800)
    )
    stats, x = [*SIX, "cov", "corr", "slope"], values.chunk(time=90) if lazy else values
    found = x.wmoments.groupby("time.season").describe(
        stats=stats, other=other, within="time.month", unbiased=False
    )
    a, b = (
        own.groupby("time.month") - own.groupby("time.month").mean()
        for own in (values, other.where(values.notnull()))
    )
    expected = a.wmoments.groupby("time.season").describe(stats=stats, other=b, unbiased=False)
    xr.testing.assert_allclose(found, expected)


def test_small_groups_and_points_without_a_label_count_only_for_the_mean():
    x, labels = series([*X, 50, 60, 7]), series([0] * 5 + [1, 1, np.nan])
    found = x.wmoments.describe(stats=["count", *FOUR], within=labels)
    alone = series(X).wmoments.describe()
    expected = [8, x.mean(), (5 * 36.5 + 2 * 50) / 7, alone["skew"], alone["kurtosis"]]
    assert_allclose(found.to_dataarray(), expected)
    for spoilt in x.where(x != 7, np.inf), x.where(x < 60):
        assert np.isnan(spoilt.wmoments.skew(within=labels, skipna=False))


@pytest.mark.parametrize("lazy", [False, True])
def test_labels_may_differ_from_series_to_series(lazy):
    values, w = noise(star=3, time=40)
    labels = (w * 2).astype(int).rename("night")
    x, given = (own.chunk(7) if lazy else own for own in (values, labels))
    found = x.wmoments.kurtosis("time", within=given)
    assert_allclose(
        found,
        [own.wmoments.kurtosis(within=label) for own, label in zip(values, labels, strict=True)],
    )


def test_a_tables_memory_follows_the_combinations_that_occur():
    star = np.append(np.repeat(np.arange(3000), 4), np.full(6000, 3000))
    night = series(np.append(np.arange(12_000) // 2, np.arange(6000) // 2))
    groups = noise(time=len(star))[0].wmoments.groupby(series(star))
    assert peak_of(groups.var, within=night) < 3000 * 3000  # a byte for each that might


@pytest.mark.parametrize("options", [{"blocks": 6}, {"independent": True}])
@pytest.mark.parametrize("lazy", [False, True])
def test_its_jackknife_is_that_of_the_distances_widened(options, lazy):
    values, labels = (
        noise(star=2, time=36)[0].fillna(0.5),
        series(np.arange(36) % 3).rename("group"),
    )
    values, n = values + 20 * labels, 12
    distances = (values.groupby(labels) - values.groupby(labels).mean()) * (n / (n - 1)) ** 0.5
    x = values.chunk(10) if lazy else values
    found = x.wmoments.jackknife("time", stats=FOUR, within=labels, **options).compute()
    plain = distances.wmoments.jackknife("time", stats=FOUR, **options)
    for name, widening in zip(FOUR[1:], np.cumprod(n / (n - np.arange(1, 4))), strict=True):
        assert_allclose(found[f"{name}_stderr"] ** 2, plain[f"{name}_stderr"] ** 2 * widening)
    assert_allclose(found.mean_stderr, values.wmoments.jackknife("time", **options).mean_stderr)
    expected = values.wmoments.describe("time", stats=FOUR, within=labels)
    xr.testing.assert_allclose(found[FOUR], expected)


@pytest.mark.parametrize("years", [5, 10])
def test_its_intervals_hold_with_uneven_weights_gaps_and_few_years(years):
    rng, time = np.random.default_rng(3), xr.date_range("2000", periods=365 * years)
    x = red_noise(300, len(time), 0.5).assign_coords(time=time).sel(time=time.month <= 2)
    weights = x.copy(data=rng.uniform(1, 5, x.shape) ** -2 * (rng.random(x.shape) < 0.8))
    x = x / x.std() + x.time.dt.dayofyear
    found = x.wmoments.jackknife("time", weights=weights, within="time.dayofyear")
    for name, true in {"var": 1, "skew": 0, "kurtosis": 0}.items():
        assert ((found[f"{name}_low"] <= true) & (true <= found[f"{name}_high"])).mean() > 0.91


def test_padding_changes_no_error_over_several_dimensions():
    x = red_noise(3, 120, 0.7).pad(time=(0, 600))
    x = x.assign_coords(time=xr.date_range("2000", periods=720))
    found, expected = (
        own.wmoments.jackknife(within="time.month") for own in (x, x.isel(time=slice(120)))
    )
    xr.testing.assert_allclose(found, expected)
    assert_allclose(found.mean_stderr, x.wmoments.jackknife().mean_stderr)


def test_its_jackknife_with_frequency_weights_is_that_of_the_repeated_values():
    values, seen = noise(star=2, time=18)[0], series(np.arange(18) % 4)
    values = values.assign_coords(night=("time", np.arange(18) // 6)) + series(np.arange(18) // 6)
    options = {"stats": ["var", "skew", "kurtosis"], "within": "night"}
    counted = {"weights": seen, "weight_kind": "frequency"}
    found = values.wmoments.jackknife("time", **counted, **options)
    repeated = values.isel(time=np.repeat(np.arange(18), seen))
    xr.testing.assert_allclose(
        found, repeated.wmoments.jackknife("time", independent=True, **options), rtol=1e-8
    )


@pytest.mark.parametrize("steps, dated", [(40, False), (300, False), (3650, True)])
def test_with_one_group_the_default_jackknife_is_about_the_plain_one(steps, dated):
    x = noise(star=2, time=steps)[0] + red_noise(2, steps, 0.95)
    x = x.assign_coords(time=xr.date_range("2000", periods=steps)) if dated else x
    found = x.wmoments.jackknife("time", within=series(np.zeros(steps)))
    xr.testing.assert_allclose(found, x.wmoments.jackknife("time"), rtol=8 / steps, atol=8 / steps)


@pytest.mark.parametrize("options", [{}, {"blocks": 20}, {"weight_kind": "frequency"}])
def test_the_groups_offsets_change_no_interval(options):
    x, quarter = red_noise(3, 200, 0.5), series(np.arange(200) // 50)
    options = {"stats": ["var", "skew", "kurtosis"], "within": quarter, **options}
    found = (x + 1000 * quarter).wmoments.jackknife("time", **options)
    xr.testing.assert_allclose(found, x.wmoments.jackknife("time", **options), rtol=1e-8)
    assert np.isfinite(found.skew_high).all()


def test_ten_years_and_thirty_of_one_climate_seldom_differ():
    sides = []
    for years in 10, 30:
        time = xr.date_range("1990", periods=365 * years, calendar="noleap")
        x = np.exp(red_noise(150, len(time), 0.7, years) / 4).assign_coords(time=time)
        x = (x + np.sin(x.time.dt.dayofyear / 58)).isel(time=x.time.dt.season == "MAM")
        sides.append(x.wmoments.jackknife("time", stats=["var", "skew"], within="time.dayofyear"))
    found = xmoments.compare(*sides)
    assert (found.var_pvalue < 0.05).mean() <= 0.09
    assert (found.skew_pvalue < 0.05).mean() <= 0.09


def test_what_refuses_it():
    x = series(X, quarter=("time", [0, 0, 0, 1, 1]))
    for call in (
        x.wmoments.rolling(time=3).var,
        x.wmoments.state,
        lambda **within: x.wmoments.intercept(W, **within),
        lambda **within: x.wmoments.describe(stats="chi2", errors=1, **within),
        lambda **within: x.wmoments.describe(stats="skew_z", **within),
    ):
        with pytest.raises(ValueError, match="within"):
            call(within="quarter")
    assert "intercept" not in x.wmoments.describe(other=W, within="quarter")


def test_the_command(run):
    data = (
        noise(time=900, star=2)[0]
        .assign_coords(time=xr.date_range("2000", periods=900))
        .to_dataset()
    )
    data.to_netcdf("in.nc")
    for options, expected in {
        "--within time.month": data.wmoments.describe("time", within="time.month"),
        "--within time.month --jackknife": data.wmoments.jackknife("time", within="time.month"),
        "--anomalies --trend 1": data.wmoments.anomalies("time", trend=1).wmoments.describe("time"),
    }.items():
        run(f"describe in.nc --dim time --overwrite --output out.nc {options}")
        xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)
    run("describe in.nc --groupby time.month --save-state months.nc")
    run("merge months.nc --within month --overwrite --output out.nc")
    expected = data.wmoments.describe("time", within="time.month")
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)
    data.to_dataframe().assign(month=lambda t: t.index.get_level_values(0).month).to_parquet(
        "in.parquet"
    )
    run("describe in.parquet --var v --groupby star --within month --overwrite --output out.nc")
    assert_allclose(
        xr.load_dataset("out.nc").v_skew, data.v.wmoments.skew("time", within="time.month")
    )
