"""One cycle of a filter: disturb, propagate, update, compress."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.filtering.belief import Belief
from mcident.filtering.noise import Scatter, reading_noise
from mcident.filtering.plant import Plant
from mcident.filtering.update import SigmaPoints, Update, linear_update

# "held" is the extended filter with its point of linearisation held still.
Mode = Literal["ekf", "ukf", "held"]

_OUTLIER = 16.0


@dataclass(frozen=True)
class Step:
    """What a cycle did.

    Its w, old directions first, became `mean` + `factor` @ `turn` @ the new w.
    """

    misses: Array
    surprise: float
    used: int
    mean: Array
    factor: Array
    turn: Array


@dataclass
class Cycle:
    """`peaks` are those of the receivers' signals, of which the model may be wrong by `blur`."""

    plant: Plant
    scatter: Scatter
    peaks: Array
    blur: float
    rank: int

    def _noise(self, point: Array, time: float, sizes: Array | float) -> tuple[Array, Array, Array]:
        """The readings at the point, their white noise, and the size of their correlated noise."""
        readings, signals, gains = self.plant.read(point, time)
        white, coloured = reading_noise(
            self.plant.experiment, self.scatter, readings, signals, gains, self.peaks
        )
        return readings, np.sqrt(white / sizes + (self.blur * gains * self.peaks) ** 2), coloured

    def _coloured(self, vectors: Array, size: Array) -> Array | float:
        return (
            vectors[..., self.plant.count : self.plant.head] * size
            if len(self.plant.memories)
            else 0.0
        )

    def __call__(
        self,
        belief: Belief,
        begin: float,
        time: float,
        readings: Array,
        mode: Mode,
        sizes: Array | float = 1.0,
    ) -> Step:
        """Take in readings, NaN where missing, that are means of `sizes` samples."""
        plant = self.plant
        rates = plant.disturb(belief, time - (plant.schedule.start if np.isinf(begin) else begin))
        unscented = mode == "ukf" and len(belief.root) > 0
        if unscented:
            sigma = SigmaPoints(len(belief.root))
            vectors = belief.point + sigma.points @ belief.root
            plant.carry_points(vectors, sigma.points @ rates, begin, time)
            belief.point, belief.root = sigma.weights @ vectors, sigma.slopes(vectors)
        else:
            plant.carry_linear(belief, rates, begin, time)
        expected, sd, size = self._noise(belief.point, time, sizes)
        directions = np.vstack([belief.shift, belief.root])
        slopes = plant.read_slopes(belief.point, directions, time) + self._coloured(
            directions, size
        )
        misses = readings - expected - self._coloured(belief.point, size) - slopes[0]
        if plant.experiment.fit.loss == "robust":
            spread = sd**2 + np.sum(slopes[1:] ** 2, axis=0)
            sd = sd * np.maximum(np.nan_to_num(misses**2 / spread) / _OUTLIER, 1.0)
        used, count = np.isfinite(misses * sd), len(belief.root)
        if not (used.any() and count):
            update = Update(np.zeros(count), np.eye(count), float(np.sum((misses / sd)[used] ** 2)))
        elif unscented:
            predicted = plant.read(vectors, time)[0] + self._coloured(vectors, size)
            update = sigma.update(
                ((readings - expected) / sd)[used], ((predicted - expected) / sd)[:, used]
            )
        else:
            update = linear_update((misses / sd)[used], (slopes[1:] / sd).T[used], plant.count > 0)
        if not (np.isfinite(update.mean).all() and np.isfinite(update.covariance).all()):
            raise ComputationError(
                f"the filter broke down at {time:g} s; check the starting values and the noise"
            )
        factor = belief.condition(update.mean, update.covariance)
        if mode != "held":
            self.release(belief)
        return Step(
            misses,
            update.surprise,
            int(used.sum()),
            update.mean,
            factor,
            belief.compress(self.rank),
        )

    def release(self, belief: Belief) -> None:
        """Move the point of linearisation to the mean."""
        belief.fold()
        unknowns, count = self.plant.unknowns, self.plant.count
        belief.point[:count] = np.clip(belief.point[:count], unknowns.low, unknowns.high)
