import netCDF4
import numpy as np
import pytest

from xmoments._files.reading import open_raw


@pytest.mark.parametrize("kind", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
@pytest.mark.parametrize("records", [[], ["i2"], ["i1", "f8"]])
def test_a_netcdf3_file_is_refused_wherever_it_is_cut(tmp_path, kind, records):
    path = tmp_path / "whole.nc"
    with netCDF4.Dataset(path, "w", format=f"NETCDF3_{kind}") as file:
        file.setncatts({"title": "odd", "numbers": np.int16([1, 2, 3])})
        file.createDimension("time", None)
        file.createDimension("x", 3)
        file.createVariable("fixed", "f4", ["x"])[:] = 1
        for dtype in records:
            variable = file.createVariable(dtype, dtype, ["time", "x"])
            variable.units = "K"
            variable[:4] = 1
    open_raw(path).close()
    whole = path.read_bytes()
    for length in range(4, len(whole), 3):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut off"):
            open_raw(path)
