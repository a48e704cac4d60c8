"""A table of features: against other libraries, and in each shape that light curves come in."""

import warnings
from collections import Counter

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.stats import sigma_clip
from astropy.table import Table
from numpy.testing import assert_allclose, assert_array_equal
from samples import W, X, noise, series

import xmoments
from xmoments._stats.ranks import METHODS

IDS = 2**62 + np.arange(7)
USUAL = (
    "count duration mean median min max range std mad iqr skew kurtosis eta beyond1std max_slope"
)
WITH_ERRORS = "weighted_mean weighted_mean_error intrinsic_std reduced_chi2 stetson_j stetson_k"


@pytest.fixture
def rows():
    """Sources with 1, 2 and many points, a constant one, and one without a value or a band."""
    rng, lengths = np.random.default_rng(0), [1, 2, 30, 41, 150, 12, 3]
    n = sum(lengths)
    frame = pd.DataFrame(
        {
            "oid": np.repeat(IDS, lengths),
            "mjd": 58_000 + rng.uniform(0, 900, n),
            "mag": 17 + rng.gamma(2, 0.2, n),
            "err": np.where(rng.random(n) < 0.05, np.nan, rng.uniform(0.02, 0.1, n)),
            "band": rng.choice(["g", "r"], n),
            "alert": 2**61 + np.arange(n),
        }
    )
    frame.loc[frame.oid == IDS[5], ["mag", "band"]] = 18.0, "g"
    frame.loc[frame.oid == IDS[6], "mag"] = np.nan
    return frame.assign(period=(frame.oid - IDS[0]) / 7 + 0.3)


def as_table(frame):
    return xr.Dataset({name: ("row", own.to_numpy()) for name, own in frame.items()}).set_coords(
        "mjd"
    )


def features_of(cells, ds, dim=None, **more):
    options = {"errors": ds.err, "bands": ds.band, "period": ds.period, "keep": [ds.alert]}
    return cells.features(dim, **options | more)


def test_each_column_is_describe_with_its_keywords(rows):
    ds = as_table(rows)
    found = features_of(ds.mag.wmoments.groupby(ds.oid), ds, stderr=True)
    names = [
        *USUAL.split(),
        *WITH_ERRORS.split(),
        *(f"phase_{n}" for n in ("mean", "std", "skew", "kurtosis")),
    ]
    plain = [name for name in found if "_stderr" not in name]
    assert plain == ["alert", *(f"{name}_{band}" for band in "gr" for name in names)]
    keywords = {
        "weighted": {"errors": ds.err},
        "intrinsic": {"noise": ds.err},
        "phase": {"period": ds.period},
    }
    in_band = ds.isel(row=ds.band == "r")
    groups = in_band.mag.where(in_band.err.notnull()).wmoments.groupby(in_band.oid)
    for name in names:
        prefix, _, stat = name.partition("_")
        if prefix not in keywords:
            prefix, stat = "weighted" if name in WITH_ERRORS.split() else "", name
        options = {key: in_band[own.name] for key, own in keywords.get(prefix, {}).items()}
        expected = groups.jackknife(stats=[stat], **options)
        for key in {stat, f"{stat}_stderr"} & set(expected):
            ours = found[name + key.removeprefix(stat) + "_r"].sel(oid=expected.oid)
            assert_allclose(ours, expected[key], rtol=1e-9, atol=1e-14, err_msg=name)
    assert found.count_r.sel(oid=IDS[5]) == 0
    assert_array_equal(found.alert, rows.loc[rows.groupby("oid").mjd.idxmin()].alert)
    assert found.duration_g.units == "d"


def _padded(rows):
    rows = rows.assign(epoch=rows.groupby("oid").cumcount())
    ds = rows.set_index(["oid", "epoch"]).drop(columns="alert").to_xarray().set_coords("mjd")
    alerts = np.zeros(ds.mag.shape, np.int64)
    alerts[rows.oid - IDS[0], rows.epoch] = rows.alert
    return ds.assign(alert=(ds.mag.dims, alerts), period=ds.period.max("epoch"))


def _write(rows, shape, folder):
    """Return the file or folder, and the command's options for that shape."""
    if shape == "shuffled":
        rows.sample(frac=1, random_state=0).to_parquet(folder / "t.parquet", row_group_size=50)
        return "t.parquet", "--groupby oid"
    if shape == "files":
        (folder / "stars").mkdir()
        for oid, own in rows.groupby("oid"):
            own.drop(columns="oid").to_csv(folder / "stars" / f"{oid}.csv", index=False)
        return "stars", "--groupby file"
    if shape == "padded":
        _padded(rows).to_netcdf(folder / "t.nc")
        return "t.nc", "--dim epoch"
    if shape == "ragged":
        sizes = xr.DataArray(rows.groupby("oid").size(), attrs={"sample_dimension": "row"})
        as_table(rows.drop(columns="oid")).assign(row_size=sizes).to_netcdf(folder / "t.nc")
        return "t.nc", "--ragged row_size"
    lists = rows.groupby(["oid", "period"]).agg(list).reset_index()
    if shape == "lists":
        lists.to_parquet(folder / "t.parquet", row_group_size=3)
        return "t.parquet", "--ragged row_size --index oid"
    for pixel, own in enumerate([lists[:4], lists[4:]]):
        (place := folder / "hats/dataset/Norder=0/Dir=0").mkdir(parents=True, exist_ok=True)
        own.to_parquet(place / f"Npix={pixel}.parquet", index=False)
    (folder / "hats/properties").write_text("obs_collection=test\ndataproduct_type=object\n")
    return "hats", "--ragged row_size --index oid"


@pytest.mark.parametrize("shape", ["shuffled", "files", "padded", "ragged", "lists", "hats"])
def test_every_shape_gives_one_table(rows, shape, tmp_path, run, client):
    ds = as_table(rows)
    expected = features_of(ds.mag.wmoments.groupby(ds.oid), ds)
    path, options = _write(rows, shape, tmp_path)
    ds = (xmoments.open_archive if path == "t.nc" else xmoments.open_table)(tmp_path / path)
    if shape == "padded":
        lazy = features_of(ds.mag.wmoments, ds, "epoch")
    elif "ragged" in options:
        lazy = features_of(ds.mag.wmoments.ragged(ds.row_size), ds)
    else:
        lazy = features_of(ds.mag.wmoments.groupby(ds[options.split()[1]]), ds)
    options += " --var mag --errors err --bands band --period period --keep alert"
    run(f"features {path} {options} --output out.fits")
    for found in (
        lazy.compute(),
        lazy.compute(scheduler=client),
        Table.read("out.fits", mask_invalid=False),
    ):
        assert_array_equal(found["alert"], expected.alert)
        for name in expected:
            assert_allclose(found[name], expected[name], rtol=1e-9, atol=1e-12, err_msg=name)


def test_what_has_no_meaning_is_nan():
    x = xr.DataArray([[np.nan] * 3, [1, np.nan, np.nan], [1, 3, np.nan], [2, 2, 2], [1, 2, 4]])
    x = x.assign_coords(mjd=("dim_1", [0.0, 0, 2]))
    stats = ["duration", "eta", "max_slope", "beyond1std", "stetson_j", "stetson_k"]
    nan, found = np.nan, x.wmoments.features("dim_1", stats=stats, errors=1).to_dataarray().T
    expected = [[nan] * 6, [0, *[nan] * 5], [0, 2, nan, 0, -(2**0.5), 1], [2, nan, 0, 0, 0, nan]]
    assert_allclose(found[:4], expected)
    assert found[4, 2] == 1


def test_stetsons_j_and_a_floor_and_dates():
    x = series(X, time=xr.date_range("2000", periods=5, freq="12h")).assign_attrs(units="mag")
    found = x[::-1].wmoments.describe(
        stats=["stetson_j", "max_slope", "duration"], errors=W[::-1], floor=2
    )
    errors = np.hypot(W, 2)
    deltas = (5 / 4) ** 0.5 * (X - np.average(X, weights=errors**-2)) / errors
    products = deltas[1:] * deltas[:-1]
    assert_allclose(
        found.to_dataarray(), [np.mean(np.sign(products) * abs(products) ** 0.5), 18, 2]
    )
    assert [own.units for own in found.values()] == ["1", "mag/d", "d"]


def real_curves(data_folder, survey):
    if survey == "ztf":
        frame = pd.read_parquet(data_folder / "archives/ztf_detections.parquet").reset_index()
        frame = frame.rename(columns={"magpsf": "mag", "sigmapsf": "err", "fid": "band"})
    else:
        with xr.open_dataset(data_folder / "sdss_rrlyrae.nc") as stars:
            frame = (
                stars[["mag", "mag_err", "mjd"]]
                .isel({stars.period.dims[0]: slice(40)})
                .to_dataframe()
                .reset_index()
            )
        frame = frame.rename(columns={"mag_err": "err", stars.period.dims[0]: "oid"}).query(
            "mag > 0 and err < 99"
        )
    return frame.drop_duplicates(["oid", "band", "mjd"]).astype({"mag": float, "err": float})


@pytest.mark.parametrize("survey", ["ztf", "sdss"])
def test_real_light_curves_have_the_features_of_other_libraries(data_folder, survey):
    lc = pytest.importorskip("light_curve")
    oracles = {
        "duration": lc.Duration(),
        "mean": lc.Mean(),
        "median": lc.Median(),
        "range": lambda *curve: 2 * lc.Amplitude()(*curve),
        "std": lc.StandardDeviation(),
        "mad": lc.MedianAbsoluteDeviation(),
        "skew": lc.Skew(),
        "kurtosis": lc.Kurtosis(),
        "eta": lc.Eta(),
        "beyond1std": lc.BeyondNStd(1),
        "beyond2.5std": lc.BeyondNStd(2.5),
        "max_slope": lc.MaximumSlope(),
        "weighted_mean": lc.WeightedMean(),
        "reduced_chi2": lc.ReducedChi2(),
        "stetson_k": lc.StetsonK(),
        "iqr": lambda t, x, e: np.ptp(np.quantile(x, [0.25, 0.75])),
    }
    frame = real_curves(data_folder, survey)[["oid", "band", "mjd", "mag", "err"]]
    ds = as_table(frame)
    groups, options = ds.mag.wmoments.groupby(ds.oid), {"errors": ds.err, "bands": ds.band}
    found, clipped = (groups.features(stats=oracles, clip=clip, **options) for clip in (None, 2))
    for (oid, band), own in frame.sort_values("mjd").groupby(["oid", "band"]):
        for table, part in (found, own), (clipped, own[~sigma_clip(own.mag.to_numpy(), 2).mask]):
            if len(part) > 3:
                curve = [np.array(part[name]) for name in ("mjd", "mag", "err")]
                expected = np.hstack([oracle(*curve) for oracle in oracles.values()])
                ours = table[[f"{name}_{band}" for name in oracles]].sel(oid=oid).to_dataarray()
                assert_allclose(ours, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.filterwarnings("ignore:Input data contains invalid")
@pytest.mark.parametrize("lazy", [False, True])
def test_clip_is_astropys_whatever_the_weights(lazy):
    rng = np.random.default_rng(0)
    x = xr.DataArray(rng.standard_cauchy((40, 60)), dims=["star", "time"]).where(
        noise(star=40, time=60)[0] > 0
    )
    x[0, :2], weights = [np.inf, -np.inf], noise(time=60)[1]
    kept = x.where(~np.array([sigma_clip(own, 2.5).mask for own in x.values]))
    for options in {}, {"weights": weights}, {"within": weights > 1}:
        found = (x.chunk(25) if lazy else x).wmoments.describe("time", clip=2.5, **options)
        xr.testing.assert_allclose(found, kept.wmoments.describe("time", **options))


@pytest.mark.parametrize("method", METHODS)
def test_the_methods_of_quantiles_are_numpys(method):
    values, levels = noise(time=23)[0].dropna("time"), [0, 0.01, 0.25, 0.5, 0.9, 1]
    seen = np.arange(values.size) % 4
    found = values.wmoments.quantile(levels, method=method)
    assert_allclose(found, np.quantile(values, levels, method=method))
    found = values.wmoments.quantile(levels, method=method, weights=seen, weight_kind="frequency")
    assert_allclose(found, np.quantile(np.repeat(values.values, seen), levels, method=method))
    if method == "inverted_cdf":
        expected = np.quantile(values.values, levels[1:], method=method, weights=seen + 0.3)
        assert_allclose(
            values.wmoments.quantile(levels[1:], method=method, weights=seen + 0.3), expected
        )


def test_a_row_made_at_the_call_reaches_a_worker_and_shares_one_read(client):
    reads, (values, bars) = Counter(), noise(star=6, time=40)

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    def excess(std, weighted_mean_error):
        return std / weighted_mean_error

    counted = da.from_array(values.values, (3, 10)).map_blocks(read, meta=np.empty((0, 0)))
    stats = ["beyond2.5std", "weighted_median", "kurtosis", excess]
    lazy = values.copy(data=counted).wmoments.features("time", stats=stats, errors=bars)
    assert not reads
    found = lazy.compute()
    assert list(reads.values()) == [1] * 8
    far = abs(values - values.mean("time")) > 2.5 * values.std("time", ddof=1)
    assert_allclose(found["beyond2.5std"], far.sum("time") / values.count("time"))
    assert_allclose(found.weighted_median, values.weighted(bars**-2).quantile(0.5, dim="time"))
    assert_allclose(found["kurtosis"], values.to_pandas().kurt(axis=1))
    assert_allclose(
        found.excess, values.std("time", ddof=1) * (bars**-2 + 0 * values).sum("time") ** 0.5
    )
    remote = values.chunk(10).wmoments.features("time", stats=stats, errors=bars)
    xr.testing.assert_allclose(remote.compute(scheduler=client), found)


def test_a_dimension_of_bands_and_columns_of_each_source(real):
    stars = real("sdss_rrlyrae").set_coords("mjd")
    mag = stars.mag.where((stars.mag > 0) & (stars.mag_err < 99))
    stats = ["eta", "phase_skew"]
    found = mag.wmoments.features(
        "epoch", stats=stats, bands="band", period=stars.period, keep=stars.type
    )
    each = mag.wmoments.features("epoch", stats=stats, period=stars.period)
    assert_allclose(found.phase_skew_z, each.phase_skew.sel(band="z"))
    assert_allclose(found.eta_u, each.eta.sel(band="u"))
    assert_array_equal(found.type, stars.type)


def test_the_command_takes_periods_and_columns_from_a_table_that_lacks_some(rows, run):
    rows.drop(columns="period").to_parquet("t.parquet")
    sources = (
        rows.groupby("oid").period.first().reset_index().assign(gaia=IDS + 1, name=list("abcdefg"))
    )
    sources[:1:-1].to_csv("sources.csv", index=False)
    options = "--var mag --groupby oid --with sources.csv --period period"
    run(
        f"features t.parquet {options} --stats phase_mean --keep gaia --keep name --output out.ecsv"
    )
    found, ds = Table.read("out.ecsv"), as_table(rows)
    expected = ds.mag.wmoments.groupby(ds.oid).mean(period=ds.period)
    assert_allclose(found["phase_mean"], expected.where(expected.oid >= IDS[2]))
    assert found["gaia"].tolist() == [None, None, *(IDS[2:] + 1).tolist()]
    assert found["name"].tolist() == [None, None, *"cdefg"]
    assert "mean" in run(f"describe t.parquet {options} --stats mean").out


@pytest.mark.parametrize("chunks", [None, 60])
def test_nights_of_mjd(rows, run, chunks):
    rows = rows.assign(
        mjd=58_000 + (rows.mjd - 58_000) / 100, night=lambda t: (t.mjd - 0.8) // 1 + 0.8
    )
    ds = as_table(rows) if chunks is None else as_table(rows).chunk(chunks)
    found = ds.mag.wmoments.resample(mjd=1.0, offset=0.8).mean()
    assert_allclose([found.mjd, found], rows.groupby("night").mag.mean().reset_index().T)
    rows.to_parquet("t.parquet")
    run("describe t.parquet --var mag --groupby oid --resample mjd=1 --offset 0.8 --output o.csv")
    expected = rows.groupby(["oid", "night"]).mag.mean().reset_index()
    assert_allclose(pd.read_csv("o.csv")[["oid", "mjd", "mag_mean"]], expected)
    tenths = series(np.ones(10), time=np.arange(10) / 10).wmoments.resample(time=0.1).count()
    assert tenths.to_series().to_dict() == dict.fromkeys(np.arange(10) / 10, 1)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"stats": ["weigthed_std"]}, "did you mean 'weighted_std'"),
        ({"stats": ["stetson_k"]}, "needs errors="),
        ({"stats": ["phase_std"]}, "needs period="),
        ({"stats": ["eta"]}, "none of their own"),
        ({"keep": ["oidd"]}, "did you mean 'oid'"),
        ({"clip": 3, "stderr": True}, "errors too small"),
        ({"clip": 3, "stats": ["skew_z"]}, "would fail Gaussian"),
        ({"bands": "mag"}, "1 to 256"),
    ],
)
def test_mistakes(options, message):
    x = xr.DataArray(np.arange(300.0), {"oid": ("row", np.arange(300) % 7)}, "row")
    groups = x.assign_coords(mag=x).wmoments.groupby("oid")
    assert "eta" not in groups.features()
    with pytest.raises(ValueError, match=message):
        groups.features(**options)


@pytest.mark.parametrize("suffix", [".fits", ".vot", ".ecsv"])
def test_astropy_reads_a_saved_table_back_unchanged(tmp_path, suffix):
    table = xr.Dataset(
        {
            "name": ("oid", np.array(["#1", "=é x", "b"], object)),
            "var_g": ("oid", [0.1 + 0.2, np.nan, np.inf], {"units": "mag^2", "long_name": "σ²"}),
            "q97.5": ("oid", np.float32([0.1, 2, 3]), {"units": "widgets"}),
            "flag": ("oid", np.int8([-1, 0, 5])),
            "small": ("oid", np.uint16([1, 2, 65535])),
        },
        {"oid": IDS[:3]},
    )
    for own in table, table.swap_dims(oid="name"):
        xmoments.save(own, tmp_path / f"t{suffix}", overwrite=True)
        with warnings.catch_warnings(action="ignore"):
            found = Table.read(tmp_path / f"t{suffix}")
        for name in table.variables:
            assert_array_equal(
                np.ma.getdata(found[name]).astype(table[name].dtype)
                if name != "name"
                else list(found[name]),
                table[name],
            )
        assert [found["var_g"].unit, found["var_g"].description] == ["mag2", "σ²"]
        assert str(found["q97.5"].unit) == "widgets"


def test_fits_refuses_names_that_differ_only_in_case(tmp_path):
    table = series(X).wmoments.features(stats=["mean"], bands=series([*"rrRRR"]))
    with pytest.raises(ValueError, match="'mean_R', 'mean_r'"):
        xmoments.save(table, tmp_path / "t.fits")
    assert not list(tmp_path.iterdir())
