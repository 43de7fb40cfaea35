"""The delay of each symbol: a steady drift, and a random walk of the size that is likeliest."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mcident._types import Array

_WALKS = (0.003, 0.01, 0.03)  # symbols per root of a symbol
_DRIFT = 0.01  # what a transmitter's clock is expected to be off by
_ANCHOR = 100.0  # the precision of the first delay, which the pilots have set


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


def smoothed(delays: Array, gradient: Array, information: Array) -> Timing:
    """One Newton step from `delays`, given the slope and the curvature of each row's cost."""
    index, found = np.arange(float(len(delays))), []
    pull = information * (delays - delays[0]) - gradient
    for walk in _WALKS:
        stiffness = walk**-2
        bands = np.array([np.full(len(delays), -stiffness), information + 2 * stiffness])
        bands[1, [0, -1]] += _ANCHOR - stiffness, -stiffness
        factor = linalg.cholesky_banded(bands)
        own, along = linalg.cho_solve_banded(
            (factor, False), np.column_stack([pull, information * index])
        ).T
        precision = (information * index) @ (index - along) + _DRIFT**-2
        drift = pull @ (index - along) / precision
        path = own + drift * (index - along)
        evidence = pull @ path - 2 * np.log(factor[1]).sum() - math.log(precision)
        evidence += (len(delays) - 1) * math.log(stiffness)
        reach = min((0.2 / walk) ** 2, 0.2 * math.sqrt(precision))
        found.append((evidence, Timing(delays[0] + path, float(drift), int(reach))))
    return max(found, key=lambda pair: pair[0])[1]
