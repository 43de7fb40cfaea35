"""How a belief moves with time, and what readings it predicts: what every kind of plant shares."""

import math
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.filtering.belief import Belief
from mcident.filtering.unknowns import Unknowns

_LONGEST_WALK = 0.5  # in a logarithm over one gap, so that it can still be linearised


class Read(NamedTuple):
    """Each has a last axis of receivers. `signals` come before the gain, `readings` after."""

    readings: Array
    signals: Array
    gains: Array


class Plant:
    """A vector holds `count` parameters, a noise state for each of `memories`, and `size` more.

    `memories` are the correlation times of particle noise, one for each receiver, or empty. `start`
    is the time of the first release.
    """

    def __init__(self, unknowns: Unknowns, memories: Array, size: int, start: float) -> None:
        self.unknowns = unknowns
        self.experiment = unknowns.experiment
        self.memories = memories
        self.count = len(unknowns.names)
        self.head = self.count + len(memories)
        self.size = size
        self.start = start
        self._longest_walks = np.where(unknowns.logarithmic, _LONGEST_WALK, np.inf)

    def fresh(self, point: Array, mean: Array, deviations: Array) -> Belief:
        """An empty tube, linearised at `point`."""
        rest = len(self.memories) + self.size
        root = np.zeros((self.head, self.count + rest))
        np.fill_diagonal(root, [*deviations, *np.ones(len(self.memories))])
        return Belief(self.head, np.pad(point, (0, rest)), np.pad(mean - point, (0, rest)), root)

    def disturb(self, belief: Belief, interval: float) -> Array:
        """Add the random walks of one interval. Returns each direction's unplanned release rate."""
        if interval <= 0:
            return np.zeros(len(belief.root))
        kept = np.exp(-interval / self.memories)
        for vectors in (belief.point, belief.shift, belief.root) if len(kept) else ():
            vectors[..., self.count : self.head] *= kept
        walks = (
            self.unknowns.drift
            * math.sqrt(interval)
            / self.unknowns.slopes(belief.point[: self.count])
        )
        sizes = np.concatenate([np.minimum(walks, self._longest_walks), np.sqrt(1 - kept**2)])
        moving = sizes.nonzero()[0]
        leaks = [self.experiment.track.source_noise / math.sqrt(interval)]
        leaks = leaks if leaks[0] else []
        added = np.zeros((len(moving) + len(leaks), belief.root.shape[1]))
        added[np.arange(len(moving)), moving] = sizes[moving]
        belief.root = np.concatenate([belief.root, added])
        return np.append(np.zeros(len(belief.root) - len(leaks)), leaks)

    def foresee(self, times: Array) -> None:
        """Learn that the next readings will be for these times."""

    def carry_linear(self, belief: Belief, rates: Array, begin: float, end: float) -> None:
        """Propagate the point, and every direction by the exact tangent of that."""
        raise NotImplementedError

    def carry_points(self, vectors: Array, rates: Array, begin: float, end: float) -> None:
        """Propagate each vector in place, at its own parameters."""
        raise NotImplementedError

    def read(self, vectors: Array, time: float) -> Read:
        """The readings of vectors, before noise."""
        raise NotImplementedError

    def read_slopes(self, point: Array, directions: Array, time: float, read: Read) -> Array:
        """The derivatives of the readings along directions, shape (directions, receivers)."""
        raise NotImplementedError
