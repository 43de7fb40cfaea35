"""The units of which a state-space model is made: a tube, and a stirred volume.

Each acts on states of shape (..., species, copies, *its own shape), for a D of shape
(..., species), and is affine in D and v0.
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
    """Bounds on the eigenvalues' real part, imaginary part, and imaginary² / real."""

    decay: float
    frequency: float = 0.0
    opening: float = 0.0


def _beyond(damping: Array, diffusion: Array) -> Array:
    """The part of a damping that diffusion does not already provide."""
    return np.asarray((damping**4 + diffusion**4) ** 0.25 - diffusion)


class Tube:
    """A = D A_D + v0 A_v + A_0 (eq:49) in Kronecker form. Its own speed is `pace` times v0."""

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
        self.by_decay = modes.padded(0 * k2 - experiment.channel.decay)
        flow = pace * modes.radial.flow[modes.order] / self.radius
        extra = (0, int(modes.walled))
        self.flow = np.pad(flow, ((0, 0), extra, extra))
        wall = Exchange.of(experiment, 1.0, self.radius)
        self.wall = wall.matrix(modes.radial.edge[modes.order]) if wall else 0 * self.flow
        self._rates = -self.by_diffusion.real.min(), -self.by_flow.min()
        self._resting = experiment.channel.decay - np.trace(self.wall, axis1=1, axis2=2).min()
        self._turning = np.abs(self.by_diffusion.imag).max(), pace * axial.waves[-1] / self.radius

    def source(self, experiment: Experiment) -> Array:
        """The coefficients just after one release (eq:51)."""
        link = link_to(experiment, experiment.receivers[0])
        release = experiment.release
        across = release.strength * self.modes.across(link.source, release.phi)
        return self.modes.padded(across[:, :, None] * self.modes.axial.source(link.start)).ravel()

    @cached_property
    def outlet(self) -> Array:
        """The rows that give the receivers' signals (eq:39); for an outlet, per unit of speed."""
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
        """What a signal feeds into it as a part, per unit of v0."""
        return self.pace * self.source(self.experiment)

    def linear(self, D: Array, v0: Array, rest: float, shift: float) -> Operator:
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
        """In an open tube, A as complex blocks of shape (angular functions, waves, M, M)."""
        assert isinstance(self.modes.axial, Waves)
        diagonal = (D * self.by_diffusion + v0 * self.by_flow + self.by_decay).swapaxes(1, 2)
        carried = v0 * self.modes.axial.p[:, None, None] * self.flow[:, None]
        return np.asarray(
            diagonal[..., None] * np.eye(self.modes.shape[1]) + self.wall[:, None] - carried
        )

    def spectrum(self, D: Array, v0: float) -> Spectrum:
        fading = v0 * self.pace * self.modes.axial.waves[0] / self.radius
        decay = D.max() * self._rates[0] + v0 * self._rates[1] + fading + self._resting
        frequency = D.max() * self._turning[0] + v0 * self._turning[1]
        return Spectrum(decay, frequency, (self.pace * frequency / self._turning[1]) ** 2 / D.min())


@dataclass(frozen=True)
class Mixer:
    """A lag whose rate is `pace` times v0."""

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
