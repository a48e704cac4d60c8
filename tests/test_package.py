"""The layout that docs/internals.md describes."""

import re
import sys
from pathlib import Path

from samples import noise

import xmoments

ROOT = Path(xmoments.__file__).parent
LAYERS = """_command _datasets _api _state _calls _errors _weights _groups _labels _cf _files
_engine _kernels _stats"""


def test_imports_point_down_only():
    layers = LAYERS.split()
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(layers)
    for level, layer in enumerate(layers):
        for path in (ROOT / layer).rglob("*.py"):
            used = set(re.findall(r"from xmoments\.(\w+)", path.read_text()))
            assert used <= set(layers[level:]), path


def test_a_plain_call_can_be_followed_through_few_files():
    values, weights = (a.assign_coords(star=[1, 2], time=range(99)) for a in noise(star=2, time=99))
    files = set()
    for _ in range(2):  # the first compiles
        files.clear()
        sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
        try:
            values.assign_attrs(units="K").wmoments.kurtosis("time", weights=weights)
        finally:
            sys.setprofile(None)
    ours = sorted(path.name for path in files if path.is_relative_to(ROOT))
    assert 0 < len(ours) <= 32, ours
