"""The dimensionless path from a release to a receiver, and the lengths and times that it sets."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mcident._types import Array
from mcident.channel.physics.across import CrossProfile
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.radial import RadialBasis, radial_basis
from mcident.channel.physics.wall import Exchange

# The columns of a response with its derivatives: by log Pe, and by the release's z, r and phi.
VALUE, BY_PECLET, BY_Z, BY_R, BY_PHI = range(5)


def order_weights(angles: Array, orders: int, fold: int) -> tuple[Array, Array]:
    """The weight of each order, and its derivative by the release's angle.

    `angles` are the receivers', from the release. Both shapes are (*angles.shape, orders + 1).

    With a `fold`, the series repeats in every sector, and only the first is real.
    """
    n = fold * np.arange(orders + 1)
    turn = (angles[..., None] + np.pi) % math.tau - np.pi
    count = np.where(n == 0, fold, 2.0 * fold)
    if fold > 1:
        count = np.where(fold * np.abs(turn) <= np.pi, count, 0.0)
    return count * np.cos(n * turn), count * n * np.sin(n * turn)


@dataclass(frozen=True)
class Link:
    """The dimensionless path from the release to one receiver."""

    peclet: float
    plug: bool
    length: float | None
    source: CrossProfile
    probe: CrossProfile
    angle: float
    start: AxialProfile
    end: AxialProfile
    wall: Exchange | None = None
    stirring: float = 0.0  # De² Sc of a coil; 0 in a straight tube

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
        return self.source.analytic and self.probe.analytic and not self.plug

    def angular_weights(self, orders: int, fold: int = 1) -> tuple[Array, Array]:
        """The weight of each order, and its derivative by the release's angle."""
        return order_weights(np.asarray(self.angle), orders, fold)

    def slices(self, wave: float, depth: float) -> list["Link"]:
        """Links whose responses add up to its own, each to a receiver that is a plain product."""
        slices = self.probe.slices(self.end, wave, depth)
        if slices == [(self.probe, self.end)]:
            return [self]
        return [replace(self, probe=across, end=along) for across, along in slices]

    def basis(self, orders: int, roots: int) -> RadialBasis:
        return radial_basis(orders, roots, self.plug, self.wall is not None)

    @property
    def transit(self) -> float:
        """About when the bulk of the particles has reached the receiver."""
        return min(2 * self.extent / self.peclet, self.extent**2 + 0.1)

    @property
    def held(self) -> float:
        """The same, with the time on the wall."""
        return self.transit * (1 + (self.wall.retention if self.wall else 0.0))

    def sharpness(self, when: float) -> float:
        """The length over which the pulse changes then, if shear has had time to spread it."""
        mixing = 0.0 if self.plug else self.peclet**2 / 192  # Taylor's coefficient
        spread = math.sqrt(2 * when * (1 + mixing * min(1, 4 * when)))
        return math.hypot(spread, self.start.width / 5)

    @property
    def front(self) -> float:
        """The length over which the signal first rises. It is the finest of its features."""
        arrival = self.transit / 2
        # Shear spreads the front only once particles have left the centre line.
        sheared = min(self.sharpness(arrival), 4 * self.peclet * arrival**2)
        return math.hypot(sheared, self.start.width / 5, math.sqrt(2 * arrival))
