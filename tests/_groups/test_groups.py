import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import STATS, assert_reduced
from samples import X, budgets, chunked, hard_data, noise, series, tiny_tasks
from xarray.groupers import BinGrouper, SeasonGrouper, SeasonResampler, TimeResampler, UniqueGrouper

SIZES = st.dictionaries(
    st.sampled_from("abc"), st.sampled_from([1, 2, 5, 9, 30]), min_size=1
).filter(lambda sizes: np.prod(list(sizes.values())) < 1500)


@given(st.data(), SIZES, st.booleans(), budgets())
def test_groups_equal_plain_reductions_of_their_points(data, sizes, in_runs, budget):
    values, weights = data.draw(hard_data(sizes))
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    some_dims = st.lists(st.sampled_from(list(sizes)), unique=True, min_size=1)
    labels = []
    for name in "gh"[: data.draw(st.integers(1, 2))]:
        dims = data.draw(some_dims)
        codes = rng.choice([np.nan, 3, -1, 8, 9], [sizes[dim] for dim in dims])
        labels.append(xr.DataArray(np.sort(codes) if in_runs else codes, dims=dims, name=name))
    reduced = list({*data.draw(some_dims | st.just([])), *(d for a in labels for d in a.dims)})
    reduced.sort()

    x, w = data.draw(chunked(values)), data.draw(chunked(weights))
    with budget():
        found = x.wmoments.groupby(labels).describe(reduced, stats=STATS, weights=w).compute()
    inside = xr.DataArray(1.0) if weights is None else weights.astype(float)
    for array in labels:
        inside = inside * (array.rename(None) == found[array.name])
    assert_reduced(found, values, inside, reduced, sample=15)


@given(st.data(), SIZES, st.sampled_from(["trim", "pad"]), st.booleans(), budgets())
def test_blocks_equal_plain_reductions_of_their_points(data, sizes, boundary, skipna, budget):
    values, weights = data.draw(hard_data(sizes))
    values = values if skipna else values.fillna(values.max().fillna(0))
    weights = weights if skipna or weights is None else weights.fillna(0)
    steps = data.draw(st.dictionaries(st.sampled_from(list(sizes)), st.integers(1, 13), min_size=1))
    with budget():
        blocks = data.draw(chunked(values)).wmoments.coarsen(steps, boundary=boundary)
        found = blocks.describe(stats=STATS, weights=weights, skipna=skipna).compute()
    assert found["mean"].sizes == values.coarsen(steps, boundary=boundary).count().sizes
    inside = xr.DataArray(1.0) if weights is None else weights.astype(float)
    for dim, step in steps.items():
        block = xr.DataArray(np.arange(found.sizes[dim]), dims=dim.upper())
        inside = inside * (values[dim].drop_vars(dim, errors="ignore") // step == block)
    found = found.rename({dim: dim.upper() for dim in steps})
    assert_reduced(found, values, inside, list(steps), sample=15)


@given(st.data(), st.lists(st.integers(0, 20), max_size=8), budgets())
def test_ragged_rows_equal_plain_reductions(data, lengths, budget):
    values, weights = data.draw(hard_data({"obs": sum(lengths)}))
    row_size = xr.DataArray(np.array(lengths, int), {"row": np.arange(len(lengths)) * 10})
    with budget():
        rows = data.draw(chunked(values)).wmoments.ragged(row_size)
        found = rows.describe(stats=STATS, weights=weights).compute()
    inside = xr.DataArray(np.repeat(row_size.row.values, lengths), dims="obs") == row_size.row
    assert_reduced(found, values, inside if weights is None else inside * weights, ["obs"])
    xr.testing.assert_equal(found.row, row_size.row)


def climate(calendar):
    values, _ = noise(lat=4, time=800, lon=6)
    rng = np.random.default_rng(1)
    return values.assign_coords(
        time=xr.date_range("1999-11-20", periods=800, calendar=calendar),
        lat=("lat", [60.0, 30, 0, -30], {"units": "degrees_north"}),
        lon=np.arange(6) * 60,
        region=(["lon", "lat"], rng.choice([1, 2, 7, np.nan], (6, 4))),
        basin=("lon", list("ppaaii")),
        depth=("time", rng.uniform(0, 10, 800)),
    )


CALLS = {
    "months": lambda o: o.groupby("time.month"),
    "seasons": lambda o: o.groupby("time.season"),
    "overlapping": lambda o: o.groupby(time=SeasonGrouper(["DJFM", "MAMJ", "JJAS", "SOND"])),
    "two": lambda o: o.groupby(["time.year", "basin"]),
    "two groupers": lambda o: o.groupby(depth=BinGrouper([0, 3, 9]), basin=UniqueGrouper()),
    "given labels": lambda o: o.groupby(basin=UniqueGrouper(labels=np.array(["p", "a"]))),
    "bins": lambda o: o.groupby_bins("depth", [-5, -1, 2, 8], right=False),
    "named bins": lambda o: o.groupby_bins("depth", 2, labels=["shallow", "deep"]),
    "regions": lambda o: o.groupby("region"),
    "falling index": lambda o: o.groupby("lat"),
    "years": lambda o: o.resample(time="YS"),
    "options": lambda o: o.resample({"time": "10D"}, closed="right", label="right"),
    "quarters": lambda o: o.groupby(time=TimeResampler("QS-DEC")),
    "resampler": lambda o: o.resample(time=SeasonResampler(["DJF", "MAM", "JJA", "SON"])),
    "blocks": lambda o: o.coarsen(time=7, lat=3, boundary="trim"),
}


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # xarray's, about too few points
def test_labels_dimensions_and_variances_equal_those_of_xarray(call, calendar):
    data = climate(calendar)
    if call is CALLS["blocks"]:
        data = data.drop_vars("basin")
    expected = call(data).var()
    for obj in data, data.chunk(time=150, lon=4).to_dataset():
        found = call(obj.wmoments).var(unbiased=False)
        found = found if obj is data else found.v
        xr.testing.assert_allclose(
            found.transpose(*expected.dims), expected.transpose(*expected.dims), rtol=1e-10
        )


def test_groups_take_the_place_of_the_first_grouped_dimension():
    data = climate("standard").wmoments
    assert data.groupby("time.month").mean().dims == ("lat", "month", "lon")
    assert data.groupby("region").mean().dims == ("region", "time")
    assert data.groupby(["basin", "time.year"]).mean().dims == ("lat", "basin", "year")
    assert data.groupby("time.month").mean(["time", "lon"]).dims == ("lat", "month")
    assert data.groupby("time.month").mean(...).dims == ("month",)
    assert data.coarsen(lon=2, lat=2).mean().dims == ("lat", "time", "lon")
    assert data.coarsen(lon=2).mean("time").dims == ("lat", "lon")


@pytest.mark.parametrize("options", [{}, {"calendar": "360_day"}, {"tz": "Asia/Tokyo"}])
def test_a_short_last_block_is_labelled_by_its_own_dates(options):
    times = xr.date_range("2000", periods=5, **options)
    data = series(X, time=times, note=("time", np.array(list("abcde"), object)))
    found = data.wmoments.coarsen(time=3, boundary="pad").mean()
    assert list(found.coords) == ["time"]
    assert list(found.indexes["time"]) == [times[1], times[3] + (times[1] - times[0]) / 2]


def test_periods_may_be_empty_and_times_unsorted_or_missing():
    times = pd.to_datetime(["2000-03-05", "2000-01-01", None, "2000-03-01", "2000-01-01"])
    found = series(X, time=times).wmoments.resample(time="MS").describe()
    assert_array_equal(found["count"], [2, 0, 2])
    assert_array_equal(found["mean"], [9, np.nan, 4])


@pytest.mark.parametrize("kind", ["small", "sparse", "ids", "unsigned", "text", "float"])
@pytest.mark.parametrize("order", ["sorted", "shuffled"])
def test_long_tables_equal_pandas(kind, order, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    rng = np.random.default_rng(0)
    pool = {
        "small": np.arange(-5, 19_995, dtype="i2"),
        "sparse": np.arange(20_000) * 7,
        "ids": rng.integers(-(2**63), 2**63 - 1, 20_000),
        "unsigned": np.arange(20_000, dtype="u8") << np.uint64(49),
        "text": np.arange(20_000).astype(str),
        "float": rng.random(20_000),
    }[kind]
    keys = pool[rng.integers(0, len(pool), 600_000)]
    keys = np.sort(keys) if order == "sorted" else keys
    values, _ = noise(row=len(keys))
    expected = pd.Series(values.values).groupby(keys).skew()
    with tiny_tasks(states=6000):
        for data in values, values.chunk(130_000):
            found = data.wmoments.groupby(xr.DataArray(keys, dims="row")).skew()
            assert_array_equal(found["group"], expected.index)
            assert_allclose(found, expected, atol=1e-9)


def test_labels_are_matched_by_label_and_computed_if_lazy():
    labels = series(list("aabbb"), time=[4, 3, 2, 1, 0]).chunk(2).rename("kind")
    assert_allclose(series(X, time=range(5)).wmoments.groupby(labels).mean(), [11.5, 7 / 3])


def test_a_bad_weight_outside_every_group_does_no_harm():
    groups = series(X).wmoments.groupby(series([0, 0, np.nan, 1, 1]))
    assert_array_equal(groups.mean(weights=[1, 1, -1, 1, 1]), [1.5, 11.5])


def test_a_dataset_does_not_reduce_its_labels():
    data = xr.Dataset({"v": series(X), "kind": series([1, 1, 2, 2, 2]), "height": 2.0})
    found = data.wmoments.groupby("kind").mean()
    assert set(found) == {"v", "height"}
    assert found.height.dims == ()


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda m: m.groupby("time.month").mean("lon"), "must include 'time'"),
        (lambda m: m.groupby("regoin"), "'regoin'.*'region'"),
        (lambda m: m.groupby(), "labels"),
        (lambda m: m.groupby(xr.DataArray([1, 2], dims="x")), "'x'"),
        (lambda m: m.groupby(["basin", "basin"]), "different names"),
        (lambda m: m.groupby(series([0] * 800).rename("lat")).mean(), "named 'lat'"),
        (lambda m: m.resample(time="1s"), "69,033,601 periods"),
        (lambda m: m.groupby_bins("depth", 10**9), "1,000,000,000 bins"),
        (lambda m: m.groupby(depth=BinGrouper(5000), lon=BinGrouper(5000)), "25,000,000 groups"),
        (lambda m: m.coarsen(time=7), "800.*7.*trim"),
        (lambda m: m.coarsen(time=0), "positive"),
        (lambda m: m.coarsen(time=2, boundary="wrap"), "'exact'"),
        (lambda m: m.ragged(xr.DataArray([800])), "sample_dimension"),
        (lambda m: m.ragged(xr.DataArray([3], attrs={"sample_dimension": "lat"})), "3.*length 4"),
        (lambda m: m.ragged(xr.DataArray([5, -1], attrs={"sample_dimension": "lat"})), "whole"),
    ],
)
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_bad_groups_are_refused(call, message, calendar):
    with pytest.raises(ValueError, match=message):
        call(climate(calendar).wmoments)


@pytest.mark.parametrize("chunk", [None, 9000])
def test_large_groups_of_a_shuffled_table_are_accurate(chunk):
    values, weights = noise(row=30_000)
    values = values.round(1) + 1e9
    codes = np.random.default_rng(0).choice([np.nan, 1, 2, 3], 30_000, p=[0.1, 0.8, 0.09, 0.01])
    labels, weights = xr.DataArray(codes, dims="row"), weights.round(1)
    groups = (values.chunk(chunk) if chunk else values).wmoments.groupby(labels)
    found = groups.describe(stats=STATS, weights=weights).compute()
    assert_reduced(found, values, weights * (labels == found["group"]), ["row"])


def test_bins_of_text_are_refused_in_plain_words():
    x = xr.DataArray([1.0, 2], {"band": ("row", ["g", "r"])}, "row")
    with pytest.raises(TypeError, match="these labels are text"):
        x.wmoments.groupby_bins("band", 2)
