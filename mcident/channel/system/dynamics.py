"""The closed loop A = D A_D + v0 A_v + A_0 (eq:49), applied in Kronecker form and never built.

A state is the flattened coefficients, then one value for each receiver that has a lag. Leading
axes hold several states.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mcident._types import Array
from mcident.channel.numerics import faber
from mcident.channel.physics.link import link_to
from mcident.channel.physics.modes import Distribution, Modes
from mcident.channel.physics.shapes import receiver_size
from mcident.errors import InputError
from mcident.experiment.experiment import Experiment

Rate = float | Array


def _beyond(damping: Array, diffusion: Array) -> Array:
    """The part of a damping that diffusion does not already provide."""
    return np.asarray((damping**4 + diffusion**4) ** 0.25 - diffusion)


class Dynamics:
    """The matrices of one experiment in one basis. D and v0 are arguments, in SI units."""

    def __init__(self, experiment: Experiment, modes: Modes) -> None:
        self.experiment, self.modes = experiment, modes
        self.radius = experiment.channel.radius
        self.modal = math.prod(modes.shape)
        receivers = experiment.receivers
        self.lagging = np.flatnonzero([r.lag for r in receivers])
        self.lag_rates = np.array([1 / r.lag for r in receivers if r.lag])
        self.size = self.modal + len(self.lagging)
        self.outlets = np.array([r.is_flux for r in receivers])
        axial, k2 = modes.axial, modes.radial.k2[modes.order][:, :, None]
        self.flow = modes.radial.flow[modes.order] / self.radius
        self.by_diffusion = (axial.curvature - k2) / self.radius**2
        peclet = link_to(experiment, receivers[0]).peclet
        sponge = modes.damped * np.outer(modes.radial.sponge, axial.waves)
        damping = _beyond(sponge, k2 / peclet) + _beyond(axial.damping, axial.waves**2 / peclet)
        self.by_flow = -damping / self.radius
        self._rates = -self.by_diffusion.real.min(), -self.by_flow.min()
        self._turning = np.abs(self.by_diffusion.imag).max(), axial.waves[-1] / self.radius

    def coefficients(self, states: Array) -> Array:
        return states[..., : self.modal].reshape(*states.shape[:-1], *self.modes.shape)

    def state(self, coefficients: Array) -> Array:
        return np.concatenate([coefficients.ravel(), np.zeros(len(self.lagging))])

    def source(self, experiment: Experiment) -> Array:
        """The state just after one release."""
        link, release = link_to(experiment, experiment.receivers[0]), experiment.release
        across = release.amount * self.modes.across(link.source, release.phi)
        return self.state(across[:, :, None] * self.modes.axial.source(link.start))

    @cached_property
    def _probes(self) -> Array:
        rows = []
        for receiver in self.experiment.receivers:
            link = link_to(self.experiment, receiver)
            across = self.modes.across(link.probe, receiver.phi)
            along = self.modes.axial.probe(link.end) * receiver_size(self.experiment, receiver)
            rows.append(self.state(across[:, :, None] * along))
        return np.array(rows)

    def probes(self, v0: float) -> Array:
        """The rows that give each receiver's signal before its lag."""
        if not self.outlets.any():
            return self._probes
        return np.asarray(self._probes * np.where(self.outlets, v0, 1.0)[:, None])

    def outputs(self, v0: float) -> Array:
        """The rows that give each receiver's signal after its lag."""
        rows = self.probes(v0)
        if len(self.lagging):
            rows = rows.copy()
            rows[self.lagging] = 0.0
            rows[self.lagging, np.arange(self.modal, self.size)] = 1.0
        return rows

    def field(
        self, states: Array, r: ArrayLike, phi: ArrayLike, z: ArrayLike, by: str = ""
    ) -> Array:
        """The concentration at points, or its derivative `by` "r", "phi" or "z", in SI units."""
        points, radius = np.broadcast_arrays(r, phi, z), self.radius
        r, phi, z = (
            np.ravel(x) / scale for x, scale in zip(points, (radius, 1, radius), strict=True)
        )
        values = self.modes.evaluate(self.coefficients(states), r, phi, z, by)
        scale = np.pi * radius**3 * (radius if by in ("r", "z") else 1.0)
        return np.asarray(values.reshape(states.shape[:-1] + points[0].shape) / scale)

    def linear(self, D: Rate, v0: Rate, rest: float = 1.0, shift: float = 0.0) -> faber.Operator:
        """The map D A_D + v0 A_v + rest A_0 + shift. Arrays give each state its own D and v0."""
        axial, modal = self.modes.axial, self.modal
        each_D, each_v0 = (np.asarray(x)[..., None, None, None] for x in (D, v0))
        flow, diagonal = each_v0 * self.flow, each_D * self.by_diffusion + each_v0 * self.by_flow
        diagonal += shift - rest * self.experiment.channel.decay
        if lags := len(self.lagging):
            seen, fading = self._probes[self.lagging].T, shift - rest * self.lag_rates
            share = (
                np.where(self.outlets[self.lagging], np.asarray(v0)[..., None], rest)
                * self.lag_rates
            )

        moving = bool(np.any(v0))

        def apply(states: Array) -> Array:
            result = np.empty(states.shape)
            field, change = self.coefficients(states), axial.view(self.coefficients(result))
            np.multiply(diagonal, axial.view(field), out=change)
            if moving:
                change += axial.view(axial.advect(flow @ field))
            if lags:
                result[..., modal:] = states @ seen * share + states[..., modal:] * fading
            return result

        return apply

    def ellipse(self, each_D: Rate, each_v0: Rate) -> faber.Ellipse:
        D, v0 = float(np.max(each_D)), float(np.max(each_v0))
        fading = v0 * self.modes.axial.waves[0] / self.radius
        decay = D * self._rates[0] + v0 * self._rates[1] + fading
        frequency = D * self._turning[0] + v0 * self._turning[1]
        return faber.Ellipse.around(
            max(decay + self.experiment.channel.decay, *self.lag_rates, 0.0),
            frequency,
            (frequency / self._turning[1]) ** 2 / float(np.min(each_D)),
        )

    def _scaled(self, D: Rate, v0: Rate) -> tuple[faber.Operator, faber.Ellipse]:
        ellipse = self.ellipse(D, v0)
        scale = 1 / ellipse.size
        return self.linear(D * scale, v0 * scale, scale, -ellipse.centre * scale), ellipse

    def advance(
        self,
        states: Array,
        duration: float,
        D: Rate,
        v0: Rate,
        feed: Array | None = None,
        tangents: Sequence[tuple[Array, float, float]] = (),
        accuracy: float = 1e-10,
    ) -> Array:
        """The states after `duration`, with a constant `feed` added to their rate of change.

        A tangent (levers, dD, dv0) makes each row also gain its lever times the first row's exact
        derivative along this change of D and v0.
        """
        plain, ellipse = self._scaled(D, v0)
        scale = 1 / ellipse.size
        changes = [(levers, self.linear(a * scale, b * scale, 0.0)) for levers, a, b in tangents]

        def operator(rows: Array) -> Array:
            change = plain(rows)
            for levers, derivative in changes:
                change += levers[:, None] * derivative(rows[0])
            return change

        if feed is None:
            return faber.advance(operator, ellipse, states, duration, accuracy)
        held = feed * scale

        def extended(vector: Array) -> Array:
            """A last row holds a constant input, which makes the hold exact."""
            change = operator(vector[:-1])
            return np.vstack([change + held * vector[-1], -ellipse.centre * scale * vector[-1]])

        rows = np.vstack([states, np.ones(self.size)])
        final = faber.advance(extended, ellipse, rows, duration, accuracy)
        return final[:-1].reshape(states.shape)

    def observe(self, state: Array, rows: Array, times: Array, D: float, v0: float) -> Array:
        """rows @ state as it evolves freely, shape (times, rows)."""
        return faber.outputs(*self._scaled(D, v0), state, rows, times)


def source_of(dynamics: Dynamics, initial: Distribution | None) -> Array:
    """The state after one release, or that of a concentration initial(r, phi, z) in SI units."""
    experiment, radius = dynamics.experiment, dynamics.radius
    if initial is None:
        return dynamics.source(experiment)
    along = link_to(experiment, experiment.receivers[0]).start
    if not along.width:
        raise InputError("release.z_width must span the initial distribution; it is 0")
    coefficients = dynamics.modes.expand(
        lambda r, phi, z: initial(r * radius, phi, z * radius), along
    )
    if not np.isfinite(coefficients).all():
        raise InputError("the initial distribution must be finite within release.z_width")
    return dynamics.state(coefficients * radius**3)
