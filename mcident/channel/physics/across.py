"""The distributions of releases and receivers over the cross-section. Lengths are in radii.

A release or a receiver is such a distribution times a profile along the tube, or a sum of such
products. Each is symmetric about its own angle, from which phi is measured here. The releases are
the paper's eq:66 and eq:67, and the point receiver is its eq:70.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.channel.numerics.series import cosines, gauss, lagrange
from mcident.channel.physics.along import AxialProfile, raised_cosine, raised_cosine_spectrum
from mcident.channel.physics.radial import RadialBasis

_AREA_NODES = 96  # nodes along each side, which give the area of a cut shape to 1e-6
_MAX_SLICES = 24


class Nodes(NamedTuple):
    """The nodes of a quadrature in polar coordinates, and their weights."""

    r: Array
    phi: Array
    weights: Array


def _node_count(basis: RadialBasis, size: float) -> int:
    """Return how many Gauss nodes integrate the finest mode over this length.

    The number is a multiple of 8, so that few distinct rules are computed.
    """
    return 8 * int(basis.waves * size / 16 + 3)


def _orders(basis: RadialBasis) -> Array:
    """Return the angular orders of a basis, which are multiples of its fold."""
    return basis.patch.fold * np.arange(len(basis.k2))


def _turns(basis: RadialBasis, phi: Array) -> Array:
    """Return the cosine of each order at these angles, shape (orders + 1, points)."""
    return cosines(np.cos(basis.patch.fold * phi), len(basis.k2))


@dataclass(frozen=True)
class CrossProfile:
    """A distribution over the cross-section, `size` wide and with its centre at the radius `r`."""

    r: float = 0.0
    size: float = 0.0

    symmetry: ClassVar[int] = 2  # on the axis, it holds only orders that are multiples of this

    @property
    def axisymmetric(self) -> bool:
        """Whether it is the same at every angle."""
        return False

    @property
    def analytic(self) -> bool:
        """Whether it is axisymmetric and has no edge between axis and wall."""
        return False

    @property
    def radii(self) -> tuple[float, float]:
        """The least and the greatest radius that it covers."""
        return max(self.r - self.size / 2, 0.0), min(self.r + self.size / 2, 1.0)

    @property
    def half_angle(self) -> float:
        """The angle that it covers to either side of its centre."""
        raise NotImplementedError

    def nodes(self, count: int) -> Nodes:
        """Return a quadrature of its half phi >= 0, with `count` nodes along each direction."""
        raise NotImplementedError

    def density(self, r: Array, phi: Array) -> Array:
        """Return its value at these points, scaled to a mean of 1 over the cross-section."""
        raise NotImplementedError

    def means(self, basis: RadialBasis) -> Array:
        """Return the mean of each mode over it, shape (orders + 1, roots)."""
        r, phi, weights = self.nodes(_node_count(basis, self.size))
        return basis.integrate(r, _turns(basis, phi) * weights)

    def slices(
        self, along: AxialProfile, wave: float, depth: float
    ) -> list[tuple["CrossProfile", AxialProfile]]:
        """Return pairs of a distribution and an axial profile, whose products add up to the shape.

        Only a sphere needs more than one pair. The sum is accurate for a field whose axial spectrum
        has fallen by `depth` e-folds at the wave number `wave`.
        """
        return [(self, along)]


@dataclass(frozen=True)
class Disc(CrossProfile):
    """The whole cross-section, with the density (beta + 1) (1 - r²)^beta."""

    size: float = 2.0
    beta: float = 0.0

    @property
    def axisymmetric(self) -> bool:
        return True

    @property
    def analytic(self) -> bool:
        return True

    @property
    def half_angle(self) -> float:
        return math.pi

    def weight(self, u: Array) -> Array:
        """Return its density at u = 1 - r², which may be complex."""
        return np.asarray((self.beta + 1) * u**self.beta)

    def density(self, r: Array, phi: Array) -> Array:
        return self.weight(1 - r**2)

    def nodes(self, count: int) -> Nodes:
        x, weights = special.roots_jacobi(count, self.beta, 0)
        return Nodes(np.sqrt((x + 1) / 2), np.zeros(count), weights / weights.sum())

    def means(self, basis: RadialBasis) -> Array:
        result = np.zeros(basis.k2.shape)
        if self.beta == 0:
            result[0, 0] = math.sqrt(basis.patch.area)  # only the flat mode has a mean
        else:
            r, _, weights = self.nodes(int(basis.waves / 2) + 8)
            result[0] = basis.values(r)[0] @ weights
        return result


@dataclass(frozen=True)
class Flux(Disc):
    """The whole cross-section, weighted by the local speed as a share of the centre line's."""

    def weight(self, u: Array) -> Array:
        return u

    def means(self, basis: RadialBasis) -> Array:
        result = np.zeros(basis.k2.shape)
        result[0] = math.sqrt(basis.patch.area) * basis.flow[0, 0]
        return result


@dataclass(frozen=True)
class Point(CrossProfile):
    """A receiver so small that the concentration is uniform within it."""

    @property
    def axisymmetric(self) -> bool:
        return self.r == 0

    @property
    def analytic(self) -> bool:
        return self.r == 0

    @property
    def half_angle(self) -> float:
        return math.pi if self.r == 0 else 0.0

    def nodes(self, count: int) -> Nodes:
        return Nodes(np.array([self.r]), np.zeros(1), np.ones(1))


@dataclass(frozen=True)
class Bump(CrossProfile):
    """A point release: the product of raised cosines, `size` wide in r and `arc` wide in phi.

    Either width may be 0. The axis and the wall cut it off.
    """

    arc: float = 0.0

    @property
    def half_angle(self) -> float:
        return self.arc / 2

    def _radial(self, count: int) -> tuple[Array, Array, Array]:
        """Return the nodes of a quadrature in r, their weights, and the weights' slopes by `r`."""
        nodes, weights = gauss(count)
        low, high = self.radii
        r = low + (high - low) * nodes
        phase = 2 * np.pi * (r - self.r) / self.size
        mass = weights * r * (1 + np.cos(phase))
        shares = mass / mass.sum()
        change = weights * r * np.sin(phase) * 2 * np.pi / self.size / mass.sum()
        return r, shares, change - shares * change.sum()

    def _angular(self, basis: RadialBasis) -> Array:
        """Return the mean of the cosine of each order over its arc, shape (orders + 1, 1)."""
        return raised_cosine_spectrum(_orders(basis) * self.arc / (2 * np.pi))[:, None]

    def nodes(self, count: int) -> Nodes:
        r, shares = self._radial(count)[:2] if self.size else (np.array([self.r]), np.ones(1))
        turns, weights = gauss(count)
        around = weights * raised_cosine(turns / 2)
        phi = np.tile(turns * self.arc / 2, len(r))
        return Nodes(np.repeat(r, count), phi, np.outer(shares, around / around.sum()).ravel())

    def density(self, r: Array, phi: Array) -> Array:
        nodes, weights = gauss(_AREA_NODES)
        low, high = self.radii
        radii = low + (high - low) * nodes
        radial_mass = (high - low) * weights @ (radii * raised_cosine((radii - self.r) / self.size))
        turn = (phi + np.pi) % (2 * np.pi) - np.pi
        shape = raised_cosine((r - self.r) / self.size) * raised_cosine(turn / self.arc)
        return np.asarray(np.pi * shape / (radial_mass * self.arc))

    def means(self, basis: RadialBasis) -> Array:
        if not self.size:
            return np.asarray(basis.values(np.array([self.r]))[:, :, 0] * self._angular(basis))
        r, shares, _ = self._radial(_node_count(basis, min(self.size, 1)))
        return basis.integrate(r, self._angular(basis) * shares)

    def slopes(self, basis: RadialBasis) -> Array:
        """Return the derivative of `means` by `r`."""
        if not self.size:
            return np.asarray(basis.slopes(np.array([self.r]))[:, :, 0] * self._angular(basis))
        r, _, change = self._radial(_node_count(basis, min(self.size, 1)))
        return basis.integrate(r, self._angular(basis) * change)


@dataclass(frozen=True)
class Square(CrossProfile):
    """The cross-section of a cube with the edge `size`. Two of its faces face the axis."""

    symmetry = 4

    @property
    def radii(self) -> tuple[float, float]:
        half = self.size / 2
        return max(self.r - half, 0.0), min(math.hypot(self.r + half, half), 1.0)

    @property
    def half_angle(self) -> float:
        return math.atan2(self.size / 2, self.r - self.size / 2)

    def _cells(self, count: int) -> tuple[Array, Array, Array]:
        """Return x, y and the area of the quadrature cells within the wall, for y > 0."""
        nodes, weights = gauss(count)
        top = min(self.size / 2, math.sqrt(1 - self.radii[0] ** 2))
        y = top * nodes[:, None]
        wall = np.sqrt(1 - y**2)
        low = np.maximum(self.r - self.size / 2, -wall)
        high = np.minimum(self.r + self.size / 2, wall)
        x = low + (high - low) * nodes
        area = top * weights[:, None] * (high - low) * weights
        return x.ravel(), np.broadcast_to(y, x.shape).ravel(), area.ravel()

    def nodes(self, count: int) -> Nodes:
        x, y, area = self._cells(count)
        return Nodes(np.hypot(x, y), np.arctan2(y, x), area / area.sum())

    def density(self, r: Array, phi: Array) -> Array:
        furthest = np.maximum(np.abs(r * np.cos(phi) - self.r), np.abs(r * np.sin(phi)))
        return np.where(furthest <= self.size / 2, np.pi * self.size / volume_of(self), 0.0)

    def volume(self) -> float:
        """Return the volume of the part of the cube that lies in the tube."""
        return 2 * float(self._cells(_AREA_NODES)[2].sum()) * self.size


@lru_cache(maxsize=_MAX_SLICES)
def _chords(count: int) -> Array:
    """Return Gauss-Jacobi nodes for the square of a sphere's chord over its diameter."""
    return np.asarray((special.roots_jacobi(count, 0, 0.5)[0] + 1) / 2)


@dataclass(frozen=True)
class Ball(CrossProfile):
    """The shadow of a sphere with the diameter `size`, weighted by its chords along the tube.

    A sphere is no product of a distribution and an axial profile, as its chords differ in length.
    The spectrum of a chord is therefore interpolated between those of `count` fixed lengths. The
    sphere is then a sum of `count` such products, called slices, and this is the slice `index`.
    """

    index: int = 0
    count: int = 1

    @property
    def axisymmetric(self) -> bool:
        return self.r == 0

    @property
    def half_angle(self) -> float:
        return math.asin(self.size / 2 / self.r) if self.size < 2 * self.r else math.pi

    def _cells(self, count: int) -> tuple[Array, Array, Array, Array]:
        """Return x, y, the chord over the diameter, and the volume of each quadrature cell.

        The cells lie within the wall, at y > 0. They are spaced by latitude and longitude, in which
        the sphere's rim is smooth.
        """
        nodes, weights = gauss(count)
        radius = self.size / 2
        latitude = np.pi / 2 * nodes[:, None]
        y = radius * np.sin(latitude)
        half = radius * np.cos(latitude)
        wall = np.sqrt(np.maximum(1 - y**2, 0))
        low = np.arcsin(np.clip((-wall - self.r) / half, -1, 1))
        high = np.arcsin(np.clip((wall - self.r) / half, -1, 1))
        longitude = low + (high - low) * nodes
        chord = np.cos(latitude) * np.cos(longitude)
        area = np.pi / 2 * weights[:, None] * (high - low) * weights * half * radius * chord
        x = self.r + half * np.sin(longitude)
        y = np.broadcast_to(y, x.shape)
        return x.ravel(), y.ravel(), chord.ravel(), (area * chord * self.size).ravel()

    def _share(self, chord: Array) -> Array:
        """Return the interpolation weight of this slice at these chords."""
        return lagrange(_chords(self.count), chord**2)[..., self.index]

    def nodes(self, count: int) -> Nodes:
        x, y, chord, volume = self._cells(count + 2 * self.count)
        return Nodes(np.hypot(x, y), np.arctan2(y, x), volume * self._share(chord) / volume.sum())

    def density(self, r: Array, phi: Array) -> Array:
        away = r**2 + self.r**2 - 2 * r * self.r * np.cos(phi)
        chord = np.sqrt(np.maximum(1 - 4 * away / self.size**2, 0))
        return np.asarray(np.pi * self.size * chord * self._share(chord) / volume_of(self))

    def volume(self) -> float:
        """Return the volume of the part of the sphere that lies in the tube."""
        return 2 * float(self._cells(_AREA_NODES)[3].sum())

    def means(self, basis: RadialBasis) -> Array:
        return np.asarray(_means_of_slices(replace(self, index=0), basis)[self.index])

    def _slices_needed(self, wave: float, depth: float) -> int:
        """Return the number of slices with which the interpolation errs by less than exp(-depth).

        It follows from the error bound of Chebyshev interpolation, for a sinc times a Gaussian.
        """
        for count in range(1, _MAX_SLICES):
            strongest = count / (math.e * depth) * (wave * self.size / 4) ** 2
            if 2 * strongest**count / math.factorial(2 * count + 1) < math.exp(-depth):
                return count
        return _MAX_SLICES

    def slices(
        self, along: AxialProfile, wave: float, depth: float
    ) -> list[tuple[CrossProfile, AxialProfile]]:
        count = self._slices_needed(wave, depth)
        if count > 4:  # few distinct numbers let more links share a table
            count = min(4 * math.ceil(count / 4), _MAX_SLICES)
        return [
            (
                replace(self, index=i, count=count),
                replace(along, width=self.size * math.sqrt(chord)),
            )
            for i, chord in enumerate(_chords(count))
        ]


@lru_cache(maxsize=8)
def _means_of_slices(ball: Ball, basis: RadialBasis) -> Array:
    """Return the `means` of all slices of a sphere, shape (slices, orders + 1, roots)."""
    x, y, chord, volume = ball._cells(_node_count(basis, ball.size) + ball.count)
    r = np.hypot(x, y)
    within = (basis.patch.low <= r) & (r <= basis.patch.high)
    shares = lagrange(_chords(ball.count), chord[within] ** 2).T * volume[within] / volume.sum()
    return basis.integrate(r[within], _turns(basis, np.arctan2(y, x)[within]) * shares[:, None])


@lru_cache(maxsize=256)
def volume_of(shape: Square | Ball) -> float:
    """Return the volume of a cube or a sphere within the tube, from a cache."""
    return shape.volume()


@lru_cache(maxsize=512)
def project(across: CrossProfile, basis: RadialBasis, slope: bool = False) -> Array:
    """Return the mean of each mode over a distribution, shape (orders + 1, roots), from a cache.

    With `slope`, return its derivative by the r of a point release.
    """
    if not slope:
        return across.means(basis)
    assert isinstance(across, Bump)
    return across.slopes(basis)
