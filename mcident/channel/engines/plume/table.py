"""What a receiver sees of every mode, by the mean speed u of the particles on their way to it.

Over a time t, the characteristic function of u evolves by exp(-t k² - i omega V): the closed loop
of the paper's eq:49, for the wave number omega / (Pe t). Unlike a wave of fixed length, it changes
slowly with t, so a few times serve a whole octave. The closed loop is symmetric, so it is run from
the receiver backwards, and any release is then a dot product.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from threading import Lock

import numpy as np
from cachetools import LRUCache, cached

from mcident._types import Array
from mcident.channel.engines.plume.sizing import Reach
from mcident.channel.physics.across import CrossProfile, project
from mcident.channel.physics.radial import RadialBasis, radial_basis
from mcident.threads import in_threads

_CACHE_BYTES = 384 * 2**20
_CHUNK_ENTRIES = 2**15  # of a state that stays in the processor's cache while it is stepped


@dataclass(frozen=True)
class TableKey:
    """All that a table depends on. `slices` are those of the receiver."""

    reach: Reach
    slices: tuple[CrossProfile, ...]
    spacing: float
    count: int

    @property
    def basis(self) -> RadialBasis:
        reach = self.reach
        return radial_basis(reach.orders, reach.roots, reach.plug, False, reach.patch)

    @cached_property
    def frequencies(self) -> Array:
        """Half steps leave out 0, which would need a weight of its own."""
        return self.spacing * (np.arange(self.count) + 0.5)

    @cached_property
    def weights(self) -> Array:
        """Of the frequencies in their series, rolled off so that a sharp edge rings only nearby."""
        highest = self.spacing * self.count
        return np.asarray(self.spacing * np.exp(-6 * (self.frequencies / highest) ** 14))

    @property
    def nodes(self) -> Array:
        """Chebyshev's points within the octave, from 0 to 1 in the logarithm of time."""
        return _lobatto(2 + int(self.reach.depth / 3))

    @property
    def entries(self) -> int:
        modes = (self.reach.orders + 1) * self.reach.roots
        return len(self.nodes) * modes * len(self.slices) * self.count

    @property
    def steps(self) -> int:
        """Enough to follow the shear, and the mixing of the cross-section.

        No step may wind a wave beyond the finest mode, from where it would come back undamped.
        The wall lowers the scheme's order from four to about three.
        """
        reach = self.reach
        if reach.plug:
            return 1
        fineness = math.exp(reach.depth / 3)
        winding = 2 * self.frequencies[-1] * reach.patch.high / reach.radial_wave
        mixing = min(2 * reach.start, self.frequencies[-1] / 10) * 3 * fineness
        return math.ceil(max(fineness / 3, winding, mixing))


@lru_cache(maxsize=16)
def _lobatto(count: int) -> Array:
    return np.asarray((1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2)


@lru_cache(maxsize=256)
def _streamlines(basis: RadialBasis) -> tuple[Array, Array]:
    """The speeds (orders, M) and the axes (orders, M, M) in which the flow is diagonal."""
    speeds, axes = np.linalg.eigh(basis.flow)
    return speeds, axes


def _evolved(key: TableKey, orders: slice, time: float) -> Array:
    """The receiver's modes of these orders after this time, shape (orders, M, slices, frequencies).

    Diffusion is diagonal in the modes and the flow on the streamlines. They take turns by Chin's
    scheme of fourth order (Phys. Lett. A 226, 1997), whose middle step holds their commutator.
    """
    basis = key.basis
    speeds, axes = (part[orders] for part in _streamlines(basis))
    step = time / key.steps
    to_streamlines = axes.swapaxes(1, 2)
    diffusion = (to_streamlines * np.exp(-basis.k2[orders, None, :] * step / 2)) @ axes
    turn = key.frequencies / key.steps
    phase = (speeds[..., None] * turn)[:, :, None]
    commutator = ((1 - speeds)[..., None] * turn**2 * step / 9)[:, :, None]
    edge = np.exp(-1j * phase / 6)
    between = edge * edge
    middle = between * between * np.exp(commutator)

    def diffused(state: Array) -> Array:
        real = state.reshape(*speeds.shape, -1).view(float)
        return np.asarray((diffusion @ real).view(complex).reshape(state.shape))

    probes = np.stack([project(one, basis)[orders] for one in key.slices], axis=2)
    state = (to_streamlines @ probes)[..., None] * edge
    for left in reversed(range(key.steps)):
        state = diffused(state)
        state *= middle
        state = diffused(state)
        state *= between if left else edge
    real = state.reshape(*speeds.shape, -1).view(float)
    return np.asarray((axes @ real).view(complex).reshape(state.shape))


_cache: LRUCache[object, Array] = LRUCache(_CACHE_BYTES, lambda entries: entries.nbytes)
_lock = Lock()


@cached(_cache, key=lambda key: key, lock=_lock)
def table(key: TableKey) -> Array:
    """Complex, with shape (orders + 1, roots, nodes, slices, frequencies)."""
    reach = key.reach
    times = reach.start * 2.0**key.nodes
    shape = reach.orders + 1, reach.roots, len(times), len(key.slices), key.count
    result = np.empty(shape, complex)
    chunk = max(1, _CHUNK_ENTRIES // (reach.roots * len(key.slices) * key.count))
    tasks = [(slice(n, n + chunk), i) for n in range(0, shape[0], chunk) for i in range(len(times))]
    for one in key.slices:  # once, and not by every thread
        project(one, key.basis)

    def fill(task: int) -> None:
        orders, node = tasks[task]
        result[orders, :, node] = _evolved(key, orders, times[node])

    if result.size > 4 * _CHUNK_ENTRIES:
        in_threads(fill, range(len(tasks)))
    else:
        for task in range(len(tasks)):
            fill(task)
    return result


def forget_tables() -> None:
    with _lock:
        _cache.clear()
