import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import STATS, assert_cell, assert_reduced
from samples import W, X, chunked, hard_data, noise, series

import xmoments


@given(st.data(), st.integers(1, 25), st.booleans())
def test_any_split_merged_in_any_order_equals_the_whole(tmp_path_factory, data, length, save):
    values, weights = data.draw(hard_data({"star": 3, "time": length}))
    values = values.assign_coords(star=[5, 6, 7], time=range(length))
    if weights is not None:
        weights = weights.assign_coords({dim: values[dim] for dim in weights.dims})
    owner = np.array(data.draw(st.lists(st.integers(0, 3), min_size=length, max_size=length)))
    parts = []
    for number in range(4):
        stars, cut = data.draw(st.permutations(range(3))), data.draw(st.integers(1, 3))
        for own in stars[:cut], stars[cut:]:
            part = values.isel(time=owner == number, star=np.array(own, int))
            parts.append(data.draw(chunked(part)).wmoments.state("time", weights=weights))
    first, *rest = data.draw(st.permutations(parts))
    if save:
        path = tmp_path_factory.mktemp("split") / "part.nc"
        first.save(path)
        first = xmoments.open_state(path)
    total = xmoments.merge([first, *rest]) if data.draw(st.booleans()) else sum(rest, first)
    found = total.describe(stats=STATS).compute(scheduler="sync").sortby("star")
    assert_reduced(found, values, weights, ["time"])


def test_ten_thousand_merges_of_one_point_each():
    rng = np.random.default_rng(0)
    values, weights = rng.gamma(2, size=50) + 1e12, 10 ** rng.uniform(-3, 3, 50)
    points = series(values).wmoments.state([], weights=series(weights))
    singles = [points.isel(time=i) for i in range(50)]
    picks = rng.integers(0, 50, 10_000)
    total = singles[picks[0]]
    for i in picks[1:]:
        total = xmoments.merge([total, singles[i]], allow_repeats=True)
    assert_cell(total.describe(stats=STATS), values[picks], weights[picks])


@pytest.mark.parametrize("lazy", [False, True])
def test_reduce_pools_cells(lazy):
    values, weights = noise(a=1500, b=3, time=4)
    state = (values.chunk(a=200) if lazy else values).wmoments.state("time", weights=weights)
    for dims in ["a"], ["a", "b"], []:
        expected = values.wmoments.describe(["time", *dims], weights=weights)
        xr.testing.assert_allclose(state.reduce(dims).describe(), expected, rtol=1e-9)
    assert state.reduce().count() == values.count()
    with pytest.raises(ValueError, match="'time'.*'a', 'b'"):
        state.reduce("time")


def test_a_state_selects_computes_and_pickles_but_does_not_change():
    values = noise(star=4, time=9)[0].assign_coords(star=list("abcd")).chunk(star=2)
    state, expected = values.wmoments.state("time"), values.wmoments.mean("time")
    xr.testing.assert_identical(state.sel(star="c").mean(), expected.sel(star="c"))
    xr.testing.assert_identical(state.isel(star=[3, 0]).mean(), expected.isel(star=[3, 0]))
    assert state.compute().mean().chunks is None
    assert state.mean().chunks == state.persist().mean().chunks == ((2, 2),)
    loaded = pickle.loads(pickle.dumps(state.compute()))
    loaded.count()[:] = loaded.sum_of_weights()[:] = loaded.to_dataset()["v_pivot"][:] = 0
    xr.testing.assert_identical(loaded.mean(), expected)
    assert (loaded.sum_of_weights() > 0).all()
    with pytest.raises(AttributeError, match="immutable"):
        state.weights = None
    with pytest.raises(TypeError, match="'weights'"):
        state.mean(weights=W)


def test_min_count_and_keep_attrs_become_defaults():
    state = series(X).assign_attrs(units="K").wmoments.state(min_count=6, keep_attrs=False)
    assert np.isnan(state.mean())
    assert state.mean(min_count=5) == xmoments.merge([state] * 2, allow_repeats=True).mean() == 6
    assert (state.mean().attrs, state.mean(keep_attrs=True).attrs["units"]) == ({}, "K")


def cells(labels, **coords):
    """Return a state whose cell i holds the one value i."""
    data = xr.DataArray(np.arange(len(labels)), {"star": labels}, "star")
    return data.assign_coords({k: ("star", v) for k, v in coords.items()}).wmoments.state([])


@pytest.mark.parametrize(
    "first, second, joint, counts",
    [
        ([3, 1], [2, 3], [1, 2, 3], [1, 1, 2]),
        ([9, 5], [7, 5], [9, 7, 5], [1, 1, 2]),
        (["g"], ["u", "g", "r"], ["u", "g", "r"], [1, 2, 1]),
        ([1, 1], [1, 1], [1, 1], [2, 2]),
        ([], ["a"], ["a"], [1]),
        (np.float32([0.1, 0.2]), [0.2, 0.3], [np.float32(0.1), 0.2, 0.3], [1, 2, 1]),
        ([2**62 + 1], np.uint64([2**62 + 2]), [2**62 + 1, 2**62 + 2], [1, 1]),
        (pd.interval_range(0, 2), pd.interval_range(1, 3), pd.interval_range(0, 3), [1, 2, 1]),
    ],
)
def test_labels_are_joined(first, second, joint, counts):
    for total in cells(first) + cells(second), cells(second) + cells(first):
        assert list(total.count().indexes["star"]) == list(joint)
        assert_array_equal(total.count(), counts)


def test_other_coordinates_follow_their_labels_unless_they_conflict():
    old = cells([1, 2], ra=[10, 20], kind=["a", "b"], night=[1, 1], only=[0.5, 0.6])
    new = cells([3, 2], ra=[30, 20], kind=["long", "b"], night=[2, 2])
    found = (old + new).mean()
    assert set(found.coords) == {"star", "ra", "kind", "only"}
    assert found.ra.values.tolist() == [10, 20, 30]
    assert found.ra.dtype == np.int64
    assert found.kind.values.tolist() == ["a", "b", "long"]
    assert_array_equal(found.only, [0.5, 0.6, np.nan])
    assert set((old.isel(star=0) + old.isel(star=1)).mean().coords) == {"night"}


def test_datasets_merge_whatever_their_order_of_variables_and_dimensions():
    values, weights = noise(a=2, b=3, time=8)
    data = xr.Dataset({"v": values, "u": weights[0], "static": ("a", [1, 2])}, attrs={"run": 1})
    early = data.isel(time=slice(3)).assign_attrs(night=1).wmoments.state("time")
    late = data[["u", "v"]].isel(time=slice(3, None)).transpose().assign_attrs(night=2)
    found = (early + late.wmoments.state("time")).kurtosis()
    xr.testing.assert_allclose(found, data.wmoments.kurtosis("time").drop_vars("static"))
    assert found.attrs == {"run": 1}


def test_a_spoilt_state_spoils_a_merge_even_without_points():
    spoilt = series([np.nan]).wmoments.state(skipna=False)
    total = series(X).wmoments.state(skipna=False) + spoilt
    assert_allclose([total.count(), total.mean(), total.var()], [5, np.nan, np.nan])


GRID = xr.DataArray(np.ones((2, 5)), {"star": [1, 2]}, ["star", "time"], "v", {"units": "K"})


@pytest.mark.parametrize(
    "other, options, message",
    [
        (GRID.rename(star="source"), {}, "dimensions"),
        (GRID.rename("u"), {}, "variables"),
        (GRID.to_dataset(name="u"), {}, "variables"),
        (GRID.assign_attrs(units="degC"), {}, "units.*'K' and 'degC'"),
        (GRID, {"weight_kind": "frequency"}, "weight_kind"),
        (GRID, {"skipna": False}, "skipna"),
        (GRID, {"weights": W}, "weights"),
        (GRID.assign_coords(star=["1", "2"]), {}, "'star'.*numbers"),
        (GRID.assign_coords(star=[2, 2]), {}, "'star'.*repeated"),
        (GRID[:1].drop_vars("star"), {}, "'star'.*2 and 1"),
    ],
)
def test_states_that_do_not_belong_together_are_refused(other, options, message):
    with pytest.raises(ValueError, match=message):
        GRID.wmoments.state("time") + other.wmoments.state("time", **options)


def test_overlapping_bins_and_other_calendars_are_refused():
    with pytest.raises(ValueError, match="overlap"):
        cells(pd.interval_range(0, 4, 2)) + cells(pd.interval_range(1, 5, 2))
    a, b = (cells(xr.date_range("2000", periods=2, calendar=c)) for c in ("noleap", "360_day"))
    with pytest.raises(ValueError, match="noleap.*360_day"):
        a + b


def test_merge_needs_states():
    with pytest.raises(ValueError, match="no states"):
        xmoments.merge([])
    with pytest.raises(TypeError, match="DataArray"):
        xmoments.merge([GRID])
