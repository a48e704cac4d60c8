"""Simulates how often the jackknife's 95% intervals hold the truth, and draws the choice of blocks.

Usage: python examples/interval_coverage.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import scipy.signal
import scipy.stats
import xarray as xr

import xmoments

REPEATS = 4000
STATS = ["mean", "var", "skew", "kurtosis"]
#: The truth for each kind of data. Skewed data is exponential.
TRUTH = {False: [0, 1, 0, 0], True: [1, 1, 2, 6]}


def draw(seed, steps: int, phi: float = 0, skewed: bool = False, series: int = 1) -> xr.DataArray:
    """Return AR(1) series, each trial's one after another, with a Gaussian or exponential shape."""
    shocks = np.random.default_rng(seed).standard_normal((REPEATS, series, steps))
    shocks[..., 1:] *= np.sqrt(1 - phi**2)
    values = scipy.signal.lfilter([1], [1, -phi], shocks).reshape(REPEATS, -1)
    values = -scipy.stats.norm.logsf(values) if skewed else values
    return xr.DataArray(values, dims=["trial", "time"])


def held(found: xr.Dataset, truth: dict[str, float]) -> list[float]:
    """Return the percentage of intervals that hold each true value."""
    inside = ((found[f"{name}_low"] < x) & (x < found[f"{name}_high"]) for name, x in truth.items())
    return [100 * float(own.mean()) for own in inside]


def coverage(values: xr.DataArray, skewed: bool = False, **options) -> list[float]:
    found = values.wmoments.jackknife("time", stats=STATS, confidence=0.95, **options)
    return held(found, dict(zip(STATS, TRUTH[skewed], strict=True)))


def false_alarms(skewed: bool, blocks: int | None = 30) -> list[float]:
    """Compare two periods of 30 summers, of 92 days each, between which nothing has changed."""
    periods = (draw([7, seed], 92, 0.7, skewed, series=30) for seed in range(2))
    found = xmoments.compare(
        *(own.wmoments.jackknife("time", blocks=blocks, stats=STATS) for own in periods)
    )
    return [100 * float((found[f"{name}_pvalue"] < 0.05).mean()) for name in STATS]


def show(*cells) -> None:
    print("|", " | ".join(f"{c:.1f}%" if isinstance(c, float) else c for c in cells), "|")


def tables() -> None:
    show("data", "weights", "parts", "mean", "variance", "skewness", "kurtosis")
    show(*["---"] * 7)
    for skewed, shape in (False, "Gaussian"), (True, "skewed"):
        for steps, phi, blocks in (100, 0, None), (1000, 0.8, None), (1000, 0.8, 20):
            values = draw([steps, skewed], steps, phi, skewed)
            weights = values.copy(data=np.random.default_rng(0).lognormal(0, 0.5, values.shape))
            data = f"{steps:,} {shape}, " + (f"φ = {phi}" if phi else "independent")
            for name, own in {"none": None, "lognormal": weights}.items():
                found = coverage(values, skewed, blocks=blocks, weights=own)
                show(data, name, f"{blocks} blocks" if blocks else "points", *found)
    print()
    show("summers", "parts", "mean", "variance", "skewness", "kurtosis")
    show(*["---"] * 6)
    for skewed, blocks in (False, 30), (True, 30), (False, None):
        show(
            "skewed" if skewed else "Gaussian",
            "years" if blocks else "days",
            *false_alarms(skewed, blocks),
        )


def figure(path: Path) -> None:
    import matplotlib.pyplot as plt

    values, lengths = draw(3, 2000, 0.8), [1, 2, 5, 10, 20, 50, 100, 200, 400]
    found = [coverage(values, blocks=None if n == 1 else 2000 // n) for n in lengths]
    drawing, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.plot(lengths, found, marker="o", label=["mean", "variance", "skewness", "kurtosis"])
    ax.axhline(95, color="black", linewidth=0.8)
    ax.axvline(45, color="grey", linestyle=":")
    ax.annotate("5 (1 + φ) / (1 − φ)", (48, 78), color="grey")
    ax.set(xscale="log", xlabel="steps in a block", ylabel="95% intervals that held the truth (%)")
    ax.set_xticks(lengths, map(str, lengths))
    ax.set_title("2,000 steps of a Gaussian AR(1) series with φ = 0.8")
    ax.legend(frameon=False, loc="lower right")
    drawing.savefig(path, dpi=90)


if __name__ == "__main__":
    tables()
    figure(Path(sys.argv[1] if len(sys.argv) > 1 else ".") / "blocks.png")
