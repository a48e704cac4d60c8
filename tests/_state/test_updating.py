"""No save loses data: not a file that is no state, and not another program's update."""

import contextlib
import multiprocessing
import os
import shutil
import signal
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from samples import noise, peak_of

import xmoments
from xmoments._state import saving
from xmoments._storage import writing

X = noise(star=3, time=40)[1].rename("v").assign_coords(time=xr.date_range("2000", periods=40))
FORMATS = sorted((Path(__file__).parent / "formats").iterdir())


def night(i, **options):
    return X.isel(time=[i]).wmoments.state("time", **options)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_file_that_is_no_state_is_not_replaced(tmp_path, lazy):
    X.to_netcdf(tmp_path / "survey.nc")
    (tmp_path / "notes.nc").write_text("not NetCDF")
    state = (X.chunk() if lazy else X).wmoments.state("time")
    for path in tmp_path / "survey.nc", tmp_path / "notes.nc":
        before = path.read_bytes()
        with pytest.raises(ValueError, match="no state.*overwrite=True"):
            state.save(path)
        with pytest.raises(ValueError, match=path.name):
            state.add_to(path)
        assert path.read_bytes() == before
        state.save(path, overwrite=True)
        assert (xmoments.open_state(path).count() == 40).all()


@pytest.mark.parametrize("name", ["total.nc", "total.zarr"])
def test_an_update_is_never_lost(tmp_path, name):
    path = tmp_path / name
    started = night(0).add_to(path)
    ours, theirs = (xmoments.open_state(path) for _ in range(2))
    for i in 1, 2:  # its own saves are no change
        ours += night(i)
        ours.save(path)
    for stale in night(3) + theirs, started + night(3):
        with pytest.raises(ValueError, match="has changed.*add_to"):
            stale.save(path)
    total = night(3).add_to(path)
    (total + night(4)).save(path)
    xr.testing.assert_allclose(xmoments.open_state(path).var(), X[:, :5].wmoments.var("time"))


@pytest.mark.parametrize("name", ["total.nc", "total.zarr"])
def test_saving_a_merge_over_its_source_drops_no_statistic(tmp_path, name):
    night(0, stats=["max"]).save(path := tmp_path / name)
    total = xmoments.open_state(path) + night(1)
    with pytest.raises(ValueError, match="has 'min', 'max'.*overwrite=True"):
        total.save(path)
    assert "max" in xmoments.open_state(path).stats
    total.save(path, overwrite=True)
    xr.testing.assert_identical(xmoments.open_state(path).count(), total.count())


def test_add_to_drops_no_statistic(tmp_path):
    path = tmp_path / "total.nc"
    night(0, errors=2.0, stats=["max"]).add_to(path)
    before = path.read_bytes()
    for options, lost in ({"errors": 2.0}, "'max'"), ({"weights": [1], "stats": ["max"]}, "'chi2'"):
        with pytest.raises(ValueError, match=lost):
            night(1, **options).add_to(path)
    assert path.read_bytes() == before


def add_nights(path, worker, barrier):
    states = [night(i) for i in range(worker, 40, 8)]
    barrier.wait()
    for i, state in enumerate(states):
        if (worker, i) == (3, 2):  # with the lock held, and the new total written
            kill = lambda *_: os.kill(os.getpid(), signal.SIGKILL)  # noqa: E731
            mock.patch("xmoments._storage.writing._move_in", kill).start()
        state.add_to(path)


def test_eight_processes_lose_nothing_although_one_is_killed(tmp_path):
    (night(0) + night(1)).count()  # so that they needn't all compile
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["xmoments._kernels.merge", "dask.array", "netCDF4", "pytest"])
    path, barrier = tmp_path / "total.nc", context.Barrier(8)
    workers = [context.Process(target=add_nights, args=(path, i, barrier)) for i in range(8)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(200)
    assert [worker.exitcode for worker in workers] == [0, 0, 0, -signal.SIGKILL, 0, 0, 0, 0]
    expected = X.drop_isel(time=[19, 27, 35]).wmoments.describe("time")
    xr.testing.assert_allclose(xmoments.open_state(path).describe(), expected)


@pytest.mark.parametrize("old", FORMATS, ids=lambda path: path.name)
def test_states_of_earlier_formats_take_new_data(old, tmp_path):
    path = tmp_path / old.name
    (shutil.copytree if old.is_dir() else shutil.copy)(old, path)
    before = xmoments.open_state(old)
    more = xmoments.MomentState.from_dataset(before.to_dataset().copy(deep=True))
    total = more.add_to(path, allow_repeats=bool(before.tags) or "record" in old.name)
    assert xmoments.open_state(path).tags == before.tags
    xr.testing.assert_equal(total.count(keep_attrs=False), 2 * before.count(keep_attrs=False))


def test_a_saved_record_still_knows_its_labels_and_its_rows():
    saved = xmoments.open_state(FORMATS[0].with_name("format1_record.nc"))
    table = xr.Dataset({"v": ("row", [1.0, 2, 4])})
    days = table.assign_coords(row=xr.date_range("2000", periods=3)).rename(row="time")
    with pytest.raises(ValueError, match="time 2000-01-03"):
        saved + days.isel(time=[2]).wmoments.state()
    with pytest.raises(ValueError, match="rows of"):
        saved + xmoments.with_source(table.wmoments.state(), table)
    assert (saved + table.wmoments.state()).count().v == 9


def test_one_long_id_costs_no_more_than_its_own_length(tmp_path):
    def peak(length):
        ids = np.array([f"star {i}" for i in range(5000)] + ["x" * length], object)
        ones = xr.DataArray(np.ones(len(ids)), {"star": ids})
        ones.wmoments.state([]).save(tmp_path / "night.nc")

        def update():
            ones.wmoments.state([]).save(tmp_path / "total.nc")
            xmoments.open_state(tmp_path / "night.nc").add_to(tmp_path / "total.nc")

        return peak_of(update)

    assert peak(5000) < 1.5 * peak(9)


@pytest.mark.parametrize("name", ["total.nc", "total.zarr"])
def test_without_locks_the_second_of_two_updates_is_refused(name, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "turn_at", lambda path: contextlib.nullcontext(False))
    first, second, third = (xr.DataArray([value]).wmoments.state() for value in (1.0, 2.0, 6.0))
    first.add_to(path := tmp_path / name)

    def overtaken(saved):
        second.add_to(path)
        return (third + xmoments.MomentState._of(saved))._summary

    with pytest.raises(ValueError, match="no locks.*run this job again"):
        saving.update(path, overtaken)
    assert third.add_to(path).mean() == 3
    assert [own.name for own in tmp_path.iterdir()] == [name]
