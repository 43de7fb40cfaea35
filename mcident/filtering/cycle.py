"""One cycle of a filter: disturb, propagate, update, compress."""

import math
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

_OUTLIER = 16.0  # four deviations, squared
_SLACK = 4  # further directions that may gather before a compression, which is dearer than they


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
    moves: Array  # of the parameters
    variances: Array  # of the parameters, before the update
    learnt: Array  # the fall of these


@dataclass
class Cycle:
    """`peaks` are those of the receivers' signals, of which the model may be wrong by `blur`."""

    plant: Plant
    scatter: Scatter
    peaks: Array
    blur: float
    rank: int

    def _noise(self, read: tuple[Array, Array, Array], sizes: Array | float) -> tuple[Array, Array]:
        """The white noise of the readings, and the size of their correlated noise."""
        white, coloured = reading_noise(self.plant.experiment, self.scatter, *read, self.peaks)
        return np.sqrt(white / sizes + (self.blur * read[2] * self.peaks) ** 2), coloured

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
        expected, signals, gains = read = plant.read(belief.point, time)
        sd, size = self._noise(read, sizes)
        directions = np.concatenate([belief.shift[None], belief.root])
        slopes = plant.read_slopes(belief.point, directions, time, signals, gains)
        slopes += self._coloured(directions, size)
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
        if not math.isfinite(update.mean.sum() + update.covariance.sum()):
            raise ComputationError(
                f"the filter broke down at {time:g} s; check the starting values and the noise"
            )
        own = belief.root[:, : plant.count]
        variances = (own * own).sum(axis=0)
        learnt = variances - (own * (update.covariance @ own)).sum(axis=0)
        factor = belief.condition(update.mean, update.covariance)
        if mode != "held":
            self.release(belief)
        return Step(
            misses,
            update.surprise,
            int(used.sum()),
            update.mean,
            factor,
            belief.compress(self.rank, _SLACK),
            update.mean @ own,
            variances,
            learnt,
        )

    def release(self, belief: Belief) -> None:
        """Move the point of linearisation to the mean."""
        belief.fold()
        unknowns, count = self.plant.unknowns, self.plant.count
        belief.point[:count] = np.minimum(
            np.maximum(belief.point[:count], unknowns.low), unknowns.high
        )
