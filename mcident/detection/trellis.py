"""Two passes over a trellis of the last few symbols: for the best path, and for all of them."""

import numpy as np

from mcident._types import Array
from mcident.detection.taps import Taps


def forward_backward(
    likelihoods: Array, known: Array, paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The chance that each row's latest symbol is 1, and some paths drawn by their chances.

    Bit j of a state is the symbol j before the latest. `known` holds 0, 1, or -1 for unknown.
    """
    count, size = likelihoods.shape
    for bit in (0, 1):
        likelihoods[known == 1 - bit, bit::2] = 0.0
    half = size // 2
    forward = np.empty_like(likelihoods)
    now = np.ones(size, likelihoods.dtype)
    for k in range(count):
        now = np.multiply((now[:half] + now[half:]).repeat(2), likelihoods[k], out=forward[k])
        now /= now.sum()
    last = forward[-1].astype(float)
    state = rng.choice(size, paths, p=last / last.sum())
    draws = rng.random((count, paths))
    ones = np.empty(count)
    drawn = np.empty((count, paths), np.int8)
    later = np.ones_like(now)
    for k in reversed(range(count)):
        zero = float(forward[k, ::2] @ later[::2])
        one = float(forward[k, 1::2] @ later[1::2])
        ones[k] = (one + 1e-300) / (zero + one + 2e-300)
        drawn[k] = state & 1
        later = later * likelihoods[k]
        later = later[::2] + later[1::2]
        later = np.concatenate((later, later)) / later.max()
        young = forward[k - 1, state >> 1]
        old = forward[k - 1, (state >> 1) + half]
        state = (state >> 1) + half * (draws[k] * (young + old) > young)
    return ones, drawn.T


def _cost(taps: Taps, mean: Array, row: Array) -> Array:
    variance = taps.variance(mean)
    if taps.counts:
        return np.asarray(np.nansum(variance - (row + taps.floor) * np.log(variance), axis=1))
    return np.asarray(np.nansum((row - mean) ** 2 / variance + np.log(variance), axis=1) / 2)


def by_viterbi(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    """The likeliest symbols. What lies beyond the trellis, however long its tail, is carried by the
    path that survives in each state.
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
