"""The moments of a few grab samples, by the textbook's trapezoidal sums.

So few readings show neither their noise nor a baseline apart from the signal. Each is taken to be
as uncertain as its distance from the curve through its neighbours.
"""

import numpy as np
from scipy import integrate

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.studies.residence.moments import (
    Measurement,
    Moments,
    kernels,
    scatter,
    trapezoid_weights,
)
from mcident.studies.residence.noise import roughness
from mcident.studies.residence.passage import LOOKS_LIKE_A_PULSE, LOOKS_LIKE_A_STEP, NO_TRACER

MOST_GRAB_SAMPLES = 30
FEWEST_SAMPLES = 4
_NEAR = 0.1  # of the readings' range, within which two levels count as the same
_SETTLED = 3  # the last readings, whose scatter is the error of a baseline that rests on the last
_FALLING = 0.9  # a tail's last reading is below this share of the one before it


def _sign(readings: Array, step: bool) -> float:
    """Return 1 if tracer raises the reading and -1 if it lowers it; refuse a wrong shape."""
    span = np.ptp(readings)
    change = readings[-1] - readings[0]
    if not span:
        raise ComputationError(NO_TRACER)
    if step and abs(change) < span / 2:
        raise ComputationError(LOOKS_LIKE_A_PULSE)
    if step:
        return float(np.sign(change))
    if change > (1 - _NEAR) * span:
        raise ComputationError(LOOKS_LIKE_A_STEP)
    return -1.0 if readings[[0, -1]].min() - readings.min() > span / 2 else 1.0


def _settled_level(values: Array) -> float:
    """Return zero if the readings may be falling to it, and otherwise the last reading."""
    falls_to_zero = 0 < values[-1] < _FALLING * values[-2]
    return 0.0 if falls_to_zero else float(values[-1])


def _baseline(time: Array, values: Array, start: float) -> tuple[Array, Array]:
    """Return a pulse's baseline at each sample, and its standard error.

    It begins at the first reading. If that already holds tracer, the baseline is the level to which
    the last readings settle. It ends at the last reading, unless the signal is still falling there.
    """
    begins_low = time[0] < start or values[0] < values.min() + _NEAR * np.ptp(values)
    level = values[0] if begins_low else _settled_level(values)
    left = values[-1] - level
    falling = 0 < left < _FALLING * (values[-2] - level) or left > _NEAR * np.ptp(values)
    share = (time - time[0]) / np.ptp(time) if begins_low else np.ones(len(time))
    error = left / 2 if left or begins_low else np.std(values[-_SETTLED:], ddof=1)
    return level + (0.0 if falling else left) * share, error * share


def _tail(time: Array, above: Array) -> tuple[Array, Array]:
    """Return the times and weights that integrate an exponential through the last two readings."""
    nodes, weights = np.polynomial.laguerre.laggauss(8)
    if above[-1] <= 0:
        return time[-1] + nodes, 0 * weights
    fall = np.log(max(above[-2] / above[-1], 1 / _FALLING))
    decay_time = (time[-1] - time[-2]) / fall
    return time[-1] + decay_time * nodes, above[-1] * decay_time * weights


def measure_grab_samples(
    time: Array,
    readings: Array,
    start: float,
    step: bool,
    rate_constant: float,
    rng: np.random.Generator,
) -> Measurement:
    """Integrate a short record.

    Parameters
    ----------
    time, readings : ndarray
        The record, at increasing times in seconds.
    start : float
        The time at which tracer first enters the vessel.
    step : bool
        Whether the tracer is fed from then on.
    rate_constant : float
        The k of `Moments.log_surviving`, in 1/s.
    rng : numpy.random.Generator

    Returns
    -------
    Measurement

    Raises
    ------
    ComputationError
        If the readings are constant, or are of a step where a pulse was stated, or the reverse.
    """
    sign = _sign(readings, step)
    values = sign * readings
    origin = min(float(time[0]), start)
    weights = (trapezoid_weights(time) * kernels(time - origin, rate_constant, step)).T
    errors = np.abs(roughness(time, values))
    if step:
        baseline = np.full(len(time), values[0])
        at_entry = kernels(np.array(time[0] - origin), rate_constant)
        by_plateau = at_entry + weights.sum(axis=0)
        weights[0] += at_entry
        best = values[-1] * by_plateau - values @ weights
        unrecorded = abs(values[-1] - values[-2])
        doubts = [unrecorded * by_plateau]
    else:
        baseline, baseline_error = _baseline(time, values, start)
        above = values - baseline
        tail_times, tail_weights = _tail(time, above)
        tail = kernels(tail_times - origin, rate_constant) @ tail_weights
        # Between the release and the first sample, the signal may have been anything up to its own.
        delay = time[0] - origin
        opening = above[0] * delay * kernels(np.array(delay / 2), rate_constant)
        best = above @ weights + tail + opening
        unrecorded = tail[0]
        doubts = [baseline_error @ weights, tail / 2, opening / 2]
    # The sums are the textbook's, so their departure from Simpson's rule is an error too.
    signal = values[-1] - values if step else values - baseline
    integrands = signal * kernels(time - origin, rate_constant, step)
    doubts.append(integrate.simpson(integrands, x=time) - np.trapezoid(integrands, time))
    deviations = np.vstack([errors[:, None] * weights, *doubts])
    integrals = np.vstack([best, best + scatter(deviations, rng)])
    scaled = (values - baseline) / (abs(best[0]) or np.nan)
    return Measurement(
        moments=Moments.from_integrals(integrals, origin, rate_constant),
        time=time,
        readings=readings,
        baseline=sign * baseline,
        E=np.gradient(scaled, time) if step else scaled,
        F=scaled if step else integrate.cumulative_trapezoid(scaled, time, initial=0),
        usable=np.ones(len(time), bool),
        passing=slice(0, len(time)),
        noise=float(np.sqrt(np.mean(errors**2))),
        unrecorded=float(unrecorded / (abs(best[0]) or np.nan)),
        has_lead=bool(step or baseline[0] == values[0]),
    )
