"""The forward-backward (BCJR) algorithm on a trellis whose state is the last few bits.

With the likelihood L[k, s] of row k in state s, and sums over the two states that can go before or
come after,

    forward[k, s] = L[k, s] × sum of forward[k - 1, before s]
    backward[k, s] = sum of L[k + 1, after s] × backward[k + 1, after s]

A state's probability is in proportion to forward × backward. Whole paths are drawn from the last
row to the first, each earlier state in proportion to its forward value.
"""

import numpy as np

from mcident._types import Array

UNKNOWN = -1  # stands for a bit that is not known beforehand


def _forward(likelihoods: Array) -> Array:
    half = likelihoods.shape[1] // 2
    forward = np.empty_like(likelihoods)
    now = np.ones_like(likelihoods[0])
    for likelihood, row in zip(likelihoods, forward, strict=True):
        now = np.multiply((now[:half] + now[half:]).repeat(2), likelihood, out=row)
        now /= now.sum()
    return forward


def _probabilities_of_ones(likelihoods: Array, forward: Array) -> Array:
    ones = np.empty(len(forward))
    backward = np.ones_like(forward[0])
    for k in reversed(range(len(forward))):
        zero = float(forward[k, ::2] @ backward[::2])
        one = float(forward[k, 1::2] @ backward[1::2])
        ones[k] = (one + 1e-300) / (zero + one + 2e-300)
        later = backward * likelihoods[k]
        later = later[::2] + later[1::2]
        backward = np.concatenate((later, later)) / later.max()
    return ones


def _drawn_paths(forward: Array, paths: int, rng: np.random.Generator) -> Array:
    count, size = forward.shape
    last = forward[-1].astype(float)
    state = rng.choice(size, paths, p=last / last.sum())
    uniform = rng.random((count, paths))
    drawn = np.empty((count, paths), np.int8)
    for k in reversed(range(count)):
        drawn[k] = state & 1
        # The two earlier states differ in their oldest bit.
        with_zero = state >> 1
        with_one = with_zero + size // 2
        zero = forward[k - 1, with_zero]
        state = np.where(uniform[k] * (zero + forward[k - 1, with_one]) > zero, with_one, with_zero)
    return drawn.T


def forward_backward(
    likelihoods: Array, known: Array, paths: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the probability that each row's latest bit is 1, and draws of shape (paths, rows).

    `likelihoods` have the shape (rows, states), and are overwritten. Bit j of a state is the one j
    slots before the latest. `known` holds 0, 1 or UNKNOWN for each row's latest bit.
    """
    likelihoods[known == 1, 0::2] = 0.0
    likelihoods[known == 0, 1::2] = 0.0
    forward = _forward(likelihoods)
    return _probabilities_of_ones(likelihoods, forward), _drawn_paths(forward, paths, rng)
