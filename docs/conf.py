"""Sphinx settings."""

import os
import shutil
import sys
from pathlib import Path

import xmoments

project = "xmoments"
copyright = "2026, the xmoments developers"
release = xmoments.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_title = "xmoments"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_output_stderr = "warn"
nb_merge_streams = True
html_static_path = ["style"]
html_css_files = ["manual.css"]

# Sphinx reads only what lies under this folder.
_HERE = Path(__file__).parent
shutil.rmtree(_HERE / "notebooks", ignore_errors=True)
shutil.copytree(
    _HERE.parent / "examples", _HERE / "notebooks", ignore=shutil.ignore_patterns("*.py", ".*")
)

# The pages run the command, and draw in one style.
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
os.environ["PYTHONSTARTUP"] = str(_HERE / "startup.py")
os.environ["MATPLOTLIBRC"] = str(_HERE / "matplotlibrc")


def _without_shared_keywords(app, what, name, obj, options, lines):
    """Each method's help lists them, but the reference does so once, under the accessor."""
    if what == "method" and "Other Parameters" in lines:
        end = lines.index("Examples") if "Examples" in lines else None
        del lines[lines.index("Other Parameters") : end]


def setup(app):
    app.connect("autodoc-process-docstring", _without_shared_keywords, priority=100)
