"""The unknown symbols of all senders in one list, and their likelihood from a stretch of readings.

With the noise whitened, the readings are y = H u + noise of the variance 1 / w. A column of H is a
symbol's *signature*: its signal along one axis of its alphabet. So the likelihood of the
coordinates u has the precision H.T @ diag(w) @ H, and the information H.T @ (w y).
"""

from collections.abc import Sequence

import numpy as np

from mcident._types import Array
from mcident.detection.joint.inference import Alphabets, Likelihood, Sites
from mcident.detection.joint.transmission import Transmission

_LEAST_BLOCK = 24  # symbols; smaller blocks cost more in calls than they save in products


class Symbols:
    """What is believed of each symbol. Arrays have a row for each, sender after sender.

    `owner` holds the number of each symbol's sender.
    """

    def __init__(self, transmissions: Sequence[Transmission]) -> None:
        self._transmissions = transmissions
        senders = [one.sender for one in transmissions]
        self.owner = np.repeat(np.arange(len(senders)), [sender.length for sender in senders])
        words, self._dimensions = np.max([sender.points.shape for sender in senders], axis=0)
        points = np.zeros((len(self.owner), words, self._dimensions))
        valid = np.zeros((len(self.owner), words), bool)
        for s, sender in enumerate(senders):
            own_words, own_dimensions = sender.points.shape
            points[self.of(s), :own_words, :own_dimensions] = sender.points
            valid[self.of(s), :own_words] = True
        self.alphabets = Alphabets(points, valid)
        self.probabilities = self.alphabets.prior()
        self._prior_variance = self.alphabets.prior_variance()
        self.sites = Sites(1 / self._prior_variance, np.zeros_like(self._prior_variance))

    def of(self, s: int) -> Array:
        """Return the rows of one sender's symbols."""
        return np.flatnonzero(self.owner == s)

    def probabilities_of(self, s: int) -> Array:
        """Return the probabilities of one sender's symbols, shape (symbols, its words)."""
        words = len(self._transmissions[s].sender.words)
        return np.asarray(self.probabilities[self.of(s), :words])

    def means(self) -> Array:
        """Return each symbol's expected coordinates, shape (symbols, dimensions)."""
        return self.alphabets.mean(self.probabilities)

    def renewed(self, dropped: Sequence[int]) -> "Symbols":
        """Return the list after each sender has `dropped` symbols, and may have gained others."""
        renewed = Symbols(self._transmissions)
        for s, count in enumerate(dropped):
            old = self.of(s)[count:]
            new = renewed.of(s)[: len(old)]
            renewed.probabilities[new] = self.probabilities[old]
            renewed.sites[new] = self.sites[old]
        return renewed

    def forget(self, chosen: Array, share: float = 1.0) -> None:
        """Move the mean and the variance of these symbols' sites back to the prior by a share."""
        sites = self.sites[chosen]
        kept = 1 - share
        variance = kept / sites.precision + share * self._prior_variance[chosen]
        mean = kept * sites.information / sites.precision
        self.sites[chosen] = Sites(1 / variance, mean / variance)

    def times(self) -> Array:
        """Return the bin at which each symbol's signature begins."""
        return np.concatenate([one.symbol_times() for one in self._transmissions])

    def within(self, window: slice) -> Array:
        """Return the rows of the symbols whose signatures begin in these bins, in order of time."""
        times = self.times()
        inside = np.flatnonzero((times >= window.start) & (times < window.stop - 1))
        return np.asarray(inside[np.argsort(times[inside], kind="stable")])

    def _table(self, signatures: Sequence[Sequence[Array]]) -> Array:
        """Return the signatures as (receivers, senders, ages, dimensions), with 0 at the ends."""
        longest = max(len(one) for each in signatures for one in each)
        table = np.zeros((len(signatures), len(self._transmissions), longest, self._dimensions))
        for r, each in enumerate(signatures):
            for s, one in enumerate(each):
                table[r, s, : len(one), : one.shape[1]] = one
        return np.pad(table, ((0, 0), (0, 0), (1, 2), (0, 0)))

    def _columns(self, chosen: Array, times: Array, table: Array, rows: slice) -> Array:
        """Return these symbols' columns of H in some bins, shape (receivers, bins, coordinates).

        A symbol's time lies between two bins, so its signature is interpolated linearly.
        """
        whole, fraction = np.divmod(times, 1)
        ages = np.arange(rows.start, rows.stop)[:, None] - whole.astype(int)
        last = table.shape[2] - 1
        early = table[:, self.owner[chosen], np.clip(ages + 1, 0, last)]
        late = table[:, self.owner[chosen], np.clip(ages, 0, last)]
        columns = early + fraction[:, None] * (late - early)
        return np.asarray(columns.reshape(*columns.shape[:2], -1))

    def likelihood(
        self,
        chosen: Array,
        window: slice,
        signatures: Sequence[Sequence[Array]],
        readings: Array,
        weights: Array,
    ) -> Likelihood:
        """Return the likelihood of the `chosen` symbols, which must be in order of time.

        `signatures` are whitened, and listed by receiver and then by sender. `readings` are
        whitened too, and hold only what these symbols must explain. They and their `weights` have
        the shape (receivers, bins of the window).
        """
        table = self._table(signatures)
        duration = table.shape[2] - 1
        times = self.times()[chosen] - window.start
        # A block holds as many symbols as can overlap, so it is coupled only to the next block.
        overlaps = np.searchsorted(times, times + duration) - np.arange(len(times))
        size = max(int(overlaps.max()), _LEAST_BLOCK)
        roots = np.sqrt(weights)
        diagonal = []
        below = []
        information = []
        earlier = None
        for first in range(0, len(times), size):
            own = slice(first, first + size)
            rows = slice(int(times[first]), min(int(times[own][-1]) + duration, roots.shape[1]))
            columns = self._columns(chosen[own], times[own], table, rows) * roots[:, rows, None]
            flat = columns.reshape(-1, columns.shape[2])
            diagonal.append(flat.T @ flat)
            information.append((readings[:, rows] * roots[:, rows]).ravel() @ flat)
            if earlier is not None:
                shared = earlier[:, rows.start - int(times[first - size]) :]
                below.append(np.tensordot(columns[:, : shared.shape[1]], shared, ((0, 1), (0, 1))))
            earlier = columns
        return Likelihood(diagonal, below, np.concatenate(information))
