"""Each statistic, with each option, in each kind of cell, is its oracle's or is refused."""

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose
from oracle import exact, of_pair, of_ranks, with_all_lags, without_noise

import xmoments
from xmoments._stats import refusals

STEPS = 30


def variation(mean, std):
    return std / mean


RANKS = {"median", "q10", "iqr", "mad", "lscale", "lskew", "lkurtosis"}
ORDERED = {"eta", "stetson_j", "max_slope", "duration"}
WHOLE = RANKS | ORDERED | {"beyond1.5std", "stetson_k"}
OF_ERRORS = {"mean_error", "chi2", "reduced_chi2", "chi2_pvalue", "stetson_j", "stetson_k"}
TESTS = {"skew_z", "kurtosis_z", "normality_pvalue"}
PAIRS = {"cov", "corr", "slope", "intercept", "bias", "rmse", "other_mean", "other_std"}
STATS = {name: name for name in (*xmoments.STATISTICS, "q10", "beyond1.5std")}
STATS["variation"] = variation

#: The keywords of each option, and what it refuses besides what needs error bars or a pair.
OPTIONS = {
    "plain": ({}, set()),
    "weights": ({"weights": "w"}, set()),
    "frequency": ({"weights": "seen", "weight_kind": "frequency"}, ORDERED),
    "errors": ({"errors": "bars"}, TESTS),
    "noise": ({"noise": "bars"}, TESTS | WHOLE),
    "other": ({"other": "y"}, set()),
    "independent": ({"independent": True}, set()),
    "within": ({"within": "night", "unbiased": False}, TESTS | WHOLE),
    "clip": ({"clip": 9}, TESTS),
    "period": ({"period": 0.7}, TESTS),
}


def _second(groups, **options):
    return groups.describe(**options).isel({groups.count().dims[0]: 1})


def _of_state(x, stats, unbiased=True, independent=False, **options):
    state = x[STEPS:].wmoments.state(stats=["min"], **options)
    return state.describe(stats=stats, unbiased=unbiased, independent=independent)


#: Each gives the statistics of the second half of a series.
CELLS = {
    "series": lambda x, **options: x[STEPS:].wmoments.describe(**options),
    "groups": lambda x, **options: _second(x.wmoments.groupby("half"), **options),
    "lazy": lambda x, **options: _second(x.chunk(17).wmoments.groupby("half"), **options),
    "bins": lambda x, **options: _second(x.wmoments.groupby_bins("half", 2), **options),
    "blocks": lambda x, **options: _second(x.wmoments.coarsen(mjd=STEPS), **options),
    "rows": lambda x, **options: _second(x.wmoments.ragged(xr.DataArray([STEPS] * 2)), **options),
    "jackknife": lambda x, **options: x[STEPS:].wmoments.jackknife(**options),
    "windows": lambda x, **options: x.wmoments.rolling(mjd=STEPS).describe(**options).isel(mjd=-1),
    "state": _of_state,
}


@pytest.fixture(scope="module")
def series():
    rng, n = np.random.default_rng(0), 2 * STEPS
    columns = {
        "w": rng.uniform(1, 1.5, n),
        "seen": rng.integers(1, 4, n),
        "bars": rng.uniform(0.1, 0.2, n),
        "y": rng.normal(size=n),
        "night": np.arange(n) % 3,
        "half": np.arange(n) // STEPS,
    }
    coords = {name: ("mjd", own) for name, own in columns.items()}
    return xr.DataArray(rng.gamma(2, size=n), coords | {"mjd": rng.random(n).cumsum()}, "mjd")


def refused(option, cell):
    names = set(OPTIONS[option][1])
    names |= set() if option == "errors" else OF_ERRORS
    names |= set() if option == "other" else PAIRS
    if option == "clip" and cell in ("windows", "state", "jackknife"):
        return set(STATS)
    if cell in ("windows", "state"):
        if option in ("within", "period"):
            return set(STATS)
        names |= WHOLE | (set() if option in ("frequency", "independent") else TESTS)
    return names | TESTS if cell == "jackknife" else names


def expected(x, option):
    values, unbiased, is_counted = x.values, option != "within", option == "frequency"
    weights = {
        "weights": lambda: x.w.values,
        "frequency": lambda: x.seen.values,
        "errors": lambda: x.bars.values**-2,
        "period": lambda: xmoments.phase_weights(x, "mjd", period=0.7).values,
    }.get(option, lambda: np.ones(STEPS))()
    truth, plain = exact(values, weights, unbiased, is_counted), exact(values, weights, False)
    if option == "within":
        about = exact(x.groupby("night") - x.groupby("night").mean(), weights, False)
        truth |= {name: about[name] for name in about.keys() - {"mean", "min", "max"}}
    if option == "noise":
        truth |= without_noise(values, weights, x.bars.values, True)
        truth["skew"] = truth["moment3"] / truth["var"] ** 1.5
        truth["kurtosis"] = truth["cumulant4"] / truth["var"] ** 2
    truth |= of_pair(values, weights, x.y.values, True) | {"std": truth["var"] ** 0.5}
    repeated = np.repeat(values, weights) if is_counted else values
    truth |= of_ranks(repeated, np.ones(len(repeated)) if is_counted else weights)

    deviations, products = values - truth["mean"], weights[1:] * weights[:-1]
    deltas = (STEPS / (STEPS - 1)) ** 0.5 * deviations / x.bars.values
    neighbours = deltas[1:] * deltas[:-1]
    chi2 = weights @ deviations**2
    if option in ("frequency", "independent"):
        scores = scipy.stats.skewtest(repeated)[0], scipy.stats.kurtosistest(repeated)[0]
    else:
        scores = with_all_lags(values, weights, plain["skew"], plain["kurtosis"])
    same = {"skewness": "skew", "moment2": "var", "cumulant1": "mean", "cumulant2": "var"}
    return (
        truth
        | {name: truth[own] for name, own in same.items()}
        | {
            "cumulant3": truth["moment3"],
            "sum": weights @ values,
            "variation": truth["std"] / truth["mean"],
            "eta": np.average(np.diff(values) ** 2, weights=products) / truth["var"],
            "beyond1.5std": np.average(abs(deviations) > 1.5 * truth["std"], weights=weights),
            "bias": np.mean(values - x.y.values),
            "rmse": np.mean((values - x.y.values) ** 2) ** 0.5,
            "other_mean": x.y.mean(),
            "other_std": x.y.std(ddof=1),
            "range": np.ptp(values),
            "duration": np.ptp(x.mjd.values),
            "max_slope": max(abs(np.diff(values) / np.diff(x.mjd))),
            "stetson_j": np.mean(np.sign(neighbours) * abs(neighbours) ** 0.5),
            "stetson_k": np.mean(abs(deltas)) / np.mean(deltas**2) ** 0.5,
            "mean_error": weights.sum() ** -0.5,
            "chi2": chi2,
            "reduced_chi2": chi2 / (STEPS - 1),
            "chi2_pvalue": scipy.stats.chi2.sf(chi2, STEPS - 1),
            "skew_z": scores[0],
            "kurtosis_z": scores[1],
            "normality_pvalue": scipy.stats.chi2.sf(np.square(scores).sum(), 2),
        }
    )


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize(
    "option", [pytest.param(own, marks=pytest.mark.xdist_group(own)) for own in OPTIONS]
)
def test_each_is_right_or_is_refused_by_the_one_check(series, option, cell):
    call, options, bad = CELLS[cell], OPTIONS[option][0], refused(option, cell)
    for name in bad:
        with pytest.raises(ValueError, match=r"\w+") as caught:
            call(series, stats=[STATS[name]], **options)
        assert caught.traceback[-1].frame.code.raw is refusals.check.__code__
    if good := [name for name in STATS if name not in bad]:
        found = call(series, stats=[STATS[name] for name in good], **options).compute()
        truth = expected(series[STEPS:], option)
        for name in good:
            assert_allclose(found[name], truth[name], rtol=1e-8, err_msg=name)
