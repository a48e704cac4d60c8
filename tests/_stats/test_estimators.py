import itertools
import math

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from oracle import exact
from samples import W, X, noise, series

import xmoments


@pytest.mark.parametrize("weights", [[3, 1, 2, 1], [0.1, 5, 2, 1, 0.7], [1, 1, 1, 40, 2, 3]])
def test_the_average_over_all_samples_is_the_population_value(weights):
    outcomes, chances = np.array([-1.0, 0.5, 4]), np.array([0.5, 0.3, 0.2])
    picks = np.array(list(itertools.product(range(3), repeat=len(weights))))
    samples = xr.DataArray(outcomes[picks], dims=["sample", "point"])
    mu2, mu3, mu4 = (chances @ (outcomes - chances @ outcomes) ** r for r in (2, 3, 4))
    truth = {"moment2": mu2, "moment3": mu3, "moment4": mu4, "cumulant4": mu4 - 3 * mu2**2}

    for unbiased in True, False:
        found = samples.wmoments.describe("point", stats=truth, weights=weights, unbiased=unbiased)
        for name, value in truth.items():
            average = chances[picks].prod(axis=1) @ found[name].values
            assert math.isclose(average, value, rel_tol=1e-12) == unbiased


@pytest.mark.parametrize("kind", ["reliability", "frequency"])
@pytest.mark.parametrize("unbiased", [True, False])
def test_every_method_follows_the_paper(kind, unbiased):
    truth = exact(X, W, unbiased, kind == "frequency")
    options = {"weights": W, "weight_kind": kind}
    state = series(X).wmoments.state(**options)
    for source, given in (series(X).wmoments, options), (state, {}):
        given = given | {"unbiased": unbiased}
        pairs = [
            *((getattr(source, name)(**given), truth[name]) for name in ("mean", "var", "skew")),
            (source.count(**given), 5),
            (source.sum_of_weights(**given), 8),
            (source.effective_size(**given), truth["effective_size"]),
            (source.std(**given), math.sqrt(truth["var"])),
            (source.skewness(**given), truth["skew"]),
            (source.kurtosis(**given), truth["kurtosis"]),
            (source.kurtosis(fisher=False, **given), truth["kurtosis"] + 3),
            (source.moment(2, **given), truth["var"]),
            (source.moment(3, **given), truth["moment3"]),
            (source.moment(4, **given), truth["moment4"]),
            (source.moment(2, standardized=True, **given), 1),
            (source.moment(3, standardized=True, **given), truth["skew"]),
            (source.moment(4, standardized=True, **given), truth["standardized4"]),
            (source.cumulant(1, **given), truth["mean"]),
            (source.cumulant(2, **given), truth["var"]),
            (source.cumulant(3, **given), truth["moment3"]),
            (source.cumulant(4, **given), truth["cumulant4"]),
        ]
        assert_allclose(*zip(*pairs, strict=True), rtol=1e-13)


@pytest.mark.parametrize("unbiased", [True, False])
def test_without_weights_results_are_those_of_scipy_and_pandas(unbiased):
    values, _ = noise(star=6, time=40)
    found = values.wmoments.describe("time", unbiased=unbiased)
    options = {"axis": 1, "bias": not unbiased, "nan_policy": "omit"}
    assert_allclose(found["skew"], scipy.stats.skew(values, **options), rtol=1e-12)
    assert_allclose(found["kurtosis"], scipy.stats.kurtosis(values, **options), rtol=1e-12)
    assert_allclose(found["var"], values.var("time", ddof=int(unbiased)), rtol=1e-13)
    if unbiased:
        assert_allclose(found["kurtosis"], pd.DataFrame(values).kurt(axis=1), rtol=1e-12)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_frequencies_must_add_up_to_more_than_the_order_less_one(order):
    def moment(total):
        weights = np.full(10, total / 10)
        return series(np.arange(10)).wmoments.moment(
            order, weights=weights, weight_kind="frequency"
        )

    assert np.isnan(moment(order - 1))
    assert np.isnan(moment(order - 1 + 5e-10))
    assert np.isfinite(moment(order - 1 + 1e-6))


def test_effective_size_keeps_its_digits_for_many_points():
    values = series(np.zeros(3_000_000))
    assert values.wmoments.effective_size() == 3_000_000
    weights = np.tile([1.0, 2.0], 1_500_000)
    assert_allclose(values.wmoments.effective_size(weights=weights), 2_700_000, rtol=1e-12)


@pytest.mark.parametrize(
    "options",
    [{"weights": "w", "other": "e"}, {"noise": "e"}, {"errors": "e"}, {"weight_kind": "frequency"}],
)
@pytest.mark.parametrize("unbiased", [True, False])
def test_many_cells_are_finished_by_a_kernel_as_few_are_by_numpy(options, unbiased):
    rng, shape = np.random.default_rng(0), (2051, 6)
    x = xr.DataArray(np.where(rng.random(shape) < 0.4, np.nan, rng.gamma(2, size=shape)))
    x = x.assign_coords({name: x.copy(data=rng.uniform(0.1, 0.5, shape)) for name in "we"})
    state = x.wmoments.state("dim_1", stats=["min"], **options)
    stats = [name for name in xmoments.STATISTICS if _serves(state, name)]
    many = state.describe(stats=stats, unbiased=unbiased, min_count=2)
    few = state.isel(dim_0=slice(-500, None)).describe(stats=stats, unbiased=unbiased, min_count=2)
    xr.testing.assert_allclose(many.isel(dim_0=slice(-500, None)), few, rtol=1e-9, atol=1e-11)


def _serves(state, name):
    try:
        state.isel(dim_0=0).describe(stats=[name])
    except ValueError:
        return False
    return True
