"""Draws the comparisons with other libraries."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.harness import Row

#: The rows to draw, by the start of their work and their peer: the fastest for each job.
SHOWN = {
    ("weighted `corr`", "`xr.corr`"): "correlation",
    ("months of", "flox"): "kurtosis by month",
    ("20,000 × 1,000", "cmomy"): "kurtosis of long series",
    ("100,000 light curves", "cmomy"): "kurtosis of short light curves",
    ("jackknife by points", "cmomy"): "standard error of the kurtosis",
    ("5 million rows, sorted", "DuckDB"): "kurtosis by id, sorted",
    ("5 million rows, shuffled, 1,000,000", "DuckDB"): "a million shuffled ids",
    ("kurtosis in that window", "pandas"): "moving kurtosis",
    ("variance in a window", "`bottleneck"): "moving variance",
    ("the command: std", "`cdo"): "std of 1,000 small files",
}


def draw(rows: list[Row], path: Path) -> None:
    speeds = {
        f"{job}, beside {peer.strip('`')}": row.theirs / row.ours
        for (work, peer), job in SHOWN.items()
        for row in rows
        if row.work.startswith(work) and row.peer.startswith(peer)
    }
    labels = sorted(speeds, key=speeds.__getitem__)
    ratios = [speeds[label] for label in labels]
    figure, ax = plt.subplots(figsize=(8, 3.8), layout="constrained")
    colors = ["#0072B2" if ratio >= 1 else "#D55E00" for ratio in ratios]
    bars = ax.barh(labels, [ratio - 1 for ratio in ratios], left=1, color=colors)
    ax.bar_label(bars, [f"{ratio:.2g}×" for ratio in ratios], padding=4)
    ax.set(xscale="log", xlim=(ratios[0] / 2.5, 2 * ratios[-1]), xlabel="times as fast")
    ax.set_xticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
