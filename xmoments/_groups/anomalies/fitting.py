"""Least squares for each series of an array whose first axis is the steps, a block at a time."""

from typing import Any, NamedTuple

import numpy as np

from xmoments._engine.checks import (
    has_unwritten,
    readable,
    tolerance_of,
    without_bad_points,
    without_rounding,
)
from xmoments._engine.tiles import even_slices
from xmoments._kernels.least_squares import add_rows, projected, roots_of, subtract_fit
from xmoments._kernels.numbering import number
from xmoments._stats.arithmetic import Array, Floats, Integers

#: Directions whose singular values are less than this share of the greatest are left out.
_CUTOFF = 1e-10
#: The most values that a kernel takes at once, which bounds copies and the wait for Ctrl-C.
_POINTS = 2**24


class NormalEquations(NamedTuple):
    """The normal equations of some steps, for values less each series' pivot."""

    pivots: Floats
    #: As (term, series).
    right: Floats
    #: Series with the same gaps and weights share a matrix, and its number of points. It is kept
    #: as the triangular R whose square RᵀR it is, which has twice the digits: (row, term, kind).
    kinds: Integers
    roots: Floats
    counts: Floats


class Fit(NamedTuple):
    pivots: Floats
    coefficients: Floats
    #: For each kind of series, a matrix. Times a step's terms, its length is the error of the fit
    #: there, over that of one point of average weight.
    kinds: Integers
    doubts: Floats


def sums_of(block: Array, terms: Floats, weights: Array) -> NormalEquations:
    values = readable(block).reshape(len(block), -1)
    has_terms = ~np.isnan(terms[:, 0]).reshape(-1, *[1] * (block.ndim - 1))
    w = np.nan_to_num(without_rounding(weights).astype(float), nan=0, posinf=-1) * has_terms
    is_shared, terms = w.size == len(w), terms if has_terms.all() else np.nan_to_num(terms)
    w = w.reshape(-1, 1) if is_shared else np.broadcast_to(w, block.shape).reshape(values.shape)
    if has_unwritten(values):
        values = without_bad_points({"values": values, "weights": w}, tolerance_of(w))["values"]
    parts = [projected(values[:, s], w if is_shared else w[:, s], terms) for s in _strips(values)]
    counts, pivots, right = map(np.hstack, zip(*parts, strict=True)) if parts[1:] else parts[0]
    if np.isnan(counts).any():
        raise ValueError("found a negative or infinite weight where a value is present")

    # The first kind of series has all the shared weights, the second none, and the rest their own.
    shared = np.maximum(w[:, 0], 0) * is_shared
    kinds = (counts == 0).astype(np.intp)
    gappy = np.flatnonzero((counts > 0) & (counts != np.count_nonzero(shared)))
    kinds[gappy] = 2 + np.arange(len(gappy))
    own = np.where(np.isnan(values[:, gappy]), 0, w if is_shared else w[:, gappy])
    patterns = np.column_stack([shared, 0 * shared, own])
    return NormalEquations(
        pivots, right, kinds, roots_of(patterns, terms), np.count_nonzero(patterns, axis=0)
    )


def merged(a: NormalEquations, b: NormalEquations) -> NormalEquations:
    pairs, kinds = number(a.kinds * len(b.counts) + b.kinds)
    first, second = np.divmod(pairs, len(b.counts))
    # The first term is the constant, so its row of the matrix moves sums to another pivot.
    roots = a.roots.take(first, 2), b.roots.take(second, 2)
    ours, theirs = ((root[0, 0] * root[0]).T for root in roots)
    stays = ours[:, 0] >= theirs[:, 0]
    right = np.where(stays[:, None], theirs, -ours).T.take(kinds, 1)
    with np.errstate(all="ignore"):
        right *= b.pivots - a.pivots
        right += a.right
        right += b.right
    pivots = np.where(stays[kinds], a.pivots, b.pivots)
    joint = add_rows(roots[0], np.ones((len(roots[1]), len(pairs))), roots[1])
    return NormalEquations(
        pivots, right, kinds.astype(np.intp), joint, a.counts[first] + b.counts[second]
    )


def solved(sums: NormalEquations, fewest: int) -> Fit:
    """A series with fewer points than the `fewest`, or with an infinite value, gets NaN."""
    _, sizes, axes = np.linalg.svd(sums.roots.transpose(2, 0, 1))
    axes, least = axes.transpose(0, 2, 1), _CUTOFF * sizes[:, :1]
    with np.errstate(all="ignore"):
        inverses = np.where(sizes > least, sizes**-2, 0)
        of_point = (sums.roots[0, 0] / np.sqrt(sums.counts))[:, None]
        doubts = axes * (of_point / np.maximum(sizes, least))[:, None]
        # Axis by axis, since an explicit inverse would spread the weak ones' errors over all.
        axes = axes[sums.kinds]
        along = np.einsum("sij,is->sj", axes, sums.right) * inverses[sums.kinds]
        coefficients = np.einsum("sij,sj->is", axes, along, order="C")
    is_valid = (sums.counts[sums.kinds] >= fewest) & np.isfinite(sums.right).all(0)
    pivots = np.where(is_valid, sums.pivots, np.nan)
    return Fit(pivots, np.nan_to_num(coefficients, copy=False), sums.kinds, doubts)


def less_fit(block: Array, terms: Floats, weights: Array, fit: Fit) -> Floats:
    """At a step without weight, it is NaN where the fit is less sure than one point would be."""
    rest = _less_fit(block, terms, fit)
    is_unweighted = ~(readable(weights) > 0)
    has_some = np.broadcast_to(is_unweighted.reshape(len(is_unweighted), -1).any(1), len(block))
    if len(rows := np.flatnonzero(has_some)):
        with np.errstate(all="ignore"):
            variances: Any = sum((terms[rows] @ axis) ** 2 for axis in fit.doubts.T)
        is_unsure = variances > 1 + 1e-9
        if is_unsure.any():
            is_unsure = is_unsure[:, fit.kinds].reshape(len(rows), *block.shape[1:])
            is_unsure &= np.broadcast_to(is_unweighted, block.shape)[rows]
            rest[rows] = np.where(is_unsure, np.nan, rest[rows])
    return rest


def _less_fit(block: Array, terms: Floats, fit: Fit) -> Floats:
    values = readable(block).reshape(len(block), -1)
    if len(strips := _strips(values)) == 1:
        return subtract_fit(values, fit.pivots, terms, fit.coefficients).reshape(block.shape)
    rest = np.empty(values.shape)
    for s in strips:
        rest[:, s] = subtract_fit(values[:, s], fit.pivots[s], terms, fit.coefficients[:, s])
    return rest.reshape(block.shape)


def _strips(values: Array) -> list[slice]:
    return even_slices(values.shape[1], _POINTS // len(values))
