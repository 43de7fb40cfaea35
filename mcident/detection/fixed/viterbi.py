"""Maximum-likelihood sequence detection by the Viterbi algorithm, with per-survivor processing.

A state holds only the last few bits. The rest of the pulses' tails, however long, is carried by the
path that survives in each state. A sample y of mean m and variance v adds to a path's cost

    ((y - m)² / v + log v) / 2    for Gaussian noise, and
    m - y log m                   for counts, with the background included in m and y.
"""

import numpy as np

from mcident._types import Array
from mcident.detection.fixed.taps import Taps

_MOST_STATE_BITS = 6


def _costs(taps: Taps, means: Array, row: Array) -> Array:
    """Return the row's negative log-likelihood under each of these means (paths, samples)."""
    variance = taps.variance(means)  # which, for counts, is the mean with its background
    if taps.counts:
        return np.asarray(np.nansum(variance - (row + taps.floor) * np.log(variance), axis=1))
    return np.asarray(np.nansum((row - means) ** 2 / variance + np.log(variance), axis=1) / 2)


def _survivors(states: Array, costs: Array) -> Array:
    """Return the index of the cheapest path into each state, with the cheapest of all first."""
    order = np.argsort(costs, kind="stable")
    return np.asarray(order[np.sort(np.unique(states[order], return_index=True)[1])])


def by_viterbi(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    """Return the likeliest `count` bits that begin with the pilots and are followed by zeros."""
    choices = [[bit] for bit in pilots.tolist()] + [[0, 1]] * (count - len(pilots))
    choices += [[0]] * (len(rows) - count)
    size = 2 ** min(taps.delay + 2, _MOST_STATE_BITS)
    costs = np.zeros(1)
    states = np.zeros(1, int)
    tails = np.zeros((1, *taps.pulse.shape))  # what each path adds to this row and the later ones
    history = []
    for allowed, row in zip(choices, rows, strict=True):
        parents = np.repeat(np.arange(len(states)), len(allowed))
        bits = np.tile(allowed, len(states))
        means = bits[:, None, None] * taps.pulse
        means[:, :-1] += tails[parents, 1:]
        costs = costs[parents] + _costs(taps, means[:, 0], row)
        states = (2 * states[parents] + bits) % size
        alive = _survivors(states, costs)
        costs = costs[alive]
        states = states[alive]
        tails = means[alive]
        history.append((2 * parents + bits)[alive].astype(np.int16))
    decided = np.empty(len(rows), bool)
    path = 0
    for k in reversed(range(len(rows))):
        path, decided[k] = divmod(int(history[k][path]), 2)
    return decided[:count]
