"""Draws the comparisons with other libraries."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.harness import Row


def draw(rows: list[Row], path: Path) -> None:
    rows = sorted((row for row in rows if row.faster), key=lambda row: row.ratio)
    figure, ax = plt.subplots(figsize=(8.5, 5), layout="constrained")
    labels = [f"{row.work}\nbeside {row.peer}".replace("`", "") for row in rows]
    bars = ax.barh(labels, [row.ratio - 1 for row in rows], left=1, color="#0072B2")
    ax.bar_label(bars, [f"{row.ratio:.3g}×" for row in rows], padding=4)
    ax.set(xscale="log", xlim=(1, 2 * rows[-1].ratio), xlabel="times as fast, with weights")
    ax.set_xticks([1, 2, 5, 10, 20, 50], ["1", "2", "5", "10", "20", "50"])
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)
