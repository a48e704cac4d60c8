"""Arrays and labels of astropy, pandas and NumPy's newer dtypes."""

import astropy.units as u
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.time import Time
from astropy.utils.masked import Masked
from numpy.testing import assert_allclose
from samples import W, X, series

import xmoments

LAST = [False] * 5 + [True]


def wrapped(data, lazy=False):
    return xr.DataArray(
        da.from_array(data, 2, name=False, asarray=False) if lazy else data, dims="time"
    )


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("unit", [1, u.Jy])
def test_what_astropy_masks_is_left_out(lazy, unit):
    plain = series([*X, 900])
    values, ones = (wrapped(Masked(a * unit, LAST), lazy) for a in (plain.values, np.ones(6)))
    for data, weights in (
        (values, None),
        (plain, ones),
        (plain, ones.data),
        (plain, xmoments.error_weights(ones)),
    ):
        found = data.wmoments.describe(weights=weights)
        assert_allclose([found["count"], found["var"]], [5, 36.5])
        assert_allclose(data.wmoments.rolling(time=6, min_periods=1).var(weights=weights)[-1], 36.5)
    assert plain.wmoments.groupby(ones).count().values.tolist() == [5]
    assert np.isnan(xmoments.gap_weights(values, "time", times=plain).values).tolist() == LAST


@pytest.mark.parametrize("mask", [np.ma.masked_array, Masked])
def test_masked_weights_of_any_dtype(mask):
    for weights in np.ones(6, bool), np.ones(6, "i2"):
        assert series([*X, 900]).wmoments.mean(weights=mask(weights, LAST)) == 6


def test_an_astropy_unit_is_the_units():
    jansky = wrapped(X[2:] * u.Jy)
    assert jansky.wmoments.var().attrs["units"] == "Jy^2"
    with pytest.raises(ValueError, match="units.*'mJy' and 'Jy'"):
        wrapped([1000, 2000] * u.mJy).wmoments.state() + jansky.wmoments.state()
    named = series(X[:2]).assign_attrs(units="Jy")
    assert_allclose((named.wmoments.state() + jansky.wmoments.state()).var(), 36.5)
    assert_allclose(xmoments.error_weights(jansky, floor=1000 * u.mJy), 1 / (X[2:] ** 2 + 1))


def test_astropy_times_and_periods():
    x, days = series(X), X * 0.37
    expected = xmoments.phase_weights(x, "time", period=0.5, times=series(days))
    found = xmoments.phase_weights(
        x, "time", period=xr.DataArray(12 * u.h), times=wrapped(days * u.d)
    )
    assert_allclose(found, expected)
    with pytest.raises(TypeError, match="astropy's Quantity.*to_value"):
        xmoments.phase_weights(x, "time", period=0.5 * u.d, times=series(days))
    with pytest.raises(TypeError, match=r"astropy's Time.*times\.mjd"):
        xmoments.phase_weights(x, "time", period=0.5, times=Time(55000 + days, format="mjd"))


def test_error_weights_of_a_plain_array():
    assert_allclose(series(X).wmoments.mean(weights=xmoments.error_weights(W**-0.5)), 4.5)


BANDS = ["g"] * 5 + ["r"] * 5


@pytest.mark.parametrize(
    "labels",
    [
        np.array(BANDS, np.dtypes.StringDType()),
        pd.Categorical(BANDS),
        pd.array(BANDS, "string"),
        pd.array([1] * 5 + [2] * 5, "Int64"),
    ],
    ids=["StringDType", "categories", "string", "nullable"],
)
def test_results_by_labels_of_any_dtype_can_be_saved(labels, tmp_path):
    if labels.dtype.kind == "T" and np.lib.NumpyVersion(np.__version__) < "2.3.0":
        pytest.skip("this NumPy crashes when xarray copies such an array")
    data = series([*X, *2 * X], band=("time", labels)).rename("x")
    data.wmoments.groupby("band").state().save(tmp_path / "state.nc")
    grouped = data.wmoments.groupby("band").var(), xmoments.open_state(tmp_path / "state.nc").var()
    for found in grouped:
        found.to_netcdf(tmp_path / "out.nc")
        found.to_zarr(tmp_path / "out.zarr", mode="w")
        for path in "out.nc", "out.zarr":
            back = xr.load_dataset(tmp_path / path)
            assert back.band.values.tolist() == [labels[0], labels[9]]
            assert_allclose(back.x, [36.5, 146])
    data.wmoments.state([]).save(tmp_path / "points.nc")
    data.wmoments.rolling(time=2).mean().to_netcdf(tmp_path / "kept.nc")
    for kept in (
        xr.load_dataset(tmp_path / "kept.nc"),
        xmoments.open_state(tmp_path / "points.nc").mean(),
    ):
        assert kept.band.values.tolist() == list(labels)


@pytest.mark.parametrize("part, label", [("hour", 3), ("month", 7)])
def test_times_with_a_zone_are_grouped_by_the_local_clock(part, label, tmp_path):
    data = series(X, time=pd.date_range("2020-07-01 03:00", periods=5, tz="Asia/Tokyo"))
    data.wmoments.groupby(f"time.{part}").var().to_netcdf(tmp_path / "out.nc")
    found = xr.load_dataarray(tmp_path / "out.nc")
    assert found[part].values.tolist() == [label]
    assert_allclose(found, 36.5)


def test_a_missing_date_has_no_season():
    times = np.array(["2020-07-01"] * 5 + ["NaT"], "M8[s]")
    found = series([*X, 900], time=times).wmoments.groupby("time.season").mean()
    assert found.to_series().to_dict() == {"JJA": 6}


def test_results_by_ztf_ids_can_be_saved(data_folder, tmp_path):
    table = pd.read_parquet(data_folder / "archives/ztf_detections.parquet").reset_index()
    expected = table.magpsf.astype(float).groupby(table.oid).var()
    groups = table[["oid", "magpsf"]].to_xarray().wmoments.groupby("oid")
    groups.state().save(tmp_path / "state.zarr")
    for found in groups.var(), xmoments.open_state(tmp_path / "state.zarr").var():
        found.to_netcdf(tmp_path / "out.nc")
        back = xr.load_dataset(tmp_path / "out.nc")
        assert back.oid.values.tolist() == expected.index.tolist()
        assert_allclose(back.magpsf, expected)
