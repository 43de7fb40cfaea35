"""A radial basis on a complex contour, for a release and a receiver that are both smooth.

Shear winds a wave into ever finer rings, and the late signal comes from an ever thinner layer at
the wall. The number of Bessel modes that this needs grows in proportion to time. But if the release
and the receiver are analytic in u = 1 - r², the integral from the wall to the axis may follow a
path through the complex plane (complex scaling), on which the rings decay instead of oscillating.
A few polynomials on that path then suffice, with nodes crowded into the layers at its two ends.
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
    """Lagrange polynomials on the nodes `u`, scaled so that their mass matrix is the identity.

    `scale` holds the square roots of the quadrature weights, and `stiffness` is the matrix of minus
    the Laplacian. `on_axis` and `edge` are the polynomials' values on the axis and at the wall.
    """

    u: Array
    scale: Array
    stiffness: Array
    on_axis: Array
    edge: Array

    def blocks(self, q: Array) -> Array:
        """Return the matrix -stiffness - q u for each q, shape (waves, nodes, nodes)."""
        blocks = np.repeat(-self.stiffness[None], len(q), axis=0)
        nodes = np.arange(len(self.u))
        blocks[:, nodes, nodes] -= q[:, None] * self.u
        return blocks

    def project(self, across: CrossProfile) -> Array:
        """Return the mean of each polynomial over a `Disc` or on the axis, shape (1, nodes)."""
        if isinstance(across, Disc):
            return np.asarray(self.scale * across.weight(self.u))[None]
        return self.on_axis[None]


def layers(q: float, passage: float, times: Array) -> tuple[float, float]:
    """Return the least thickness in u of the layers at the wall and on the axis, for a wave q.

    Shear thins a layer as 1 / (q t), until diffusion stops it. The axis matters only until the time
    `passage`, by which the particles on it have gone by.
    """
    wall = np.maximum(1 / (q * times), np.minimum(np.sqrt(4 * times), (4 / q) ** (1 / 3)))
    early = np.minimum(times, passage)
    axis = np.maximum(1 / (q * early), np.minimum(4 * early, 2 / np.sqrt(q)))
    return float(wall.min()), float(axis.min())


@lru_cache(maxsize=32)
def _nodal(nodes: int) -> tuple[Array, Array]:
    """Return the slopes of Lagrange's polynomials at the Gauss nodes, and their values at 1."""
    x = 2 * gauss(nodes)[0] - 1
    to_series = np.linalg.inv(legendre.legvander(x, nodes - 1))
    return legendre.legvander(x, nodes - 2) @ legendre.legder(2 * to_series), to_series.sum(axis=0)


def _offset(layer: float) -> float:
    """Return the distance from an end below which the crowding of the nodes stops."""
    return min(_CROWDING * layer / max(1 - _CROWDING * layer, 1e-4), 1e4)


@lru_cache(maxsize=256)
def contour(nodes: int, wall: float, axis: float) -> Contour:
    """Return a contour with so many nodes, for layers of these thicknesses at its two ends."""
    s, weights = gauss(nodes)
    # The real part x of the path is chosen so that log((x + a) / (1 - x + b)) is linear in s.
    a = _offset(wall)
    b = _offset(axis)
    low = np.log(a / (1 + b))
    high = np.log((1 + a) / b)
    ratio = np.exp(low + (high - low) * s)
    x = (ratio * (1 + b) - a) / (1 + ratio)
    dx_ds = (high - low) * (x + a) * (1 - x + b) / (1 + a + b)
    u = x - 1j * _BEND * x * (1 - x)
    du_ds = dx_ds * (1 - 1j * _BEND * (1 - 2 * x))

    scale = np.sqrt(weights * du_ds / np.sum(weights * du_ds))
    slopes, at_end = _nodal(nodes)
    slopes = slopes / scale
    # In terms of u, the Laplacian is d/du 4 (1 - u) d/du.
    stiffness = slopes.T @ (slopes * (4 * (1 - u) * weights / du_ds)[:, None])
    return Contour(u, scale, stiffness, on_axis=at_end / scale, edge=at_end[::-1] / scale)
