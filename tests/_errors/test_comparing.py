import dask
import numpy as np
import pint_xarray
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from samples import noise

import xmoments


def samples():
    a, b = noise(1, star=3, time=30)[1], 2 * noise(2, star=3, time=12)[1]
    return (own.assign_coords(star=[0.1, 0.2, 0.3]).assign_attrs(units="K") for own in (a, b))


@pytest.mark.parametrize("lazy", [False, True])
def test_compare_of_means_is_welchs_test(lazy, tmp_path):
    a, b = samples()
    first = (
        (a.chunk(1) if lazy else a)
        .to_dataset(name="v_var")
        .wmoments.jackknife("time", independent=True)
    )
    other = b[::-1].assign_coords(star=np.float32([0.3, 0.2, 0.1])).to_dataset(name="v_var")
    other.wmoments.jackknife("time", stats=["mean", "moment3"], independent=True).to_netcdf(
        tmp_path / "b.nc"
    )
    found = xmoments.compare(first, xr.load_dataset(tmp_path / "b.nc"))
    assert list(found) == ["v_var_mean", "v_var_mean_stderr", "v_var_mean_dof", "v_var_mean_pvalue"]
    assert (dask.is_dask_collection(found), found.v_var_mean.units) == (lazy, "K")
    welch = scipy.stats.ttest_ind(a, b, axis=1, equal_var=False)
    assert_allclose([found.v_var_mean_pvalue, found.v_var_mean_dof], [welch.pvalue, welch.df])
    assert_allclose(found.v_var_mean / found.v_var_mean_stderr, welch.statistic)
    xr.testing.assert_identical(found.star, a.star)
    for found in xmoments.compare(first, 1.5), xmoments.compare(1.5, first):
        assert_allclose(found.v_var_mean_pvalue, scipy.stats.ttest_1samp(a, 1.5, axis=1).pvalue)


def test_compare_of_quantities():
    a, b = samples()
    expected = xmoments.compare(*(own.wmoments.jackknife("time") for own in (a, b)))
    sides = a.pint.quantify().pint.to("degC"), b.pint.quantify().pint.to("mK")
    found = xmoments.compare(*(own.wmoments.jackknife("time") for own in sides))
    assert found["mean"].pint.units == pint_xarray.unit_registry.delta_degC
    assert_allclose(found.pint.dequantify().to_dataarray(), expected.to_dataarray(), rtol=1e-7)


def test_what_compare_refuses():
    a, b = samples()
    first = a.wmoments.jackknife("time")
    for other, message in [
        (b.wmoments.describe("time"), "jackknife"),
        (b[:2].wmoments.jackknife("time"), "'star'"),
        (b.rename(star="source").wmoments.jackknife("time"), "misspelt"),
        (b.assign_attrs(units="degC").wmoments.jackknife("time"), "units"),
    ]:
        with pytest.raises(ValueError, match=message):
            xmoments.compare(first, other)
    with pytest.raises(TypeError, match="DataArray"):
        xmoments.compare(first, b)


@pytest.mark.parametrize(
    "name, number",
    {
        "mean": 2.2,
        "var": 3,
        "std": 1.7,
        "skew": 0.8,
        "kurtosis": 0,
        "corr": 0.1,
        "cov": 0.1,
        "cumulant4": 0,
    }.items(),
)
def test_a_number_is_unlikely_exactly_when_the_interval_misses_it(name, number):
    values, other = noise(star=300, time=60)
    stats = ["mean", "var", "std", "skew", "kurtosis", "corr", "cov", "cumulant4"]
    found = values.wmoments.jackknife("time", stats=stats, other=other)
    misses = (number < found[f"{name}_low"]) | (found[f"{name}_high"] < number)
    assert 0 < misses.sum() < 300
    assert_array_equal(xmoments.compare(found, number)[f"{name}_pvalue"] < 0.05, misses)


def test_results_saved_without_the_tails_get_welchs_test():
    a, b = (own.wmoments.jackknife("time")[["var", "var_stderr", "dof"]] for own in samples())
    sides = [(own["var"], own.var_stderr * (own.dof + 1) ** 0.5, own.dof + 1) for own in (a, b)]
    expected = scipy.stats.ttest_ind_from_stats(*np.concatenate(sides), equal_var=False)
    assert_allclose(xmoments.compare(a, b).var_pvalue, expected.pvalue)


@pytest.mark.parametrize("lazy", [False, True])
def test_adjusted_pvalues_are_scipys_without_the_land(lazy):
    pvalues = np.exp(-3 * noise(lat=7, lon=30)[0]).round(3)
    given = pvalues.chunk(4) if lazy else pvalues
    whole, by_row = xmoments.adjust_pvalues(given), xmoments.adjust_pvalues(given, "lon")
    assert (dask.is_dask_collection(whole), whole.dims) == (lazy, pvalues.dims)
    for found, own in (whole, pvalues), (by_row[3], pvalues[3]):
        sea = own.notnull().values
        assert_array_equal(found.notnull(), sea)
        assert_allclose(found.values[sea], scipy.stats.false_discovery_control(own.values[sea]))
    with pytest.raises(ValueError, match="between 0 and 1"):
        xmoments.adjust_pvalues(pvalues + 1)


def test_odd_and_even_years_of_real_stations_seldom_differ(real):
    tas = real("ahccd_stations").tasmax
    halves = (tas.isel(time=tas.time.dt.year % 2 == odd) for odd in (0, 1))
    found = xmoments.compare(*(own.wmoments.groupby("time.month").jackknife() for own in halves))
    pvalues = found[[name for name in found if name.endswith("_pvalue")]].to_dataarray()
    assert pvalues.count() >= 100
    assert (pvalues < 0.05).sum() < 0.1 * pvalues.count()
