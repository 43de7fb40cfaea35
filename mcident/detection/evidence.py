"""The readings that count as evidence, and their means on an even grid.

Gaps, error codes, and a sensor that is stuck or clipped all count as no reading.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mcident._types import Array
from mcident.errors import Notice
from mcident.estimation.problem import find_clipped
from mcident.io.inputs import Trial

_FAR_OUT = 5.0  # times the usual range of the readings, beyond which one is a code
_STUCK_SLOTS = 3
_CHANCE = 1e-9  # of so many equal readings in a row, below which the sensor is stuck
GAP = 3.0  # bins, or usual spacings, without a sample


def _codes(values: Array) -> Array:
    """A mask of the readings that lie far outside all others, however often one value comes."""
    levels = np.unique(values)
    low, high = np.quantile(levels, [0.02, 0.98], method="nearest")
    low = max(low, levels[min(1, len(levels) - 1)])
    high = min(high, levels[max(len(levels) - 2, 0)])
    reach = _FAR_OUT * (high - low) if high > low else np.inf
    return np.asarray((values < low - reach) | (values > high + reach))


def _stuck(times: Array, values: Array, slot: float, counts: bool) -> Array:
    """A mask of the runs of equal readings that the noise round them could not have left."""
    stuck = np.zeros(len(values), bool)
    same = np.diff(values) == 0
    steps = np.abs(np.diff(values))
    for (run,) in ndimage.find_objects(ndimage.label(same)[0]):
        length = run.stop - run.start
        brief = times[run.stop] - times[run.start] < _STUCK_SLOTS * slot
        if brief or (counts and values[run.start] == 0):
            continue
        around = np.concatenate([steps[: run.start][-50:], steps[run.stop :][:50]])
        repeats = (np.sum(around < 1e-4 * np.ptp(values)) + 1) / (len(around) + 1)
        stuck[run.start : run.stop + 1] = repeats**length < _CHANCE
    return stuck


def screened(trial: Trial, slot: float) -> tuple[Trial, list[Notice]]:
    """Return the trial with NaN for what is no reading, and a warning for each kind of those.

    `slot` is the length of the shortest slot in seconds.
    """
    recording = trial.recording
    counts = trial.experiment.noise.law.counts
    signals = {}
    notices = []
    for receiver in trial.experiment.receivers:
        column = recording[receiver.name].copy()
        rows = np.flatnonzero(np.isfinite(column))
        faults = {}
        if len(rows) > 2:
            faults["error codes"] = rows[_codes(column[rows])]
            rows = np.setdiff1d(rows, faults["error codes"])
            faults["stuck"] = rows[_stuck(recording.time[rows], column[rows], slot, counts)]
            faults["clipped"] = rows[find_clipped(column[rows], receiver, True) != 0]
        for fault, lost in faults.items():
            column[lost] = np.nan
            if len(lost):
                message = f"{len(lost)} reading(s) are {fault}, and count as none"
                notices.append(Notice("no-reading", f"{trial.label}, '{receiver.name}': {message}"))
        signals[receiver.name] = column
    return replace(trial, recording=replace(recording, signals=signals)), notices


def means_between(times: Array, values: Array, edges: Array) -> Array:
    """The mean of the readings over each bin; NaN where it meets a gap."""
    kept = np.isfinite(values)
    if kept.sum() < 2:
        return np.full(len(edges) - 1, np.nan)
    spacing = float(np.median(np.diff(times)))
    times = times[kept]
    values = values[kept]
    # Each sample stands for the times that are nearest to it.
    bounds = np.concatenate(
        [[times[0] - spacing / 2], (times[1:] + times[:-1]) / 2, [times[-1] + spacing / 2]]
    )
    sums = np.interp(edges, bounds, np.append(0.0, np.cumsum(values * np.diff(bounds))))
    gaps = np.where(np.diff(times) > GAP * max(spacing, edges[1] - edges[0]), np.diff(times), 0.0)
    missing = np.diff(np.interp(edges, times, np.append(0.0, np.cumsum(gaps))))
    slack = 0.3 * np.diff(edges)
    outside = (edges[:-1] < bounds[0] - slack) | (edges[1:] > bounds[-1] + slack)
    covered = np.diff(np.clip(edges, bounds[0], bounds[-1]))
    return np.where(
        outside | (missing > slack), np.nan, np.diff(sums) / np.maximum(covered, 1e-300)
    )


@dataclass(frozen=True, eq=False)
class Grid:
    """`values` (receivers, bins) are means over `step` seconds, from one centred on `origin`."""

    origin: float
    step: float
    values: Array

    @staticmethod
    def of(trial: Trial, step: float, begin: float, end: float) -> "Grid":
        """From `begin` to `end` in seconds, with bins that are in line with the samples."""
        times = trial.recording.time
        spacing = float(np.median(np.diff(times)))
        first = times[0] - spacing / 2
        first += step * math.floor((begin - first) / step)
        edges = first + step * np.arange(math.ceil((end - first) / step) + 1)
        values = np.array([means_between(times, column, edges) for column in trial.readings.T])
        return Grid(first + step / 2, step, values)

    @property
    def size(self) -> int:
        return int(self.values.shape[1])

    def bin_of(self, time: float) -> float:
        return (time - self.origin) / self.step
