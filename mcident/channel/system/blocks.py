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
from mcident.compiled import compiled

_MAX_ENTRIES = 40_000  # with more, computing the exponentials costs more than the cache saves
_KEPT_NODES = 100
_MAX_SPACING = 0.03  # between the points of the lattice, in e-folds
_MAX_PHASE = 0.01  # radians by which one step of any wave may differ between neighbouring points
_DIFFERENCE_STEP = 1e-6

Node = tuple[float, float]  # log D and log v0, relative to the experiment's values


@compiled(fastmath=True)
def _add_products(bands: Array, doubled: Array, total: Array) -> None:
    """Add to `total` the products of all blocks of one angular function with one state.

    Each array has the real and the imaginary part in its first axis, and (root, wave) flattened in
    its last. `doubled` is the state twice over, so that each band meets one unbroken stretch of it.
    """
    roots, size = bands.shape[1:]
    real, imaginary = total[0], total[1]
    for band in range(roots):
        begin = band * (size // roots)
        a, b = bands[0, band], bands[1, band]
        x, y = doubled[0, begin : begin + size], doubled[1, begin : begin + size]
        for k in range(size):
            real[k] += a[k] * x[k] - b[k] * y[k]
            imaginary[k] += a[k] * y[k] + b[k] * x[k]


@compiled(fastmath=True)
def _stepped(states: Array, exponentials: Array, offsets: Array, levers: Array) -> Array:
    """Return the states after one step.

    `exponentials` holds the step at a lattice point, and then its derivatives along some
    logarithms. `offsets` are the distances from that point along them, and each state gains its
    `levers` times the derivatives of the first.
    """
    _, functions, _, _, size = exponentials.shape
    moved = np.empty(states.shape)
    doubled = np.empty((2, 2 * size))
    total = np.empty((2, size))
    for function in range(functions):
        bands = exponentials[0, function].copy()
        flat = bands.reshape(-1)
        for along, offset in enumerate(offsets):
            slope = exponentials[1 + along, function].reshape(-1)
            for k in range(len(flat)):
                flat[k] += offset * slope[k]
        tangents = np.zeros((len(offsets), 2, size))
        for row in range(len(states)):
            state = states[row, 2 * size * function :]
            for part in range(2):
                for k in range(size):
                    doubled[part, k] = doubled[part, size + k] = state[2 * k + part]
            total[:] = 0.0
            _add_products(bands, doubled, total)
            for along in range(len(offsets)):
                if row == 0:
                    _add_products(exponentials[1 + along, function], doubled, tangents[along])
                for part in range(2):
                    for k in range(size):
                        total[part, k] += levers[along, row] * tangents[along, part, k]
            result = moved[row, 2 * size * function :]
            for k in range(size):
                result[2 * k] = total[0, k]
                result[2 * k + 1] = total[1, k]
    return moved


def _in_bands(blocks: Array) -> Array:
    """Return blocks (angular functions, waves, M, M) as (angular functions, 2, M, M × waves).

    Band s holds the entries (i, i + s) of every block, with the column taken modulo M.
    """
    roots = np.arange(blocks.shape[-1])
    bands = blocks[:, :, roots, (roots + roots[:, None]) % len(roots)].transpose(0, 2, 3, 1)
    return np.stack([bands.real, bands.imag], 1).reshape(len(blocks), 2, len(roots), -1)


class BlockSteps:
    """Advances states as `Dynamics.advance` does, if the rig is small enough to be `usable`."""

    def __init__(self, dynamics: Dynamics) -> None:
        tube = dynamics.tube
        self._blocks = dynamics.wave_blocks
        self._D = dynamics.experiment.diffusion[0]
        self._v0 = dynamics.experiment["v0"]
        self.usable = bool(self._blocks and self._blocks.entries <= _MAX_ENTRIES and self._v0 > 0)
        self._fastest_turning = float(tube.modes.axial.waves[-1]) * self._v0 / tube.radius
        self._kept: LRUCache[object, Array] = LRUCache(_KEPT_NODES)

    def _exponentials(self, duration: float, node: Node, axes: tuple[int, ...]) -> Array:
        """Return the step, and its derivatives along these `axes` of (log D, log v0), in bands."""
        assert self._blocks
        key = duration, node, axes
        if (found := self._kept.get(key)) is None:
            moves = _DIFFERENCE_STEP * np.vstack([np.zeros(2), np.eye(2)[list(axes)]])
            points = np.exp(node + moves) * (self._D, self._v0)
            steps = [_in_bands(self._blocks.exponential(duration, D, v0)) for D, v0 in points]
            found = np.ascontiguousarray(steps)
            found[1:] = (found[1:] - found[0]) / _DIFFERENCE_STEP
            self._kept[key] = found
        return found

    def advance(
        self, states: Array, duration: float, D: float, v0: float, levers: Mapping[int, Array]
    ) -> Array:
        """Return the states, one in each row, after this duration.

        `levers` holds a coefficient for each row, under the key 0 for log D and 1 for log v0. Each
        row also gains its coefficient times that derivative of the first row's step.
        """
        spacing = min(_MAX_SPACING, _MAX_PHASE / (self._fastest_turning * duration))
        logs = math.log(D / self._D), math.log(v0 / self._v0)
        node = round(logs[0] / spacing) * spacing, round(logs[1] / spacing) * spacing
        axes = tuple(i for i in (0, 1) if logs[i] != node[i] or i in levers)
        offsets = np.array([logs[i] - node[i] for i in axes])
        rows = np.zeros((len(axes), len(states)))
        for place, i in enumerate(axes):
            rows[place] = levers.get(i, 0.0)
        exponentials = self._exponentials(duration, node, axes)
        return _stepped(np.ascontiguousarray(states), exponentials, offsets, rows)
