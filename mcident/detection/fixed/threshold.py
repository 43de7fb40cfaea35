"""The threshold detector, which compares one sample of each pulse with a level.

Its error rate is calculated exactly. The other bits add an interference I to the sample, whose
distribution is the convolution of one two-point distribution for each tap. With the bit's own tap h
and the distribution function F(level; mean) of the noise,

    error rate = mean over I of (F(level; I + h) + 1 - F(level; I)) / 2
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.detection.fixed.taps import Taps

_POINTS = 512  # points of the grid on which the interference is convolved
_SPARE_POINTS = 32  # points beyond the highest interference, into which interpolation spreads it
_NEGLIGIBLE = 1e-14  # probability of an interference that is left out
_CANDIDATES = 4  # samples with the best signal-to-noise ratios, which are compared exactly
_LEVELS = 13  # levels that each round of the search tries
_ROUNDS = 3


@dataclass(frozen=True)
class Threshold:
    """Which `sample` of a pulse, counted through its rows, is compared with which `level`."""

    sample: int
    level: float
    error_rate: float


def _interference(others: Array) -> tuple[Array, Array]:
    """Return the values and probabilities of the sum of a random half of the `others`."""
    step = max(others.sum(), 1e-300) / (_POINTS - 1)
    index = np.arange(_POINTS + _SPARE_POINTS)
    probabilities = (index == 0).astype(float)
    small = others < step / 4  # these count by their mean
    for tap in others[~small]:
        from_minus_one = np.append(-1, index), np.append(0, probabilities)
        shifted = np.interp(index - tap / step, *from_minus_one, left=0)
        probabilities = (probabilities + shifted) / 2
    likely = probabilities > _NEGLIGIBLE
    return index[likely] * step + others[small].sum() / 2, probabilities[likely]


def _not_above(taps: Taps, levels: Array, means: Array) -> Array:
    """Return F(level; mean), shape (levels, means)."""
    if taps.counts:
        counts = np.floor(np.maximum(levels + taps.floor, 0))
        return np.asarray(special.pdtr(counts[:, None], means + taps.floor))
    return np.asarray(special.ndtr((levels[:, None] - means) / np.sqrt(taps.variance(means))))


def _at_sample(taps: Taps, sample: int) -> Threshold:
    """Return the best level for this sample, by a search on ever finer grids."""
    row, phase = divmod(sample, taps.pulse.shape[1])
    taps = taps.column(phase)
    column = np.maximum(taps.pulse[:, 0], 0)
    values, probabilities = _interference(np.delete(column, row))
    low = 0.0
    high = float(column.sum())
    for _ in range(_ROUNDS):
        levels = np.linspace(low, high, _LEVELS)
        misses = _not_above(taps, levels, values + column[row]) @ probabilities
        false_alarms = probabilities.sum() - _not_above(taps, levels, values) @ probabilities
        rates = np.maximum(misses + false_alarms, 0) / 2
        ties = np.flatnonzero(np.isclose(rates, rates.min(), rtol=1e-9, atol=1e-15))
        best = ties[len(ties) // 2]
        low = levels[max(best - 1, 0)]
        high = levels[min(best + 1, _LEVELS - 1)]
    return Threshold(sample, float(levels[best]), float(rates[best]))


def best_threshold(taps: Taps) -> Threshold:
    """Return the sample and the level with the fewest errors, for independent, equal bits."""
    squares = np.maximum(taps.pulse, 0) ** 2
    interference = (squares.sum(axis=0) - squares) / 4
    ratios = squares / (interference + taps.usual_variance)
    candidates = np.argsort(-ratios.ravel())[:_CANDIDATES]
    return min((_at_sample(taps, int(sample)) for sample in candidates), key=lambda t: t.error_rate)


def by_threshold(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    """Return `count` bits as the best threshold decides them."""
    chosen = best_threshold(taps)
    row, phase = divmod(chosen.sample, rows.shape[1])
    return np.asarray(rows[row : row + count, phase] > chosen.level)
