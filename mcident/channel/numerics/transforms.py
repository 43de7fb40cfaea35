"""The Laplace transform of a pulse, and its inverse as a damped Fourier series.

On the line s = damping + 2 pi i k / period, the Laplace transform of f holds the Fourier
coefficients of f(t) exp(-damping t). So both directions are one FFT. What lies beyond the period
wraps round, but the damping has suppressed it by exp(-depth).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.series import gauss, taper

_PERIODS = 3  # the period over the span; undoing the damping magnifies errors by exp(depth / 3)
_KEPT = 1.3  # the spans for which a pulse is followed, so that its cut end lies well outside
_ROUGHER = 0.7  # the share of the frequencies in the series by which the error is judged
_GAUSS_NODES = 3  # in each step, which integrates a wave of 6 steps to 1e-6
_CHUNK = 2**20  # terms of a direct sum at a time

# The six pieces of the quintic B-spline, as polynomials in the fraction of a step (rows: powers).
_QUINTIC = (
    np.array(
        [
            [1, 26, 66, 26, 1, 0],
            [-5, -50, 0, 50, 5, 0],
            [10, 20, -60, 20, 10, 0],
            [-10, 20, 0, -20, 10, 0],
            [5, -20, 30, -20, 5, 0],
            [-1, 5, -10, 10, -5, 1],
        ]
    )
    / 120
)


@dataclass(frozen=True)
class Window:
    """The ages from `begin` on, over a `span` in seconds, in this many `steps`."""

    begin: float
    span: float
    steps: int
    depth: float

    @property
    def step(self) -> float:
        return self.span / self.steps

    @property
    def size(self) -> int:
        """The number of steps in a period."""
        return _PERIODS * self.steps

    @cached_property
    def ages(self) -> Array:
        return np.asarray(self.begin + self.step * np.arange(self.steps + 1))

    @cached_property
    def s(self) -> Array:
        """The values of the Laplace variable at which the series needs a transform, in 1/s."""
        turns = 2j * np.pi * np.arange(self.size // 2)
        return np.asarray((self.depth + turns) / (_PERIODS * self.span))

    @cached_property
    def _kernel(self) -> Array:
        """The transform of the quintic B-spline that begins one step before age 0."""
        x = self.s * self.step
        return np.asarray((np.sinh(x / 2) / (x / 2)) ** 6 * np.exp(-2 * x))

    def inverse(self, transform: Array) -> tuple[Array, Array, Array]:
        """Invert transforms of shape (..., s).

        Returns the values at the `ages`, an estimate of the error of each, and for each function
        the largest damped value in the whole period.
        """
        count = len(self.s)
        shifted = transform * (np.exp(self.s * self.begin) / self.step)
        weights = taper(count).copy()
        weights[0] = 1.0  # a real FFT counts the constant once by itself
        damped = fft.irfft(shifted * weights, self.size)
        dropped = fft.irfft(shifted * (taper(count) - taper(count, _ROUGHER)), self.size)
        growth = np.exp(self.s[0].real * (self.ages - self.begin))
        within = slice(self.steps + 1)
        largest = np.abs(damped).max(axis=-1)
        return damped[..., within] * growth, np.abs(dropped[..., within]) * growth, largest


def _masses(pulse: Pulse, step: float, until: float) -> tuple[Array, Array]:
    """Return a quadrature of the pulse up to an age: nodes within `step`, and the area of each."""
    first = pulse.support[0]
    last = min(pulse.knots[-1], until)
    edges = np.union1d(np.arange(first, last, step), np.minimum(pulse.knots, last))
    nodes, weights = gauss(_GAUSS_NODES)
    widths = np.diff(edges)[:, None]
    ages = (edges[:-1, None] + widths * nodes).ravel()
    values = pulse.spline(np.maximum(ages, pulse.knots[0]))[:, 0]
    return ages, values * (widths * weights).ravel()


def area(pulse: Pulse) -> float:
    """Return the integral of a pulse over all its ages."""
    return float(_masses(pulse, math.inf, math.inf)[1].sum())


def transform_on(pulse: Pulse, window: Window) -> Array:
    """Return the Laplace transform of a pulse at the window's `s`, as far as the window shows it.

    This is a non-uniform FFT. The pulse's masses are spread on to the window's steps by a quintic
    B-spline, whose own transform is then divided out. It is right however sharp the pulse is.
    """
    first = pulse.support[0]
    ages, masses = _masses(pulse, window.step, first + _KEPT * window.span)
    index, fraction = np.divmod((ages - first) / window.step, 1.0)
    spread = (np.vander(fraction, 6, increasing=True) @ _QUINTIC) * masses[:, None]
    on_steps = np.bincount((index.astype(int)[:, None] + np.arange(6)).ravel(), spread.ravel())
    damped = on_steps * np.exp(-window.s[0].real * window.step * np.arange(len(on_steps)))
    spectrum = fft.rfft(damped, window.size)[: len(window.s)]
    return np.asarray(spectrum * np.exp(-window.s * first) / window._kernel)


def transform_at(pulse: Pulse, s: Array) -> Array:
    """Return the Laplace transform of a pulse at any values of s, by a direct sum."""
    first, last = pulse.support
    ages, masses = _masses(
        pulse, max(1 / (np.abs(s).max() + 1e-300), (last - first) / _CHUNK), last
    )
    chunks = np.array_split(s, min(len(s), 1 + len(s) * len(ages) // _CHUNK))
    return np.concatenate([np.exp(-np.outer(chunk, ages)) @ masses for chunk in chunks])
