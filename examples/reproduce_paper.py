"""Repeats the simulation in section 5 of Rimoldini (2013), and draws its figures.

Usage: python examples/reproduce_paper.py [FOLDER]
"""

import itertools
import sys
from pathlib import Path

import click
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xmoments

SIZES = [10, 12, 15, 20, 25, 30, 40, 50, 70, 100, 150, 200, 300, 500, 700, 1000]
REPEATS = 10_000
SIGNALS = {1: "sin φ", 4: "sin⁴ φ"}
SCHEMES = ["unweighted", "error weights", "phase weights", "phase weights, mix=(25, 6)"]
COLOURS = {False: "#D55E00", True: "#0072B2"}

# Each figure's pairs of estimators, biased and unbiased.
FIGURES = {
    "mean_and_variance": [("mean", "mean"), ("m2/μ2", "M2/μ2")],
    "skewness": [("m3/μ2^1.5", "M3/μ2^1.5"), ("g1", "G1")],
    "fourth_moment": [("m4/μ2²", "M4/μ2²"), ("m4/m2²", "M4/M2²")],
    "kurtosis": [("k4/μ2²", "K4/μ2²"), ("g2", "G2")],
}
PAIRS = [pair for pairs in FIGURES.values() for pair in pairs]


def weights_of(curves: xr.Dataset) -> list[xr.DataArray | None]:
    """Return the weights of each scheme."""
    phases = [
        xmoments.phase_weights(curves.flux, "time", period=2 * np.pi, times=curves.phase, mix=mix)
        for mix in (None, (25, 6))
    ]
    return [None, xmoments.error_weights(curves.flux_err), *phases]


def deviations(state: xmoments.MomentState, truth: dict, unbiased: bool) -> np.ndarray:
    """Return how far one side of each pair lies from its population value, for every repeat."""
    mu2, gamma1, gamma2 = truth["moment2"], truth["skew"], truth["kurtosis"]
    return np.array(
        [
            state.mean() - truth["mean"],
            state.var(unbiased=unbiased) / mu2 - 1,
            state.moment(3, unbiased=unbiased) / mu2**1.5 - gamma1,
            state.skew(unbiased=unbiased) - gamma1,
            state.moment(4, unbiased=unbiased) / mu2**2 - 3 - gamma2,
            state.moment(4, standardized=True, unbiased=unbiased) - 3 - gamma2,
            state.cumulant(4, unbiased=unbiased) / mu2**2 - gamma2,
            state.kurtosis(unbiased=unbiased) - gamma2,
        ]
    )


def measure() -> xr.Dataset:
    """Return the bias and the scatter of every estimator."""
    coords = {"power": list(SIGNALS), "n": SIZES, "scheme": SCHEMES, "unbiased": [False, True]}
    coords["pair"] = [biased for biased, _ in PAIRS]
    biases, scatters = [], []
    runs = list(itertools.product(SIGNALS, SIZES))
    with click.progressbar(runs, label="Simulating", file=sys.stderr) as progress:
        for power, n in progress:
            curves = xmoments.simulate(n, power=power, repeats=REPEATS, seed=[power, n])
            for weights in weights_of(curves):
                state = curves.flux.wmoments.state("time", weights=weights)
                for unbiased in False, True:
                    errors = deviations(state, curves.attrs, unbiased)
                    biases.append(errors.mean(axis=1))
                    scatters.append(errors.std(axis=1, ddof=1))
    shape = [len(labels) for labels in coords.values()]
    results = {"bias": biases, "scatter": scatters}
    return xr.Dataset({k: (list(coords), np.reshape(v, shape)) for k, v in results.items()}, coords)


def draw(results: xr.Dataset, pairs: list[tuple[str, str]], path: Path) -> None:
    """Draw a row for each pair and signal, and a column for each scheme."""
    figure, rows = plt.subplots(
        4, 4, figsize=(11, 9.5), sharex=True, sharey="row", layout="constrained"
    )
    for axes, (pair, power) in zip(rows, itertools.product(pairs, SIGNALS), strict=True):
        for ax, scheme in zip(axes, SCHEMES, strict=True):
            for unbiased in [True] if pair[0] == pair[1] else [False, True]:
                line = results.sel(power=power, scheme=scheme, pair=pair[0], unbiased=unbiased)
                style = {"color": COLOURS[unbiased], "linestyle": "-" if unbiased else "--"}
                low, high = line.bias - line.scatter, line.bias + line.scatter
                ax.fill_between(SIZES, low, high, color=COLOURS[unbiased], alpha=0.18, linewidth=0)
                ax.plot(SIZES, line.bias, label=pair[unbiased], **style)
            ax.axhline(0, color="black", linewidth=0.6)
            ax.set(xscale="log", xlim=(SIZES[0], SIZES[-1]))
        axes[0].set_ylabel(f"{SIGNALS[power]}\nestimate − true value")
        axes[0].legend(frameon=False, loc="upper right")
    for top, bottom, scheme in zip(rows[0], rows[-1], SCHEMES, strict=True):
        top.set_title(scheme, fontsize=11)
        bottom.set_xlabel("points per series, n")
    figure.savefig(path, dpi=90)
    plt.close(figure)


def main() -> None:
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")
    folder.mkdir(parents=True, exist_ok=True)
    results = measure()
    for name, pairs in FIGURES.items():
        draw(results, pairs, folder / f"{name}.png")

    for n in 10, 20, 100, 1000:
        shown = results.sel(n=n).to_dataframe(["power", "pair", "unbiased", "scheme"])
        cells = shown.bias.map("{:+.4f}".format) + shown.scatter.map(" ± {:.4f}".format)
        print(f"\nBias ± scatter at n = {n}\n{cells.unstack(sort=False).to_string()}")
    print(f"\nThe figures are in {folder}")


if __name__ == "__main__":
    main()
