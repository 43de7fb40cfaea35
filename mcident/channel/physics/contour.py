"""Radial coordinates for the blocks when release and receiver both span the cross-section.

Shear winds a wave into ever finer rings, and the late signal comes from an ever thinner layer at
the wall. Bessel modes need a number in proportion to time for that. But if release and receiver
are analytic in u = 1 - r², the path from wall to axis may be bent into the complex plane, where
the rings decay instead of oscillating. The same closed loop is then resolved by polynomials on
that path, with nodes crowded into the layers at its two ends.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

from mcident._types import Array
from mcident.channel.numerics.series import gauss
from mcident.channel.physics.across import CrossProfile, Disc

# The slope of the path at its ends. From 1 on, diffusion along it would no longer decay.
_BEND = 0.75
# Gauss nodes crowd at the ends by themselves, so a layer needs help only below 1 / _CROWDING.
_CROWDING = 16.0


@dataclass(frozen=True, eq=False)
class Contour:
    """A basis of nodal polynomials, scaled so that their mass matrix is the identity."""

    u: Array
    scale: Array  # the square roots of the quadrature weights
    stiffness: Array
    on_axis: Array
    edge: Array  # the values at the wall

    def blocks(self, q: Array) -> Array:
        blocks = np.repeat(-self.stiffness[None], len(q), axis=0)
        nodes = np.arange(len(self.u))
        blocks[:, nodes, nodes] -= q[:, None] * self.u
        return blocks

    def project(self, across: CrossProfile) -> Array:
        """Shape (1, nodes), like the projection on Bessel modes of order 0."""
        if isinstance(across, Disc):
            return np.asarray(self.scale * across.weight(self.u))[None]
        return self.on_axis[None]


def layers(q: float, passage: float, times: Array) -> tuple[float, float]:
    """The thinnest layers, in u, at the wall and on the axis, for waves up to q.

    Diffusion keeps them from thinning further. The axis matters only until the `passage` time.
    """
    wall = np.maximum(1 / (q * times), np.minimum(np.sqrt(4 * times), (4 / q) ** (1 / 3)))
    early = np.minimum(times, passage)
    axis = np.maximum(1 / (q * early), np.minimum(4 * early, 2 / np.sqrt(q)))
    return float(wall.min()), float(axis.min())


@lru_cache(maxsize=32)
def _nodal(nodes: int) -> tuple[Array, Array]:
    """The slopes of the nodal polynomials at the nodes, and their values at the far end."""
    x = 2 * gauss(nodes)[0] - 1
    to_series = np.linalg.inv(legendre.legvander(x, nodes - 1))
    return legendre.legvander(x, nodes - 2) @ legendre.legder(2 * to_series), to_series.sum(axis=0)


@lru_cache(maxsize=256)
def contour(nodes: int, wall: float, axis: float) -> Contour:
    s, weights = gauss(nodes)
    # log((x + a) / (1 - x + b)) runs linearly with s.
    a, b = (
        min(_CROWDING * layer / max(1 - _CROWDING * layer, 1e-4), 1e4) for layer in (wall, axis)
    )
    low = np.log(a / (1 + b))
    high = np.log((1 + a) / b)
    ratio = np.exp(low + (high - low) * s)
    x = (ratio * (1 + b) - a) / (1 + ratio)
    u = x - 1j * _BEND * x * (1 - x)
    pace = (high - low) * (x + a) * (1 - x + b) / (1 + a + b) * (1 - 1j * _BEND * (1 - 2 * x))
    scale = np.sqrt(weights * pace / np.sum(weights * pace))
    slopes, at_end = (part / scale for part in _nodal(nodes))
    stiffness = slopes.T @ (slopes * (4 * (1 - u) * weights / pace)[:, None])
    return Contour(u, scale, stiffness, at_end, _nodal(nodes)[1][::-1] / scale)
