"""The stages of a state-space model: a tube, and a stirred volume.

Each stage acts on states of the shape (..., species, copies, its own size), with a D of the shape
(..., species). Its system matrix is affine in D and v0. All quantities are in SI units.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcident._types import Array
from mcident.channel.numerics.faber import Operator
from mcident.channel.physics.axial import Waves
from mcident.channel.physics.modes import Modes
from mcident.channel.physics.path import link_to, probe_of
from mcident.channel.physics.wall import Exchange
from mcident.experiment.experiment import Experiment

Rate = float | Array

_SLICE_DEPTH = 10.0  # a sphere's slices cost a state nothing, so they are made fine


class Spectrum(NamedTuple):
    """Bounds on the eigenvalues z of a system matrix, as `faber.Ellipse.around` takes them.

    `decay` bounds -Re z, `frequency` bounds |Im z|, and `opening` bounds (Im z)² / |Re z|.
    """

    decay: float
    frequency: float = 0.0
    opening: float = 0.0


def _beyond(damping: Array, diffusion: Array) -> Array:
    """Return the part of an artificial damping that diffusion does not already provide."""
    return np.asarray((damping**4 + diffusion**4) ** 0.25 - diffusion)


class TubeStage:
    """A tube with the system matrix A = D A_D + v0 A_v + A_0 (the paper's eq:49).

    A is never built. Its diagonal parts are `by_diffusion`, `by_flow` (the artificial damping) and
    `by_decay`. Advection is the Kronecker product of the radial matrices `flow` with -d/dz, and the
    radial matrices `wall` belong to A_0. The tube's own centre-line speed is `pace` times v0.
    """

    def __init__(self, experiment: Experiment, modes: Modes, pace: float = 1.0) -> None:
        self.experiment = experiment
        self.modes = modes
        self.pace = pace
        self.radius = experiment.channel.radius
        self.size = math.prod(modes.shape)
        axial = modes.axial
        k2 = modes.radial.k2[modes.order][:, :, None]
        peclet = link_to(experiment, experiment.receivers[0]).peclet
        sponge = modes.damped * np.outer(modes.radial.sponge, axial.waves)
        damping = _beyond(sponge, k2 / peclet) + _beyond(axial.damping, axial.waves**2 / peclet)
        self.by_diffusion = modes.padded((axial.curvature - k2) / self.radius**2)
        self.by_flow = modes.padded(-pace * damping / self.radius)
        self.by_decay = modes.padded(np.full_like(k2, -experiment.channel.decay))
        flow = pace * modes.radial.flow[modes.order] / self.radius
        extra = (0, int(modes.walled))
        self.flow = np.pad(flow, ((0, 0), extra, extra))
        wall = Exchange.of(experiment, 1.0, self.radius)
        edge = modes.radial.edge[modes.order]
        self.wall = wall.matrix(edge) if wall else np.zeros_like(self.flow)

        # The bounds on the spectrum are affine in D and v0 too.
        self._decay_by_D = -self.by_diffusion.real.min()
        self._decay_by_v0 = -self.by_flow.min() + pace * axial.waves[0] / self.radius
        wall_rates = -np.trace(self.wall, axis1=1, axis2=2)
        self._decay_at_rest = experiment.channel.decay + wall_rates.max()
        self._frequency_by_D = np.abs(self.by_diffusion.imag).max()
        self._frequency_by_v0 = pace * axial.waves[-1] / self.radius

    def source(self, experiment: Experiment) -> Array:
        """Return the coefficients just after one release (the paper's eq:51)."""
        link = link_to(experiment, experiment.receivers[0])
        release = experiment.release
        across = release.strength * self.modes.across(link.source, release.phi)
        return self.modes.padded(across[:, :, None] * self.modes.axial.source(link.start)).ravel()

    @cached_property
    def outlet(self) -> Array:
        """The rows that give the receivers' signals (eq:39). An outlet's is per unit of v0."""
        axial = self.modes.axial
        rows = []
        for receiver in self.experiment.receivers:
            link = link_to(self.experiment, receiver)
            row = np.sum(
                [
                    self.modes.across(one.probe, receiver.phi)[:, :, None] * axial.probe(one.end)
                    for one in link.slices(axial.waves[-1], _SLICE_DEPTH)
                ],
                axis=0,
            )
            rows.append(self.modes.padded(row * probe_of(self.experiment, receiver)[1]).ravel())
        return np.array(rows)

    @cached_property
    def inlet(self) -> Array:
        """The rate at which a unit signal feeds its state, per unit of v0, if it is a part."""
        return self.pace * self.source(self.experiment)

    def linear(self, D: Array, v0: Array, rest: float, shift: float) -> Operator:
        """Return the function that applies D A_D + v0 A_v + rest A_0 + shift to states."""
        axial = self.modes.axial
        shape = self.modes.shape
        D = D[..., None, None, None, None]
        v0 = v0[..., None, None, None, None, None]
        # The damping of the finest modes must not change its sign with the flow.
        damped = np.abs(v0) if self.experiment.channel.reverses else v0
        diagonal = D * self.by_diffusion + damped * self.by_flow + (rest * self.by_decay + shift)
        flow = v0 * self.flow
        wall = rest * self.wall
        moving = bool(np.any(v0))

        def apply(states: Array) -> Array:
            field = states.reshape(*states.shape[:-1], *shape)
            change = np.asarray(diagonal * axial.view(field)).view(float)
            if moving:
                change += axial.advect(flow @ field)
            if self.modes.walled:
                change += wall @ field
            return change.reshape(states.shape)

        return apply

    def blocks(self, D: float, v0: float) -> Array:
        """Return A of an open tube as complex blocks, shape (angular functions, waves, M, M)."""
        assert isinstance(self.modes.axial, Waves)
        diagonal = (D * self.by_diffusion + v0 * self.by_flow + self.by_decay).swapaxes(1, 2)
        carried = v0 * self.modes.axial.p[:, None, None] * self.flow[:, None]
        return np.asarray(
            diagonal[..., None] * np.eye(self.modes.shape[1]) + self.wall[:, None] - carried
        )

    def spectrum(self, D: Array, v0: float) -> Spectrum:
        """Return bounds on the eigenvalues of A, for every one of these values of D."""
        decay = D.max() * self._decay_by_D + v0 * self._decay_by_v0 + self._decay_at_rest
        frequency = D.max() * self._frequency_by_D + v0 * self._frequency_by_v0
        # A wave k turns at up to speed × k and decays at D k² or more.
        speed = self.pace * frequency / self._frequency_by_v0
        return Spectrum(decay, frequency, speed**2 / D.min())


@dataclass(frozen=True)
class MixerStage:
    """A stirred volume: dx/dt = pace v0 (signal - x). It has the methods of `TubeStage`."""

    pace: float
    size = 1
    outlet = np.ones((1, 1))

    @property
    def inlet(self) -> Array:
        return np.array([self.pace])

    def linear(self, D: Array, v0: Array, rest: float, shift: float) -> Operator:
        fading = (shift - self.pace * v0)[..., None, None, None]
        return lambda states: fading * states

    def spectrum(self, D: Array, v0: float) -> Spectrum:
        return Spectrum(self.pace * v0)
