from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xmoments

X = xr.DataArray(np.arange(12.0).reshape(3, 4), {"star": [5, 6, 7], "time": range(4)})


def night(i, tag):
    return X.isel(time=[i]).wmoments.state("time", tag=tag)


def test_a_night_is_not_counted_twice_unless_that_is_meant():
    nights = [night(0, "Monday"), night(1, "Tuesday"), night(2, None)]
    total = xmoments.merge(nights)
    assert total.tags == {"Monday", "Tuesday"}
    assert "'Monday'" in repr(total)
    for again in lambda: total + nights[1], lambda: xmoments.merge([*nights, *nights[1:]]):
        with pytest.raises(ValueError, match="'Tuesday'.*allow_repeats"):
            again()
    assert (xmoments.merge([*nights, total], allow_repeats=True).count() == 6).all()
    assert ((total + night(3, None)).count() == 4).all()


def test_only_selections_drop_the_tags():
    state = X.chunk(time=2).wmoments.groupby(X.time // 2).state(tag="all")
    kept = state.compute(), state.persist(), state.reduce("star"), sum([state])
    assert [own.tags for own in kept] == [{"all"}] * 4
    assert state.sel(star=[5]).tags == state.isel(star=[1]).tags == set()
    with pytest.raises(TypeError, match="tag must be text"):
        X.wmoments.state(tag=20261224)


@pytest.mark.parametrize("name", ["state.nc", "state.zarr"])
def test_ten_thousand_tags_are_saved(tmp_path, name):
    tags = {f"nuit n° {i}\n\0" for i in range(10_000)}
    night(0, tags).save(tmp_path / name)
    assert xmoments.open_state(tmp_path / name).tags == tags
    assert xmoments.open_state(tmp_path / name, chunks="auto").tags == tags


def test_states_of_the_first_release_have_no_tags():
    files = sorted((Path(__file__).parent / "formats").glob("*1*.nc"))
    files = [file for file in files if not file.stem.endswith(("record", "table", "cut"))]
    assert files
    for old in map(xmoments.open_state, files):
        assert old.tags == set()
        xr.testing.assert_equal(
            (old + old).count(keep_attrs=False) // 2, old.count(keep_attrs=False)
        )
