"""Quadrature, the taper of Fourier series, and the ladder of sizes that refinement climbs."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from mcident._types import Array

_FEW_POINTS = 200  # below this, the steps of a recurrence cost more than its numbers


@lru_cache(maxsize=64)
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@lru_cache(maxsize=256)
def taper(count: int, share: float = 1.0) -> Array:
    """Weights of a one-sided Fourier series, rolled off so that its error stays local."""
    weights: Array = np.exp(-12 * (np.arange(count) / (share * count)) ** 8)
    weights[0] = 0.5
    return weights


def next_size(size: float, steps: int = 0) -> int:
    """Move along the ladder 1, 2, 3, 4, 6, 8, 11, 16, ...; few distinct sizes keep caches warm."""
    level = round(2 * np.log2(max(size, 1)))
    level = max(level - 1, 0) + steps
    return 1 if level <= 0 else int(round(2 ** ((level + 1) / 2)))


def cosines(x: Array, count: int) -> Array:
    """cos(n arccos x) for n below `count`, shape (count, points), by whichever way is quicker."""
    if len(x) < _FEW_POINTS:
        return np.asarray(np.cos(np.outer(np.arange(count), np.arccos(x))))
    return np.asarray(chebyshev.chebvander(x, count - 1).T)


@lru_cache(maxsize=64)
def _to_polynomials(nodes: tuple[float, ...]) -> Array:
    return np.linalg.inv(chebyshev.chebvander(2 * np.array(nodes) - 1, len(nodes) - 1))


def lagrange(nodes: Array, x: Array, slope: bool = False) -> Array:
    """The weights that interpolate at x, or differentiate there, between nodes in [0, 1].

    The shape is (*x.shape, nodes).
    """
    series = _to_polynomials(tuple(nodes))
    if slope:
        series = 2 * chebyshev.chebder(series)
    return np.asarray(chebyshev.chebvander(np.clip(2 * x - 1, -1, 1), len(series) - 1) @ series)
