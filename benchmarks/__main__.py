"""Prints one Markdown table. Arguments name the sections to run; a full run draws the chart too."""

import importlib
import sys
from pathlib import Path

SECTIONS = [
    "accuracy",
    "reductions",
    "shapes",
    "groupings",
    "anomalies",
    "ranks",
    "whole_series",
    "climate",
    "remote",
    "files",
    "archives",
    "compressed",
    "release",
    "tables",
    "reading_tables",
    "states",
    "scaling",
    "processes",
    "cluster",
]


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"no section {', '.join(unknown)}; there are {', '.join(SECTIONS)}")
    print("| work | beside | ours / theirs | ratio | target |\n| --- | --- | --- | --- | --- |")
    rows = []
    for section in sys.argv[1:] or SECTIONS:
        for row in importlib.import_module(f"benchmarks.{section}").rows():
            print(row, flush=True)
            rows.append(row)
    if not sys.argv[1:]:
        chart = Path("build/speed.png")
        chart.parent.mkdir(exist_ok=True)
        importlib.import_module("benchmarks.chart").draw(rows, chart)
        print(f"\nThe chart is at {chart}")


if __name__ == "__main__":
    main()
