"""Gaussian noise as instruments make it: cut off at a level, or growing with the signal."""

import math

import numpy as np
from scipy import special

from mcident._types import Array

_GROWTH_LEVEL = 0.002  # the chance that noise of one size is taken to grow


def _mills(z: Array) -> Array:
    """The normal density over the distribution function."""
    return np.asarray(math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2)))


def censored(z: Array) -> tuple[Array, Array]:
    """Residuals and their derivatives for readings that are cut off, after Tobin.

    `z` is by how many deviations the prediction lies beyond the cut.
    """
    size = np.sqrt(-2 * special.log_ndtr(z))
    return size, -_mills(z) / (size + 1e-150)


def information(z: Array) -> Array:
    """The share of a whole reading's that such a reading holds."""
    return np.asarray(np.clip(_mills(z) * (_mills(z) + z), 0, 1))


def imputed(z: Array) -> Array:
    """Noise that they might have had, towards the cut: tests then see plain normal residuals."""
    uniform = np.random.default_rng(0).uniform(1e-12, 1, len(z))
    return np.asarray(-special.ndtri_exp(np.log(uniform) + special.log_ndtr(z)))


def _levels(signal: Array) -> Array:
    level = np.abs(signal) / (np.abs(signal).max() + 1e-300)
    return np.column_stack([np.ones(len(level)), level, level**2])


def grows(misses: Array, signal: Array) -> bool:
    """Whether the scatter is larger under the signal. Second differences hardly see a misfit."""
    bends, level = np.diff(misses, 2) ** 2, _levels(signal)[1:-1, 1]
    high, low = bends[level > 0.3], bends[level <= max(0.03, np.quantile(level, 0.25))]
    if min(len(high), len(low)) < 8 or not high.mean() > 1.5 * low.mean():
        return False
    # Neighbouring second differences share their samples, so each counts as half a value.
    return bool(
        special.fdtrc(len(high) / 2, len(low) / 2, high.mean() / (low.mean() + 1e-300))
        < _GROWTH_LEVEL
    )


def growing_variance(squares: Array, signal: Array) -> Array:
    """The likeliest sum of a constant, shot noise, and noise in proportion to the signal."""
    from scipy.optimize import nnls

    levels, mean = _levels(signal), squares.mean() + 1e-300
    variance = np.ones(len(squares))
    for _ in range(6):
        weights = nnls(levels / variance[:, None], squares / mean / variance)[0]
        variance = np.maximum(levels @ weights, 1e-6)
    return np.asarray(variance * mean)


def squares_with(misses: Array, side: Array, sd: Array) -> Array:
    """The squared noise of each sample; for one that is cut off on a `side`, its expectation."""
    squares, cut = misses**2, side != 0
    z = -side[cut] * misses[cut] / sd[cut]
    squares[cut] = sd[cut] ** 2 * (1 - z * _mills(z))
    return np.asarray(squares)
