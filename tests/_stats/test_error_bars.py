import itertools
from pathlib import Path

import astropy.units as u
import numpy as np
import pint_xarray
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import assert_inputs
from samples import W, X, budgets, chunked, noise, peak_of, series

import xmoments

E = np.array([0.5, 1, 0.5, 2, 1])
MOMENTS = ["var", "moment3", "moment4", "cumulant4"]
FIT = ["mean", "mean_error", "chi2", "reduced_chi2", "chi2_pvalue"]
FORMATS = Path(__file__).parents[1] / "_state" / "formats"
CORRECTED = [29.31770833, 424.0294118, 7547.073568, 10348.47396, 2.671166451, 12.03971679]


@pytest.mark.parametrize("chunk", [None, 1])
@pytest.mark.parametrize("offset", [0, 1e12])
@pytest.mark.parametrize(
    "options, expected",
    [
        ({"weights": W, "noise": E}, CORRECTED),
        (
            {"weights": W, "noise": E, "unbiased": False},
            [21.98828125, 168.9492188, 2143.256577, 727.2582703, 1.638586086, 1.504201793],
        ),
        ({"noise": E}, [35.2, 328.8125, 4294.475, 3128.13125, 1.57446976, 2.524641053]),
        (
            {"weights": W, "noise": 10 * E},
            [-71.22916667, -830.9411765, 132687.6553, 193178.5399, np.nan, np.nan],
        ),
        (
            {"errors": E},
            [26.86619718, 612.1761658, 18872.93932, 33120.56173, 4.396095517, 45.88653856],
        ),
    ],
)
def test_known_values(options, expected, offset, chunk):
    x = series(X + offset).chunk(chunk) if chunk else series(X + offset)
    found = x.wmoments.describe(stats=[*MOMENTS, "skew", "kurtosis"], **options)
    assert_allclose(found.to_dataarray(), expected, rtol=1e-9)
    assert_allclose(x.wmoments.var(**options), expected[0], rtol=1e-9)
    assert_allclose(
        x.wmoments.std(**options) ** 2, expected[0] if expected[0] > 0 else np.nan, rtol=1e-9
    )
    assert_allclose(x.wmoments.kurtosis(fisher=False, **options), expected[5] + 3, rtol=1e-9)
    standardized = expected[2] / expected[0] ** 2 if expected[0] > 0 else np.nan
    assert_allclose(x.wmoments.moment(4, standardized=True, **options), standardized, rtol=1e-8)


@pytest.mark.parametrize("unbiased", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_averaged_over_the_noise_each_moment_is_the_noiseless_one(unbiased, seed):
    """The estimates are of degree 4 in the noise, which the Gauss–Hermite rule sums exactly."""
    rng = np.random.default_rng(seed)
    signal, weights, bars = rng.gamma(2, size=5), rng.uniform(0.2, 3, 5), rng.uniform(0.1, 2, 5)
    nodes = np.array(list(itertools.product([-1, 0, 1], repeat=5)))
    chance = xr.DataArray(np.where(nodes, 1 / 6, 2 / 3).prod(1), dims="draw")
    noisy = xr.DataArray(signal + 3**0.5 * nodes * bars, dims=["draw", "time"])
    options = {"stats": ["mean", *MOMENTS], "weights": weights, "unbiased": unbiased}
    averaged = noisy.wmoments.describe("time", noise=bars, **options).weighted(chance).mean()
    xr.testing.assert_allclose(averaged, series(signal).wmoments.describe(**options), rtol=1e-10)


@given(
    st.data(),
    st.integers(1, 30),
    st.sampled_from([0, 1e12]),
    st.sampled_from([1, 1e-50, 1e50]),
    budgets(),
)
def test_any_chunking_is_exact(data, length, offset, scale, budget):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    inputs = {
        "values": (rng.standard_t(3, length) + offset) * scale,
        "weights": 10 ** rng.uniform(0, 1, length),
        "errors": rng.uniform(0.5, 2, length) * scale,
        "noise": np.where(rng.random(length) < 0.1, np.nan, rng.uniform(0, 2, length)) * scale,
    }
    x, *rest = (data.draw(chunked(series(own))) for own in inputs.values())
    with budget():
        found = x.wmoments.describe(
            stats=["count", "mean", *MOMENTS], **dict(zip(list(inputs)[1:], rest, strict=True))
        )
        assert_inputs({"": found.compute()}, inputs)


GROUPINGS = [
    lambda m: m,
    lambda m: m.groupby("label"),
    lambda m: m.coarsen(time=10),
    lambda m: m.rolling(time=9, min_periods=5),
    lambda m: m.cumulative("time"),
]


@pytest.mark.parametrize("grouping", GROUPINGS)
@pytest.mark.parametrize("lazy", [False, True])
def test_errors_equal_error_weights(grouping, lazy):
    values, bars = noise(star=5, time=40)
    data = xr.Dataset(
        {"v": values, "bars": bars.astype("f4")}, {"label": ("time", np.arange(40) % 3)}
    )
    data, more = data.chunk(time=7) if lazy else data, noise(1, time=40)[1]
    found = grouping(data.wmoments).describe("time", errors="bars", floor=0.3, weights=more)
    weights = xmoments.error_weights(data.bars, floor=0.3) * more
    xr.testing.assert_allclose(
        found, grouping(data[["v"]].wmoments).describe("time", weights=weights), rtol=1e-9
    )


def test_errors_make_no_array_of_weights():
    values = xr.DataArray(np.ones((2000, 2000)), dims=["a", "b"])
    peak = peak_of(values.wmoments.kurtosis, "b", errors=values, noise=values)
    assert peak < values.nbytes / 20


def test_the_fit_of_a_constant():
    expected = [3.87804878, 0.3123475238, 186.097561, 46.52439024, 3.654106954e-39]
    x = series(X).assign_attrs(units="Jy")
    halves = x[:2].wmoments.state(errors=E[:2]) + x[2:].wmoments.state(errors=E[2:])
    stored = xmoments.MomentState.from_dataset(halves.to_dataset())
    window = x.chunk(2).wmoments.rolling(time=5).describe(stats=FIT, errors=E).isel(time=-1)
    for found in x.wmoments.describe(stats=FIT, errors=E), stored.describe(stats=FIT), window:
        assert_allclose(found.to_dataarray(), expected, rtol=1e-9)
        assert [array.units for array in found.values()] == ["Jy", "Jy", "1", "1", "1"]
    assert_allclose(
        x[:1].wmoments.describe(stats=FIT, errors=2).to_dataarray(), [1, 2, 0, np.nan, np.nan]
    )


def test_the_pvalue_of_constant_stars_is_uniform():
    rng = np.random.default_rng(0)
    bars = xr.DataArray(rng.uniform(0.1, 2, (20_000, 12)), dims=["star", "time"])
    flux = (15 + bars * rng.normal(size=bars.shape)).where(rng.random(bars.shape) < 0.9)
    found = flux.wmoments.describe("time", errors=bars, stats=["mean", "mean_error", "chi2_pvalue"])
    assert scipy.stats.kstest(found.chi2_pvalue, "uniform").pvalue > 0.05
    assert scipy.stats.kstest((found["mean"] - 15) / found.mean_error, "norm").pvalue > 0.05


def test_the_excess_variance_and_zero_noise():
    assert_allclose(series(X).wmoments.var(noise=E), X.var(ddof=1) - np.mean(E**2))
    xr.testing.assert_allclose(series(X).wmoments.describe(noise=0), series(X).wmoments.describe())


def test_quantities_are_converted_to_the_unit_of_the_data():
    units, expected = (
        pint_xarray.unit_registry,
        series(X).wmoments.var(errors=E, floor=0.5, noise=1),
    )
    for x, milli in [
        (series(X).pint.quantify("degC"), units.mK),
        (series(X).assign_attrs(units="K"), units.mK),
        (xr.DataArray(X * u.Jy, dims="time"), u.mJy),
        (xr.DataArray(X * u.ABmag, dims="time"), u.mmag),
        (series(X).assign_attrs(units="Jy"), u.mJy),
    ]:
        for bars in 1000 * E * milli, xr.DataArray(1000 * E * milli, dims="time"):
            for floor in 500, 500 * milli:
                found = x.wmoments.var(errors=bars, floor=floor, noise=1000 * milli).data
                assert_allclose(getattr(found, "magnitude", found), expected)
    with pytest.raises(ValueError, match="can't convert the noise"):
        series(X).pint.quantify("m").wmoments.var(noise=1 * units.s)
    with pytest.raises(ValueError, match="'mJy'.*'Jy'"):
        series(X).assign_attrs(units="Jy").wmoments.var(noise=series(E).assign_attrs(units="mJy"))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"floor": 1}, "needs errors="),
        ({"errors": E, "floor": -1}, "floor must be"),
        ({"noise": E, "weight_kind": "frequency"}, "frequency"),
        ({"errors": E[:4]}, r"errors of shape \(4,\)"),
        ({"noise": series(E[:4])}, "noise.*'time'"),
        ({"noise": "sigma"}, "'sigma'"),
        ({"errors": xr.DataArray(E, dims="tme")}, "misspelt"),
        ({"stats": ["chi2"]}, "'chi2' needs errors="),
        ({"stats": ["mean_error"], "errors": E, "weights": W}, "neither weights="),
        ({"stats": ["chi2_pvalue"], "errors": E, "noise": E}, "nor noise="),
        ({"stats": ["reduced_chi2"], "errors": E, "weight_kind": "frequency"}, "reliability"),
    ],
)
@pytest.mark.usefixtures("no_compute")
def test_mistakes_in_names_and_shapes_come_at_the_call(options, message):
    for method in "describe", "state":
        with pytest.raises(ValueError, match=message):
            getattr(series(X).chunk(2).wmoments, method)("time", **options)


def test_error_bars_describe_one_variable():
    data = xr.Dataset({"a": series(X), "b": series(X), "bars": series(E)})
    with pytest.raises(ValueError, match="'a', 'b'.*select one"):
        data.wmoments.var(noise="bars")
    assert list(data[["a", "bars"]].wmoments.var(noise="bars")) == ["a"]


@pytest.mark.parametrize("grouping", [lambda m: m, lambda m: m.rolling(time=5, min_periods=1)])
@pytest.mark.parametrize(
    "role, bad, message",
    [
        ("errors", 0, "floor"),
        ("errors", -1, "-1"),
        ("errors", 1e-200, "floor"),
        ("noise", -1, "noise of -1"),
        ("noise", np.inf, "noise of inf"),
    ],
)
def test_a_bad_error_bar_is_refused_only_on_a_point_that_is_used(grouping, role, bad, message):
    def variance(last, weight):
        x = series([*X[1:], last]).chunk(2)
        found = grouping(x.wmoments).var(weights=[1, 1, 1, 1, weight], **{role: [*E[1:], bad]})
        return found.values.flat[-1]

    with pytest.raises(ValueError, match=message):
        variance(900, 1)
    expected = series(X[1:]).wmoments.var(**{role: E[1:]})
    assert_allclose([variance(np.nan, 1), variance(900, 0), variance(900, np.nan)], expected)


def test_states_merge_by_how_they_were_made():
    x = series(X)
    bars, weighted = x.wmoments.state(errors=E), (x + 1).wmoments.state(weights=E**-2)
    alike = (x + 1).wmoments.state(errors=E)
    assert_allclose((bars + weighted).kurtosis(), (bars + alike).kurtosis())
    with pytest.raises(ValueError, match="needs errors="):
        xmoments.MomentState.from_dataset((bars + weighted).to_dataset()).describe(stats="chi2")
    with pytest.raises(ValueError, match="differ in noise"):
        weighted + x.wmoments.state(weights=W, noise=E)
    with pytest.raises(ValueError, match="differ in weights"):
        bars + x.wmoments.state()


def test_a_file_of_format_2_opens_whole():
    state = xmoments.open_state(FORMATS / "format2.nc")
    found = state.describe(stats=[*MOMENTS, "skew", "kurtosis", "max"])
    assert_allclose(found.to_dataarray(), [*CORRECTED, 16 + 1e12], rtol=1e-9)
    twice = series(np.tile(X, 2)).wmoments.kurtosis(weights=np.tile(W, 2), noise=np.tile(E, 2))
    assert_allclose((state + state).kurtosis(), twice)


def test_the_command(run):
    data = xr.Dataset({"x": series(X), "w": series(W), "e": series(E)})
    data.to_netcdf("in.nc")

    def numbers(line):
        return [float(word) for word in run(line).out.splitlines()[-1].split()]

    job = "describe in.nc --dim time"
    assert_allclose(
        numbers(f"{job} --weights w --noise e --stats var,kurtosis"), CORRECTED[::5], 1e-6
    )
    assert_allclose(numbers(f"{job} --var x --errors e --stats chi2"), 186.0976)
    for options in "--noise e", "--errors e --stats chi2":
        assert "select one" in run(f"{job} {options}", status=1).err
    run(f"{job} --var x --errors e --save-state one.nc")
    run(f"{job} --errors e --save-state several.nc")
    assert_allclose(numbers("merge one.nc --stats reduced_chi2"), 46.52439)
    assert "one variable" in run("merge several.nc --stats chi2", status=1).err

    # The first release saved this state from `--var x --errors e`.
    run("merge one.nc --output total.nc", FORMATS / "format1_errors.nc")
    twice = xr.concat([data] * 2, "time")
    assert_allclose(
        xr.load_dataset("total.nc").x_kurtosis, twice.x.wmoments.kurtosis(errors=twice.e)
    )


def test_errors_weigh_several_variables_but_describe_only_one(archive):
    data = archive[["tas", "err"]].assign(twice=2 * archive.tas)
    expected = data[["tas", "twice"]].wmoments.var("time", weights=1 / (data.err**2 + 1))
    xr.testing.assert_allclose(data.wmoments.var("time", errors="err", floor=1), expected)
    for call in (
        lambda: data.wmoments.describe(errors="err", stats=["chi2"]),
        lambda: data.wmoments.state(errors="err", stats=["chi2"]),
        lambda: data.wmoments.state(errors="err").describe(stats=["chi2"]),
    ):
        with pytest.raises(ValueError, match="one variable"):
            call()
