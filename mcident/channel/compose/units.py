"""The linear units that a signal passes after the tube: the rig's parts, then the sensor's.

Each gives its effect on a pulse and its transfer function. Their state-space form, where they have
one, is in `system/stages.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from mcident._types import Array
from mcident.channel.compose.lag import lagged
from mcident.channel.compose.series import averaged
from mcident.channel.compose.superposition import convolved
from mcident.channel.engines.engine import Engine
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.physics.path import Path
from mcident.channel.physics.tubes import part_path, residence
from mcident.experiment.experiment import Experiment
from mcident.experiment.receiver import Receiver

# The transfer function of a tube at some values of s.
TubeTransfer = Callable[[Path, Array], Array]


class Unit(Protocol):
    """A linear, time-invariant element in series."""

    def passed(self, pulse: Pulse, until: float, engine: Engine) -> Pulse:
        """Return the pulse after this unit, up to the age `until`. `engine` solves a tube."""

    def transfer(self, s: Array, of_tube: TubeTransfer) -> Array:
        """Return its transfer function at complex s, in 1/s."""


@dataclass(frozen=True)
class Lag:
    """A stirred volume, or a sensor of first order, with this mean `time` in seconds."""

    time: float

    def passed(self, pulse: Pulse, until: float, engine: Engine) -> Pulse:
        return lagged(pulse, self.time, until)

    def transfer(self, s: Array, of_tube: TubeTransfer) -> Array:
        return np.asarray(1 / (1 + s * self.time))


@dataclass(frozen=True)
class Delay:
    """A pure delay of this `time` in seconds."""

    time: float

    def passed(self, pulse: Pulse, until: float, engine: Engine) -> Pulse:
        return replace(pulse, knots=pulse.knots + self.time, immediate=False)

    def transfer(self, s: Array, of_tube: TubeTransfer) -> Array:
        return np.asarray(np.exp(-s * self.time))


@dataclass(frozen=True)
class Smoothing:
    """A centred moving average over this `width` in seconds."""

    width: float

    def passed(self, pulse: Pulse, until: float, engine: Engine) -> Pulse:
        return averaged(pulse, self.width)

    def transfer(self, s: Array, of_tube: TubeTransfer) -> Array:
        return np.asarray(np.sinc(1j * s * self.width / (2 * math.pi)))


@dataclass(frozen=True)
class Integration:
    """The integral over this `time` in seconds before each moment, which makes a rate a count."""

    time: float

    def passed(self, pulse: Pulse, until: float, engine: Engine) -> Pulse:
        mean = averaged(pulse, self.time)
        return replace(mean, knots=mean.knots + self.time / 2, values=mean.values * self.time)

    def transfer(self, s: Array, of_tube: TubeTransfer) -> Array:
        counted = -np.expm1(-s * self.time)
        return np.asarray(np.divide(counted, s, np.full_like(s, self.time), where=s != 0))


@dataclass(frozen=True)
class FurtherTube:
    """A tube part, as the `path` of one particle that enters with the flow and is seen leaving."""

    path: Path
    tolerance: float

    def passed(self, pulse: Pulse, until: float, engine: Engine) -> Pulse:
        return convolved(pulse, engine.pulse(self.path, until, False), until, self.tolerance)

    def transfer(self, s: Array, of_tube: TubeTransfer) -> Array:
        return of_tube(self.path, s)


def part_units(experiment: Experiment, channel: Path, tolerance: float) -> tuple[Unit, ...]:
    """Return the parts that a path's particles pass, in an order that is quick to solve."""
    tubes = [part for part in experiment.parts if part.kind == "tube"]
    mixers = [part for part in experiment.parts if part.kind == "mixer"]
    return (
        *(FurtherTube(part_path(channel, part, tolerance), tolerance) for part in tubes),
        *(Lag(residence(experiment, part)) for part in mixers),
    )


def sensor_units(receiver: Receiver) -> tuple[Unit, ...]:
    """Return the units by which a receiver's sensor reshapes its signal."""
    units: list[Unit] = []
    if receiver.lag:
        units.append(Lag(receiver.lag))
    if receiver.smoothing:
        units.append(Smoothing(receiver.smoothing))
    if receiver.integration:
        units.append(Integration(receiver.integration))
    if receiver.delay:
        units.append(Delay(receiver.delay))
    return tuple(units)
