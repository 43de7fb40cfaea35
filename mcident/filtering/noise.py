"""The noise of readings, as a filter can know it while they arrive."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.noise import FAINT
from mcident.filtering.plant import Prediction
from mcident.filtering.pulses import horizon, single_pulse

_WARM_UP = 6  # samples, before the noise is known at all
_MEMORY = 500  # samples, over which it is averaged
_SPIKE = 16.0  # times the variance, at which one sample's share is capped
_LEAST_COUNT = 0.1  # that is expected even where the model predicts none


def source_noise(experiment: Experiment) -> float:
    """Return the intensity of unplanned releases, in amounts per √s.

    Unless it is stated, it allows about one release in the time that a pulse takes to pass.
    """
    stated = experiment.track.source_noise
    return stated or float(single_pulse(experiment, horizon(experiment)).times[-1] ** -0.5)


def particle_memories(experiment: Experiment, times: Array, signals: Array) -> Array:
    """Return each receiver's correlation time, in seconds, for first-order particle noise.

    A particle stays in view for several samples, so the noise of counts is correlated. The filter
    takes its correlation as exp(-|t - t'| / τ). Here τ is chosen so that this noise blurs the
    timing of the pulse with these `signals` as much as simulated particles do.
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
    """A running estimate of the variance of Gaussian noise, for each receiver.

    It averages (e₀ - 2 e₁ + e₂)² / 6 over the filter's innovations e. That second difference has
    the variance of white noise, and hardly sees a smooth misfit. `recent` holds the last two
    innovations, `power` the average, and `count` the number of terms in it.
    """

    recent: Array
    power: Array
    count: Array

    @staticmethod
    def fresh(receivers: int) -> "Scatter":
        """Return the estimate before any sample."""
        return Scatter(np.full((2, receivers), np.nan), np.zeros(receivers), np.zeros(receivers))

    def add(self, misses: Array) -> None:
        """Take in one sample's innovations, which are NaN for missing readings."""
        square = (misses - 2 * self.recent[1] + self.recent[0]) ** 2 / 6
        known = np.isfinite(square)
        self.count = self.count + known
        settled = (self.count > _WARM_UP) & (self.power > 0)
        square = np.where(settled, np.minimum(square, _SPIKE * self.power), square)
        terms = np.minimum(np.maximum(self.count, 1), _MEMORY)
        self.power = self.power + np.where(known, square - self.power, 0) / terms
        self.recent = np.where(np.isfinite(misses), [self.recent[1], misses], self.recent)

    def variance(self) -> Array:
        """Return the estimate, or NaN until there is one. A young one errs on the large side."""
        cautious = self.power * (1 + 4 / np.maximum(self.count, 1))
        return np.where(self.count >= _WARM_UP, cautious, np.nan)


def reading_noise(
    experiment: Experiment, scatter: Scatter, prediction: Prediction, peaks: Array
) -> tuple[Array, Array]:
    """Return the variance of each reading's white noise, and the deviation of its correlated noise.

    A prediction that is a little off expects no counts where there are some. So counts get the
    noise of a faint share of the `peaks` on top.
    """
    law = experiment.noise.law
    readings, signals, gains = prediction
    if not law.counts:
        sigma = experiment.noise.sigma
        silent = np.zeros(len(peaks))
        return silent + sigma**2 if sigma else scatter.variance(), silent
    variance = law.variance(readings, gains * np.maximum(signals, 0), gains, None)
    faint = FAINT * np.abs(gains) * peaks
    least = law.variance(faint + _LEAST_COUNT, faint, gains, None)
    return (1 - law.correlated) * variance + least, np.sqrt(law.correlated * variance)


def require_fresh_counts(experiment: Experiment, times: Array) -> None:
    """Refuse counts at these times unless each is new evidence, whose variance is its mean."""
    law = experiment.noise.law
    for receiver in experiment.receivers:
        place = receiver.parameter("integration")
        if law.independent_counts and receiver.counts_twice(times):
            raise InputError(
                f"{place}: the samples lie closer than that, so a filter would count particles "
                "twice; keep only samples whose windows do not overlap, or use `fit`"
            )
        if law.correlated and receiver.absorbs and not receiver.integration:
            raise InputError(f"{place}: the noise of a rate depends on it; state it")
