"""Releases and receivers as the modal solver sees them. A new shape is added here.

The releases are the paper's eq:66 and eq:67, and the point receiver is its eq:70.

Each shape is a product of a distribution over the cross-section, symmetric about its own angle,
and a profile along the tube.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.channel.numerics.series import gauss
from mcident.channel.physics.radial import RadialBasis
from mcident.experiment.experiment import Experiment
from mcident.experiment.rig import Receiver, Release


@dataclass(frozen=True)
class CrossProfile:
    """A distribution over the cross-section.

    `size` is the radial width of a bump, the edge of a square, or the exponent of a disc.
    """

    kind: Literal["disc", "flux", "bump", "point", "square"]
    r: float = 0.0
    size: float = 0.0
    arc: float = 0.0

    @property
    def axisymmetric(self) -> bool:
        return self.kind in ("disc", "flux") or (self.kind == "point" and self.r == 0)

    @property
    def radii(self) -> tuple[float, float]:
        """The least and the greatest that it covers."""
        if self.kind in ("disc", "flux"):
            return 0.0, 1.0
        half = self.size / 2
        corner = np.hypot(self.r + half, half * (self.kind == "square"))
        return max(self.r - half, 0.0), min(float(corner), 1.0)

    @property
    def half_angle(self) -> float:
        """How far it reaches to either side of its own angle."""
        if self.kind == "square":
            return float(np.arctan2(self.size / 2, self.r - self.size / 2))
        return np.pi if self.axisymmetric else self.arc / 2


def _bump(across: CrossProfile, count: int, orders: Array, slope: bool) -> tuple[Array, Array]:
    nodes, weights = gauss(count)
    low, high = max(across.r - across.size / 2, 0.0), min(across.r + across.size / 2, 1.0)
    r = low + (high - low) * nodes
    phase = 2 * np.pi * (r - across.r) / across.size
    mass = weights * r * (1 + np.cos(phase))
    radial = mass / mass.sum()
    if slope:
        change = weights * r * np.sin(phase) * 2 * np.pi / across.size / mass.sum()
        radial = change - radial * change.sum()
    return r, np.outer(raised_cosine_spectrum(orders * across.arc / (2 * np.pi)), radial)


def _square_nodes(across: CrossProfile, count: int) -> tuple[Array, Array, Array]:
    """Nodes x, y and areas over the half y > 0 of the part of the square inside the wall."""
    nodes, weights = gauss(count)
    near = max(across.r - across.size / 2, 0.0)
    top = min(across.size / 2, np.sqrt(1 - near**2))
    y = top * nodes[:, None]
    wall = np.sqrt(1 - y**2)
    low = np.maximum(across.r - across.size / 2, -wall)
    high = np.minimum(across.r + across.size / 2, wall)
    x = low + (high - low) * nodes
    area = top * weights[:, None] * (high - low) * weights
    return x.ravel(), np.broadcast_to(y, x.shape).ravel(), area.ravel()


@lru_cache(maxsize=512)
def project(across: CrossProfile, basis: RadialBasis, slope: bool = False) -> Array:
    """The mean of each mode over a profile, shape (orders + 1, roots), or its derivative by r."""
    n, waves = basis.patch.fold * np.arange(len(basis.k2)), basis.waves
    if across.kind == "point":
        return basis.values(np.array([across.r]))[:, :, 0]
    if across.kind == "bump":
        return basis.integrate(
            *_bump(across, 8 * int(waves * min(across.size, 1) / 16 + 3), n, slope)
        )
    if across.kind == "square":
        x, y, area = _square_nodes(across, 8 * int(waves * min(across.size, 2) / 20 + 3))
        turn = np.cos(np.outer(n, np.arctan2(y, x)))
        return basis.integrate(np.hypot(x, y), turn * area / area.sum())
    result, even = np.zeros(basis.k2.shape), np.sqrt(basis.patch.area)  # the flat mode's mean
    if across.kind == "flux":
        result[0] = even * basis.flow[0, 0]
    elif across.size == 0:
        result[0, 0] = even
    else:
        u, weights = special.roots_jacobi(int(waves / 2) + 8, across.size, 0)
        result = basis.integrate(np.sqrt((u + 1) / 2), np.outer(n == 0, weights / weights.sum()))
    return result


def raised_cosine_spectrum(cycles: Array) -> Array:
    """The mean cosine over a raised cosine whose full width holds `cycles` periods."""
    return np.asarray(np.sinc(cycles) + (np.sinc(cycles - 1) + np.sinc(cycles + 1)) / 2)


@dataclass(frozen=True)
class AxialProfile:
    """A profile of unit area along the tube: a raised cosine if `smooth`, else a rectangle."""

    z: float
    width: float
    smooth: bool

    def cosine_mean(self, wave: Array) -> Array:
        """The mean of cos(wave (z' - z)) over the profile."""
        cycles = wave * self.width / (2 * np.pi)
        return raised_cosine_spectrum(cycles) if self.smooth else np.sinc(cycles)

    def transform(self, rate: Array) -> tuple[Array, Array]:
        """The mean of exp(rate x), x measured from one edge, and its derivative by the rate.

        It cannot overflow for rates with a negative real part.
        """
        if self.width == 0:
            return np.ones_like(rate), np.zeros_like(rate)
        u = rate * self.width
        grown = np.expm1(u)
        value = grown / u
        slope = (grown + 1 - value) / u
        if self.smooth:
            pole = 1 + (u / (2 * np.pi)) ** 2
            value = value / pole
            slope = (slope - value * u / (2 * np.pi**2)) / pole
        return value, slope * self.width


def source_profile(release: Release, radius: float) -> CrossProfile:
    if release.shape == "uniform":
        return CrossProfile("disc", size=release.beta)
    r, width = (release.r or 0.0) / radius, (release.r_width or 0.0) / radius
    return CrossProfile("bump", r, width, release.phi_width or 0.0)


def probe_profile(receiver: Receiver, radius: float) -> CrossProfile:
    r = (receiver.r or 0.0) / radius
    if receiver.shape == "box":
        return CrossProfile("square", r, receiver.window / radius)
    if receiver.shape == "point":
        return CrossProfile("point", r)
    return CrossProfile("flux" if receiver.is_flux else "disc")


@lru_cache(maxsize=256)
def _square_area(across: CrossProfile) -> float:
    return 2 * float(_square_nodes(across, 96)[2].sum())


def receiver_size(experiment: Experiment, receiver: Receiver) -> float:
    """The signal for one evenly mixed particle per radius of tube; per unit v0 for an outlet."""
    radius = experiment.channel.radius
    if receiver.shape == "point":
        return (receiver.volume or 0.0) / (np.pi * radius**3)
    if receiver.shape == "box":
        return receiver.window / radius * _square_area(probe_profile(receiver, radius)) / np.pi
    return (receiver.window if receiver.shape == "section" else 1.0) / radius
