"""The delay of each symbol: a steady drift, and a random walk of the size that is likeliest."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mcident._types import Array

FASTEST_CLOCK = 0.02  # the largest share by which a transmitter's clock is believed to be off
_ANCHOR = 100.0  # the precision of the first delay, which the pilots have set


class Clock(NamedTuple):
    """What its rate is expected to be off by, and its possible walks, per root of a symbol."""

    drift: float
    walks: tuple[float, ...]


# A transmitter that a crystal times, and one that a program's loop does.
CLOCKS = (Clock(2e-4, (0.003,)), Clock(0.01, (0.003, 0.01, 0.03)))


class Timing(NamedTuple):
    """`reach` is for how many further symbols it can be extrapolated to a fifth of one."""

    delays: Array
    drift: float
    reach: int


def explained(symbols: Array, slopes: Array) -> Array:
    """The part of the rows' slopes that the symbols cause, each row's as the others predict it.

    The noise has slopes too, which would lock the clock to the samples instead of the symbols.
    """
    terms = symbols - symbols.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(terms)
    leverage = np.minimum(np.einsum("prw,pwr->pr", terms, inverse), 0.9)[..., None]
    found = (terms @ (inverse @ slopes) - leverage * slopes) / (1 - leverage)
    return np.asarray(found * np.clip(np.sum(found * slopes) / (np.sum(found**2) + 1e-300), 0, 1))


def smoothed(clock: Clock, delays: Array, gradient: Array, information: Array) -> Timing:
    """One Newton step from `delays`, given the slope and the curvature of each row's cost."""
    index = np.arange(float(len(delays)))
    found = []
    pull = information * (delays - delays[0]) - gradient
    for walk in clock.walks:
        stiffness = walk**-2
        bands = np.array([np.full(len(delays), -stiffness), information + 2 * stiffness])
        bands[1, [0, -1]] += _ANCHOR - stiffness, -stiffness
        factor = linalg.cholesky_banded(bands)
        own, along = linalg.cho_solve_banded(
            (factor, False), np.column_stack([pull, information * index])
        ).T
        precision = (information * index) @ (index - along) + clock.drift**-2
        drift = pull @ (index - along) / precision
        path = own + drift * (index - along)
        evidence = pull @ path - 2 * np.log(factor[1]).sum() - math.log(precision)
        evidence += (len(delays) - 1) * math.log(stiffness)
        reach = min((0.2 / walk) ** 2, 0.2 * math.sqrt(precision))
        found.append((evidence, Timing(delays[0] + path, float(drift), int(reach))))
    return max(found, key=lambda pair: pair[0])[1]
