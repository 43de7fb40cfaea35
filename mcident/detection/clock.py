"""Timing recovery: by how much each slot comes later than the stated interval says.

The delay d of slot k, in slots, is a steady drift plus a random walk:

    d[k + 1] = d[k] + drift + walk × Normal(0, 1),    drift ~ Normal(0, Clock.drift²)

The readings give each delay a cost with a known gradient and curvature. The most probable delays
then solve a tridiagonal system, which is the same as a Kalman smoother. The size of the walk is
chosen from a few by its marginal likelihood. A flow that changes is followed in the same way.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mcident._types import Array

FASTEST_CLOCK = 0.02  # the largest share by which a sender's clock is believed to be off
_ANCHOR = 100.0  # precision of the first delay, which the pilots have set, in 1 / slots²
TOLERATED = 0.2  # slots by which an extrapolated delay may be wrong


class Clock(NamedTuple):
    """The prior of the delays: the size of their `drift`, and the possible sizes of their walk."""

    drift: float
    walks: tuple[float, ...]


STEADY = Clock(2e-4, (0.003,))  # a sender that a crystal times
FREE = Clock(0.01, (0.003, 0.01, 0.03))  # one that a program's loop times, or a changing flow


class Timing(NamedTuple):
    """Each slot's delay and their drift. They can be extrapolated for `reach` further slots.

    `strain` is the log-odds that the readings give a FREE clock over the one that was assumed.
    """

    delays: Array
    drift: float
    reach: int
    strain: float = 0.0

    def extrapolated(self, count: int) -> Array:
        """Return the delays of this many slots after the last."""
        return np.asarray(self.delays[-1] + self.drift * np.arange(1, count + 1))


def _most_probable(
    clock: Clock, walk: float, information: Array, curvature: Array
) -> tuple[float, Timing]:
    """Return the log marginal likelihood of one size of the walk, and the delays that it gives.

    The readings' log-likelihood of the delays d is information @ d - curvature @ d² / 2.
    """
    slots = np.arange(float(len(curvature)))
    stiffness = walk**-2
    # The precision of the walk about the drift's straight line, in LAPACK's upper banded form.
    bands = np.array([np.full(len(slots), -stiffness), curvature + 2 * stiffness])
    bands[1, [0, -1]] -= stiffness
    bands[1, 0] += _ANCHOR
    factor = linalg.cholesky_banded(bands)
    targets = np.column_stack([information, curvature * slots])
    without_drift, absorbed = linalg.cho_solve_banded((factor, False), targets).T
    # The walk absorbs part of any drift. The drift follows from the rest (a Schur complement).
    line = slots - absorbed
    drift_precision = (curvature * slots) @ line + clock.drift**-2
    drift = information @ line / drift_precision
    delays = without_drift + drift * line

    log_posterior_precision = 2 * np.log(factor[1]).sum() + math.log(drift_precision)
    log_prior_precision = (len(slots) - 1) * math.log(stiffness) - 2 * math.log(clock.drift)
    log_evidence = (information @ delays + log_prior_precision - log_posterior_precision) / 2
    reach = min((TOLERATED / walk) ** 2, TOLERATED * math.sqrt(drift_precision))
    return log_evidence, Timing(delays, float(drift), int(reach))


def smoothed(clock: Clock, delays: Array, gradient: Array, curvature: Array) -> Timing:
    """Take one Newton step from `delays`, given the gradient and curvature of each one's cost."""
    information = curvature * (delays - delays[0]) - gradient

    def best(prior: Clock) -> tuple[float, Timing]:
        found = (_most_probable(prior, walk, information, curvature) for walk in prior.walks)
        return max(found, key=lambda pair: pair[0])

    log_evidence, timing = best(clock)
    strain = 0.0 if clock == FREE else best(FREE)[0] - log_evidence
    return timing._replace(delays=delays[0] + timing.delays, strain=strain)
