"""The unknown symbols of all senders in one row, and what a stretch of readings says of them."""

from collections.abc import Sequence

import numpy as np

from mcident._types import Array
from mcident.detection.joint.inference import Evidence, Sites
from mcident.detection.joint.transmission import Transmission

_LEAST_BLOCK = 24  # symbols; smaller blocks cost more in calls than they save in products


class Symbols:
    """Arrays have a row for each symbol, sender after sender. Alphabets are padded to one size."""

    def __init__(self, transmissions: Sequence[Transmission]) -> None:
        self._transmissions = transmissions
        senders = [one.sender for one in transmissions]
        self.owner = np.repeat(np.arange(len(senders)), [sender.length for sender in senders])
        words, self.dimensions = np.max([sender.points.shape for sender in senders], axis=0)
        self.points = np.zeros((len(self.owner), words, self.dimensions))
        self.valid = np.zeros((len(self.owner), words), bool)
        for s, sender in enumerate(senders):
            count, dimensions = sender.points.shape
            self.points[self.owner == s, :count, :dimensions] = sender.points
            self.valid[self.owner == s, :count] = True
        self.chances = self.valid / self.valid.sum(axis=1, keepdims=True)
        variance = np.einsum("sk,ska->sa", self.chances, self.points**2)
        self._first_precision = 1 / np.maximum(variance, 1e-9)
        self.sites = Sites(self._first_precision.copy(), np.zeros_like(variance))

    def forget(self, chosen: Array, share: float = 1.0) -> None:
        """Move these symbols' stand-ins back by this share, to where nothing is known of them."""
        sites = self.sites[chosen]
        variance = (1 - share) / sites.precision + share / self._first_precision[chosen]
        mean = (1 - share) * sites.pull / sites.precision
        self.sites[chosen] = Sites(1 / variance, mean / variance)

    def times(self) -> Array:
        return np.concatenate([one.symbol_times() for one in self._transmissions])

    def within(self, window: slice) -> Array:
        """The indices of those whose signal begins in these bins, in order of time."""
        times = self.times()
        inside = np.flatnonzero((times >= window.start) & (times < window.stop - 1))
        return np.asarray(inside[np.argsort(times[inside], kind="stable")])

    def _columns(self, chosen: Array, times: Array, signatures: Array, rows: slice) -> Array:
        """Their signals in these bins, shape (receivers, bins, symbols × dimensions)."""
        below = times.astype(int)
        share = (times - below)[:, None]
        ages = np.clip(
            np.arange(rows.start, rows.stop)[:, None] - below + 1, 0, signatures.shape[2] - 1
        )
        owner = self.owner[chosen]
        now = signatures[:, owner, ages]
        columns = now + share * (signatures[:, owner, np.maximum(ages - 1, 0)] - now)
        return np.asarray(columns.reshape(*columns.shape[:2], -1))

    def evidence(
        self,
        chosen: Array,
        window: slice,
        signatures: Sequence[Sequence[Array]],
        left: Array,
        weights: Array,
    ) -> Evidence:
        """`signatures` are by sender and receiver; `left` is what the symbols must explain.

        All are whitened. `left` and `weights` have shape (receivers, bins).
        """
        length = max(len(one) for each in signatures for one in each) + 1
        table = np.zeros((len(left), len(self._transmissions), length + 2, self.dimensions))
        for r, each in enumerate(signatures):
            for s, one in enumerate(each):
                table[r, s, 1 : len(one) + 1, : one.shape[1]] = one
        times = self.times()[chosen] - window.start
        overlap = np.searchsorted(times, times + length + 1) - np.arange(len(times))
        size = max(int(overlap.max()), _LEAST_BLOCK)
        roots = np.sqrt(weights)
        found = Evidence([], [], np.zeros(len(times) * self.dimensions))
        earlier = np.zeros((0, 0, 0))
        for first in range(0, len(times), size):
            own = slice(first, first + size)
            rows = slice(int(times[first]), min(int(times[own][-1]) + length + 1, left.shape[1]))
            columns = self._columns(chosen[own], times[own], table, rows) * roots[:, rows, None]
            flat = columns.reshape(-1, columns.shape[2])
            found.diagonal.append(flat.T @ flat)
            found.pull[first * self.dimensions :][: flat.shape[1]] = (left * roots)[
                :, rows
            ].ravel() @ flat
            if first:
                shared = earlier[:, rows.start - int(times[first - size]) :]
                found.below.append(
                    np.tensordot(columns[:, : shared.shape[1]], shared, ((0, 1), (0, 1)))
                )
            earlier = columns
        return found
