"""Correlated noise, taken as an autoregression that is fitted to each trace's residuals."""

import numpy as np
from scipy import fft, linalg

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective

_MAX_ORDER = 12


def _spectrum(residuals: Array, size: int) -> Array:
    """The power spectrum of the autoregression that the Bayesian information criterion prefers."""
    count = len(residuals)
    lags = fft.irfft(np.abs(fft.rfft(residuals, size)) ** 2, size)[: _MAX_ORDER + 1] / count
    best, filtered, power = np.inf, np.ones(1), lags[0]
    for order in range(1, min(_MAX_ORDER, count // 8) + 1 if lags[0] > 0 else 0):
        weights = linalg.solve_toeplitz(
            lags[:order] + 1e-12 * lags[0] * (np.arange(order) == 0), lags[1 : order + 1]
        )
        left = max(lags[0] - weights @ lags[1 : order + 1], 1e-12 * lags[0])
        if (score := count * np.log(left) + order * np.log(count)) < best:
            best, filtered, power = score, np.append(1.0, -weights), left
    return np.asarray(power / np.abs(fft.rfft(filtered, size)) ** 2)


def correlated_score(objective: Objective, residuals: Array, jacobian: Array) -> Array:
    """The covariance of `jacobian`.T @ noise, for noise with the spectrum of these residuals."""
    total = np.zeros((jacobian.shape[1],) * 2)
    for trace in objective.data.traces:
        own = np.flatnonzero(jacobian[trace.span].any(axis=0))
        size = 2 * fft.next_fast_len(len(trace.rows), real=True)
        weights = 2 * _spectrum(residuals[trace.span], size) / size
        weights[[0, -1]] /= 2
        waves = fft.rfft(jacobian[trace.span][:, own], size, axis=0)
        total[np.ix_(own, own)] += (waves.conj().T @ (waves * weights[:, None])).real
    return total
