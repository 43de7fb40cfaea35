"""The measurement updates of a standard normal w. This is the only module that knows filterpy.

Readings arrive divided by their noise, so that channels of any scale are alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from filterpy import kalman

from mcident._types import Array


class Update(NamedTuple):
    mean: Array
    covariance: Array
    surprise: float  # the squared innovation over its predicted covariance


def _outcome(filter_: Any) -> Update:
    innovation = filter_.y.ravel()
    spread = filter_.S
    weighed = (
        innovation / spread[0] if len(innovation) == 1 else np.linalg.solve(spread, innovation)
    )
    return Update(filter_.x.ravel(), filter_.P, float(innovation @ weighed))


def linear_update(innovation: Array, slopes: Array, extended: bool) -> Update:
    """For innovation = slopes @ w + unit noise."""
    count, size = slopes.shape
    column = innovation[:, None]
    noise = np.eye(count)
    filter_ = (kalman.ExtendedKalmanFilter if extended else kalman.KalmanFilter)(size, count)
    if extended:
        filter_.update(column, lambda _: slopes, lambda w: slopes @ w, noise)
    else:
        filter_.update(column, noise, slopes)
    return _outcome(filter_)


class SigmaPoints:
    """The centre, then one point on the plus side of each axis, then those on the minus side."""

    def __init__(self, size: int) -> None:
        # At most sqrt(3) deviations out, which matches the fourth moment however large w is.
        self._rule = kalman.MerweScaledSigmaPoints(size, min(1.0, (3 / size) ** 0.5), 2.0, 0.0)
        self.points: Array = self._rule.sigma_points(np.zeros(size), np.eye(size))
        self.weights: Array = self._rule.Wm

    def slopes(self, images: Array) -> Array:
        """The regression of the points' images on w."""
        return np.asarray((self.points.T * self.weights) @ images)

    def update(self, readings: Array, predicted: Array) -> Update:
        """`predicted` holds the readings at each point."""

        def nearest(w: Array) -> Array:
            return np.asarray(predicted[np.abs(self.points - w).sum(axis=1).argmin()])

        size = self.points.shape[1]
        count = len(readings)
        stay: Callable[[Array, float], Array] = lambda w, _: w  # noqa: E731
        filter_ = kalman.UnscentedKalmanFilter(size, count, 1.0, nearest, stay, self._rule)
        filter_.Q = np.zeros((size, size))
        filter_.predict()
        filter_.update(readings, np.eye(count))
        return _outcome(filter_)
