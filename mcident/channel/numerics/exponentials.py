"""Exponentials of many small matrices, on times that double from octave to octave."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mcident._types import Array

_TAYLOR = 1 / np.cumprod(np.arange(1.0, 10)).reshape(3, 3)
_TABLE_REACH = 0.8  # only a table's fastest modes, which die at once, come near this norm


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


def batch_expm(blocks: Array, reach: float = 0.4) -> Array:
    """By scaling and squaring. Eigenvectors are unsafe here, and SciPy loops over the blocks.

    Blocks are scaled to the norm `reach`, where the series errs by reach ** 10 / 10!.
    """
    norm = (np.abs(blocks) @ np.ones(blocks.shape[-1])).max()
    size = blocks.shape[-1]
    squarings = max(0, int(np.ceil(np.log2(max(norm, 1e-30) / reach))))
    powers = np.empty((3, *blocks.shape), blocks.dtype)
    a, square, cube = powers
    np.multiply(blocks, 2.0**-squarings, out=a)
    np.matmul(a, a, out=square)
    np.matmul(square, a, out=cube)
    sums = (_TAYLOR @ powers.view(float).reshape(3, -1)).view(blocks.dtype).reshape(powers.shape)
    sums[1] += cube @ sums[2]
    result: Array = sums[0] + cube @ sums[1]
    result.reshape(-1, size * size)[:, :: size + 1] += 1
    for _ in range(squarings):
        result = result @ result
    return result


def _orbit(first: Array, powers: list[Array], count: int) -> Array:
    """first @ P ** i for i below `count`, from P, P², P⁴ and so on; shape (blocks, count, M)."""
    rows = np.empty((len(first), count, first.shape[2]), complex)
    rows[:, :1] = first
    for bit in range((count - 1).bit_length()):
        done = 1 << bit
        np.matmul(rows[:, : min(done, count - done)], powers[bit], out=rows[:, done : 2 * done])
    return rows


def evolve(blocks: Array, rows: Array, grid: Grid, columns: Array | None = None) -> Array:
    """rows @ exp(blocks t) on the grid, shape (blocks, times, M), by repeated doubling.

    With `columns`, it is rows @ exp(blocks t) @ columns, shape (blocks, times, 1). The rows then
    take long strides and the columns short ones, so that few of either are needed.
    """
    octave, offset = divmod(grid.first, grid.density)
    levels = grid.density.bit_length()
    left = grid.stop - grid.first
    parts: list[Array] = []
    powers = [batch_expm(blocks * (2.0**octave / grid.density), _TABLE_REACH)]
    at_octave = rows[:, None, :]
    while left > 0:
        while len(powers) < levels:
            powers.append(powers[-1] @ powers[-1])
        if not parts:
            at_octave = at_octave @ powers[-1]
        state = at_octave
        count = min(grid.density - offset, left)
        for bit in range(levels):
            if offset >> bit & 1:
                state = state @ powers[bit]
        if columns is None:
            parts.append(_orbit(state, powers, count))
        else:
            split = count.bit_length() // 2
            short = _orbit(columns[:, None, :], [p.swapaxes(1, 2) for p in powers], 1 << split)
            long = _orbit(state, powers[split:], -(-count >> split))
            parts.append((long @ short.swapaxes(1, 2)).reshape(len(blocks), -1, 1)[:, :count])
        at_octave = at_octave @ powers[-1]
        powers = powers[1:]
        offset = 0
        left = left - count
    return np.concatenate(parts, axis=1)
