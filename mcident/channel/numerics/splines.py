"""Spline interpolation on points that are used many times, with other values or time scales."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import lapack

from mcident._types import Array

DEGREE = 5
_FEW_POINTS = 16  # up to this many, a higher degree makes a derivative no more accurate


class Knots:
    """Interpolation points, with the LU factors of their B-spline collocation matrix.

    The spline has the not-a-knot end conditions, like SciPy's `make_interp_spline`. The matrix does
    not change when the points are stretched or shifted, so it is factorised only once.
    """

    def __init__(self, points: Array, degree: int = DEGREE) -> None:
        self.points = points
        self.degree = degree
        repeated = np.ones(degree + 1)
        skipped = (degree + 1) // 2
        inner = points[skipped:-skipped]
        breaks = np.concatenate([points[0] * repeated, inner, points[-1] * repeated])
        self._relative_breaks = (breaks - points[0]) / (points[-1] - points[0])

        # Each row has degree + 1 entries in a run, so B-splines that far apart never meet. One
        # spline for each remainder of the column index therefore yields every entry.
        rows = np.arange(len(points))[:, None]
        remainders = np.arange(degree + 1)
        combs = (rows % (degree + 1) == remainders).astype(float)
        entries = BSpline.construct_fast(breaks, combs, degree)(points)
        first = np.searchsorted(inner, points, side="right")[:, None]
        columns = first + (remainders - first) % (degree + 1)
        banded = np.zeros((3 * degree + 1, len(points)))  # in LAPACK's band storage
        banded[2 * degree + rows - columns, columns] = entries
        self._factors, self._pivots, _ = lapack.dgbtrf(banded, degree, degree)

    def spline(self, values: Array, points: Array) -> Any:
        """Return the `BSpline` through `values` at `points`.

        These must be its own points, though they may be stretched and shifted.
        """
        weights, _ = lapack.dgbtrs(self._factors, self.degree, self.degree, values, self._pivots)
        breaks = points[0] + self._relative_breaks * (points[-1] - points[0])
        return BSpline.construct_fast(breaks, np.ascontiguousarray(weights), self.degree)

    @cached_property
    def _higher_degree(self) -> "Knots":
        return Knots(self.points, self.degree + 2) if len(self.points) > _FEW_POINTS else self

    def slopes(self, values: Array) -> Array:
        """Return the derivative of `values` at the points.

        Differentiation loses an order of accuracy, so a spline of higher degree is used.
        """
        return np.asarray(self._higher_degree.spline(values, self.points)(self.points, 1))


@lru_cache(maxsize=64)
def even_knots(count: int) -> Knots:
    """Return the factorised knots for `count` evenly spaced points."""
    return Knots(np.arange(float(count)))
