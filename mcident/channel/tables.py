"""Tables of the open tube's closed-loop blocks, which serve every D and v0.

A wave exp(p z) evolves by the block -k² + p² - p Pe V. Apart from the scalar factor exp(p² t) it
depends on q = p Pe alone. So the blocks are tabulated once on a grid of q and time, and a new
Peclet number only reassigns the wave numbers, p = q / Pe.

q has a real part: the series then represents the concentration times exp(-Re(p) z), which
suppresses what would wrap round the period by exp(-depth), however long the recording.
"""

from dataclasses import dataclass
from functools import lru_cache
from threading import Lock

import numpy as np
from cachetools import LRUCache, cached

from mcident._types import Array
from mcident.channel.contour import Contour, contour, layers
from mcident.channel.radial import radial_basis
from mcident.channel.shapes import Spot, project

_CACHE_BYTES = 200 * 2**20  # the largest table that a plan may ask for fits
_CHUNK_ENTRIES = 2**15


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


@dataclass(frozen=True)
class TableKey:
    """All that a table depends on. Without a `source` it keeps every mode, to serve any.

    If `bent`, `roots` counts the nodes of a `Contour` in place of Bessel modes.
    """

    probe: Spot
    source: Spot | None
    plug: bool
    bent: bool
    orders: int
    roots: int
    waves: int
    spacing: float
    depth: float
    grid: Grid

    @property
    def q(self) -> Array:
        return self.spacing * (self.depth / (2 * np.pi) + 1j * np.arange(self.waves))

    def project(self, spot: Spot, slope: bool = False) -> Array:
        if self.bent:
            return _contour(self).project(spot)
        return project(spot, self.orders, self.roots, self.plug, slope).astype(complex)

    def blocks(self, order: Array, q: Array) -> Array:
        if self.bent:
            return _contour(self).blocks(q)
        basis, diagonal = radial_basis(self.orders, self.roots, self.plug), np.arange(self.roots)
        blocks: Array = -q[:, None, None] * basis.flow[order]
        # The sponge only adds what diffusion does not already provide.
        damping = basis.k2[order] ** 4 + np.outer(np.abs(q), basis.sponge) ** 4
        blocks[:, diagonal, diagonal] -= damping**0.25
        return blocks


@lru_cache(maxsize=256)
def _contour(key: TableKey) -> Contour:
    return contour(key.roots, *layers(abs(key.q[-1]) / 2, np.pi / key.spacing, key.grid.times))


def batch_expm(blocks: Array) -> Array:
    """Matrix exponentials by scaling and squaring; eigenvectors are unsafe for these blocks."""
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


def _propagate(blocks: Array, rows: Array, grid: Grid) -> Array:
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


def _build(key: TableKey) -> Array:
    probe, source = key.project(key.probe), key.project(key.source) if key.source else None
    count = (key.orders + 1) * key.waves
    result = np.empty((count, len(key.grid.times), 1 if key.source else key.roots), complex)
    chunk = max(1, _CHUNK_ENTRIES // key.roots**2)
    for start in range(0, count, chunk):
        order, wave = np.divmod(np.arange(start, min(start + chunk, count)), key.waves)
        rows = _propagate(key.blocks(order, key.q[wave]), probe[order], key.grid)
        result[start : start + chunk] = rows if source is None else rows @ source[order, :, None]
    return result.reshape(key.orders + 1, key.waves, *result.shape[1:])


_cache: LRUCache[TableKey, Array] = LRUCache(_CACHE_BYTES, lambda entries: entries.nbytes)
_lock = Lock()


@cached(_cache, key=lambda key: key, lock=_lock)
def table(key: TableKey) -> Array:
    """probe @ exp(block t) @ source, shape (orders + 1, waves, times, 1 or M)."""
    return _build(key)


def forget_tables() -> None:
    with _lock:
        _cache.clear()
