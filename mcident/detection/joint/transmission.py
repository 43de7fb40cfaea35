"""One sender's transmission on the grid of the readings: when each of its slots shows, and how."""

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival
from mcident.detection.evidence import Grid
from mcident.detection.joint.response import AHEAD, MEMORY, Terms

DRAWS = 2  # of the message, from which a link is learnt; more gain nothing on real links


class Transmission:
    """Times are in bins. A slot's pulse is held from `AHEAD` slots before its onset.

    `delays` are those of each slot against the stated interval, in slots. `heights` holds
    equally likely draws of the slots' heights.
    """

    def __init__(self, arrival: Arrival, grid: Grid) -> None:
        self.sender = arrival.sender
        self.phases = self.sender.interval / grid.step
        self._first = round(grid.bin_of(arrival.start + arrival.onset) - AHEAD * self.phases)
        self.ages = round((AHEAD + MEMORY) * self.phases)
        ages = grid.origin + grid.step * (self._first + np.arange(self.ages)) - arrival.start
        pulses = arrival.sampled(ages, grid.step)
        self.terms = [Terms.around(p, float(np.abs(p).max()) + 1e-300, self.phases) for p in pulses]
        self.delays = np.zeros(self.sender.slots)
        self.drift = 0.0
        self.heights = np.tile(self.sender.expected_heights(), (DRAWS, 1))

    def times(self) -> Array:
        """When each slot's pulse begins to be held."""
        return np.asarray(self._first + self.phases * (np.arange(self.sender.slots) + self.delays))

    @property
    def onset(self) -> float:
        """Of the first slot."""
        return float(self.times()[0] + AHEAD * self.phases)

    @property
    def pilots_end(self) -> float:
        return self.onset + len(self.sender.pilots) * self.phases

    @property
    def end(self) -> float:
        return float(self.times()[-1] + self.ages)

    def symbol_times(self) -> Array:
        return self.times()[len(self.sender.pilots) :: self.sender.words.shape[1]]

    def train(self, heights: Array, window: slice) -> Array:
        """These heights of the slots, each shared between the two bins nearest to its time."""
        times = self.times() - window.start
        size = window.stop - window.start
        inside = (times >= 0) & (times < size - 1)
        below = times[inside].astype(int)
        share = times[inside] - below
        own = heights[inside]
        return np.asarray(
            np.bincount(below, own * (1 - share), size) + np.bincount(below + 1, own * share, size)
        )

    def signatures(self, pulse: Array) -> Array:
        """The signal of one symbol along each axis of its alphabet, shape (bins, dimensions)."""
        times = self.phases * np.arange(self.sender.words.shape[1])
        below = (times + 1e-9).astype(int)
        share = times - below
        trains = [
            np.bincount(below, axis * (1 - share), below[-1] + 2)
            + np.bincount(below + 1, axis * share)
            for axis in self.sender.axes
        ]
        return np.column_stack([np.convolve(train, pulse) for train in trains])
