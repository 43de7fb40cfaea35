"""Exponentials of many small matrices, on times that double from octave to octave."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mcident._types import Array


@dataclass(frozen=True)
class Grid:
    """Times with `density` even steps in each octave; index i is in octave i // density."""

    first: int
    stop: int
    density: int

    @staticmethod
    def covering(start: float, end: float, density: int) -> "Grid":
        def index(time: float) -> float:
            mantissa, exponent = np.frexp(time)
            return float((exponent - 2 + 2 * mantissa) * density)

        return Grid(int(np.floor(index(start))), int(np.ceil(index(end))) + 1, density)

    @property
    def times(self) -> Array:
        return _times(self)


@lru_cache(maxsize=256)
def _times(grid: Grid) -> Array:
    octave, step = np.divmod(np.arange(grid.first, grid.stop), grid.density)
    return np.asarray(np.ldexp(1 + step / grid.density, octave))


def batch_expm(blocks: Array) -> Array:
    """By scaling and squaring. Eigenvectors are unsafe here, and SciPy loops over the blocks."""
    norm = np.abs(blocks).sum(axis=-1).max()
    squarings = max(0, int(np.ceil(np.log2(max(norm, 1e-30) / 0.4))))
    a = blocks / 2.0**squarings
    a2 = a @ a
    a3 = a2 @ a
    eye = np.eye(blocks.shape[-1])
    result: Array = eye / 720 + a / 5040 + a2 / 40320 + a3 / 362880
    result = eye / 6 + a / 24 + a2 / 120 + a3 @ result
    result = eye + a + a2 / 2 + a3 @ result
    for _ in range(squarings):
        result = result @ result
    return result


def evolve(blocks: Array, rows: Array, grid: Grid) -> Array:
    """rows @ exp(blocks t) on the grid, shape (blocks, times, M), by repeated doubling."""
    octave, offset = divmod(grid.first, grid.density)
    levels = grid.density.bit_length()
    powers = [batch_expm(blocks * (2.0**octave / grid.density))]
    while len(powers) < levels:
        powers.append(powers[-1] @ powers[-1])
    state = rows[:, None, :] @ powers[-1]
    for bit in range(levels):
        if offset >> bit & 1:
            state = state @ powers[bit]
    total = grid.stop - grid.first
    result = np.empty((len(blocks), total, rows.shape[1]), complex)
    result[:, :1] = state
    at = 0
    while at < total - 1:
        count, filled = min(grid.density - offset + 1, total - at), 1
        for power in powers:
            more = min(filled, count - filled)
            if more > 0:
                result[:, at + filled : at + filled + more] = result[:, at : at + more] @ power
                filled += more
        at, offset = at + count - 1, 0
        powers = [*powers[1:], powers[-1] @ powers[-1]]
    return result
