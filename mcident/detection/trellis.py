"""The Viterbi algorithm with per-survivor processing.

The trellis tells apart only the last few symbols. Everything older, however long its tail, is
carried by the path that survives in each state.
"""

from typing import Protocol

import numpy as np

from mcident._types import Array
from mcident.detection.taps import Taps


class Paths(Protocol):
    def extend(self, parents: Array, bits: Array, totals: Array) -> Array:
        """Become the paths that continue `parents` with `bits`, and return the cost of
        that step.
        """


def viterbi(paths: Paths, pilots: Array, count: int, tail: int, memory: int) -> Array:
    """The cheapest `count` symbols, of which the first are `pilots` and after which `tail` zeros
    follow.
    """
    known = [*pilots.tolist(), *[None] * (count - len(pilots)), *[0] * tail]
    totals, states, alive = np.zeros(1), np.zeros(1, int), np.zeros(1, int)
    history = []
    for symbol in known:
        choices = np.array([0, 1] if symbol is None else [symbol])
        parents, bits = np.repeat(np.arange(len(alive)), len(choices)), np.tile(choices, len(alive))
        totals = totals[parents] + paths.extend(alive[parents], bits, totals[parents])
        states = (2 * states[parents] + bits) % 2**memory
        order = np.argsort(totals, kind="stable")
        alive = order[np.sort(np.unique(states[order], return_index=True)[1])]
        totals, states = totals[alive] - totals[alive[0]], states[alive]
        history.append((2 * parents + bits)[alive].astype(np.int16))
    decided, index = np.empty(len(known), bool), 0
    for k in reversed(range(len(known))):
        index, decided[k] = divmod(int(history[k][index]), 2)
    return decided[:count]


class _KnownChannel:
    """Each path holds what its symbols will add to the rows to come."""

    def __init__(self, taps: Taps, rows: Array) -> None:
        self.taps, self.rows, self.coming = taps, iter(rows), np.zeros((1, *taps.pulse.shape))

    def extend(self, parents: Array, bits: Array, totals: Array) -> Array:
        coming = bits[:, None, None] * self.taps.pulse
        coming[:, :-1] += self.coming[parents, 1:]
        self.coming, mean, row = coming, coming[:, 0], next(self.rows)
        variance = self.taps.variance(mean)
        if self.taps.counts:
            return np.asarray(
                np.nansum(variance - (row + self.taps.floor) * np.log(variance), axis=1)
            )
        return np.asarray(np.nansum((row - mean) ** 2 / variance + np.log(variance), axis=1) / 2)


def by_viterbi(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    return viterbi(
        _KnownChannel(taps, rows), pilots, count, len(rows) - count, min(taps.delay + 2, 6)
    )
