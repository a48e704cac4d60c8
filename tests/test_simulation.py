import math

import numpy as np
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

import xmoments

MOMENTS = ["moment2", "moment3", "moment4", "cumulant4"]
NAMES = ["mean", *MOMENTS, "skew", "kurtosis"]


def test_population_values_are_those_of_table_1():
    A, offset = 1.5, 7
    sine = [offset, A**2 / 2, 0, 3 * A**4 / 8, -3 * A**4 / 8, 0, -3 / 2]
    fourth = [offset + 3 * A / 8, 17 * A**2 / 128, 3 * A**3 / 128, 963 * A**4 / 32768]
    fourth += [-771 * A**4 / 32768, math.sqrt(1152 / 4913), -771 / 578]
    for power, table in (1, sine), (4, fourth):
        found = xmoments.simulate(1, power=power, repeats=1, amplitude=A, offset=offset).attrs
        assert_allclose([found[name] for name in NAMES], table, rtol=1e-15)


@pytest.mark.parametrize("power", [2, 3, 1000])
def test_population_values_of_any_power(power):
    signal = -2 * np.sin(np.arange(8192) * 2 * np.pi / 8192) ** power
    found = xmoments.simulate(1, power=power, repeats=1, amplitude=-2).attrs
    expected = signal.mean(), signal.var(), scipy.stats.skew(signal), scipy.stats.kurtosis(signal)
    assert_allclose(
        [found[n] for n in ("mean", "moment2", "skew", "kurtosis")], expected, atol=1e-10
    )


def test_noise_and_error_bars_follow_the_paper():
    ds = xmoments.simulate(
        100, power=4, repeats=500, snr=5, offset=2, seed=1, chunks={"source": 99}
    )
    pulls = (ds.flux - 2 - np.sin(ds.phase) ** 4) / ds.flux_err
    rho = ds.flux_err**2 * 25 / ds.attrs["moment2"] - 1
    laws = (pulls, "norm", ()), (rho, "uniform", (-0.8, 1.6)), (ds.phase, "uniform", (0, 2 * np.pi))
    for sample, law, args in laws:
        assert scipy.stats.kstest(sample.values.ravel(), law, args).pvalue > 1e-3


def test_the_seed_and_chunks_fix_the_values():
    def draw(seed, chunks):
        return xmoments.simulate(6, repeats=10, seed=seed, chunks=chunks)

    for chunks in None, 4, {"source": 3}, "auto":
        xr.testing.assert_identical(draw(0, chunks), draw(0, chunks))
        assert not draw(0, chunks).equals(draw(1, chunks))
    unseeded = draw(None, 2)
    xr.testing.assert_identical(unseeded.compute(), unseeded.compute())
    assert len(np.unique(unseeded.phase)) == 60


@pytest.mark.usefixtures("no_compute")
def test_it_may_be_larger_than_memory():
    ds = xmoments.simulate(100, repeats=10**10, chunks={"source": 10**4})
    assert ds.flux.data.npartitions == 10**6
    with pytest.raises(ValueError, match="10,000,000,000 chunks"):
        xmoments.simulate(100, repeats=10**10, chunks={"source": 1})


@pytest.mark.parametrize(
    "bad",
    [{"power": 0}, {"power": 1.5}, {"power": 1001}, {"snr": 0}, {"repeats": -1}, {"amplitude": 0}],
)
def test_bad_settings_are_refused(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        xmoments.simulate(10, **bad)


def deviations(n, power, scheme, repeats=20_000, **options):
    """Return the mean and the scatter of each estimate's error."""
    ds = xmoments.simulate(n, power=power, repeats=repeats, seed=n + power)
    weights = {
        "none": lambda: None,
        "errors": lambda: xmoments.error_weights(ds.flux_err),
        "phase": lambda: xmoments.phase_weights(
            ds.flux, "time", period=2 * np.pi, times=ds.phase, mix=None
        ),
        "mixed": lambda: xmoments.phase_weights(ds.flux, "time", period=2 * np.pi, times=ds.phase),
    }[scheme]()
    found = ds.flux.wmoments.describe("time", stats=MOMENTS, weights=weights, **options)
    errors = np.array([found[name] - ds.attrs[name] for name in MOMENTS])
    return errors.mean(axis=1), errors.std(axis=1)


@pytest.mark.parametrize("power", [1, 4])
@pytest.mark.parametrize("scheme", ["none", "errors"])
def test_unbiased_estimates_of_ten_points_agree_with_table_1(power, scheme):
    bias, scatter = deviations(10, power, scheme)
    assert (abs(bias) < 4 * scatter / math.sqrt(20_000)).all()
    bias, scatter = deviations(10, power, scheme, unbiased=False)
    assert bias[0] < -30 * scatter[0] / math.sqrt(20_000)


@pytest.mark.parametrize("power", [1, 4])
def test_phase_weights_are_far_more_precise_for_long_series(power):
    assert (
        deviations(500, power, "phase", 500)[1] < deviations(500, power, "none", 500)[1] / 10
    ).all()


@pytest.mark.parametrize("power", [1, 4])
def test_mixing_removes_most_of_the_bias_of_phase_weights_for_short_series(power):
    pure, mixed = (deviations(10, power, scheme)[0] for scheme in ("phase", "mixed"))
    assert abs(mixed[0]) < abs(pure[0]) / 4
    assert abs(mixed).max() < abs(pure).max() / 4
