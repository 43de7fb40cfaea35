"""The linear minimum-mean-square-error equaliser, without and with decision feedback."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mcident._types import Array
from mcident.detection.fixed.taps import Taps

_PAST_ROWS = 10


def _window_matrix(taps: Taps, before: int, after: int) -> tuple[Array, int]:
    """Each symbol's share of the rows from `before` to `after` one's own, and its column."""
    memory = len(taps.pulse)
    lags = np.arange(-before, after + 1)[:, None] - np.arange(-before - memory + 1, after + 1)
    inside = (lags >= 0) & (lags < memory)
    shares = np.where(inside[:, :, None], taps.pulse[np.clip(lags, 0, memory - 1)], 0.0)
    return shares.transpose(0, 2, 1).reshape(-1, lags.shape[1]), before + memory - 1


def _wiener(taps: Taps, unknown: Array, own: Array) -> Array:
    """The weights that estimate one symbol, less a half, among the `unknown` ones."""
    noise = np.resize(taps.variance(taps.pulse.sum(axis=0) / 2), len(own))
    return np.asarray(np.linalg.solve(unknown @ unknown.T + 4 * np.diag(noise), own))


def _filtered(rows: Array, weights: Array, before: int, count: int) -> Array:
    padded = np.nan_to_num(np.pad(rows, ((before, 0), (0, 0)))).ravel()
    return np.asarray(sliding_window_view(padded, len(weights))[:: rows.shape[1]][:count] @ weights)


def by_mmse(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    shares, own = _window_matrix(taps, _PAST_ROWS, taps.delay)
    weights = _wiener(taps, shares, shares[:, own])
    centred = rows - taps.mean(np.full(count, 0.5))[: len(rows)]
    return np.asarray(_filtered(centred, weights, _PAST_ROWS, count) > 0)


def by_feedback(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    shares, own = _window_matrix(taps, 0, taps.delay)
    weights = _wiener(taps, shares[:, own:], shares[:, own])
    centred = rows - taps.mean(np.full(count, 0.5))[: len(rows)]
    evidence = _filtered(centred, weights, 0, count)
    echoes = weights @ shares[:, :own]
    decided = np.zeros(own + count)
    for k in range(count):
        bit = pilots[k] if k < len(pilots) else evidence[k] > echoes @ decided[k : k + own]
        decided[k + own] = bit - 0.5
    return decided[own:] > 0
