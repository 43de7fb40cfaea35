"""Quadrature, polynomial interpolation, and the truncation of series."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from mcident._types import Array

# For fewer points than this, one call of the cosine is quicker than Chebyshev's recurrence.
_FEW_POINTS = 200
_FILTER_STRENGTH = 12  # e-folds by which the taper has fallen at the end of a series
_FILTER_ORDER = 8
COARSER_TAPER = 0.7  # the share of its terms that a series keeps in order to estimate its error


class Truncated(NamedTuple):
    """The sum of a double series, and what its highest waves and orders contribute to it."""

    curve: Array
    top_waves: Array
    top_orders: Array


@lru_cache(maxsize=64)
def gauss(count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of Gauss-Legendre quadrature on [0, 1]."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=256)
def taper(count: int, share: float = 1.0) -> Array:
    """Return the weights of the `count` terms of a one-sided Fourier series.

    They are the exponential filter exp(-12 (k / n)^8), with n = share × count, which keeps the
    ringing of a sharp edge close to that edge. The constant term has the weight 1/2, because it has
    no complex conjugate.
    """
    position = np.arange(count) / (share * count)
    weights: Array = np.exp(-_FILTER_STRENGTH * position**_FILTER_ORDER)
    weights[0] = 0.5
    return weights


def next_size(size: float, steps: int = 0) -> int:
    """Return the nearest size in the sequence 1, 2, 3, 4, 6, 8, 11, 16, ..., moved by `steps`.

    The sizes grow by factors of about sqrt(2). Truncations use only these, so that similar problems
    share their cached tables.
    """
    half_octaves = round(2 * math.log2(max(size, 1)))
    index = max(half_octaves - 1, 0) + steps
    return 1 if index <= 0 else int(round(2 ** ((index + 1) / 2)))


def cosines(x: Array, count: int) -> Array:
    """Return the Chebyshev polynomials cos(n arccos x) for n < `count`, shape (count, points)."""
    if len(x) < _FEW_POINTS:
        return np.asarray(np.cos(np.arange(count)[:, None] * np.arccos(x)))
    return np.asarray(chebyshev.chebvander(x, count - 1).T)


@lru_cache(maxsize=128)
def _lagrange_series(nodes: tuple[float, ...], slope: bool) -> Array:
    """Return the Chebyshev series of Lagrange's polynomials or their slopes, one in each column."""
    series = np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))
    return np.asarray(2 * chebyshev.chebder(series)) if slope else series


def lagrange(nodes: Array, x: Array, slope: bool = False) -> Array:
    """Return the weights of Lagrange interpolation at x, shape (*x.shape, nodes).

    The nodes lie in [0, 1], and x is clipped to that range. With `slope`, the weights give the
    derivative of the interpolating polynomial instead of its value.
    """
    series = _lagrange_series(tuple(nodes.tolist()), slope)
    centred = np.minimum(np.maximum(2 * x.ravel() - 1, -1.0), 1.0)
    return np.asarray(cosines(centred, len(series)).T @ series).reshape(*x.shape, len(nodes))
