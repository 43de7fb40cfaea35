"""Where each sender's transmission lies in the recording, and the pulse that the tube gives it.

What is known of a transmission is its pilots, and then the mean of its words. That template is slid
over what the other senders' templates leave of the readings.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage, signal

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.numerics.pulse import Pulse
from mcident.detection.evidence import Grid
from mcident.detection.fixed.taps import MAX_MEMORY, extent
from mcident.detection.pilots import TOLERANCE
from mcident.detection.senders import Sender
from mcident.experiment.experiment import Experiment

_RISEN = 0.15  # of its peak, at which a pulse has clearly arrived
_STRETCHES = 1.3 ** np.arange(-3, 4)  # of a pulse in time, as the stated distances may be off
_HINT_SLOTS = 32  # within which a stated time is taken to hold
_HINT_SHARE = 0.5  # of the best match anywhere, that one near the stated time must reach
_ROUNDS = 3
_BASELINE_SLOTS = 64  # over which the readings' level is taken out


@dataclass(frozen=True, eq=False)
class Arrival:
    """A sender, its `start` in seconds, and the pulse at each receiver for a slot of height 1.

    The `pulses` are in readings once they are multiplied by `gains`, and `stretch` times as slow.
    """

    sender: Sender
    start: float
    pulses: list[Pulse]
    gains: Array
    stretch: float = 1.0

    @property
    def onset(self) -> float:
        """The age in seconds at which the first receiver's pulse has clearly risen."""
        return self.stretch * min(extent(p, self.sender.interval, _RISEN)[0] for p in self.pulses)

    def sampled(self, ages: Array, step: float) -> Array:
        """The pulses' means over bins of this step round these ages, shape (receivers, ages)."""
        inside = (ages[:, None] + step * np.array([-1, 0, 1]) / 3) / self.stretch
        means = np.array([pulse(inside)[..., 0].mean(axis=1) for pulse in self.pulses])
        return np.asarray(self.gains[:, None] * means / self.stretch)


def modelled(experiment: Experiment, sender: Sender, start: float) -> Arrival:
    """By the experiment's own values, for this start."""
    model = Model(TOLERANCE / 10)
    receivers = range(len(experiment.receivers))
    until = MAX_MEMORY * sender.interval
    # The fit of the pilots may have moved its release.
    release = experiment.release_named(sender.name) or sender.release
    pulses = [model.pulse(experiment.steady(), i, until, release) for i in receivers]
    while not max(pulse.values.max() for pulse in pulses) > 0 and until < 1e6 * sender.interval:
        until *= 8  # nothing has arrived yet
        pulses = [model.pulse(experiment.steady(), i, until, release) for i in receivers]
    return Arrival(sender, start, pulses, np.array([r.gain for r in experiment.receivers]))


class _Matcher:
    """On one receiver's readings, without their slow changes of level."""

    def __init__(self, grid: Grid, receiver: int, slot: float) -> None:
        self._grid = grid
        self._receiver = receiver
        self._window = math.ceil(_BASELINE_SLOTS * slot / grid.step)
        values = grid.values[receiver]
        known = np.flatnonzero(np.isfinite(values))
        self.readings = self._changes(np.interp(np.arange(grid.size), known, values[known]))

    def _changes(self, values: Array) -> Array:
        return np.asarray(values - ndimage.uniform_filter1d(values, self._window, mode="nearest"))

    def _template(self, arrival: Arrival) -> tuple[Array, float]:
        """Of unit length, and the seconds by which it begins after the sender's start."""
        sender = arrival.sender
        step = self._grid.step
        lead = arrival.onset - self._window * step
        bins = np.round(np.arange(sender.slots) * sender.interval / step).astype(int)
        pulse = arrival.sampled(lead + step * np.arange(3 * self._window), step)[self._receiver]
        template = self._changes(
            signal.fftconvolve(np.bincount(bins, sender.expected_heights()), pulse)
        )
        return template / (np.linalg.norm(template) + 1e-300), lead

    def best(self, arrival: Arrival, left: Array) -> tuple[float, Arrival, Array]:
        """How well it matches at best, the arrival there, and its part of the readings."""
        template, lead = self._template(arrival)
        scores = signal.correlate(left, template, method="fft")
        shifts = signal.correlation_lags(len(left), len(template))
        starts = self._grid.origin + shifts * self._grid.step - lead
        release = arrival.sender.release
        near = np.abs(starts - release.time) < _HINT_SLOTS * arrival.sender.interval
        if release.time and np.max(scores[near], initial=0.0) > _HINT_SHARE * scores.max():
            scores = np.where(near, scores, 0.0)
        k = int(scores.argmax())
        placed = np.interp(
            np.arange(len(left)) - shifts[k], np.arange(len(template)), template, 0, 0
        )
        return float(scores[k]), replace(arrival, start=float(starts[k])), scores[k] * placed


def acquired(grid: Grid, receiver: int, arrivals: list[Arrival]) -> list[Arrival]:
    """With the starts and stretches that match this receiver's readings best."""
    matcher = _Matcher(grid, receiver, max(arrival.sender.interval for arrival in arrivals))
    arrivals = list(arrivals)
    parts = np.zeros((len(arrivals), grid.size))
    for turn in range(_ROUNDS):
        waiting = list(range(len(arrivals)))
        while waiting:
            # At first the clearest goes first, so that a faint sender does not take its place.
            tried = waiting if turn == 0 else waiting[:1]
            matches = []
            for i in tried:
                left = matcher.readings - parts.sum(axis=0) + parts[i]
                stretches = _STRETCHES if turn else [1.0]
                matches += [
                    (*matcher.best(replace(arrivals[i], stretch=s), left), i) for s in stretches
                ]
            _, arrival, part, i = max(matches, key=lambda match: match[0])
            arrivals[i] = arrival
            parts[i] = part
            waiting.remove(i)
    return arrivals
