"""Tables of the characteristic function of the mean speed u of the particles that a receiver sees.

Over a time t, the radial modes of that function evolve by exp(-t k² - i omega V). This is the
paper's eq:49 for the wave number omega / (Pe t). Unlike a wave of fixed length, it changes slowly
with t, so interpolation between a few times serves a whole octave. The matrix is symmetric, so the
evolution starts from the receiver, and the result for any release is then a dot product.
"""

import math
from collections.abc import Iterator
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
_CHUNK_ENTRIES = 2**14  # a state of this size stays in the processor's cache while it is stepped


@dataclass(frozen=True)
class OctaveKey:
    """Everything that the table of one octave depends on.

    `slices` are those of the receiver. There are `count` frequencies omega, `spacing` apart.
    """

    reach: Reach
    slices: tuple[CrossProfile, ...]
    spacing: float
    count: int

    @property
    def basis(self) -> RadialBasis:
        """The radial modes of the patch that the particles can reach."""
        reach = self.reach
        return radial_basis(reach.orders, reach.roots, reach.plug, False, reach.patch)

    @cached_property
    def frequencies(self) -> Array:
        """The values of omega. They lie at half steps, since 0 would need a weight of its own."""
        return self.spacing * (np.arange(self.count) + 0.5)

    @cached_property
    def weights(self) -> Array:
        """The weight of each frequency, tapered so that a sharp edge rings only nearby."""
        highest = self.spacing * self.count
        return np.asarray(self.spacing * np.exp(-6 * (self.frequencies / highest) ** 14))

    @property
    def nodes(self) -> Array:
        """The table's times, as Chebyshev-Lobatto points in log2(t / start of the octave)."""
        return _lobatto(2 + int(self.reach.depth / 3))

    @property
    def entries(self) -> int:
        """The number of complex values in the table."""
        modes = (self.reach.orders + 1) * self.reach.roots
        return len(self.nodes) * modes * len(self.slices) * self.count

    @property
    def steps(self) -> int:
        """The number of time steps that follow both the shear and the mixing of the cross-section.

        No step may shear a wave beyond the finest mode, from where it would come back undamped.
        The wall lowers the order of the splitting from four to about three.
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
    """Return the eigenvalues (orders, M) and eigenvectors (orders, M, M) of the flow's matrix.

    Each eigenvector is a ring of the cross-section, and its eigenvalue is the speed of that ring.
    """
    speeds, axes = np.linalg.eigh(basis.flow)
    return speeds, axes


def _applied(matrices: Array, state: Array) -> Array:
    """Apply real matrices (orders, M, M) to a complex state (orders, M, slices, frequencies)."""
    # Single precision would be quicker, but would spoil finite differences by a receiver's place.
    real = state.reshape(*state.shape[:2], -1).view(float)
    return np.asarray((matrices @ real).view(complex).reshape(state.shape))


def _evolved(key: OctaveKey, orders: slice) -> Iterator[Array]:
    """Yield the receiver's modes at each of the table's times, shape (orders, M, slices, omega).

    Diffusion is diagonal in the modes, and the flow is diagonal on the streamlines. They take turns
    in Chin's splitting of fourth order (Phys. Lett. A 226, 1997): 1/6 of the flow, 1/2 of the
    diffusion, 2/3 of the flow with a commutator term, 1/2 of the diffusion, and 1/6 of the flow.
    """
    basis = key.basis
    steps = key.steps
    speeds, to_modes = (part[orders] for part in _streamlines(basis))
    to_streamlines = to_modes.swapaxes(1, 2)
    # The flow turns each phase by the same angle in a step, whatever the time is. The frequencies
    # are evenly spaced, so a running product gives all of them.
    lowest = np.exp(-1j * speeds * key.frequencies[0] / (6 * steps))[:, :, None, None]
    sixth = np.repeat(lowest**2, key.count, axis=3)
    sixth[..., :1] = lowest
    np.multiply.accumulate(sixth, axis=3, out=sixth)
    third = sixth * sixth
    two_thirds = third * third
    # The commutator is the squared gradient of the speed, which is 4 r² = 4 (1 - speed).
    commutator = (1 - speeds)[:, :, None, None] * (key.frequencies / steps) ** 2 / 9
    probes = np.stack([project(one, basis)[orders] for one in key.slices], axis=2)
    first_state = (to_streamlines @ probes)[..., None] * sixth

    for time in key.reach.start * 2.0**key.nodes:
        step = time / steps
        diffusion = (to_streamlines * np.exp(-basis.k2[orders, None, :] * step / 2)) @ to_modes
        middle = two_thirds * np.exp(commutator * step)
        state = first_state
        for steps_left in reversed(range(steps)):
            state = _applied(diffusion, state)
            state *= middle
            state = _applied(diffusion, state)
            state *= third if steps_left else sixth  # the next step begins with a sixth as well
        yield _applied(to_modes, state)


_cache: LRUCache[object, Array] = LRUCache(_CACHE_BYTES, lambda entries: entries.nbytes)
_lock = Lock()


@cached(_cache, key=lambda key: key, lock=_lock)
def table(key: OctaveKey) -> Array:
    """Return the table of an octave, shape (orders + 1, roots, nodes, slices, frequencies)."""
    reach = key.reach
    shape = reach.orders + 1, reach.roots, len(key.nodes), len(key.slices), key.count
    result = np.empty(shape, complex)
    chunk = max(1, _CHUNK_ENTRIES // (reach.roots * len(key.slices) * key.count))
    for one in key.slices:  # this fills the cache once, before the threads ask for it
        project(one, key.basis)

    def fill(first_order: int) -> None:
        orders = slice(first_order, first_order + chunk)
        for node, state in enumerate(_evolved(key, orders)):
            result[orders, :, node] = state

    in_threads(fill, range(0, shape[0], chunk))
    return result


def forget_tables() -> None:
    """Empty the cache of tables."""
    with _lock:
        _cache.clear()
