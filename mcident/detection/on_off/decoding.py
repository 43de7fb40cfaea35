"""The way into the trellis decoder: which links it suits, and how their signals are scaled."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import RISEN, Arrival
from mcident.detection.bins import GAP
from mcident.detection.fixed.taps import extent
from mcident.detection.on_off.learner import TrellisLearner
from mcident.detection.on_off.response import Prior
from mcident.detection.on_off.rows import BEHIND, MAX_AHEAD, MAX_PHASES, Cutter, windows
from mcident.detection.reliability import Decoded, with_best_clock

_FAINT = 1e-3  # share of its peak below which a pulse counts as 0
_PULSE_SLOTS = 60  # slots over which a pulse is followed
_PULSE_POINTS = 3000
# The prior comes from a simulated link with these faults. Sizes are shares of the pulse's peak.
_SIMULATED_BITS = 600
_QUIET_SLOTS = 5  # slots before the first pulse
_UNEVENNESS = 0.1  # standard deviation of the pulses' heights
_WHITE_NOISE = 0.05
_WANDER = 0.006  # random walk of the baseline in one slot


def suits(arrivals: Sequence[Arrival], times: Array, signal: Array) -> bool:
    """Return whether one sender keys on and off to one receiver, and no pulse can hide in a gap.

    This decoder bridges a gap by a straight line, and would take that for evidence.
    """
    arrival, *other_senders = arrivals
    pulse, *other_receivers = arrival.pulses
    if other_senders or other_receivers or not arrival.sender.is_on_off:
        return False
    width = np.ptp(extent(pulse, arrival.sender.interval, 0.5))
    longest = np.diff(times[np.isfinite(signal)], prepend=times[0], append=times[-1]).max()
    return bool(longest <= max(width, GAP * np.median(np.diff(times))))


def _simulated_prior(pulse: Callable[[Array], Array], cutter: Cutter) -> Prior:
    """Return the prior that random bits give, with uneven pulses, noise and a wandering baseline.

    `pulse` takes ages in slots, and has a peak of 1.
    """
    rng = np.random.default_rng(0)
    phases = cutter.phases
    count = _SIMULATED_BITS
    bits = rng.integers(0, 2, count)
    times = cutter.onset + (np.arange(-_QUIET_SLOTS * phases, count * phases) + 0.5) / phases
    releases = np.zeros(count * phases)
    releases[::phases] = bits * (1 + _UNEVENNESS * rng.standard_normal(count))
    ages = times[: (_PULSE_SLOTS - _QUIET_SLOTS) * phases]
    values = np.convolve(releases, pulse(ages))[: len(times)]
    white, steps = rng.standard_normal((2, len(times)))
    values += _WHITE_NOISE * white + _WANDER * np.cumsum(steps) / phases**0.5
    rows = Cutter(times, values, cutter.onset, cutter.usual, phases)(np.arange(float(count)))
    return Prior.from_model(rows, windows(bits, 0, count, MAX_AHEAD, BEHIND))


def decode_on_clock(arrival: Arrival, times: Array, signal: Array, clocked: Decoded) -> Decoded:
    """Like `decode`, but start from the slots' delays that another decoding has found."""
    interval = arrival.sender.interval
    delays = interval * clocked.delays
    onsets = arrival.first_onset + interval * np.arange(len(delays)) + delays
    decoded = decode(arrival, times - np.interp(times, onsets, delays - delays[0]), signal)
    total = decoded.delays + clocked.delays - clocked.delays[0]
    return replace(decoded, delays=total, drift=decoded.drift + clocked.drift)


def decode(arrival: Arrival, times: Array, signal: Array) -> Decoded:
    """Decode a sender's message from a `signal` that has no baseline and whose pulses go up."""
    (pulse,) = arrival.pulses
    sender = arrival.sender
    interval = sender.interval
    first, last = extent(pulse, interval, _FAINT)
    ages = np.linspace(first, min(last, first + _PULSE_SLOTS * interval), _PULSE_POINTS)
    shape = pulse(ages)[:, 0]
    peak = shape.max() + 1e-300
    onset = float(ages[np.argmax(shape > RISEN * peak)]) / interval
    # Random bits release a pulse in every second slot.
    usual_level = float(np.trapezoid(shape, ages)) / interval / peak / 2 + _FAINT

    read = np.isfinite(signal)
    slots = (times[read] - arrival.start) / interval
    phases = int(np.clip(round(len(slots) / np.ptp(slots)), 1, MAX_PHASES))
    scaled = signal[read] / (peak * abs(arrival.gains[0]))
    cutter = Cutter(slots, scaled, onset, usual_level, phases)
    prior = _simulated_prior(lambda slots: pulse(slots * interval)[:, 0] / peak, cutter)
    (decoded,) = with_best_clock(lambda clock: [TrellisLearner(cutter, prior, clock, sender).run()])
    return decoded
