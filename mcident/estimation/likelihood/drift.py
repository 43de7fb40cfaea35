"""Telling a baseline that slopes or curves from noise that merely wanders."""

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from mcident._types import Array

_ORDERS = np.arange(1, 18)  # of the polynomials; the first is the straight line
FEWEST_SAMPLES = 2 * len(_ORDERS)
# The variance of the k-th polynomial's coefficient falls as k to the minus this power. It is 0 for
# white noise and 2 for a random walk. Nothing that is called noise wanders more.
_POWERS = np.linspace(0, 2, 9)
_CURVE_TERMS = 5  # as in a "curve" artefact


def polynomial_terms(time: Array, noise: Array) -> Array:
    """Return the noise's coefficients on the orthonormal polynomials of orders 1 to 17."""
    basis = legendre.legvander(2 * (time - time[0]) / np.ptp(time) - 1, _ORDERS[-1])
    return np.asarray(noise @ np.linalg.qr(basis)[0])[1:]


def chance_of_slope_in_white_noise(time: Array, noise: Array) -> float:
    """Return the p-value of so steep a straight line, for white noise of unit variance."""
    return float(special.chdtrc(1, polynomial_terms(time, noise)[0] ** 2))


def chance_of_slope(time: Array, noise: Array) -> float:
    """Return the p-value of so steep a straight line, for noise that wanders as this does.

    The higher terms show how the noise grows towards slow changes. Each power law predicts the size
    of the linear term from them, which gives an F test. The tests are averaged with the power laws'
    likelihoods as weights.
    """
    squares = (polynomial_terms(time, noise) ** 2 + 1e-300) * _ORDERS ** _POWERS[:, None]
    others = len(_ORDERS) - 1
    scales = squares[:, 1:].mean(axis=1)
    log_likelihoods = (_POWERS * np.log(_ORDERS[1:]).sum() - others * np.log(scales)) / 2
    chances = special.fdtrc(1, others, squares[:, 0] / scales)
    return float(special.softmax(log_likelihoods) @ chances)


def chance_of_curve(time: Array, noise: Array) -> float:
    """Return the p-value of the first five terms being so large beside the next twelve.

    The noise is given the benefit of the doubt, and is taken to wander like a random walk.
    """
    squares = (polynomial_terms(time, noise) * _ORDERS) ** 2
    ratio = squares[:_CURVE_TERMS].mean() / (squares[_CURVE_TERMS:].mean() + 1e-300)
    return float(special.fdtrc(_CURVE_TERMS, len(_ORDERS) - _CURVE_TERMS, ratio))
