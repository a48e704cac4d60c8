import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import noise, series

import xmoments

FOUR = ["mean", "var", "skew", "kurtosis"]


@pytest.fixture
def stars():
    values, weights = noise(star=4, time=50)
    times = values.copy(data=np.random.default_rng(1).uniform(0, 300, values.shape))
    periods = xr.DataArray([0.7, 1.3, 11, 40], {"star": [10, 11, 12, 13]})
    return xr.Dataset({"v": values, "w": weights, "mjd": times, "period": periods})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("mix", [{}, {"mix": None}])
def test_the_weights_are_multiplied_by_phase_weights(stars, lazy, mix):
    phases = xmoments.phase_weights(stars.v, "time", period=stars.period, times=stars.mjd, **mix)
    expected = stars.v.wmoments.describe("time", weights=phases * stars.w)
    given = stars.chunk(3) if lazy else stars
    found = given.wmoments.describe("time", weights="w", period="period", times="mjd", **mix)
    found = found.drop_vars("period")  # which lacks the dimension, and so stays as it is
    assert_allclose(found.to_dataarray(), expected.to_dataarray())


@pytest.mark.parametrize("lazy", [False, True])
def test_a_table_and_ragged_rows_take_a_period_for_each_star(stars, lazy):
    expected = stars.v.wmoments.jackknife("time", period=stars.period, times=stars.mjd)
    v, mjd = (series(own.values.ravel()) for own in (stars.v, stars.mjd))
    v, star = v.chunk(30) if lazy else v, series(np.repeat(stars.star.values, 50)).rename("star")
    sizes = xr.full_like(stars.star, 50)
    for groups, period in [
        (v.wmoments.groupby(star), stars.period[::-1]),
        (v.wmoments.groupby(star), series(np.repeat(stars.period.values, 50))),
        (v.wmoments.ragged(sizes), stars.period),
    ]:
        xr.testing.assert_allclose(groups.jackknife(period=period, times=mjd), expected)


@pytest.mark.parametrize("blocks", [None, 5])
def test_the_weights_are_made_anew_for_each_part(stars, blocks):
    x, times = stars.v[0].fillna(1), stars.mjd[0]
    ranks = times.values.argsort().argsort()
    parts = ranks // 10 if blocks else ranks % 20
    rest = 1 - np.bincount(parts) / 50
    without = [
        x.wmoments.mean(
            weights=xmoments.phase_weights(x.where(parts != own), "time", period=0.7, times=times)
        )
        for own in np.unique(parts)
    ]
    found = x.wmoments.jackknife(stats=["mean"], period=0.7, times=times, blocks=blocks)
    assert_allclose(found.mean_stderr**2, rest @ (without - np.average(without, weights=rest)) ** 2)


def test_errors_are_near_the_true_ones():
    rng = np.random.default_rng(0)
    times = xr.DataArray(rng.uniform(0, 1000, (500, 100)), dims=["star", "time"])
    x = np.sin(2 * np.pi * times / 0.7) + rng.normal(0, 0.01, times.shape)
    found = x.wmoments.jackknife("time", period=0.7, times=times, noise=0.01)
    for name, truth in zip(FOUR, [0, 0.5, 0, -1.5], strict=True):
        true_error = ((found[name] - truth) ** 2).mean() ** 0.5
        assert 0.8 < found[f"{name}_stderr"].median() / true_error < 1.5, name


def test_what_is_refused(stars):
    x, options = stars.v, {"period": stars.period, "times": stars.mjd}
    with pytest.raises(ValueError, match="period"):
        x.wmoments.jackknife("time", weights=xmoments.phase_weights(x, "time", **options))
    with pytest.raises(ValueError, match="windows take no period"):
        x.wmoments.rolling(time=9).var(**options)
    with pytest.raises(ValueError, match="state.*period|period.*state"):
        x.wmoments.state("time", **options)
    with pytest.raises(ValueError, match="needs period="):
        x.wmoments.var("time", mix=None)


def test_the_command(stars, run):
    stars.to_netcdf("in.nc")
    stars.to_dataframe().to_csv("in.csv")
    options = "--var v --period period --times mjd --jackknife --overwrite --output out.nc"
    expected = stars.v.wmoments.jackknife("time", period=stars.period, times=stars.mjd)
    for source in "in.nc --dim time", "in.csv --groupby star":
        run(f"describe {source} {options}")
        assert_allclose(xr.load_dataset("out.nc").v_skew_stderr, expected.skew_stderr)
    assert "period" in run(f"describe in.nc --dim time {options} --save-state s.nc", status=1).err
