import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from routes import ROUTES, fading, jackknife
from samples import W, X, noise, series

import xmoments

BOTH = ["min", "max"]


@pytest.mark.parametrize("route", [route for route in ROUTES if route not in (jackknife, fading)])
@pytest.mark.parametrize(
    "values, expected",
    [
        ([1, np.inf, 2], [1, np.inf]),
        ([np.inf] * 3, [np.inf] * 2),
        ([-np.inf, -5, -3], [-np.inf, -3]),
    ],
)
def test_an_infinite_value_is_one_like_any_other(route, values, expected):
    found = route(
        {"values": np.array(values), "weights": np.ones(3)}, np.asarray, stats=[*BOTH, "mean"]
    )
    assert_array_equal(found.to_dataarray(), [*expected, np.nan])


def test_extremes_equal_those_of_xarray():
    values, weights = noise(time=60, star=5)
    values = values.assign_coords(time=xr.date_range("2000", periods=60))
    used = values.where(weights > 1)
    for group in (lambda m: m.groupby("time.month"), lambda m: m.rolling(time=4, min_periods=2)):
        for name in BOTH:
            found = getattr(group(values.wmoments), name)(weights=weights > 1)
            xr.testing.assert_equal(found, getattr(group(used), name)())
    assert np.isnan(series(X).wmoments.max(min_count=6))


def test_extremes_have_the_units_of_the_data():
    found = series(X).assign_attrs(units="K", standard_name="air_temperature").wmoments.max()
    assert (found.units, found.cell_methods) == ("K", "time: maximum")


@pytest.mark.parametrize("name", ["state.nc", "state.zarr"])
@pytest.mark.parametrize("chunks", [None, {}])
def test_a_saved_state_tells_infinite_spoilt_and_empty_apart(tmp_path, name, chunks):
    values = xr.DataArray(
        [[-np.inf, np.inf], [np.nan, 1], [np.nan] * 2, [0, 0]], dims=["star", "time"]
    )
    weights = xr.DataArray([1, 1, 1, 0], dims="star")
    values.wmoments.state("time", stats=BOTH, weights=weights, skipna=False).save(tmp_path / name)
    later = xr.full_like(values, 5).wmoments.state(
        "time", stats=BOTH, weights=weights + 1, skipna=False
    )
    total = xmoments.open_state(tmp_path / name, chunks) + later
    assert_array_equal(
        [total.min(), total.max()], [[-np.inf, np.nan, np.nan, 5], [np.inf, np.nan, np.nan, 5]]
    )


def test_a_merge_keeps_the_extremes_only_if_both_sides_do():
    full = series(X).wmoments.state(weights=W, stats=BOTH, tag="full")
    plain = series(X).wmoments.state(weights=W, tag="plain")
    assert (full + series(X).wmoments.state(weights=W, stats=BOTH, tag="again")).max() == 16
    for total in full + plain, plain + full:
        assert total.kurtosis() == xmoments.merge([plain] * 2, allow_repeats=True).kurtosis()
        with pytest.raises(ValueError, match=r"state\(\.\.\., stats=\['max'\]\)"):
            total.max()


def test_the_command_gives_and_saves_extremes(run):
    series(X).rename("x").to_netcdf("in.nc")
    assert run("describe in.nc --dim time --stats min,max").out.split()[-2:] == ["1", "16"]
    run("describe in.nc --dim time --stats max --save-state with.nc")
    run("describe in.nc --dim time --stats mean --save-state without.nc")
    assert run("merge with.nc --stats min,skew").out.split()[-2:] == ["1", "1.519167"]
    assert (
        "lacks 'min'" in run("merge with.nc without.nc --stats min --allow-repeats", status=1).err
    )
