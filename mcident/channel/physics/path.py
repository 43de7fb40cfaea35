"""The path of one species from one release to one receiver, which is all that an engine is told.

This is where the shapes of an experiment, in SI units, become those of the solver, in radii.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mcident.channel.physics.absorbers import Absorber, Rim, absorber_of, absorbers_in
from mcident.channel.physics.across import (
    Ball,
    Bump,
    CrossProfile,
    Disc,
    Flux,
    Point,
    Square,
    volume_of,
)
from mcident.channel.physics.along import AxialProfile
from mcident.channel.physics.coil_effects import coiled
from mcident.channel.physics.link import Link
from mcident.channel.physics.wall import Exchange
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.network import Vessel
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release

# Tables are scaled by the Peclet number, so pure diffusion is solved as a flow this slow.
_LEAST_PECLET = 1e-12

# A receiver's distribution, and its signal for one evenly mixed particle per radius of tube.
Probe = tuple[CrossProfile, float]


def _point(receiver: Receiver, radius: float) -> Probe:
    """Return the probe of a point receiver, which counts the particles in a small volume."""
    return Point((receiver.r or 0.0) / radius), (receiver.volume or 0.0) / (math.pi * radius**3)


def _solid(kind: type[Square] | type[Ball]) -> Callable[[Receiver, float], Probe]:
    """Return the function that makes the probe of a box or a sphere."""

    def probe(receiver: Receiver, radius: float) -> Probe:
        shape = kind((receiver.r or 0.0) / radius, receiver.window / radius)
        return shape, volume_of(shape) / math.pi

    return probe


_PROBES: dict[str, Callable[[Receiver, float], Probe]] = {
    "point": _point,
    "box": _solid(Square),
    "sphere": _solid(Ball),
    "section": lambda receiver, radius: (Disc(), receiver.window / radius),
    "outlet": lambda receiver, radius: (Flux(), 1 / radius),  # per unit of v0
    "wall": lambda receiver, radius: (Rim(), 0.0),  # what it takes depends on D
}


def _source(release: Release, radius: float) -> CrossProfile:
    """Return a release's distribution over the cross-section."""
    if release.shape == "uniform":
        return Disc(beta=release.beta)
    width = (release.r_width or 0.0) / radius
    return Bump((release.r or 0.0) / radius, width, release.phi_width or 0.0)


@dataclass(frozen=True)
class Path:
    """A dimensionless `link`, and what turns its response into a signal against seconds.

    `size` is the signal for a response of 1, and `decay` the rate of loss in the fluid in 1/s.
    `absorbers` are those of the whole tube, and `taken` is the one that is the receiver, if any is.
    """

    link: Link
    radius: float
    D: float
    size: float
    decay: float = 0.0
    absorbers: tuple[Absorber, ...] = ()
    taken: Absorber | None = None

    @property
    def clock(self) -> float:
        """The solver's unit of time, R²/D, in seconds."""
        return self.radius**2 / self.D

    @property
    def v0(self) -> float:
        """The speed on the centre line, in m/s."""
        return self.link.peclet * self.D / self.radius

    @property
    def is_flux(self) -> bool:
        """Whether the receiver is an outlet, whose signal is the rate at which particles pass."""
        return isinstance(self.link.probe, Flux)


def peclet_number(v0: float, radius: float, D: float) -> float:
    """Return v0 R / D, the Peclet number by the speed on the centre line."""
    return max(v0 * radius / D, _LEAST_PECLET)


class Start(NamedTuple):
    """The place in radii at which the particles of a path begin, and their number."""

    across: CrossProfile
    along: AxialProfile
    phi: float = 0.0
    strength: float = 1.0


class End(NamedTuple):
    """The place in radii at which the particles of a path are counted.

    `size` is the signal of its `Probe`. A receiver that absorbs is the `taker`, and its signal is
    the rate at which it takes particles.
    """

    across: CrossProfile
    along: AxialProfile
    size: float
    phi: float = 0.0
    taker: Receiver | None = None


def start_at(experiment: Experiment, release: Release, vessel: Vessel) -> Start:
    """Return the start of a path at a release in this vessel."""
    radius = vessel.radius
    width = experiment.width_of(release) / radius
    along = AxialProfile(vessel.downstream(release.z) / radius, width, not release.is_flat)
    return Start(_source(release, radius), along, release.phi, release.strength)


def end_at(receiver: Receiver, vessel: Vessel) -> End:
    """Return the end of a path at a receiver in this vessel."""
    radius = vessel.radius
    probe, size = _PROBES[receiver.shape](receiver, radius)
    along = AxialProfile(vessel.downstream(receiver.z) / radius, receiver.window / radius, False)
    size *= vessel.v0 if receiver.is_flux else 1.0
    return End(probe, along, size, receiver.phi, receiver if receiver.absorbs else None)


def path_between(experiment: Experiment, vessel: Vessel, D: float, start: Start, end: End) -> Path:
    """Return the path within one vessel, for particles with this D."""
    channel = experiment.channel
    radius = vessel.radius
    link = Link(
        peclet=peclet_number(vessel.v0, radius, D),
        plug=channel.profile == "plug",
        length=channel.length and channel.length / radius,
        source=start.across,
        probe=end.across,
        angle=end.phi - start.phi,
        start=start.along,
        end=end.along,
        wall=Exchange.of(experiment, radius**2 / D, radius),
    )
    if experiment.follows_coil:
        link = coiled(link, experiment, D)
    taken = absorber_of(end.taker, vessel, D) if end.taker else None
    size = start.strength * (D / radius**2 if taken else end.size)
    return Path(link, radius, D, size, channel.decay, absorbers_in(experiment, vessel, D), taken)


def path_of(experiment: Experiment, release: Release, receiver: Receiver, D: float) -> Path:
    """Return the path of one pulse from a release to a receiver in the same tube."""
    vessel = experiment.network[receiver.tube]
    start = start_at(experiment, release, vessel)
    return path_between(experiment, vessel, D, start, end_at(receiver, vessel))


def probe_of(experiment: Experiment, receiver: Receiver) -> Probe:
    """Return a receiver's `Probe` in the channel. An outlet's signal is per unit of v0."""
    return _PROBES[receiver.shape](receiver, experiment.channel.radius)


def require_single_tube(experiment: Experiment) -> None:
    """Refuse a network, for the tools that work on the state of one tube."""
    if experiment.tubes:
        raise InputError(
            f"tubes: this needs the state of a single tube, which the network of "
            f"'{experiment.tubes[0].name}' does not have. A network works in `simulate`, `fit`, "
            "transfer functions, and filters whose parameters do not drift"
        )


def link_to(experiment: Experiment, receiver: Receiver) -> Link:
    """Return the link from the only release to a receiver, for the fastest species."""
    require_single_tube(experiment)
    return path_of(experiment, experiment.release, receiver, max(experiment.diffusion)).link


def clock_of(experiment: Experiment) -> float:
    """Return the solver's unit of time, R²/D, in seconds, for the fastest species."""
    return experiment.channel.radius**2 / max(experiment.diffusion)
