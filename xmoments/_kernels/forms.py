"""The layouts that get a kernel of their own, whose inner loop has no branch.

One that tests the dtype and stride at each load runs at half the speed, and serves all others.
"""

from typing import NamedTuple

from xmoments._kernels.codegen.compiler import inline
from xmoments._kernels.codegen.memory import Source


class Form(NamedTuple):
    """What a kernel takes as constant. Item sizes of zero leave the layout open."""

    x_itemsize: int
    w_itemsize: int
    w_step: int
    skipna: bool


def form_of(x: Source, w: Source, skipna: bool) -> Form:
    """Fix the layout if values are adjacent, and weights adjacent or one float64."""
    if x.step == x.itemsize and (w.step == w.itemsize or (w.itemsize, w.step) == (8, 0)):
        return Form(x.itemsize, w.itemsize, w.step, skipna)
    return Form(0, 0, 0, skipna)


@inline
def with_form(form: Form, x: Source, w: Source) -> tuple[Source, Source]:
    """Return the sources with the form's constants in them, for LLVM to fold."""
    if not form.x_itemsize:
        return x, w
    return (
        Source(x.address, form.x_itemsize, form.x_itemsize),
        Source(w.address, form.w_itemsize, form.w_step),
    )
