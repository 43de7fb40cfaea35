"""The symbols' probabilities by blocked Gibbs sampling.

Where pulses overlap, one symbol that is too high and the next too low look much like the truth.
Expectation propagation settles on one such reading and grows sure of it. So a few neighbours at a
time are drawn anew, from all their combinations of words, given the rest of the message. For a
group with the coordinates u, the rest v, the information h and the precision P,

    log p(u | v) = h[u] @ u - u @ P[u, u] @ u / 2 - u @ P[u, v] @ v + constant.

The result is the mean of these conditional probabilities (Rao-Blackwellisation). Unlike a count of
the draws, it resolves probabilities that are far below one in the number of draws.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mcident._types import Array
from mcident.detection.joint.inference import Alphabets, Beliefs, Likelihood

_COMBINATIONS = 256  # combinations of words in one group, at most
_CHAINS = 8
_BURN_IN = 4  # sweeps in which the chains forget their start
_SWEEPS = 8  # in all


class _Group(NamedTuple):
    """Neighbouring `symbols`, and all their `combinations` (count, symbols) of words.

    Each combination has `points` (count, coordinates) and a log-likelihood `alone`. `coupling`
    holds the precision between the group's `own` coordinates and the others in `reach`.
    """

    symbols: slice
    combinations: Array
    points: Array
    alone: Array
    own: slice
    reach: slice
    coupling: Array


def _precision(likelihood: Likelihood) -> sparse.csr_array:
    """Return the likelihood's precision as one sparse matrix."""
    count = len(likelihood.diagonal)
    blocks = np.full((count, count), None)
    for k, block in enumerate(likelihood.diagonal):
        blocks[k, k] = sparse.coo_array(block)
    for k, block in enumerate(likelihood.below):
        blocks[k + 1, k] = sparse.coo_array(block)
        blocks[k, k + 1] = sparse.coo_array(block.T)
    return sparse.csr_array(sparse.bmat(blocks))


def _dense_rows(matrix: sparse.csr_array, rows: slice) -> tuple[Array, slice]:
    """Return these rows between their first and last entries, and the columns that they span.

    SciPy's own slicing gives the same, but takes nearly as long as all the sampling.
    """
    bounds = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(bounds[0], bounds[-1])
    columns = matrix.indices[entries]
    spanned = np.append(columns, np.r_[rows])
    span = slice(spanned.min(), spanned.max() + 1)
    lengths = np.diff(bounds)
    dense = np.zeros((len(lengths), span.stop - span.start))
    dense[np.repeat(np.arange(len(dense)), lengths), columns - span.start] = matrix.data[entries]
    return dense, span


def _groups(likelihood: Likelihood, alphabets: Alphabets) -> Iterator[_Group]:
    """Yield groups that cover all symbols. Each shares half of its symbols with the next."""
    count, words, dimensions = alphabets.points.shape
    size = min(int(math.log(_COMBINATIONS, words) + 1e-9), count)
    combinations = np.indices((words,) * size).reshape(size, -1).T
    precision = _precision(likelihood)
    last = count - size
    for first in [*range(0, last, max(size // 2, 1)), last]:
        stop = first + size
        symbols = np.arange(first, stop)
        existing = combinations[alphabets.valid[symbols, combinations].all(axis=1)]
        points = alphabets.points[symbols, existing].reshape(len(existing), -1)
        own = slice(first * dimensions, stop * dimensions)
        coupling, reach = _dense_rows(precision, own)
        inner = slice(own.start - reach.start, own.stop - reach.start)
        quadratic = np.sum(points @ coupling[:, inner] * points, axis=1)
        alone = points @ likelihood.information[own] - quadratic / 2
        coupling[:, inner] = 0.0
        yield _Group(slice(first, stop), existing, points, alone, own, reach, coupling)


def _drawn(probabilities: Array, rng: np.random.Generator) -> Array:
    """Draw an index along the last axis, with these probabilities."""
    sums = np.cumsum(probabilities, axis=-1)
    return np.asarray(np.argmax(sums > rng.random((*sums.shape[:-1], 1)), axis=-1))


def sample(
    likelihood: Likelihood, alphabets: Alphabets, start: Array, rng: np.random.Generator
) -> Beliefs:
    """Run chains from words that are drawn with the probabilities `start` (symbols, words)."""
    count, words, _ = alphabets.points.shape
    first_words = _drawn(np.broadcast_to(start, (_CHAINS, count, words)), rng)
    state = alphabets.points[np.arange(count), first_words].reshape(_CHAINS, -1)
    groups = list(_groups(likelihood, alphabets))
    totals = [np.zeros(len(group.points)) for group in groups]
    for sweep in range(_SWEEPS):
        for group, total in zip(groups, totals, strict=True):
            logs = group.alone - state[:, group.reach] @ group.coupling.T @ group.points.T
            conditional = special.softmax(logs, axis=1)
            state[:, group.own] = group.points[_drawn(conditional, rng)]
            if sweep >= _BURN_IN:
                total += conditional.sum(axis=0)
    sums = np.zeros((count, words))
    for group, total in zip(groups, totals, strict=True):
        places = np.arange(group.combinations.shape[1])
        np.add.at(sums[group.symbols], (places, group.combinations), total[:, None])
    return Beliefs(sums / sums.sum(axis=1, keepdims=True), state.reshape(_CHAINS, count, -1))
