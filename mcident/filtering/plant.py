"""What every model of the rig inside a filter shares: its vector, and the process noise.

Over an interval Δt, a parameter θ with the drift rate q, and a noise state n with the correlation
time τ, move as

    θ' = θ + q √Δt ε,    n' = exp(-Δt/τ) n + √(1 - exp(-2Δt/τ)) ε,    ε ~ N(0, 1).

Unplanned releases have a rate that is white noise, held over the interval.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mcident._types import Array
from mcident.filtering.belief import Belief
from mcident.filtering.unknowns import Unknowns
from mcident.filtering.update import Update

_LONGEST_WALK = 0.5  # in a logarithm over one gap, so that it can still be linearised


class Prediction(NamedTuple):
    """Readings without noise, the `signals` before the sensors, and the sensors' `gains`.

    Each has a last axis of receivers.
    """

    readings: Array
    signals: Array
    gains: Array


class ExtraPulse(NamedTuple):
    """A pulse that was not planned but is known. `sizes` holds each release's, in its amounts."""

    time: float
    sizes: Array


class Plant(ABC):
    """The functions f and h of a filter, for a vector of parameters, noise states and a state.

    Parameters
    ----------
    unknowns : Unknowns
        The parameters, which are the first `count` entries.
    memories : Array
        The correlation time of each receiver's particle noise in seconds, or none. Each has a
        noise state, and these end at the entry `head`.
    size : int
        The number of entries of the plant's own state.
    start : float
        The time of the first release, in seconds.
    """

    def __init__(self, unknowns: Unknowns, memories: Array, size: int, start: float) -> None:
        self.unknowns = unknowns
        self.experiment = unknowns.experiment
        self.memories = memories
        self.count = len(unknowns.names)
        self.head = self.count + len(memories)
        self.size = size
        self.start = start
        self.extra: list[ExtraPulse] = []
        self._longest_walks = np.where(unknowns.logarithmic, _LONGEST_WALK, np.inf)

    def fresh(self, point: Array, mean: Array, deviations: Array) -> Belief:
        """Return the belief in an empty tube, with the model linearised at `point`."""
        rest = len(self.memories) + self.size
        root = np.zeros((self.head, self.count + rest))
        np.fill_diagonal(root, [*deviations, *np.ones(len(self.memories))])
        return Belief(self.head, np.pad(point, (0, rest)), np.pad(mean - point, (0, rest)), root)

    def disturb(self, belief: Belief, interval: float) -> Array | None:
        """Add the process noise of one interval.

        Returns each direction's rate of any unplanned releases, in amounts per second.
        """
        if interval <= 0:
            return None
        walk = self.unknowns.walk
        leak = self.experiment.track.source_noise
        added = np.zeros((len(walk) + len(self.memories) + bool(leak), len(belief.point)))
        if len(walk):
            scales = math.sqrt(interval) / self.unknowns.slopes(belief.point[: self.count])
            longest = self._longest_walks / (self.unknowns.drift + 1e-300)
            added[: len(walk), : self.count] = walk * np.minimum(scales, longest)
        for i, memory in enumerate(self.memories.tolist()):
            kept = math.exp(-interval / memory)
            column = self.count + i
            belief.point[column] *= kept
            belief.shift[column] *= kept
            belief.root[:, column] *= kept
            added[len(walk) + i, column] = math.sqrt(1 - kept**2)
        belief.widen(added)
        if not leak:
            return None
        return np.append(np.zeros(len(belief.root) - 1), leak / math.sqrt(interval))

    def add_pulse(self, pulse: ExtraPulse) -> None:
        """Learn of a pulse that is not in the plan, at a time that has not been reached yet."""
        self.extra.append(pulse)

    def forget_pulses(self, before: float) -> None:
        """Drop the extra pulses that no reading after this time needs."""
        self.extra = [pulse for pulse in self.extra if pulse.time > before]

    @property
    def planned_until(self) -> float:
        """The time of the first pulse that the experiment does not describe."""
        return self.extra[0].time if self.extra else math.inf

    def foresee(self, times: Array) -> None:  # noqa: B027
        """Learn that the next readings will be for these times."""

    def approach(self, belief: Belief, time: float) -> None:  # noqa: B027
        """Get ready for a sample at this time, before the belief is carried there."""

    def carry_linear(  # noqa: B027
        self, belief: Belief, rates: Array | None, begin: float, end: float
    ) -> None:
        """Carry the point by f, and the shift and every direction by the tangent of f."""

    def carry_points(  # noqa: B027
        self, vectors: Array, rates: Array | None, begin: float, end: float
    ) -> None:
        """Carry each of the vectors by f, in place."""

    @abstractmethod
    def read(self, vectors: Array, time: float) -> Prediction:
        """Return h of each of the vectors."""

    @abstractmethod
    def read_slopes(
        self, point: Array, directions: Array, time: float, prediction: Prediction
    ) -> Array:
        """Return the derivatives of h along the directions, with shape (directions, receivers)."""

    def decide(self, belief: Belief, time: float) -> Iterator[Update]:
        """Condition the belief on the symbols that have become clear, and yield those updates."""
        yield from ()

    def stored(self) -> dict[str, Any]:
        """Return what the plant has learnt beyond the belief, as JSON."""
        return {}

    def restore(self, stored: dict[str, Any], belief: Belief) -> None:  # noqa: B027
        """Go on from the result of `stored`, and from this belief."""
