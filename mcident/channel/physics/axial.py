"""The two bases along the tube in which a state is held. Lengths are in radii."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import taper
from mcident.channel.physics.along import AxialProfile


@dataclass(frozen=True)
class Sines:
    """Orthonormal sines between absorbing ends, with wave numbers 1..count-1.

    If `damped`, the top ones are absorbed: otherwise what reaches the outlet returns in them. The
    series is then also tapered, so that its error stays local.
    """

    length: float
    count: int
    damped: bool

    @property
    def size(self) -> int:
        return self.count - 1

    @cached_property
    def waves(self) -> Array:
        return np.pi / self.length * np.arange(1, self.count)

    @property
    def curvature(self) -> Array:
        return -(self.waves**2)

    @property
    def damping(self) -> Array:
        """Per unit speed."""
        return np.asarray(self.damped * self.waves[-1] * (self.waves / self.waves[-1]) ** 8)

    @cached_property
    def _advection(self) -> Array:
        """The transpose of G, the matrix of -d/dz (the axial factor of eq:46a)."""
        j, i = np.meshgrid(*2 * [np.arange(1, self.count)], indexing="ij")
        odd = (i + j) % 2
        return np.asarray(-4 / self.length * odd * i * j / np.where(odd, i * i - j * j, 1))

    def view(self, coefficients: Array) -> Array:
        return coefficients

    def advect(self, coefficients: Array) -> Array:
        flat = coefficients.reshape(-1, self.size) @ self._advection
        return flat.reshape(coefficients.shape)

    def values(self, z: Array, slope: bool = False) -> Array:
        """The basis at these positions, shape (points, size)."""
        shapes = self.duals(z)
        if slope:
            shapes = np.sqrt(2 / self.length) * self.waves * np.cos(np.outer(z, self.waves))
        return shapes * taper(self.count)[1:] if self.damped else shapes

    def duals(self, z: Array) -> Array:
        """The coefficients of a particle at each of these positions, shape (points, size)."""
        return np.asarray(np.sqrt(2 / self.length) * np.sin(np.outer(z, self.waves)))

    def probe(self, along: AxialProfile) -> Array:
        return np.asarray(self.values(np.array([along.z]))[0] * along.cosine_mean(self.waves))

    def source(self, along: AxialProfile) -> Array:
        return np.asarray(self.duals(np.array([along.z]))[0] * along.cosine_mean(self.waves))


@dataclass(frozen=True)
class Waves:
    """exp(p (z - origin)) for an open tube, as pairs of real numbers.

    The real part of p makes whatever travels a whole period fade by exp(-depth), so that
    particles leave for good.
    """

    origin: float
    period: float
    count: int
    depth: float

    @property
    def size(self) -> int:
        return 2 * self.count

    @cached_property
    def p(self) -> Array:
        return (self.depth + 2j * np.pi * np.arange(self.count)) / self.period

    @property
    def waves(self) -> Array:
        return np.abs(self.p)

    @property
    def curvature(self) -> Array:
        return self.p**2

    @property
    def damping(self) -> Array:
        return np.zeros(self.count)

    def view(self, coefficients: Array) -> Array:
        return coefficients.view(complex)

    def advect(self, coefficients: Array) -> Array:
        return np.asarray((coefficients.view(complex) * -self.p).view(float))

    def _rows(self, factor: Array, z: Array) -> Array:
        shapes = 2 * taper(self.count) * factor * np.exp(np.outer(z - self.origin, self.p))
        return np.asarray(shapes.conj().view(float))

    def values(self, z: Array, slope: bool = False) -> Array:
        return self._rows(self.p**slope, z)

    def duals(self, z: Array) -> Array:
        return np.asarray((np.exp(np.outer(self.origin - z, self.p)) / self.period).view(float))

    def probe(self, along: AxialProfile) -> Array:
        edge = np.array([along.z + along.width / 2])
        return np.asarray(self._rows(along.transform(-self.p)[0], edge)[0])

    def source(self, along: AxialProfile) -> Array:
        edge = self.duals(np.array([along.z - along.width / 2]))[0].view(complex)
        return np.asarray((edge * along.transform(-self.p)[0]).view(float))


Axial = Sines | Waves
