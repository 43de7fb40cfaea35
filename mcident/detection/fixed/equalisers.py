"""The linear minimum-mean-square-error equaliser, without and with decision feedback.

In a window of rows the readings are y = H b + noise. The bits b, less 1/2, have the variance 1/4,
and the noise has the covariance N. The Wiener filter for the bit with the column h of H is

    w = inv(H @ H.T + 4 N) @ h

and the bit is taken as 1 if w @ y > 0. Decision feedback subtracts the bits that are decided, so
its H holds only the columns of the present bit and the later ones.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mcident._types import Array
from mcident.detection.fixed.taps import Taps

_PAST_ROWS = 10  # rows before a bit's own that the equaliser without feedback reads


def _channel_matrix(taps: Taps, before: int, after: int) -> tuple[Array, int]:
    """Return H for the rows from `before` to `after` a bit's own, and the column of that bit."""
    memory = len(taps.pulse)
    lags = np.arange(-before, after + 1)[:, None] - np.arange(-before - memory + 1, after + 1)
    inside = (lags >= 0) & (lags < memory)
    shares = np.where(inside[:, :, None], taps.pulse[np.clip(lags, 0, memory - 1)], 0.0)
    return shares.transpose(0, 2, 1).reshape(-1, lags.shape[1]), before + memory - 1


def _wiener(taps: Taps, unknown: Array, own: Array) -> Array:
    """Return w for the column `own`, among the columns of the `unknown` bits."""
    noise = np.resize(taps.usual_variance, len(own))
    return np.asarray(np.linalg.solve(unknown @ unknown.T + 4 * np.diag(noise), own))


def _filtered(taps: Taps, rows: Array, weights: Array, before: int, count: int) -> Array:
    """Return w @ y for each of `count` bits, with y counted from the mean of random bits."""
    centred = rows - taps.mean(np.full(count, 0.5))[: len(rows)]
    padded = np.nan_to_num(np.pad(centred, ((before, 0), (0, 0)))).ravel()
    return np.asarray(sliding_window_view(padded, len(weights))[:: rows.shape[1]][:count] @ weights)


def by_mmse(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    """Return `count` bits as the linear equaliser decides them."""
    channel, own = _channel_matrix(taps, _PAST_ROWS, taps.delay)
    weights = _wiener(taps, channel, channel[:, own])
    return np.asarray(_filtered(taps, rows, weights, _PAST_ROWS, count) > 0)


def by_feedback(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    """Return `count` bits as the decision-feedback equaliser decides them after the pilots."""
    channel, own = _channel_matrix(taps, 0, taps.delay)
    weights = _wiener(taps, channel[:, own:], channel[:, own])
    filtered = _filtered(taps, rows, weights, 0, count)
    feedback = weights @ channel[:, :own]
    decided = np.zeros(own + count)
    for k in range(count):
        bit = pilots[k] if k < len(pilots) else filtered[k] > feedback @ decided[k : k + own]
        decided[k + own] = bit - 0.5
    return decided[own:] > 0
