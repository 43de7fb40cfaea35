"""One cycle of a filter: disturb, propagate, update, compress."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mcident._types import Array
from mcident.errors import ComputationError
from mcident.filtering.belief import Belief
from mcident.filtering.noise import Scatter, reading_noise
from mcident.filtering.plant import Plant, Read
from mcident.filtering.update import SigmaPoints, Update, linear_update

# "held" is the extended filter with its point of linearisation held still.
Mode = Literal["ekf", "ukf", "held"]

_Cloud = tuple[SigmaPoints, Array]

_OUTLIER = 16.0  # four deviations, squared
_SLACK = 4  # further directions that may gather before a compression, which is dearer than they


@dataclass(frozen=True)
class Step:
    """What a cycle did.

    Its w, old directions first, became `mean` + `factor` @ `turn` @ the new w. `evidence` is by how
    much in chi-square the predicted signal explains the readings better than the baseline alone.
    """

    misses: Array
    spread: Array  # the covariance that was predicted for the misses
    surprise: float
    used: int
    evidence: float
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

    def _noise(self, read: Read, sizes: Array | float) -> tuple[Array, Array]:
        """The deviation of the readings' white noise, and that of their correlated noise."""
        white, coloured = reading_noise(self.plant.experiment, self.scatter, *read, self.peaks)
        return np.sqrt(white / sizes + (self.blur * read.gains * self.peaks) ** 2), coloured

    def _coloured(self, vectors: Array, size: Array) -> Array | float:
        if not len(self.plant.memories):
            return 0.0
        return np.asarray(vectors[..., self.plant.count : self.plant.head] * size)

    def _propagate(self, belief: Belief, begin: float, time: float, mode: Mode) -> _Cloud | None:
        """Returns the sigma points and their images, if the filter is unscented."""
        plant = self.plant
        rates = plant.disturb(belief, time - (plant.start if math.isinf(begin) else begin))
        if mode != "ukf" or not len(belief.root):
            plant.carry_linear(belief, rates, begin, time)
            return None
        sigma = SigmaPoints(len(belief.root))
        vectors = belief.point + sigma.points @ belief.root
        plant.carry_points(vectors, sigma.points @ rates, begin, time)
        belief.point = sigma.weights @ vectors
        belief.root = sigma.slopes(vectors)
        return sigma, vectors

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
        cloud = self._propagate(belief, begin, time, mode)
        read = plant.read(belief.point, time)
        sd, size = self._noise(read, sizes)
        directions = np.concatenate([belief.shift[None], belief.root])
        changes = plant.read_slopes(belief.point, directions, time, read) + self._coloured(
            directions, size
        )
        slopes = changes[1:]
        misses = readings - read.readings - self._coloured(belief.point, size) - changes[0]
        spread = slopes.T @ slopes + np.diag(sd**2)
        if plant.experiment.fit.loss == "robust":
            sd = sd * np.maximum(np.nan_to_num(misses**2 / np.diag(spread)) / _OUTLIER, 1.0)
        used = np.isfinite(misses * sd)
        count = len(belief.root)
        if not (used.any() and count):
            update = Update(np.zeros(count), np.eye(count), float(np.sum((misses / sd)[used] ** 2)))
        elif cloud:
            sigma, vectors = cloud
            predicted = plant.read(vectors, time).readings + self._coloured(vectors, size)
            update = sigma.update(
                ((readings - read.readings) / sd)[used], ((predicted - read.readings) / sd)[:, used]
            )
        else:
            update = linear_update((misses / sd)[used], (slopes / sd).T[used], plant.count > 0)
        if not math.isfinite(update.mean.sum() + update.covariance.sum()):
            raise ComputationError(
                f"the filter broke down at {time:g} s; check the starting values and the noise"
            )
        own = belief.root[:, : plant.count]
        variances = (own * own).sum(axis=0)
        factor = belief.condition(update.mean, update.covariance)
        if mode != "held":
            self.release(belief)
        shown = read.gains * read.signals
        return Step(
            misses=misses,
            spread=spread,
            surprise=update.surprise,
            used=int(used.sum()),
            evidence=float(np.sum((shown * (2 * misses + shown) / (sd**2 + size**2))[used])),
            mean=update.mean,
            factor=factor,
            turn=belief.compress(self.rank, _SLACK),
            moves=update.mean @ own,
            variances=variances,
            learnt=variances - (own * (update.covariance @ own)).sum(axis=0),
        )

    def release(self, belief: Belief) -> None:
        """Move the point of linearisation to the mean."""
        belief.fold()
        count = self.plant.count
        belief.point[:count] = self.plant.unknowns.within_reach(belief.point[:count])
