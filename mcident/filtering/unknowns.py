"""The parameters that a filter estimates, in its coordinates, with what is assumed of them."""

import math
from collections.abc import Mapping

import numpy as np

from mcident._types import Array
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment, split_name

SOURCE = ("release.r", "release.phi", "release.z", "release.amount")
READING = ("gain", "offset", "drift")
_LOGARITHMIC = ("D", "v0", "release.amount")
# A filter that has run this many e-folds from its start has lost the signal, and is held there.
_REACH = 4.0


class Unknowns:
    """D, v0 and the amount are held as logarithms, the others as they are."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.names = experiment, experiment.fit.free
        for name in self.names:
            if name not in ("D", "v0", *SOURCE) and split_name(name)[1] not in READING:
                raise InputError(
                    f"fit.free: a filter cannot estimate '{name}'; it takes D, v0, "
                    f"{', '.join(SOURCE)} "
                    "and the receivers' gain, offset and drift. Find the others with `mcident fit`"
                )
            if experiment.get(name) is None or (name == "v0" and not experiment[name]):
                raise InputError(f"{name}: a filter needs a rough starting value; give one")
        self.logarithmic = np.array([name in _LOGARITHMIC for name in self.names], bool)
        self.start = self.coordinates({name: experiment[name] for name in self.names})
        self.drift = np.array([experiment.track.drift.get(name, 0.0) for name in self.names])
        self.low, self.high = (
            np.array([self._limits(i) for i in range(len(self.names))]).reshape(-1, 2).T
        )

    def _limits(self, index: int) -> tuple[float, float]:
        name, start = self.names[index], self.start[index]
        low, high = self.experiment.fit.bounds.get(name, (-math.inf, math.inf))
        if name == "release.r":
            return max(low, 0.0), min(high, self.experiment.channel.radius)
        if not self.logarithmic[index]:
            return low, high
        reach = _REACH if name in ("D", "v0") else 100.0
        return max(math.log(max(low, 1e-300)), start - reach), min(
            math.log(max(high, 1e-300)), start + reach
        )

    def coordinates(self, values: Mapping[str, float]) -> Array:
        return np.array(
            [math.log(values[n]) if n in _LOGARITHMIC else values[n] for n in self.names]
        )

    def values(self, theta: Array) -> Array:
        """For coordinates in the last axis."""
        theta = np.clip(theta, self.low, self.high)
        return np.where(self.logarithmic, np.exp(theta * self.logarithmic), theta)

    def named(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(theta).tolist(), strict=True))

    def slopes(self, theta: Array) -> Array:
        return np.where(self.logarithmic, self.values(theta), 1.0)

    def pick(self, values: Array, name: str) -> Array:
        """One parameter from rows of values, whether it is free or not."""
        if name in self.names:
            return values[..., self.names.index(name)]
        return np.full(values.shape[:-1], self.experiment[name])

    def unit(self, name: str) -> Array:
        """The row that picks a parameter; zero if it is not free."""
        return np.array([name == own for own in self.names], float)

    def is_vague(self, name: str) -> bool:
        """Whether its starting value says nothing, as for an instrument's scale."""
        return (
            split_name(name)[1] in (*READING, "amount") and name not in self.experiment.track.prior
        )

    def deviations(self, theta: Array, peaks: Array, duration: float) -> Array:
        """Before any data, given the receivers' peak signals and a pulse's `duration`."""
        experiment = self.experiment._with(self.named(theta))
        release, radius = experiment.release, experiment.channel.radius
        distance = min(abs((r.z or 0.0) - (release.z or 0.0)) for r in experiment.receivers)
        usual = {
            "D": 0.5,
            "v0": 0.35,
            "release.amount": 1.0,
            "release.r": 0.3 * radius,
            "release.phi": 0.7,
        }
        usual["release.z"] = 0.35 * max(distance, release.z_width or 0.0, radius / 10)
        for receiver, peak in zip(experiment.receivers, peaks, strict=True):
            gain = abs(receiver.gain) or 1.0
            sizes = gain, gain * peak, gain * peak / duration
            usual |= {
                f"{receiver.name}.{key}": size for key, size in zip(READING, sizes, strict=True)
            }
        stated, slopes = experiment.track.prior, self.slopes(self.start)
        return np.array(
            [
                stated[n] / s if n in stated else usual[n]
                for n, s in zip(self.names, slopes, strict=True)
            ]
        )
