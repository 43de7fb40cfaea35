"""One species' way from one release to one receiver: all that an engine is told.

This is where the shapes of an experiment file become those of the solver.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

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
from mcident.channel.physics.link import Link
from mcident.channel.physics.wall import Exchange
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver
from mcident.experiment.release import Release

# Tables are scaled by the Peclet number, so pure diffusion is solved as a flow this slow.
_LEAST_PECLET = 1e-12

# A receiver's distribution, and its signal for one evenly mixed particle per radius of tube.
Probe = tuple[CrossProfile, float]


def _point(receiver: Receiver, radius: float) -> Probe:
    return Point((receiver.r or 0.0) / radius), (receiver.volume or 0.0) / (math.pi * radius**3)


def _solid(kind: type[Square] | type[Ball]) -> Callable[[Receiver, float], Probe]:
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
}


def _source(release: Release, radius: float) -> CrossProfile:
    if release.shape == "uniform":
        return Disc(beta=release.beta)
    width = (release.r_width or 0.0) / radius
    return Bump((release.r or 0.0) / radius, width, release.phi_width or 0.0)


@dataclass(frozen=True)
class Path:
    """A dimensionless `link`, and what turns its response into a signal against seconds.

    `size` is the signal for a response of 1, and `decay` the rate of loss in the fluid in 1/s.
    """

    link: Link
    radius: float
    D: float
    size: float
    decay: float = 0.0

    @property
    def clock(self) -> float:
        """The solver's unit of time in seconds."""
        return self.radius**2 / self.D

    @property
    def v0(self) -> float:
        return self.link.peclet * self.D / self.radius

    @property
    def is_flux(self) -> bool:
        return isinstance(self.link.probe, Flux)


def peclet_number(v0: float, radius: float, D: float) -> float:
    """By the centre-line speed."""
    return max(v0 * radius / D, _LEAST_PECLET)


def path_of(experiment: Experiment, release: Release, receiver: Receiver, D: float) -> Path:
    """For one pulse of this release, of particles with this D."""
    channel = experiment.channel
    radius = channel.radius
    v0 = experiment["v0"]
    probe, size = probe_of(experiment, receiver)
    start = (release.z or 0.0) / radius
    smooth = release.z_profile == "cosine" and not release.injection
    link = Link(
        peclet=peclet_number(v0, radius, D),
        plug=channel.profile == "plug",
        length=channel.length and channel.length / radius,
        source=_source(release, radius),
        probe=probe,
        angle=receiver.phi - release.phi,
        start=AxialProfile(start, experiment.width_of(release) / radius, smooth),
        end=AxialProfile((receiver.z or 0.0) / radius, receiver.window / radius, False),
        wall=Exchange.of(experiment, radius**2 / D),
    )
    if receiver.is_flux:
        size *= v0
    return Path(link, radius, D, release.strength * size, channel.decay)


def probe_of(experiment: Experiment, receiver: Receiver) -> Probe:
    """An outlet's signal is per unit of v0."""
    return _PROBES[receiver.shape](receiver, experiment.channel.radius)


def link_to(experiment: Experiment, receiver: Receiver) -> Link:
    """From an experiment's only release; in a mixture, for the fastest species."""
    return path_of(experiment, experiment.release, receiver, max(experiment.diffusion)).link


def clock_of(experiment: Experiment) -> float:
    """The solver's unit of time in seconds, R²/D; in a mixture, of the fastest species."""
    return experiment.channel.radius**2 / max(experiment.diffusion)
