"""One cycle of the Kalman filter: predict, compare with the readings, update, and compress.

From one sample to the next the filter's vector x and its readings z obey

    x' = f(x) + process noise,    z = h(x') + correlated noise + white noise.

The plant supplies f and h. The extended filter carries the belief's square root by the tangent of
f, and the unscented one by sigma points. The update itself acts on the whitened coordinates.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.filtering.belief import Belief
from mcident.filtering.noise import Scatter, reading_noise
from mcident.filtering.plant import Plant, Prediction
from mcident.filtering.update import SigmaPoints, Update, linear_update

# "held" is the extended filter with its point of linearisation held still.
Mode = Literal["ekf", "ukf", "held"]

_OUTLIER = 16.0  # four deviations, squared
_SLACK = 6  # further directions that may gather before a compression, which is dearer than they


class Cloud(NamedTuple):
    """The sigma points of an unscented filter, and the `vectors` that they have been carried to."""

    sigma: SigmaPoints
    vectors: Array


class Forecast(NamedTuple):
    """The distribution of the next readings, z = expected + w @ slopes + white noise.

    `white` holds the variances of the white noise, which are NaN while they are not known. Of
    these, `blurred` is the model's own error. `correlated` holds the deviations of the correlated
    noise, which is a part of w.
    """

    prediction: Prediction
    expected: Array
    slopes: Array
    white: Array
    blurred: Array
    correlated: Array


class Step(NamedTuple):
    """What one cycle did.

    Attributes
    ----------
    misses : Array
        The innovations, which are the readings less the expected ones.
    used : int
        The number of readings that took part.
    evidence : float
        By how much in chi-square the predicted signal explains the readings better than no signal.
    update, turn
        They map the whitened coordinates across the cycle, for the smoother. `turn` is the result
        of `Belief.compress`.
    moves, variances, learnt : Array
        For each parameter: the change of its mean, its variance before, and the fall of that.
    """

    misses: Array
    used: int
    evidence: float
    update: Update
    turn: Array | None
    moves: Array
    variances: Array
    learnt: Array


@dataclass
class Cycle:
    """The Kalman equations for one plant.

    Attributes
    ----------
    scatter : Scatter
        The running estimate of Gaussian noise whose size is not stated.
    peaks : Array
        The highest signal of each receiver.
    blur : float
        The share of a peak by which the model may be wrong, which counts as white noise.
    rank : int
        The number of directions of the state that a compression keeps.
    """

    plant: Plant
    scatter: Scatter
    peaks: Array
    blur: float
    rank: int

    def predict(self, belief: Belief, begin: float, time: float, mode: Mode) -> Cloud | None:
        """Carry the belief from `begin` to `time`. An unscented filter returns its sigma points."""
        plant = self.plant
        plant.approach(belief, time)
        rates = plant.disturb(belief, time - (plant.start if math.isinf(begin) else begin))
        if mode != "ukf" or not len(belief.root):
            plant.carry_linear(belief, rates, begin, time)
            return None
        sigma = SigmaPoints(len(belief.root))
        vectors = belief.point + sigma.points @ belief.root
        plant.carry_points(vectors, None if rates is None else sigma.points @ rates, begin, time)
        belief.point = sigma.weights @ vectors
        belief.root = sigma.slopes(vectors)
        return Cloud(sigma, vectors)

    def _correlated_noise(self, vectors: Array, deviations: Array) -> Array | float:
        """Return what the noise states of these vectors add to the readings."""
        plant = self.plant
        return vectors[..., plant.count : plant.head] * deviations if len(plant.memories) else 0.0

    def forecast(
        self, belief: Belief, time: float, sizes: Array | float = 1.0, stated: Array | None = None
    ) -> Forecast:
        """Return the distribution of readings that are means of `sizes` samples.

        Where the covariance `stated` has a number on its diagonal, that replaces the noise model.
        """
        plant = self.plant
        prediction = plant.read(belief.point, time)
        white, correlated = reading_noise(plant.experiment, self.scatter, prediction, self.peaks)
        if stated is not None:
            modelled = np.isnan(stated.diagonal())
            white = np.where(modelled, white, stated.diagonal())
            correlated = np.where(modelled, correlated, 0.0)
        blurred = (self.blur * prediction.gains * self.peaks) ** 2
        white = white / sizes + blurred
        directions = np.concatenate([belief.shift[None], belief.root])
        changes = plant.read_slopes(belief.point, directions, time, prediction)
        changes = changes + self._correlated_noise(directions, correlated)
        expected = prediction.readings + self._correlated_noise(belief.point, correlated)
        return Forecast(prediction, expected + changes[0], changes[1:], white, blurred, correlated)

    def _deviations(self, forecast: Forecast, misses: Array) -> Array:
        """Return those of the white noise. A robust loss raises them for a spike."""
        deviations = np.sqrt(forecast.white)
        if self.plant.experiment.fit.loss != "robust":
            return deviations
        squares = np.nan_to_num(misses**2 / (forecast.white + np.sum(forecast.slopes**2, axis=0)))
        return np.asarray(deviations * np.maximum(squares / _OUTLIER, 1.0))

    def update(
        self,
        belief: Belief,
        time: float,
        readings: Array,
        mode: Mode,
        cloud: Cloud | None = None,
        sizes: Array | float = 1.0,
        stated: Array | None = None,
    ) -> Step:
        """Take in readings, which are NaN where they are missing.

        `cloud` is the result of `predict`, and `sizes` and `stated` are as for `forecast`.

        Raises
        ------
        ComputationError
            If the estimates are no longer finite.
        """
        plant = self.plant
        forecast = self.forecast(belief, time, sizes, stated)
        misses = readings - forecast.expected
        deviations = self._deviations(forecast, misses)
        used = np.isfinite(misses * deviations).nonzero()[0]
        if cloud and len(used):
            predicted = plant.read(cloud.vectors, time).readings - forecast.expected
            predicted += self._correlated_noise(cloud.vectors, forecast.correlated)
            rows = _whitened(np.vstack([misses, predicted]), deviations, stated, used)
            update = cloud.sigma.update(rows[0], rows[1:])
        else:
            rows = np.concatenate([misses[None], forecast.slopes])
            rows = _whitened(rows, deviations, stated, used)
            update = linear_update(rows[0], rows[1:].T)
        if not math.isfinite(update.surprise + update.mean.sum()):
            raise ComputationError(
                f"the filter broke down at {time:g} s; check the starting values and the noise"
            )
        before = belief.root[:, : plant.count]
        variances = belief.deviations(plant.count) ** 2
        belief.condition(update.mean, update.factor)
        for decision in plant.decide(belief, time):
            update = update.then(decision)
        if mode != "held":
            self.release(belief)
        shown = forecast.prediction.gains * forecast.prediction.signals
        gained = shown * (2 * misses + shown) / (deviations**2 + forecast.correlated**2)
        return Step(
            misses=misses,
            used=len(used),
            evidence=sum(gained[used].tolist()),
            update=update,
            turn=belief.compress(self.rank, _SLACK),
            moves=update.mean @ before,
            variances=variances,
            learnt=variances - belief.deviations(plant.count) ** 2,
        )

    def release(self, belief: Belief) -> None:
        """Move the point of linearisation to the mean, as far as the parameters may go."""
        belief.fold()
        count = self.plant.count
        belief.point[:count] = self.plant.unknowns.within_reach(belief.point[:count])


def white_covariance(variances: Array, stated: Array | None) -> Array:
    """Return the covariance of white noise with these variances, and any `stated` covariances."""
    covariance = np.zeros((len(variances),) * 2) if stated is None else np.nan_to_num(stated)
    np.fill_diagonal(covariance, variances)
    return covariance


def _whitened(rows: Array, deviations: Array, stated: Array | None, used: Array) -> Array:
    """Return the `used` columns, mixed and scaled so that their white noise is standard normal."""
    if stated is None:
        return (rows / deviations).take(used, axis=1)
    lower = np.linalg.cholesky(white_covariance(deviations**2, stated)[np.ix_(used, used)])
    return np.asarray(linalg.solve_triangular(lower, rows[:, used].T, lower=True).T)
