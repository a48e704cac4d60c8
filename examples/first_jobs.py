"""Runs the README's code in an empty folder, and saves its map.

Usage: python examples/first_jobs.py FOLDER
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

figure = Path(sys.argv[1]).resolve() / "hot_days.png"
readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
plt.figure(figsize=(7, 3.2), layout="constrained")
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec("".join(re.findall(r"```python\n(.*?)```", readme, re.DOTALL)), {})
plt.savefig(figure, dpi=100)
