"""Draws the bias of each estimator against the signal-to-noise ratio, with and without `noise`.

Usage: python examples/noise_bias.py [FOLDER]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xmoments

RATIOS = [0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 30, 100]
POINTS, REPEATS = 50, 100_000
SIGNALS = {1: "sin φ", 4: "sin⁴ φ"}
#: For each statistic, its symbol and the power of the true variance that is its unit.
STATS = {
    "moment2": ("K₂ / μ₂", 1),
    "moment3": ("K₃ / μ₂^1.5", 1.5),
    "moment4": ("M₄ / μ₂²", 2),
    "cumulant4": ("K₄ / μ₂²", 2),
    "skew": ("G₁ (median)", 0),
    "kurtosis": ("G₂ (median)", 0),
}


def biases(power: int, snr: float) -> xr.DataArray:
    """Return each estimator's bias, with the noise left in and taken out."""
    curves = xmoments.simulate(POINTS, power=power, repeats=REPEATS, snr=snr, seed=power)
    truth, rows = curves.attrs, []
    for noise in None, curves.flux_err:
        found = curves.flux.wmoments.describe("time", stats=list(STATS), noise=noise)
        # A ratio has no mean to speak of if its denominator can come near zero.
        typical = {
            n: found[n].mean() if unit else found[n].median() for n, (_, unit) in STATS.items()
        }
        rows.append([(typical[n] - truth[n]) / truth["moment2"] ** STATS[n][1] for n in STATS])
    return xr.DataArray(np.array(rows), {"corrected": [False, True], "stat": list(STATS)})


def main() -> None:
    figure, columns = plt.subplots(
        len(STATS), 2, figsize=(9, 11), sharex=True, layout="constrained"
    )
    for axes, (power, signal) in zip(columns.T, SIGNALS.items(), strict=True):
        found = xr.concat([biases(power, snr) for snr in RATIOS], xr.DataArray(RATIOS, dims="snr"))
        print(f"\nBias for {signal}\n{found.to_series().unstack(sort=False).round(3).to_string()}")
        for ax, (name, (symbol, _)) in zip(axes, STATS.items(), strict=True):
            plain, corrected = found.sel(stat=name).T
            ax.plot(RATIOS, plain, "--", color="#D55E00", label="noise left in")
            ax.plot(RATIOS, corrected, color="#0072B2", label="with noise=")
            ax.axhline(0, color="black", linewidth=0.6)
            low, high = ax.get_ylim()
            ax.set(ylim=(min(low, -0.2), max(high, 0.2)))
            ax.set(xscale="log", ylabel=f"bias of {symbol}")
        axes[0].set_title(f"{signal}, {POINTS} points")
        axes[0].legend(frameon=False)
        axes[-1].set_xlabel("signal-to-noise ratio")
        axes[-1].set_xticks([0.5, 1, 3, 10, 30, 100], ["0.5", "1", "3", "10", "30", "100"])
    figure.savefig(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "noise.png", dpi=80)


if __name__ == "__main__":
    main()
