"""One sample for each symbol against a threshold, and the exact error rate of that."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.detection.fixed.taps import Taps

_BINS = 512


@dataclass(frozen=True)
class Threshold:
    """Which sample of a pulse, counted through its rows, is compared with which level."""

    sample: int
    level: float
    error_rate: float


def _interference(others: Array) -> tuple[Array, Array]:
    """The values and chances of the sum of a random half of `others`."""
    grid = np.linspace(0, max(others.sum(), 1e-300), _BINS)
    chances = np.eye(1, _BINS + 32)[0]
    index = np.arange(_BINS + 32)
    small = others < grid[1] / 4
    for tap in others[~small]:
        chances = (
            chances
            + np.interp(index - tap / grid[1], np.append(-1, index), np.append(0, chances), left=0)
        ) / 2
    likely = chances > 1e-14
    return index[likely] * grid[1] + others[small].sum() / 2, chances[likely]


def _not_above(taps: Taps, levels: Array, means: Array) -> Array:
    if taps.counts:
        return np.asarray(
            special.pdtr(np.floor(np.maximum(levels + taps.floor, 0))[:, None], means + taps.floor)
        )
    return np.asarray(special.ndtr((levels[:, None] - means) / np.sqrt(taps.variance(means))))


def _at_sample(taps: Taps, sample: int) -> Threshold:
    row, phase = divmod(sample, taps.pulse.shape[1])
    taps = taps.column(phase)
    column = np.maximum(taps.pulse[:, 0], 0)
    values, chances = _interference(np.delete(column, row))
    low = 0.0
    high = float(column.sum())
    for _ in range(3):
        levels = np.linspace(low, high, 13)
        missed, quiet = (
            _not_above(taps, levels, values + own) @ chances for own in (column[row], 0)
        )
        rates = np.maximum(missed + (chances.sum() - quiet), 0) / 2
        ties = np.flatnonzero(rates <= rates.min() * (1 + 1e-9) + 1e-15)
        best = ties[len(ties) // 2]
        low = levels[max(best - 1, 0)]
        high = levels[min(best + 1, 12)]
    return Threshold(sample, float(levels[best]), float(rates[best]))


def best_threshold(taps: Taps) -> Threshold:
    """For equally likely, independent symbols. The most promising samples are compared exactly."""
    pulse = np.maximum(taps.pulse, 0)
    spread = (np.sum(pulse**2, axis=0) - pulse**2) / 4 + taps.variance(pulse.sum(axis=0) / 2)
    promising = np.argsort(-(pulse**2 / spread).ravel())[:4]
    return min((_at_sample(taps, int(sample)) for sample in promising), key=lambda t: t.error_rate)


def by_threshold(taps: Taps, rows: Array, pilots: Array, count: int) -> Array:
    chosen = best_threshold(taps)
    row, phase = divmod(chosen.sample, rows.shape[1])
    return np.asarray(rows[row : row + count, phase] > chosen.level)
