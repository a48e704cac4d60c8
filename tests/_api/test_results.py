import inspect
import subprocess
import sys

import numpy as np
import pint_xarray
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import W, X, noise, series

import xmoments

ATTRS = {
    "units": "K",
    "long_name": "air temperature",
    "standard_name": "air_temperature",
    "cell_methods": "area: mean",
    "valid_range": [0, 400],
    "actual_range": [1, 16],
    "ancillary_variables": "tas_qc",
    "source": "model",
}


def temperatures(**attrs):
    return series(X).rename("tas").assign_attrs(ATTRS | attrs)


def test_results_keep_name_order_and_independent_coordinates():
    values, _ = noise(a=2, time=5, b=3)
    values = values.astype("f4").assign_coords(b=[7, 8, 9], day=("time", X), level=2.0)
    values.encoding = {"dtype": "int16", "scale_factor": 0.1}
    found = values.wmoments.var("time")
    assert (found.name, found.dims, found.dtype) == ("v", ("a", "b"), np.float64)
    assert set(found.coords) == {"b", "level"}
    assert found.encoding == {}
    assert values.wmoments.count("time").dtype == np.int64
    assert values.wmoments.mean().dims == values.wmoments.mean(...).dims == ()
    xr.testing.assert_equal(values.wmoments.mean([]), values.astype(float))
    assert xr.DataArray(3.0).wmoments.mean() == 3
    assert values.b.wmoments.mean([]).name == "b"


def test_attributes_stay_unless_the_statistic_makes_them_false():
    data = temperatures()
    assert data.wmoments.mean().attrs == {
        "units": "K",
        "long_name": "mean of air temperature",
        "standard_name": "air_temperature",
        "cell_methods": "area: mean time: mean",
        "source": "model",
    }
    assert data.wmoments.var().attrs == {
        "units": "K^2",
        "units_metadata": "temperature: difference",
        "long_name": "variance of air temperature",
        "cell_methods": "area: mean time: variance",
        "source": "model",
    }
    skew = {"units": "1", "long_name": "skewness of air temperature", "source": "model"}
    assert data.wmoments.skew().attrs == skew
    assert data.wmoments.count().attrs.keys() == {"long_name", "source"}
    assert data.attrs == ATTRS


@pytest.mark.parametrize(
    "units, std, moment3",
    [
        ("m2", "m2", "(m2)^3"),
        ("m s-1", "m s-1", "(m s-1)^3"),
        ("1", "1", "1"),
        ("1e-3", "1e-3", "(1e-3)^3"),
        ("days since 2000-01-01", "days", "days^3"),
    ],
)
def test_units_are_rewritten(units, std, moment3):
    found = temperatures(units=units).wmoments.describe(stats=["mean", "std", "moment3"])
    assert [array.attrs["units"] for array in found.values()] == [units, std, moment3]
    assert "units_metadata" not in found["std"].attrs


def test_cell_methods_use_only_names_that_cf_allows():
    data = temperatures(cell_methods="area: sum (interval: 1 km) t: mean").rename(time="t")
    assert "cell_methods" not in data.wmoments.std().attrs
    named = data.assign_coords(t=("t", X, {"standard_name": "time"}))
    expected = "area: sum (interval: 1 km) time: standard_deviation"
    assert named.wmoments.std().attrs["cell_methods"] == expected
    assert data.wmoments.coarsen(t=5).mean().attrs["cell_methods"].endswith("km) t: mean")


def test_keep_attrs_follows_the_argument_and_then_the_option():
    data = temperatures().to_dataset().assign_attrs(title="run")
    assert data.wmoments.mean().attrs == {"title": "run"}
    with xr.set_options(keep_attrs=False):
        found = data.wmoments.mean()
        assert found.attrs == found.tas.attrs == {}
        assert data.wmoments.mean(keep_attrs=True).tas.attrs["units"] == "K"


@pytest.mark.parametrize("lazy", [False, True])
def test_quantities_give_quantities(lazy, tmp_path):
    units = pint_xarray.unit_registry
    data = series(X, time=("time", X, {"units": "s"}))
    data = (data.chunk(2) if lazy else data).pint.quantify("degC")
    weights = series(W, time=X).pint.quantify("m^2")
    data.wmoments.state(weights=weights).save(tmp_path / "state.nc")
    reopened = xmoments.open_state(tmp_path / "state.nc")
    for found in data.wmoments.describe(weights=weights), reopened.describe():
        assert found["mean"].pint.units == units.degC
        assert found["std"].pint.units == units.delta_degC
        assert found["var"].pint.units == units.delta_degC**2
        assert found["skew"].pint.units == units.dimensionless
        assert found["count"].pint.units is None
        assert_allclose(found["mean"].pint.magnitude, 4.5)


def test_coordinates_and_floors_may_be_quantities():
    data = series(X, time=("time", [1.0, 2, 3, 4, 5], {"units": "s"})).pint.quantify("m")
    assert_allclose(data.wmoments.groupby_bins("time", [0, 2, 5]).mean().pint.magnitude, [1.5, 9])
    floor = 100 * pint_xarray.unit_registry.cm
    assert_allclose(xmoments.error_weights(data, floor=floor), 1 / (X**2 + 1))


@pytest.fixture
def mixed():
    values, weights = noise(time=6, lat=3)
    return xr.Dataset(
        {
            "tas": values.assign_attrs(cell_measures="area: area", grid_mapping="crs"),
            "index": values[:, 0],
            "w": weights,
            "note": ("time", list("abcdef")),
            "time_bnds": (["time", "side"], np.zeros((6, 2))),
            "qc": (["time", "lat"], np.zeros((6, 3), int), {"flag_values": [0, 1]}),
            "mask": ("lat", [True, False, True], {"comment": "land"}),
            "area": ("lat", [1.0, 2, 1]),
            "crs": 0,
        },
        {"time": ("time", range(6), {"bounds": "time_bnds"})},
    )


def test_a_dataset_reduces_its_data_and_passes_the_static_through(mixed):
    found = mixed.wmoments.var("time")
    assert set(found) == {"tas", "index", "w", "mask", "area", "crs"}
    xr.testing.assert_identical(found["mask"], mixed["mask"])
    xr.testing.assert_allclose(found.tas, mixed.tas.var("time", ddof=1))
    assert found.tas.attrs["cell_measures"] == "area: area"

    assert set(mixed.wmoments.var("time", weights="w")) == {"tas", "mask", "area", "crs"}
    assert set(mixed.wmoments.var()) == {"tas", "index", "w", "mask", "crs"}
    found = mixed.wmoments.describe("lat", stats=["mean", "std"], weights="area")
    assert {"tas_mean", "tas_std", "mask_mean", "index", "time_bnds"} < set(found)
    assert "cell_measures" not in found.tas_mean.attrs
    assert found.time.attrs == {"bounds": "time_bnds"}


def test_coordinates_lose_references_to_what_is_gone(mixed):
    assert mixed.tas.wmoments.mean("lat").time.attrs == {}
    assert mixed.wmoments.rolling(time=2).mean().time.attrs == {}
    assert mixed.time.attrs == {"bounds": "time_bnds"}


def test_a_dataset_with_nothing_to_reduce_says_why(mixed):
    with pytest.raises(ValueError, match="'note' is not numeric.*'qc' holds flags.*'mask' lacks"):
        mixed[["note", "qc", "mask"]].wmoments.mean("time")


def test_describe_never_overwrites_a_name(mixed):
    with pytest.raises(ValueError, match="'tas_mean' is taken"):
        mixed.rename(mask="tas_mean").wmoments.describe("time")


def test_lazy_results_in_uneven_chunks_can_be_saved(mixed, tmp_path):
    data = mixed.assign_coords(height=("lat", [1.0, 2, 3])).chunk(time=(1, 3, 2), lat=(1, 2))
    results = data.wmoments.describe("time"), data.wmoments.rolling(time=2).var()
    for i, found in enumerate(results):
        found.to_zarr(tmp_path / f"{i}.zarr")
        xr.testing.assert_identical(xr.open_zarr(tmp_path / f"{i}.zarr"), found)


def test_only_the_documented_names_are_public_and_import_is_light():
    assert {name for name in dir(xmoments) if not name.startswith("_")} == set(xmoments.__all__)
    code = "import sys, xmoments; print(sorted({'numba', 'dask.array'} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_displays_show_names_literally():
    data = series(X).rename("<b>\x1b[2J")
    for shown in (
        data.wmoments.state(),
        data.wmoments.coarsen(time=5),
        data.wmoments.rolling(time=2),
    ):
        assert r"<b>\x1b[2J" in repr(shown)
        assert r"&lt;b&gt;\x1b[2J" in shown._repr_html_()


@pytest.mark.parametrize(
    "old, new",
    [
        ("time: mean", "time: variance"),
        ("time: point", "time: variance"),
        ("area: time: mean where sea", "area: mean where sea time: variance"),
        ("area: mean time: mean (interval: 1 hr)", "area: mean time: variance"),
        ("time: maximum", None),
        ("time: mean within years time: mean over years", None),
    ],
)
def test_cell_methods_name_an_axis_once(old, new):
    assert temperatures(cell_methods=old).wmoments.var().attrs.get("cell_methods") == new


def test_powers_of_decibels_are_no_units_and_quantization_is_forgotten():
    data = temperatures(units="dBZ", _QuantizeBitGroomNumberOfSignificantDigits=3)
    found = data.wmoments.describe()
    assert [found[name].attrs.get("units") for name in ("mean", "std", "var")] == [
        "dBZ",
        "dBZ",
        None,
    ]
    assert "dBZ^2" in found["var"].long_name
    assert not [key for array in found.values() for key in array.attrs if "Quantize" in key]
    assert temperatures(units="dbar").wmoments.var().units == "dbar^2"


def test_each_method_shows_its_keywords_and_their_true_defaults():
    x = series(X)
    for method in x.wmoments.kurtosis, x.wmoments.jackknife, x.wmoments.state().skew:
        parameters = inspect.signature(method).parameters
        shared = {"unbiased", "min_count", "within"}
        assert all(f"\n{name} : " in method.__doc__ for name in shared & parameters.keys())
        assert shared <= parameters.keys()
        defaults = {name: own.default for name, own in parameters.items()}
        xr.testing.assert_identical(method(**defaults), method())
    assert "period" not in inspect.signature(x.wmoments.state).parameters
