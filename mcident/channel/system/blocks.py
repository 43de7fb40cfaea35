"""Stepping an open tube by the exponentials of its small blocks, which are kept between steps.

A filter takes thousands of equal steps at nearly the same D and v0. The exponentials are made on a
lattice of their logarithms, and corrected to first order between its points.
"""

import math
from collections.abc import Mapping

import numpy as np
from cachetools import LRUCache

from mcident._types import Array
from mcident.channel.numerics.exponentials import batch_expm
from mcident.channel.physics.axial import Waves
from mcident.channel.system.dynamics import Dynamics

_MAX_ENTRIES = 40_000  # beyond this, making them costs more than they save
_PHASE = 0.01  # the most by which a wave's phase in one step differs between lattice points
_NUDGE = 1e-6


class BlockSteps:
    def __init__(self, dynamics: Dynamics) -> None:
        self.tube = dynamics.tube
        experiment = dynamics.experiment
        modes = dynamics.modes
        alone = dynamics.size == dynamics.tube.size
        small = self.tube.size * modes.shape[1] <= 2 * _MAX_ENTRIES
        self._origin = experiment.diffusion[0], experiment["v0"]
        self.usable = alone and small and isinstance(modes.axial, Waves) and self._origin[1] > 0
        self._kept: LRUCache[tuple[float, ...], Array] = LRUCache(200)

    def _exponential(self, duration: float, logs: tuple[float, float], along: int = -1) -> Array:
        """Shape (angular functions, waves, M, M); or its derivative `along` log D (0) or log v0."""
        if (found := self._kept.get(key := (duration, *logs, along))) is None:
            nudged = np.array(logs)
            if along >= 0:
                nudged[along] += _NUDGE
            D, v0 = np.exp(nudged) * self._origin
            found = batch_expm(duration * self.tube.blocks(D, v0))
            if along >= 0:
                found = (found - self._exponential(duration, logs)) / _NUDGE
            self._kept[key] = found
        return found

    def advance(
        self, states: Array, duration: float, D: float, v0: float, levers: Mapping[int, Array]
    ) -> Array:
        """Like `Dynamics.advance`, with the levers of the tangents along log D (0) and log v0."""
        turning = self.tube.modes.axial.waves[-1] * self._origin[1] / self.tube.radius * duration
        spacing = min(0.03, _PHASE / turning)
        logs = math.log(D / self._origin[0]), math.log(v0 / self._origin[1])
        node = round(logs[0] / spacing) * spacing, round(logs[1] / spacing) * spacing
        shape = self.tube.modes.shape
        columns = states.reshape(-1, *shape).view(complex).transpose(1, 3, 2, 0).copy()
        step = self._exponential(duration, node)
        change = 0.0
        for along in (i for i in (0, 1) if logs[i] != node[i] or i in levers):
            slope = self._exponential(duration, node, along)
            step = step + (logs[along] - node[along]) * slope
            if along in levers:
                change = change + (slope @ columns[..., :1]) * levers[along]
        moved = (step @ columns + change).transpose(3, 0, 2, 1).copy()
        return np.asarray(moved.view(float).reshape(states.shape))
