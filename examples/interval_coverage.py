"""Simulates how often error bars hold the truth, and how often tests raise a false alarm.

Usage: python examples/interval_coverage.py [SECTION...]
"""

import functools
import itertools
import sys

import numpy as np
import pandas as pd
import scipy.signal
import scipy.special
import scipy.stats
import xarray as xr

import xmoments

SEED = 20270102
SHAPES = {
    "Gaussian": scipy.stats.norm(),
    "gamma (4)": scipy.stats.gamma(4),
    "exponential": scipy.stats.expon(),
    "Student's (8)": scipy.stats.t(8),
    "sinusoidal": scipy.stats.arcsine(),
    # No constant of the method was chosen on these two.
    "Gumbel": scipy.stats.gumbel_r(),
    "logistic": scipy.stats.logistic(),
}
FOUR = ["mean", "var", "skew", "kurtosis"]
STATS = [*FOUR, "corr", "slope", "intercept", "cov", "moment3", "moment4", "cumulant4"]
RANKS = ["q10", "median", "q95", "iqr", "mad", "lscale", "lskew", "lkurtosis"]
#: Of the data with `other`. Both have a variance of 1.
CORRELATION = 0.5


def gaussian(rng, shape, phi=0.0):
    """Return AR(1) series along the last axis, with a variance of 1."""
    shocks = rng.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - phi**2)
    return scipy.signal.lfilter([1], [1, -phi], shocks)


@functools.cache
def quantiles(shape):
    scores, law = np.linspace(-7, 7, 14001), SHAPES[shape]
    return scores, (law.isf(scipy.stats.norm.sf(scores)) - law.mean()) / law.std()


def shaped(scores, shape):
    """Give Gaussian scores another distribution, with a mean of 0 and a variance of 1."""
    return scores if shape == "Gaussian" else np.interp(scores, *quantiles(shape))


@functools.cache
def ranks_of(shape):
    """Integrate the quantile function."""
    u = (np.arange(400_000) + 0.5) / 400_000
    x = shaped(scipy.stats.norm.ppf(u), shape)
    q10, q25, median, q75, q95 = np.quantile(x, [0.1, 0.25, 0.5, 0.75, 0.95])
    l2, l3, l4 = (np.mean(x * scipy.special.eval_sh_legendre(r, u)) for r in (1, 2, 3))
    values = q10, median, q95, q75 - q25, np.median(abs(x - median)), l2, l3 / l2, l4 / l2
    return dict(zip(RANKS, values, strict=True))


def truth_of(shape):
    skew, kurtosis = map(float, SHAPES[shape].stats("sk"))
    of_pair = dict.fromkeys(["corr", "slope", "cov"], CORRELATION) | {"intercept": -1}
    higher = {"moment3": skew, "moment4": kurtosis + 3, "cumulant4": kurtosis}
    return (
        {"mean": 0, "var": 1, "skew": skew, "kurtosis": kurtosis}
        | of_pair
        | higher
        | ranks_of(shape)
    )


def trials(values, *dims):
    return xr.DataArray(values, dims=["trial", *(dims or ["time"])])


def draw(rng, count, steps, phi=0.0, shape="Gaussian"):
    return trials(shaped(gaussian(rng, (count, steps), phi), shape))


def partner(x, scores):
    """Return the second variable. Its mean of 2 makes the intercept an extrapolation."""
    return 2 + CORRELATION * x + np.sqrt(1 - CORRELATION**2) * scores


def held(found, truth):
    """Return the percentage of intervals that hold each true value, among those that exist."""
    shares = {}
    for name in (name for name in truth if name in found):
        low, high = found[f"{name}_low"], found[f"{name}_high"]
        inside = (low <= truth[name]) & (truth[name] <= high)
        shares[name] = 100 * float(inside.sum() / low.count())
    return shares


def widths_of(found, name):
    """Return each interval's width, over that of the true 95% range of the estimates."""
    true = np.ptp(np.nanquantile(found[name], [0.025, 0.975]))
    return (found[f"{name}_high"] - found[f"{name}_low"]).values / true


def alarms(pvalues):
    return 100 * float((pvalues < 0.05).sum() / pvalues.count())


def show(title, rows, form="{:.1f}%"):
    table = pd.DataFrame.from_dict(rows, orient="index")
    print("|", " | ".join([title, *table.columns]), "|")
    print("| --- " * (table.shape[1] + 1) + "|")
    for name, row in table.iterrows():
        cells = ("" if np.isnan(cell) else form.format(cell) for cell in row)
        print("|", " | ".join([name, *cells]), "|")
    print(flush=True)


def lowest_and_average(cases):
    table = pd.DataFrame(cases)
    return {f"lowest of {len(table)} cases": table.min(), "their average": table.mean()}


def series(rng):
    """Each shape, length and memory: plain, with uneven weights, and with gaps and padding."""
    cases, widths = {}, []
    lengths, memories = (20, 50, 200, 1000, 10_000), (0, 0.5, 0.8, 0.95)
    for shape, steps, phi in itertools.product(SHAPES, lengths, memories):
        if steps * (1 - phi) / (1 + phi) < 10:
            continue
        count = 1000 if steps >= 1000 else 4000
        x = draw(rng, count, steps, phi, shape)
        other = partner(x, draw(rng, count, steps, phi))
        weights = trials(rng.lognormal(0, 0.5, x.shape))
        gaps = x.where(rng.random(x.shape) > 0.2)
        padded, beside = (own.pad(time=(0, steps // 2)) for own in (gaps, other))
        for values, options in [
            (x, {"other": other}),
            (x, {"other": other, "weights": weights}),
            (padded, {"other": beside}),
        ]:
            found = values.wmoments.jackknife("time", stats=STATS + RANKS, **options)
            cases.setdefault(shape, []).append(held(found, truth_of(shape)))
            widths.append({name: np.nanmedian(widths_of(found, name)) for name in STATS + RANKS})
    rows = {f"{shape}, lowest": pd.DataFrame(own).min() for shape, own in cases.items()}
    everything = [case for own in cases.values() for case in own]
    rows |= lowest_and_average(everything)
    typical = {
        "typical case": pd.DataFrame(widths).median(),
        "widest case": pd.DataFrame(widths).max(),
    }
    for names in STATS, RANKS:
        show("intervals that held", {title: row[names] for title, row in rows.items()})
        show("median width", {title: row[names] for title, row in typical.items()}, "{:.2f}")


def in_seasons(rng, shape, count=1000):
    time = xr.date_range("2001", "2010-12-31")
    x, scores = (draw(rng, count, len(time), 0.8, own) for own in (shape, "Gaussian"))
    x = x.assign_coords(time=time)
    return x.wmoments.groupby("time.season").jackknife(stats=STATS, other=partner(x, scores))


def in_a_table(rng, shape, count=4000):
    """Stars with 40 to 300 rows each, listed by time, so that their rows are interleaved."""
    is_seen = np.arange(300)[:, None] < rng.integers(40, 301, count)
    x, scores = (
        xr.DataArray(draw(rng, count, 300, 0.5, own).values.T[is_seen], dims="row")
        for own in (shape, "Gaussian")
    )
    star = xr.DataArray(np.nonzero(is_seen)[1], dims="row", name="star")
    return x.wmoments.groupby(star).jackknife(stats=STATS, other=partner(x, scores))


def at_uneven_times(rng, shape, count=4000):
    """300 visits in five seasons, to a random walk that forgets in two days, with gap weights."""
    days = np.sort(rng.uniform(0, 120, 300) + 365 * rng.integers(0, 5, 300))
    scores = rng.standard_normal((2, count, 300))
    for step, phi in enumerate(np.exp(-np.diff(days) / 2), 1):
        scores[..., step] = phi * scores[..., step - 1] + np.sqrt(1 - phi**2) * scores[..., step]
    x, weights = trials(shaped(scores[0], shape)), np.gradient(days).clip(max=4)
    other = partner(x, trials(scores[1]))
    return x.wmoments.jackknife("time", stats=STATS, other=other, weights=weights)


def over_two_dimensions(rng, shape, count=2000):
    """400 steps at 6 places, which share half of their variance."""
    fields = gaussian(rng, (2, count, 7, 400), 0.8)
    fields = (fields[:, :, :1] + fields[:, :, 1:]) / np.sqrt(2)
    x = trials(shaped(fields[0], shape), "place", "time")
    other = partner(x, trials(fields[1], "place", "time"))
    return x.wmoments.jackknife(["place", "time"], stats=STATS, other=other)


def with_error_bars(rng, shape, keyword, count=4000):
    """200 points with noise of about half the signal. `errors` alone doesn't take it out."""
    bars = trials(rng.lognormal(np.log(0.5), 0.4, (count, 200)))
    x = draw(rng, count, 200, 0.5, shape) + bars * draw(rng, count, 200)
    stats = FOUR if keyword == "noise" else ["mean"]
    return x.wmoments.jackknife("time", stats=stats, **{keyword: bars})


def layouts(rng):
    kinds = {
        "seasons of 10 years": in_seasons,
        "a table by star": in_a_table,
        "uneven times": at_uneven_times,
        "two dimensions": over_two_dimensions,
        "`errors`": functools.partial(with_error_bars, keyword="errors"),
        "`noise`": functools.partial(with_error_bars, keyword="noise"),
    }
    rows = {
        name: pd.DataFrame(held(kind(rng, shape), truth_of(shape)) for shape in SHAPES).min()
        for name, kind in kinds.items()
    }
    show("lowest of the shapes", {name: row.to_dict() for name, row in rows.items()})


def limits(rng):
    """Where no method can hold."""
    heavy = trials(rng.standard_t(3, (4000, 200)))
    found = {
        "100 points, φ = 0.99": (draw(rng, 4000, 100, 0.99), truth_of("Gaussian")),
        "200 of Student's (5)": (
            trials(rng.standard_t(5, (4000, 200))),
            {"mean": 0, "var": 5 / 3, "skew": 0, "kurtosis": 6},
        ),
        "200 of Student's (3)": (heavy, {"mean": 0, "var": 3}),
    }
    rows = {
        name: held(x.wmoments.jackknife("time", stats=FOUR), truth)
        for name, (x, truth) in found.items()
    }
    show("beyond the limits", rows)


def short_means(rng):
    """The mean of 20 independent values, and how often it finds a shift of three true errors."""
    time = xr.date_range("2001", "2020-12-31", freq="MS")
    cycle = 3 * np.sin(2 * np.pi * time.month.values / 12)
    samples = {f"20 points, {shape}": draw(rng, 10_000, 20, 0, shape) for shape in SHAPES}
    samples["20 years of months"] = (draw(rng, 10_000, 240) + cycle).assign_coords(time=time)
    rows = {}
    for title, x in samples.items():
        found = x.wmoments.jackknife("time", stats=["mean"])
        median, widest = np.quantile(widths_of(found, "mean"), [0.5, 0.99])
        shifts = 3 * float(found["mean"].std()) * np.array([-1, 1])
        power = np.mean([alarms(xmoments.compare(found, shift).mean_pvalue) for shift in shifts])
        rows[title] = {
            "held, %": held(found, {"mean": 0})["mean"],
            "median width": median,
            "widest in 100": widest,
            "shift found, %": power,
        }
    show("the mean of", rows, "{:.3g}")


def error_by_scatter(found, truth=None):
    """Return the median standard error, over the true one."""
    ratios = {}
    for name in FOUR:
        about = found[name].mean() if truth is None else truth[name]
        scatter = ((found[name] - about) ** 2).mean() ** 0.5
        ratios[name] = float(found[f"{name}_stderr"].median() / scatter)
    return ratios


def seasonal(rng, years, count=2000, start="2001-01-01"):
    """Return daily data whose cycle has four times its weather's spread, and a year's truth."""
    time = xr.date_range(start, periods=round(years * 365.25))
    cycle = 4 * np.sqrt(2) * np.sin(2 * np.pi * (time.day_of_year.values - 110) / 365.25)
    x = draw(rng, count, len(time), 0.7, "gamma (4)") + cycle
    return x.assign_coords(time=time), {"mean": 0, "var": 17}


def years(rng):
    records = {f"{count} years": seasonal(rng, count) for count in (2, 3, 5, 7, 8, 30)}
    records["2.5 years"] = seasonal(rng, 2.5)
    x, truth = seasonal(rng, 4, start="2001-04-15")
    is_lost = (x.time.dt.year == 2002) & (x.time.dt.season == "JJA")
    records["4 years, less a summer"] = x.where(~is_lost), truth
    records["4 years, less a fifth of the days"] = x.where(rng.random(x.shape) > 0.2), truth
    records["4 years of months"] = x.resample(time="MS").mean()[:, 1:49], None
    rows = {}
    for title, (x, truth) in records.items():
        found = x.wmoments.jackknife("time", stats=["mean", "var"])
        truth = truth or {name: float(found[name].mean()) for name in ("mean", "var")}
        rows[title] = {f"{name} held, %": share for name, share in held(found, truth).items()}
        rows[title] |= {f"{name} width": np.median(widths_of(found, name)) for name in truth}
    show("with the cycle left in", rows, "{:.3g}")


def rain(rng, steps, wet, kind, count=4000):
    """Return daily rain that is exactly zero, or else a drizzle, but for this share of the days."""
    if kind == "spells":
        is_wet = (rng.random((count, steps // 2)) < wet).repeat(2, 1)
        return trials(is_wet * rng.lognormal(-0.72, 1.2, is_wet.shape))
    amounts = (rng.random((count, steps)) < wet) * rng.gamma(0.7, 1 / 0.7, (count, steps))
    drizzle = rng.exponential(0.002, amounts.shape) - 0.002 if kind == "drizzle" else 0
    return trials(amounts + drizzle)


def dry_seasons(rng):
    """90 days, of which 2 to 20% are wet, against as many and against 900."""
    rows = {}
    for kind in "showers", "spells", "drizzle":
        cases = []
        for wet, steps in itertools.product((0.02, 0.05, 0.1, 0.2), (90, 900)):
            sides = [
                rain(rng, n, wet, kind).wmoments.jackknife("time", stats=FOUR[:2])
                for n in (90, steps)
            ]
            found = xmoments.compare(*sides)
            case = {
                f"false alarms, {name}": alarms(found[f"{name}_pvalue"].fillna(1))
                for name in FOUR[:2]
            }
            cases.append(case | {"mean missed": 100 - held(sides[0], {"mean": wet})["mean"]})
        rows[kind] = pd.DataFrame(cases).max()
    show("dry seasons, highest", rows)


def periods(rng):
    """A sine at random times, with phase weights."""
    rows, truth = {}, {"mean": 0, "var": 0.5, "skew": 0, "kurtosis": -1.5}
    for steps, noise in itertools.product((20, 60, 200), (0.01, 0.1)):
        times = trials(rng.uniform(0, 1000, (2000, steps)))
        x = np.sin(2 * np.pi * times / 0.7) + noise * draw(rng, 2000, steps)
        found = x.wmoments.jackknife("time", stats=FOUR, period=0.7, times=times, noise=noise)
        rows[f"{steps} points, noise of {noise}"] = error_by_scatter(found, truth)
    show("error / true error", rows, "{:.2f}")


def constant_sources(rng):
    rows = {}
    for steps in 10, 20, 100, 1000:
        bars = trials(rng.lognormal(0, 0.5, (4000, steps)))
        x = bars * draw(rng, 4000, steps)
        both = {"`noise`": {}, "`noise` and `errors`": {"errors": bars}}
        rows[f"{steps} points"] = {
            name: 100 * float((found.var_high < 0).mean())
            for name, options in both.items()
            for found in [x.wmoments.jackknife("time", stats=["var"], noise=bars, **options)]
        }
    show("upper limits below zero", rows)


def comparisons(rng):
    cases, stats = [], [*FOUR, "corr", "slope", "median", "q95", "mad", "lskew"]
    sizes = (30, 30, 0), (30, 300, 0), (200, 200, 0.8), (200, 2000, 0.8), (1000, 3000, 0.95)
    for shape, (*lengths, phi) in itertools.product(SHAPES, sizes):
        sides = []
        for steps in lengths:
            x = draw(rng, 1500, steps, phi, shape)
            other = partner(x, draw(rng, 1500, steps, phi))
            sides.append(x.wmoments.jackknife("time", stats=stats, other=other))
        found = xmoments.compare(*sides)
        cases.append({name: alarms(found[f"{name}_pvalue"]) for name in stats})
    table = pd.DataFrame(cases)
    rows = {f"highest of {len(table)} cases": table.max(), "their average": table.mean()}
    show("false alarms of `compare`", rows)


def maps(rng):
    """Maps of 1,000 cells of pure noise, each statistic tested against its true value of 0."""
    rows, stats = {}, ["mean", "skew", "kurtosis", "corr", "slope"]
    for steps, phi in (30, 0.5), (30, 0), (90, 0.5), (270, 0.8), (360, 0.5):
        x, other = (draw(rng, 200_000, steps, phi) for _ in range(2))
        found = xmoments.compare(x.wmoments.jackknife("time", stats=stats, other=other))
        row = rows[f"{steps} steps, φ = {phi}"] = {}
        for name in stats:
            pvalues = trials(found[f"{name}_pvalue"].values.reshape(200, 1000), "cell")
            discovered = xmoments.adjust_pvalues(pvalues, "cell") < 0.1
            row[name] = 100 * float(discovered.any("cell").mean())
    show("maps with a discovery", rows, "{:.0f}%")


def normality(rng):
    cases, tests = [], ["skew_z", "kurtosis_z", "normality_pvalue"]
    samples = [
        draw(rng, 2000 if steps >= 1000 else 10_000, steps, phi)
        for steps, phi in itertools.product((20, 50, 200, 1000, 10_000), (0, 0.5, 0.8, 0.95))
        if steps * (1 - phi) / (1 + phi) >= 10
    ]
    for a, b in (1, -0.95), (1.4, -0.98), (0.05, 0.93):  # memory that oscillates
        shocks = rng.standard_normal((4000, 1500))
        samples.append(trials(scipy.signal.lfilter([1], [1, -a, -b], shocks)[:, 1000:]))
    for x in samples:
        weights = trials(rng.lognormal(0, 0.5, x.shape))
        gaps = x.where(rng.random(x.shape) > 0.2)
        for values, options in (x, {}), (x, {"weights": weights}), (gaps, {}):
            found = values.wmoments.describe("time", stats=tests, **options)
            if found.normality_pvalue.count() > x.sizes["trial"] / 2:
                scores = {name: 2 * scipy.stats.norm.sf(abs(found[name])) for name in tests[:2]}
                pvalues = scores | {tests[2]: found.normality_pvalue}
                cases.append({name: alarms(xr.DataArray(own)) for name, own in pvalues.items()})
    table = pd.DataFrame(cases)
    show("false alarms", {f"lowest of {len(table)} cases": table.min(), "highest": table.max()})


SECTIONS = [
    series,
    layouts,
    limits,
    short_means,
    years,
    dry_seasons,
    periods,
    constant_sources,
    comparisons,
    maps,
    normality,
]

if __name__ == "__main__":
    for number, section in enumerate(SECTIONS):
        if section.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            section(np.random.default_rng([SEED, number]))
