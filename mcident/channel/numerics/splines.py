"""Quintic interpolation on knots that are reused at many scales of time."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from mcident._types import Array

DEGREE = 5


class Knots:
    """Holds the factorised collocation matrix, which does not change when time is rescaled."""

    def __init__(self, points: Array, degree: int = DEGREE) -> None:
        self.points = points
        self.degree = degree
        ends = np.ones(degree + 1)
        skip = (degree + 1) // 2
        self._breaks = np.concatenate([points[0] * ends, points[skip:-skip], points[-1] * ends])
        matrix = BSpline.design_matrix(points, self._breaks, degree)
        rows = np.repeat(np.arange(len(points)), degree + 1)
        banded = np.zeros((3 * degree + 1, len(points)))
        banded[2 * degree + rows - matrix.indices, matrix.indices] = matrix.data
        self._factors, self._pivots, _ = lapack.dgbtrf(banded, degree, degree)

    def spline(self, values: Array, points: Array) -> Any:
        """Through `values` at `points`, which are its own, stretched and shifted."""
        weights, _ = lapack.dgbtrs(self._factors, self.degree, self.degree, values, self._pivots)
        stretch = (points[-1] - points[0]) / (self.points[-1] - self.points[0])
        breaks = points[0] + (self._breaks - self.points[0]) * stretch
        return BSpline.construct_fast(breaks, np.ascontiguousarray(weights), self.degree)

    @cached_property
    def _smoother(self) -> "Knots":
        return Knots(self.points, self.degree + 2) if len(self.points) > 16 else self

    def slopes(self, values: Array) -> Array:
        """The derivative at the points, from a higher degree to make up for the order it loses."""
        return np.asarray(self._smoother.spline(values, self.points)(self.points, 1))


@lru_cache(maxsize=64)
def even_knots(count: int) -> Knots:
    return Knots(np.arange(float(count)))
