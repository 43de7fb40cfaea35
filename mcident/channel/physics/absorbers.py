"""Receivers that take particles out of the tube, as the solver sees them. Lengths are in radii."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcident.channel.physics.across import CrossProfile, Nodes
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment
from mcident.experiment.network import Vessel
from mcident.experiment.receiver import Receiver

# A perfect wall is solved as one with this uptake, in units of D/R. It takes as much as a perfect
# one that lay a millionth of the radius further out.
_MOST_UPTAKE = 1e6


class Absorber(NamedTuple):
    """A ring of the wall from `low` to `high`, or a whole cross-section if these are equal.

    `uptake` is in units of D/R, which makes it the Damköhler number.
    """

    low: float
    high: float
    uptake: float

    @property
    def is_section(self) -> bool:
        return self.low == self.high


@dataclass(frozen=True)
class Rim(CrossProfile):
    """The wall, all the way round."""

    r: float = 1.0

    @property
    def axisymmetric(self) -> bool:
        return True

    @property
    def half_angle(self) -> float:
        return math.pi

    def nodes(self, count: int) -> Nodes:
        phi = np.pi * (np.arange(count) + 0.5) / count
        return Nodes(np.ones(count), phi, np.full(count, 1 / count))


def absorber_of(receiver: Receiver, vessel: Vessel, D: float) -> Absorber:
    """Return what an absorbing receiver in this vessel is to particles with this D."""
    centre = vessel.downstream(receiver.z) / vessel.radius
    half = receiver.window / vessel.radius / 2
    uptake = min((receiver.uptake or 0.0) * vessel.radius / D, _MOST_UPTAKE)
    return Absorber(centre - half, centre + half, uptake)


def absorbers_in(experiment: Experiment, vessel: Vessel, D: float) -> tuple[Absorber, ...]:
    """Return the rings and cross-sections that absorb in one vessel."""
    own = (one for one in experiment.absorbers if one.tube in (None, vessel.name))
    return tuple(absorber_of(one, vessel, D) for one in own if not one.needs_particles)


def require_solvable(experiment: Experiment) -> None:
    """Refuse the absorbing receivers that the model cannot solve, and say what can be done."""
    for receiver in experiment.absorbers:
        place = receiver.parameter("uptake")
        if not experiment.channel.steady:
            raise InputError(
                f"{place}: the model solves absorbing receivers in steady flow only; state the "
                'mean flow, or simulate with the noise "particles"'
            )
        if receiver.needs_particles:
            kind = "sphere" if receiver.shape == "sphere" else "patch of the wall"
            raise InputError(
                f"{place}: the response of an absorbing {kind} comes from simulated particles, "
                "whose sampling error leaves it without derivatives. With the channel's values "
                "stated, it works in `simulate`, `detect` and `error-rates`. For anything else use "
                'a whole ring (shape = "wall") or an outlet'
            )
