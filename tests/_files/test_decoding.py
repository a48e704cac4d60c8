"""The reader, on generated combinations of dtype, packing, sign, fill and limits."""

from fractions import Fraction

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from netCDF4 import default_fillvals
from numpy.testing import assert_allclose, assert_array_equal

import xmoments
from xmoments._files.decoding import reader_for


def read(stored, is_zarr=False, sentinels=(), **attrs):
    variable = xr.Variable(["n"], stored, attrs)
    return reader_for("v", variable, is_zarr, sentinels).numbers(variable.values)


@settings(max_examples=600)
@given(st.data(), st.sampled_from([1, 2, 4, 8]), st.booleans(), st.booleans(), st.booleans())
def test_integers_are_read_as_their_writer_meant(data, width, unsigned, disguised, is_zarr):
    """Draw what is meant in whole numbers, and then write it down in one of the usual ways."""
    meant = np.dtype(f"{'u' if unsigned else 'i'}{width}")
    on_disk = np.dtype(f"{'i' if unsigned else 'u'}{width}") if disguised else meant
    whole = st.integers(np.iinfo(meant).min, np.iinfo(meant).max)
    default = int(np.array(default_fillvals[on_disk.str[1:]], on_disk).astype(meant))
    low, high, fill, other = (
        *sorted(data.draw(st.tuples(whole, whole))),
        *data.draw(st.tuples(whole, whole)),
    )
    near = [n + step for n in (low, high, fill, other, default) for step in (-1, 0, 1)]
    numbers = [n for n in near if np.iinfo(meant).min <= n <= np.iinfo(meant).max]

    def written(number):
        typed = np.array(number, meant).astype(data.draw(st.sampled_from([meant, on_disk])))[()]
        return typed.item() if is_zarr else typed

    attrs, missing = {}, set()
    if disguised:
        attrs["_Unsigned"] = data.draw(st.sampled_from([str(unsigned), str(unsigned).lower()]))
    for key, number in ("_FillValue", fill), ("missing_value", other):
        if data.draw(st.booleans()):
            attrs[key] = written(number)
            missing.add(number)
    if "_FillValue" not in attrs and width > 1 and not is_zarr:
        missing.add(default)
    scale, offset = 1, 0
    if packed := data.draw(st.booleans()):
        kind = data.draw(st.sampled_from([np.float32, np.float64]))
        scale, offset = kind(data.draw(st.sampled_from([0.01, -0.25, 3]))), kind(273.15)
        attrs |= {"scale_factor": scale, "add_offset": offset}

    def unpacked(number):
        return float(number * Fraction(str(scale)) + Fraction(str(offset)))

    match data.draw(st.sampled_from(["none", "ends", "unpacked"][: 2 + (packed and width < 4)])):
        case "ends":
            attrs |= {"valid_min": written(low), "valid_max": written(high)}
        case "unpacked":
            attrs["valid_range"] = np.sort(np.array([unpacked(low), unpacked(high)], kind))
        case _:
            low, high = min(numbers), max(numbers)

    order = data.draw(st.sampled_from("<>"))
    stored = np.array(numbers, meant).astype(on_disk.newbyteorder(order))
    expected = [unpacked(n) if low <= n <= high and n not in missing else np.nan for n in numbers]
    assert_allclose(read(stored, is_zarr, **attrs), expected, rtol=1e-15, atol=1e-13)


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f4"])
@pytest.mark.parametrize("sentinel", [np.float32(-999.9), -999.9, "-999.9", [1e20, -999.9]])
@pytest.mark.parametrize("packing", [{}, {"scale_factor": np.float32(2)}])
def test_float_sentinels_are_found_whatever_their_precision(dtype, sentinel, packing):
    stored = np.array([1.5, -999.9, 9.969209968386869e36, np.nan, 0], dtype)
    found = read(stored, missing_value=sentinel, **packing)
    assert_array_equal(found, np.array([1.5, np.nan, np.nan, np.nan, 0]) * (1 + bool(packing)))


@pytest.mark.parametrize(
    "stored, attrs, expected",
    [
        (np.int8([1, -56, -1]), {"valid_range": np.int16([0, 254])}, [1, 200, np.nan]),
        (np.int8([1, -56]), {"valid_range": np.int16([-200, 200])}, [1, -56]),
        (np.uint16([5, 60000]), {"valid_range": np.int16([-1, 9])}, [5, np.nan]),
        (np.int16([1, 5, 9]), {"valid_range": [0, 6], "valid_min": 2}, [np.nan, 5, np.nan]),
        (np.int16([1, 5]), {"valid_min": np.nan, "missing_value": 1e20}, [1, 5]),
        (np.int16([1, 5]), {"scale_factor": 0.0, "add_offset": 3.0, "valid_max": 4.0}, [3, 3]),
        (np.int16([1, 5]), {"scale_factor": "0.5"}, [0.5, 2.5]),
        (np.float32([0, 1]), {"missing_value": 1e-300}, [0, 1]),
    ],
)
def test_odd_attributes(stored, attrs, expected):
    assert_array_equal(read(stored, **attrs), expected)


@pytest.mark.parametrize(
    "attrs, cause",
    [
        ({"valid_min": 40_000}, "valid_min"),
        ({"scale_factor": [1.0, 2.0]}, "scale_factor"),
        ({"add_offset": "none"}, "add_offset"),
    ],
)
def test_attributes_that_leave_no_right_reading_are_refused(attrs, cause):
    with pytest.raises(ValueError, match=cause):
        read(np.int16([1]), **attrs)


@pytest.mark.parametrize(
    "dtype, attrs",
    [
        ("i2", {"scale_factor": np.float32(0.01), "add_offset": 273.15, "_FillValue": np.int16(7)}),
        (">i2", {"valid_range": np.int16([-3, 5]), "missing_value": np.int16([2, 4])}),
        ("f4", {"valid_min": -2.5, "missing_value": np.float32(3)}),
        ("f4", {}),
    ],
)
def test_many_values_are_read_as_netcdf4_reads_them(dtype, attrs, tmp_path):
    stored = np.random.default_rng(0).integers(-9, 9, 2**16 + 9).astype(dtype)
    stored[0] = -0.0
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("n", len(stored))
        endian, others = "big" if ">" in dtype else "native", dict(attrs)
        fill = others.pop("_FillValue", None)
        variable = file.createVariable("x", dtype, ["n"], endian=endian, fill_value=fill)
        variable[:] = stored
        variable.setncatts(others)
        is_missing = np.ma.getmaskarray(variable[:])
    expected = stored.astype(float)
    if "scale_factor" in attrs:
        expected = expected * float(attrs["scale_factor"]) + attrs["add_offset"]
    found = xmoments.open_archive(path, chunks=None).x
    np.testing.assert_allclose(found, np.where(is_missing, np.nan, expected), 1e-9)
    assert found.values[:9].tobytes() == xmoments.open_archive(path).x[:9].values.tobytes()
