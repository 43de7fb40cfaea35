"""The likeliest sequence of symbols."""

import numpy as np

from mcident._types import Array
from mcident.detection.fixed.taps import Taps


def _cost(taps: Taps, mean: Array, row: Array) -> Array:
    variance = taps.variance(mean)
    if taps.counts:
        return np.asarray(np.nansum(variance - (row + taps.floor) * np.log(variance), axis=1))
    return np.asarray(np.nansum((row - mean) ** 2 / variance + np.log(variance), axis=1) / 2)


def by_viterbi(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    """The likeliest symbols.

    The tail beyond the trellis, however long, is carried by the path that survives in each state.
    """
    known = [*pilots.tolist(), *[None] * (count - len(pilots)), *[0] * (len(rows) - count)]
    totals = np.zeros(1)
    states = np.zeros(1, int)
    coming = np.zeros((1, *taps.pulse.shape))
    history = []
    size = 2 ** min(taps.delay + 2, 6)
    for symbol, row in zip(known, rows, strict=True):
        choices = np.array([0, 1] if symbol is None else [symbol])
        parents = np.repeat(np.arange(len(states)), len(choices))
        bits = np.tile(choices, len(states))
        added = bits[:, None, None] * taps.pulse
        added[:, :-1] += coming[parents, 1:]
        totals = totals[parents] + _cost(taps, added[:, 0], row)
        states = (2 * states[parents] + bits) % size
        order = np.argsort(totals, kind="stable")
        alive = order[np.sort(np.unique(states[order], return_index=True)[1])]
        totals = totals[alive] - totals[alive[0]]
        states = states[alive]
        coming = added[alive]
        history.append((2 * parents + bits)[alive].astype(np.int16))
    decided = np.empty(len(known), bool)
    index = 0
    for k in reversed(range(len(known))):
        index, decided[k] = divmod(int(history[k][index]), 2)
    return decided[:count]
