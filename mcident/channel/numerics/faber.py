"""The action exp(A t) x of a matrix exponential, computed from products with A alone.

exp(z t) is expanded in the Faber polynomials of an ellipse that encloses the spectrum of A. These
are scaled Chebyshev polynomials, and obey a recurrence of three terms. The number of terms grows
like the square root of the fastest decay rate, and in proportion to the highest frequency.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.linalg import blas

from mcident._types import Array
from mcident.errors import ComputationError

Operator = Callable[[Array], Array]

# The ellipse reaches into the right half plane, where the terms of the series grow and then cancel.
# A substep is so short that they grow by at most this many e-folds.
_MAX_GROWTH = 12.0
_MAX_SPAN = 20_000.0  # the largest product of the ellipse's size and a substep
_MAX_SUBSTEPS = 200_000
_TIMES_AT_ONCE = 1000  # this limits the memory for the coefficients of `outputs`


def _rounded_up(value: float) -> float:
    """Round up to an eighth of an octave, so that a slowly changing A keeps its coefficients."""
    return float(2 ** (math.ceil(8 * math.log2(max(value, 1e-30))) / 8))


@dataclass(frozen=True)
class Ellipse:
    """The ellipse z = centre + size (w + squash / w), where w runs round the unit circle."""

    centre: float
    size: float
    squash: float

    @staticmethod
    def around(decay: float, frequency: float, opening: float) -> "Ellipse":
        """Return a small ellipse that encloses a spectrum with these bounds.

        The eigenvalues lie in the rectangle -decay <= Re z <= 0, |Im z| <= frequency, and within
        the parabola (Im z)² <= opening |Re z|.
        """
        half_width = _rounded_up(decay / 2)
        half_height = _rounded_up(frequency)
        # Among the ellipses through the rectangle's corners, this has the least sum of half-axes.
        common = math.sqrt(half_width ** (2 / 3) + half_height ** (2 / 3))
        centre = -half_width
        real_axis = half_width ** (2 / 3) * common
        imaginary_axis = half_height ** (2 / 3) * common
        round_parabola = 1.5 * math.sqrt(half_width * _rounded_up(opening))
        if round_parabola < imaginary_axis:
            real_axis = 1.5 * half_width
            centre = -real_axis
            imaginary_axis = round_parabola
        both = real_axis + imaginary_axis
        return Ellipse(centre, both / 2, (real_axis - imaginary_axis) / both)

    @property
    def _substeps_per_second(self) -> float:
        rightmost = self.centre + self.size * (1 + self.squash)
        return max(rightmost / _MAX_GROWTH, self.size / _MAX_SPAN)

    def substeps(self, duration: float) -> int:
        """Return the number of substeps for this duration, or raise if they are too many."""
        count = math.ceil(duration * self._substeps_per_second)
        if count > _MAX_SUBSTEPS:
            raise ComputationError(
                f"stepping the state over {duration:g} s would take too long; "
                "shorten the time, or use fewer modes"
            )
        return max(count, 1)

    def terms(self, step: float) -> int:
        """Return a number of terms that is about twice what a substep of this length needs."""
        span = self.size * step
        return int(3 * span * (1 - self.squash) + 16 * math.sqrt(span)) + 40

    def products(self, duration: float) -> float:
        """Estimate how many products with A it takes to advance by this duration."""
        count = max(duration * self._substeps_per_second, 1.0)
        return count * self.terms(duration / count) / 2

    def coefficients(self, times: Array, terms: int) -> Array:
        """Return the Faber coefficients of exp(z t), shape (times, terms).

        They are the Fourier coefficients of exp(z t) along the ellipse.
        """
        points = fft.next_fast_len(2 * terms + 16, real=True)
        w = np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
        values = np.exp(np.outer(times, self.centre + self.size * (w + self.squash / w)))
        return np.asarray(fft.irfft(values, points)[:, :terms])

    def polynomials(self, operator: Operator, state: Array, terms: int) -> Iterator[Array]:
        """Yield F_k(A) state for the first `terms` Faber polynomials F_k.

        `operator` applies Z = (A - centre) / size. The recurrence is
        F_(k+1) = Z F_k - squash F_(k-1), in which F_0 = 1 counts twice.
        """
        previous = 2 * state
        current = operator(state)
        yield state
        yield current
        for _ in range(terms - 2):
            following = blas.daxpy(previous.ravel(), operator(current).ravel(), a=-self.squash)
            previous = current
            current = following.reshape(state.shape)
            yield current


@lru_cache(maxsize=512)
def _series(ellipse: Ellipse, step: float, accuracy: float) -> Array:
    """Return the coefficients of one substep, up to the last one that exceeds `accuracy`."""
    series: Array = ellipse.coefficients(np.array([step]), ellipse.terms(step))[0]
    rounding = 1e-15 * np.abs(series).sum()
    needed = np.flatnonzero(np.abs(series) > max(accuracy, rounding))
    return series[: max(int(needed[-1]) + 1, 2)].copy()


def _substep(
    operator: Operator, ellipse: Ellipse, series: Array, state: Array, rows: Array | None = None
) -> tuple[Array, list[Array]]:
    """Return the state after one substep, and rows @ F_k(A) state for each term."""
    total = np.zeros(state.size)
    readings = []
    for weight, term in zip(series, ellipse.polynomials(operator, state, len(series)), strict=True):
        total = blas.daxpy(term.ravel(), total, a=weight)
        if rows is not None:
            readings.append(rows @ term)
    return total.reshape(state.shape), readings


def advance(
    operator: Operator, ellipse: Ellipse, state: Array, duration: float, accuracy: float = 1e-10
) -> Array:
    """Return exp(A duration) state, where `operator` applies (A - centre) / size."""
    if duration <= 0:
        return state
    count = ellipse.substeps(duration)
    step = float(f"{duration / count:.13g}")  # steps that differ by rounding share their series
    series = _series(ellipse, step, accuracy)
    for _ in range(count):
        state = _substep(operator, ellipse, series, state)[0]
    return state


def outputs(operator: Operator, ellipse: Ellipse, state: Array, rows: Array, times: Array) -> Array:
    """Return rows @ exp(A t) state at sorted times, shape (times, rows).

    All times within a substep share its polynomials, so they cost no further products with A.
    """
    count = ellipse.substeps(times[-1])
    step = max(times[-1], 1e-300) / count
    series = _series(ellipse, step, 1e-9)
    edges = [*np.searchsorted(times, step * np.arange(count)), len(times)]
    result = np.empty((len(times), len(rows)))
    for index in range(count):
        state, readings = _substep(operator, ellipse, series, state, rows)
        for first in range(edges[index], edges[index + 1], _TIMES_AT_ONCE):
            chosen = slice(first, min(first + _TIMES_AT_ONCE, edges[index + 1]))
            elapsed = times[chosen] - index * step
            result[chosen] = ellipse.coefficients(elapsed, len(series)) @ readings
    return result
