"""The dimensionless path from a release to a receiver, and the lengths and times that it sets.

Lengths are in radii of the tube, and times in units of R²/D.
"""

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
COLUMNS = 5

# In laminar flow, Taylor dispersion adds Pe² / TAYLOR to the diffusion coefficient along the tube.
TAYLOR = 192.0


def order_weights(angles: Array, orders: int, fold: int) -> tuple[Array, Array]:
    """Return the weight of each angular order, and its derivative by the release's angle.

    `angles` are measured from the release to the receivers. Both results have the shape
    (*angles.shape, orders + 1). The weights are those of the cosine series of a point:
    1, 2 cos(angle), 2 cos(2 angle), and so on.

    With a `fold`, the series has only the orders that are multiples of it, and so repeats the
    release in that many sectors. Outside the release's own sector the weights are therefore 0.
    """
    n = fold * np.arange(orders + 1)
    turn = (angles[..., None] + np.pi) % math.tau - np.pi
    factors = np.where(n == 0, fold, 2.0 * fold)
    if fold > 1:
        factors = np.where(fold * np.abs(turn) <= np.pi, factors, 0.0)
    phases = n * turn
    return factors * np.cos(phases), factors * n * np.sin(phases)


@dataclass(frozen=True)
class Link:
    """The dimensionless path from a release to one receiver.

    Attributes
    ----------
    peclet
        The Peclet number v0 R / D, by the speed on the centre line.
    plug
        Whether the flow profile is flat. Otherwise it is Poiseuille's parabola.
    length
        The distance between the tube's absorbing ends, or None if it is open.
    source, probe
        The distributions of the release and the receiver over the cross-section.
    angle
        The receiver's angle minus the release's angle.
    start, end
        The profiles of the release and the receiver along the tube.
    wall
        The wall's rates, or None if it only reflects.
    stirring
        The number De² Sc of a coil. It is 0 in a straight tube.
    """

    peclet: float
    plug: bool
    length: float | None
    source: CrossProfile
    probe: CrossProfile
    angle: float
    start: AxialProfile
    end: AxialProfile
    wall: Exchange | None = None
    stirring: float = 0.0

    @property
    def distance(self) -> float:
        """The distance from the release's centre to the receiver's centre, along the flow."""
        return self.end.z - self.start.z

    @property
    def gap(self) -> float:
        """The distance from the release's downstream edge to the receiver's upstream edge."""
        return self.distance - (self.start.width + self.end.width) / 2

    @property
    def span(self) -> float:
        """The distance from the release's upstream edge to the receiver's downstream edge."""
        return self.gap + self.start.width + self.end.width

    @property
    def extent(self) -> float:
        """The length of tube that holds both the release and the receiver."""
        return max(abs(self.gap), abs(self.span), 1e-3)

    @property
    def axisymmetric(self) -> bool:
        """Whether only the angular order 0 contributes to the signal."""
        return self.source.axisymmetric or self.probe.axisymmetric

    @property
    def analytic(self) -> bool:
        """Whether the link can be solved on a complex contour; see `physics.contour`."""
        return self.source.analytic and self.probe.analytic and not self.plug

    def angular_weights(self, orders: int, fold: int = 1) -> tuple[Array, Array]:
        """Return `order_weights` at the link's own angle."""
        return order_weights(np.asarray(self.angle), orders, fold)

    def slices(self, wave: float, depth: float) -> list["Link"]:
        """Return links whose responses add up to its own; see `CrossProfile.slices`."""
        slices = self.probe.slices(self.end, wave, depth)
        if slices == [(self.probe, self.end)]:
            return [self]
        return [replace(self, probe=across, end=along) for across, along in slices]

    def basis(self, orders: int, roots: int) -> RadialBasis:
        """Return the radial modes of the whole cross-section that suit its flow and its wall."""
        return radial_basis(orders, roots, self.plug, self.wall is not None)

    @property
    def transit(self) -> float:
        """The rough time by which flow or diffusion has brought most particles to the receiver."""
        return min(2 * self.extent / self.peclet, self.extent**2 + 0.1)

    @property
    def held(self) -> float:
        """The time of transit, including the time that particles spend on the wall."""
        return self.transit * (1 + (self.wall.retention if self.wall else 0.0))

    def sharpness(self, when: float) -> float:
        """Return the standard deviation of the cloud along the tube at the time `when`.

        It combines the release's own width, axial diffusion and Taylor dispersion.
        """
        taylor = 0.0 if self.plug else self.peclet**2 / TAYLOR
        developed = min(1, 4 * when)  # it needs the time to mix the cross-section
        spread = math.sqrt(2 * when * (1 + taylor * developed))
        return math.hypot(spread, self.start.width / 5)

    @property
    def front(self) -> float:
        """The length over which the cloud's front rises, which is the finest feature of a pulse."""
        arrival = self.transit / 2
        # Shear spreads the front only once particles have left the centre line.
        sheared = min(self.sharpness(arrival), 4 * self.peclet * arrival**2)
        return math.hypot(sheared, self.start.width / 5, math.sqrt(2 * arrival))
