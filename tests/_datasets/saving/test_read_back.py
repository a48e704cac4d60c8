"""Whatever `save` writes, other libraries read back with the same numbers, names and labels."""

import warnings

import columns
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.table import Table
from columns import comparable, pick
from samples import seeded

import xmoments


def labels(rng):
    kind = pick(rng, columns.integers, columns.floats, columns.booleans, columns.words)
    kind = pick(rng, kind, kind, columns.dates, columns.durations, None)
    if kind is None:
        return columns.time_axis(rng, 3, pick(rng, *columns.CALENDARS)).values
    values = kind(rng, 4)
    values = np.unique(values[~pd.isna(values)])
    if values.dtype.kind == "U":
        values = values.astype(pick(rng, "U", object, "T"))
    return values if len(values) else np.arange(2)


def result(rng):
    coords = {dim: labels(rng) for dim in ["key", "São"][: rng.integers(1, 3)]}
    shape = [*map(len, coords.values()), 5]
    x = xr.DataArray(columns.floats(rng, shape), coords, [*coords, "step"], attrs={"units": "K"})
    extra = labels(rng)
    x = x.assign_coords(extra=("key", np.resize(extra, shape[0])))
    data = x.to_dataset(name=pick(rng, "flux", "mag g", "α"))
    found = data.wmoments.describe("step", stats=["count", "mean", "var", "max"])
    return found.chunk(key=1) if rng.random() < 0.2 else found


@pytest.mark.parametrize("ending", ["nc", "zarr"])
@seeded(30)
def test_xarray_reads_back_a_cf_file(tmp_path_factory, ending, seed):
    path = tmp_path_factory.mktemp("saved") / f"a.{ending}"
    expected = result(np.random.default_rng(seed))
    xmoments.save(expected, path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # of dates beyond NumPy's range
        theirs = xr.load_dataset(path)
    for found in theirs, xmoments.open_archive(path):
        assert (set(found.coords), set(found)) == (set(expected.coords), set(expected))
        for name, wanted in expected.variables.items():
            got = found.variables[name]
            assert (got.dims, got.attrs) == (wanted.dims, wanted.attrs), name
            assert comparable(got.values) == comparable(wanted.values), name


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@seeded(40)
def test_pandas_and_astropy_read_back_a_table(tmp_path_factory, ending, seed):
    path = tmp_path_factory.mktemp("saved") / f"a.{ending}"
    written = result(np.random.default_rng(seed)).compute()
    xmoments.save(written, path)
    if ending == "csv":
        floats = [name for name, own in written.variables.items() if own.dtype.kind == "f"]
        exact = dict.fromkeys([*written, *floats], lambda text: float(text or "nan"))
        found = pd.read_csv(path, converters=exact)
        other = Table.read(
            path,
            format="ascii.csv",
            encoding="utf-8",
            fast_reader=False,
            converters=dict.fromkeys(written.coords, str),
        )
    else:
        found, other = pd.read_parquet(path), xmoments.open_table(path)
    assert set(found) == set(written.variables)
    sizes = next(iter(written.values())).sizes
    for name, variable in written.variables.items():
        wanted = variable.to_base_variable().set_dims(sizes).values.ravel()
        column = found[name]
        if wanted.dtype.kind in "Mm":
            column = (pd.to_datetime if wanted.dtype.kind == "M" else pd.to_timedelta)(column)
        elif hasattr(wanted[0], "calendar"):  # which only text can hold
            wanted = wanted.astype(str)
        elif wanted.dtype.kind == "f":
            column = column.astype(wanted.dtype)
        assert comparable(column) == comparable(wanted), name
        if name in written.data_vars:
            numbers = np.ma.filled(np.ma.array(other[name], dtype=float), np.nan)
            assert comparable(numbers) == comparable(wanted), name
