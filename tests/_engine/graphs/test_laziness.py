import pickle
from collections import Counter

import dask
import dask.array as da
import dask.order
import numpy as np
import pytest
import xarray as xr
from samples import most_held, noise, peak_of, tiny_tasks

import xmoments

TIME = xr.date_range("2000-01-01", periods=120)
SOURCES = {
    "plain": lambda m: m,
    "groupby": lambda m: m.groupby("time.month"),
    "resample": lambda m: m.resample(time="10D"),
    "coarsen": lambda m: m.coarsen(time=7, boundary="pad"),
    "ragged": lambda m: m.ragged(xr.DataArray([20, 100], attrs={"sample_dimension": "time"})),
    "rolling": lambda m: m.rolling(time=25, center=True),
    "duration": lambda m: m.rolling(time="25D"),
    "cumulative": lambda m: m.cumulative("time"),
    "fading": lambda m: m.rolling_exp(time=9),
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_lazy_results_can_be_pickled(source):
    values, errors = lazy_pair()
    weights = xmoments.phase_weights(values, "time", period="9D", mix_with=errors)
    statistics = source(values.wmoments)
    results = [statistics.describe("time", weights=weights), statistics.var("time", noise=errors)]
    if hasattr(statistics, "state"):
        state = statistics.state("time", errors=errors)
        results += [
            xmoments.merge([state] * 2, allow_repeats=True)
            .reduce()
            .describe(stats=["mean", "chi2_pvalue"])
        ]
        results += [statistics.jackknife("time", blocks=own, confidence=0.9) for own in (None, 3)]
    for result in results:
        xr.testing.assert_identical(pickle.loads(pickle.dumps(result)).compute(), result.compute())


def lazy_pair():
    return (
        array.assign_coords(time=TIME).chunk(time=10, star=3) for array in noise(time=120, star=6)
    )


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
@pytest.mark.parametrize("dim", ["time", ["time", "star"]])
@pytest.mark.usefixtures("no_compute")
def test_no_call_computes(source, dim):
    values, errors = lazy_pair()
    weights = xmoments.error_weights(errors)
    weights = weights * xmoments.phase_weights(values, "time", period="9D", mix_with=weights)
    for obj in values, values.to_dataset():
        statistics = source(obj.wmoments)
        assert dask.is_dask_collection(statistics.kurtosis(dim, weights=weights))
        assert dask.is_dask_collection(statistics.describe(dim, weights=weights))
        if hasattr(statistics, "state"):
            state = statistics.state(dim, weights=weights)
            twice = xmoments.merge([state] * 2, allow_repeats=True)
            assert dask.is_dask_collection(twice.reduce().describe())
            with pytest.raises(ValueError, match="counted twice"):
                state + state
            assert dask.is_dask_collection(state.to_dataset())
            assert "lazily" in repr(state)


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
@pytest.mark.parametrize("roles", [["weights"], ["errors", "noise"], ["other"]])
def test_describe_reads_each_chunk_once(source, roles):
    reads = Counter()

    def counted(array, label):
        def read(block, block_id=None):
            reads[label, block_id] += 1
            return block

        return array.copy(data=array.data.map_blocks(read, meta=np.empty((0, 0))))

    values, weights = map(counted, lazy_pair(), "xw")
    with tiny_tasks():
        source(values.wmoments).describe("time", **dict.fromkeys(roles, weights)).compute()
    assert len(reads) == 2 * 12 * 2
    assert set(reads.values()) == {1}


def test_lazy_weights_make_the_result_lazy_and_their_errors_late():
    values, weights = noise(time=20)
    found = values.wmoments.mean(weights=-weights.chunk(5))
    with pytest.raises(ValueError, match="negative weight"):
        found.compute()


def test_results_with_other_options_do_not_share_keys():
    values, weights = lazy_pair()
    options = [{}, {"unbiased": False}, {"skipna": False}, {"weights": weights}, {"min_count": 115}]
    for source in SOURCES.values():
        results = [source(values.wmoments).var("time", **given) for given in options]
        for together, alone in zip(dask.compute(*results), results, strict=True):
            xr.testing.assert_identical(together, alone.compute())


@pytest.mark.parametrize("steps", [1, 100])
def test_ten_times_the_chunks_need_about_the_same_memory(steps):
    def peak(length):
        data = da.random.default_rng(0).random((length, 10_000), chunks=(steps, -1))
        return most_held(xr.DataArray(data, dims=["time", "cell"]).wmoments.kurtosis("time"))

    assert peak(4000 if steps > 1 else 1500) <= 1.25 * peak(400 if steps > 1 else 150)


@pytest.mark.parametrize("dim", ["a", "b"])
def test_data_in_memory_is_not_copied(dim):
    values = xr.DataArray(np.ones((2000, 2000), "f4"), dims=["a", "b"])
    for weights in None, values, values[0].astype(float), values[:, 0].astype(float):
        peak = peak_of(values.wmoments.kurtosis, dim, weights=weights)
        assert peak < values.nbytes / 4


@pytest.mark.parametrize("blocks", [37, 150])
def test_overlapping_windows_are_averaged_in_one_sweep(blocks):
    """Each jump would leave an overlap waiting in memory."""
    data = da.random.default_rng(0).random((20 * blocks, 250_000), chunks=(20, -1))
    windows = xr.DataArray(data, dims=["time", "cell"]).wmoments.rolling(time=30).var()
    (mean,) = dask.optimize(windows.mean().data)
    ranks = dask.order.order(dict(mean.dask))
    steps = sorted(range(blocks), key=lambda step: ranks[data.name, step, 0])
    assert np.abs(np.diff(steps)).max() <= 3
