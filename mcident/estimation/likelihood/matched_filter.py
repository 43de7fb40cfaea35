"""Finding the step or the Gaussian peak that would explain most of a fit's residuals.

A pattern p, added to the model with its best height, lowers chi-square by (p·r)² / |p'|². Here r
holds the residuals, and p' is the part of p that the fit's own parameters cannot imitate. Both are
in standard deviations of the noise. This gain is computed for every position of the pattern.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import signal

from mcident._types import Array
from mcident.estimation.likelihood.objective import Objective
from mcident.estimation.prepare.observations import Trace

_WIDTHS = 7  # trial widths of a peak, from the narrowest to that of the pulse
_NARROWEST = 1.5  # samples
_REACH = 4  # standard deviations, beyond which a peak is taken to be zero
_LEAST_LEFT = 1e-3  # share of a pattern that counts as left, however well the fit imitates it

# Takes columns (samples, k) and a power. Returns each column's product with that power of the
# pattern, for every position of the pattern: shape (positions, k).
Products = Callable[[Array, int], Array]


class Match(NamedTuple):
    """The best position of a pattern. `at` and `width` are in seconds, and a step has no width."""

    gain: float  # in chi-square
    at: float
    height: float
    width: float = 0.0


def _step_products(columns: Array, power: int) -> Array:
    """Sum the samples after each position. A unit step equals all of its powers."""
    return np.asarray(np.cumsum(columns[::-1], axis=0)[-2::-1])


def _peak_products(width: float) -> Products:
    """Return the products with a Gaussian whose standard deviation is `width` samples."""
    reach = int(_REACH * width)
    offsets = np.arange(-reach, reach + 1)[:, None] / width

    def products(columns: Array, power: int) -> Array:
        return np.asarray(signal.fftconvolve(columns, np.exp(-power * offsets**2 / 2), "same", 0))

    return products


class MatchedFilter:
    """Matches patterns to one trace's residuals.

    Parameters
    ----------
    time, misses, sd : ndarray, shape (samples,)
        The times in seconds, the readings minus the fit, and the noise's standard deviation.
    jacobian : ndarray, shape (samples, variables)
        The derivatives of the fitted readings by the fit's own parameters.
    """

    def __init__(self, time: Array, misses: Array, sd: Array, jacobian: Array) -> None:
        self._time = time
        self._misses = misses[:, None]
        self._weights = 1 / sd[:, None]
        self._imitated = np.linalg.qr(jacobian[:, jacobian.any(axis=0)] * self._weights)[0]

    @staticmethod
    def of(objective: Objective, x: Array, trace: Trace) -> "MatchedFilter":
        """Return the filter for a trace of the fit at the point x."""
        prediction, jacobian = objective.slopes(x)
        misses = objective.target - prediction
        span = trace.span
        time = objective.data.time_of(trace)
        return MatchedFilter(time, misses[span], objective.sd[span], jacobian[span])

    def _best(self, products: Products) -> tuple[float, int, float]:
        """Return the largest gain, its position, and the pattern's height there."""
        norms = products(self._weights**2, 2)[:, 0]
        imitated = np.sum(products(self._imitated * self._weights, 1) ** 2, axis=1)
        left = np.maximum(norms - imitated, _LEAST_LEFT * norms.max())
        pulls = products(self._misses * self._weights**2, 1)[:, 0]
        gains = pulls**2 / left
        best = int(np.argmax(gains))
        return float(gains[best]), best, float(pulls[best] / left[best])

    def step(self) -> Match:
        """Return the best step, which lies midway between two samples."""
        gain, before, height = self._best(_step_products)
        return Match(gain, float(self._time[before : before + 2].mean()), height)

    def peak(self, widest: float) -> Match:
        """Return the best Gaussian whose standard deviation is at most `widest` seconds."""
        spacing = float(np.ptp(self._time)) / (len(self._time) - 1)
        matches = []
        for width in np.geomspace(_NARROWEST, max(widest / spacing, 2), _WIDTHS).tolist():
            gain, sample, height = self._best(_peak_products(width))
            matches.append(Match(gain, float(self._time[sample]), height, width * spacing))
        return max(matches)
