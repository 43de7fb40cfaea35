"""The likelihood of one trace: one class for each kind of noise. A new kind is added here.

All arrays have one entry for each of the trace's samples, in the unit of its readings.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from mcident._types import Array
from mcident.estimation.likelihood import deadband, gaussian
from mcident.estimation.prepare.blemishes import find_deadband
from mcident.estimation.prepare.features import white_noise
from mcident.estimation.prepare.observations import Observations, Trace
from mcident.experiment.noise import FAINT

_FIRST_NOISE = 0.01  # the least noise that is assumed before any fit, as a share of the peak
_ROUNDS_FOR_CUTS = 8  # of expectation-maximisation, for the noise of a censored trace
_ROBUST_SQUARES = 25  # a squared miss beyond this many times their median is a spike
_LEAST_COUNT = 1e-3  # is added to every count and its mean, besides the solver's error
_NEAR = 1e-4  # relative misses below this use the deviance's parabola, as its exact form cancels
_NORMAL_COUNT = 3.0  # from this mean on, single counts are near enough to normal
_SMALLEST_PEAK = 30.0  # particles; a model that predicts fewer is not trusted to be so exact
_ENDLESS_BAND = 1e9  # deviations, which stand in for an infinite deadband
_NOISE_REACH = 5.0  # e-folds, within which the noise of a held trace is sought from its last value


class TraceFit(NamedTuple):
    """What a likelihood needs to know of a fit, to re-estimate the noise of its trace.

    Attributes
    ----------
    values, prediction, signal : ndarray, shape (samples,)
        The readings, the fit, and the part of the fit that the particles cause.
    gain : float
        The receiver's reading for one particle.
    blur : float
        How far the solver may be off, in the unit of the readings.
    freedom : float
        The degrees of freedom that the fit leaves, as a share of the samples.
    """

    values: Array
    prediction: Array
    signal: Array
    gain: float
    blur: float
    freedom: float


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Normal noise with the fixed standard deviations `sd`. The subclasses estimate theirs."""

    sd: Array

    # Whether its size is known beforehand, and whether the noise is that of counting.
    stated = True
    counts = False

    def residuals(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        """Return the deviance residuals, and their derivatives by the prediction."""
        return (prediction - target) / self.sd, 1 / self.sd

    def noise(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        """Return the noise in standard deviations, and the root of each sample's information."""
        return (target - prediction) / self.sd, 1 / self.sd

    def adapted(self, fit: TraceFit) -> "Likelihood":
        """Return the likelihood with the noise that this fit implies."""
        return self

    def normal_samples(self) -> Array:
        """Mark the samples whose noise is nearly normal, and declared to be independent."""
        return np.ones(len(self.sd), bool)

    def scatter(self, misses: Array, sd: Array) -> Array:
        """Return the standard deviation by which to judge a spike. `sd` is the fit's own."""
        return sd

    def normalisation(self, unit: float) -> float:
        """Return minus twice the log-likelihood of a perfect fit, for readings in this unit.

        With the deviance, it lets fits be compared that have found different sizes of the noise.
        """
        return float(2 * np.sum(np.log(self.sd / unit)))

    @property
    def repeated(self) -> int:
        """The number of samples in which the logger only repeats its last reading."""
        return 0


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood):
    """An instrument's normal noise.

    Attributes
    ----------
    clipped : ndarray, shape (samples,)
        1 where a reading is censored by a ceiling, -1 by a floor, and 0 elsewhere.
    sigma : float or None
        The standard deviation that the user has stated.
    step : float
        The step to which the readings are rounded, or 0.
    robust : bool
        Whether spikes are left out of the estimate of the noise.
    growing : bool
        Whether the noise grows with the signal.
    """

    clipped: Array
    sigma: float | None
    step: float
    robust: bool
    growing: bool = False

    @property
    def stated(self) -> bool:  # type: ignore[override]
        return self.sigma is not None and not self.growing

    @property
    def least(self) -> float:
        """The least standard deviation that the stated sigma and the rounding allow."""
        return max(self.sigma or 0.0, self.step / 12**0.5, 1e-300)

    def residuals(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        residuals, slope = super().residuals(prediction, target)
        if len(cut := np.flatnonzero(self.clipped)):
            side = self.clipped[cut]
            residuals[cut], rate = gaussian.censored(side * residuals[cut])
            slope[cut] *= side * rate
        return residuals, slope

    def noise(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        noise, weights = super().noise(prediction, target)
        if len(cut := np.flatnonzero(self.clipped)):
            beyond = -self.clipped[cut] * noise[cut]
            noise[cut] = self.clipped[cut] * gaussian.imputed(beyond)
            weights[cut] *= np.sqrt(gaussian.information(beyond))
        return noise, weights

    def _squares(self, misses: Array) -> Array:
        """Return each sample's squared noise, or its expectation where the reading hides it."""
        return gaussian.squares_with(misses, self.clipped, self.sd)

    def _variance(self, fit: TraceFit) -> Array:
        """Estimate the variance of each sample's noise from this fit."""
        misses = fit.values - fit.prediction
        squares = self._squares(misses) / fit.freedom
        if self.growing:
            # Second differences give its shape along the trace, so that it cannot follow a misfit.
            noise = self.noise(fit.prediction, fit.values)[0] * self.sd
            course = gaussian.growing_variance(gaussian.bends(noise), fit.signal)
            return np.asarray(course * np.mean(squares / course))
        if self.robust:
            squares = squares[squares <= _ROBUST_SQUARES * np.median(squares)]
        return np.full(len(misses), np.mean(squares))

    def adapted(self, fit: TraceFit) -> "Gaussian":
        least = max(self.least, fit.blur)
        if self.stated:
            return replace(self, sd=np.full(len(self.sd), least))
        adapted = self
        for _ in range(_ROUNDS_FOR_CUTS if self.clipped.any() else 1):
            adapted = replace(self, sd=np.maximum(np.sqrt(adapted._variance(fit)), least))
        return adapted

    def scatter(self, misses: Array, sd: Array) -> Array:
        if self.growing:
            return sd
        # The fit's own deviation holds its misfit, and the very spikes that are sought.
        return np.full(len(misses), max(white_noise(misses), self.least, self.step / 2))


@dataclass(frozen=True, eq=False, kw_only=True)
class Held(Gaussian):
    """An instrument's noise, seen through a logger that repeats its reading in the `held` samples.

    It writes a new reading only when that differs from the last by the deadband, `band`.
    """

    held: Array
    band: float

    @property
    def repeated(self) -> int:
        return int(self.held.sum())

    @property
    def resolution(self) -> float:
        """The least change that the readings can show. It is 0 for a logger that is merely slow."""
        return self.band if math.isfinite(self.band) else 0.0

    @property
    def least(self) -> float:
        return max(super().least, deadband.LEAST_NOISE * self.resolution)

    def _in_deviations(self, excess: Array) -> tuple[Array, Array]:
        """Return the prediction's excess over the held readings, and the band, in deviations."""
        sd = self.sd[self.held]
        return excess[self.held] / sd, np.minimum(self.band / sd, _ENDLESS_BAND)

    def residuals(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        residuals, slope = super().residuals(prediction, target)
        residuals[self.held], rate = deadband.residuals(*self._in_deviations(prediction - target))
        slope[self.held] *= rate
        return residuals, slope

    def noise(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        noise, weights = super().noise(prediction, target)
        z, band = self._in_deviations(prediction - target)
        noise[self.held] = deadband.imputed(z, band)
        weights[self.held] *= np.sqrt(deadband.information(z, band))
        return noise, weights

    def _squares(self, misses: Array) -> Array:
        squares = super()._squares(misses)
        mean_square = deadband.moments(*self._in_deviations(-misses))[1]
        squares[self.held] = mean_square * self.sd[self.held] ** 2
        return squares

    def adapted(self, fit: TraceFit) -> "Gaussian":
        """Solve for the likeliest noise. The usual iteration creeps, as held samples say little."""
        adapted = super().adapted(fit)
        if self.stated:
            return adapted

        def surplus(log_factor: float) -> float:
            scaled = replace(adapted, sd=adapted.sd * math.exp(log_factor))
            return float(np.mean(scaled._variance(fit) / scaled.sd**2)) - 1

        lowest = math.log(max(self.least, fit.blur) / adapted.sd.min())
        if surplus(lowest) <= 0:
            log_factor = lowest
        elif surplus(_NOISE_REACH) >= 0:
            log_factor = _NOISE_REACH
        else:
            log_factor = optimize.brentq(surplus, lowest, _NOISE_REACH, xtol=1e-3)
        return replace(adapted, sd=adapted.sd * math.exp(log_factor))

    def scatter(self, misses: Array, sd: Array) -> Array:
        return np.maximum(sd, self.resolution / 2)

    def normalisation(self, unit: float) -> float:
        fresh = np.log(self.sd[~self.held] / unit)
        held = deadband.log_probability(*self._in_deviations(0 * self.sd))
        return float(2 * (fresh.sum() - held.sum()))


@dataclass(frozen=True, eq=False)
class Poisson(Likelihood):
    """Independent counts n with the mean m, whose deviance is 2 (m - n - n ln(m / n)).

    `least` is a small count that is added to both. Until a fit sets it, the noise counts as normal.
    """

    least: float | None = None

    counts = True

    def residuals(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        if self.least is None:
            return super().residuals(prediction, target)
        # A small count added to both sides keeps the estimate unbiased, and the deviance finite.
        mean = np.maximum(prediction + self.least, self.least / 4)
        count = target + self.least
        excess = mean / count - 1
        size = np.sqrt(2 * count * np.maximum(excess - np.log1p(excess), 0))
        near = np.abs(excess) < _NEAR
        residuals = np.where(near, excess * np.sqrt(count), np.sign(excess) * size)
        slope = np.abs(1 - count / mean) / np.where(near, 1.0, size)
        return residuals, np.where(near, 1 / np.sqrt(count), slope)

    def adapted(self, fit: TraceFit) -> "Poisson":
        least = _LEAST_COUNT + 3 * fit.blur
        return Poisson(np.sqrt(np.maximum(fit.prediction, 0) + least), least)

    def normal_samples(self) -> Array:
        return np.asarray(self.sd**2 > _NORMAL_COUNT)

    def scatter(self, misses: Array, sd: Array) -> Array:
        """Widen the deviation by each miss's own size, since few counts are far from normal."""
        return np.asarray(np.sqrt(sd**2 + np.abs(misses) / 4))


@dataclass(frozen=True, eq=False)
class Particles(Likelihood):
    """Counts of particles that stay in view for several samples, fitted by weighted least squares.

    `gain` is the reading for one particle, and `highest` is the height of the highest pulse of all.
    """

    gain: float
    highest: float

    counts = True

    def adapted(self, fit: TraceFit) -> "Particles":
        gain = abs(fit.gain)
        peak = max(np.abs(fit.signal).max(), min(_SMALLEST_PEAK * gain, self.highest))
        variance = gain * (np.abs(fit.signal) + FAINT * peak) + fit.blur**2
        return replace(self, sd=np.sqrt(variance), gain=gain)

    def normal_samples(self) -> Array:
        return np.zeros(len(self.sd), bool)

    def scatter(self, misses: Array, sd: Array) -> Array:
        return np.asarray(np.sqrt(sd**2 + self.gain * np.abs(misses) / 4))


def likelihood_of(data: Observations, trace: Trace) -> Likelihood:
    """Return the likelihood that is declared for a trace, with a first guess of the noise."""
    experiment = data.experiments[trace.trial]
    seen = trace.features
    sd = np.full(len(trace.rows), max(seen.noise, _FIRST_NOISE * seen.outline.height))
    if trace.noise.correlated:
        gain = abs(experiment.receivers[trace.receiver].gain)
        return Particles(sd, gain, max(t.features.outline.height for t in data.traces))
    if trace.noise.counts:
        return Poisson(sd)
    robust = experiment.fit.loss == "robust"
    values = data.values[trace.span]
    clipped = data.clipped[trace.span]
    instrument = sd, clipped, experiment.noise.sigma, seen.step, robust
    adjacent = np.diff(trace.rows) == 1
    if not (band := find_deadband(values, adjacent)):
        return Gaussian(*instrument)
    held = np.append(False, np.diff(values) == 0) & (clipped == 0)
    return Held(*instrument, held=held, band=band)
