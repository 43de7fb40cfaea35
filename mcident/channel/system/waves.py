"""The system matrix of a single open tube, as one small complex block for each axial wave.

The blocks can be exponentiated directly. That takes hardly longer for a long time than for a short
one, unlike a series of products with the whole matrix.
"""

import math

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.exponentials import batch_expm
from mcident.channel.system.stages import TubeStage

MAX_ENTRIES = 2_000_000  # in all blocks together, of which several copies are held at once
_PRODUCTS = 25  # the usual number of products of blocks, in an exponential and its powers


class WaveBlocks:
    """Advances the state of an open tube by the exponentials of its blocks."""

    def __init__(self, tube: TubeStage) -> None:
        self._tube = tube
        self._shape = tube.modes.shape

    @property
    def entries(self) -> int:
        """The number of complex entries in all blocks together."""
        return self._tube.size * self._shape[1] // 2

    @property
    def work(self) -> float:
        """The cost of one exponential, in the multiplications that `Dynamics.work` counts."""
        roots = self._shape[1]
        return float(_PRODUCTS * self._tube.size * (roots**2 / 4 + 4 * roots + 30))

    def exponential(self, duration: float, D: float, v0: float) -> Array:
        """Return exp(A duration) as blocks, shape (angular functions, waves, roots, roots)."""
        return batch_expm(duration * self._tube.blocks(D, v0))

    def to_columns(self, states: Array) -> Array:
        """Return states as complex columns, shape (angular functions, waves, roots, states)."""
        return np.asarray(states.reshape(-1, *self._shape).view(complex).transpose(1, 3, 2, 0))

    def to_states(self, columns: Array) -> Array:
        """Undo `to_columns`, and return the states as rows."""
        states: Array = columns.transpose(3, 0, 2, 1).copy().view(float)
        return states.reshape(-1, self._tube.size)

    def advance(self, state: Array, duration: float, D: float, v0: float) -> Array:
        """Return one state after this duration."""
        moved = self.exponential(duration, D, v0) @ self.to_columns(state)
        return np.asarray(self.to_states(moved)[0])

    def observe(self, state: Array, rows: Array, times: Array, D: float, v0: float) -> Array:
        """Return rows @ exp(A t) state at evenly spaced times from 0, shape (times, rows).

        The rows take baby steps and the state giant steps, so about sqrt(times) of each are enough.
        """
        stride = 2 ** math.ceil(math.log2(len(times)) / 2)
        power = self.exponential(times[-1] / (len(times) - 1), D, v0)
        baby_steps = self.to_columns(rows).conj().swapaxes(2, 3)
        while baby_steps.shape[2] < stride * len(rows):
            baby_steps = np.concatenate([baby_steps, baby_steps @ power], axis=2)
            power = power @ power
        giant_steps = self.to_columns(state)
        while giant_steps.shape[3] * stride < len(times):
            giant_steps = np.concatenate([giant_steps, power @ giant_steps], axis=3)
            power = power @ power
        seen = np.tensordot(giant_steps, baby_steps, ([0, 1, 2], [0, 1, 3])).real
        return np.asarray(seen.reshape(-1, len(rows))[: len(times)])
