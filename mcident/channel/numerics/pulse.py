"""A response against its age in seconds, with columns for its derivatives."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.splines import Knots


@dataclass(frozen=True, eq=False)
class Pulse:
    """A spline, and zero outside its knots.

    If the release overlaps the receiver, `immediate` extends the first value back to age 0. It is
    spread evenly over `duration`. `by` names the derivatives in the columns after the value, and
    `error` is a share of the peak.
    """

    knots: Array
    values: Array  # (knots, columns)
    immediate: bool = False
    duration: float = 0.0
    grid: Knots | None = None  # the knots at another scale, if already factorised
    by: tuple[str, ...] = ()
    error: float = 0.0

    @cached_property
    def spline(self) -> Any:
        return (self.grid or Knots(self.knots)).spline(self.values, self.knots)

    @cached_property
    def _integral(self) -> Any:
        return self.spline.antiderivative()

    @cached_property
    def _double_integral(self) -> Any:
        return self._integral.antiderivative()

    @cached_property
    def time_scale(self) -> float:
        """In which it would rise to its peak at its steepest."""
        values = self.values[:, 0]
        slope = np.abs(np.diff(values) / np.diff(self.knots)).max()
        return float((np.abs(values).max() + 1e-300) / (slope + 1e-300))

    def only(self, names: Collection[str] = ()) -> "Pulse":
        """Without the other derivatives."""
        by = tuple(name for name in self.by if name in names)
        columns = [0, *(1 + self.by.index(name) for name in by)]
        return self if by == self.by else replace(self, values=self.values[:, columns], by=by)

    @property
    def support(self) -> tuple[float, float]:
        return 0.0 if self.immediate else self.knots[0], self.knots[-1] + self.duration

    def instant(self, ages: Array, order: int) -> Array:
        """Without its duration: the value (order 0), slope (1), or single or double integral."""
        clipped = np.minimum(np.maximum(ages, self.knots[0]), self.knots[-1])
        if order == -2:
            beyond = np.maximum(ages - clipped, 0)[..., None] * self._integral(self.knots[-1])
            return np.asarray(self._double_integral(clipped) + beyond)
        if order == -1:
            return np.asarray(self._integral(clipped))
        inside = (ages >= self.support[0]) & (ages <= self.knots[-1])
        values = np.zeros((*ages.shape, self.values.shape[1]))
        values[inside] = self.spline(clipped[inside], order)
        return values

    def __call__(self, ages: Array, order: int = 0) -> Array:
        """The pulse (order 0) or its slope (order 1), shape (*ages.shape, columns)."""
        if self.duration < 1e-6 * (self.knots[1] - self.knots[0]):
            return self.instant(ages, order)
        began, ended = (self.instant(at, order - 1) for at in (ages, ages - self.duration))
        return np.asarray((began - ended) / self.duration)
