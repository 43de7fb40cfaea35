"""The wall as a feedback of rank one on the reflecting tube.

With e the modes' values at r = R, the fluid x and the amount on the wall w obey

    dx/dt = ... - e (2 loss e·x + dw/dt),    dw/dt = desorption (retention e·x - w).
"""

import math
from dataclasses import dataclass

import numpy as np

from mcident._types import Array
from mcident.experiment.experiment import Experiment


@dataclass(frozen=True)
class Exchange:
    """The rates at which a wall exchanges particles with the fluid.

    `retention` is the ratio of the amounts on the wall and in the fluid at equilibrium, and
    `desorption` is the rate at which particles leave the wall. `loss` is the wall's permeability
    over the radius. `decay` is the rate of decay in the fluid, from which the wall shelters.
    """

    retention: float
    desorption: float
    loss: float
    decay: float

    @staticmethod
    def of(experiment: Experiment, clock: float, radius: float) -> "Exchange | None":
        """Return the rates in a tube of this radius, per `clock` seconds; None if it is inert."""
        wall = experiment.wall
        channel = experiment.channel
        if wall.inert:
            return None
        leak = (wall.loss or 0.0) / radius
        desorption = wall.desorption or 1 / clock
        return Exchange(
            wall.retention or 0.0, desorption * clock, leak * clock, channel.decay * clock
        )

    def admittance(self, s: Array) -> Array:
        """Return the factor of e eᵀ that the wall adds to s + k² in the Laplace domain."""
        return np.asarray(2 * self.loss + self.retention * s / (1 + s / self.desorption))

    def matrix(self, edge: Array) -> Array:
        """Return the wall's part of the system matrix, for modes with the values `edge` there.

        It has one more state, w / sqrt(retention), with which it is symmetric.
        """
        zero = np.zeros((*edge.shape[:-1], 1))
        leak = np.concatenate([edge, zero], -1)
        trade = np.concatenate([self.retention**0.5 * edge, zero - 1], -1)
        return np.asarray(
            -2 * self.loss * leak[..., None] * leak[..., None, :]
            - self.desorption * trade[..., None] * trade[..., None, :]
        )

    def delay(self, time: float, depth: float, side: int) -> float:
        """Return the least (side -1) or most (side 1) time on the wall, for a `time` in the fluid.

        This is Chernoff's bound on a Poisson number of exponential stays. It fails for a share
        exp(-depth) of the particles.
        """
        if not self.retention:
            return 0.0
        # A particle that has just left is likely to stick again, which lengthens its stay.
        stay = 1 / self.desorption + self.retention / 8
        stays = self.retention * time / stay
        return max(math.sqrt(stays) + side * math.sqrt(depth), 0.0) ** 2 * stay
