"""exp(A t) x from products with A alone, by Faber polynomials on an ellipse round the spectrum.

These are the Chebyshev polynomials of an ellipse. Their number grows like the square root of the
stiffness of diffusion, and in proportion to the frequencies of the flow.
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

# The ellipse reaches into the right half plane, where terms grow by exp(_OVERSHOOT) and cancel.
_OVERSHOOT = 12.0
_MAX_SPAN = 20_000.0
_MAX_SUBSTEPS = 200_000


@dataclass(frozen=True)
class Ellipse:
    """z = centre + size (w + squash / w) for |w| = 1."""

    centre: float
    size: float
    squash: float

    @staticmethod
    def around(decay: float, frequency: float, opening: float) -> "Ellipse":
        """A flat one round -decay <= Re z <= 0, |Im z| <= frequency, (Im z)² <= opening |Re z|."""
        # Rounded up, so that a slowly changing A keeps its coefficients.
        a, b, c = (
            2 ** (math.ceil(8 * math.log2(max(x, 1e-30))) / 8)
            for x in (decay / 2, frequency, opening)
        )
        root = math.sqrt(a ** (2 / 3) + b ** (2 / 3))
        centre = -a
        wide = a ** (2 / 3) * root
        high = b ** (2 / 3) * root
        if 1.5 * math.sqrt(a * c) < high:  # the parabola is the tighter limit
            centre = -1.5 * a
            wide = 1.5 * a
            high = 1.5 * math.sqrt(a * c)
        return Ellipse(centre, (wide + high) / 2, (wide - high) / (wide + high))

    def substeps(self, duration: float) -> int:
        overshoot = self.centre + self.size * (1 + self.squash)
        count = math.ceil(duration * max(overshoot / _OVERSHOOT, self.size / _MAX_SPAN))
        if count > _MAX_SUBSTEPS:
            raise ComputationError(
                f"stepping the state over {duration:g} s would take too long; "
                "shorten the time, or use fewer modes"
            )
        return max(count, 1)

    def terms(self, step: float) -> int:
        """More than the series of one substep needs."""
        span = self.size * step
        return int(3 * span * (1 - self.squash) + 16 * math.sqrt(span)) + 40

    def products(self, duration: float) -> float:
        """About how many products with A this duration takes."""
        overshoot = self.centre + self.size * (1 + self.squash)
        count = max(duration * max(overshoot / _OVERSHOOT, self.size / _MAX_SPAN), 1.0)
        return count * self.terms(duration / count) / 2

    def coefficients(self, times: Array, terms: int) -> Array:
        """The series of exp(z t), shape (times, terms)."""
        points = fft.next_fast_len(2 * terms + 16, real=True)
        w = np.exp(-2j * np.pi * np.arange(points // 2 + 1) / points)
        values = np.exp(np.outer(times, self.centre + self.size * (w + self.squash / w)))
        return np.asarray(fft.irfft(values, points)[:, :terms])

    def polynomials(self, operator: Operator, state: Array, terms: int) -> Iterator[Array]:
        """F_k(A) x, where `operator` applies (A - centre) / size."""
        before = 2 * state
        now = operator(state)
        yield state
        yield now
        for _ in range(terms - 2):
            following = blas.daxpy(before.ravel(), operator(now).ravel(), a=-self.squash)
            before = now
            now = following.reshape(state.shape)
            yield now


@lru_cache(maxsize=512)
def _series(ellipse: Ellipse, step: float, accuracy: float) -> Array:
    series: Array = ellipse.coefficients(np.array([step]), ellipse.terms(step))[0]
    needed = np.flatnonzero(np.abs(series) > max(accuracy, 1e-15 * np.abs(series).sum()))
    return series[: max(int(needed[-1]) + 1, 2)].copy()


def _substep(
    operator: Operator, ellipse: Ellipse, series: Array, state: Array, rows: Array | None = None
) -> tuple[Array, list[Array]]:
    """The sum of the series, and what `rows` read off each of its terms."""
    total = np.zeros(state.size)
    seen = []
    for weight, term in zip(series, ellipse.polynomials(operator, state, len(series)), strict=True):
        total = blas.daxpy(term.ravel(), total, a=weight)
        if rows is not None:
            seen.append(rows @ term)
    return total.reshape(state.shape), seen


def advance(
    operator: Operator, ellipse: Ellipse, state: Array, duration: float, accuracy: float = 1e-10
) -> Array:
    """exp(A duration) state, where `operator` applies (A - centre) / size."""
    if duration <= 0:
        return state
    count = ellipse.substeps(duration)
    series = _series(ellipse, float(f"{duration / count:.13g}"), accuracy)
    for _ in range(count):
        state = _substep(operator, ellipse, series, state)[0]
    return state


def outputs(operator: Operator, ellipse: Ellipse, state: Array, rows: Array, times: Array) -> Array:
    """rows @ exp(A t) state at sorted times, shape (times, rows), at no extra products with A."""
    count = ellipse.substeps(times[-1])
    step = max(times[-1], 1e-300) / count
    series = _series(ellipse, step, 1e-9)
    edges = [*np.searchsorted(times, step * np.arange(count)), len(times)]
    result = np.empty((len(times), len(rows)))
    for index in range(count):
        state, seen = _substep(operator, ellipse, series, state, rows)
        for low in range(edges[index], edges[index + 1], 1000):
            chosen = slice(low, min(low + 1000, edges[index + 1]))
            result[chosen] = ellipse.coefficients(times[chosen] - index * step, len(series)) @ seen
    return result
