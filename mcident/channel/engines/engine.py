"""What an engine is, and the step from the solver's units to SI that most of them share."""

from typing import Protocol

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.pulse import Pulse
from mcident.channel.numerics.splines import Knots
from mcident.channel.physics.link import (
    BY_PECLET,
    BY_PHI,
    BY_R,
    BY_Z,
    VALUE,
    Link,
    clock_of,
    signal_size,
)
from mcident.experiment.experiment import Experiment
from mcident.experiment.rig import Receiver

# The derivatives that follow from the columns of a dimensionless response.
_EXACT = ("D", "v0", "release.z", "release.r", "release.phi", "decay")


class Engine(Protocol):
    def pulse(self, tube: Experiment, receiver: Receiver, until: float, slopes: bool) -> Pulse:
        """The signal before any lag, up to the age `until`, after one release in steady flow.

        With `slopes`, it also carries the derivatives that the engine has exactly, if any.
        """


def in_seconds(
    tube: Experiment,
    receiver: Receiver,
    link: Link,
    times: Array,
    response: Array,
    grid: Knots | None = None,
    error: float = 0.0,
) -> Pulse:
    """From the response at `times` D t/R²; with derivatives, a `grid` of these is needed too."""
    radius, D, knots = tube.channel.radius, tube["D"], times * clock_of(tube)
    if carried := response.shape[1] > 1:
        assert grid
        value, by_peclet = response[:, VALUE], response[:, BY_PECLET]
        # At a fixed Peclet number the response depends on D t alone.
        by_clock = grid.points * grid.slopes(value)
        by_speed = (by_peclet + receiver.is_flux * value) / (link.peclet * D / radius)
        by_place = response[:, [BY_Z, BY_R, BY_PHI]] / [radius, radius, 1.0]
        response = np.column_stack(
            [value, (by_clock - by_peclet) / D, by_speed, by_place, -knots * value]
        )
    decay = 0.0 if link.wall else tube.channel.decay  # with a wall it is in the response
    size = signal_size(tube, receiver) * np.exp(-decay * knots)
    immediate = link.gap < 0 < link.span
    return Pulse(knots, response * size[:, None], immediate, 0.0, grid, _EXACT * carried, error)
