"""The channel as a fixed detector sees it: a table of the pulse's samples, and their noise."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse

MAX_MEMORY = 400  # slots for which a pulse is followed
_WATCHED_ENERGY = 0.9  # share of a pulse's energy for which a detector waits
_MOST_AFTER_PEAK = 6  # rows that it waits after the peak, however long the tail is


def extent(pulse: Pulse, interval: float, faint: float) -> tuple[float, float]:
    """Return the ages in seconds between which a pulse is above the share `faint` of its peak."""
    size = np.abs(pulse.values[:, 0])
    alive = np.flatnonzero(size >= faint * size.max())
    first = float(pulse.knots[max(alive[0] - 1, 0)])
    return first, min(float(pulse.knots[alive[-1]]) + pulse.duration, first + MAX_MEMORY * interval)


@dataclass(frozen=True, eq=False)
class Taps:
    """A 1 adds `pulse[j]` to the row of samples that comes j slots later.

    A sample of mean m has the variance `floor` + `shot` × m. If `counts`, it is Poisson distributed
    once `floor` is added. A row holds the samples of all receivers, so both may differ by column.
    """

    pulse: Array
    floor: Array | float
    shot: Array | float
    counts: bool = False

    def variance(self, mean: Array) -> Array:
        """Return the variance of samples with these means. It is never quite 0."""
        least = 1e-8 * float(self.pulse.max()) ** 2
        return np.asarray(self.floor + self.shot * np.maximum(mean, 0) + least)

    @property
    def usual_variance(self) -> Array:
        """The variance in each column at the mean level of random bits."""
        return self.variance(self.pulse.sum(axis=0) / 2)

    def column(self, index: int) -> "Taps":
        """Return the taps with only this one sample in each row."""
        floor = np.broadcast_to(self.floor, self.pulse.shape[1])[index]
        shot = np.broadcast_to(self.shot, self.pulse.shape[1])[index]
        return Taps(self.pulse[:, [index]], float(floor), float(shot), self.counts)

    def mean(self, bits: Array) -> Array:
        """Return the rows of samples that these bits cause, until the last one has faded."""
        return np.asarray(signal.convolve(np.asarray(bits, float)[:, None], self.pulse))

    @property
    def delay(self) -> int:
        """The number of rows after its own for which a detector waits before it decides a bit."""
        energy = np.cumsum(np.sum(self.pulse**2, axis=1))
        most_energy = np.searchsorted(energy, _WATCHED_ENERGY * energy[-1])
        return int(min(most_energy, self.pulse.max(axis=1).argmax() + _MOST_AFTER_PEAK))
