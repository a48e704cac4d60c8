"""Shows objects in a terminal and in a notebook. Text from files is always shown literally."""

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any


def literal(text: object) -> str:
    """Return text with its control characters escaped."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))


class Displayed(ABC):
    """Gives a class a plain and an HTML `repr` from one list of facts."""

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """Return what to show, by heading."""

    def __repr__(self) -> str:
        lines = (f"{key + ':':<12}{literal(value)}" for key, value in self._facts().items())
        return "\n".join([f"<xmoments.{type(self).__name__}>", *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align: left; padding-right: 1em"'
        rows = "".join(
            f"<tr><th {left}>{key}</th><td {left}>{html.escape(literal(value))}</td></tr>"
            for key, value in self._facts().items()
        )
        return f"<div><code>xmoments.{type(self).__name__}</code><table>{rows}</table></div>"


def sizes_text(sizes: Mapping[Any, int]) -> str:
    """Return dimensions as xarray shows them."""
    return "(" + ", ".join(f"{dim}: {size}" for dim, size in sizes.items()) + ")"
