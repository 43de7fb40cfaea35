"""Profiles along the tube. Lengths are in radii."""

from dataclasses import dataclass

import numpy as np

from mcident._types import Array


def raised_cosine_spectrum(cycles: Array) -> Array:
    """The mean cosine over a raised cosine whose full width holds `cycles` periods."""
    return np.asarray(np.sinc(cycles) + (np.sinc(cycles - 1) + np.sinc(cycles + 1)) / 2)


@dataclass(frozen=True)
class AxialProfile:
    """A profile of unit area along the tube: a raised cosine if `smooth`, else a rectangle."""

    z: float
    width: float
    smooth: bool

    def cosine_mean(self, wave: Array) -> Array:
        """The mean of cos(wave (z' - z)) over the profile."""
        if not self.width:
            return np.ones_like(wave)
        cycles = wave * self.width / (2 * np.pi)
        return raised_cosine_spectrum(cycles) if self.smooth else np.sinc(cycles)

    def transform(self, rate: Array) -> tuple[Array, Array]:
        """The mean of exp(rate x), x measured from one edge, and its derivative by the rate.

        It cannot overflow for rates with a negative real part.
        """
        if self.width == 0:
            return np.ones_like(rate), np.zeros_like(rate)
        u = rate * self.width
        grown = np.expm1(u)
        value = grown / u
        slope = (grown + 1 - value) / u
        if self.smooth:
            pole = 1 + (u / (2 * np.pi)) ** 2
            value = value / pole
            slope = (slope - value * u / (2 * np.pi**2)) / pole
        return value, slope * self.width
