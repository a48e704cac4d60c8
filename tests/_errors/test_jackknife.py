from collections import Counter
from unittest import mock

import dask.array as da
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracle import exact, jackknifed
from samples import W, X, budgets, chunked, most_held, noise, series
from xarray.groupers import SeasonGrouper

import xmoments

FOUR = ["mean", "var", "skew", "kurtosis"]
ERRORS = [*(f"{name}_stderr" for name in FOUR), "dof"]


def assert_exact(found, values, weights, parts, unbiased=True, rtol=1e-8):
    values, parts = np.asarray(values, float), np.asarray(parts)
    weights = np.where(np.isnan(values), 0, weights)

    def statistics(keep):
        fractions = exact(values[keep], weights[keep], unbiased).get("fractions", {})
        return {name: fractions.get(name) for name in FOUR}

    for name, expected in jackknifed(statistics, parts, weights).items():
        atol = 1e-9 if name.startswith(("skew", "kurt")) else 1e-14
        assert_allclose(found[name], expected, rtol=rtol, atol=atol, err_msg=name)


@pytest.mark.parametrize("chunk", [None, 1])
@pytest.mark.parametrize("scale, offset", [(1, 0), (1, 1e12), (2.0**-190, 0), (2.0**190, 0)])
@pytest.mark.parametrize(
    "options, expected",
    [
        ({}, [2.701851217, 30.35621847, 0.6171406372, 2.389214864, 4]),
        ({"weights": W}, [2.31557871, 27.12682561, 1.287634131, 16.07910568, 3]),
        (
            {"weights": W, "weight_kind": "frequency"},
            [1.802775638, 20.98979344, 0.839681969, 3.458376186, 7],
        ),
        ({"weights": W, "blocks": 3}, [2.774726499, 34.30275076, 1.631424221, np.nan, 1.461538462]),
    ],
)
def test_known_values(options, expected, scale, offset, chunk):
    x = series(X * scale + offset)
    found = (x.chunk(chunk) if chunk else x).wmoments.jackknife(
        stats=FOUR, independent=True, **options
    )
    assert_allclose(found[ERRORS].to_dataarray() / [scale, scale**2, 1, 1, 1], expected, rtol=1e-9)


@settings(max_examples=60)
@given(
    st.data(), st.integers(1, 22), st.sampled_from(["points", "runs", "labels", "state"]), budgets()
)
def test_each_route_and_chunking_equals_leaving_out_exactly(data, length, kind, budget):
    rng = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    values, weights = noise(rng, time=length, star=5)
    values = (values + data.draw(st.sampled_from([0, 1e12]))).transpose(
        *data.draw(st.permutations(values.dims))
    )
    weights[rng.random(length) < 0.2] = 0
    groups = series(rng.integers(0, data.draw(st.integers(1, 2)), length)).rename("group")
    labels, count = rng.integers(-1, 6, length), data.draw(st.integers(2, 7))
    blocks = series(np.where(labels < 0, np.nan, labels)).rename("part")
    x, w = data.draw(chunked(values)), data.draw(chunked(weights))
    with budget():
        if kind == "state":
            state = x.wmoments.groupby([groups, blocks]).state(weights=w)
            found = state.jackknife("part", stats=FOUR).compute()
        else:
            given = {"points": None, "runs": count, "labels": blocks}[kind]
            found = (
                x.wmoments.groupby(groups)
                .jackknife(blocks=given, stats=FOUR, weights=w, independent=True)
                .compute()
            )
    for group in found.group.values:
        own = groups.values == group
        runs = [i for i, run in enumerate(np.array_split(np.flatnonzero(own), count)) for _ in run]
        parts = {"points": np.arange(own.sum()), "runs": runs}.get(kind, labels[own])
        cell = found.sel(group=group).isel(star=4)
        assert_exact(cell, values.isel(star=4)[own], weights.isel(star=4)[own], parts)


@pytest.mark.parametrize("blocks", [None, 6])
@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("hard", ["spike", "heavy", "empty", "constant but one"])
@pytest.mark.parametrize("place", [0, 7])
def test_a_spike_a_heavy_part_and_empty_ones(blocks, unbiased, hard, place):
    rng = np.random.default_rng(1)
    values, weights = rng.normal(size=24), rng.uniform(0.5, 2, 24)
    run = slice(place // 4 * 4, place // 4 * 4 + 4)
    match hard:
        case "spike":
            values[place] = 1e8
        case "heavy":
            weights[run if blocks else place] *= 1e12
        case "empty":
            values[run] = np.nan
        case _:
            values = np.where(np.arange(24) == place, 1.0, 0.1)
    found = series(values).wmoments.jackknife(
        blocks=blocks, stats=FOUR, weights=weights, unbiased=unbiased, independent=True
    )
    # One point with all the weight makes the unbiased kurtosis itself cancel.
    rtol = 1e-3 if hard == "heavy" and unbiased and not blocks else 1e-7
    assert_exact(found, values, weights, np.arange(24) // (4 if blocks else 1), unbiased, rtol)


@pytest.mark.parametrize("length", [1023, 1024, 1025, 3000])
@pytest.mark.parametrize("spike", [0, 1e8])
def test_long_series_equal_a_plain_loop(length, spike):
    values, weights = noise(time=length)
    values[-1] = spike
    each = values.wmoments.describe(
        "time",
        stats=FOUR,
        weights=weights * (1 - xr.DataArray(np.eye(length), dims=["out", "time"])),
    )
    rest = (
        (1 - weights / weights.where(values.notnull()).sum())
        .where(values.notnull(), 0)
        .rename(time="out")
    )
    expected = (each.weighted(rest).var() * rest.sum()) ** 0.5
    by_points = values.wmoments.jackknife(stats=FOUR, weights=weights, independent=True)
    for found in by_points, values.wmoments.state([], weights=weights).jackknife(stats=FOUR):
        assert_allclose(found[ERRORS[:4]].to_dataarray(), expected.to_dataarray(), rtol=1e-7)


@pytest.mark.parametrize("blocks", [None, 5])
def test_errors_and_noise(blocks):
    values, bars = noise(time=15)
    values, parts = values.fillna(1), np.arange(15) // (3 if blocks else 1)
    options = {"stats": ["mean", "var"], "errors": bars, "floor": 0.5, "noise": bars / 3}

    def statistics(keep):
        rest = values.where(keep).wmoments.describe(**options)
        return {name: float(rest[name]) for name in rest}

    found = values.wmoments.jackknife(blocks=blocks, independent=True, **options)
    for name, expected in jackknifed(statistics, parts, 1 / (bars.values**2 + 0.25)).items():
        assert_allclose(found[name], expected, rtol=1e-10)


def test_frequency_weights():
    options = {"stats": FOUR, "weight_kind": "frequency"}
    repeated = series(np.repeat(X, W.astype(int)))
    labels = series(np.repeat(range(5), W.astype(int)))
    found = series(X).wmoments.jackknife(weights=W, blocks="time", **options)
    xr.testing.assert_allclose(found, repeated.wmoments.jackknife(blocks=labels, stats=FOUR))

    w = np.array([0.25, 2.5, 1, 0.5, 3])
    h, N = np.minimum(w, 1), w.sum()
    whole = series(X).wmoments.var(weights=w, weight_kind="frequency")
    less = series(X).wmoments.var(
        "time", weights=xr.DataArray(w - np.diag(h), dims=["out", "time"]), weight_kind="frequency"
    )
    delta = (less - whole).values * (N - h) / h
    expected = np.sqrt(np.sum(w * (delta - np.average(delta, weights=w)) ** 2) / (N * (N - 1)))
    found = series(X).wmoments.jackknife(weights=w, **options)
    assert_allclose([found.var_stderr, found.dof], [expected, N - 1])


def test_without_weights_it_is_the_standard_error_and_students_interval():
    values = (
        noise(time=40)[0].dropna("time").assign_attrs(units="K", standard_name="air_temperature")
    )
    found = values.wmoments.jackknife(confidence=0.9, independent=True)
    assert list(found)[:6] == ["mean", "mean_stderr", "mean_dof", "mean_low", "mean_high", "var"]
    assert_allclose(found.mean_stderr, scipy.stats.sem(values))
    assert_allclose(
        [found.mean_low, found.mean_high],
        scipy.stats.ttest_1samp(values, 0).confidence_interval(0.9),
    )
    xr.testing.assert_allclose(
        found[["mean", "std", "kurtosis"]],
        values.wmoments.describe(stats=["mean", "std", "kurtosis"]),
    )
    assert [found[name].attrs.get("units") for name in ("mean_stderr", "var_low", "dof")] == [
        "K",
        "K^2",
        None,
    ]
    assert [name for name in found if "standard_name" in found[name].attrs] == ["mean"]


def test_cells_without_a_standard_error():
    values = xr.DataArray(
        [[np.nan] * 3, [1, np.nan, np.nan], [1, 2, np.inf], [1, 2, np.nan], [1, 2, 4]]
    )
    for blocks in None, 3:
        found = values.wmoments.jackknife("dim_1", blocks=blocks, stats=["mean"])
        assert_allclose(found.mean_stderr, [np.nan, np.nan, np.nan, 0.5, 7**0.5 / 3])
        assert_allclose(found.dof, [np.nan, 1, 2, 1, 2])
        for strict in {"skipna": False}, {"min_count": 3}:
            found = values.wmoments.jackknife("dim_1", blocks=blocks, stats=["mean"], **strict)
            assert_allclose(found.mean_stderr, [np.nan] * 4 + [7**0.5 / 3])
        assert (
            values[:, :0]
            .wmoments.jackknife("dim_1", blocks=blocks, stats=["mean"])
            .mean_stderr.isnull()
            .all()
        )
    harmless = series([*X, np.nan]).wmoments.jackknife(stats=["mean"], weights=[*W, -1])
    assert_allclose(harmless.mean_stderr, 2.31557871)
    with pytest.raises(ValueError, match="negative weight"):
        series(X).wmoments.jackknife(weights=-W)


TIME = xr.date_range("2000-01-01", periods=72, freq="MS")
GROUPS = {
    "season": (lambda m: m.groupby("time.season"), lambda t: t.dt.season == "DJF"),
    "overlapping": (
        lambda m: m.groupby(time=SeasonGrouper(["DJFM", "MAMJ"])),
        lambda t: t.dt.month.isin([12, 1, 2, 3]),
    ),
    "bins": (lambda m: m.groupby_bins("time.month", [0, 6, 12]), lambda t: t.dt.month <= 6),
    "resample": (lambda m: m.resample(time="3YS"), lambda t: t.dt.year < 2003),
    "coarsen": (lambda m: m.coarsen(time=30, boundary="trim"), lambda t: np.arange(72) < 30),
    "ragged": (
        lambda m: m.ragged(xr.DataArray([40, 32], attrs={"sample_dimension": "time"})),
        lambda t: np.arange(72) < 40,
    ),
}


@pytest.mark.parametrize("group, first", GROUPS.values(), ids=GROUPS)
@pytest.mark.parametrize("blocks", [None, 4, "time.year"])
@pytest.mark.parametrize("lazy", [False, True])
def test_every_kind_of_group(group, first, blocks, lazy):
    values, weights = (array.assign_coords(time=TIME) for array in noise(star=3, time=72))
    data = (values.chunk(time=25, star=2) if lazy else values).to_dataset()
    found = group(data.wmoments).jackknife(blocks=blocks, stats=FOUR, weights=weights)
    assert found.v_mean.dims == group(data.wmoments).mean().v.dims
    expected = data.isel(time=first(values.time)).wmoments.jackknife(
        "time", blocks=blocks, stats=FOUR, weights=weights
    )
    assert_allclose(found.to_dataarray()[..., 0], expected.to_dataarray(), rtol=1e-9)


@pytest.mark.parametrize("lazy", [False, True])
def test_blocks_along_other_dimensions(lazy):
    values, nights = noise(member=4, star=3, time=12)
    x, nights = values.chunk(2) if lazy else values, (nights[0] * 2).astype(int).rename("night")
    found = x.wmoments.jackknife(["time", "member"], blocks="member", stats=FOUR)
    xr.testing.assert_allclose(found, values.wmoments.state("time").jackknife("member", stats=FOUR))
    found = x.wmoments.jackknife("time", blocks=nights, stats=FOUR)
    assert found["mean"].dims == ("member", "star")
    assert_exact(found.isel(member=1, star=2), values[1, 2], np.ones(12), nights[2])
    pooled = x.wmoments.jackknife(["member", "time"], stats=FOUR, independent=True).isel(star=1)
    assert_exact(pooled, values[:, 1].values.ravel(), np.ones(48), np.arange(48))


@pytest.mark.parametrize("order", [np.sort, np.asarray])
def test_a_long_table_is_cut_between_its_groups(order):
    rng, (values, weights) = np.random.default_rng(0), noise(time=600)
    ids = series(order(np.where(rng.random(600) < 0.05, np.nan, rng.integers(0, 40, 600))))
    with (
        mock.patch("xmoments._engine.graphs.whole_cells.STRIP_POINTS", 50),
        mock.patch("xmoments._engine.graphs.whole_cells.MOST_POINTS", 60),
    ):
        found = values.chunk(30).wmoments.groupby(ids).jackknife(stats=FOUR, weights=weights)
    xr.testing.assert_allclose(
        found, values.wmoments.groupby(ids).jackknife(stats=FOUR, weights=weights)
    )


@pytest.mark.parametrize(
    "options, message",
    [
        ({"stats": ["skew_z"]}, "'skew_z' is a test"),
        ({"blocks": 1}, "from 2 up"),
        ({"blocks": 2.5}, "from 2 up"),
        ({"blocks": 5, "dim": None}, "one dimension"),
        ({"blocks": "star"}, "one part"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"independent": True}, "blocks=20"),
    ],
)
@pytest.mark.usefixtures("no_compute")
def test_mistakes_come_at_the_call(options, message):
    huge = xr.DataArray(da.zeros((10**9, 2), chunks=(10**6, 2)), dims=["time", "star"])
    with pytest.raises(ValueError, match=message):
        huge.wmoments.jackknife(**{"dim": "time"} | options)
    assert not hasattr(huge.wmoments.rolling(time=3), "jackknife")


@pytest.mark.parametrize("blocks", [None, 20])
def test_each_chunk_is_read_once(blocks):
    reads = Counter()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    data = (
        da.random.default_rng(0)
        .random((100, 8), chunks=(10, 4))
        .map_blocks(read, meta=np.empty((0, 0)))
    )
    found = xr.DataArray(data).wmoments.jackknife("dim_0", blocks=blocks, stats=FOUR)
    assert not reads
    found.compute()
    assert list(reads.values()) == [1] * 20


def test_with_blocks_ten_times_the_steps_need_about_the_same_memory():
    def peak(length):
        data = da.random.default_rng(0).random((length, 2000), chunks=(100, -1))
        return most_held(xr.DataArray(data).wmoments.jackknife("dim_0", blocks=5, stats=FOUR))

    assert peak(30_000) <= 1.25 * peak(3000)


def test_the_command(run):
    values = noise(time=72, star=2)[0].assign_coords(time=TIME)
    values.to_netcdf("in.nc")
    job = "describe in.nc --dim time --overwrite --output out.nc"
    groups = values.to_dataset().wmoments.groupby("time.season")
    for options, expected in {
        "--jackknife --biased": values.to_dataset().wmoments.jackknife("time", unbiased=False),
        "--jackknife --independent": values.to_dataset().wmoments.jackknife(
            "time", independent=True
        ),
        "--confidence 0.9 --blocks 6 --save-state s.nc": values.to_dataset().wmoments.jackknife(
            "time", blocks=6, confidence=0.9
        ),
        "--groupby time.season --blocks time.year --stats var": groups.jackknife(
            blocks="time.year", stats=["var"]
        ),
    }.items():
        run(f"{job} {options}")
        xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)
    assert xmoments.open_state("s.nc").count().v.sum() == values.count()
    run(f"{job} --groupby time.month --climatology --jackknife")
    assert xr.load_dataset("out.nc").v_dof.dims == ("time", "star")
    printed = run("describe in.nc --dim time --jackknife --stats mean").out.splitlines()
    assert printed[1].split() == [
        "star",
        "mean",
        "mean_stderr",
        "mean_dof",
        "mean_low",
        "mean_high",
        "dof",
    ]
    for mistake, cause in {
        "--jackknife --stats skew_z": "gives no error",
        "--blocks 1": "from 2",
        "--blocks time.yaer": "'year'",
    }.items():
        assert cause in run(f"{job} {mistake}", status=1).err
