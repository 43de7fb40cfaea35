"""Receivers that sum what they see over a window of time, in the particle walk.

The walk stops at both edges of every window, and records what such a receiver has gained since the
stop before. So a particle that is taken once is counted in every window that holds that moment.
"""

import numpy as np

from mcident._types import Array
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver

_LONE_WINDOW = 0.04  # of the particles' age, over which the rate at a single sample is counted
_SAME_TIME = 1e-9  # of the span of all stops, within which two are one


def is_summing(receiver: Receiver) -> bool:
    """Whether its readings are sums over windows. A rate of uptake can only be counted so."""
    return bool(receiver.integration or (receiver.absorbs and not receiver.lag))


def _windows(experiment: Experiment, receiver: Receiver, times: Array) -> tuple[Array, Array]:
    """Return the edges of each sample's window. A rate is counted halfway to its neighbours."""
    if receiver.integration:
        return times - receiver.integration, times
    distinct = np.unique(times)
    gaps = np.diff(distinct) if len(distinct) > 1 else [_LONE_WINDOW * experiment.age_at(times[0])]
    halves = np.pad(gaps, (1, len(distinct) - len(gaps)), mode="edge") / 2
    index = np.searchsorted(distinct, times)
    return times - halves[index], times + halves[index + 1]


class Tallies:
    """The linear map from what the walk records at its `stops` to the signals at the samples."""

    def __init__(self, experiment: Experiment, times: Array) -> None:
        self._receivers = experiment.receivers
        windows = {
            j: np.array(_windows(experiment, receiver, times))
            for j, receiver in enumerate(self._receivers)
            if is_summing(receiver)
        }
        self.stops = times
        self._samples = np.arange(len(times))
        self._windows: dict[int, Array] = {}
        if windows:
            every = np.sort(np.concatenate([times, *(own.ravel() for own in windows.values())]))
            self.stops = every[np.append(True, np.diff(every) > _SAME_TIME * np.ptp(every))]
            self._samples = self._stop_of(times)
            self._windows = {j: self._stop_of(own) for j, own in windows.items()}

    def _stop_of(self, times: Array) -> Array:
        return np.searchsorted(self.stops, times, side="right") - 1

    def _scale(self, j: int) -> Array:
        """Return what turns the sum over each window into the receiver's signal."""
        low, high = self.stops[self._windows[j]]
        return np.ones(len(low)) if self._receivers[j].integration else 1 / (high - low)

    def signals(self, recorded: Array) -> Array:
        """Return the signals (samples, receivers) for what was recorded (stops, receivers)."""
        signals = recorded[self._samples]
        for j, (low, high) in self._windows.items():
            total = np.cumsum(recorded[:, j])
            signals[:, j] = (total[high] - total[low]) * self._scale(j)
        return np.asarray(signals)

    def transposed(self, weights: Array) -> Array:
        """Return the weights (stops, receivers, k) that give the same sums as these of samples."""
        at_stops = np.zeros((len(self.stops) + 1, *weights.shape[1:]))
        for j in range(len(self._receivers)):
            if j not in self._windows:
                np.add.at(at_stops[:, j], self._samples, weights[:, j])
                continue
            low, high = self._windows[j]
            scaled = weights[:, j] * self._scale(j)[:, None]
            np.add.at(at_stops[:, j], low + 1, scaled)
            np.add.at(at_stops[:, j], high + 1, -scaled)
            at_stops[:, j] = np.cumsum(at_stops[:, j], axis=0)
        return at_stops[:-1]
