"""One sender's transmission on the grid of the readings: when each of its slots shows, and how."""

import math

import numpy as np

from mcident._types import Array
from mcident.detection.acquisition import Arrival
from mcident.detection.evidence import Grid
from mcident.detection.joint.response import MEMORY, Terms

DRAWS = 2  # of the message, from which a link is learnt; more gain nothing on real links
MAX_SLIP = 2  # symbols by which a lock is suspected to be early or late
_LEAST_LEAD = 16  # slots before its onset in which a pulse is always learnt
_MOST_LEAD = 48  # slots; the cost of learning grows with the square of the pulse's length
_RELEASE_MARGIN = 4  # slots by which a pump may act before its stated time


def lead_of(arrival: Arrival) -> int:
    """Return the number of slots before its onset in which a sender's pulse is learnt.

    A pump disturbs the sensor as it releases. If the pulse did not reach back to that moment, the
    decoder could explain the disturbance only by an earlier symbol, and would lock on to that one.
    """
    sender = arrival.sender
    since_stated = (arrival.start + arrival.onset - sender.release.time) / sender.interval
    to_release = math.ceil(since_stated) + _RELEASE_MARGIN
    for_slips = min((MAX_SLIP + 1) * sender.words.shape[1], _MOST_LEAD)
    # A stated time that lies further back is no more than a rough hint, or was never stated.
    return int(max(_LEAST_LEAD, for_slips, to_release if to_release <= _MOST_LEAD else 0))


class Transmission:
    """One sender's slots on the grid. Times are in bins, and a slot lasts `phases` bins.

    A slot's pulse is held from `lead` bins before its onset. `delays` are those of each slot
    against the stated interval, in slots. `heights` holds equally likely draws of their heights.
    """

    def __init__(self, arrival: Arrival, grid: Grid) -> None:
        self.sender = arrival.sender
        self.phases = self.sender.interval / grid.step
        lead = lead_of(arrival)
        self.lead = lead * self.phases
        self._first = round(grid.bin_of(arrival.start + arrival.onset) - self.lead)
        self.ages = round((lead + MEMORY) * self.phases)
        ages = grid.origin + grid.step * (self._first + np.arange(self.ages)) - arrival.start
        pulses = arrival.sampled(ages, grid.step)
        self.terms = [Terms.around(pulse, self.phases, lead) for pulse in pulses]
        self.delays = np.zeros(self.sender.slots)
        self.drift = 0.0
        self.heights = np.tile(self.sender.expected_heights(), (DRAWS, 1))

    def times(self) -> Array:
        """When each slot's pulse begins to be held."""
        return np.asarray(self._first + self.phases * (np.arange(self.sender.slots) + self.delays))

    @property
    def onset(self) -> float:
        """Of the first slot."""
        return float(self.times()[0] + self.lead)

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
