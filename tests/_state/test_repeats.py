"""No point is counted twice, and no other data is refused."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from samples import noise

import xmoments

TIMES = {
    "days": xr.date_range("2000-01-01", periods=12),
    "months of 360 days": xr.date_range("2000-01-01", periods=12, freq="MS", calendar="360_day"),
    "uneven numbers": 60_000 + np.random.default_rng(0).uniform(0, 9, 12).cumsum(),
}
STARS = {"ids": [17, 3, 99, 40, 41, 42], "names": list("fedcba")}
X = noise(star=6, time=12)[1].rename("v").assign_coords(star=STARS["ids"], time=TIMES["days"])


def state(data, dim="time", **options):
    return data.wmoments.state(dim, **options)


def random_pieces(rng, stars, steps):
    """Cut the points in two, again and again, by time or by source."""
    if rng.random() < 0.2 or min(len(stars), len(steps)) < 2:
        return [(stars, steps)]
    if rng.random() < 0.5:
        halves = np.split(rng.permutation(stars), [rng.integers(1, len(stars))])
        return [piece for own in halves for piece in random_pieces(rng, own, steps)]
    halves = np.split(rng.permutation(steps), [rng.integers(1, len(steps))])
    return [piece for own in halves for piece in random_pieces(rng, stars, own)]


def merged_at_random(rng, states, folder):
    states = list(states)
    while len(states) > 1:
        total = states.pop(rng.integers(len(states))) + states.pop(rng.integers(len(states)))
        if rng.random() < 0.2:
            total.save(path := folder / f"{rng.integers(10**9)}.nc")
            total = xmoments.open_state(path)
        states.append(total)
    return states[0]


@pytest.mark.parametrize("seed", range(18))
def test_random_pieces_merge_to_the_whole_unless_they_overlap(seed, tmp_path):
    rng = np.random.default_rng(seed)
    time, star = list(itertools.product(TIMES.values(), STARS.values()))[seed % 6]
    data = X.assign_coords(time=time, star=star)
    reduced = [
        lambda own: state(own),
        lambda own: state(own, ["time", "star"]),
        lambda own: state(own, []).reduce("time"),
    ][seed // 6]
    pieces = random_pieces(rng, np.arange(6), np.arange(12))
    states = [reduced(data[stars, steps]) for stars, steps in pieces]
    total = merged_at_random(rng, states, tmp_path)
    xr.testing.assert_allclose(
        total.describe().reindex_like(whole := reduced(data).describe()), whole
    )

    some = merged_at_random(rng, states[::2], tmp_path)
    is_held = np.zeros(data.shape, bool)
    for stars, steps in pieces[::2]:
        is_held[np.ix_(stars, steps)] = True
    for _ in range(15):
        stars, steps = (rng.choice(n, rng.integers(1, 3), replace=False) for n in data.shape)
        if is_held[np.ix_(stars, steps)].any():
            with pytest.raises(ValueError, match="counted twice"):
                some + reduced(data[stars, steps])
        else:
            count = (some + reduced(data[stars, steps])).count().sum()
            assert count == is_held.sum() + len(stars) * len(steps)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_refusal_names_the_labels_and_offers_tags_first(lazy):
    x = X.chunk(5) if lazy else X
    named = x.assign_coords(star=STARS["names"])
    with pytest.raises(ValueError, match="time 2000-01-06, 2000-01-07, which.*tag=.*allow_repeats"):
        state(x[:, :7]) + state(x[:, 5:])
    with pytest.raises(ValueError, match="star 'd' and time 2000-01-01 to 2000-01-12"):
        state(named, ...) + state(named[2], ...)
    assert (state(x, tag="ours") + state(x, tag="theirs")).count()[0] == 24
    assert xmoments.merge([state(x), state(x)], allow_repeats=True).count()[0] == 24


@pytest.mark.parametrize("data", [X, X.drop_vars("time"), X.drop_vars(["time", "star"])])
def test_the_result_of_one_call_goes_in_once(data, tmp_path):
    s = state(data, tag="all")
    s.save(tmp_path / "s.zarr")
    saved, first, rest = (
        xmoments.open_state(tmp_path / "s.zarr"),
        s.isel(star=[0, 1]),
        s.isel(star=slice(2, None)),
    )
    for a, b in [
        (first, first),
        (saved.reduce(), first.reduce()),
        (s.isel(star=3, drop=True), rest.isel(star=1, drop=True)),
    ]:
        with pytest.raises(ValueError, match="same call"):
            a + b
    assert (first.reduce() + rest.reduce()).count() == 72
    assert (s.isel(star=1) + rest.isel(star=1)).count() == 24


OTHER_DATA = {
    "members": (X.assign_coords(member="r1"), X.assign_coords(member="r2")),
    "steps from 0": tuple(x.assign_coords(time=range(12)) for x in (X, X + 1)),
    "steps from 1": tuple(x.assign_coords(time=range(1, 13)) for x in (X, X + 1)),
    "no labels": (X.drop_vars("time"), X.drop_vars("time") + 1),
    "the same values on other nights": tuple(
        X.drop_vars("time").assign_coords(mjd=("time", first + np.arange(12))) for first in (5, 17)
    ),
    "dry days": (X.drop_vars("time") * 0,) * 2,
    "two readings": (X[0, :2].drop_vars("time") * 0 + 0.2,) * 2,
    "padding": (X.where(X.star < 41), X.where(X.star >= 41)),
    "interleaved": (X[:, ::2], X[:, 1::2]),
    "seconds of each night": tuple(
        X.assign_coords(time=("time", np.arange(5, 17), {"units": f"s since 2026-01-0{day}"}))
        for day in (1, 2)
    ),
}


@pytest.mark.parametrize("a, b", OTHER_DATA.values(), ids=OTHER_DATA)
@pytest.mark.parametrize("lazy", [False, True])
def test_other_data_is_never_refused(a, b, lazy):
    a, b = (own.chunk() if lazy else own for own in (a, b))
    assert (state(a) + state(b)).count().sum() == a.count() + b.count()


def test_lazy_tiles_of_one_period_merge_without_computing(no_compute):
    assert "lazily" in repr(state(X[:3].chunk()) + state(X[3:].chunk()))


def test_groups_snapshots_and_other_dtypes_are_known_too():
    by_week = [own.wmoments.resample(time="W").state() for own in (X[:, :7], X[:, 6:])]
    grid = X.assign_coords(star=np.arange(6) / 10 + 0.1)
    narrow = grid.assign_coords(star=grid.star.astype("f4"), time=grid.time.astype("M8[s]"))
    for a, b in [
        by_week,
        (by_week[0].reduce("time"), state(X[:, 6:])),
        (state(X[:, 3], []), state(X)),
        (state(X.rename(time="valid_time"), "valid_time"), state(X[:, 3:] + 1)),
        (state(X.rename(time="valid").assign_coords(time=TIMES["days"][0]), "valid"), state(X + 1)),
        [
            state(shift + X.assign_coords(time=("time", TIMES["uneven numbers"], {"units": unit})))
            for shift, unit in enumerate(["d", "day"])
        ],
        (state(grid, ...), state(narrow, ...)),
    ]:
        with pytest.raises(ValueError, match="counted twice"):
            a + b


def test_the_record_stays_small_and_still_knows_old_nights(tmp_path):
    rng = np.random.default_rng(0)

    def night(i):
        own = np.random.default_rng(i)
        labels = {"star": np.sort(own.choice(400, 100, False)), "time": i + own.random(200)}
        return state(xr.DataArray(np.ones((100, 200)), labels))

    total = sum(map(night, range(300)))
    assert len(total.to_dataset().attrs["xmoments_state"]) < 400_000
    total.save(tmp_path / "total.nc")
    for i in rng.integers(0, 300, 10):
        with pytest.raises(ValueError, match="counted twice"):
            night(i).add_to(tmp_path / "total.nc")


def test_cells_without_an_index_must_agree_in_their_coordinates():
    def stations(names, values):
        return xr.DataArray([values], {"name": ("station", names)}, ["time", "station"])

    a, b = stations(["Oslo", "Cairo"], [0, 30]), stations(["Cairo", "Oslo"], [30, 0])
    with pytest.raises(ValueError, match="'name'.*set_index.*--index"):
        state(a) + state(b)
    assert (state(a) + state(a)).mean().values.tolist() == [0, 30]
    total = sum(state(own.set_index(station="name")) for own in (a, b))
    assert total.mean().to_series().to_dict() == {"Oslo": 0, "Cairo": 30}


def test_floors_and_second_variables_must_be_the_same(tmp_path):
    a, b = X[:, :6], X[:, 6:]
    state(a, errors=a, floor=0.02).save(tmp_path / "floor.nc")
    with pytest.raises(ValueError, match="floor: 0.02 and 0.0"):
        xmoments.open_state(tmp_path / "floor.nc") + state(b, errors=b)
    with pytest.raises(ValueError, match="other: 'wind' and 'rain'"):
        state(a, other=a.rename("wind")) + state(b, other=b.rename("rain"))


def table(rows=600, seed=0):
    rng = np.random.default_rng(seed).random((rows, 2))
    i = np.arange(rows)
    columns = {"oid": i % 3, "mag": rng[:, 0], "rb": rng[:, 1], "n": i % 5, "ra": i * 11.0}
    days = pd.date_range("2020-01-01", periods=rows, freq="D")
    return pd.DataFrame(columns | {"band": np.where(i % 2, "g", "r"), "day": days})


def merging(run, first, second, job="--var mag --groupby oid"):
    """Return the error of merging the states of two jobs, or None."""
    for name, line in {"a.nc": first, "b.nc": second}.items():
        run(f"describe {line} {job} --save-state {name} --overwrite")
    try:
        xmoments.open_state("a.nc") + xmoments.open_state("b.nc")
    except ValueError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    "first, second, may_merge",
    [
        ("--where rb>0.5", "--where rb>0.50", False),
        ("--where rb>0.3", "--where rb<0.7", False),
        ("--where rb>0.5", "--where rb<=.5", True),
        ("--where band==g", "--sel band=r", True),
        ("--where band!=g", "--where band==g", True),
        ("--where band==g", "--where rb>0.5", False),
        ("--where n<3", "--where n>2", True),
        ("--sel day=2020", "--sel day=2020-10..", False),
        ("--where day>2020", "--where day<2021-01-01", True),
        ("--sel day.month=11..2", "--sel day.month=3..10", True),
        ("--sel day.month=11..2", "--sel day.month=1", False),
        ("--sel ra=-60..60", "--sel ra=290..330", False),
        ("--sel ra=300..60", "--sel ra=100..200", True),
        ("--tag one", "--tag two", True),
    ],
)
def test_cuts_of_one_table_merge_only_if_they_can_share_no_row(run, first, second, may_merge):
    table().to_parquet("t.parquet")
    error = merging(run, f"t.parquet {first}", f"t.parquet {second}")
    assert error is None if may_merge else "rows with the same values" in error


def test_rows_are_known_in_any_file_and_other_rows_are_not(run):
    table().to_parquet("t.parquet", row_group_size=7)
    table().assign(note="x").to_csv("copy.csv", index=False)
    table(601).to_parquet("grown.parquet")
    table(seed=1).to_parquet("other.parquet")
    table().assign(oid=(table().oid + 1) % 3).to_parquet("stars.parquet")
    for same in "copy.csv", "grown.parquet", "other.parquet t.parquet":
        assert "counted twice" in merging(run, "t.parquet", same)
        assert "counted twice" in merging(run, same, "t.parquet")
    assert merging(run, "t.parquet", "other.parquet") is None
    assert merging(run, "t.parquet", "stars.parquet") is None


def test_arrays_without_labels_are_known_by_all_of_their_values(run):
    zeros = xr.DataArray(np.zeros((2001, 300), "f4"), dims=["time", "x"], name="v")
    zeros[100:105, 200] = [1, 2, 3, 4, 5]
    zeros[:2000].to_netcdf("a_in.nc")
    zeros[:2000].astype(float).chunk(170).to_zarr("copy.zarr", consolidated=False)
    zeros.to_netcdf("grown.nc")
    zeros[1999, 7] = 1
    zeros[:2000].to_netcdf("other.nc")
    for same in "copy.zarr", "grown.nc":
        assert "counted twice" in merging(run, "a_in.nc", same, "--dim time")
    assert merging(run, "a_in.nc", "other.nc", "--dim time") is None


@pytest.mark.parametrize(
    "first, second, job, may_merge",
    [
        ("bare.nc --sel lat=10..30", "bare.nc --sel lat=20..40", "--dim time", False),
        ("bare.nc --sel lat=10..30", "bare.nc", "--dim time --dim lat", False),
        ("bare.nc --sel lat=10..20", "bare.nc --sel lat=30..40", "--dim lat --dim time", True),
        ("steps.nc --sel time=0..6", "steps.nc --sel time=2..", "--dim time", False),
        ("steps.nc --sel time=0..6", "steps.nc --sel time=7..", "--dim time", True),
        ("steps.nc --sel time=..6", "steps2.nc --sel time=..6", "--dim time", True),
        ("steps.nc later.nc", "later.nc", "--dim time", False),
        ("early.nc late.nc", "late.nc", "--dim lat", False),
        ("late.nc early.nc", "early.nc --sel time=2000-01-02..", "--dim lat", False),
        ("early.nc late.nc --sel time=..2000-01-08", "late.nc", "--dim lat --dim time", False),
        ("early.nc late.nc --sel time=..2000-01-06", "late.nc", "--dim lat --dim time", True),
    ],
)
def test_cuts_and_files_of_arrays_that_lack_some_labels(run, first, second, job, may_merge):
    grid = noise(time=12, lat=4)[1].rename("v")
    bare, dated = grid.assign_coords(lat=[10, 20, 30, 40]), grid.assign_coords(time=TIMES["days"])
    steps = bare.assign_coords(time=range(12))
    files = {"bare": bare, "steps": steps, "steps2": steps + 1}
    files |= {"later": (steps + 2).assign_coords(time=range(12, 24))}
    for name, array in (files | {"early": dated[:6], "late": dated[6:]}).items():
        array.to_netcdf(f"{name}.nc")
    error = merging(run, first, second, job)
    assert error is None if may_merge else "counted twice" in error


def test_the_command_leaves_a_total_as_it_was(run):
    X.to_netcdf("in.nc")
    job, merge = (
        "describe in.nc --dim time --overwrite",
        "merge total.nc new.nc --save-state total.nc --overwrite",
    )
    run(f"{job} --sel time=..2000-01-06 --stats mean,max --save-state total.nc")
    before = Path("total.nc").read_bytes()
    for options, cause in {
        "--sel time=2000-01-06.. --stats max": "new.nc.*time 2000-01-06.*--tag.*--allow-repeats",
        "--sel time=2000-01-07..": "'total.nc' has min, max",
    }.items():
        run(f"{job} {options} --save-state new.nc")
        assert pd.Series([run(merge, status=1).err]).str.contains(cause).all()
        assert Path("total.nc").read_bytes() == before
