"""An atlas tabulates each receiver's pulse for every place of release and every alpha.

In a long tube a pulse depends on D, v0 and the distance only through alpha and the time of transit,
and its first moments tell its outline. It leaves out the wall's chemistry, ends, and parts.
"""

import math
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.physics.moments import CENTRES, TIMES, moments_at
from mcident.channel.physics.path import probe_of
from mcident.experiment.experiment import Experiment

# The table's highest level is this alpha, at which the pulse no longer depends on the place.
MIXED_ALPHA = 3.0
# Alpha falls by this factor from level to level, over which log-log interpolation is close.
LEVEL_RATIO = 3.0**0.5
ANGLES = 2 * np.pi * (np.arange(128) + 0.3) / 128
# This is a Gaussian's full width at half maximum, in standard deviations.
_HALF_HEIGHT_WIDTH = math.sqrt(8 * math.log(2))
# A density that is still rising delays the top by at most this many e-folds.
_MAX_DELAY = 0.5
# The slope of ln distance by ln time is taken as at least this, so that a Newton step is bounded.
_LEAST_GROWTH = 0.3


class Outlines(NamedTuple):
    """This holds the height, centre and width of the pulse from each place.

    `centre` and `width` are in units of the transit time at the centre-line speed.
    """

    height: Array
    centre: Array
    width: Array


class Atlas:
    """An atlas gives the outlines of the pulses from a point release of one particle.

    Place i × len(angles) + j is at `radii[i]`, in radii of the tube, and at `angles[j]`.
    """

    def __init__(self, experiment: Experiment, radii: Array, angles: Array) -> None:
        self.radii = radii
        self.angles = angles
        self._channel = experiment.channel
        self._receivers = experiment.receivers
        rings = np.abs(radii[:, None] - CENTRES).argmin(axis=1)
        self._sizes = []
        self._logs = []  # of each receiver's moments, shape (3, times, places)
        for receiver in experiment.receivers:
            probe, size = probe_of(experiment, receiver)
            moments = moments_at(probe, angles - receiver.phi, self._channel.profile == "plug")
            self._logs.append(np.log(np.array(moments)[:, :, rings].reshape(3, len(TIMES), -1)))
            self._sizes.append(size)
        self._levels: dict[tuple[int, int], Array] = {}

    def _level(self, receiver: int, level: int) -> Array:
        """Return the logarithms of the density, the centre and shear's relative variance.

        They hold for alpha = MIXED_ALPHA / LEVEL_RATIO**level, and have the shape (3, places).
        """
        if (receiver, level) not in self._levels:
            logs = self._logs[receiver]
            places = np.arange(logs.shape[2])
            travel = np.log(TIMES)[:, None] + logs[1]
            goal = math.log(MIXED_ALPHA / LEVEL_RATIO**level * self._channel.mean_ratio)
            before = np.clip(np.sum(travel < goal, axis=0) - 1, 0, len(TIMES) - 2)
            early = logs[:, before, places]
            slopes = (logs[:, before + 1, places] - early) / math.log(2)  # by the logarithm of time
            later = np.clip(
                (goal - travel[before, places]) / np.maximum(1 + slopes[1], _LEAST_GROWTH), -1, 1
            )
            density, speed, variance = early + later * slopes
            relative = variance - 2 * speed
            delay = np.clip(np.exp(relative) * (slopes[0] - 1), -_MAX_DELAY, _MAX_DELAY)
            self._levels[receiver, level] = np.array([density, delay - speed, relative])
        return self._levels[receiver, level]

    def _interpolated(self, receiver: int, alpha: float, places: Array) -> Array:
        """Return the rows of `_level` at any alpha, shape (3, places)."""
        level = max(math.log(MIXED_ALPHA / alpha, LEVEL_RATIO), 0.0)
        upper = int(level + 1e-6)
        logs = self._level(receiver, upper)[:, places]
        if (share := level - upper) > 1e-6:
            logs = (1 - share) * logs + share * self._level(receiver, upper + 1)[:, places]
        return np.asarray(logs)

    def outlines(
        self, receiver: int, alphas: Array, distances: Array, length: float, places: Array
    ) -> Outlines:
        """Return the outlines of a release of this `length`, each of shape (distances, places).

        Each distance, in metres, has its own alpha. `places` are indices. An outlet's height is for
        a transit of one second.
        """
        alpha = alphas[:, None]
        distance = distances[:, None]
        distinct = alphas if np.ptp(alphas) else alphas[:1]
        logs = [self._interpolated(receiver, one, places) for one in distinct.tolist()]
        density, centre, sheared = np.exp(np.stack(logs, axis=1))
        radius = self._channel.radius
        lengths = (self._receivers[receiver].window ** 2 + length**2) / 12
        diffused = 2 * alpha * self._channel.mean_ratio * radius**2 * centre
        sheared = sheared * np.minimum(MIXED_ALPHA / alpha, 1.0)
        spread = np.sqrt(sheared + (lengths + diffused) / distance**2)
        size = self._sizes[receiver] * (distance if self._receivers[receiver].is_flux else 1.0)
        height = size * radius / (math.sqrt(2 * math.pi) * distance) * density / spread
        return Outlines(height, centre, _HALF_HEIGHT_WIDTH * spread * centre)
