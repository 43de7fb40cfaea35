"""Exponentials of many small matrices at once, at one time or on a grid of times."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mcident._types import Array

# The Taylor coefficients 1/1! to 1/9!, in three rows for the Paterson-Stockmeyer scheme.
_TAYLOR = 1 / np.cumprod(np.arange(1.0, 10)).reshape(3, 3)
# In a table only the fastest modes come near this norm, and they decay at once.
_TABLE_NORM = 0.8


@dataclass(frozen=True)
class Grid:
    """Times with `density` even steps in each octave, like floating-point numbers.

    The time with the index i is 2^(i // density) × (1 + (i % density) / density). The grid holds
    the indices from `first` up to, but not including, `stop`.
    """

    first: int
    stop: int
    density: int

    @staticmethod
    def covering(start: float, end: float, density: int) -> "Grid":
        """Return the shortest grid of this density that reaches from `start` to `end`."""

        def index(time: float) -> float:
            mantissa, exponent = math.frexp(time)
            return (exponent - 2 + 2 * mantissa) * density

        return Grid(math.floor(index(start)), math.ceil(index(end)) + 1, density)

    @property
    def times(self) -> Array:
        """The times, in increasing order."""
        return _times(self.first, self.stop, self.density)


@lru_cache(maxsize=256)
def _times(first: int, stop: int, density: int) -> Array:
    octave, step = np.divmod(np.arange(first, stop), density)
    return np.asarray(np.ldexp(1 + step / density, octave))


def batch_expm(blocks: Array, largest_norm: float = 0.4) -> Array:
    """Return the matrix exponential of each block, by scaling and squaring.

    The blocks are halved until their norm is below `largest_norm`. The Taylor series of degree 9
    then errs by largest_norm^10 / 10!. Eigenvectors would be unsafe, as the blocks are far from
    normal, and SciPy's `expm` is slow because it loops over the blocks.
    """
    size = blocks.shape[-1]
    norm = (np.abs(blocks) @ np.ones(size)).max()
    squarings = max(0, math.ceil(math.log2(max(norm, 1e-30) / largest_norm)))
    powers = np.empty((3, *blocks.shape), blocks.dtype)
    scaled, square, cube = powers
    np.multiply(blocks, 2.0**-squarings, out=scaled)
    np.matmul(scaled, scaled, out=square)
    np.matmul(square, scaled, out=cube)
    # The series is 1 + low + cube (middle + cube high), and each of these holds three terms.
    sums = _TAYLOR @ powers.view(float).reshape(3, -1)
    low, middle, high = sums.view(blocks.dtype).reshape(powers.shape)
    middle += cube @ high
    result: Array = low + cube @ middle
    result.reshape(-1, size * size)[:, :: size + 1] += 1
    for _ in range(squarings):
        result = result @ result
    return result


def _orbit(rows: Array, powers: list[Array], count: int) -> Array:
    """Return rows @ P^i for i < `count`, shape (blocks, count, M). `powers` are P, P², P⁴, ..."""
    orbit = np.empty((len(rows), count, rows.shape[2]), complex)
    orbit[:, :1] = rows
    for bit in range((count - 1).bit_length()):
        done = 1 << bit
        np.matmul(orbit[:, : min(done, count - done)], powers[bit], out=orbit[:, done : 2 * done])
    return orbit


def _projected_orbit(rows: Array, powers: list[Array], count: int, columns: Array) -> Array:
    """Return rows @ P^i @ columns for i < `count`, shape (blocks, count, 1).

    The rows take giant steps and the columns baby steps, so about sqrt(count) of each are enough.
    """
    split = count.bit_length() // 2
    baby_steps = _orbit(columns[:, None, :], [p.swapaxes(1, 2) for p in powers[:split]], 1 << split)
    giant_steps = _orbit(rows, powers[split:], math.ceil(count / (1 << split)))
    return np.asarray(giant_steps @ baby_steps.swapaxes(1, 2)).reshape(len(rows), -1, 1)[:, :count]


def evolve(blocks: Array, rows: Array, grid: Grid, columns: Array | None = None) -> Array:
    """Return rows @ exp(blocks t) at the times of the grid, shape (blocks, times, M).

    With `columns`, return rows @ exp(blocks t) @ columns, shape (blocks, times, 1). The density of
    the grid must be 2, 4, 8 or a higher power of two. Only the first step is exponentiated, and
    every later one is a power of it.
    """
    octave, offset = divmod(grid.first, grid.density)
    levels = grid.density.bit_length()
    # powers[k] advances by 2^k steps of the current octave, so the last one spans that octave.
    powers = [batch_expm(blocks * (2.0**octave / grid.density), _TABLE_NORM)]
    at_octave = rows[:, None, :]
    remaining = grid.stop - grid.first
    parts: list[Array] = []
    while remaining > 0:
        while len(powers) < levels:
            powers.append(powers[-1] @ powers[-1])
        # An octave begins as long after time 0 as it lasts, and the one before was half as long.
        at_octave = at_octave @ powers[-2 if parts else -1]
        state = at_octave
        for bit in range(levels):
            if offset >> bit & 1:
                state = state @ powers[bit]
        count = min(grid.density - offset, remaining)
        if columns is None:
            parts.append(_orbit(state, powers, count))
        else:
            parts.append(_projected_orbit(state, powers, count, columns))
        powers = powers[1:]
        offset = 0
        remaining -= count
    return np.concatenate(parts, axis=1)
