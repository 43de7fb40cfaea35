"""The two bases along the tube in which a state is held. Lengths are in radii.

`Sines` serve a tube with absorbing ends, and `Waves` an open one. Both have the same methods.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.series import taper
from mcident.channel.physics.along import AxialProfile


@dataclass(frozen=True)
class Sines:
    """Orthonormal sines between absorbing ends, with 1 to `count` - 1 half waves.

    If `damped`, the highest ones are damped, since otherwise what reaches the outlet would return
    in them. The series is then also tapered, so that its error stays local.
    """

    length: float
    count: int
    damped: bool

    @property
    def size(self) -> int:
        """The number of real coefficients."""
        return self.count - 1

    @cached_property
    def waves(self) -> Array:
        """The magnitude of the wave number of each function."""
        return np.pi / self.length * np.arange(1, self.count)

    @property
    def curvature(self) -> Array:
        """The eigenvalue of d²/dz² for each function."""
        return -(self.waves**2)

    @property
    def damping(self) -> Array:
        """The artificial damping of each function, per unit of speed."""
        return np.asarray(self.damped * self.waves[-1] * (self.waves / self.waves[-1]) ** 8)

    @cached_property
    def _advection(self) -> Array:
        """The transpose of the matrix of -d/dz, which is the axial factor of the paper's eq:46a."""
        i = np.arange(1, self.count)
        j = i[:, None]
        odd = (i + j) % 2
        return np.asarray(-4 / self.length * odd * i * j / np.where(odd, i * i - j * j, 1))

    def view(self, coefficients: Array) -> Array:
        """Return the coefficients with one entry for each function, without copying them."""
        return coefficients

    def advect(self, coefficients: Array) -> Array:
        """Return the coefficients of -d/dz of a field."""
        flat = coefficients.reshape(-1, self.size) @ self._advection
        return flat.reshape(coefficients.shape)

    def values(self, z: Array, slope: bool = False) -> Array:
        """Return the functions or their slopes at these positions, shape (points, size)."""
        shapes = self.duals(z)
        if slope:
            shapes = np.sqrt(2 / self.length) * self.waves * np.cos(np.outer(z, self.waves))
        return shapes * taper(self.count)[1:] if self.damped else shapes

    def duals(self, z: Array) -> Array:
        """Return the coefficients of one particle at each position, shape (points, size)."""
        return np.asarray(np.sqrt(2 / self.length) * np.sin(np.outer(z, self.waves)))

    def probe(self, along: AxialProfile) -> Array:
        """Return the row that gives the mean of a field over this profile."""
        return np.asarray(self.values(np.array([along.z]))[0] * along.cosine_mean(self.waves))

    def source(self, along: AxialProfile) -> Array:
        """Return the coefficients of one particle that is spread over this profile."""
        return np.asarray(self.duals(np.array([along.z]))[0] * along.cosine_mean(self.waves))


@dataclass(frozen=True)
class Waves:
    """The functions exp(p (z - origin)) of an open tube, with a complex coefficient for each.

    A state holds each coefficient as two real numbers. The real part of p makes whatever travels a
    whole period fade by exp(-depth), so that particles leave for good.
    """

    origin: float
    period: float
    count: int
    depth: float

    @property
    def size(self) -> int:
        """The number of real coefficients."""
        return 2 * self.count

    @cached_property
    def p(self) -> Array:
        """The complex wave numbers."""
        return (self.depth + 2j * np.pi * np.arange(self.count)) / self.period

    @property
    def waves(self) -> Array:
        """The magnitude of the wave number of each function."""
        return np.abs(self.p)

    @property
    def curvature(self) -> Array:
        """The eigenvalue of d²/dz² for each function."""
        return self.p**2

    @property
    def damping(self) -> Array:
        """The artificial damping, of which these functions need none."""
        return np.zeros(self.count)

    def view(self, coefficients: Array) -> Array:
        """Return the coefficients with one entry for each function, without copying them."""
        return coefficients.view(complex)

    def advect(self, coefficients: Array) -> Array:
        """Return the coefficients of -d/dz of a field."""
        return np.asarray((coefficients.view(complex) * -self.p).view(float))

    def _rows(self, factor: Array, z: Array) -> Array:
        """Return real rows that sum the tapered series at z, with this factor on each term."""
        shapes = 2 * taper(self.count) * factor * np.exp(np.outer(z - self.origin, self.p))
        return np.asarray(shapes.conj().view(float))

    def values(self, z: Array, slope: bool = False) -> Array:
        """Return the functions or their slopes at these positions, shape (points, size)."""
        return self._rows(self.p**slope, z)

    def duals(self, z: Array) -> Array:
        """Return the coefficients of one particle at each position, shape (points, size)."""
        return np.asarray((np.exp(np.outer(self.origin - z, self.p)) / self.period).view(float))

    def probe(self, along: AxialProfile) -> Array:
        """Return the row that gives the mean of a field over this profile."""
        edge = np.array([along.z + along.width / 2])
        return np.asarray(self._rows(along.exponential_mean(-self.p), edge)[0])

    def source(self, along: AxialProfile) -> Array:
        """Return the coefficients of one particle that is spread over this profile."""
        edge = self.duals(np.array([along.z - along.width / 2]))[0].view(complex)
        return np.asarray((edge * along.exponential_mean(-self.p)).view(float))


Axial = Sines | Waves
