"""Readings, their noise and their likelihood, as filterpy's users pass and expect them."""

import math
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.errors import InputError


def as_readings(z: Any, count: int) -> Array:
    """Return a flat array of this many readings, with NaN for those that are missing."""
    readings = np.full(count, np.nan) if z is None else np.ravel(np.asarray(z, dtype=float))
    if len(readings) != count:
        raise InputError(
            f"z: give {count} reading(s), with NaN for a missing one, not {len(readings)}"
        )
    return readings


def as_matrix(name: str, matrix: Any, size: int) -> Array:
    """Return a square matrix of this size. A single number stands for its multiple of I."""
    array = np.array(matrix, dtype=float)
    if array.size == 1:
        return np.asarray(array.item() * np.eye(size))
    if array.shape != (size, size):
        raise InputError(f"{name}: give one number or a {size} × {size} matrix, not {array.shape}")
    return array


def as_covariance(name: str, matrix: Any, size: int, definite: bool = False) -> Array:
    """Return a covariance matrix of this size, which must have an inverse if it is `definite`."""
    array = as_matrix(name, matrix, size)
    scales = np.sqrt(np.abs(array.diagonal())) + 1e-150
    correlation = array / np.outer(scales, scales)
    valid = np.isfinite(array).all() and np.allclose(correlation, correlation.T, atol=1e-6)
    if not (valid and np.linalg.eigvalsh(correlation)[0] > (1e-12 if definite else -1e-6)):
        variances = "positive" if definite else "no negative"
        raise InputError(
            f"{name}: a covariance is finite and symmetric, with {variances} variances"
        )
    return array


def apart(covariance: Array, seen: Array) -> Array:
    """Return the covariance with each missing reading independent, and of unit variance."""
    return np.where(np.outer(seen, seen), covariance, np.eye(len(seen)))


def show_likelihood(kf: Any, seen: Array) -> None:
    """Set a filter's likelihood from its `y` and `S`, for the readings that were `seen` alone.

    filterpy's own would count the missing ones, and is -inf for channels of very different scale.
    """
    innovation = np.ravel(kf.y)[seen]
    covariance = kf.S[np.ix_(seen, seen)]
    square = float(innovation @ np.linalg.solve(covariance, innovation))
    kf._log_likelihood = -(square + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    kf._likelihood = None
    kf._mahalanobis = math.sqrt(max(square, 0.0))
