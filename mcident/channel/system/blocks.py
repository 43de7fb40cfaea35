"""A cache of the exponentials of `WaveBlocks`, for a filter that takes thousands of equal steps.

D and v0 change little from step to step. So the exponentials are computed on a lattice of log D and
log v0, and are corrected to first order between its points.
"""

import math
from collections.abc import Mapping

import numpy as np
from cachetools import LRUCache

from mcident._types import Array
from mcident.channel.system.dynamics import Dynamics

_MAX_ENTRIES = 40_000  # with more, computing the exponentials costs more than the cache saves
_KEPT_EXPONENTIALS = 200
_MAX_SPACING = 0.03  # between the points of the lattice, in e-folds
_MAX_PHASE = 0.01  # radians by which one step of any wave may differ between neighbouring points
_DIFFERENCE_STEP = 1e-6

Node = tuple[float, float]  # log D and log v0, relative to the experiment's values


class BlockSteps:
    """Advances states as `Dynamics.advance` does, if the rig is small enough to be `usable`."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._tube = dynamics.tube
        self._blocks = dynamics.wave_blocks
        self._D = dynamics.experiment.diffusion[0]
        self._v0 = dynamics.experiment["v0"]
        self.usable = bool(self._blocks and self._blocks.entries <= _MAX_ENTRIES and self._v0 > 0)
        self._kept: LRUCache[object, Array] = LRUCache(_KEPT_EXPONENTIALS)

    def _exponential(self, duration: float, node: Node, along: int | None = None) -> Array:
        """Return the exponential at a node, or its derivative `along` log D (0) or log v0 (1)."""
        assert self._blocks
        key = duration, node, along
        if (found := self._kept.get(key)) is None:
            logs = np.array(node)
            if along is not None:
                logs[along] += _DIFFERENCE_STEP
            D, v0 = np.exp(logs) * (self._D, self._v0)
            found = self._blocks.exponential(duration, D, v0)
            if along is not None:
                found = (found - self._exponential(duration, node)) / _DIFFERENCE_STEP
            self._kept[key] = found
        return found

    def advance(
        self, states: Array, duration: float, D: float, v0: float, levers: Mapping[int, Array]
    ) -> Array:
        """Return the states, one in each row, after this duration.

        `levers` holds a coefficient for each row, under the key 0 for log D and 1 for log v0. Each
        row also gains its coefficient times that derivative of the first row's step.
        """
        assert self._blocks
        fastest_phase = self._tube.modes.axial.waves[-1] * self._v0 / self._tube.radius * duration
        spacing = min(_MAX_SPACING, _MAX_PHASE / fastest_phase)
        logs = math.log(D / self._D), math.log(v0 / self._v0)
        node = round(logs[0] / spacing) * spacing, round(logs[1] / spacing) * spacing
        columns = self._blocks.to_columns(states).copy()
        step = self._exponential(duration, node)
        tangents = 0.0
        for along in (0, 1):
            if logs[along] == node[along] and along not in levers:
                continue
            slope = self._exponential(duration, node, along)
            step = step + (logs[along] - node[along]) * slope
            if along in levers:
                tangents = tangents + (slope @ columns[..., :1]) * levers[along]
        return self._blocks.to_states(step @ columns + tangents).reshape(states.shape)
