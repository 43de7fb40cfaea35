"""The two classical models, each with a mean residence time and one number for its mixing."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, optimize, special

from mcident._types import Array

_DAMPING = 8.0  # over the doubled duration, so that what wraps round is under 1e-3


def bodenstein_of(spread: float) -> float | None:
    """Return the Bodenstein number of a closed vessel whose variance is `spread` × mean².

    It is None if no such vessel has so large a variance.
    """

    def miss(number: float) -> float:
        return 2 * (number + math.expm1(-number)) / number**2 - spread

    if spread <= 0 or miss(1e-3) <= 0:
        return None
    return float(optimize.brentq(miss, 1e-3, 4 / spread))


def _tanks(times: Array, mean: float, tanks: float) -> Array:
    return np.asarray(special.gammainc(tanks, tanks * times / mean))


def _dispersion(times: Array, mean: float, bodenstein: float) -> Array:
    """Return F(t) of axial dispersion with closed ends, by a Fourier series of its transform."""
    size = 2 * fft.next_fast_len(len(times))
    step = times[1]
    s = (_DAMPING + 2j * np.pi * np.arange(size // 2 + 1)) / (size * step)
    a = np.sqrt(1 + 4 * s * mean / bodenstein)
    reflections = (1 + a) ** 2 - (1 - a) ** 2 * np.exp(-a * bodenstein)
    transfer = 4 * a * np.exp(bodenstein * (1 - a) / 2) / reflections
    # F itself never decays, so the series is of its difference from that of similar tanks.
    tanks = 1 + bodenstein / 2
    difference = transfer - np.exp(-tanks * np.log1p(s * mean / tanks))
    damped = fft.irfft(difference / s, size)[: len(times)] / step
    return np.asarray(damped * np.exp(s[0].real * times) + _tanks(times, mean, tanks))


@dataclass(frozen=True)
class Vessel:
    """`distribution(times, mean, number)` is F(t) at even times from 0.

    For little mixing, `number` is `narrow` × mean² / variance.
    """

    name: str
    number: str
    narrow: float
    distribution: Callable[[Array, float, float], Array]


VESSELS = (
    Vessel("axial dispersion", "bodenstein", 2.0, _dispersion),
    Vessel("tanks in series", "tanks", 1.0, _tanks),
)
