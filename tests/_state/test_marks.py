"""Without labels to go by, a state knows its data by the values, and chance refuses nothing."""

import itertools

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import X, seeded, series

import xmoments
from xmoments._groups.groups import Groups, Unlabelled
from xmoments._state.record.given import marks_for
from xmoments._state.record.marks import Marks


def refused(first, second):
    try:
        first + second
    except ValueError as error:
        return "counted twice" in str(error)
    return False


def test_a_series_of_five_different_numbers_is_known():
    assert refused(series(X).wmoments.state(), series(X.astype(int)).chunk(2).wmoments.state())
    assert not refused(series(X).wmoments.state(), series(X[::-1]).wmoments.state())
    assert not refused(series(X).wmoments.state(tag="a"), series(X).wmoments.state(tag="b"))


def test_a_long_series_of_two_values_is_known():
    flags = series(np.random.default_rng(0).random(500) < 0.5)
    assert refused(flags.wmoments.state(), flags.wmoments.state())


def test_a_table_that_is_opened_twice_is_known(tmp_path):
    rng = np.random.default_rng(0)
    night = {"oid": rng.choice(list("abcdef"), 50), "mag": rng.normal(17, 0.1, 50).round(1)}
    pd.DataFrame(night).to_parquet(path := tmp_path / "night.parquet", row_group_size=20)
    first, second = xmoments.open_table(path), xmoments.open_table(path, chunks=None)
    assert refused(
        first.mag.wmoments.groupby(first.oid).state(), second.wmoments.groupby("oid").state()
    )


@pytest.mark.parametrize(
    "times", [60_000 + X * np.pi, 60_000 + np.arange(5), xr.date_range("2026", periods=5)]
)
def test_times_that_are_no_index_show_an_overlap(times):
    x = xr.DataArray(X, {"mjd": ("obs", times)}, "obs")
    assert refused(x[:3].wmoments.state(), x[1:].wmoments.state())
    assert not refused(x[:3].wmoments.state(), (x[1:] + 1).wmoments.state())


ROWS, COLUMNS = np.mgrid[:4, :6]


@pytest.mark.parametrize(
    "values, positions",
    [
        (6 * ROWS + COLUMNS, {"lat": ROWS + COLUMNS / 10}),
        (6 * ROWS + COLUMNS, {"lat": ROWS, "lon": COLUMNS}),
        (np.random.default_rng(0).normal(size=(4, 6)), {"lat": ROWS}),
    ],
)
def test_tiles_that_overlap_are_known(values, positions):
    grid = xr.DataArray(
        values, {name: (["j", "i"], own) for name, own in positions.items()}, ["j", "i"]
    )
    assert refused(grid[:, :4].wmoments.state(), grid[:, 2:].wmoments.state())
    assert not refused(grid[:, :4].wmoments.state(), grid[:, 4:].wmoments.state())


def test_cuts_by_weights_or_labels_that_share_no_point_merge():
    x = series(np.random.default_rng(0).normal(size=90))
    band = series(np.arange(90) % 3)
    for cut in [
        lambda kept: x.wmoments.state(weights=kept),
        lambda kept: x.chunk(20).wmoments.state(errors=xr.ones_like(x).where(kept)),
        lambda kept: x.wmoments.groupby(xr.ones_like(x).where(kept).rename("oid")).state(),
    ]:
        assert not refused(cut(band == 1), cut(band == 2))
        assert refused(cut(band == 1), cut(band > 0))


def test_cells_without_labels_are_known_after_pooling():
    values = np.random.default_rng(0).normal(size=(4, 60))
    grid = xr.DataArray(values, {"time": xr.date_range("2026", periods=4)}, ["time", "x"])
    left, again, right = (
        own.wmoments.state("time").reduce()
        for own in (grid[:, :30], grid[:, :30].chunk(2), grid[:, 30:])
    )
    assert refused(left, again)
    assert not refused(left, right)


def test_marks_come_from_the_read_that_makes_the_sums(tmp_path):
    reads = []

    def lazy(seed):
        def read(block):
            reads.append(block.size)
            return block

        values = series(np.random.default_rng(seed).normal(size=100)).chunk(30)
        return values.copy(data=values.data.map_blocks(read, meta=np.empty(0))).wmoments.state()

    with dask.config.set(scheduler="sync"):
        lazy(0).save(tmp_path / "total.nc")
        lazy(1).add_to(tmp_path / "total.nc")
        assert (lazy(2) + lazy(3) + lazy(4)).count().compute() == 300
    assert sum(reads) == 500


def an_array(rng):
    values = rng.normal(size=(6, 120)).astype(rng.choice(["f4", "f8"]))
    values[rng.random(values.shape) < 0.05] = np.nan
    coords = [
        {},
        {"time": xr.date_range("2000", periods=120)},
        {"mjd": ("time", np.sort(rng.uniform(6e4, 7e4, 120)))},
        {"mjd": (["star", "time"], rng.uniform(6e4, 7e4, values.shape))},
    ][rng.integers(4)]
    data = xr.DataArray(values, coords | {"star": list("abcdef")}, ["star", "time"])
    dims = ["time", "star"][: rng.integers(1, 3)]
    return data.T.copy() if rng.random() < 0.5 else data, lambda own: own.wmoments.state(dims)


def a_table(rng):
    columns = {"oid": rng.integers(0, 9, 600), "mag": rng.normal(17, 0.3, 600)}
    if rng.random() < 0.5:
        columns |= {"mag": columns["mag"].round(2), "mjd": rng.uniform(6e4, 7e4, 600)}
    table = xr.Dataset({name: ("time", own) for name, own in columns.items()})
    return table.set_coords(columns.keys() - {"mag"}).mag, lambda own: own.wmoments.groupby(
        "oid"
    ).state()


@pytest.mark.parametrize("draw", [an_array, a_table])
@seeded(15)
def test_pieces_merge_to_the_whole_and_none_goes_in_twice(draw, seed):
    rng = np.random.default_rng(seed)
    data, state = draw(rng)
    steps = np.arange(data.sizes["time"])
    steps = rng.permutation(steps) if rng.random() < 0.5 else steps
    edges = (
        np.sort(rng.choice(np.arange(1, 6), rng.integers(1, 4), replace=False)) * len(steps) // 6
    )
    cuts = [np.sort(own) for own in np.split(steps, edges)]

    def of(steps):
        piece = data.isel(time=steps)
        return state(piece.chunk(time=int(rng.integers(7, 70))) if rng.random() < 0.3 else piece)

    states = [of(cut) for cut in cuts]
    total = xmoments.merge(states[i] for i in rng.permutation(len(states)))
    xr.testing.assert_allclose(total.describe(), state(data).describe())
    total = xmoments.MomentState.from_dataset(total.to_dataset().compute())
    for cut in cuts:
        assert refused(total, of(cut))
    assert refused(states[0], of(np.union1d(cuts[0], cuts[1])))
    assert refused(of(np.union1d(cuts[0][::2], cuts[1])), states[0])
    if "time" in data.indexes:
        assert refused(total, state(data.isel(time=cuts[0][:1]) + 1))


LAWS = {
    "rain": lambda rng, n: (rng.gamma(0.7, 3, n) * (rng.random(n) < 0.3)).round(1),
    "drizzle": lambda rng, n: rng.poisson(0.5, n) * 0.2,
    "rain as a flux": lambda rng, n: np.float32(rng.gamma(1, 2, n).round(1) / 86_400),
    "degrees": lambda rng, n: rng.normal(10, 4, n).round(),
    "kelvin, converted": lambda rng, n: np.float32(rng.normal(283, 2, n).round(1)) - 273.15,
    "magnitudes": lambda rng, n: rng.normal(17, 0.03, n).round(rng.integers(2, 4)),
    "a profile": lambda rng, n: np.cumsum(rng.uniform(0.1, 0.5, n)).round(1),
}


def marks_of_other_data(rng, law, layout, call):
    size = int(rng.choice([1, 2, 3, 6, 10, 30, 100, 400]))
    values, coords = law(rng, size).astype(float), {}
    if layout == "sources":
        coords["oid"] = xr.Variable("row", np.resize(np.arange(rng.integers(1, 30)), size))
        values = values + coords["oid"].values * (law is LAWS["magnitudes"])
    elif layout == "times":
        coords["mjd"] = xr.Variable("row", rng.integers(3) + np.arange(size))
    given = {"x": Unlabelled(("row",), values)}
    return Marks.of(marks_for(call, given, {}, coords, Groups(), {"row"}))


@pytest.mark.parametrize("layout", ["bare", "sources", "times"])
def test_rounded_data_and_dry_days_are_never_refused(layout):
    """Each of 7 laws gives 40 series, and so 780 pairs in each layout."""
    rng, refusals = np.random.default_rng(0), []
    for name, law in LAWS.items():
        each = [marks_of_other_data(rng, law, layout, call) for call in range(40)]
        for (_, first), (call, second) in itertools.combinations(enumerate(each), 2):
            refusals += [name] * len(first.matching(second, call))
    assert not refusals


def test_the_marks_stay_few_and_still_know_an_old_night():
    def night(seed):
        return series(np.random.default_rng(seed).normal(size=700)).wmoments.state()

    total = sum(map(night, range(200)))
    assert total.to_dataset().xmoments_marks.nbytes < 600_000
    assert refused(total, night(0))
    assert not refused(total, night(200))


@pytest.mark.parametrize(
    "role, first, second, may_merge",
    [
        ("weights", "m2", "km2", False),
        ("weights", "m2", "meter^2", True),
        ("weights", "m2", None, True),
        ("errors", "Jy", "mJy", False),
        ("errors", "Jy", "Jy", True),
        ("values", "K", "kelvin", True),
        ("values", "m s-1", "m/s", True),
        ("values", "K", "degC", False),
        ("values", "mag", "Jy", False),
        ("other", "d", "day", True),
        ("other", "d", "h", False),
    ],
)
def test_units_must_be_the_same_however_they_are_spelt(tmp_path, role, first, second, may_merge):
    def state(shift, units):
        given = series(X + shift).assign_attrs({"units": units} if units else {})
        return (
            given.wmoments.state()
            if role == "values"
            else series(X + shift).wmoments.state(**{role: given})
        )

    state(0, first).save(path := tmp_path / "total.nc")
    if not may_merge:
        with pytest.raises(ValueError, match=f"differ in units.*'{first}' and '{second}'"):
            state(10, second).add_to(path)
        return
    total = state(10, second).add_to(path)
    assert total.count() == 10
    assert total.sum().attrs.get("units") == state(0, first).sum().attrs.get("units")


def test_error_bars_merge_with_their_weights_only_in_one_unit():
    jansky, millijansky = (series(X).assign_attrs(units=units) for units in ("Jy", "mJy"))
    total = series(X).wmoments.state(errors=jansky)
    assert (
        total + series(X + 1).wmoments.state(weights=xmoments.error_weights(jansky))
    ).count() == 10
    with pytest.raises(ValueError, match="units of the weights"):
        total + series(X + 1).wmoments.state(weights=xmoments.error_weights(millijansky))
