"""An open tube by itself falls into a small block for each wave, which can be exponentiated.

That takes no longer for a long time than for a short one, unlike products with the whole matrix.
"""

import math

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.exponentials import batch_expm
from mcident.channel.system.stages import Tube

MAX_ENTRIES = 2_000_000  # of all blocks, of which several copies are held at once
_PRODUCTS = 25  # of blocks with each other, in an exponential and its powers


class WaveBlocks:
    def __init__(self, tube: Tube) -> None:
        self._tube = tube
        self._shape = tube.modes.shape

    @property
    def work(self) -> float:
        """Of one exponential, in the multiplications of `Dynamics.work`."""
        roots = self._shape[1]
        return float(_PRODUCTS * self._tube.size * (roots**2 / 4 + 4 * roots + 30))

    def _columns(self, vectors: Array) -> Array:
        """Shape (angular functions, waves, roots, vectors)."""
        return np.asarray(vectors.reshape(-1, *self._shape).view(complex).transpose(1, 3, 2, 0))

    def advance(self, state: Array, duration: float, D: float, v0: float) -> Array:
        moved = batch_expm(duration * self._tube.blocks(D, v0)) @ self._columns(state)
        return np.asarray(moved.transpose(3, 0, 2, 1).copy().view(float).ravel())

    def observe(self, state: Array, rows: Array, times: Array, D: float, v0: float) -> Array:
        """rows @ state at even times from 0, shape (times, rows).

        The rows take single steps and the state long strides, so few of either are needed.
        """
        stride = 2 ** math.ceil(math.log2(len(times)) / 2)
        power = batch_expm(times[-1] / (len(times) - 1) * self._tube.blocks(D, v0))
        stepped = self._columns(rows).conj().swapaxes(2, 3)
        while stepped.shape[2] < stride * len(rows):
            stepped = np.concatenate([stepped, stepped @ power], axis=2)
            power = power @ power
        strided = self._columns(state)
        while strided.shape[3] * stride < len(times):
            strided = np.concatenate([strided, power @ strided], axis=3)
            power = power @ power
        seen = np.tensordot(strided, stepped, ([0, 1, 2], [0, 1, 3])).real
        return np.asarray(seen.reshape(-1, len(rows))[: len(times)])
