"""Releases and receivers as the modal solver sees them. A new shape is added here.

Each shape is a product of a distribution over the cross-section, symmetric about its own angle,
and a profile along the tube.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from mcident._types import Array
from mcident.channel.radial import radial_basis
from mcident.experiment.experiment import Experiment
from mcident.experiment.rig import Receiver


@lru_cache(maxsize=64)
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = special.roots_legendre(count)
    return (nodes + 1) / 2, weights / 2


@dataclass(frozen=True)
class Spot:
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


def _bump(spot: Spot, count: int, orders: Array, slope: bool) -> tuple[Array, Array]:
    nodes, weights = gauss(count)
    low, high = max(spot.r - spot.size / 2, 0.0), min(spot.r + spot.size / 2, 1.0)
    r = low + (high - low) * nodes
    phase = 2 * np.pi * (r - spot.r) / spot.size
    mass = weights * r * (1 + np.cos(phase))
    radial = mass / mass.sum()
    if slope:
        change = weights * r * np.sin(phase) * 2 * np.pi / spot.size / mass.sum()
        radial = change - radial * change.sum()
    return r, np.outer(raised_cosine_spectrum(orders * spot.arc / (2 * np.pi)), radial)


def _square_nodes(spot: Spot, count: int) -> tuple[Array, Array, Array]:
    """Nodes x, y and areas over the half y > 0 of the part of the square inside the wall."""
    nodes, weights = gauss(count)
    near = max(spot.r - spot.size / 2, 0.0)
    top = min(spot.size / 2, np.sqrt(1 - near**2))
    y = top * nodes[:, None]
    wall = np.sqrt(1 - y**2)
    low, high = np.maximum(spot.r - spot.size / 2, -wall), np.minimum(spot.r + spot.size / 2, wall)
    x = low + (high - low) * nodes
    area = top * weights[:, None] * (high - low) * weights
    return x.ravel(), np.broadcast_to(y, x.shape).ravel(), area.ravel()


@lru_cache(maxsize=512)
def project(spot: Spot, orders: int, roots: int, plug: bool, slope: bool = False) -> Array:
    """The mean of each mode over the spot, shape (orders + 1, roots), or its derivative by r."""
    basis = radial_basis(orders, roots, plug)
    n = np.arange(orders + 1)
    waves = np.sqrt(basis.k2.max())
    if spot.kind == "point":
        return basis.values(np.array([spot.r]))[:, :, 0]
    if spot.kind == "bump":
        return basis.integrate(*_bump(spot, 8 * int(waves * min(spot.size, 1) / 16 + 3), n, slope))
    if spot.kind == "square":
        x, y, area = _square_nodes(spot, 8 * int(waves * min(spot.size, 2) / 20 + 3))
        turn = np.cos(np.outer(n, np.arctan2(y, x)))
        return basis.integrate(np.hypot(x, y), turn * area / area.sum())
    result = np.zeros((orders + 1, roots))
    if spot.kind == "flux":
        result[0] = basis.flow[0, 0]
    elif spot.size == 0:
        result[0, 0] = 1.0
    else:
        u, weights = special.roots_jacobi(int(waves / 2) + 8, spot.size, 0)
        result = basis.integrate(np.sqrt((u + 1) / 2), np.outer(n == 0, weights / weights.sum()))
    return result


def raised_cosine_spectrum(cycles: Array) -> Array:
    """The mean cosine over a raised cosine whose full width holds `cycles` periods."""
    return np.asarray(np.sinc(cycles) + (np.sinc(cycles - 1) + np.sinc(cycles + 1)) / 2)


@dataclass(frozen=True)
class Strip:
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


@dataclass(frozen=True)
class Link:
    """The dimensionless path from the release to one receiver."""

    peclet: float
    plug: bool
    length: float | None
    source: Spot
    probe: Spot
    angle: float
    start: Strip
    end: Strip

    @property
    def gap(self) -> float:
        """From the release's downstream edge to the receiver's upstream edge."""
        return self.end.z - self.start.z - (self.start.width + self.end.width) / 2

    @property
    def span(self) -> float:
        """From the release's upstream edge to the receiver's downstream edge."""
        return self.gap + self.start.width + self.end.width

    @property
    def extent(self) -> float:
        """The length of tube that holds both."""
        return max(abs(self.gap), abs(self.span), 1e-3)

    @property
    def axisymmetric(self) -> bool:
        return self.source.axisymmetric or self.probe.axisymmetric

    @property
    def analytic(self) -> bool:
        """Whether neither release nor receiver has an edge between axis and wall."""
        return self.source.axisymmetric and self.probe.axisymmetric and not self.plug

    def angular_weights(self, orders: int) -> tuple[Array, Array]:
        """The weight of each order, and its derivative by the release's angle."""
        n = np.arange(orders + 1)
        count = 2.0 - (n == 0)
        return count * np.cos(n * self.angle), count * n * np.sin(n * self.angle)


def link_to(experiment: Experiment, receiver: Receiver) -> Link:
    channel, release, radius = experiment.channel, experiment.release, experiment.channel.radius

    def scaled(length: float | None) -> float:
        return (length or 0.0) / radius

    source = Spot("disc", size=release.beta)
    if release.shape == "point":
        source = Spot("bump", scaled(release.r), scaled(release.r_width), release.phi_width or 0.0)
    probe = Spot("flux" if receiver.shape == "outlet" else "disc")
    if receiver.shape in ("point", "box"):
        probe = Spot("point", scaled(receiver.r))
    if receiver.shape == "box":
        probe = replace(probe, kind="square", size=scaled(receiver.side))
    return Link(
        # The floor lets pure diffusion share the tables, which are scaled by the Peclet number.
        peclet=max(experiment["v0"] * radius / experiment["D"], 1e-12),
        plug=channel.profile == "plug",
        length=scaled(channel.length) or None,
        source=source,
        probe=probe,
        angle=receiver.phi - release.phi,
        start=Strip(scaled(release.z), scaled(release.z_width), smooth=True),
        end=Strip(scaled(receiver.z), scaled(receiver.window), smooth=False),
    )


@lru_cache(maxsize=256)
def _square_area(spot: Spot) -> float:
    return 2 * float(_square_nodes(spot, 96)[2].sum())


def receiver_size(experiment: Experiment, receiver: Receiver) -> float:
    """The signal for one evenly mixed particle per radius of tube; per unit v0 for an outlet."""
    radius = experiment.channel.radius
    if receiver.shape == "point":
        return (receiver.volume or 0.0) / (np.pi * radius**3)
    if receiver.shape == "box":
        side = receiver.window / radius
        return side * _square_area(Spot("square", (receiver.r or 0.0) / radius, side)) / np.pi
    return (receiver.window if receiver.shape == "section" else 1.0) / radius
