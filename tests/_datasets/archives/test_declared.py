"""What a file declares is applied, or refused by name."""

import shutil

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from samples import X

import xmoments
from xmoments import open_archive


@pytest.fixture
def write(tmp_path):
    """Writes variables, each as dimensions, values and attributes, exactly as they are given."""

    def written(name="a.nc", /, **variables):
        with netCDF4.Dataset(tmp_path / name, "w") as root:
            for path, (dims, values, *attrs) in variables.items():
                values, dims = np.asarray(values), dims.split()
                for dim, length in zip(dims, values.shape, strict=True):
                    if dim not in root.dimensions:
                        root.createDimension(dim, length)
                dtype = str if values.dtype.kind == "U" else values.dtype
                variable = root.createVariable(path, dtype, dims)
                variable[...] = values
                variable.setncatts(*attrs or [{}])
        return tmp_path / name

    return written


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("dtype", ["f8", "i4"])
def test_a_store_that_has_gone_is_refused(tmp_path, version, dtype):
    data = xr.Dataset({"x": ("n", X.astype(dtype))})
    data.to_zarr(tmp_path / "a.zarr", zarr_format=version)
    opened = open_archive(tmp_path / "a.zarr")
    (tmp_path / "a.zarr").rename(tmp_path / "b.zarr")
    with pytest.raises(ValueError, match=r"a\.zarr' has gone"):
        opened.x.wmoments.mean().compute()


def monthly_store(path, version, step, **encoding):
    dates = xr.date_range("2001", periods=6, freq="MS")
    data = xr.Dataset({"x": ("time", np.arange(6.0))}, {"time": dates})
    data.to_zarr(path, zarr_format=version, encoding={"time": {"chunks": [step]} | encoding})
    return dates


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("step", [1, 2])
@pytest.mark.parametrize("encoding", [{}, {"units": "days since 1990-01-01"}, {"dtype": "f8"}])
def test_labels_that_have_gone_are_refused(tmp_path, version, step, encoding):
    dates = monthly_store(path := tmp_path / "a.zarr", version, step, **encoding)
    assert_array_equal(open_archive(path).time, dates)  # a first time of 0 may be unwritten
    (path / "time" / ("1" if version == 2 else "c/1")).unlink()
    with pytest.raises(ValueError, match="a chunk of 'time' is lost"):
        open_archive(path)


def test_bounds_that_have_gone_are_refused(tmp_path):
    edges = np.arange(4)[:, None] + [0, 1]
    data = xr.Dataset({"x": ("z", X[:4]), "edges": (["z", "side"], edges)})
    data = data.assign_coords(z=("z", edges.mean(1), {"bounds": "edges"}))
    data.to_zarr(path := tmp_path / "a.zarr", encoding={"edges": {"chunks": [1, 1]}})
    assert_array_equal(xmoments.cell_weights(open_archive(path), "z"), 1)
    shutil.rmtree(path / "edges" / "c" / "2")
    with pytest.raises(ValueError, match="a chunk of 'edges' is lost"):
        xmoments.cell_weights(open_archive(path), "z").compute()


@pytest.mark.parametrize("opener", [open_archive, xr.open_zarr])
@pytest.mark.parametrize(
    "dtype, fill, mean",
    [("f4", -9999, 6), ("i2", -9999, 6), ("u1", 255, 6), ("f8", 0, 3), ("i4", 1, 3.5)],
)
def test_chunks_never_written_are_missing(tmp_path, opener, dtype, fill, mean):
    root = zarr.open_group(path := tmp_path / "a.zarr", mode="w")
    options = {"shape": [10], "chunks": [5], "dimension_names": ["n"]}
    root.create_array("x", dtype=dtype, fill_value=fill, **options)[:5] = X
    zarr.consolidate_metadata(path)
    if opener is xr.open_zarr and "fill_value" not in opener(path).x.encoding:
        pytest.skip("older xarray keeps no note of the fill value")
    assert opener(path).x.wmoments.mean().compute() == mean


@pytest.mark.parametrize("repeats", [1, 20_000])
@pytest.mark.parametrize("kind", [np.float32, np.float64, lambda x: float(np.float32(x))])
@pytest.mark.parametrize("scale, offset", [(0.01, 0), (0.1, 0), (0.05, -273.15)])
def test_a_scale_means_its_decimal(write, run, repeats, kind, scale, offset):
    rain = np.tile([0, 1, 1, 10, 20, 0.3, 0.7], repeats)
    packing = {"scale_factor": kind(scale), "add_offset": kind(offset)}
    path = write(pr=("day", np.round((rain - offset) / scale).astype("i2"), packing))
    assert_array_equal(open_archive(path).pr, rain)
    for condition, days in {"pr>=1": 4, "pr>1": 2, "pr==1": 2, "pr>0.3": 5}.items():
        printed = run("describe --dim day --stats count --where", condition, path).out
        assert printed.split()[-1] == str(days * repeats)


def test_a_scale_that_is_a_power_of_two_stays_one(write):
    path = write(x=("n", np.int16([1, 3]), {"scale_factor": np.float32(2**-20)}))
    assert_array_equal(open_archive(path).x, [2**-20, 3 * 2**-20])


HOURS = np.arange(48) / 24


@pytest.mark.parametrize("opener", [open_archive, xr.load_dataset])
@pytest.mark.parametrize("calendar", ["proleptic_gregorian", "noleap"])
@pytest.mark.parametrize(
    "days, origin",
    [
        (738_000 + HOURS, "0001-01-01"),
        (np.float32(300 + HOURS), "2001-01-01"),
        (np.float32(60_000 + HOURS), "1850-01-01"),
        (np.float32(300 + HOURS).astype(float), "2001-01-01"),
    ],
)
def test_times_stored_as_rounded_floats_are_the_round_times(write, opener, calendar, days, origin):
    attrs = {"units": f"days since {origin}", "calendar": calendar}
    x = opener(write(time=("time", days, attrs), x=("time", HOURS))).x
    assert_array_equal(x.wmoments.groupby("time.hour").count(), [2] * 24)
    assert_array_equal(x.wmoments.resample(time="1h").count(), [1] * 48)


def test_times_that_floats_tell_apart_stay_apart(write):
    seconds = np.float32(2**23 + np.arange(200))
    path = write(time=("time", seconds, {"units": "seconds since 2001-01-01"}), x=("time", seconds))
    assert (open_archive(path).time.diff("time") == np.timedelta64(1, "s")).all()


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
@pytest.mark.parametrize(
    "origin, meant",
    [
        ("2019-04-02 22:00:00 0:00", "2019-04-02T22:00"),
        ("2019-04-02 22:00:00 6:00", "2019-04-02T16:00"),
        ("2019-4-2 15:15:42.5 -6:00", "2019-04-02T21:15:42.5"),
        ("2019-04-02T22:00:00+0530", "2019-04-02T16:30"),
        ("2019-04-02 22", "2019-04-02T22:00"),
        ("2019-04-02_22:00:00", "2019-04-02T22:00"),
        ("2019-04-02T22:00:00Z", "2019-04-02T22:00"),
        ("20190402T220000", "2019-04-02T22:00"),
        ("2019/04/02 22:00 UTC", "2019-04-02T22:00"),
    ],
)
def test_every_spelling_of_an_origin(write, tmp_path, calendar, origin, meant):
    attrs = {"units": f"seconds since {origin}", "calendar": calendar}
    data = open_archive(write(time=("time", [0.0, 60], attrs), x=("time", X[:2])))
    expected = pd.Timestamp(meant).isoformat()
    assert data.indexes["time"][0].isoformat() == expected
    xmoments.save(data.wmoments.mean([]), tmp_path / "b.nc")
    with netCDF4.Dataset(tmp_path / "b.nc") as file:
        time = file["time"]
        assert cftime.num2date(time[0], time.units, time.calendar).isoformat() == expected


@pytest.mark.parametrize(
    "attrs, cause",
    [
        ({"month_lengths": [30] * 12}, "month_lengths"),
        ({"units_metadata": "leap_seconds: utc"}, "leap_seconds"),
        ({"calendar": "none"}, "calendar 'none'"),
        ({"units": "days since 2001-01-01 00:00 EST"}, "EST"),
    ],
)
def test_dates_by_rules_that_are_not_applied_stay_numbers(write, attrs, cause):
    path = write(time=("time", X, {"units": "days since 2001-01-01"} | attrs), x=("time", X))
    data = open_archive(path)
    assert_array_equal(data.time, X)
    with pytest.raises(ValueError, match=cause):
        data.x.wmoments.groupby("time.month")
    with pytest.raises(ValueError, match=cause):
        open_archive(path, sel={"time": "2001"})


@pytest.mark.parametrize("name", ["a.nc", "a.zarr"])
def test_a_missing_duration_is_missing(tmp_path, run, name):
    waits = xr.Dataset({"wait": ("n", pd.to_timedelta([10, 20, None, 30], "min"))})
    (waits.to_netcdf if name == "a.nc" else waits.to_zarr)(tmp_path / name)
    opened = open_archive(tmp_path / name)
    xr.testing.assert_equal(opened, waits)
    found = opened.wmoments.describe(stats=["count", "mean"])
    assert (found.wait_count, found.wait_mean, found.wait_mean.units) == (3, 20, "minutes")
    printed = run(f"describe {name} --dim n --stats count,mean --where wait<25min").out
    assert printed.split()[-2:] == ["2", "15"]
    assert waits.wait.wmoments.mean() == pytest.approx(20 / 1440)


def test_a_missing_duration_of_an_earlier_xarray_is_missing(write):
    path = write(wait=("n", [10, 20, -(2**63), 30], {"units": "minutes"}))
    assert open_archive(path).wait.wmoments.mean().compute() == 20


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("chunks", [None, 2])
@pytest.mark.parametrize(
    "job",
    [
        lambda x: x.wmoments.mean(),
        lambda x: x.wmoments.median(),
        lambda x: x.wmoments.jackknife(),
        lambda x: x.wmoments.rolling(n=2).mean(),
        lambda x: x.wmoments.rolling_exp(n=2).mean(),
        lambda x: x.wmoments.anomalies("n", harmonics=0),
        lambda x: xr.ones_like(x).wmoments.mean(weights=x),
        lambda x: xr.ones_like(x).wmoments.cov(x),
    ],
)
def test_the_default_fill_value_is_refused_after_arithmetic(write, dtype, chunks, job):
    path = write(x=("n", np.append(X, netCDF4.default_fillvals["f8"]).astype(dtype)))
    with xr.open_dataset(path, chunks=chunks) as data:
        for x in data.x + 0, data.x.where(data.x > 0):
            with pytest.raises(ValueError, match="never written"):
                job(x).compute()
        assert (data.x + 0).wmoments.mean(weights=data.x < 99).compute() == 6


STATIONS = {"name": ("station", ["a", "b"]), "station": ("station", [10, 20])}
LAYOUTS = {
    "contiguous": {
        "x": ("obs", X),
        "size": ("station", np.int32([2, 3]), {"sample_dimension": "obs"}),
    },
    "indexed": {
        "x": ("obs", X[[2, 0, 3, 1, 4]]),
        "owner": ("obs", np.int32([1, 0, 1, 0, 1]), {"instance_dimension": "station"}),
    },
    "profiles": {
        "x": ("obs", X[[2, 3, 0, 1, 4]]),
        "size": ("profile", np.int32([2, 1, 1, 1]), {"sample_dimension": "obs"}),
        "owner": ("profile", np.int32([1, 0, 0, 1]), {"instance_dimension": "station"}),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("station, name, mean", [(10, "a", 1.5), (20, "b", 9)])
def test_a_selection_reaches_the_points_of_a_ragged_array(write, run, layout, station, name, mean):
    path = write(**STATIONS, **LAYOUTS[layout])
    for data in [
        open_archive(path, sel={"station": station}),
        open_archive(path, sel={"station": station}, variables="x"),
        open_archive(path, sel={"name": name}, variables=["x", "name"]),
        xmoments.select(open_archive(path, variables="x"), {"station": station}),
        xmoments.select(xr.load_dataset(path), where=f"name=={name}"),
    ]:
        assert data.x.wmoments.mean().compute() == pytest.approx(mean)
        assert "owner" not in data.variables or not data.owner.any()
        assert "size" not in data.variables or data["size"].sum() == data.x.size
    for picking in f"--sel station={station}", f"--where name=={name}":
        printed = run(f"describe --dim obs --var x --stats mean {picking}", path).out
        assert float(printed.split()[-1]) == mean


def test_an_index_beyond_the_stations_is_refused(write):
    owner = "obs", np.int32([1, 1, 2, 2, 2]), {"instance_dimension": "station"}
    with pytest.raises(ValueError, match="instance_dimension"):
        open_archive(write(**STATIONS, x=("obs", X), owner=owner), sel={"station": 10})


GATHERED = {
    "lat": ("lat", [10.0, 20]),
    "lon": ("lon", [0.0, 90, 180]),
    "land": ("land", np.int32([0, 1, 3, 4, 5]), {"compress": "lat lon"}),
}
NODES = "node", [10.0, 20, 30]


@pytest.mark.parametrize(
    "attribute, variables",
    [
        ("compress", GATHERED | {"x": ("land", X)}),
        (
            "mesh",
            {
                "lat": NODES,
                "grid": ("", 0, {"cf_role": "mesh_topology", "node_coordinates": "lat"}),
                "x": ("face", X, {"mesh": "grid", "location": "face", "coordinates": "lat"}),
            },
        ),
        (
            "geometry",
            {
                "lat": NODES,
                "shape": ("", 0, {"geometry_type": "line", "node_coordinates": "lat"}),
                "x": ("river", X, {"geometry": "shape", "coordinates": "lat"}),
            },
        ),
        (
            "coordinate_interpolation",
            {
                "lat": ("lat", [10.0, 20]),
                "x": ("track", X, {"coordinate_interpolation": "lat: linear"}),
            },
        ),
    ],
)
def test_a_selection_that_cant_reach_the_points_is_refused(write, attribute, variables):
    path = write(**variables)
    assert open_archive(path).x.wmoments.mean().compute() == 6
    with pytest.raises(ValueError, match=f"attribute {attribute}"):
        open_archive(path, sel={"lat": 10}, variables="x").x.wmoments.mean().compute()
    with pytest.raises(ValueError, match=f"attribute {attribute}"):
        xmoments.select(open_archive(path), where="lat<15").x.wmoments.mean().compute()


def test_gathered_points_keep_their_axes(write, run, tmp_path):
    path = write(**GATHERED, x=("time land", [X, X + 2]))
    data = open_archive(path)
    xmoments.save(data.x.wmoments.mean("time"), tmp_path / "b.nc", like=data)
    run("describe a.nc --dim time --var x --output c.nc --save-state d.nc")
    for name in "b.nc", "c.nc":
        saved = xr.load_dataset(tmp_path / name)
        assert saved.land.attrs["compress"] == "lat lon"
        assert (saved.lat.values.tolist(), saved.lon.size) == ([10, 20], 3)


def test_files_that_gather_from_other_grids_are_refused(write):
    first = write("a.nc", **GATHERED, time=("time", [1]), x=("time land", [X]))
    other = GATHERED | {"lat": ("lat", [30.0, 40])}
    second = write("b.nc", **other, time=("time", [2]), x=("time land", [X]))
    with pytest.raises(ValueError, match="compress"):
        open_archive([first, second])


@pytest.mark.parametrize(
    "attribute, first, second",
    [
        ("flag_meanings", "good bad", "bad good"),
        ("cell_methods", "time: mean", "time: maximum"),
        ("units_metadata", "temperature: on_scale", "temperature: difference"),
        ("standard_error_multiplier", 1, 2),
        ("positive", "up", "down"),
    ],
)
def test_files_whose_numbers_mean_other_things_are_refused(write, attribute, first, second):
    paths = [
        write(f"{i}.nc", time=("time", [i]), x=("time", [1.0], {attribute: value}))
        for i, value in enumerate([first, first, second])
    ]
    assert open_archive(paths[:2]).x.size == 2
    with pytest.raises(ValueError, match=attribute):
        open_archive(paths).x.compute()


def test_an_aggregation_is_refused(write):
    path = write(x=("", 0.0, {"aggregated_dimensions": "time"}), y=("n", X))
    with pytest.raises(ValueError, match="aggregated_dimensions"):
        open_archive(path).x.wmoments.mean().compute()


def test_error_bars_of_several_sigmas_are_scaled(write):
    data = open_archive(write(x=("n", X), e=("n", X, {"standard_error_multiplier": 2})))
    chi2 = data.x.wmoments.describe(stats="chi2", errors=data.e).chi2
    assert_allclose(chi2, (((X - np.average(X, weights=X**-2)) / (X / 2)) ** 2).sum())
    assert_allclose(xmoments.error_weights(data.e), 4 / X**2)


def test_the_steps_of_a_parametric_coordinate_are_no_thicknesses(write):
    attrs = {"bounds": "edges", "formula_terms": "a: a b: b", "standard_name": "ocean_s_coordinate"}
    data = open_archive(write(s=("s", [0.5], attrs), edges=("s side", [[0.0, 1]]), x=("s", [1.0])))
    with pytest.raises(ValueError, match="formula_terms"):
        xmoments.cell_weights(data, "s")


@pytest.mark.parametrize("attrs", [{}, {"_Encoding": "utf-8"}])
def test_names_padded_with_spaces_are_found(write, run, attrs):
    letters = np.array([list("Oslo  "), list("Bergen")], "S1")
    path = write(name=("station length", letters, attrs), x=("station", X[:2]))
    assert open_archive(path).name.values[0] in ("Oslo", b"Oslo")
    assert run("describe a.nc --dim station --where name==Oslo --stats sum").out.split()[-1] == "1"
    assert xmoments.select(xr.load_dataset(path), where="name==Oslo").x.count() == 1


def test_members_keep_their_own_labels(write):
    paths = [
        write(f"r{n}.nc", realization=("", n), x=("time", X * n, {"coordinates": "realization"}))
        for n in range(1, 12)
    ]
    data = open_archive(sorted(paths), concat_dim="realization")
    assert_array_equal(data.realization, range(1, 12))
    assert_allclose(data.x.wmoments.mean("time"), 6 * data.realization)
    shutil.copy(paths[0], twin := paths[0].with_name("twin.nc"))
    data = open_archive([*paths[:2], twin], concat_dim="realization")
    assert_array_equal(data.realization, ["r1.nc", "r2.nc", "twin.nc"])


@pytest.mark.parametrize(
    "group, place, written",
    [
        ("", "area", "/area"),
        ("model", "area", "/area"),
        ("model", "area", "../area"),
        ("model", "grid/area", "../grid/area"),
        ("model", "model/grid/area", "grid/area"),
    ],
)
@pytest.mark.parametrize("variables", [None, "x"])
def test_a_path_in_an_attribute_is_followed(write, group, place, written, variables):
    decoy = {"model/area": ("cell", np.ones(5))} if group else {}
    x = "cell", X, {"cell_measures": f"area: {written}"}
    path = write(**{f"{group}/x": x, place: ("cell", X + 1)}, **decoy)
    data = open_archive(path, group=group, variables=variables)
    assert_array_equal(xmoments.area_weights(data), X + 1)
    if not group:
        assert_array_equal(xmoments.area_weights(xr.load_dataset(path)), X + 1)


def test_bounds_that_give_only_their_unit_count_from_the_same_day(write, tmp_path):
    attrs = {"units": "days since 2001-01-01", "calendar": "noleap", "bounds": "edges"}
    edges = "time side", [[0.0, 31], [31, 59]], {"units": "days"}
    data = open_archive(write(time=("time", [31.0, 59], attrs), edges=edges, x=("time", X[:2])))
    assert_array_equal(data.time.dt.month, [1, 2])
    xmoments.save(data.x.wmoments.resample(time="MS").mean(), tmp_path / "b.nc", like=data)
    assert_array_equal(xr.load_dataset(tmp_path / "b.nc").time_bnds, data.edges)
