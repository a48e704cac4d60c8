"""Draws the README's picture: estimates before and after correction, beside the truth."""

import sys
from pathlib import Path

import matplotlib.pyplot as plt

import xmoments

STYLES = {
    "usual formula": {"color": "#D55E00", "marker": "s"},
    "xmoments": {"color": "#0072B2", "marker": "o"},
}


def few_points(n: int) -> tuple[list[tuple[float, float]], float]:
    """The average variance of short light curves with error weights, and its standard error."""
    stars = xmoments.simulate(n, power=4, repeats=1000, seed=n)
    each = (
        stars.flux.wmoments.var("time", errors=stars.flux_err, unbiased=u) for u in (False, True)
    )
    found = (own.wmoments.jackknife(stats=["mean"]) for own in each)
    return [(own["mean"], own.mean_stderr) for own in found], stars.attrs["moment2"]


def much_noise(snr: float) -> tuple[list[tuple[float, float]], float]:
    """The kurtosis of one light curve, and its standard error."""
    star = xmoments.simulate(2000, repeats=1, snr=snr, seed=1).isel(source=0)
    options = {"unbiased": False}, {"noise": star.flux_err}
    found = (star.flux.wmoments.jackknife(stats=["kurtosis"], **own) for own in options)
    return [(own["kurtosis"], own.kurtosis_stderr) for own in found], star.attrs["kurtosis"]


def draw(ax, measure, places: list[float], **labels: str) -> None:
    results, truths = zip(*map(measure, places), strict=True)
    ax.axhline(truths[0], color="black", linewidth=1, label="truth")
    for (label, style), own in zip(STYLES.items(), zip(*results, strict=True), strict=True):
        values, errors = ([float(number) for number in row] for row in zip(*own, strict=True))
        ax.errorbar(places, values, errors, linestyle="", capsize=3, label=label, **style)
    ax.set(xscale="log", **labels)
    ax.set_xticks(places, [f"{place:g}" for place in places])
    ax.minorticks_off()
    ax.spines[["top", "right"]].set_visible(False)


def main(folder: str) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(8.5, 3), layout="constrained")
    draw(
        left,
        few_points,
        [3, 5, 10, 20, 50],
        title="Few points: the average of 1,000 stars",
        xlabel="points in each light curve",
        ylabel="variance",
    )
    draw(
        right,
        much_noise,
        [1, 1.5, 2, 3, 5, 10],
        title="Much noise: one star, 2,000 points",
        xlabel="signal-to-noise ratio",
        ylabel="excess kurtosis",
    )
    left.legend(frameon=False)
    figure.savefig(Path(folder) / "why.png", dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
