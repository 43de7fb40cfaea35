"""The signal that follows one release, as a function of its age in seconds."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.splines import Knots


@dataclass(frozen=True, eq=False)
class Pulse:
    """A spline through the signal and its derivatives, which is zero outside its knots.

    Attributes
    ----------
    knots
        The ages in seconds.
    values
        The signal, and after it its derivatives by parameters; shape (knots, columns).
    immediate
        Whether the release overlaps the receiver. The first value then holds from age 0 on.
    duration
        The time in seconds over which the release is evenly spread.
    grid
        The same knots on any scale of time, if they have been factorised already.
    by
        The names of the derivatives in `values`.
    error
        The estimated error, as a share of the peak.
    """

    knots: Array
    values: Array
    immediate: bool = False
    duration: float = 0.0
    grid: Knots | None = None
    by: tuple[str, ...] = ()
    error: float = 0.0

    @cached_property
    def spline(self) -> Any:
        """The `BSpline` through the values."""
        return (self.grid or Knots(self.knots)).spline(self.values, self.knots)

    @cached_property
    def _integral(self) -> Any:
        return self.spline.antiderivative()

    @cached_property
    def _double_integral(self) -> Any:
        return self._integral.antiderivative()

    @cached_property
    def time_scale(self) -> float:
        """The time in seconds in which it would rise to its peak at its steepest slope."""
        values = self.values[:, 0]
        slope = np.abs(np.diff(values) / np.diff(self.knots)).max()
        return float((np.abs(values).max() + 1e-300) / (slope + 1e-300))

    def only(self, names: Collection[str] = ()) -> "Pulse":
        """Return the pulse with only those of its derivatives that have these names."""
        by = tuple(name for name in self.by if name in names)
        columns = [0, *(1 + self.by.index(name) for name in by)]
        return self if by == self.by else replace(self, values=self.values[:, columns], by=by)

    @property
    def support(self) -> tuple[float, float]:
        """The first and the last age at which it is not zero."""
        return 0.0 if self.immediate else self.knots[0], self.knots[-1] + self.duration

    def instant(self, ages: Array, order: int) -> Array:
        """Return the pulse of an instantaneous release, shape (*ages.shape, columns).

        The `order` is 0 for the value, 1 for the slope, -1 for the integral over the age, and -2
        for the double integral.
        """
        first = self.knots[0]
        last = self.knots[-1]
        clipped = np.minimum(np.maximum(ages, first), last)
        if order == -2:
            beyond = np.maximum(ages - clipped, 0)[..., None] * self._integral(last)
            return np.asarray(self._double_integral(clipped) + beyond)
        if order == -1:
            return np.asarray(self._integral(clipped))
        inside = (ages >= (0.0 if self.immediate else first)) & (ages <= last)
        values = np.zeros((*ages.shape, self.values.shape[1]))
        values[inside] = self.spline(clipped[inside], order)
        return values

    def __call__(self, ages: Array, order: int = 0) -> Array:
        """Return the signal (order 0) or its slope (order 1), shape (*ages.shape, columns).

        This is `instant`, averaged over the duration of the release.
        """
        if self.duration < 1e-6 * (self.knots[1] - self.knots[0]):
            return self.instant(ages, order)
        began, ended = (self.instant(at, order - 1) for at in (ages, ages - self.duration))
        return np.asarray((began - ended) / self.duration)
