"""Gaussian noise that is censored at a floor or a ceiling, or that grows with the signal.

A censored reading says only that the true one was beyond the cut. Its likelihood is Φ(z), as in
the Tobit model. Throughout, `z` is the distance of the prediction beyond the cut, in standard
deviations of the noise.
"""

import math

import numpy as np
from scipy import special

from mcident._types import Array

# The scatter above the first of these shares of the peak is compared with that below the second.
_LOUD = 0.3
_FAINT = 0.03
_FEWEST_SAMPLES = 8  # in each of the two groups
_LEAST_GROWTH = 1.5  # ratio of the variances; weights that differ by less change no estimate
_ROUNDS = 12  # of iteratively reweighted least squares
_LARGEST_FALL = 3.0  # factor by which one round may lower a variance


def _mills(z: Array) -> Array:
    """Return the inverse Mills ratio φ(z) / Φ(z)."""
    return np.asarray(math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2)))


def censored(z: Array) -> tuple[Array, Array]:
    """Return the residuals √(-2 ln Φ(z)) of censored readings, and their derivatives by z."""
    size = np.sqrt(-2 * special.log_ndtr(z))
    return size, -_mills(z) / (size + 1e-150)


def information(z: Array) -> Array:
    """Return the share of a whole reading's Fisher information that a censored one holds."""
    return np.asarray(np.clip(_mills(z) * (_mills(z) + z), 0, 1))


def imputed(z: Array) -> Array:
    """Draw the noise that censored readings might have had, counted towards the cut.

    It is a normal number above -z, so the tests of the residuals see plain normal noise.
    """
    uniform = np.random.default_rng(0).uniform(1e-12, 1, len(z))
    return np.asarray(-special.ndtri_exp(np.log(uniform) + special.log_ndtr(z)))


def _levels(signal: Array) -> Array:
    """Return the columns 1, s and s², where s is the signal's size as a share of its peak."""
    level = np.abs(signal) / (np.abs(signal).max() + 1e-300)
    return np.column_stack([np.ones(len(level)), level, level**2])


def bends(misses: Array) -> Array:
    """Estimate each sample's squared noise from second differences, which hardly see a misfit."""
    return np.asarray(np.pad(np.diff(misses, 2), 1, "edge") ** 2 / 6)


def chance_of_even_noise(misses: Array, signal: Array) -> float:
    """Return the p-value of the scatter under the signal, if the noise were the baseline's."""
    squares = bends(misses)
    level = _levels(signal)[:, 1]
    high = squares[level > _LOUD]
    low = squares[level <= max(_FAINT, np.quantile(level, 0.25))]
    if min(len(high), len(low)) < _FEWEST_SAMPLES or not high.mean() > _LEAST_GROWTH * low.mean():
        return 1.0
    # Neighbouring second differences share their samples, so each counts as half a value.
    ratio = high.mean() / (low.mean() + 1e-300)
    return float(special.fdtrc(len(high) / 2, len(low) / 2, ratio))


def growing_variance(squares: Array, signal: Array) -> Array:
    """Fit the variance a + b s + c s² to each sample's squared noise, by maximum likelihood.

    The three terms are a constant noise, shot noise, and noise in proportion to the signal s.
    """
    from scipy.optimize import nnls

    levels = _levels(signal)
    mean = squares.mean() + 1e-300
    variance = np.ones(len(squares))
    for _ in range(_ROUNDS):
        weights = nnls(levels / variance[:, None], squares / mean / variance)[0]
        # Whole steps would swing between a baseline without noise and noise that does not grow.
        variance = np.maximum(levels @ weights, variance / _LARGEST_FALL)
    return np.asarray(variance * mean)


def squares_with(misses: Array, side: Array, sd: Array) -> Array:
    """Return each sample's squared noise, or its expectation where the reading is censored.

    `side` is 1 at a ceiling, -1 at a floor, and 0 elsewhere.
    """
    squares = misses**2
    cut = side != 0
    z = -side[cut] * misses[cut] / sd[cut]
    squares[cut] = sd[cut] ** 2 * (1 - z * _mills(z))
    return np.asarray(squares)
