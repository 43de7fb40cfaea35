"""Tables of the open tube's closed-loop blocks, which serve every D and v0.

A wave exp(p z) evolves by the block -k² + p² - p Pe V (the paper's eq:49). Apart from the scalar
factor exp(p² t) it depends on q = p Pe alone. So the blocks are tabulated once on a grid of q and
time, and a new Peclet number only reassigns the wave numbers, p = q / Pe.

q has a real part: the series then represents the concentration times exp(-Re(p) z), which
suppresses what would wrap round the period by exp(-depth), however long the recording.
"""

from dataclasses import dataclass
from functools import lru_cache
from threading import Lock

import numpy as np
from cachetools import LRUCache, cached

from mcident._types import Array
from mcident.channel.numerics.exponentials import Grid, evolve
from mcident.channel.physics.across import CrossProfile, project
from mcident.channel.physics.contour import Contour, contour, layers
from mcident.channel.physics.patch import Patch
from mcident.channel.physics.radial import RadialBasis, radial_basis
from mcident.channel.physics.wall import Exchange
from mcident.threads import in_threads

_CACHE_BYTES = 256 * 2**20  # the largest table that a plan may ask for fits, with its sums
_CHUNK_ENTRIES = 2**14


@dataclass(frozen=True)
class TableKey:
    """All that a table depends on. Without a `source` it keeps every mode, to serve any.

    If `bent`, `roots` counts the nodes of a `Contour` in place of Bessel modes. A `wall` does not
    share the factor exp(p² t), so its blocks hold that too, and the table serves one `peclet` only.
    """

    probe: CrossProfile
    source: CrossProfile | None
    plug: bool
    bent: bool
    orders: int
    roots: int
    waves: int
    spacing: float
    depth: float
    grid: Grid
    patch: Patch
    wall: Exchange | None = None
    peclet: float = 0.0

    @property
    def basis(self) -> RadialBasis:
        return radial_basis(self.orders, self.roots, self.plug, self.wall is not None, self.patch)

    @property
    def q(self) -> Array:
        return self.spacing * (self.depth / (2 * np.pi) + 1j * np.arange(self.waves))

    def project(self, across: CrossProfile, slope: bool = False) -> Array:
        means = _contour(self).project(across) if self.bent else project(across, self.basis, slope)
        return (np.hstack([means, 0 * means[:, :1]]) if self.wall else means).astype(complex)

    def ends(self) -> tuple[Array, Array | None]:
        """Return the receiver's and the release's coefficients, each with a row for each order."""
        return self.project(self.probe), self.project(self.source) if self.source else None

    def blocks(self, order: Array, q: Array) -> Array:
        fluid = np.arange(self.roots)
        if self.bent:
            blocks = _contour(self).blocks(q)
        else:
            blocks = -q[:, None, None] * self.basis.flow[order]
            # The sponge only adds what diffusion does not already provide.
            diffusion = self.basis.k2[order]
            sponge = np.outer(np.abs(q), self.basis.sponge)
            blocks[:, fluid, fluid] -= np.sqrt(np.hypot(diffusion**2, sponge**2))
        if self.wall is None:
            return blocks
        blocks[:, fluid, fluid] += ((q / self.peclet) ** 2 - self.wall.decay)[:, None]
        edge = _contour(self).edge if self.bent else self.basis.edge[order]
        return np.asarray(np.pad(blocks, ((0, 0), (0, 1), (0, 1))) + self.wall.matrix(edge))


@lru_cache(maxsize=256)
def _contour(key: TableKey) -> Contour:
    return contour(key.roots, *layers(abs(key.q[-1]) / 2, np.pi / key.spacing, key.grid.times))


_cache: LRUCache[object, Array] = LRUCache(_CACHE_BYTES, lambda entries: entries.nbytes)
_lock = Lock()


@cached(_cache, key=lambda key: key, lock=_lock)
def table(key: TableKey) -> Array:
    """probe @ exp(block t) @ source (eq:57), shape (orders + 1, waves, times, 1 or M)."""
    probe, source = key.ends()
    count = (key.orders + 1) * key.waves
    result = np.empty((count, len(key.grid.times), 1 if key.source else probe.shape[1]), complex)
    chunk = max(1, _CHUNK_ENTRIES // key.roots**2)

    def fill(start: int) -> None:
        order, wave = np.divmod(np.arange(start, min(start + chunk, count)), key.waves)
        blocks = key.blocks(order, key.q[wave])
        columns = None if source is None else source[order]
        result[start : start + chunk] = evolve(blocks, probe[order], key.grid, columns)

    in_threads(fill, range(0, count, chunk))
    return result.reshape(key.orders + 1, key.waves, *result.shape[1:])


@cached(_cache, lock=_lock)
def _for_source(key: TableKey, source: CrossProfile, slope: bool) -> Array:
    entries = table(key)
    modes = key.project(source, slope)[:, :, None]
    return (entries.reshape(len(modes), -1, modes.shape[1]) @ modes).reshape(entries.shape[:3])


def released(key: TableKey, source: CrossProfile, slope: bool = False) -> Array:
    """The table for one source, or its derivative by r; shape (orders + 1, waves, times)."""
    return table(key)[..., 0] if key.source else _for_source(key, source, slope)


def forget_tables() -> None:
    with _lock:
        _cache.clear()
