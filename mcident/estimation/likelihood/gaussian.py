"""Gaussian noise as instruments make it: cut off at a level, or growing with the signal."""

import math

import numpy as np
from scipy import special

from mcident._types import Array

_LOUD = 0.3  # of the peak: the scatter above it is compared with that below _FAINT
_FAINT = 0.03
_ROUNDS = 12  # of weighted least squares, which let the variances differ by 3 to this power
_LEAST_GROWTH = 1.5  # in variance; weights that differ by less change nothing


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


def bends(misses: Array) -> Array:
    """Each sample's squared noise by second differences, which hardly see a misfit."""
    return np.asarray(np.pad(np.diff(misses, 2), 1, "edge") ** 2 / 6)


def chance_of_even_noise(misses: Array, signal: Array) -> float:
    """The p-value of the scatter being no larger under the signal than in the baseline."""
    squares = bends(misses)
    level = _levels(signal)[:, 1]
    high = squares[level > _LOUD]
    low = squares[level <= max(_FAINT, np.quantile(level, 0.25))]
    if min(len(high), len(low)) < 8 or not high.mean() > _LEAST_GROWTH * low.mean():
        return 1.0
    # Neighbouring second differences share their samples, so each counts as half a value.
    ratio = high.mean() / (low.mean() + 1e-300)
    return float(special.fdtrc(len(high) / 2, len(low) / 2, ratio))


def growing_variance(squares: Array, signal: Array) -> Array:
    """The likeliest sum of a constant, shot noise, and noise in proportion to the signal."""
    from scipy.optimize import nnls

    levels = _levels(signal)
    mean = squares.mean() + 1e-300
    variance = np.ones(len(squares))
    for _ in range(_ROUNDS):
        weights = nnls(levels / variance[:, None], squares / mean / variance)[0]
        # Whole steps would swing between a baseline without noise and noise that does not grow.
        variance = np.maximum(levels @ weights, variance / 3)
    return np.asarray(variance * mean)


def squares_with(misses: Array, side: Array, sd: Array) -> Array:
    """The squared noise of each sample; for one that is cut off on a `side`, its expectation."""
    squares = misses**2
    cut = side != 0
    z = -side[cut] * misses[cut] / sd[cut]
    squares[cut] = sd[cut] ** 2 * (1 - z * _mills(z))
    return np.asarray(squares)
