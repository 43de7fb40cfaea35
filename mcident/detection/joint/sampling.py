"""The chances of symbols by Gibbs sampling, which allows for neighbours that are wrong together.

Where pulses overlap, one symbol that is too high and the next too low look much like the truth.
Expectation propagation settles on one such reading and grows sure of it. So a few neighbours at a
time are drawn anew, from all their combinations of words, given the rest of the message.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcident._types import Array
from mcident.detection.joint.inference import Evidence

_COMBINATIONS = 256  # of words that are compared at once, at most
_CHAINS = 8
_SWEEPS = 8  # of which the first half only lets the chains forget their start


class _Group(NamedTuple):
    """Neighbouring `symbols`, and all their `combinations` (count, symbols) of words.

    Each combination has `points` (count, coordinates) and a log-likelihood `alone`. `coupling`
    holds the precision between the coordinates `own` and those in `reach`.
    """

    symbols: slice
    combinations: Array
    points: Array
    alone: Array
    own: slice
    reach: slice
    coupling: Array


class Sampled(NamedTuple):
    """`chances` (symbols, words), and `draws` (chains, symbols, dimensions) of the coordinates."""

    chances: Array
    draws: Array


def _precision(evidence: Evidence) -> sparse.csr_array:
    count = len(evidence.diagonal)
    blocks = np.full((count, count), None)
    for k, block in enumerate(evidence.diagonal):
        blocks[k, k] = sparse.coo_array(block)
    for k, block in enumerate(evidence.below):
        blocks[k + 1, k] = sparse.coo_array(block)
        blocks[k, k + 1] = sparse.coo_array(block.T)
    return sparse.csr_array(sparse.bmat(blocks))


def _dense_rows(matrix: sparse.csr_array, rows: slice) -> tuple[Array, slice]:
    """Return these rows between their first and last entries, and the columns that they span.

    SciPy's own slicing gives the same, but takes longer than all the sampling.
    """
    bounds = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(bounds[0], bounds[-1])
    columns = matrix.indices[entries]
    span = slice(columns.min(initial=rows.start), columns.max(initial=rows.stop - 1) + 1)
    dense = np.zeros((len(bounds) - 1, span.stop - span.start))
    row_of_entry = np.repeat(np.arange(len(dense)), np.diff(bounds))
    dense[row_of_entry, columns - span.start] = matrix.data[entries]
    return dense, span


def _groups(evidence: Evidence, points: Array, valid: Array) -> Iterator[_Group]:
    """Each shares half of its symbols with the next."""
    count, words, dimensions = points.shape
    size = min(int(math.log(_COMBINATIONS + 1, words)), count)
    combinations = np.indices((words,) * size).reshape(size, -1).T
    precision = _precision(evidence)
    for first in sorted({*range(0, count - size, max(size // 2, 1)), count - size}):
        symbols = np.arange(first, first + size)
        existing = combinations[valid[symbols, combinations].all(axis=1)]
        places = points[symbols, existing].reshape(len(existing), -1)
        own = slice(first * dimensions, (first + size) * dimensions)
        coupling, reach = _dense_rows(precision, own)
        inner = slice(own.start - reach.start, own.stop - reach.start)
        alone = places @ evidence.pull[own] - np.sum(places @ coupling[:, inner] * places, 1) / 2
        coupling[:, inner] = 0.0
        yield _Group(slice(first, first + size), existing, places, alone, own, reach, coupling)


def _drawn(chances: Array, rng: np.random.Generator) -> Array:
    """An index along the last axis, by these chances."""
    sums = np.cumsum(chances, axis=-1)
    return np.asarray(np.argmax(sums > rng.random((*sums.shape[:-1], 1)) * sums[..., -1:], axis=-1))


def sample(
    evidence: Evidence, points: Array, valid: Array, start: Array, rng: np.random.Generator
) -> Sampled:
    """The chains begin at words drawn by the chances `start`. The rest is as for `infer`."""
    count, words, _ = points.shape
    first_words = _drawn(np.broadcast_to(start, (_CHAINS, count, words)), rng)
    state = points[np.arange(count), first_words].reshape(_CHAINS, -1)
    groups = list(_groups(evidence, points, valid))
    totals = [np.zeros(len(group.points)) for group in groups]
    for sweep in range(_SWEEPS):
        for group, total in zip(groups, totals, strict=True):
            logs = group.alone - state[:, group.reach] @ group.coupling.T @ group.points.T
            odds = np.exp(logs - logs.max(axis=1, keepdims=True))
            state[:, group.own] = group.points[_drawn(odds, rng)]
            if sweep >= _SWEEPS // 2:
                total += np.sum(odds / odds.sum(axis=1, keepdims=True), axis=0)
    chances = np.zeros((count, words))
    for group, total in zip(groups, totals, strict=True):
        places = np.arange(group.combinations.shape[1])
        np.add.at(chances[group.symbols], (places, group.combinations), total[:, None])
    return Sampled(chances / chances.sum(axis=1, keepdims=True), state.reshape(_CHAINS, count, -1))
