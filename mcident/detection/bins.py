"""The readings as means over bins of equal length, however unevenly they were sampled."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcident._types import Array
from mcident.io.inputs import Trial

GAP = 3.0  # a stretch without a reading is a gap if it is longer than this many bins and spacings
_MOST_MISSING = 0.3  # share of a bin that may lie in a gap, or outside the recording


def _integral(edges: Array, knots: Array, parts: Array) -> Array:
    """Return the sum of `parts` in each bin, where each part is spread between two knots."""
    return np.asarray(np.diff(np.interp(edges, knots, np.append(0.0, np.cumsum(parts)))))


def means_between(times: Array, values: Array, edges: Array) -> Array:
    """Return the mean of the readings between each two edges, or NaN where they meet a gap.

    Each reading stands for the times that are nearer to it than to any other.
    """
    read = np.isfinite(values)
    if read.sum() < 2:
        return np.full(len(edges) - 1, np.nan)
    spacing = float(np.median(np.diff(times)))
    times = times[read]
    padded = np.concatenate([[times[0] - spacing], times, [times[-1] + spacing]])
    bounds = (padded[1:] + padded[:-1]) / 2
    sums = _integral(edges, bounds, values[read] * np.diff(bounds))
    covered = np.diff(np.clip(edges, bounds[0], bounds[-1]))

    widths = np.diff(edges)
    pauses = np.diff(times)
    gaps = np.where(pauses > GAP * max(spacing, widths[0]), pauses, 0.0)
    missing = np.maximum(_integral(edges, times, gaps), widths - covered)
    return np.where(missing > _MOST_MISSING * widths, np.nan, sums / np.maximum(covered, 1e-300))


@dataclass(frozen=True, eq=False)
class Bins:
    """`values` (receivers, bins) are means over `step` seconds. Bin 0 is centred on `origin`."""

    origin: float
    step: float
    values: Array

    @staticmethod
    def of(trial: Trial, step: float, begin: float, end: float) -> "Bins":
        """Return bins that cover `begin` to `end` in seconds, and are in line with the samples."""
        times = trial.recording.time
        first_edge = times[0] - float(np.median(np.diff(times))) / 2
        first_edge += step * math.floor((begin - first_edge) / step)
        return Bins.at(trial, first_edge + step / 2, step, math.ceil((end - first_edge) / step))

    @staticmethod
    def at(trial: Trial, origin: float, step: float, count: int) -> "Bins":
        """Return `count` bins, of which the first is centred on `origin`."""
        edges = origin + step * (np.arange(count + 1) - 0.5)
        values = [means_between(trial.recording.time, y, edges) for y in trial.readings.T]
        return Bins(origin, step, np.array(values))

    @property
    def size(self) -> int:
        return int(self.values.shape[1])

    @property
    def times(self) -> Array:
        """The centre of each bin in seconds."""
        return self.time_of(np.arange(self.size))

    def time_of(self, place: Array | float) -> Array:
        """Return the time in seconds of a place that is counted in bins."""
        return np.asarray(self.origin + self.step * place)

    def bin_of(self, time: float) -> float:
        """Return the place of a time, counted in bins."""
        return (time - self.origin) / self.step

    def above(self, baseline: Array) -> "Bins":
        """Return the bins less a baseline of shape (bins, receivers)."""
        return replace(self, values=self.values - baseline.T)
