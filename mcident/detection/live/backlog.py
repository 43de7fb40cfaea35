"""The recent samples of a stream."""

import numpy as np

from mcident._types import Array
from mcident.detection.screening import screened
from mcident.errors import Notice
from mcident.experiment.experiment import Experiment
from mcident.experiment.recording import Recording
from mcident.io.inputs import Trial

_LEAST_SAMPLES = 3  # samples that are always kept, so that they have a spacing


class Backlog:
    """Holds samples until they are forgotten. It is `whole` until that first happens.

    `slot` is the length of the shortest slot in seconds.
    """

    def __init__(self, experiment: Experiment, slot: float) -> None:
        self.whole = True
        self._experiment = experiment
        self._slot = slot
        self._table = np.zeros((0, 1 + len(experiment.receivers)))  # a time and its readings
        self._newest: list[Array] = []

    def add(self, time: float, readings: Array) -> None:
        self._newest.append(np.append(time, readings))

    def _rows(self) -> Array:
        self._table = np.vstack([self._table, *self._newest])
        self._newest.clear()
        return self._table

    def forget(self, before: float) -> None:
        """Drop the samples before this time in seconds."""
        rows = self._rows()
        first = min(int(np.searchsorted(rows[:, 0], before)), len(rows) - _LEAST_SAMPLES)
        if first > 0:
            self._table = rows[first:]
            self.whole = False

    def trial(self) -> tuple[Trial, dict[str, Notice]] | None:
        """Return the samples as `screened` gives them, or None while they are too few.

        Readings that share a time are averaged.
        """
        rows = self._rows()
        times, place = np.unique(rows[:, 0], return_inverse=True)
        if len(times) < _LEAST_SAMPLES:
            return None
        signals = {}
        for receiver, values in zip(self._experiment.receivers, rows.T[1:], strict=True):
            counts = np.bincount(place, np.isfinite(values))
            sums = np.bincount(place, np.nan_to_num(values))
            signals[receiver.name] = sums / np.where(counts, counts, np.nan)
        recording = Recording(times, signals, source="the stream")
        return screened(Trial("1", self._experiment, recording), self._slot)
