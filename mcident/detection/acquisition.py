"""Where each sender's transmission lies in the recording, and the pulse that the tube gives it.

Each sender is found with a matched filter. Its template is the signal of its pilots, followed by
that of its mean word. The other senders' templates are first subtracted from the readings, which is
successive interference cancellation, and the senders take turns until all have settled.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.detection.bins import Bins
from mcident.detection.fixed.taps import MAX_MEMORY, extent
from mcident.detection.senders import Sender
from mcident.experiment.experiment import Experiment
from mcident.sampled.response import SampledModel

RISEN = 0.15  # share of its peak at which a pulse has clearly arrived
HINT_SLOTS = 32  # slots within which a stated time is taken to hold
_HINT_SHARE = 0.5  # a match near the stated time wins if it has this share of the best score
_STRETCHES = 1.3 ** np.arange(-3, 4)  # factors on a pulse's ages, since a distance may be wrong
_REFINEMENTS = 2  # rounds in which each sender is sought again, with every stretch
_BASELINE_SLOTS = 64  # slots over which the readings' slow changes of level are taken out
_TEMPLATE_LENGTH = 3  # length of a template's pulse, in multiples of those slots
_LONGEST_TRAVEL = 1e6  # slots
_THIRDS = np.array([-1, 0, 1]) / 3  # the places in a bin at which a pulse is averaged


@dataclass(frozen=True, eq=False)
class Arrival:
    """A sender, its `start` in seconds, and the pulse at each receiver for a slot of height 1.

    A receiver reads gain × pulse(age / stretch) / stretch.
    """

    sender: Sender
    start: float
    pulses: list[Pulse]
    gains: Array
    stretch: float = 1.0

    @property
    def onset(self) -> float:
        """The age in seconds at which the first receiver's pulse has clearly risen."""
        return self.stretch * min(extent(p, self.sender.interval, RISEN)[0] for p in self.pulses)

    @property
    def first_onset(self) -> float:
        """The time in seconds at which the first slot's pulse has clearly risen."""
        return self.start + self.onset

    @property
    def rise_time(self) -> float:
        """The seconds from the onset until the pulse has passed its peak at every receiver."""
        peaks = (p.knots[np.abs(p.values[:, 0]).argmax()] + p.duration for p in self.pulses)
        return float(self.stretch * max(peaks) - self.onset)

    def sampled(self, ages: Array, step: float) -> Array:
        """Return the pulses' means over bins round these ages, shape (receivers, ages)."""
        inside = (ages[:, None] + step * _THIRDS) / self.stretch
        means = np.array([pulse(inside)[..., 0].mean(axis=1) for pulse in self.pulses])
        return np.asarray(self.gains[:, None] * means / self.stretch)


def modelled(experiment: Experiment, sender: Sender, start: float) -> Arrival:
    """Return the arrival that the experiment's own values give a sender with this start."""
    model = SampledModel(experiment.solver.tolerance)
    receivers = range(len(experiment.receivers))
    # The fit of the pilots may have moved its release.
    release = experiment.release_named(sender.name) or sender.release
    until = MAX_MEMORY * sender.interval
    steady = experiment.steady()
    if (waveform := experiment.channel.waveform) and waveform.mean > 0:
        steady = steady.with_values({"v0": waveform.mean * steady["v0"]})
    while True:
        pulses = [model.pulse(steady, i, until, release) for i in receivers]
        arrived = any(pulse.values.max() > 0 for pulse in pulses)
        if arrived or until >= _LONGEST_TRAVEL * sender.interval:
            return Arrival(sender, start, pulses, np.array([r.gain for r in experiment.receivers]))
        until *= 8


class _Match(NamedTuple):
    """The matched filter's highest `score`, the `arrival` there, and its `part` of the readings."""

    score: float
    arrival: Arrival
    part: Array


class _MatchedFilter:
    """Works on one receiver's `readings`, from which slow changes of level have been removed."""

    def __init__(self, bins: Bins, receiver: int, slot: float) -> None:
        self._bins = bins
        self._receiver = receiver
        self._window = math.ceil(_BASELINE_SLOTS * slot / bins.step)
        values = bins.values[receiver]
        read = np.flatnonzero(np.isfinite(values))
        self.readings = self._high_passed(np.interp(np.arange(bins.size), read, values[read]))

    def _high_passed(self, values: Array) -> Array:
        return np.asarray(values - ndimage.uniform_filter1d(values, self._window, mode="nearest"))

    def _template(self, arrival: Arrival) -> tuple[Array, float]:
        """Return a template of unit norm, and the seconds from the sender's start to its own."""
        sender = arrival.sender
        step = self._bins.step
        first_age = arrival.onset - self._window * step
        ages = first_age + step * np.arange(_TEMPLATE_LENGTH * self._window)
        pulse = arrival.sampled(ages, step)[self._receiver]
        places = np.round(np.arange(sender.slots) * sender.interval / step).astype(int)
        train = np.bincount(places, sender.expected_heights())
        template = self._high_passed(signal.fftconvolve(train, pulse))
        return template / (np.linalg.norm(template) + 1e-300), first_age

    def best(self, arrival: Arrival, readings: Array) -> _Match:
        """Return the best match of a sender in these readings, near its stated time if possible."""
        template, first_age = self._template(arrival)
        scores = signal.correlate(readings, template, method="fft")
        lags = signal.correlation_lags(len(readings), len(template))
        starts = self._bins.time_of(lags) - first_age
        stated = arrival.sender.release.time
        near = np.abs(starts - stated) < HINT_SLOTS * arrival.sender.interval
        if stated and np.max(scores[near], initial=0.0) > _HINT_SHARE * scores.max():
            scores = np.where(near, scores, 0.0)
        k = int(scores.argmax())
        places = np.arange(len(readings)) - lags[k]
        placed = np.interp(places, np.arange(len(template)), template, left=0, right=0)
        found = replace(arrival, start=float(starts[k]))
        return _Match(float(scores[k]), found, scores[k] * placed)


def acquired(bins: Bins, receiver: int, arrivals: list[Arrival]) -> list[Arrival]:
    """Return the arrivals with the starts and stretches that match one receiver's readings best."""
    matched = _MatchedFilter(bins, receiver, max(arrival.sender.interval for arrival in arrivals))
    found: dict[int, _Match] = {}

    def best(s: int, stretch: float) -> _Match:
        others = sum(match.part for other, match in found.items() if other != s)
        return matched.best(replace(arrivals[s], stretch=stretch), matched.readings - others)

    # The clearest sender goes first, so that a faint one does not take its place.
    senders = range(len(arrivals))
    while waiting := {s: best(s, 1.0) for s in senders if s not in found}:
        clearest, match = max(waiting.items(), key=lambda item: item[1].score)
        found[clearest] = match
    for _ in range(_REFINEMENTS):
        for s in senders:
            matches = [best(s, stretch) for stretch in _STRETCHES]
            found[s] = max(matches, key=lambda match: match.score)
    return [found[s].arrival for s in senders]
