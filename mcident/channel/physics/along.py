"""The profiles of releases and receivers along the tube. Lengths are in radii."""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array


def raised_cosine(x: Array) -> Array:
    """Return the density 1 + cos(2 pi x) for |x| < 1/2, and 0 elsewhere. Its area is 1."""
    return np.where(np.abs(x) < 0.5, 1 + np.cos(2 * np.pi * x), 0.0)


def raised_cosine_spectrum(cycles: Array) -> Array:
    """Return the Fourier transform of `raised_cosine`, which is sinc(c) / (1 - c²) at c cycles."""
    # sin(pi c) = sin(pi (1 - c)), which removes the singularity at c = 1.
    c = np.abs(cycles)
    return np.asarray(np.sinc(np.minimum(c, 1 - c)) / ((1 + c) * np.maximum(c, 1 - c)))


@dataclass(frozen=True)
class AxialProfile:
    """A density along the tube with its centre at `z` and the full `width`.

    It is a raised cosine if `smooth`, and else a rectangle. With a width of 0 it is a point.
    """

    z: float
    width: float
    smooth: bool

    def cosine_mean(self, wave: Array) -> Array:
        """Return the mean of cos(wave x) over the profile, where x is measured from its centre."""
        if not self.width:
            return np.ones_like(wave)
        cycles = wave * (self.width / (2 * np.pi))
        return raised_cosine_spectrum(cycles) if self.smooth else np.sinc(cycles)

    def exponential_mean(self, rate: Array) -> Array:
        """Return the mean of exp(rate x) over the profile, where x is measured from one edge.

        For a rectangle it is (exp(u) - 1) / u, with u = rate × width. A raised cosine divides this
        by 1 + (u / 2 pi)². Neither can overflow if the rate has a negative real part.
        """
        if not self.width:
            return np.ones(rate.shape, rate.dtype)
        u = rate * self.width
        divisor = u + u * u * u / (4 * np.pi**2) if self.smooth else u
        return np.asarray(np.expm1(u) / divisor)

    def transform(self, rate: Array) -> tuple[Array, Array]:
        """Return `exponential_mean` and its derivative by the rate."""
        if not self.width:
            return np.ones_like(rate), np.zeros_like(rate)
        u = rate * self.width
        grown = np.expm1(u)
        value = grown / u
        slope = (grown + 1 - value) / u
        if self.smooth:
            divisor = 1 + (u / (2 * np.pi)) ** 2
            value = value / divisor
            slope = (slope - value * u / (2 * np.pi**2)) / divisor
        return value, slope * self.width
