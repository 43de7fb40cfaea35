"""An experiment's releases and changes of flow, cut into segments in which both are constant."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mcident._types import Array
from mcident.channel.physics.driving import Flow
from mcident.channel.system.dynamics import Dynamics
from mcident.experiment.experiment import Experiment

# Holding the speed at its mean over 1/64 of a period moves every particle by the right distance,
# and leaves an error of second order in the coupling with diffusion.
_STEPS_PER_PERIOD = 64
_STEPS_PER_RAMP = 16
_STEPS_PER_INLET_SAMPLE = 4
_FOR_EVER = 1e12  # seconds


@dataclass(frozen=True)
class Segment:
    """A span of time with a constant speed `v0` and a constant release `rate`.

    `kick` is the size of the pulse at its end. It and the rate are in units of one release.
    """

    duration: float
    v0: float
    rate: float
    kick: float


class Schedule:
    """The planned releases and speeds of an experiment.

    `events` are the times at which either changes abruptly, and `start` is the first release.
    Instantaneous pulses are `kicks`, by their times. A continuous feed has `released` so much by
    each of the times `marks`, and is constant between them.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.channel = experiment.channel
        release = experiment.release
        starts, heights = release.pulses()
        self.kicks: dict[float, float] = {}
        self.marks = np.zeros(1)
        self.released = np.zeros(1)
        if release.inlet:
            known = release.time + np.array(release.inlet.times)
            index = np.arange((len(known) - 1) * _STEPS_PER_INLET_SAMPLE + 1)
            self.marks = np.interp(index / _STEPS_PER_INLET_SAMPLE, range(len(known)), known)
            rate = np.interp(self.marks, known, release.inlet.rates())
            self._accumulate((rate[1:] + rate[:-1]) / 2)
        elif release.rate:
            self.marks = release.time + np.array([0.0, _FOR_EVER])
            self._accumulate(np.ones(1))
        elif release.duration and len(starts):
            switches = [*starts, *starts + release.duration]
            self.marks, where = np.unique(switches, return_inverse=True)
            self._accumulate(np.cumsum(np.bincount(where, [*heights, *-heights]))[:-1])
            self.released /= release.duration
        else:
            distinct, where = np.unique(starts, return_inverse=True)
            sizes = np.bincount(where, heights)
            self.kicks = dict(zip(distinct.tolist(), sizes.tolist(), strict=True))
        releases = [*self.kicks] or [*self.marks]
        self.start = min(releases)
        changes = [step.time for step in self.channel.steps]
        if self.channel.ramp:
            changes += np.linspace(0, self.channel.ramp, _STEPS_PER_RAMP + 1).tolist()
        if (waveform := self.channel.waveform) and not waveform.periodic:
            changes += waveform.times
        self.events = np.unique([*releases, *changes]).tolist()

    def _accumulate(self, rates: Array) -> None:
        """Set `released`, from the rate between each two `marks`."""
        self.released = np.concatenate([[0.0], np.cumsum(rates * np.diff(self.marks))])

    def _rate(self, time: float) -> float:
        """Return the rate of the continuous feed at this time."""
        i = bisect.bisect_left(self.marks, time)
        if not 0 < i < len(self.marks):
            return 0.0
        return float(
            (self.released[i] - self.released[i - 1]) / (self.marks[i] - self.marks[i - 1])
        )

    def is_free(self, begin: float, end: float) -> bool:
        """Whether flow is constant and nothing is fed, between two times that no event parts."""
        ramping = self.channel.ramp and end > 0 and begin < self.channel.ramp
        return not (ramping or self.channel.pulsates or self._rate((begin + end) / 2))

    def _mean_speeds(self, begin: float, step: float, count: int) -> Array:
        """Return the mean centre-line speed in each of so many steps."""
        knots = begin + step * np.arange(count + 1)
        if not np.diff(knots).all():
            return self.channel.speed(knots[1:])
        return np.asarray(Flow(self.channel, 1.0).distances(knots).sum(axis=1) / np.diff(knots))

    def segments(self, begin: float, end: float) -> Iterator[Segment]:
        """Yield the segments after `begin`, up to and including a pulse at `end`."""
        low = bisect.bisect(self.events, begin)
        high = bisect.bisect(self.events, end)
        events = [time for time in self.events[low:high] if time >= self.start]
        edges = [max(begin, self.start), *events, end]
        waveform = self.channel.waveform
        period = min(self.channel.cycle, waveform.span if waveform else math.inf)
        steady = self.channel.steady
        for i, (earlier, later) in enumerate(pairwise(edges)):
            kick = self.kicks.get(later, 0.0) if i < len(edges) - 2 else 0.0
            if later <= earlier and not kick:
                continue
            parts = max(math.ceil(_STEPS_PER_PERIOD * (later - earlier) / period), 1)
            step = max(later - earlier, 0.0) / parts
            rate = self._rate((earlier + later) / 2)
            if steady:
                yield Segment(step, self.channel.v0 or 0.0, rate, kick)
                continue
            for part, v0 in enumerate(self._mean_speeds(earlier, step, parts)):
                yield Segment(step, v0, rate, kick if part == parts - 1 else 0.0)


def march(dynamics: Dynamics, source: Array, times: Array) -> Iterator[Array]:
    """Yield the state at each of the sorted times, if every release adds `source` to it."""
    schedule = Schedule(dynamics.experiment)
    D = dynamics.experiment.diffusion
    state = np.zeros(dynamics.size)
    now = -math.inf
    for time in times:
        for part in schedule.segments(now, time):
            feed = part.rate * source if part.rate else None
            state = dynamics.advance(state, part.duration, D, part.v0, feed, accuracy=1e-8)
            state = state + part.kick * source
        now = time
        yield state
