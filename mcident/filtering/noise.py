"""The noise of readings, as a filter can know it while they arrive."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.system.basis import horizon_of
from mcident.estimation.problem import ROUGH_TOLERANCE
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT

_ALIVE = 0.02  # of its peak, above which a pulse is not over
_WARM_UP = 6  # samples, before the noise is known at all
_MEMORY = 500  # samples, over which it is averaged


def single_pulse(experiment: Experiment, until: float) -> tuple[Experiment, Array, Array]:
    """The experiment with one pulse of each release in steady flow, the first at time 0.

    Also times round these pulses, and the signals there, with shape (times, receivers).
    """
    begin = experiment.first_release.time
    times = {release.parameter("time"): release.time - begin for release in experiment.releases}
    experiment = experiment.single_pulse().with_values(times)
    model = Model(ROUGH_TOLERANCE)
    spans = []
    for release, receiver in itertools.product(
        experiment.releases, range(len(experiment.receivers))
    ):
        pulse = model.pulse(experiment, receiver, until, release)
        alive = pulse.knots[pulse.values[:, 0] >= _ALIVE * pulse.values.max()]
        course = release.inlet.times if release.inlet else (0.0, pulse.duration)
        first, last = release.time + alive[[0, -1]] + (course[0], course[-1])
        spans.append((pulse.values.max(), first, last))
    highest = max(height for height, _, _ in spans)
    _, firsts, lasts = zip(*(span for span in spans if span[0] >= FAINT * highest), strict=True)
    ages = np.linspace(min(firsts), max(lasts), 300)
    return experiment, ages, model.solve(experiment, ages).signals


def source_noise(experiment: Experiment) -> float:
    """As stated, or else about one unplanned release in the time that a pulse takes to pass."""
    stated = experiment.track.source_noise
    return stated or float(single_pulse(experiment, horizon_of(experiment))[1][-1] ** -0.5)


def particle_memories(experiment: Experiment, times: Array, signals: Array) -> Array:
    """Each receiver's correlation time at which first-order noise acts as particles do.

    They are compared in what they do to the pulse's timing.
    """
    from mcident.particles.counts import walked_covariance

    signals = np.maximum(signals, 0) + 1e-300
    timing = np.gradient(signals, axis=0) / (signals + 0.01 * signals.max(axis=0))
    variances = np.diag(
        walked_covariance(experiment, times, timing[:, :, None] * np.eye(signals.shape[1]))[0]
    )
    gaps = np.abs(times[:, None] - times)
    memories = []
    for weights, variance in zip((timing * np.sqrt(signals)).T, variances, strict=True):

        def miss(memory: float, w: Array = weights, wanted: float = variance) -> float:
            return float(w @ np.exp(-gaps / memory) @ w - wanted)

        trials = gaps[0, 1] * np.logspace(-1, 2, 19)
        misses = np.array([miss(memory) for memory in trials])
        first = int(np.argmax(misses >= 0)) if misses.max() >= 0 else int(misses.argmax())
        bracketed = first > 0 and misses[first] >= 0
        memories.append(
            optimize.brentq(miss, trials[first - 1], trials[first], xtol=1e-3 * trials[0])
            if bracketed
            else trials[first]
        )
    return np.array(memories)


@dataclass
class Scatter:
    """A running estimate of Gaussian noise from second differences of the filter's misses."""

    recent: Array  # (2, receivers)
    power: Array
    count: Array

    def add(self, misses: Array) -> None:
        bend = (misses - 2 * self.recent[1] + self.recent[0]) ** 2 / 6
        known = np.isfinite(bend)
        self.count = self.count + known
        bend = np.where(
            (self.count > _WARM_UP) & (self.power > 0), np.minimum(bend, 16 * self.power), bend
        )
        self.power = self.power + np.where(known, bend - self.power, 0) / np.clip(
            self.count, 1, _MEMORY
        )
        self.recent = np.where(np.isfinite(misses), [self.recent[1], misses], self.recent)

    def variance(self) -> Array:
        """NaN until it is known; a young estimate errs on the large side."""
        return np.where(
            self.count >= _WARM_UP, self.power * (1 + 4 / np.maximum(self.count, 1)), np.nan
        )


def reading_noise(
    experiment: Experiment,
    scatter: Scatter,
    readings: Array,
    signals: Array,
    gains: Array,
    peaks: Array,
) -> tuple[Array, Array]:
    """The variance of the white noise in each reading, and the size of its correlated noise."""
    law = experiment.noise.law
    sigma = experiment.noise.sigma or (None if law.counts else np.sqrt(scatter.variance()))
    variance = law.variance(readings, gains * np.maximum(signals, 0), gains, sigma)
    faint = FAINT * np.abs(gains) * peaks
    least = law.variance(faint + 0.1, faint, gains, 0.0)
    return (1 - law.correlated) * variance + least, np.sqrt(law.correlated * variance)
