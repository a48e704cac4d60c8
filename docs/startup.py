"""Runs before each page. IPython's own `%%bash` sends its output in pieces, which break lines."""

import subprocess

from IPython.core.magic import register_cell_magic


@register_cell_magic
def bash(_, script):
    print(subprocess.check_output(["bash", "-c", script], text=True), end="")
