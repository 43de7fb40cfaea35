"""The noise of readings, as a filter can know it while they arrive."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mcident._types import Array
from mcident.channel.model import Model
from mcident.channel.system.basis import horizon_of
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT

_WARM_UP = 6
_MEMORY = 500


def single_pulse(experiment: Experiment, until: float) -> tuple[Experiment, Array, Array]:
    """The experiment with one release at 0 in steady flow, times round its pulse, its signals."""
    experiment = experiment.single_pulse()
    model, first, last = Model(0.03), np.inf, 0.0
    for i in range(len(experiment.receivers)):
        pulse = model.pulse(experiment, i, until)
        alive = pulse.knots[pulse.values[:, 0] >= 0.02 * pulse.values.max()]
        first, last = min(first, alive[0]), max(last, alive[-1] + pulse.duration)
    if inlet := experiment.release.inlet:
        first, last = first + inlet.times[0], last + inlet.times[-1]
    times = np.linspace(first, last, 300)
    return experiment, times, model.solve(experiment, times).signals


def source_noise(experiment: Experiment) -> float:
    """As stated, or else about one unplanned release in the time that a pulse takes to pass."""
    stated = experiment.track.source_noise
    return stated or float(single_pulse(experiment, horizon_of(experiment))[1][-1] ** -0.5)


def particle_memories(experiment: Experiment, times: Array, signals: Array) -> Array:
    """For each receiver, the correlation time at which first-order noise blurs a pulse as particles
    do.

    They are compared in what they do to the pulse's timing.
    """
    from mcident.particles.walker import Walker

    signals = np.maximum(signals, 0) + 1e-300
    timing = np.gradient(signals, axis=0) / (signals + 0.01 * signals.max(axis=0))
    variances = np.diag(
        Walker(experiment, times).covariance(timing[:, :, None] * np.eye(signals.shape[1]))[0]
    )
    gaps, memories = np.abs(times[:, None] - times), []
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
