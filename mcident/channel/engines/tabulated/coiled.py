"""The blocks of a table for a coiled tube.

The secondary flow couples the angular orders, so a block would hold hundreds of modes. It is
therefore projected onto a few states, which are the cross-section's own responses at frequencies
and wave numbers of the table (rational Krylov reduction). A Galerkin projection keeps it stable.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.channel.engines.tabulated.tables import TableKey
from mcident.channel.physics.across import CrossProfile
from mcident.channel.physics.coil import StirredSection, modes_for
from mcident.channel.physics.link import Link
from mcident.channel.physics.reach import mean_speeds

_LEAST_STATES = 6
MAX_STATES = 64
_STATES_PER_MODE = 8
_TYPICAL_DEPTH = 2.0  # e-folds; the range of mean speeds within it holds most particles
_PLASTIC = 1.324717957  # its powers spread points evenly over a square, however many are taken


class _Reduced(NamedTuple):
    """The matrices of a `StirredSection` between a few states, and the release and the receiver."""

    mixing: Array
    flow: Array
    fluid: Array
    source: Array
    probe: Array


@dataclass(frozen=True)
class CoilKey(TableKey):
    """A table for one `stirring` number. Its `roots` count the states of the reduced blocks.

    `modes` is the least number of orders and of roots before the reduction. `angle` is the
    receiver's, from the outside of the bend.
    """

    stirring: float = 0.0
    modes: int = 0
    angle: float = 0.0

    @staticmethod
    def of(key: TableKey, link: Link) -> "CoilKey":
        """Return the key for a coiled link, from the one that it would have if it were straight."""
        straight = CoilKey(*(getattr(key, field.name) for field in fields(key)))
        return replace(
            straight,
            source=link.source,
            on_contour=False,
            roots=_LEAST_STATES,
            stirring=link.stirring,
            modes=modes_for(link.stirring),
            angle=link.angle,
        )

    def ends(self) -> tuple[Array, Array | None]:
        reduced = _reduced(self)
        return reduced.probe[None], reduced.source[None]

    def blocks(self, order: Array, q: Array) -> Array:
        reduced = _reduced(self)
        blocks = reduced.mixing - q[:, None, None] * reduced.flow
        if self.wall:
            blocks += ((q / self.peclet) ** 2)[:, None, None] * reduced.fluid
        return np.asarray(blocks)


def _samples(key: CoilKey) -> tuple[Array, Array]:
    """Return the Laplace variables s and the waves q at which the reduced blocks are exact.

    Particles with the mean speed u make a wave q oscillate at the frequency u Im(q).
    """
    time = math.sqrt(key.grid.times[0] * key.grid.times[-1])
    slowest, fastest = mean_speeds(time, _TYPICAL_DEPTH)
    index = np.arange(key.roots - 2)
    along, across = (0.5 + np.outer([1 / _PLASTIC, 1 / _PLASTIC**2], index)) % 1
    waves = key.q[-1].imag * along**2
    # The front and the tail are the sharpest features, so the speeds crowd towards both ends.
    speeds = slowest + (fastest - slowest) * special.sindg(90 * across) ** 2
    return 1 / time - 1j * waves * speeds, key.q[0] + 1j * waves


def _section(key: CoilKey) -> StirredSection:
    """A short coil needs more states for its sharp pulse, and these need more modes."""
    finer = max(key.modes + key.roots // _STATES_PER_MODE, key.roots // 2)
    orders = key.modes + key.roots // _STATES_PER_MODE if key.probe.axisymmetric else finer
    return StirredSection(key.stirring, orders, finer, key.wall)


@lru_cache(maxsize=16)
def _reduced(key: CoilKey) -> _Reduced:
    assert isinstance(key.source, CrossProfile)
    section = _section(key)
    source = section.means(key.source)
    probe = section.means(key.probe, key.angle)
    responses = [section.response(s, q, source) for s, q in zip(*_samples(key), strict=True)]
    states = np.linalg.qr(np.column_stack([source, section.flow @ source, *responses]))[0]
    duals = states.conj().T
    return _Reduced(
        mixing=duals @ (section.mixing @ states),
        flow=duals @ (section.flow @ states),
        fluid=(duals * section.fluid) @ states,
        source=duals @ source,
        probe=probe @ states,
    )
