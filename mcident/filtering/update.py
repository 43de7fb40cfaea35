"""The Kalman update of whitened coordinates w ~ N(0, I), by readings with unit noise.

For an innovation y = H w + noise, the equations are

    S = H Hᵀ + I,    K = Hᵀ S⁻¹,    mean = K y,    covariance = I - K H.

Readings arrive divided by their noise, so that channels of any scale are alike.
"""

import math
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.compiled import compiled
from mcident.filtering.belief import square_root


class Update(NamedTuple):
    """The posterior w = mean + factor @ w', with w' ~ N(0, I). `surprise` is yᵀ S⁻¹ y."""

    mean: Array
    factor: Array
    surprise: float

    def then(self, later: "Update") -> "Update":
        """Return this update followed by one of w', with the surprise of the first alone."""
        mean = self.mean + self.factor @ later.mean
        return Update(mean, self.factor @ later.factor, self.surprise)


@compiled()
def _potter(innovations: Array, slopes: Array) -> tuple[Array, Array, float]:
    size = slopes.shape[1]
    mean = np.zeros(size)
    factor = np.eye(size)
    surprise = 0.0
    for reading in range(len(innovations)):
        innovation = innovations[reading]
        row = np.zeros(size)  # the slopes by the coordinates that the earlier readings left
        for i in range(size):
            innovation -= slopes[reading, i] * mean[i]
            for j in range(size):
                row[j] += slopes[reading, i] * factor[i, j]
        variance = 1 + np.sum(row * row)
        surprise += innovation**2 / variance
        for i in range(size):
            covariance = 0.0
            for j in range(size):
                covariance += factor[i, j] * row[j]
            mean[i] += covariance * innovation / variance
            for j in range(size):
                factor[i, j] -= covariance / (variance + math.sqrt(variance)) * row[j]
    return mean, factor, surprise


def linear_update(innovations: Array, slopes: Array) -> Update:
    """Return the update for `innovations` = `slopes` @ w + unit noise.

    This is Potter's square-root form, which takes one reading at a time. For a row h of `slopes`
    and s = 1 + h hᵀ, the factor I - hᵀ h / (s + √s) is a square root of the covariance.
    """
    return Update(*_potter(np.ascontiguousarray(innovations), np.ascontiguousarray(slopes)))


class SigmaPoints:
    """The sigma points of w, and the unscented update, both by filterpy.

    `points` holds the centre, then one point on the plus side of each axis, and then those on the
    minus side. `weights` are those of their mean.
    """

    def __init__(self, size: int) -> None:
        from filterpy.kalman import MerweScaledSigmaPoints

        # At most sqrt(3) deviations out, which matches the fourth moment however large w is.
        self._rule = MerweScaledSigmaPoints(size, min(1.0, (3 / size) ** 0.5), 2.0, 0.0)
        self.points: Array = self._rule.sigma_points(np.zeros(size), np.eye(size))
        self.weights: Array = self._rule.Wm

    def slopes(self, images: Array) -> Array:
        """Return the regression on w of the points' images, with one row for each coordinate."""
        return np.asarray((self.points.T * self.weights) @ images)

    def update(self, readings: Array, predicted: Array) -> Update:
        """Return the update for readings with unit noise, which each point has `predicted`."""
        from filterpy.kalman import UnscentedKalmanFilter

        rows = iter(predicted)  # filterpy asks for the points' readings in their order
        size = self.points.shape[1]
        count = len(readings)
        unscented = UnscentedKalmanFilter(size, count, 1.0, lambda _: next(rows), None, self._rule)
        unscented.sigmas_f = self.points
        unscented.update(readings, np.eye(count))
        surprise = float(unscented.y @ np.linalg.solve(unscented.S, unscented.y))
        return Update(unscented.x, square_root(unscented.P), surprise)
