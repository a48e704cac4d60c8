"""Least squares for each series of an array whose first axis is the steps, a block at a time."""

from typing import NamedTuple

import numpy as np

from xmoments._families.arithmetic import Array, Floats, Integers
from xmoments._numpy.checks import readable

#: Directions in which the normal equations are weaker than this are left out of the fit.
_CUTOFF = 1e-14
#: So many values stay in cache, and are too few for BLAS to start threads beside Dask's.
_STRIP = 2**15


class Sums(NamedTuple):
    """The normal equations of some steps, for values less each series' pivot."""

    pivots: Floats
    #: As (series, term).
    right: Floats
    #: Series with the same gaps and weights share a matrix, and its number of points.
    kinds: Integers
    matrices: Floats
    counts: Floats


class Fit(NamedTuple):
    pivots: Floats
    coefficients: Floats


def sums_of(block: Array, terms: Floats, weights: Array) -> Sums:
    values = readable(block).reshape(len(block), -1)
    w = np.nan_to_num(readable(weights).astype(float), nan=0, posinf=-1) * ~np.isnan(
        terms[:, :1].reshape(-1, *[1] * (block.ndim - 1))
    )
    is_shared, terms = w.size == len(w), np.nan_to_num(terms)
    w = w.reshape(-1, 1) if is_shared else np.broadcast_to(w, block.shape).reshape(values.shape)
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1)

    # First take every series to be whole. Those that aren't then give NaN.
    pivots, right = np.zeros(values.shape[1]), np.full((values.shape[1], terms.shape[1]), np.nan)
    shared = w[:, 0] if is_shared and (w >= 0).all() else np.zeros(len(w))
    with np.errstate(all="ignore"):
        if shared.any():
            pivots = values[shared.argmax()].astype(float)
            weighted = terms * shared[:, None]
            for strip in _strips(values):
                right[strip] = (values[:, strip] - pivots[strip]).T @ weighted
        gappy = np.flatnonzero(~np.isfinite(right[:, 0]))
        rest = values[:, gappy]
        own = np.where(np.isnan(rest), 0, w if is_shared else w[:, gappy])
        if (own < 0).any():
            raise ValueError("found a negative or infinite weight where a value is present")
        kinds = np.zeros(values.shape[1], np.intp)
        pivots[gappy], right[gappy], kinds[gappy] = 0, 0, 1
        has_points = own.any(0)
        gappy, rest, own = gappy[has_points], rest[:, has_points], own[:, has_points]
        pivots[gappy] = rest[own.argmax(0), np.arange(len(gappy))] if len(gappy) else 0
        right[gappy] = (own * np.where(own > 0, rest - pivots[gappy], 0)).T @ terms
    kinds[gappy] = 2 + np.arange(len(gappy))
    patterns = np.column_stack([shared, 0 * shared, own])
    matrices = (patterns.T @ products).reshape(-1, terms.shape[1], terms.shape[1])
    return Sums(pivots, right, kinds, matrices, np.count_nonzero(patterns, axis=0))


def merged(a: Sums, b: Sums) -> Sums:
    pairs, kinds = np.unique(a.kinds * len(b.counts) + b.kinds, return_inverse=True)
    first, second = np.divmod(pairs, len(b.counts))
    pivots = np.where(a.matrices[a.kinds, 0, 0] >= b.matrices[b.kinds, 0, 0], a.pivots, b.pivots)
    with np.errstate(all="ignore"):
        # The first term is the constant, so its row of the matrix moves the sums to another pivot.
        right = sum(
            s.right + (s.pivots - pivots)[:, None] * s.matrices[:, 0][s.kinds] for s in (a, b)
        )
    matrices, counts = a.matrices[first] + b.matrices[second], a.counts[first] + b.counts[second]
    return Sums(pivots, np.asarray(right), kinds, matrices, counts)


def solved(sums: Sums, fewest: int) -> Fit:
    """A series with fewer points than the `fewest`, or with an infinite value, gets NaN."""
    strengths, axes = np.linalg.eigh(sums.matrices)
    with np.errstate(all="ignore"):
        inverses = np.where(strengths > _CUTOFF * strengths[:, -1:], 1 / strengths, 0)
        # Axis by axis, since an explicit inverse would spread the weak ones' errors over all.
        axes = axes[sums.kinds]
        along = np.einsum("sij,si->sj", axes, sums.right) * inverses[sums.kinds]
        coefficients = np.einsum("sij,sj->si", axes, along)
    is_valid = (sums.counts[sums.kinds] >= fewest) & np.isfinite(sums.right).all(1)
    return Fit(np.where(is_valid, sums.pivots, np.nan), np.nan_to_num(coefficients))


def less_fit(block: Array, terms: Floats, fit: Fit) -> Floats:
    values = readable(block).reshape(len(block), -1)
    rest = np.empty(values.shape)
    with np.errstate(all="ignore"):
        for strip in _strips(values):
            near = values[:, strip] - fit.pivots[strip]
            np.subtract(near, terms @ fit.coefficients[strip].T, out=rest[:, strip])
    return rest.reshape(block.shape)


def _strips(values: Array) -> list[slice]:
    width = max(8, _STRIP // len(values))
    return [slice(start, start + width) for start in range(0, values.shape[1], width)]
