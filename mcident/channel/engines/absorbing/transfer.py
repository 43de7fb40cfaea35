"""The transfer function of a path among absorbers, in the solver's units."""

import math
from collections.abc import Sequence

import numpy as np
from cachetools import LRUCache

from mcident._types import Array
from mcident.channel.engines.absorbing.basis import Sizes, layered_basis
from mcident.channel.engines.absorbing.stretches import Field, Waves, compartments
from mcident.channel.engines.laplace.roots import all_roots
from mcident.channel.physics.absorbers import Absorber
from mcident.channel.physics.across import project
from mcident.channel.physics.link import Link
from mcident.channel.physics.path import Path

_KEPT_BYTES = 60e6  # of the waves, which receivers and finite differences share


def is_cut_off(path: Path) -> bool:
    """Whether an absorbing cross-section lies between the whole release and the whole receiver."""
    link = path.link
    low = link.end.z - link.end.width / 2
    high = link.end.z + link.end.width / 2
    reached = compartments(path.absorbers, link.length, link.start)
    if path.taken and path.taken.is_section:
        return not any(path.taken.low in ends for ends in reached)
    return not any(begin < high and low < end for begin, end in reached)


def _bytes_of(waves: Waves) -> float:
    return min(float(sum(part.nbytes for part in waves)), _KEPT_BYTES)


class Transfers:
    """Evaluates transfer functions, and keeps the eigenproblems that it has solved for them.

    `work` counts the size of those eigenproblems cubed, whether they were kept or not.
    """

    def __init__(self, depth: float) -> None:
        self._depth = depth
        self._kept: LRUCache[object, Waves] = LRUCache(_KEPT_BYTES, _bytes_of)
        self.work = 0.0

    def _waves(self, link: Link, sizes: Sizes, order: int, s: Array, uptake: float) -> Waves:
        key = link.peclet, link.plug, link.wall, sizes[1:], order, s.tobytes(), uptake
        if (waves := self._kept.get(key)) is None:
            basis = layered_basis(sizes, link.plug)
            edge = basis.edge[order]
            in_fluid = s + (link.wall.decay if link.wall else 0.0)
            at_wall = 2 * uptake + (link.wall.admittance(s) if link.wall else 0 * s)
            fixed = basis.stiffness[order] + in_fluid[:, None, None] * np.eye(len(edge))
            fixed += at_wall[:, None, None] * np.outer(edge, edge)
            mu, vectors = all_roots(fixed, link.peclet * basis.flow[order])
            waves = Waves(mu, vectors, -np.linalg.inv(vectors)[..., len(edge) :])
            self._kept[key] = waves
        return waves

    def _field(
        self,
        link: Link,
        absorbers: Sequence[Absorber],
        length: float | None,
        sizes: Sizes,
        order: int,
        s: Array,
    ) -> Field:
        across = project(link.source, layered_basis(sizes, link.plug))[order]
        self.work += len(s) * (2 * len(across)) ** 3

        def waves_for(uptake: float) -> Waves:
            return self._waves(link, sizes, order, s, uptake)

        return Field(absorbers, length, waves_for, across, link.start)

    def _seen(self, field: Field, link: Link, sizes: Sizes, order: int) -> Array:
        """Return the response of a receiver that takes nothing."""
        basis = layered_basis(sizes, link.plug)
        slices = link.slices(math.sqrt(2 * self._depth) / link.front, self._depth)
        return np.asarray(sum(field.mean(c.end) @ project(c.probe, basis)[order] for c in slices))

    def shadowed(self, path: Path, sizes: Sizes, s: Array, orders: range) -> Array:
        """Return the response of each of these angular orders, shape (orders, s)."""
        link = path.link
        rows = []
        for order in orders:
            field = self._field(link, path.absorbers, link.length, sizes, order, s)
            if not (taken := path.taken):
                rows.append(self._seen(field, link, sizes, order))
            elif taken.is_section:
                rows.append(field.inflow(taken.low)[:, 0])
            else:
                edge = layered_basis(sizes, link.plug).edge[0]
                rows.append(2 * taken.uptake * field.integral(taken.low, taken.high) @ edge)
        return np.array(rows)

    def unshadowed(self, path: Path, sizes: Sizes, s: Array, orders: range) -> Array:
        """Return the same for an open tube, in which a cross-section counts what flows through."""
        link = path.link
        fields = ((self._field(link, (), None, sizes, order, s), order) for order in orders)
        rows = np.array([self._seen(field, link, sizes, order) for field, order in fields])
        return rows * link.peclet if path.taken else rows
