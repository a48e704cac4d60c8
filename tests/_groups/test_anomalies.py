from collections import Counter

import dask.array as da
import numpy as np
import pint_xarray
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from samples import most_held, noise, series

import xmoments


def by_lstsq(values, weights, t, year, harmonics=3, trend=1, others=()):
    angles = 2 * np.pi * t[:, None] / year * np.arange(1, harmonics + 1)
    terms = np.column_stack(
        [np.vander(t / t.max(), trend + 1), np.cos(angles), np.sin(angles), *others]
    )
    out = []
    for x, w in zip(np.asarray(values), np.broadcast_to(weights, values.shape), strict=True):
        used = ~np.isnan(x) & (w > 0)
        root = np.sqrt(w[used])
        out.append(x - terms @ np.linalg.lstsq(terms[used] * root[:, None], x[used] * root)[0])
    return np.array(out)


@pytest.mark.parametrize(
    "calendar, year", {"standard": 365.2425, "noleap": 365, "360_day": 360}.items()
)
@pytest.mark.parametrize("weighing", ["none", "time", "each"])
@pytest.mark.parametrize("chunks", [None, {"time": 170, "star": 2}])
def test_it_equals_lstsq_for_each_series(calendar, year, weighing, chunks):
    values, w = noise(star=4, time=900)
    values = (values * 1024).round() / 1024  # so that the offset costs the input no digits
    values[0], values[1, :400] = values[0].fillna(1), np.nan
    w = {"none": xr.ones_like(w), "time": w[0], "each": w}[weighing]
    w = w if weighing == "none" else w.where(np.arange(900) < 800, 0)
    index = noise(1, time=900)[1]
    x = (values + 1e12).assign_coords(time=xr.date_range("2000", periods=900, calendar=calendar))
    given = x.T.chunk(chunks) if chunks else x
    found = given.wmoments.anomalies(
        "time", trend=1, other=[index], weights=None if weighing == "none" else w
    )
    assert (found.dims, found.chunks, found.name) == (given.dims, given.chunks, "v")
    expected = by_lstsq(values, w, np.arange(900.0), year, others=[index])
    assert_allclose(found.transpose("star", "time"), expected, atol=1e-9)


@pytest.mark.parametrize("cut", ["selected", "masked"])
def test_summers_alone_and_a_predictor_given_twice_do_no_harm(cut):
    x = noise(star=2, time=3650)[0].assign_coords(
        time=xr.date_range("2000", periods=3650, calendar="noleap")
    )
    masked, index = (
        x.where(x.time.dt.season == "JJA"),
        noise(1, time=3650)[1].assign_coords(time=x.time),
    )
    given = masked.dropna("time", how="all") if cut == "selected" else masked
    found = given.wmoments.anomalies("time", trend=1, other=[index, 2 * index]).reindex_like(x)
    assert_allclose(found, by_lstsq(masked, 1.0, np.arange(3650.0), 365, others=[index]), atol=1e-7)


def test_which_harmonics_there_are():
    values = noise(star=1, time=40)[1]
    yearly = values.assign_coords(time=xr.date_range("1980", periods=40, freq="YS"))
    xr.testing.assert_allclose(yearly.wmoments.anomalies("time"), yearly - yearly.mean())
    t = np.arange(40.0)
    assert_allclose(
        values.wmoments.anomalies("time", period=5), by_lstsq(values, 1.0, t, 5, 2, 0), atol=1e-12
    )
    t = np.sort(np.random.default_rng(0).uniform(0, 300, 40))
    found = values.assign_coords(time=t).wmoments.anomalies("time", period=0.7)
    assert_allclose(found, by_lstsq(values, 1.0, t, 0.7, 3, 0), atol=1e-10)


def test_series_that_have_no_fit_are_nan():
    values = xr.DataArray(
        [[1, 2, np.nan, np.nan], [np.nan] * 4, [1, 2, 4, np.inf], [1, 2, 4, np.nan]]
    )
    for x in values, values.chunk(2):
        found = x.wmoments.anomalies("dim_1", trend=1, harmonics=0)
        assert found.count("dim_1").values.tolist() == [0, 0, 0, 3]
    with pytest.raises(ValueError, match="negative"):
        values.wmoments.anomalies("dim_1", weights=[1, -1, 1, 1], harmonics=0)
    with pytest.raises(ValueError, match="'dim_1' alone"):
        values.wmoments.anomalies("dim_1", other=values)


def test_it_has_the_units_of_a_difference_and_works_on_datasets_and_trees():
    x = series([1.0, 2, 6]).assign_attrs(units="degC", standard_name="air_temperature", valid_min=0)
    assert (
        x.pint.quantify().wmoments.anomalies("time", harmonics=0).pint.units
        == pint_xarray.unit_registry.delta_degC
    )
    data = xr.Dataset({"tas": x, "w": series([1, 1, 0]), "height": 2.0})
    tree = xr.DataTree.from_dict({"a": data})
    found = tree.wmoments.anomalies("time", weights="w", harmonics=0)["a"]
    assert_allclose([found.tas, found.w], [[-0.5, 0.5, 4.5], [1, 1, 0]])
    assert not {"standard_name", "valid_min"} & set(found.tas.attrs)


def test_lazy_data_is_read_twice_and_no_chunk_waits():
    def peak(years):
        reads = Counter()

        def read(block, block_id=None):
            reads[block_id] += 1
            return block

        data = da.random.default_rng(0).random((365 * years, 2000), chunks=(365, -1))
        time = xr.date_range("2000", periods=len(data))
        x = xr.DataArray(
            data.map_blocks(read, meta=np.empty((0, 0))), {"time": time}, ["time", "cell"]
        )
        held = most_held(x.wmoments.anomalies("time", trend=1).wmoments.kurtosis("time"))
        assert list(reads.values()) == [2] * years
        return held

    assert peak(30) < 3 * 365 * 2000 * 8  # three chunks


def test_an_archive_on_a_cluster(client, tmp_path):
    x = noise(time=800, star=3)[0].assign_coords(time=xr.date_range("2000", periods=800))
    x.to_netcdf(tmp_path / "a.nc")
    lazy = xmoments.open_archive(tmp_path / "a.nc", chunks={"time": 200}).v
    for given in lazy, client.persist(lazy):
        found = given.wmoments.anomalies("time").compute(scheduler=client)
        xr.testing.assert_allclose(found, x.wmoments.anomalies("time"))
