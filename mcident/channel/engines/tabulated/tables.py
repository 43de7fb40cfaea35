"""Tables of the open tube's response to each axial wave, which serve every D and v0.

The radial modes of a wave exp(p z) evolve by the block -k² + p² - p Pe V (the paper's eq:49), where
V is the matrix of the flow profile. Apart from the scalar factor exp(p² t), its exponential depends
on q = p Pe alone. So it is tabulated once on a grid of q and time, and a new Peclet number only
changes the wave number p = q / Pe that belongs to each row.

q has a real part. The Fourier series then represents the concentration times exp(-Re(p) z), so
whatever wraps round its period is suppressed by exp(-depth), however long the recording is.
"""

from dataclasses import dataclass, fields
from functools import cached_property, lru_cache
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

_CACHE_BYTES = 256 * 2**20  # this holds the largest table that a plan may ask for, and its sums
_CHUNK_ENTRIES = 2**14  # matrix entries that are exponentiated at once, in the processor's cache


@dataclass(frozen=True)
class TableKey:
    """Everything that a table depends on.

    Attributes
    ----------
    probe, source
        The receiver's and the release's distribution over the cross-section. Without a source, the
        table keeps every radial mode, and so serves any release.
    plug
        Whether the flow profile is flat.
    on_contour
        Whether the radial basis is the nodes of a complex `Contour`, in place of Bessel modes.
    orders, roots, waves
        The highest angular order, the number of radial modes, and the number of axial waves.
    spacing
        The step of Im q, which is 2 pi Pe over the period of the Fourier series.
    depth
        The e-folds by which the real part of q suppresses whatever travels a whole period.
    grid
        The times, in units of R²/D.
    patch
        The part of the cross-section that the radial modes cover.
    wall, peclet
        Particles on a wall do not diffuse along the tube, so exp(p² t) is no common factor. The
        blocks then include p², and the table serves this one Peclet number.
    """

    probe: CrossProfile
    source: CrossProfile | None
    plug: bool
    on_contour: bool
    orders: int
    roots: int
    waves: int
    spacing: float
    depth: float
    grid: Grid
    patch: Patch
    wall: Exchange | None = None
    peclet: float = 0.0

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(getattr(self, field.name) for field in fields(self)))

    def __hash__(self) -> int:
        return self._hash  # every response looks its tables up, so this is computed only once

    @property
    def basis(self) -> RadialBasis:
        """The Bessel modes, which are used unless the table is `on_contour`."""
        return radial_basis(self.orders, self.roots, self.plug, self.wall is not None, self.patch)

    @cached_property
    def q(self) -> Array:
        """The complex wave numbers times the Peclet number."""
        return self.spacing * (self.depth / (2 * np.pi) + 1j * np.arange(self.waves))

    def project(self, across: CrossProfile, slope: bool = False) -> Array:
        """Return the mean of each mode over a profile, shape (orders + 1, M).

        With `slope`, return its derivative by the profile's r. A wall adds a last entry of 0.
        """
        if self.on_contour:
            means = _contour(self).project(across)
        else:
            means = project(across, self.basis, slope)
        return (np.pad(means, ((0, 0), (0, 1))) if self.wall else means).astype(complex)

    def ends(self) -> tuple[Array, Array | None]:
        """Return the receiver's and the release's coefficients, each with a row for each order."""
        return self.project(self.probe), self.project(self.source) if self.source else None

    def blocks(self, order: Array, q: Array) -> Array:
        """Return the block of each pair of an angular order and a q, shape (pairs, M, M)."""
        fluid = np.arange(self.roots)
        if self.on_contour:
            blocks = _contour(self).blocks(q)
        else:
            blocks = -q[:, None, None] * self.basis.flow[order]
            # The norm of order 4 makes the sponge add only what diffusion does not already damp.
            diffusion = self.basis.k2[order]
            sponge = np.outer(np.abs(q), self.basis.sponge)
            blocks[:, fluid, fluid] -= np.sqrt(np.hypot(diffusion**2, sponge**2))
        if self.wall is None:
            return blocks
        blocks[:, fluid, fluid] += ((q / self.peclet) ** 2 - self.wall.decay)[:, None]
        edge = _contour(self).edge if self.on_contour else self.basis.edge[order]
        return np.asarray(np.pad(blocks, ((0, 0), (0, 1), (0, 1))) + self.wall.matrix(edge))


@lru_cache(maxsize=256)
def _contour(key: TableKey) -> Contour:
    """Return the contour that resolves the boundary layers of the waves that the taper keeps."""
    half_period_passed = np.pi / key.spacing  # the time in which the centre line covers it
    return contour(key.roots, *layers(abs(key.q[-1]) / 2, half_period_passed, key.grid.times))


_cache: LRUCache[object, Array] = LRUCache(_CACHE_BYTES, lambda entries: entries.nbytes)
_lock = Lock()


@cached(_cache, key=lambda key: key, lock=_lock)
def table(key: TableKey) -> Array:
    """Return probe @ exp(block t) @ source (the paper's eq:57) for every block and time.

    The shape is (orders + 1, waves, times, 1). If the key has no source, the last axis holds the M
    radial modes.
    """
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
    """Return the table for one source, shape (orders + 1, waves, times).

    With `slope`, return its derivative by the source's r. That needs a key without a source.
    """
    return table(key)[..., 0] if key.source else _for_source(key, source, slope)


def forget_tables() -> None:
    """Empty the cache of tables."""
    with _lock:
        _cache.clear()
