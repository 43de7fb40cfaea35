"""The likelihood of a reading that a logger has only repeated.

Such a reading says that the true one was within the deadband of the held value, so it is censored
to an interval. Throughout, `z` is the prediction minus the held value and `band` is the deadband,
both in standard deviations of the noise. The noise e of the sample then obeys |z + e| < band.
"""

import math

import numpy as np
from scipy import special

from mcident._types import Array

_CENTRED = 1e-4  # below this |z| the deviance is a parabola, and its exact form would cancel
# The band is known only as the smallest step, so noise far below it is not resolved.
LEAST_NOISE = 0.1


def log_probability(z: Array, band: Array) -> Array:
    """Return the logarithm of the probability that the logger repeats its reading."""
    near = special.log_ndtr(band - np.abs(z))
    far = special.log_ndtr(-band - np.abs(z))
    return np.asarray(near + np.log(-np.expm1(far - near)))


def moments(z: Array, band: Array) -> tuple[Array, Array]:
    """Return the mean and the mean square of the noise, which is a truncated normal number."""
    low = -band - z
    high = band - z
    log_scale = log_probability(z, band) + math.log(2 * math.pi) / 2
    at_low = np.exp(-(low**2) / 2 - log_scale)
    at_high = np.exp(-(high**2) / 2 - log_scale)
    return at_low - at_high, 1 + low * at_low - high * at_high


def information(z: Array, band: Array) -> Array:
    """Return the share of a fresh reading's information that a repeated one holds."""
    mean, square = moments(z, band)
    return np.asarray(np.clip(1 - (square - mean**2), 0, 1))


def residuals(z: Array, band: Array) -> tuple[Array, Array]:
    """Return the signed roots of the deviance, and their derivatives by z."""
    deviance = 2 * (log_probability(0 * z, band) - log_probability(z, band))
    size = np.sqrt(np.maximum(deviance, 0.0))
    exact = (np.abs(z) > _CENTRED) & (size > _CENTRED**2)
    at_centre = np.sqrt(information(0 * z, band))
    slope = np.abs(moments(z, band)[0]) / np.where(exact, size, 1.0)
    return np.where(exact, np.sign(z) * size, z * at_centre), np.where(exact, slope, at_centre)


def imputed(z: Array, band: Array) -> Array:
    """Draw the noise that the samples might have had, so that tests see plain normal residuals."""
    uniform = np.random.default_rng(0).uniform(1e-12, 1, len(z))
    below = special.log_ndtr(-band - np.abs(z))
    drawn = special.ndtri_exp(np.logaddexp(below, np.log(uniform) + log_probability(z, band)))
    return np.asarray(np.where(z < 0, -drawn, drawn))
