"""The channel as a detector sees it: a table of samples for each symbol, and the noise in them."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse

MAX_MEMORY = 400


def extent(pulse: Pulse, interval: float, faint: float) -> tuple[float, float]:
    """The ages between which a pulse is above this share of its peak."""
    size = np.abs(pulse.values[:, 0])
    alive = np.flatnonzero(size >= faint * size.max())
    first = float(pulse.knots[max(alive[0] - 1, 0)])
    return first, min(float(pulse.knots[alive[-1]]) + pulse.duration, first + MAX_MEMORY * interval)


@dataclass(frozen=True, eq=False)
class Taps:
    """A 1 adds `pulse[j]` to the row of samples j symbols later.

    A sample of mean m has the variance `floor` + `shot` m. If `counts`, it is Poisson distributed
    once `floor` is added. A row holds the samples of all receivers, so both may differ by column.
    """

    pulse: Array
    floor: Array | float
    shot: Array | float
    counts: bool = False

    def variance(self, mean: Array) -> Array:
        least = 1e-8 * float(self.pulse.max()) ** 2
        return np.asarray(self.floor + self.shot * np.maximum(mean, 0) + least)

    def column(self, index: int) -> "Taps":
        """With this one sample in each row."""
        floor, shot = (
            np.broadcast_to(x, self.pulse.shape[1])[index] for x in (self.floor, self.shot)
        )
        return Taps(self.pulse[:, [index]], float(floor), float(shot), self.counts)

    def mean(self, bits: Array) -> Array:
        """The rows of samples that these symbols cause, until the last one has faded."""
        return np.asarray(signal.convolve(np.asarray(bits, float)[:, None], self.pulse))

    @property
    def delay(self) -> int:
        """How many rows after its own a symbol should be watched for."""
        energy = np.cumsum(np.sum(self.pulse**2, axis=1))
        return int(
            min(np.searchsorted(energy, 0.9 * energy[-1]), self.pulse.max(axis=1).argmax() + 6)
        )
