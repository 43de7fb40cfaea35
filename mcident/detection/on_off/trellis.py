"""The forward-backward pass over a trellis of the last few symbols."""

import numpy as np

from mcident._types import Array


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
        state = (state >> 1) + np.where(draws[k] * (young + old) > young, half, 0)
    return ones, drawn.T
