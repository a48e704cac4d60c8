import datetime
import os
import re
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from oracle import STATS, assert_cell
from samples import W, X, noise, series

import xmoments

FORMATS = Path(__file__).parent / "formats"
DATES = pd.date_range("2000-03-25", periods=3, unit="ns")
LABELS = {
    "integers": np.array([0, 2**64 - 1, 7], "u8"),
    "floats": np.array([0.1, np.nan, np.inf], "f4"),
    "booleans": [True, False, True],
    "text": ["é", "a b", "星"],
    "odd text": np.array(["", "a\0b", None], object),
    "bytes": [b"a", b"\xff", b""],
    "dates": DATES + pd.Timedelta(1, "ns"),
    "far dates": np.array(["1000-01-01", "NaT", "3000-01-01"], "M8[s]"),
    "days": DATES.date,
    "durations": DATES - DATES[0],
    "360_day": xr.date_range("0001-02-29", periods=3, calendar="360_day"),
    "standard cftime": xr.date_range("1999", periods=3, use_cftime=True),
    "zoned": DATES.tz_localize("Europe/Paris"),
    "fixed zone": DATES.tz_localize(datetime.timezone(datetime.timedelta(hours=2))),
    "bins": pd.interval_range(0.0, 3.0, closed="left"),
    "date bins": pd.interval_range(DATES[0], periods=3),
    "categories": pd.CategoricalIndex(["b", None, "a"], ["b", "z", "a"], ordered=True),
    "periods": DATES.to_period("D"),
    "nullable": pd.Index([1, None, 3], "Int64"),
    "mixed": np.array([1, "a", (2, 3.5)], object),
    "levels": pd.MultiIndex.from_arrays([list("aab"), DATES], names=["site", "day"]),
}


@pytest.fixture(params=["state.nc", "state.zarr"])
def path(request, tmp_path):
    return tmp_path / request.param


def assert_same(found, expected):
    a, b = found.describe(stats=STATS).compute(), expected.describe(stats=STATS)
    xr.testing.assert_identical(a, b)
    assert {n: v.dtype for n, v in a.coords.items()} == {n: v.dtype for n, v in b.coords.items()}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_any_labels_survive(labels, path):
    values, weights = noise(star=3, time=6)
    if isinstance(labels, pd.MultiIndex):
        values = values.assign_coords(xr.Coordinates.from_pandas_multiindex(labels, "star"))
    else:
        values = values.assign_coords(star=labels)
    whole = values.wmoments.state("time", weights=weights)
    fewest = int(isinstance(labels, pd.MultiIndex))  # empty levels have no dtype to keep
    for state in whole, whole.isel(star=0), whole.isel(star=slice(fewest)):
        state.save(path, overwrite=True)
        assert_same(xmoments.open_state(path), state)
    whole.save(path, overwrite=True)
    both = [xmoments.open_state(path, chunks={}), whole]
    assert xmoments.merge(both, allow_repeats=True).count().equals(2 * whole.count())


@pytest.mark.parametrize(
    "name", ["dates", "durations", "360_day", "standard cftime", "zoned", "text"]
)
def test_the_stored_form_survives_xarrays_own_writing_and_decoding(name, tmp_path):
    state = noise(star=3, time=6)[0].assign_coords(star=LABELS[name]).wmoments.state("time")
    state.to_dataset().assign(v_m5=("star", [1, 2, 3])).to_netcdf(tmp_path / "own.nc")
    assert_same(xmoments.MomentState.from_dataset(xr.load_dataset(tmp_path / "own.nc")), state)


def test_any_names_and_attributes_survive(path):
    attrs = {"flag": True, "none": None, "nested": {"a": (1, [2.5]), 3: b"x"}, 4: np.float32(0.1)}
    attrs |= {"array": np.eye(2, dtype="i2"), "nan": np.nan, "when": pd.Timestamp("2000"), "é": "ü"}
    data = xr.Dataset(
        {name: (["a/b", "time"], np.outer([1, 2], X), attrs) for name in ("x y", "x_y", "X_Y", 7)},
        {"x_y_count": ("a/b", [1, 2], attrs), "a/b": [3, 4]},
        attrs,
    )
    state = data.wmoments.state("time")
    state.save(path)
    found = xmoments.open_state(path).mean()
    assert repr(found.attrs) == repr(found.x_y_count.attrs) == repr(attrs)
    xr.testing.assert_equal(found, state.mean())
    assert repr(found[7].attrs) == repr(state.mean()[7].attrs)


def test_spoilt_and_empty_cells_are_not_taken_for_damage(path):
    values = xr.DataArray([[1, np.inf], [np.nan, np.nan], [1e200, -1e200]], dims=["star", "time"])
    state = values.chunk(1).wmoments.state("time")
    state.save(path)
    assert_same(xmoments.open_state(path), state)


@pytest.mark.parametrize("name", ["format1.nc", "format1.zarr"])
def test_files_of_every_format_open_whole(name):
    state = xmoments.open_state(FORMATS / name)
    found = state.describe(stats=STATS)
    assert found.attrs == {"title": "format 1", "checked": True}
    assert found.flux_var.attrs["units"] == "Jy^2"
    assert found.star.values.tolist() == ["Vega", "Mira"]
    assert found.ra.values.tolist() == [279.23, 34.84]
    assert list(found.indexes["depth_bins"]) == [pd.Interval(0, 5), pd.Interval(5, 10)]
    assert found.night.item() == xr.date_range("2026-02-30", periods=1, calendar="360_day")[0]
    assert_cell({s: found[f"flux_{s}"][0, 0] for s in STATS}, X + 1e12, W)
    assert_allclose(found.flux_count, [[5, 0], [5, 0]])
    assert found.flux_mean[1].isnull().all()
    assert_cell(
        {s: (state + state).describe(stats=STATS)[f"flux_{s}"][0, 0] for s in STATS},
        [*X + 1e12] * 2,
        [*W] * 2,
    )


def test_a_loaded_state_may_be_saved_over_its_file_and_a_lazy_one_not(path):
    state = series(X).wmoments.state()
    state.save(path)
    (xmoments.open_state(path) + series(X + 1).wmoments.state()).save(path)
    lazy = xmoments.open_state(path, chunks={}) + series(X + 2).wmoments.state()
    (link := path.with_stem("link")).symlink_to(path)
    for target in path, link:
        with pytest.raises(ValueError, match="still reads"):
            lazy.save(target)
    lazy.compute().save(link)
    assert xmoments.open_state(path).count() == 15
    with pytest.raises(ValueError, match="replaced"):
        lazy.compute()
    assert sorted(p.stem for p in path.parent.iterdir()) == ["link", "state"]


def test_a_lazy_state_is_not_saved_over_its_data(tmp_path):
    series(X).to_netcdf(path := tmp_path / "data.nc")
    with xr.open_dataarray(path, chunks={}) as data, pytest.raises(ValueError, match="is no state"):
        (data * 2).wmoments.state().save(path)
    assert_allclose(xr.load_dataarray(path), X)


def test_a_save_that_fails_leaves_the_old_state_and_nothing_else(path):
    series(X).wmoments.state().save(path)
    bad = series(X).chunk(2).wmoments.state([], weights=series([1, 1, -1, 1, 1]))
    with pytest.raises(ValueError, match="negative"):
        bad.save(path, overwrite=True)
    assert xmoments.open_state(path).count() == 5
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("left_over", [False, True])
@pytest.mark.parametrize("step", range(7))
def test_a_save_that_stops_at_any_step_leaves_a_whole_state(path, step, left_over, monkeypatch):
    old, new = series(X).wmoments.state(), series([*X, 1]).wmoments.state()
    old.save(path)
    if left_over and path.is_dir():
        shutil.copytree(path, f"{path}.previous")
    calls, frozen = [], path.parent.with_name(path.parent.name + "-at-the-kill")

    def stopping(function):
        def call(*args, **kwargs):
            is_swap = function.__name__ != "replace" or "draft.zarr/" not in str(args[1])
            calls.extend([function] * is_swap)
            if is_swap and len(calls) == step + 1:
                shutil.copytree(path.parent, frozen)  # what a kill would leave
                raise OSError("the disk is gone")
            return function(*args, **kwargs)

        return call

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", stopping(os.replace))
        patch.setattr(shutil, "copymode", stopping(shutil.copymode))
        try:
            new.save(path, overwrite=True)
        except OSError:
            assert xmoments.open_state(frozen / path.name).count() in (5, 6)
            new.save(frozen / path.name, overwrite=True)
            assert xmoments.open_state(frozen / path.name).count() == 6
            assert not (frozen / f"{path.name}.previous").exists()
            assert xmoments.open_state(path).count() in (5, 6)
        else:
            assert step >= len(calls) >= 2
            assert xmoments.open_state(path).count() == 6


def test_a_folder_that_is_no_store_is_never_replaced(tmp_path):
    (tmp_path / "notes.zarr").mkdir()
    (tmp_path / "notes.zarr" / "thesis.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="no Zarr store"):
        series(X).wmoments.state().save(tmp_path / "notes.zarr")
    with pytest.raises(ValueError, match=r"\.nc or \.zarr"):
        series(X).wmoments.state().save(tmp_path / "state.txt")


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("lost", ["v_m3/c/1", "v_count/c/0", "star/c/0", "v_e2", "star"])
def test_a_missing_chunk_or_variable_is_noticed(tmp_path, lost, chunks):
    values = noise(star=4, time=6)[0].assign_coords(star=range(4)).chunk(star=2)
    values.wmoments.state("time").save(path := tmp_path / "state.zarr")
    shutil.rmtree(path / lost) if (path / lost).is_dir() else (path / lost).unlink()
    with pytest.raises(ValueError, match="parts missing"):
        xmoments.open_state(path, chunks)


def test_a_field_that_was_never_written_is_noticed():
    stored = series(X).wmoments.state([]).to_dataset()
    stored["data_m4"][2] = np.nan
    for dataset in stored, stored.chunk(2):
        with pytest.raises(ValueError, match="parts missing"):
            xmoments.MomentState.from_dataset(dataset).compute()


def test_files_that_are_no_whole_state_say_so(tmp_path):
    path = tmp_path / "state.nc"
    with pytest.raises(FileNotFoundError):
        xmoments.open_state(path)
    series(X).to_netcdf(path)
    with pytest.raises(ValueError, match="no xmoments state"):
        xmoments.open_state(path)
    series(X).wmoments.state().save(path, overwrite=True)
    with netCDF4.Dataset(path, "a") as file:
        file.xmoments_format = 4
    with pytest.raises(ValueError, match="format 4, newer"):
        xmoments.open_state(path)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match="cut off"):
        xmoments.open_state(path)


@pytest.mark.parametrize("chunks", [None, "auto"])
@pytest.mark.parametrize("cells", [(), (1,), (3, 2)])
def test_a_changed_bit_in_a_file_is_an_error(tmp_path, cells, chunks):
    values = xr.DataArray(np.broadcast_to(X, (*cells, 5)), dims=[*"ab"[: len(cells)], "time"])
    state = values.wmoments.state("time")
    state.save(path := tmp_path / "state.nc")
    content, m2 = path.read_bytes(), state.to_dataset().data_m2.values.flat[0].tobytes()
    places = [found.start() for found in re.finditer(re.escape(m2), content)]
    assert places
    for place in places:
        changed = bytearray(content)
        changed[place + 6] ^= 4
        (copy := tmp_path / f"{place}.nc").write_bytes(changed)
        with pytest.raises(ValueError, match=f"{place}.nc' is a damaged state"):
            xmoments.open_state(copy, chunks).var().compute()


@pytest.mark.parametrize("chunks", [None, "auto"])
@pytest.mark.parametrize("dim", ["time", []])
def test_a_changed_bit_in_a_store_is_an_error(tmp_path, dim, chunks):
    series(X / 3).wmoments.state(dim).save(path := tmp_path / "state.zarr")
    chunk = path / "data_pivot" / ("c" if dim else "c/0")
    changed = bytearray(chunk.read_bytes())
    changed[-6] ^= 4
    chunk.write_bytes(changed)
    with pytest.raises(ValueError, match="state.zarr' is a damaged state"):
        xmoments.open_state(path, chunks).mean().compute()
