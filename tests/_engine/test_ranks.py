import itertools

import dask.array as da
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from oracle import over_all_sets
from samples import W, X, most_held, noise, series

import xmoments

L = ["lscale", "lskew", "lkurtosis"]
LEVELS = [0, 0.05, 1 / 3, 0.5, 0.975, 1]


@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, [2, 4, 7, 3.5, 0.4857142857, 0.2857142857]),
        ({"weights": W}, [1.25, 3, 4.75, 3.041666667, 0.5092667204, 0.3573555688]),
        ({"errors": W**-0.5}, [1.25, 3, 4.75, 3.041666667, 0.5092667204, 0.3573555688]),
        (
            {"weights": W, "weight_kind": "frequency"},
            [1, 3, 4.75, 2.607142857, 0.5616438356, 0.3287671233],
        ),
    ],
)
@pytest.mark.parametrize("offset", [0, 1e12])
def test_known_values(options, expected, offset):
    found = series(X + offset).wmoments.describe(
        stats=["q25", "median", "q75", *L, "iqr"], **options
    )
    shifts = [offset] * 3 + [0] * 4
    assert_allclose(
        found.to_dataarray() - shifts, [*expected, expected[2] - expected[0]], rtol=1e-9
    )


@pytest.mark.parametrize("steps", [5, 64, 700])
@pytest.mark.parametrize("lazy", [False, True])
def test_they_are_numpys_xarrays_and_scipys_with_gaps_ties_and_zero_weights(steps, lazy):
    values, w = noise(time=steps, star=4)
    values, w = (values * 4).round(), w.where(w > 0.5, 0)
    values[0] = [1e9, 3, -1e9, 2]
    x = (values.chunk(time=40, star=3) if lazy else values).wmoments
    xr.testing.assert_allclose(
        x.quantile(LEVELS, "time"), values.quantile(LEVELS, "time"), rtol=1e-9
    )
    expected = values.weighted(w).quantile(LEVELS, dim="time")
    xr.testing.assert_allclose(x.quantile(LEVELS, "time", weights=w), expected, rtol=1e-6)
    median = expected.sel(quantile=0.5)
    xr.testing.assert_allclose(x.quantile(0.5, "time", weights=w), median)
    found = x.describe("time", stats=["mad", "sum"], weights=w)
    assert_allclose(found.mad, abs(values - median).weighted(w).quantile(0.5, dim="time"), 1e-6)
    assert_allclose(found["sum"], values.weighted(w).sum("time"))
    counts = w.round().astype(int)
    repeated = np.repeat(
        values[:, 1].fillna(0).values, counts[:, 1].where(values[:, 1].notnull(), 0)
    )
    options = {"weights": counts, "weight_kind": "frequency"}
    assert_allclose(x.quantile(LEVELS, "time", **options)[:, 1], np.quantile(repeated, LEVELS))
    if hasattr(scipy.stats, "lmoment"):
        found = [x.lmoment(order, "time", True, **options)[1] for order in range(1, 5)]
        assert_allclose(found, scipy.stats.lmoment(repeated))


@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_weighted_lmoments_equal_the_sum_over_all_sets(seed, unbiased):
    rng = np.random.default_rng(seed)
    values, weights = rng.integers(0, 9, 7) + 1e12, 10 ** rng.uniform(-3, 3, 7)
    for order in 2, 3, 4:
        found = series(values).wmoments.lmoment(order, weights=weights, unbiased=unbiased)
        assert_allclose(found, over_all_sets(values, weights, order, unbiased), 1e-10, 1e-13)


def test_lmoments_are_unbiased_over_all_outcomes():
    law, chances = np.array([0.0, 1, 5]), np.array([0.5, 0.375, 0.125])
    picks = np.array(list(itertools.product(range(3), repeat=5)))
    x = xr.DataArray(law[picks], dims=["outcome", "time"])
    for order in 2, 3, 4:
        average = x.wmoments.lmoment(order, "time", weights=W).values @ chances[picks].prod(1)
        assert_allclose(average, over_all_sets(law, chances, order, False))


def test_odd_cells():
    values = xr.DataArray(
        [[np.nan] * 3, [1, np.nan, np.nan], [1, 2, np.inf], [1, 2, np.nan], [2, 2, 2]]
    )
    found = values.wmoments.describe("dim_1", stats=["median", "lscale", "lskew", "sum"])
    nan = np.nan
    expected = [[nan, 1, 2, 1.5, 2], [nan, nan, nan, 0.5, 0], [nan] * 5, [0, 1, nan, 3, 6]]
    assert_allclose(found.to_dataarray(), expected)
    for strict in {"skipna": False}, {"min_count": 3}:
        assert_allclose(values.wmoments.median("dim_1", **strict), [nan, nan, 2, nan, 2])
    assert values[:, :0].wmoments.median("dim_1").isnull().all()
    with pytest.raises(ValueError, match="negative weight"):
        series(X).wmoments.median(weights=-W)


@pytest.mark.parametrize("lazy", [False, True])
def test_groups_periods_blocks_and_rows(lazy):
    values = noise(star=2, time=90)[0].assign_coords(time=xr.date_range("2000", periods=90))
    x = (values.chunk(time=25) if lazy else values).to_dataset().wmoments
    rows = xr.DataArray([31, 29, 30], attrs={"sample_dimension": "time"})
    by_month = values.groupby("time.month").median()
    for groups, expected in [
        (x.groupby("time.month"), by_month),
        (x.resample(time="MS"), by_month),
        (x.ragged(rows), by_month),
        (x.coarsen(time=30), values.coarsen(time=30).median()),
    ]:
        assert_allclose(groups.median().v, expected)
    stats = ["skew_z", "median", "var"]
    each = xr.merge([x.describe("time", stats=[name]) for name in stats], compat="equals")
    xr.testing.assert_allclose(x.describe("time", stats=stats), each)
    phases = xmoments.phase_weights(values, "time", period="7.3D")
    assert_allclose(
        x.median("time", period="7.3D").v,
        values.weighted(phases.fillna(0)).quantile(0.5, dim="time"),
    )


def test_lazy_sources_are_read_once_in_memory_that_does_not_grow():
    def peak(chunks):
        reads = []
        data = da.random.default_rng(0).random((5000 * chunks, 400), chunks=(5000, 200))
        data = data.map_blocks(lambda block: reads.append(1) or block, meta=np.empty((0, 0)))
        held = most_held(xr.DataArray(data).wmoments.describe("dim_1", stats=["median", "var"]))
        assert len(reads) == data.npartitions
        return held

    assert peak(10) < 1.3 * peak(1)


def test_what_merges_refuses_them_but_has_the_sum():
    x = series(X).wmoments
    for call in (
        x.rolling(time=3).median,
        lambda: x.state(stats=["median"]),
        x.state().median,
        lambda: x.state().describe(stats="q5"),
        lambda: x.median(noise=1),
        lambda: x.median(within=series(W)),
    ):
        with pytest.raises(ValueError, match="merge"):
            call()
    with pytest.raises(ValueError, match="from 0 to 1"):
        x.quantile(50)
    assert x.state(weights=W).sum() == 36
    assert_allclose(x.rolling(time=2).sum(), [np.nan, 3, 6, 11, 23])


def test_the_command(run):
    series(X).rename("x").assign_attrs(units="K").to_netcdf("in.nc")
    run("describe in.nc --dim time --stats median,q97.5,mad,lskew --output out.nc")
    found = xr.load_dataset("out.nc")
    assert_allclose(found.to_dataarray(), [4, np.quantile(X, 0.975), 3, 0.4857142857])
    assert [own.units for own in found.values()] == ["K", "K", "K", "1"]


@pytest.mark.parametrize("dim", ["dim_0", "dim_1"])
@pytest.mark.parametrize("chunks", [None, 700])
@pytest.mark.parametrize("low, high", [(0, 2), (-50, 50), (10**8, 10**8 + 9)])
def test_a_sum_of_whole_numbers_is_exact(dim, chunks, low, high):
    x = xr.DataArray(np.random.default_rng(0).integers(low, high, (5000, 37)))
    found = (x.chunk(chunks) if chunks else x).wmoments.sum(dim)
    np.testing.assert_array_equal(found, x.sum(dim))


@pytest.mark.parametrize("scale", [1e-200, 1e-20, 1, 1e15, 1e200])
def test_other_sums_are_not_rounded(scale):
    x = series(X) * 1.000_000_000_001 * scale
    for weights in series(W), series(W) / max(scale, 1) ** 0.5:
        assert_allclose(x.wmoments.sum(weights=weights), (x * weights).sum(), rtol=1e-14)
